"""What a release promises, as data. `python tests/release.py FOLDER` stores the installed one's.

`data/release-0.1.0` was made that way at commit ed67c7c. Never make a stored folder again.
"""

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

from wm_gym import wrappers
from wm_gym.cli import app

PACKAGES = ("attacks", "detectors", "evaluation", "logs", "theory", "training", "wrappers")
BUSY = {"attack_start": 10, "threshold": 3.0}
TRACES = [
    ("WatermarkPower-v0", {}),
    ("WatermarkPower-v0", BUSY | {"observe_statistic": True, "reward": "belief"}),
    ("WatermarkPower-v0", BUSY | {"attacker": ["replay", "bias"], "detector": "watermark+glr"}),
    ("WatermarkPowerContinuous-v0", BUSY | {"attacker": "stealth", "reward": "alarm"}),
    ("WatermarkMDP-v0", BUSY),
    ("WatermarkPowerAttack-v0", {"observe_state": True}),
]
INTERRUPTED = {"algo": "ppo", "steps": 49_152, "n_queue": 3}


def parameters(function):
    """`[name, kind, default]` for each."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def public_objects():
    """Each public name, and each public member of a public class."""
    for package in ("wm_gym", *(f"wm_gym.{each}" for each in PACKAGES)):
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
    from wm_gym.evaluation import SUITES, run_suite

    options = {"mtbfa": 300, "runs": 10, "quiet_runs": 20, "horizon": 200, "late_start": 50}
    keys = ["threshold", "mtbfa", "mean_delay", "mean_delay_interval", "late_harm"]
    rows = run_suite("threshold:3,beta=0.05", SUITES["v1"]._replace(options=options))["rows"]
    figures = [np.hstack([row[key] for key in keys]).round(7).tolist() for row in rows]
    return {"options": options, "keys": keys, "rows": figures}


def store(folder):
    from stable_baselines3 import PPO

    from wm_gym import evaluation, training

    def write(name, content):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        (folder / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")

    def interrupt(share):
        if share > 0.5:
            raise KeyboardInterrupt

    folder.mkdir(parents=True)
    things = dict(public_objects())
    write("names.json", {name: parameters(thing) for name, thing in things.items()})
    classes = {name: each for name, each in things.items() if inspect.isclass(each)}
    write("paths.json", {name: f"{c.__module__}:{c.__name__}" for name, c in classes.items()})
    write("flags.json", flags())
    write("suite-v1.json", suite_v1())
    traces = {f"{k} {id}": trace(gym.make(id, **given)) for k, (id, given) in enumerate(TRACES)}
    write("traces.json", traces | {"wrapped": trace(wrapped())})
    (folder / "spec.json").write_text(wrapped().spec.to_json() + "\n")

    with tempfile.TemporaryDirectory() as scratch:
        training.train(scratch, "ppo-adaptive", steps=1, n_queue=3, rho=5, strengths=[0.1, 0.3])
        for name in ("model.zip", "policy.json"):
            shutil.move(Path(scratch, name), folder)
        try:
            training.train(scratch, progress=interrupt, **INTERRUPTED)
        except KeyboardInterrupt:
            shutil.move(Path(scratch, "checkpoint.zip"), folder)
    for name, plant in (("plain", {}), ("long-queue", {"n_queue": 1000})):
        keywords = plant | {"observe_statistic": True, "detector": "watermark"}
        network = {"net_arch": [4], "features_extractor_class": training.StepFeatures}
        env = gym.make("WatermarkPower-v0", **keywords)
        model = PPO("MlpPolicy", env, n_steps=64, seed=0, policy_kwargs=network).learn(64)
        model.save(folder / f"{name}.zip")
        if not plant:
            evaluation.tabulate(model, **keywords).save(folder / f"{name}.json")


if __name__ == "__main__":
    store(Path(sys.argv[1]))
