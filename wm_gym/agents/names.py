"""The POLICY forms: names, shipped policies, policy files and saved models."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from wm_gym import _checks as check
from wm_gym._defaults import PENDULUM, SWING_UP
from wm_gym._specs import parse_spec, parse_value
from wm_gym._zoo import PREFIX
from wm_gym.agents.saved import load_model
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy, as_policy
from wm_gym.model.sensing import threshold_policy
from wm_gym.theory.costs import solve


class Rule(NamedTuple):
    """A policy that is made for whichever plant it meets."""

    on: Callable[[FiniteMDP], Policy]


def is_model(policy: Any) -> bool:
    """Whether it has the face of an SB3 model."""
    return hasattr(policy, "predict") and hasattr(policy, "observation_space")


def as_known_kind(policy: Any) -> Any:
    """Whatever a user calls a policy, as a `Policy`, a `Rule`, a model or a function."""
    if isinstance(policy, str | os.PathLike):
        return open_policy(policy)
    if isinstance(policy, type) and any("__call__" in vars(base) for base in policy.__mro__):
        name = policy.__name__
        raise ValueError(f"{name} is a class; give Agent(factory={name}), or an instance of it")
    if isinstance(policy, Policy | Rule) or is_model(policy) or callable(policy):
        return policy
    return as_policy(policy)


def open_policy(spec: str | os.PathLike[str]) -> Any:
    """The `Rule`, the `Policy` or the SB3 model that a POLICY stands for."""
    text = os.fspath(spec)
    name, _, level = text.split(",")[0].partition(":")
    if name in ("optimal", "threshold", "zoo") and not os.path.isfile(text):
        head, options = parse_spec(text)
        check.keywords(f"the policy {text!r}", options, ["beta"])
        if head.startswith(PREFIX):
            policy = as_policy(head)
            if options:
                return policy.watermarked(**options)
            return policy
        if name == "optimal" and not level:
            return Rule(lambda mdp: solve(mdp).policy.watermarked(options.get("beta", 0.0)))
        if name == "threshold":
            return Rule(lambda mdp: threshold_policy(mdp, parse_value(level), **options))
    if name == SWING_UP and not os.path.isfile(text):
        raise ValueError(
            f"{text} is no policy for a finite task; swing-up and swing-up:STRENGTH are for "
            f"{PENDULUM}, in rank, film and leaderboard"
        )
    if not Path(text).exists():
        raise ValueError(
            f"unknown policy {text!r}: it is not optimal, threshold:3, threshold:3,beta=0.05 or "
            "zoo:NAME, and there is no such file"
        )
    if text.lower().endswith(".zip"):
        return load_model(text)
    return Policy.load(text)
