"""What a release promises, as data. `python tests/release.py FOLDER` stores the installed one's.

`data/release-0.1.0` is from commit ed67c7c, and `data/release-0.3.0` from e49a62f. Never make a
stored folder again.
"""

import contextlib
import importlib
import inspect
import json
import shutil
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import typer

from wm_gym import evaluation, wrappers
from wm_gym.cli import app

PACKAGES = "attacks detectors evaluation logs network theory training wrappers"
BUSY = {"attack_start": 10, "threshold": 3.0}
TRACES = [
    ("WatermarkPower-v0", {}),
    ("WatermarkPower-v0", BUSY | {"observe_statistic": True, "reward": "belief"}),
    ("WatermarkPower-v0", BUSY | {"attacker": ["replay", "bias"], "detector": "watermark+glr"}),
    ("WatermarkPowerContinuous-v0", BUSY | {"attacker": "stealth", "reward": "alarm"}),
    ("WatermarkMDP-v0", BUSY),
    ("WatermarkPowerAttack-v0", {"observe_state": True}),
    ("WatermarkTank-v0", BUSY | {"audit_rate": 0.1}),
    ("WatermarkInventory-v0", BUSY | {"attacker": "replay"}),
]
SMALL = {"n_queue": 3, "rho": 5}
RECIPES = {
    "ppo": {"mdp": "tank,height=1,target=0.5,start_level=0.5"},
    "a2c": SMALL | {"strengths": [0.1, 0.3]},
    "dqn": SMALL,
    "sac": SMALL,
    "ppo-adaptive": SMALL,
    "ppo-alarm": SMALL,
    "ppo-robust": {},
    "ppo-network": SMALL | {"n_nodes": 3, "channels": 2},
    "attacker": SMALL,
}
INTERRUPTED = {
    "checkpoint": {"algo": "ppo", "steps": 49_152, "n_queue": 3},
    "checkpoint-network": {"algo": "ppo-network", "steps": 98_304, "n_nodes": 2, "n_queue": 2},
    "checkpoint-robust": {"algo": "ppo-robust", "steps": 49_152},
    "checkpoint-attacker": {"algo": "attacker", "steps": 12_288, "n_queue": 3},
}


def parameters(function):
    """`[name, kind, default]` for each."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def public_objects():
    """Each public name, and each public member of a public class."""
    for package in ("wm_gym", *(f"wm_gym.{each}" for each in PACKAGES.split())):
        module = importlib.import_module(package)
        for name in module.__all__:
            yield f"{package}:{name}", (thing := getattr(module, name))
            for base in thing.__mro__ if inspect.isclass(thing) else ():
                for member in vars(base) if base.__module__.startswith("wm_gym") else ():
                    if not member.startswith("_"):
                        yield f"{package}:{name}.{member}", getattr(thing, member)


def flags():
    commands = typer.main.get_command(app).commands
    return {
        name: {flag: repr(p.default) for p in command.params for flag in p.opts}
        for name, command in commands.items()
    }


def trace(env, steps=40):
    """Every number that a seeded run gives, under a fixed cycle of actions."""
    observation, info = env.reset(seed=5)
    rows = [[*np.ravel(observation).tolist(), *info.values()]]
    for t in range(steps):
        discrete = isinstance(env.action_space, gym.spaces.Discrete)
        action = (3 * t + 1) % env.action_space.n if discrete else [t % 7 / 4 - 0.75]
        observation, reward, terminated, _, info = env.step(action)
        rows.append([*np.ravel(observation).tolist(), reward, terminated, *info.values()])
        if terminated:
            env.reset()
    return [round(float(value), 7) for row in rows for value in row]


def wrapped():
    env = wrappers.SpoofingAttack(gym.make("WatermarkPower-v0", n_queue=9, threshold=3.0), start=5)
    env = wrappers.Attack(wrappers.BiasAttack(env, 20, shift=1), "freeze", 30, on=2, off=2)
    return wrappers.DynamicWatermark(env, 0.4, [0.5, 0.5])


def suite_v1():
    options = {"mtbfa": 300, "runs": 10, "quiet_runs": 20, "horizon": 200, "late_start": 50}
    keys = ["threshold", "mtbfa", "mean_delay", "mean_delay_interval", "late_harm"]
    suite = evaluation.SUITES["v1"]._replace(options=options)
    rows = evaluation.run_suite("threshold:3,beta=0.05", suite)["rows"]
    figures = [np.hstack([row[key] for key in keys]).round(7).tolist() for row in rows]
    return {"options": options, "keys": keys, "rows": figures}


def store(folder):
    from wm_gym import training  # tracing needs no torch

    def write(name, content):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        (folder / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")

    folder.mkdir(parents=True)
    things = dict(public_objects())
    write("names.json", {name: parameters(thing) for name, thing in things.items()})
    classes = {name: each for name, each in things.items() if inspect.isclass(each)}
    write("paths.json", {name: f"{c.__module__}:{c.__name__}" for name, c in classes.items()})
    write("flags.json", flags())
    traces = {f"{k} {id}": trace(gym.make(id, **given)) for k, (id, given) in enumerate(TRACES)}
    write("traces.json", traces)
    store_models(folder / "models")
    for name, arguments in INTERRUPTED.items():
        with tempfile.TemporaryDirectory() as scratch, contextlib.suppress(KeyboardInterrupt):
            try:
                training.train(scratch, progress=interrupt, **arguments)
            finally:
                shutil.move(Path(scratch, "checkpoint.zip"), folder / f"{name}.zip")


def interrupt(share):
    if share > 0.5:
        raise KeyboardInterrupt


def store_models(folder):
    """Each model as NAME.zip, with its table in NAME.npz."""
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    from wm_gym import training

    folder.mkdir()
    for algo, keywords in RECIPES.items():
        with tempfile.TemporaryDirectory() as scratch:
            table = training.train(scratch, algo, steps=1, **keywords).policy
            shutil.move(Path(scratch, "model.zip"), folder / f"{algo}.zip")
        arrays = table.moves if algo == "attacker" else table.tables
        np.savez_compressed(folder / f"{algo}.npz", table=arrays)
    watching = gym.make("WatermarkPower-v0", observe_statistic=True, detector="watermark", **SMALL)
    plain = gym.make("WatermarkPower-v0", **SMALL)
    for name, env in {
        "normalised": VecNormalize(DummyVecEnv([lambda: watching])),
        "watermarked": wrappers.DynamicWatermark(gym.wrappers.FlattenObservation(plain), 0.3),
    }.items():
        model = PPO("MlpPolicy", env, n_steps=64, seed=0, policy_kwargs={"net_arch": [4]})
        model.learn(64).save(folder / f"{name}.zip")
        np.savez_compressed(folder / f"{name}.npz", table=evaluation.tabulate(model).tables)


if __name__ == "__main__":
    store(Path(sys.argv[1]))
