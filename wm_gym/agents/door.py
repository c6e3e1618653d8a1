"""The one door. Whatever a user calls a policy comes in here, whichever call takes it."""

import dataclasses
import numbers
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from wm_gym import _checks as check
from wm_gym._defaults import SWING_UP
from wm_gym._files import read_json
from wm_gym._specs import PREFIX, parse_spec, parse_value, zoo_file
from wm_gym.agents import origin as origins, pendulum_policies
from wm_gym.agents.agent import Agent, Wrap
from wm_gym.agents.origin import NO_TASK, Origin
from wm_gym.agents.policies import AskedPolicy, FactoryPolicy, FunctionPolicy, ModelPolicy
from wm_gym.agents.saved import load_model, normalizer_layers
from wm_gym.envs.layers import UNKNOWN, Layer, is_new, layers_of, names_of, of_kind
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import POLICY_FORMATS, Policy, as_policy
from wm_gym.model.sensing import threshold_policy
from wm_gym.theory.costs import solve

GIVE_WRAP = (
    "give wrap= (--wrap), a function that wraps an environment as in training. If that is "
    "harmless, give wrap=lambda env: env (--wrap none)"
)


class Rule(NamedTuple):
    """A policy that is made for whichever plant it meets."""

    on: Callable[[FiniteMDP], Policy]


class OpenedAgent(NamedTuple):
    """An agent that has come through the door, and is ready for any task.

    Attributes:
        policy: a table, or what can be asked for actions.
        origin: what it was made for, with what the user has stated in its place.
        stated: the user's own words.
        name: for messages.
        history: the `origin` and any `steps` of its row on a leaderboard.
    """

    policy: Policy | Rule | AskedPolicy
    origin: Origin
    stated: Agent
    name: str
    history: dict[str, Any]

    def own_detector(self) -> Any:
        """Its countdown, or the one that was stated, or that it watches; else None."""
        return self.origin.own_detector("detector" in self.stated.keywords)

    def behind(self, present: list[Layer]) -> AskedPolicy:
        """Its policy, for an environment with these layers. It adds its own `VecNormalize`."""
        if isinstance(self.policy, Policy | Rule):
            raise ValueError("a table can't act on a guarded task; give a model or a function")
        if not isinstance(self.policy, ModelPolicy):
            return self.policy
        outer = self.origin.outer
        if any(layer["name"] == "VecNormalize" for layer in present):
            outer = [layer for layer in outer or () if layer["name"] != "VecNormalize"]
        if outer is None:
            raise ValueError(
                "the model does not say whether it was trained behind VecNormalize; give "
                "Agent(model, normalizer=FILE), or normalizer=False (--normalizer FILE, or none)"
            )
        network = getattr(self.policy.model, "policy", self.policy.model)
        if of_kind(outer, "flag") and not hasattr(network, "ignores_flag"):
            raise ValueError("an AttackPool shows whether an attack is on; it needs RobustPolicy")
        return dataclasses.replace(self.policy, layers=tuple(of_kind(outer, "normalize", "flag")))

    def in_env(self, wrappers: list[Any]) -> AskedPolicy:
        """Its policy, for a user's environment. That must have the wrappers of its training."""
        present = layers_of(wrappers)
        names = {layer["name"] for layer in present}
        trained = [*(self.origin.inner or ()), *of_kind(self.origin.outer or (), *UNKNOWN)]
        missing = [layer for layer in trained if layer["name"] not in names]
        if missing and self.stated.wrap is None:
            raise ValueError(
                f"the model was trained behind {names_of(missing)}, which the environment lacks; "
                f"add that, or {GIVE_WRAP}"
            )
        if of_kind(self.origin.inner or (), "normalize") and any(map(is_new, present)):
            raise ValueError(
                "the environment's NormalizeObservation is new, so it lacks the statistics of "
                "training; give the one that the model was trained behind, or copy its obs_rms"
            )
        return self.behind(present)


def open_agent(policy: Any, wrap: Wrap | None = None) -> OpenedAgent:
    """Read any name or file, and what the agent says of itself."""
    if isinstance(policy, OpenedAgent):
        return policy
    stated = Agent(policy, wrap)
    policy, name = stated.policy, "the agent"
    if isinstance(policy, str | os.PathLike):
        policy, name = open_policy(policy), os.fspath(policy)
    opened: Policy | Rule | AskedPolicy
    if isinstance(policy, Rule):
        opened, origin = policy, Origin()
    elif isinstance(policy, type):
        name = policy.__name__
        raise ValueError(f"{name} is a class; give Agent(factory={name}), or an instance of it")
    elif hasattr(policy, "predict"):
        opened, origin = ModelPolicy(policy), origins.of_model(policy)
    elif stated.factory or callable(policy):
        opened = FactoryPolicy(stated.factory) if stated.factory else FunctionPolicy(policy)
        origin = Origin(no_task=f"a function {NO_TASK}")
    else:
        opened = as_policy(policy)
        origin = origins.of_table(opened)
    if stated.keywords:
        origin.restate(stated.keywords)
    if stated.normalizer is not None:
        if not isinstance(opened, ModelPolicy):
            raise ValueError("normalizer is for a model; a table or a function takes none")
        others = [layer for layer in origin.outer or () if layer["kind"] != "normalize"]
        origin.outer = others + normalizer_layers(stated.normalizer)
    return OpenedAgent(opened, origin, stated, name, _history(policy, stated))


def open_policy(spec: str | os.PathLike[str]) -> Any:
    """The `Rule`, the `Policy` or the model that a POLICY stands for."""
    text = os.fspath(spec)
    name, _, level = text.split(",")[0].partition(":")
    if os.path.isfile(text) or name not in ("optimal", "threshold", "zoo", SWING_UP):
        return _open_file(text, text)
    if name == SWING_UP:
        return pendulum_policies.load_policy(text)
    head, options = parse_spec(text)
    check.keywords(f"the policy {text!r}", options, ["beta"])
    if head.startswith(PREFIX):
        policy = _open_file(head, zoo_file(head, attacker=False))
        return as_policy(policy).watermarked(**options) if options else policy
    if name == "threshold":
        return Rule(lambda mdp: threshold_policy(mdp, parse_value(level), **options))
    if name == "optimal" and not level:
        return Rule(lambda mdp: solve(mdp).policy.watermarked(options.get("beta", 0.0)))
    return _open_file(text, text)


def _open_file(name: str, path: str | Path) -> Any:
    if not os.path.exists(path):
        raise ValueError(
            f"unknown policy {name!r}: it is not optimal, threshold:3, threshold:3,beta=0.05 or "
            "zoo:NAME, and there is no such file"
        )
    if name.lower().endswith(".zip"):
        return load_model(path)
    content = read_json(path, "policy", POLICY_FORMATS, or_kind="perceptron")
    if "perceptron" in content:
        return pendulum_policies.load_policy(path)
    return Policy._from_file(content, path, name)


def _history(policy: Any, stated: Agent) -> dict[str, Any]:
    notes = getattr(policy, "notes", None)
    notes = notes if isinstance(notes, dict) else {}
    origin = steps = None
    if isinstance(policy, Rule | pendulum_policies.SwingUp) or "designed_for" in notes:
        origin = "designed"
    if "algo" in notes or hasattr(policy, "num_timesteps"):
        origin, steps = "learned", getattr(policy, "num_timesteps", notes.get("steps"))
    history: dict[str, Any] = {"origin": stated.origin or origin}
    if isinstance(steps := stated.steps or steps, numbers.Integral) and steps:
        history["steps"] = int(steps)
    return history
