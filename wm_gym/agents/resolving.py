"""Resolving policies and keywords, once, into what will run and the settings that it runs in."""

import os
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple, Unpack

from wm_gym.agents.actor import Actor, Wrap
from wm_gym.agents.background import OWN_KEYWORDS, Background, background, is_model
from wm_gym.agents.fitting import fitted
from wm_gym.agents.names import Rule, open_policy
from wm_gym.agents.plants import is_home, named_keywords, plant_keywords, plant_name
from wm_gym.agents.shared import REFERENCE, network_keywords, shared_table
from wm_gym.agents.tables import has_table, table_of
from wm_gym.envs.keywords import Keywords, RunKeywords, spelled_out
from wm_gym.envs.settings import KEYWORDS, Settings
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.plants import folded_in
from wm_gym.model.policy import Policy
from wm_gym.model.sensing import PLANT_KEYWORDS
from wm_gym.network.settings import NETWORK_KEYWORDS, NetworkSettings


class GradingWarning(UserWarning):
    """A figure rests on something that the user should know of. Results repeat it in `notes`."""


class Agent:
    """A policy, with what it needs to act and can't tell by itself. It goes wherever a policy does.

    Args:
        policy: a POLICY, a `Policy`, an SB3 model, or a function from an observation to an action.
        wrap: a function that wraps an environment as in training.
        **keywords: of the environment that it was trained in: its plant, `strengths`, and so on.
            `detector` is the one whose statistic it watches. They replace what it has on record.
    """

    @spelled_out
    def __init__(self, policy: Any, wrap: Wrap | None = None, **keywords: Unpack[Keywords]) -> None:
        given = folded_in(keywords, KEYWORDS, "Agent")
        if wrap is not None and not callable(wrap):
            raise ValueError(f"wrap must be a function that wraps an environment; got {wrap!r}")
        if isinstance(policy, Agent):
            policy, wrap, given = policy.policy, policy.wrap or wrap, policy.keywords | given
        self.policy: Any = policy
        self.wrap: Wrap | None = wrap
        self.keywords: dict[str, Any] = given


class Resolved(NamedTuple):
    """A table where that is exact, and else an actor; and what its results must say."""

    policy: Policy | Actor
    notes: list[str]


def resolve_all(
    policies: Mapping[str, Any],
    keywords: Mapping[str, Any],
    wrap: Wrap | None = None,
    defaults: Mapping[str, Any] | None = None,
    networks: bool = False,
) -> tuple[dict[str, Resolved], Settings]:
    """Policies by label, and their one set of settings.

    The plant is the policies' own, unless `keywords` say otherwise. `defaults` are keywords that
    follow from the call, which the user did not state of the agents. A network is refused, unless
    the caller can take `networks`.
    """
    agents = {label: Agent(policy, wrap) for label, policy in policies.items()}
    opened = {label: _opened(agent) for label, agent in agents.items()}
    if wrap is not None and all(isinstance(each, Policy | Rule) for each, _ in opened.values()):
        raise ValueError("wrap is for models and functions; a table acts on the state itself")
    keywords = {k: v for k, v in keywords.items() if v is not None or k not in NETWORK_KEYWORDS}
    homes = [known.plant for _, known in opened.values()]
    keywords = folded_in(
        {**keywords, **named_keywords(homes, keywords)}, (*KEYWORDS, *NETWORK_KEYWORDS)
    )
    plant = plant_keywords(homes, keywords)
    network = network_keywords(opened.values(), keywords)
    if network is not None and not networks:
        raise ValueError(
            "this is for one plant; a network can be simulated, calibrated and benchmarked"
        )
    kind = Settings if network is None else NetworkSettings
    settings = kind.from_keywords(**{**(defaults or {}), **keywords, **plant, **(network or {})})
    given = {**keywords, **{key: None for key in defaults or () if key == "attacker"}}

    resolved = {}
    for label, (source, known) in opened.items():
        name = f"{label}: " if label else ""
        try:
            policy, doubts = _ready(source, known, settings, given, agents[label].wrap)
        except ValueError as error:
            if len(opened) > 1 and type(error) is ValueError:
                raise ValueError(f"{name}{error}") from error
            raise
        if not is_home(known.plant, settings.mdp):
            doubts.append(
                f"it was made for the plant {plant_name(known.plant)}, and runs on "
                f"{plant_name(settings.mdp)}"
            )
        for doubt in doubts:
            warnings.warn(f"{name or 'the agent: '}{doubt}", GradingWarning, stacklevel=4)
        if network is not None:
            doubts.append(REFERENCE)
        if known.plant is None and is_model(source):
            doubts.append("its plant is not on record")
        if isinstance(policy, Policy) and isinstance(policy.notes.get("caveat"), str):
            doubts.append(policy.notes["caveat"])
        resolved[label] = Resolved(policy, doubts)
    return resolved, settings


