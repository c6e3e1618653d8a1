"""`Guarded` on Gymnasium's stock environments: python benchmarks/guarded_stock.py [ID ... | speed]

It prints the tables of docs/guarded.md. It needs the extras `train` and `peers`. The first run
trains the agents, which takes about ten minutes, and so does the rest.
"""

import os
import statistics
import sys
from collections.abc import Callable, Iterator
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import gymnasium as gym
import numpy as np
import timing
from stock_agents import agent_for

from wm_gym import wrappers
from wm_gym.evaluation.running import intervals
from wm_gym.wrappers import Guarded, GuardedVector

STRENGTHS = {
    "CartPole-v1": 0.1,
    "Acrobot-v1": 0.1,
    "Pendulum-v1": 0.2,
    "HalfCheetah-v5": 0.1,
    "LunarLander-v3": 0.1,
}
SEEDS = range(5)
QUIET_STEPS = 20_000
ATTACKS = 15  # for each seed and attacker


def steps_of(env: gym.Env, agent: Any, seed: int) -> Iterator[dict[str, Any]]:
    """The infos, for ever. An episode's last has its `return`."""
    observation, _ = env.reset(seed=seed)
    total = 0.0
    while True:
        action, _ = agent.predict(observation, deterministic=True)
        observation, reward, terminated, truncated, info = env.step(action)
        total += float(reward)
        if terminated or truncated:
            info["return"], total = total, 0.0
            observation, _ = env.reset()
        yield info


def quiet_run(env: gym.Env, agent: Any, seed: int) -> tuple[int, list[float]]:
    """The false alarms in `QUIET_STEPS`, and the returns of the episodes that start in them."""
    false_alarms = 0
    returns = []
    for step, info in enumerate(steps_of(env, agent, seed), start=1):
        false_alarms += info.get("false_alarm", 0) * (step <= QUIET_STEPS)
        if "return" in info:
            returns.append(info["return"])
            if step >= QUIET_STEPS:
                break
    return false_alarms, returns


def delays_of(env: gym.Env, agent: Any, seed: int) -> list[int]:
    """None is cut off."""
    delays = []
    for info in steps_of(env, agent, seed):
        if info["alarm"] and not info["false_alarm"]:
            delays.append(info["detection_delay"])
        if len(delays) == ATTACKS:
            break
    return delays


def mean(values: list[Any]) -> str:
    found = intervals.mean(np.array(values))
    return f"{found.value:,.1f} ± {found.high - found.value:,.1f}"


def stock(env_id: str) -> None:
    """Print one row."""
    agent = agent_for(env_id)
    attackers = [wrappers.ReplayAttack, wrappers.FreezeAttack]
    if "Lunar" not in env_id:  # Box2D can't be copied
        attackers += [wrappers.SpoofingAttack, wrappers.LikelyAttack]
    armed, promised, false_alarms = [], [], 0
    bare, marked = [], []
    delays: list[list[int]] = [[] for _ in attackers]
    for seed in SEEDS:
        env = Guarded(gym.make(env_id), STRENGTHS[env_id])
        armed.append(env.warm_up(agent, seed=seed))
        count, returns = quiet_run(env, agent, 10 + seed)
        false_alarms += count
        marked += returns
        bare += quiet_run(gym.make(env_id), agent, 10 + seed)[1]
        promised.append(env.delay)
        env.learn = False
        for found, attack in zip(delays, attackers, strict=True):
            found += delays_of(EndAtAlarm(attack(env, start=60)), agent, 20 + seed)
    span = f"{statistics.median(promised):.0f} ({min(promised):.0f} to {max(promised):.0f})"
    lasts = [mean(each) for each in delays] + ["-"] * (4 - len(delays))
    cells = [f"`{env_id}`", STRENGTHS[env_id], f"{max(armed):,}", span, false_alarms, *lasts]
    cells += [f"{mean(bare)} ({len(bare)})", f"{mean(marked)} ({len(marked)})"]
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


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
    pendulums = swinging("Pendulum-v1", 40), swinging("WatermarkPendulumRanked-v0", 1002)
    for found in (
        timing.ratio("`Guarded` / bare", one, bare, (2048, 2048), 15),
        timing.ratio("`Guarded` / a copy of 1,024", one, stepping(many, 512), (2048, 2**19), 9),
        timing.ratio("`Pendulum-v1` / the ranked one, 512 copies", *pendulums, (40, 1002), 9),
    ):
        ratio = f"{found.value:.1f} ({found.low:.1f} to {found.high:.1f})"
        print(f"| {found.name} | {found.detail} | {ratio} |", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or [*STRENGTHS, "speed"]:
        if part == "speed":
            speed()
        else:
            stock(part)
