"""The agents with a memory, 5 seeds each: python benchmarks/varied.py [MEMORY ...]

It trains those of agents/train_varied.py, replaces their ranks in results/training, and puts the
median seed's weights into agents/trained.
"""

import runpy
import sys
import time
from pathlib import Path
from typing import Any

import torch

from wm_gym._files import atomic, to_json, write_text
from wm_gym.evaluation import Agent, rank
from wm_gym.evaluation.sweep import Sweep
from wm_gym.training import FadingEntropy

ROOT = Path(__file__).parent.parent
SCRIPT = runpy.run_path(str(ROOT / "agents/train_varied.py"))
SEEDS = range(5)
KEPT = ("overhead", "control_loss", "delay", "mtbfa", "runs", "horizon")


def weights_file(memory: str) -> Path:
    """That of the shipped agent."""
    return ROOT / "agents/trained" / f"ppo-ranked-{memory}.pt"


def shipped_agents() -> dict[str, Agent]:
    """By their labels on the leaderboard."""
    agents = {}
    for memory in SCRIPT["MEMORIES"]:
        model = SCRIPT["untrained"](memory)
        model.policy.load_state_dict(torch.load(weights_file(memory), weights_only=True))
        steps = SCRIPT["STEPS"][memory]
        agents[f"ppo-ranked with {memory}"] = Agent(SCRIPT["Remembering"](model), steps=steps)
    return agents


def train_one(memory: str, seed: int) -> dict[str, Any]:
    """One seed's rank, its time on one core, and its weights."""
    torch.set_num_threads(1)
    started = time.process_time()
    model = SCRIPT["untrained"](memory, seed)
    model.learn(SCRIPT["STEPS"][memory], FadingEntropy(model.ent_coef))
    result: dict[str, Any] = {"seed": seed, "seconds": round(time.process_time() - started)}
    found = rank(SCRIPT["Remembering"](model), threads=1)
    result |= {key: found[key] for key in found if key.removesuffix("_interval") in KEPT}
    return result | {"weights": {k: x.tolist() for k, x in model.policy.state_dict().items()}}


def store(memory: str, seeds: list[dict[str, Any]]) -> None:
    """Replace its ranks and its shipped weights."""
    median = sorted(seeds, key=lambda each: each["overhead"])[len(seeds) // 2]
    with atomic(weights_file(memory), overwrite=True) as scratch:
        torch.save({key: torch.tensor(x) for key, x in median["weights"].items()}, scratch)
    agents = [{key: each[key] for key in each if key != "weights"} for each in seeds]
    sweep = {"format": 1, "steps": SCRIPT["STEPS"][memory], "agents": agents}
    path = ROOT / "benchmarks/results/training" / f"ppo-ranked-{memory}.json"
    write_text(path, to_json(sweep), overwrite=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or SCRIPT["MEMORIES"]:
        cells = [{"memory": name, "seed": seed} for seed in SEEDS]
        store(name, Sweep(train_one, cells, None).run(processes=True))
