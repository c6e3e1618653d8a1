"""Reading a plant from the table `P` of a toy-text environment."""

import contextlib
import copy
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from wm_gym import _checks as check

_TRIAL_STEPS = 2000
# These change no move and no reward.
_HARMLESS = (
    gym.ObservationWrapper,
    gym.wrappers.Autoreset,
    gym.wrappers.HumanRendering,
    gym.wrappers.OrderEnforcing,
    gym.wrappers.PassiveEnvChecker,
    gym.wrappers.RecordEpisodeStatistics,
    gym.wrappers.RecordVideo,
    gym.wrappers.RenderCollection,
    gym.wrappers.TimeLimit,
)


class ToyText(NamedTuple):
    """A plant's arrays. `ends[state, action]` says whether an episode can end there."""

    kernel: np.ndarray
    cost: np.ndarray
    start: np.ndarray
    ends: np.ndarray


class _Move(NamedTuple):
    state: int
    action: int
    probability: float
    successor: int
    reward: float
    terminated: bool


def read_toy_text(
    env: gym.Env | str, end_reward: float, check_size: Callable[[int, int], None]
) -> ToyText:
    """The arrays, with the environment's reward wrappers applied."""
    if isinstance(env, str):
        try:
            env = gym.make(env)
        except gym.error.Error as error:
            raise ValueError(f"can't make the toy-text environment {env!r}: {error}") from None
    inner: Any = env.unwrapped
    if not (hasattr(inner, "P") and hasattr(inner, "initial_state_distrib")):
        raise ValueError(f"{inner} is not a toy-text environment: no P or initial_state_distrib")
    n, m = len(inner.P), len(inner.P[0])
    check_size(n, m)
    _check_follows_its_table(inner, m)
    moves = _moves(inner, n, m)
    rewards = _wrapped_rewards(env, moves)

    start = check.distributions("initial_state_distrib", inner.initial_state_distrib)
    found = ToyText(np.zeros((n, m, n)), np.zeros((n, m)), start, np.zeros((n, m), bool))
    for move, reward in zip(moves, rewards, strict=True):
        pair = move.state, move.action
        found.cost[pair] -= move.probability * reward
        if move.terminated:
            found.cost[pair] -= move.probability * end_reward
            found.kernel[pair] += move.probability * start
            found.ends[pair] |= move.probability > 0
        else:
            found.kernel[pair][move.successor] += move.probability
    return found


def _moves(inner: Any, n: int, m: int) -> list[_Move]:
    return [
        _Move(state, action, *entry)
        for state, action in np.ndindex(n, m)
        for entry in inner.P[state][action]
    ]


def _wrapped_rewards(env: Any, moves: list[_Move]) -> list[float]:
    """Each move's reward outside `env`, with a warning for a wrapper that is left out."""
    if not isinstance(env, gym.Wrapper):
        return [float(move.reward) for move in moves]
    rewards = _wrapped_rewards(env.env, moves)
    if isinstance(env, _HARMLESS):
        return rewards
    if isinstance(env, gym.RewardWrapper) and type(env).step is gym.RewardWrapper.step:
        # One with a memory or with noise gives other answers when it is asked in another order.
        with contextlib.suppress(AttributeError):
            forwards = _answers(env, moves, rewards)
            if forwards == _answers(env, moves[::-1], rewards[::-1])[::-1]:
                return forwards
    warnings.warn(
        f"the plant leaves out the wrapper {type(env).__name__}, which may change moves or "
        "rewards; give env.unwrapped if that is what you mean",
        stacklevel=2,
    )
    return rewards


def _answers(wrapper: gym.RewardWrapper, moves: list[_Move], rewards: list[float]) -> list[float]:
    """The wrapper's reward for each move, with the environment as that move leaves it."""
    attributes = vars(wrapper.unwrapped)
    before = dict(attributes)
    answers = []
    try:
        for move, reward in zip(moves, rewards, strict=True):
            attributes.update(s=move.successor, lastaction=move.action)
            answers.append(float(wrapper.reward(reward)))
    finally:
        attributes.clear()
        attributes.update(before)
    return answers


def _check_follows_its_table(inner: Any, n_actions: int) -> None:
    """Refuse an environment whose `step` does something that `P` does not have."""
    if getattr(inner, "fickle_passenger", False):
        raise ValueError(
            "with fickle_passenger=True, Taxi has a memory and moves that its table P lacks; "
            "make it without that option"
        )
    for state, action, successor, reward, terminated in _trial_steps(inner, n_actions):
        for chance, listed, listed_reward, ends in inner.P[state][action]:
            same_move = chance > 0 and listed == successor and bool(ends) == terminated
            if same_move and math.isclose(listed_reward, reward, rel_tol=1e-6):
                break
        else:
            raise ValueError(
                f"{inner} does not follow its table P: from state {state}, action {action} led to "
                f"{successor} with the reward {reward:g}, which P does not have"
            )


def _trial_steps(inner: Any, n_actions: int) -> list[tuple[int, int, int, float, bool]]:
    """Random steps of a copy. There are none if it is only a table, and can't be stepped."""
    steps = []
    with contextlib.suppress(Exception):
        env = copy.deepcopy(inner)
        env.render_mode = None
        state, _ = env.reset(seed=0)
        for action in np.random.default_rng(0).integers(n_actions, size=_TRIAL_STEPS).tolist():
            successor, reward, terminated, truncated, _ = env.step(action)
            steps.append((int(state), action, int(successor), float(reward), bool(terminated)))
            state = env.reset()[0] if terminated or truncated else successor
    return steps
