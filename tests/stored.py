"""Each kind of file that users store. `python tests/stored.py FOLDER` writes the installed ones.

A file's folder is its kind. `expected.json` has the numbers that its reader gave when it was
written. `data/release-584b736` is from that commit. Never make a stored folder again.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from helpers import ROOT, Lag, Room, random_mdp, tank_rows, to_csv
from release import READINGS, RESTART, SMALL, control, trace, wrapped

import wm_gym
from wm_gym import evaluation, logs, pendulum, theory, wrappers
from wm_gym.attacks import TrainedAttacker

NETWORK = {"n_nodes": 2, "threshold": 20, **SMALL}
TWO_PLANTS = {"truth": [{"p0": 0.1}, {"p0": 0.3}], "test_truth": [{"p0": 0.25}], **SMALL}
RECIPES = {
    **{algo: (algo, SMALL) for algo in ("ppo", "a2c", "dqn", "sac", "ppo-adaptive", "ppo-alarm")},
    "ppo-robust": ("ppo-robust", {}),
    "ppo-network": ("ppo-network", {"n_nodes": 2, **SMALL}),
    "ppo-ranked": ("ppo-ranked", SMALL),
    "ppo-ranked-inventory": ("ppo-ranked", {"env": "WatermarkInventoryRanked-v0"}),
    "ppo-ranked-varied": ("ppo-ranked", {"env": "WatermarkPowerVaried-v0", **TWO_PLANTS}),
    "ppo-ranked-network-v0": ("ppo-ranked", {"env": "WatermarkNetworkRanked-v0", **NETWORK}),
    "ppo-ranked-network-v1": ("ppo-ranked", {"env": "WatermarkNetworkRanked-v1", **NETWORK}),
}
SPECS = (
    *("WatermarkPower-v0", "WatermarkPowerContinuous-v0", "WatermarkTank-v0", "WatermarkMDP-v0"),
    *("WatermarkPowerRanked-v0", "WatermarkInventoryRanked-v0", "WatermarkPowerVaried-v0"),
    "WatermarkPowerAttack-v0",
)
PENDULUM_OBSERVATIONS = np.linspace(-1, 1, 20, dtype=np.float32).reshape(5, 4)


def balance_the_pole(observation):
    return int(observation[2] + 0.5 * observation[3] > 0)


def digest(table):
    """A few sums, which any change to a large table would move."""
    values = np.nan_to_num(np.asarray(table, float)).ravel()
    return [values.size, *(np.cos(np.outer([1, 2, 3], np.arange(values.size))) @ values)]


def read_policy(path):
    policy = wm_gym.Policy.load(path)
    extras = [each for each in (policy.tilts, policy.worth) if each is not None]
    return [number for table in (policy.tables, policy.cuts, *extras) for number in digest(table)]


def read_plant(path):
    plant = wm_gym.FiniteMDP.load(path)
    return digest(plant.kernel) + digest(plant.cost) + digest(plant.start)


def read_log_model(path):
    log = path.with_name("attacked.csv")
    log.write_bytes(to_csv(tank_rows(400, seed=1, attack=range(200, 400))))
    return [alarm["row"] for alarm in logs.monitor(log, path)["alarms"]]


def read_results(path):
    evaluation.write_report(path, path.with_name("report"))
    again = json.loads((path.with_name("report") / "results.json").read_text("utf-8"))
    rows = again["rows"] if again["format"] == 1 else again["sections"][0]["rows"]
    return [row[key] for row in rows for key in ("control_loss", "mtbfa")]


def read_controller_state(path):
    return np.ravel(control(path.parent, READINGS[RESTART:])).tolist()


def read_guard_state(path):
    with wm_gym.Guard(1.0, state=path) as guard:
        return [guard.protected, guard.delays[0], bool(guard.alarm)]


def read_guard_model(path):
    guarded = wrappers.Guarded.load(path, gym.make("CartPole-v1"))
    return [guarded.protected, guarded.delay]


def read_model(path):
    table = evaluation.tabulate(path)
    return digest(table.tables) + digest(table.cuts)


def read_attacker_model(path):
    from wm_gym.training import load_model, tabulate_attacker

    env = gym.make("WatermarkPowerAttack-v0", **SMALL)
    return tabulate_attacker(load_model(path), env).moves.ravel().tolist()


def read_pendulum_model(path):
    from wm_gym.training import load_model

    return load_model(path).predict(PENDULUM_OBSERVATIONS, deterministic=True)[0].ravel().tolist()


def read_spec(path):
    return trace(gym.make(EnvSpec.from_json(path.read_text("utf-8"))), steps=10)


def read_vector_spec(path):
    envs = gym.make_vec(EnvSpec.from_json(path.read_text("utf-8")))
    envs.reset(seed=5)
    return np.ravel([envs.step(np.full(envs.num_envs, k))[1] for k in range(8)]).tolist()


def read_other_spec(path):
    """The network's and the guarded ones, whose actions `trace` can't make."""
    env = gym.make(EnvSpec.from_json(path.read_text("utf-8")))
    observation, _ = env.reset(seed=5)
    action = np.ones(env.action_space.shape, env.action_space.dtype)
    return [*observation, env.step(action[()])[1]]


READERS = {
    "policy": read_policy,
    "attacker": lambda path: digest(TrainedAttacker.load(path).moves),
    "perceptron": lambda path: digest(pendulum.load_policy(path).predict(PENDULUM_OBSERVATIONS)[0]),
    "plant": read_plant,
    "log-model": read_log_model,
    "results": read_results,
    "controller-state": read_controller_state,
    "guard-state": read_guard_state,
    "guard-model": read_guard_model,
    "model": read_model,
    "normalised-model": read_model,
    "attacker-model": read_attacker_model,
    "pendulum-model": read_pendulum_model,
    "spec": read_spec,
    "vector-spec": read_vector_spec,
    "other-spec": read_other_spec,
}


def read(path):
    """What its kind's reader gives, from a copy of its folder."""
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree(path.parent, Path(scratch, "copy"))
        return [float(number) for number in READERS[path.parent.name](copy / path.name)]


