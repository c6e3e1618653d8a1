"""Policies by name."""

import os
from pathlib import Path

from wm_gym import _checks as check
from wm_gym._specs import parse_spec, parse_value
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy
from wm_gym.model.sensing import threshold_policy
from wm_gym.theory.costs import solve

PAPER_POLICY = "threshold:3,beta=0.05"
PAPER_MTBFA = 140_000  # what the paper's detector, at its threshold of 15, gives that policy


def load_policy(spec: str | os.PathLike[str], mdp: FiniteMDP) -> Policy:
    """`optimal`, `threshold:3`, either with `,beta=0.05`, or the path of a policy file."""
    text = os.fspath(spec)
    name, _, level = text.split(",")[0].partition(":")
    if name in ("optimal", "threshold") and not Path(text).is_file():
        options = parse_spec(text)[1]
        check.keywords(f"the policy {text!r}", options, ["beta"])
        if name == "optimal" and not level:
            return solve(mdp).policy.watermarked(options.get("beta", 0.0))
        if name == "threshold":
            return threshold_policy(mdp, parse_value(level), **options)
    if text.lower().endswith(".zip"):
        raise ValueError(f"{text}: open an SB3 model with wm_gym.training.load_model first")
    if not Path(text).exists():
        raise ValueError(
            f"unknown policy {text!r}: it is not optimal, threshold:3 or threshold:3,beta=0.05, "
            "and there is no such file"
        )
    return Policy.load(text)
