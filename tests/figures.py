"""Seeded figures that no redesign may move. `python tests/figures.py FILE` stores them.

`data/figures.json` is from commit 46a9a0d. Store an entry again only for a change that is meant.
"""

import functools
import json
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np

from wm_gym._specs import zoo_files
from wm_gym.evaluation import Agent, benchmark, rank, simulate
from wm_gym.wrappers import Guarded, ReplayAttack

NODE = "WatermarkPowerRanked-v0"
SHORT = {"runs": 4, "horizon": 200}
NOT_SUMMED = ("alarm_kind", "true_observation", "applied_action")
IDS = [
    *(f"Watermark{name}-v0" for name in ("Power", "PowerContinuous", "Tank", "Network")),
    *(f"Watermark{name}Ranked-v1" for name in ("Power", "Tank", "Inventory", "Network")),
    *("WatermarkPowerVaried-v1", "WatermarkPendulumRanked-v0"),
]


class Smoothed:
    mean = 0.0

    def __call__(self, observation):
        self.mean = 0.5 * self.mean + 0.5 * observation[1]
        return 4 + int(self.mean <= 2 / 20)


def samples(observation):
    return np.roll([0, 0, 0.5, 0, 0.5, 0, 0, 0], int(observation[1] <= 2 / 20))


def stacked(env):
    return gym.wrappers.FrameStackObservation(env, 2)


def newest(frames):
    return 4 + int(frames[-1, 1] <= 2 / 20)


def pole(observation):
    return int(observation[2] + 0.5 * observation[3] > 0)


def guarded():
    env = Guarded(gym.make("CartPole-v1"), 0.1, delay_price=0.001, alarm_price=10)
    env.warm_up(pole, seed=0)
    return env


def trace(env):
    """The sums of the numbers of each of 40 steps, under seeded actions."""
    env.reset(seed=5)
    env.action_space.seed(5)
    sums = []
    for _ in range(40):
        observation, reward, terminated, _, info = env.step(env.action_space.sample())
        numbers = [
            value for key, value in info.items() if "protected" not in info or key not in NOT_SUMMED
        ]
        sums.append(float(np.hstack([observation, reward, *numbers]).sum()))
        if terminated:
            env.reset()
    return {"sums": sums}


def attacked(env_id):
    return trace(gym.make(env_id, attacker="replay", attack_start=10))


def delays(policy, **keywords):
    return {"delays": simulate(policy, runs=8, horizon=500, **keywords).delays.tolist()}


SHIPPED = [f"zoo:{name}" for name in zoo_files() if not name.startswith("attacker")]
FIGURES = {
    **{name: functools.partial(rank, name, **SHORT) for name in [*SHIPPED, "swing-up"]},
    **{env_id: functools.partial(attacked, env_id) for env_id in IDS},
    "guarded trace": lambda: trace(ReplayAttack(guarded(), start=5)),
    "guarded rank": lambda: rank(pole, env=guarded(), **SHORT),
    "factory": lambda: rank(Agent(factory=Smoothed), env=NODE, **SHORT),
    "sampling": lambda: rank(samples, env=NODE),
    "wrapped": lambda: rank(newest, env=NODE, wrap=stacked, **SHORT),
    "factory's delays": lambda: delays(Agent(factory=Smoothed), env=NODE, attacker="spoof"),
    "network's delays": lambda: delays("zoo:ppo-network"),
    "benchmark": lambda: benchmark("zoo:countdown", runs=20)[0],
}


def numbers_in(result):
    return {key: value for key, value in result.items() if key != "notes"}


if __name__ == "__main__":
    found = {name: numbers_in(compute()) for name, compute in FIGURES.items()}
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in found.items())
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
