"""How a user says what an agent needs."""

from collections.abc import Callable
from typing import Any, Unpack

import gymnasium as gym

from wm_gym import _checks as check
from wm_gym.envs.keywords import TaskKeywords, spelled_out
from wm_gym.ids import checked_keywords

Wrap = Callable[[gym.Env], Any]


class Agent:
    """A policy, with what it needs to act and can't tell by itself. It goes wherever a policy does.

    Args:
        policy: a POLICY, a `Policy`, anything with SB3's `predict`, or a function from an
            observation to an action. A function must have no memory and no randomness.
        wrap: a function that wraps an environment as in training.
        factory: in place of `policy`, for an agent with a memory. It is called with no argument
            for each run, and returns a fresh function from an observation to an action. If that
            has a method `seed`, it is called with a number that follows from the run's seed.
        normalizer: the `VecNormalize` that a model was trained behind, or its file; False if there
            was none. A model that learned in one of wm-gym's environments has that on record.
        central: it acts for all nodes of a network at once, as in `gym.make` of a network's id.
            An SB3 model says so itself. Any other agent is by default the policy of one node.
        origin: `"designed"` or `"learned"`, for a leaderboard's row. Models and the files of
            `train` and `design` say so themselves.
        steps: of its training, for a leaderboard's row. Models and the files of `train` know them.
        **keywords: of the environment that it was trained in: its id as `env`, its plant or its
            network, `strengths`, and so on. `detector` is the one whose statistic it watches. They
            replace what it has on record.
    """

    @spelled_out
    def __init__(
        self,
        policy: Any = None,
        wrap: Wrap | None = None,
        *,
        factory: Callable[[], Any] | None = None,
        normalizer: Any = None,
        central: bool = False,
        origin: str | None = None,
        steps: int | None = None,
        **keywords: Unpack[TaskKeywords],
    ) -> None:
        if (policy is None) == (factory is None):
            raise ValueError("an Agent needs a policy or a factory, and not both")
        if wrap is not None and not callable(wrap):
            raise ValueError(f"wrap must be a function that wraps an environment; got {wrap!r}")
        if factory is not None and not callable(factory):
            raise ValueError(f"factory must be a class, or a function; got {factory!r}")
        self.policy: Any = policy
        self.wrap: Wrap | None = wrap
        self.factory: Callable[[], Any] | None = factory
        self.normalizer: Any = normalizer
        self.central: bool = check.flag("central", central)
        self.origin: str | None = origin and check.one_of("origin", origin, ("designed", "learned"))
        self.steps: int | None = None if steps is None else check.integer("steps", steps, 1)
        self.keywords: dict[str, Any] = checked_keywords(keywords, "Agent")
        if isinstance(policy, Agent):
            self.policy, self.factory = policy.policy, policy.factory
            self.wrap = policy.wrap or wrap
            self.normalizer = policy.normalizer if normalizer is None else normalizer
            self.central |= policy.central
            self.origin = self.origin or policy.origin
            self.steps = self.steps or policy.steps
            self.keywords = policy.keywords | self.keywords
