"""What a release promises, as data. `python tests/release.py FOLDER` stores the installed one's.

`data/release-0.1.0` is from commit ed67c7c, `data/release-0.3.0` from e49a62f, and
`data/release-0.6.0` from 55bf2f2. Never make a stored folder again.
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

import wm_gym
from wm_gym import evaluation, wrappers
from wm_gym.cli import app

PACKAGES = "attacks control detectors evaluation logs network theory training wrappers"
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
    ("WatermarkPowerRanked-v0", BUSY | {"attacker": "worst", "threshold": 12}),
    ("WatermarkTankRanked-v0", BUSY | {"attacker": "freeze", "threshold": 12}),
    ("WatermarkInventoryRanked-v0", {}),
]
SMALL = {"n_queue": 3, "rho": 5}
TWO_NODES = {"env": "WatermarkNetworkRanked-v0", "n_nodes": 2, **SMALL}
RECIPES = {  # the models to store, each with the arguments of `train`
    "ppo-ranked": {"algo": "ppo-ranked", **SMALL},
    "ppo-ranked-tank": {"algo": "ppo-ranked", "env": "WatermarkTankRanked-v0"},
    "ppo-ranked-network": {"algo": "ppo-ranked", "threshold": 20, **TWO_NODES},
    "ppo-adaptive": {"algo": "ppo-adaptive", **SMALL},
}
# A tank's readings: some are missing or outside its range, and at last they freeze.
READINGS = [30 + k * 7 % 5 for k in range(30)] + [None, 99, 31, 29] + [30] * 120
RESTART = 100
NEW_INFO_KEYS = ("regret", "_regret")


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


def old_values(info):
    """Those of the keys that the stored releases had."""
    return [value for key, value in info.items() if key not in NEW_INFO_KEYS]


def trace(env, steps=40):
    """Every number that a seeded run gives, under a fixed cycle of actions."""
    observation, info = env.reset(seed=5)
    rows = [[*np.ravel(observation).tolist(), *old_values(info)]]
    for t in range(steps):
        discrete = isinstance(env.action_space, gym.spaces.Discrete)
        action = (3 * t + 1) % env.action_space.n if discrete else [t % 7 / 4 - 0.75]
        observation, reward, terminated, _, info = env.step(action)
        rows.append([*np.ravel(observation).tolist(), reward, terminated, *old_values(info)])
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


def control(folder, readings):
    """Each step's action, balance and count of alarms, from a controller that keeps its files."""
    files = {"log": folder / "log.csv", "state": folder / "state.json"}
    with wm_gym.Controller("zoo:countdown-tank", wm_gym.Tank(), seed=5, **files) as controller:
        return [[controller.step(x), controller.balance, controller.alarms] for x in readings]


def store_controller(folder):
    """Its files at a restart, and its steps before and after."""
    before = control(folder, READINGS[:RESTART])
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(folder, scratch, dirs_exist_ok=True)
        after = control(Path(scratch), READINGS[RESTART:])
    (folder / "steps.json").write_text(json.dumps({"before": before, "after": after}) + "\n")


def store(folder):

    def write(name, content):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        (folder / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")

    folder.mkdir(parents=True)
    things = dict(public_objects())
    write("names.json", {name: parameters(thing) for name, thing in things.items()})
    write("flags.json", flags())
    traces = {f"{k} {id}": trace(gym.make(id, **given)) for k, (id, given) in enumerate(TRACES)}
    write("traces.json", traces)
    store_controller(folder / "controller")
    store_models(folder / "models")


def store_models(folder):
    """Each model as NAME.zip, with its table in NAME.npz."""
    from wm_gym import training

    folder.mkdir()
    for name, arguments in RECIPES.items():
        with tempfile.TemporaryDirectory() as scratch:
            table = training.train(scratch, steps=1, **arguments).policy
            shutil.move(Path(scratch, "model.zip"), folder / f"{name}.zip")
        np.savez_compressed(folder / f"{name}.npz", table=table.tables)


if __name__ == "__main__":
    store(Path(sys.argv[1]))