def store_tables(folder):
    node = wm_gym.SensingNode(**SMALL)
    wm_gym.threshold_policy(node, 1, 0.1).save(folder / "policy/format-1.json")
    theory.design_countdown(node, 12).policy.save(folder / "policy/format-2.json")
    tilted = wm_gym.Policy.load(ROOT / "tests/data/policy-format-3.json")
    tilted.save(folder / "policy/format-3.json")
    theory.design_best_bets(node, threshold=12).policy.save(folder / "policy/format-4.json")
    network = evaluation.load_policy("zoo:ppo-ranked-network", wm_gym.SensingNode())
    network.notes.pop("curve")
    network.save(folder / "policy/format-5.json")
    random_mdp(0).save(folder / "plant/format-1.json")


def store_loops(folder, scratch):
    with wm_gym.Probe(Room.rule, (0, 1), 0.2, log=scratch / "probe.csv", seed=0) as probe:
        Room().run(probe.step, 1000)
    (channel,) = logs.fit(scratch / "probe.csv", "state:action").channels
    channel.to_mdp(Room.cost, edges=Room.EDGES[::3]).save(folder / "plant/format-2.json")
    (scratch / "tank.csv").write_bytes(to_csv(tank_rows(2000)))
    logs.fit(scratch / "tank.csv", "level:pump").save(folder / "log-model/format-2.json")
    control(folder / "controller-state", READINGS[:RESTART])
    for name in ("armed", "alarmed"):
        with wm_gym.Guard(1.0, state=folder / f"guard-state/{name}.json", seed=0) as guard:
            loop = Lag(guard).arm()
            if name == "alarmed":
                loop.until_alarm(lambda true: 0.0)
    guarded = wrappers.Guarded(gym.make("CartPole-v1"), strength=0.1)
    guarded.warm_up(balance_the_pole, seed=0)
    guarded.save(folder / "guard-model/format-1.json")


def store_results(folder, scratch):
    sizes = {"mtbfa": 300, "runs": 10, "quiet_runs": 20, "horizon": 200}
    own = evaluation.Suite("mine", {"spoof": "spoof"}, {"watermark": "watermark"}, sizes)
    v3 = evaluation.SUITES["v3"]
    for version, suite in enumerate([own, v3._replace(options=v3.options | {"runs": 25})], 1):
        evaluation.run_suite("threshold:3,beta=0.2", suite, out=scratch, overwrite=True)
        shutil.move(scratch / "results.json", folder / f"results/format-{version}.json")


def store_models(folder, scratch):
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    from wm_gym.training import train

    def trained(algo, keywords, name):
        found = train(scratch, algo, steps=1, overwrite=True, **keywords)
        shutil.move(scratch / "model.zip", folder / name)
        return found.policy

    for name, (algo, keywords) in RECIPES.items():
        trained(algo, keywords, f"model/{name}.zip")
    attacker = trained("attacker", SMALL, "attacker-model/attacker.zip")
    attacker.save(folder / "attacker/format-1.json")
    swinging = {"env": "WatermarkPendulumRanked-v0"}
    perceptron = trained("ppo-ranked", swinging, "pendulum-model/ppo-ranked.zip")
    perceptron.save(folder / "perceptron/format-1.json")

    def stock(env):
        model = PPO("MlpPolicy", env, n_steps=64, policy_kwargs={"net_arch": [8]}, seed=0)
        return model.learn(64)

    for name, env_id in {"stock": SPECS[0], "stock-ranked": "WatermarkPowerRanked-v0"}.items():
        stock(gym.make(env_id)).save(folder / f"model/{name}.zip")
    normalised = VecNormalize(make_vec_env("WatermarkPowerRanked-v0", 2, env_kwargs=SMALL))
    stock(normalised).save(folder / "normalised-model/model.zip")
    normalised.save(folder / "normalised-model/vecnormalize.pkl")


def store_specs(folder):
    guarded = wrappers.Guarded(gym.make("CartPole-v1"), strength=0.1)
    envs = {f"spec/{env_id}": gym.make(env_id) for env_id in SPECS} | {
        "spec/wrapped": wrapped(),
        "vector-spec/plain": gym.make_vec(SPECS[0], 3),
        "vector-spec/ranked": gym.make_vec("WatermarkTankRanked-v0", 2, threshold=5),
        "other-spec/network": gym.make("WatermarkNetworkRanked-v1", **NETWORK),
        "other-spec/guarded": wrappers.ReplayAttack(guarded, start=5),
        "other-spec/pendulum": gym.make("WatermarkPendulumRanked-v0"),
    }
    for name, env in envs.items():
        (folder / f"{name}.json").write_text(env.spec.to_json() + "\n", "utf-8")


def store(folder):
    for kind in READERS:
        (folder / kind).mkdir(parents=True)
    store_tables(folder)
    store_specs(folder)
    for write in (store_loops, store_results, store_models):
        with tempfile.TemporaryDirectory() as scratch:
            write(folder, Path(scratch))
    paths = sorted([*folder.glob("*/*.json"), *folder.glob("*/*.zip")])
    lines = (f'"{path.parent.name}/{path.name}": {json.dumps(read(path))}' for path in paths)
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


if __name__ == "__main__":
    store(Path(sys.argv[1]))
