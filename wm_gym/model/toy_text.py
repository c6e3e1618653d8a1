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
    reward_wrappers = _reward_wrappers(env)

    start = check.distributions("initial_state_distrib", inner.initial_state_distrib)
    found = ToyText(np.zeros((n, m, n)), np.zeros((n, m)), start, np.zeros((n, m), bool))
    for state, action in np.ndindex(n, m):
        for probability, successor, reward, terminated in inner.P[state][action]:
            for wrapper in reward_wrappers:
                reward = wrapper.reward(reward)
            found.cost[state, action] -= probability * float(reward)
            if terminated:
                found.cost[state, action] -= probability * end_reward
                found.kernel[state, action] += probability * start
                found.ends[state, action] |= probability > 0
            else:
                found.kernel[state, action, successor] += probability
    return found


def _reward_wrappers(env: Any) -> list[gym.RewardWrapper]:
    """Innermost first. Any other wrapper that may matter gets a warning."""
    found: list[gym.RewardWrapper] = []
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.RewardWrapper) and _is_plain(env):
            found.insert(0, env)
        elif not isinstance(env, _HARMLESS):
            warnings.warn(
                f"the plant leaves out the wrapper {type(env).__name__}, which may change moves or "
                "rewards; give env.unwrapped if that is what you mean",
                stacklevel=4,
            )
        env = env.env
    return found


def _is_plain(wrapper: gym.RewardWrapper) -> bool:
    """One that gives the same reward whenever it is asked, as far as a few calls can tell."""
    if type(wrapper).step is not gym.RewardWrapper.step:
        return False
    answers = [wrapper.reward(reward) for reward in (1.0, 0.0, -1.0) * 10]
    return answers[3:] == answers[:-3]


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
