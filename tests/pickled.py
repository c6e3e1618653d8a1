"""Environments that are pickled mid-episode, each with the numbers that it goes on to give.

`python tests/pickled.py FOLDER` stores the installed release's.
Never make a stored folder again.
"""

import gzip
import pickle
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import plugins
from release import NEW_INFO_KEYS
from stable_baselines3.common.vec_env import VecEnv

import wm_gym
from wm_gym import training, wrappers

POWER, NETWORK = "WatermarkPower-v0", "WatermarkNetwork-v0"
BUSY = {"attack_start": 20, "threshold": 9.0, "max_episode_steps": 70}
RING = {"n_nodes": 3, "channels": 1, "attacked_nodes": 2, "attack_start": 20, "threshold": 4.0}
BEFORE, AFTER = 45, 110  # steps


def wrapped():
    env = gym.make(POWER, n_queue=9, threshold=9.0, max_episode_steps=70, on_alarm="continue")
    env = wrappers.ReplayAttack(env, start=30, length=20)
    env = wrappers.Attack(env, "freeze", 60, on=2, off=2)
    return wrappers.DynamicWatermark(env, 0.4, [0.5, 0.5])


def changed():
    env = gym.make(POWER, **BUSY)
    env.unwrapped.attacker = "likely"
    return env


MAKERS = {
    "power": lambda: gym.make(POWER, render_mode="ansi", **BUSY),
    "continuous": lambda: gym.make("WatermarkPowerContinuous-v0", attacker="stealth", **BUSY),
    "mdp": lambda: gym.make("WatermarkMDP-v0", **BUSY),
    "attack": lambda: gym.make("WatermarkPowerAttack-v0", observe_state=True, threshold=30.0),
    "combined": lambda: gym.make(
        POWER, detector="watermark+glr-full,window=12", observe_statistic=True, **BUSY
    ),
    "alarms-only": lambda: gym.make(POWER, report_statistic=False, reward="alarm", **BUSY),
    "python-parts": lambda: gym.make(
        POWER, attacker=plugins.Virtual(), detector=plugins.PlainGLR(), **BUSY
    ),
    "wrapped": wrapped,
    "vector": lambda: gym.make_vec(POWER, 3, on_alarm="terminate", **BUSY),
    "sb3": lambda: training.WatermarkVecEnv(POWER, 3, **BUSY),
}
SINCE_0_3 = {
    "changed": changed,
    "tank": lambda: gym.make("WatermarkTank-v0", audit_rate=0.05, **BUSY),
    "inventory": lambda: gym.make("WatermarkInventory-v0", **BUSY),
    "worst": lambda: gym.make(
        POWER, attacker="worst,cells=16", detector="tilted,policy=zoo:robust", **BUSY
    ),
    "threads": lambda: gym.make_vec("WatermarkTank-v0", 3, threads=2, **BUSY),
    "network": lambda: gym.make(NETWORK, 70, render_mode="ansi", **RING),
    "pettingzoo": lambda: wm_gym.network.parallel_env(70, **RING),
    "sb3-network": lambda: training.NetworkVecEnv(2, max_episode_steps=70, **RING),
}
RANKED = {"attacker": "replay", "attack_start": 20, "threshold": 15, "max_episode_steps": 70}
SINCE_0_6 = {
    "ranked": lambda: gym.make("WatermarkPowerRanked-v0", **RANKED),
    "ranked-tank": lambda: gym.make("WatermarkTankRanked-v0", **RANKED),
    "ranked-inventory": lambda: gym.make("WatermarkInventoryRanked-v0", **RANKED),
    "ranked-network": lambda: gym.make("WatermarkNetworkRanked-v0", n_nodes=3, **RANKED),
    "ranked-vector": lambda: gym.make_vec("WatermarkPowerRanked-v0", 3, **RANKED),
    "ranked-sb3": lambda: training.WatermarkVecEnv("WatermarkTankRanked-v0", 3, **RANKED),
    "ranked-worst": lambda: wrappers.WorstAttack(
        gym.make("WatermarkPowerRanked-v0", threshold=15, max_episode_steps=70), start=20
    ),
    "best-bets": lambda: gym.make(POWER, detector="countdown,policy=zoo:best-bets", **BUSY),
    "minimax": lambda: gym.make(POWER, detector="minimax,policy=zoo:weight-5", **BUSY),
    "truth": lambda: gym.make("WatermarkPowerRanked-v0", truth={"p0": 0.3}, **RANKED),
}


def action(space, t):
    """A fixed cycle through the space."""
    if isinstance(space, gym.spaces.Box):
        return np.full(space.shape, t % 7 / 4 - 0.75, np.float32)
    if isinstance(space, gym.spaces.MultiDiscrete):
        return (3 * t + np.arange(len(space))) % space.nvec
    return (3 * t + 1) % int(space.n)


def step(env, t):
    """One step of any kind of environment, and the reset that it may need."""
    if isinstance(env, VecEnv):
        return env.step(np.array([action(env.action_space, t + k) for k in range(env.num_envs)]))
    if hasattr(env, "possible_agents"):
        result = env.step({name: action(env.action_space(name), t) for name in env.agents})
        return result if env.agents else (result, env.reset())
    result = env.step(action(env.action_space, t))
    if isinstance(env, gym.Env) and (result[2] or result[3]):
        return result, env.reset()
    return result


def numbers(value):
    if isinstance(value, dict):
        return numbers([value[key] for key in sorted(value) if key not in NEW_INFO_KEYS])
    if isinstance(value, list | tuple):
        return [number for item in value for number in numbers(item)]
    return np.ravel(value).astype(float).tolist()


def go_on(env):
    return np.array(numbers([step(env, t) for t in range(BEFORE, BEFORE + AFTER)]))


def store(folder):
    folder.mkdir(parents=True)
    for name, make in (MAKERS | SINCE_0_3 | SINCE_0_6).items():
        env = make()
        if isinstance(env, VecEnv):
            env.seed(5)
            env.reset()
        else:
            env.reset(seed=5)
        for t in range(BEFORE):
            step(env, t)
        data = pickle.dumps((pickle.dumps(env), go_on(env)))
        (folder / f"{name}.pkl.gz").write_bytes(gzip.compress(data, mtime=0))


def load(path):
    """The environment, and the numbers that it must give."""
    data, expected = pickle.loads(gzip.decompress(path.read_bytes()))
    return pickle.loads(data), expected


if __name__ == "__main__":
    store(Path(sys.argv[1]))
