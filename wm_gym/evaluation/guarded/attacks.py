"""Attacks on the ranked pendulum: many, for a row of the leaderboard; or one, for a film."""

import functools
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from wm_gym._defaults import PENDULUM
from wm_gym.agents.agent import Agent
from wm_gym.agents.guarded import GuardedTask
from wm_gym.agents.inference.findings import Findings
from wm_gym.agents.policies import FunctionPolicy, ModelPolicy
from wm_gym.attacks import library
from wm_gym.attacks.names import make_attacker
from wm_gym.evaluation.guarded.agents import opened, policy_of
from wm_gym.evaluation.guarded.runs import Pendulums
from wm_gym.evaluation.running.rows import Row
from wm_gym.evaluation.running.runner import Progress
from wm_gym.evaluation.suites.attack_check import Attacks, checked_against

_SETTLED = 500  # steps, after which the pendulum is a running system


def checked_attacks(
    agent: Agent, delay: float, attacks: Attacks, progress: Progress | None
) -> tuple[list[Row], list[str]]:
    """As for a finite task. The agent is opened."""
    env = gym.make(PENDULUM)
    policy = policy_of(agent, env, Findings())
    attacks = attacks._replace(attack_start=min(attacks.attack_start, _SETTLED))
    return checked_against(functools.partial(_attack, policy), _is_blind, delay, attacks, progress)


def _attack(
    policy: ModelPolicy | FunctionPolicy,
    attacker: Any,
    start: int,
    runs: int,
    horizon: int,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    pendulums = Pendulums(policy, runs, seed, attacker=attacker, attack_start=start)
    for _ in range(start + horizon):
        pendulums.step()
        delays = pendulums.infos["detection_delay"]
        if delays.min() >= 0:
            break
    return np.where(delays >= 0, delays, horizon), delays >= 0


def _is_blind(attacker: Any) -> bool:
    return isinstance(make_attacker(attacker), library.Replay | library.Freeze)


def scenes(policy: Any, task: GuardedTask, start: int, seed: int) -> Iterator[tuple[Any, int]]:
    """For each step of an attack, its frame and its `detection_delay`."""
    if not task.is_pendulum:
        raise ValueError(f"the only guarded task with a film is {PENDULUM}")
    own: Any = {"attack_start": start, "render_mode": "rgb_array", "max_episode_steps": -1}
    env = gym.make(PENDULUM, **{"attacker": "spoof"} | task.given | own)
    asked = policy_of(opened(Agent(policy)), env, Findings())
    agent = asked.instances(1, None)
    agent.begin(0, seed)
    observation, info = env.reset(seed=seed)
    terminated = False
    while True:
        yield env.render(), info["detection_delay"]
        if terminated:
            return
        observation, _, terminated, _, info = env.step(agent.act([observation], [0])[0])