def resolve(
    policy: Any, keywords: Mapping[str, Any], wrap: Wrap | None = None, networks: bool = False
) -> tuple[Resolved, Settings]:
    """`resolve_all`, for one policy."""
    label = os.fspath(policy) if isinstance(policy, str | os.PathLike) else ""
    resolved, settings = resolve_all({label: policy}, keywords, wrap, networks=networks)
    return resolved[label], settings


def as_table(policy: Policy | Actor) -> Policy:
    """The table of an agent that has no memory."""
    return policy if isinstance(policy, Policy) else table_of(policy)


@spelled_out
def tabulate(agent: Any, *, wrap: Wrap | None = None, **keywords: Unpack[RunKeywords]) -> Policy:
    """The table of an SB3 model's deterministic actions, or of a function of the observation.

    A function returns an action, a `MixedAction`, or its probabilities over the discrete actions.
    An agent that answers differently twice is refused. One that sees the detector's statistic is
    read off in steps of 0.125 up to 20, and of 5% from there.

    Args:
        agent: as for `simulate`.
        wrap: a function that wraps an environment as in training.
        **keywords: of the environment that it acts in, where the agent does not carry them.
    """
    agent = open_policy(agent) if isinstance(agent, str | os.PathLike) else agent
    resolved, settings = resolve(agent, keywords, wrap, networks=True)
    table = as_table(resolved.policy)
    stated = {*keywords, *getattr(agent, "keywords", ())} & {"mdp", *PLANT_KEYWORDS}
    if stated and table is not agent:
        table.plant = settings.mdp
    return table


def load_policy(spec: str | os.PathLike[str], mdp: FiniteMDP) -> Policy:
    """The table of a POLICY: `optimal`, `threshold:3`, `zoo:NAME`, a policy file or a `.zip`."""
    source = open_policy(spec)
    if isinstance(source, Rule):
        return source.on(mdp)
    return source if isinstance(source, Policy) else tabulate(source, mdp=mdp)


def _opened(agent: Agent) -> tuple[Any, Background]:
    source, stated = agent.policy, agent.keywords
    if isinstance(source, str | os.PathLike):
        source = open_policy(source)
    elif not (isinstance(source, Policy | Rule) or is_model(source) or callable(source)):
        source = Policy(source)
    known = background(source)
    if stated:
        plant = plant_keywords([known.plant], stated) if set(stated) & set(PLANT_KEYWORDS) else {}
        own = Settings.from_keywords(**stated | plant)
        known.keywords |= {key: stated[key] for key in OWN_KEYWORDS if key in stated}
        if {"detector", "min_samples", "window"} & set(stated):
            known.keywords["detector"] = own.made_detector()
        if {"mdp", *PLANT_KEYWORDS} & set(stated):
            known.plant = own.mdp
    return source, known


def _ready(
    source: Any, known: Background, run: Settings, given: Mapping[str, Any], wrap: Wrap | None
) -> tuple[Policy | Actor, list[str]]:
    if isinstance(run, NetworkSettings):
        if wrap is not None:
            raise ValueError(
                "a network's policy is a table that its nodes share, and takes no wrap"
            )
        return shared_table(source, known, run)
    if isinstance(source, Policy | Rule):
        table = source.on(run.mdp) if isinstance(source, Rule) else source
        table.check_fits(run.mdp)
        return table, []
    actor, doubts = fitted(source, known, run, given, wrap)
    if not has_table(actor):
        return actor, doubts
    table = table_of(actor)
    table.plant = None if known.plant is None else run.mdp
    return table, doubts
