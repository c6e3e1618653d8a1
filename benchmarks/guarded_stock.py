"""`Guarded` on Gymnasium's stock environments: python benchmarks/guarded_stock.py [stock | speed]

It writes results/guarded-*.md. It needs the extra `peers`, and takes about ten minutes.
"""

import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import gymnasium as gym
import numpy as np
import timing
from cells import line, mean, ratio_line, save_table, span
from stock_rules import RULES

from wm_gym import wrappers
from wm_gym.wrappers import Guarded, GuardedVector

SEEDS = range(5)
QUIET_STEPS = 100_000
ATTACKS = 15  # for each seed and attacker


def steps_of(env: gym.Env, agent: Any, seed: int) -> Iterator[dict[str, Any]]:
    """The infos, for ever. An episode's last has its `return`."""
    observation, _ = env.reset(seed=seed)
    total = 0.0
    while True:
        observation, reward, terminated, truncated, info = env.step(agent(observation))
        total += float(reward)
        if terminated or truncated:
            info["return"], total = total, 0.0
            observation, _ = env.reset()
        yield info


def quiet_run(env: Any, agent: Any, seed: int) -> dict[str, Any]:
    """The figures of `QUIET_STEPS`, and the returns of the episodes that start in them."""
    found: dict[str, Any] = {"alarms": 0, "surprises": 0, "marked": 0, "returns": []}
    for step, info in enumerate(steps_of(env, agent, seed), start=1):
        if isinstance(env, Guarded) and step <= QUIET_STEPS:
            found["alarms"] += info["false_alarm"]
            found["surprises"] += info["alarm_kind"] == "surprise"
            found["marked"] += env._batch.strength.any() / QUIET_STEPS
        if "return" in info:
            found["returns"].append(info["return"])
            if step >= QUIET_STEPS:
                break
    return found


def delays_of(env: gym.Env, agent: Any, seed: int) -> list[int]:
    """None is cut off."""
    delays = []
    for info in steps_of(env, agent, seed):
        if info["alarm"] and not info["false_alarm"]:
            delays.append(info["detection_delay"])
        if len(delays) == ATTACKS:
            break
    return delays


def one_seed(env_id: str, seed: int) -> dict[str, Any]:
    """A guard learns as it runs, and then meets attacks."""
    rule, strength = RULES[env_id]
    env = Guarded(gym.make(env_id), strength)
    env.warm_up(rule, seed=seed)
    found = quiet_run(env, rule, 10 + seed) | {"delay": env.delay}
    env.learn = False
    for name, attack in (("replay", wrappers.ReplayAttack), ("freeze", wrappers.FreezeAttack)):
        found[name] = delays_of(EndAtAlarm(attack(env, start=60)), rule, 20 + seed)
    checked = Guarded(gym.make(env_id), strength, checks=True)
    checked.warm_up(rule, 11_000, seed=seed)
    found["surprises"] = quiet_run(checked, rule, 10 + seed)["surprises"]
    return found | {"bare": quiet_run(gym.make(env_id), rule, 10 + seed)["returns"]}


def row_of(env_id: str) -> str:
    with ProcessPoolExecutor() as pool:
        seeds = list(pool.map(one_seed, [env_id] * len(SEEDS), SEEDS))
    found = {key: np.hstack([each[key] for each in seeds]).tolist() for key in seeds[0]}
    cells = [RULES[env_id][1], sum(found["alarms"]), sum(found["surprises"]), span(found["delay"])]
    cells += [mean(found["marked"], ".2f"), mean(found["replay"]), mean(found["freeze"])]
    returns = (f"{mean(found[key])} ({len(found[key]):,})" for key in ("bare", "returns"))
    return line(f"`{env_id}`", *cells, *returns)


class EndAtAlarm(gym.Wrapper):
    """So that the next attack need not wait for a long episode's end."""

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated or info["alarm"], info


def upright(seen: Any) -> Any:
    return (seen @ np.array([0.01, 0.1, 1, 0.5]) > 0).astype(int)


def stepping(env: Any, steps: int) -> Callable[[], None]:
    """Whole episodes under `upright`, whose own time is in both sides of a ratio."""
    env.reset(seed=0)
    seen, *_ = env.step(env.action_space.sample())

    def run() -> None:
        nonlocal seen
        for _ in range(steps):
            action = upright(seen) if seen.ndim > 1 else int(seen[2] + 0.5 * seen[3] > 0)
            seen, _, terminated, truncated, _ = env.step(action)
            if seen.ndim == 1 and (terminated or truncated):
                seen, _ = env.reset()

    return run


def swinging(env_id: str, steps: int) -> Callable[[], None]:
    """512 pendulums, under random actions."""
    envs = gym.make_vec(env_id, 512)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    actions = [envs.action_space.sample() for _ in range(steps)]

    def run() -> None:
        for each in actions:
            envs.step(each)

    return run


def speed() -> None:
    """Both guards of CartPole are armed, and go on learning."""
    single = Guarded(gym.make("CartPole-v1"), 0.1)
    many = GuardedVector(gym.make_vec("CartPole-v1", 1024), 0.1)
    for env in (single, many):
        env.warm_up(upright, 5000, seed=0)
    one, bare = stepping(single, 2048), stepping(gym.make("CartPole-v1"), 2048)
    resting = Guarded(gym.make("CartPole-v1"), 0.1, delay=1e9)
    resting.warm_up(upright, seed=0)
    pendulums = swinging("Pendulum-v1", 40), swinging("WatermarkPendulumRanked-v0", 1002)
    ratios = [
        timing.ratio("`Guarded` / bare", one, bare, (2048, 2048), 15),
        timing.ratio("At rest / bare", stepping(resting, 2048), bare, (2048, 2048), 15),
        timing.ratio("`Guarded` / a copy of 1,024", one, stepping(many, 512), (2048, 2**19), 9),
        timing.ratio("`Pendulum-v1` / the ranked one, 512 copies", *pendulums, (40, 1002), 9),
    ]
    save_table("guarded-speed", map(ratio_line, ratios))


if __name__ == "__main__":
    if "speed" not in sys.argv:
        save_table("guarded-stock", map(row_of, RULES))
    if "stock" not in sys.argv:
        speed()
