"""The door: here a user's policies and keywords become records of agents, and one task."""

import numbers
import os
from collections.abc import Mapping
from typing import Any, Unpack

from wm_gym._progress import shows_progress
from wm_gym.agents.agent import Agent
from wm_gym.agents.inference.findings import Findings
from wm_gym.agents.inference.records import make_record
from wm_gym.agents.inference.task import choose_task, task_keywords
from wm_gym.agents.inference.training_setup import (
    TrainingSetup,
    own_detector,
    setup_of,
    setup_of_model,
    training_detector,
)
from wm_gym.agents.inference.wrappers import check_known
from wm_gym.agents.names import Rule, as_known_kind, is_model, open_policy
from wm_gym.agents.record import AgentRecord, Wrap, warn_of
from wm_gym.agents.tables import table_of
from wm_gym.detectors.names import make_detector, short_name
from wm_gym.detectors.python import adapted
from wm_gym.envs.keywords import TaskKeywords, spelled_out
from wm_gym.envs.layers import Layer
from wm_gym.envs.settings import DETECTOR_OPTIONS
from wm_gym.envs.task import Task
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy
from wm_gym.tasks import countdown_of, with_keywords_of_id, without_unset


def resolve_all(
    policies: Mapping[str, Any],
    keywords: Mapping[str, Any],
    wrap: Wrap | None = None,
    defaults: Mapping[str, Any] | None = None,
) -> tuple[dict[str, AgentRecord], Task, dict[str, Any]]:
    """The record of each policy by label, the one task that all run on, and their own detectors.

    `defaults` are keywords that follow from the call, and which the user did not state.
    """
    agents = {label: open_agent(policy, wrap) for label, policy in policies.items()}
    setups = {label: setup_of(agent) for label, agent in agents.items()}
    records, task = _resolved(agents, setups, keywords, wrap, defaults or {})
    has_env = bool(keywords.get("env"))
    detectors = {label: _detector_of(agents[label], setups[label], has_env) for label in agents}
    return records, task, detectors


def _detector_of(agent: Agent, setup: TrainingSetup, has_env: bool) -> Any:
    """One that the agent only trained under gives way to that of the call's `env`."""
    own = own_detector(agent, setup)
    if own is None:
        return None if has_env else training_detector(setup)
    if "detector" in agent.keywords or adapted(make_detector(own)).countdown():
        return own
    return training_detector(setup) or own  # the same statistic, with its threshold


def _resolved(
    agents: Mapping[str, Agent],
    setups: Mapping[str, TrainingSetup],
    keywords: Mapping[str, Any],
    wrap: Wrap | None,
    defaults: Mapping[str, Any],
) -> tuple[dict[str, AgentRecord], Task]:
    if wrap is not None and all(isinstance(each.policy, Policy | Rule) for each in agents.values()):
        raise ValueError("wrap is for models and functions; a table acts on the state itself")
    request = choose_task(list(setups.values()), keywords, defaults)
    records = {}
    for label, agent in agents.items():
        try:
            records[label], caveats = make_record(agent, setups[label], request)
        except ValueError as error:
            if len(agents) > 1 and type(error) is ValueError:
                raise ValueError(f"{label}: {error}") from error
            raise
        warn_of(caveats, label or "the agent", stacklevel=6)
    return records, request.task


def resolve(
    policy: Any, keywords: Mapping[str, Any], wrap: Wrap | None = None
) -> tuple[AgentRecord, Task]:
    """`resolve_all`, for one policy."""
    label = _label_of(policy)
    records, task, _ = resolve_all({label: policy}, keywords, wrap)
    return records[label], task


def resolve_for_running(
    policy: Any, keywords: Mapping[str, Any], wrap: Wrap | None = None
) -> tuple[AgentRecord, Task]:
    """`resolve`, for a call whose alarms are those of the task's detector."""
    label = _label_of(policy)
    agent = open_agent(policy, wrap)
    setup = setup_of(agent)
    records, task = _resolved({label: agent}, {label: setup}, keywords, wrap, {})
    if "detector" not in keywords and task.detector is not None and not task.countdown():
        own = own_detector(agent, setup)
        if own is not None and adapted(make_detector(own)).countdown():
            caveat = (
                f"it was made for a countdown, but its alarms here are those of {task.detector}, "
                "with no guarantee; give detector= to choose"
            )
            warn_of([caveat], label or "the agent", stacklevel=4)
    return records[label], task


def resolve_for_ranking(
    policy: Any, keywords: Mapping[str, Any], wrap: Wrap | None = None
) -> tuple[AgentRecord, Task, Any, str | None]:
    """`resolve`, under the call's detector, or else the agent's own, or else the task's countdown.

    That countdown follows in the results, and then the name of any detector that the agent is known
    to have trained under. The task is on any `test_truth`, unless the call names a `truth` alone.
    """
    agent = open_agent(policy, wrap)
    setup = setup_of(agent)
    others = {k: v for k, v in keywords.items() if k not in ("detector", *DETECTOR_OPTIONS)}
    posed = with_keywords_of_id(task_keywords([setup], without_unset(others)))
    countdown = countdown_of(posed.get("detector"), posed.get("mdp"))
    label = _label_of(policy)
    defaults = {"detector": own_detector(agent, setup) or countdown}
    records, task = _resolved({label: agent}, {label: setup}, keywords, wrap, defaults)
    if "test_truth" in keywords or "truth" not in keywords:
        task = task.as_tested()
    notes = tuple(dict.fromkeys([*records[label].notes, *task.notes]))
    trained_under = None
    if "detector" in setup.detector_keywords:
        made = training_detector(setup)
        trained_under = (
            short_name(made) if made else setup.detector_keywords["detector"] or "no detector"
        )
    return records[label].but(notes=notes), task, countdown, trained_under


@spelled_out
@shows_progress
def describe(
    policy: Any, *, wrap: Wrap | None = None, **keywords: Unpack[TaskKeywords]
) -> AgentRecord:
    """What `simulate` and the other functions take a policy to be, given the same arguments.

    Print the result. Its `facts` has `policy`, `task`, `actions`, `observations`, `wrappers` and
    `memory`. Each has a `value` in words, says whether it was `stated` or else inferred, and names
    its `source`. Its `notes` are those that results will carry.
    """
    agent, _ = resolve(policy, keywords, wrap)
    return agent


@spelled_out
@shows_progress
def tabulate(agent: Any, *, wrap: Wrap | None = None, **keywords: Unpack[TaskKeywords]) -> Policy:
    """The table of an SB3 model's deterministic actions, or of a function of the observation.

    A function returns an action, a `MixedAction`, or its probabilities over the discrete actions.
    An agent that answers differently twice is refused. One that sees the detector's statistic is
    read off in steps of 0.125 up to 20, and of 5% from there; a countdown's, at each balance.

    Args:
        agent: as for `simulate`.
        wrap: a function that wraps an environment as in training.
        **keywords: of the environment that it acts in, where the agent does not carry them.
    """
    if isinstance(agent, str | os.PathLike):
        agent = open_policy(agent)
    record, task = resolve(agent, keywords, wrap)
    table = table_of(record)
    if record.facts["task"].stated and table is not getattr(agent, "policy", agent):
        table.plant = task.mdp
    return table


def load_policy(spec: str | os.PathLike[str], mdp: FiniteMDP) -> Policy:
    """The table of a POLICY: `optimal`, `threshold:3`, `zoo:NAME`, a policy file or a `.zip`."""
    policy = open_policy(spec)
    if isinstance(policy, Policy):
        return policy
    if isinstance(policy, Rule):
        return policy.on(mdp)
    return tabulate(policy, mdp=mdp)


def history_of(agent: Agent) -> dict[str, Any]:
    """An opened agent's `origin`, which is None if nothing says; and its `steps`, if known."""
    notes = getattr(agent.policy, "notes", None)
    notes = notes if isinstance(notes, dict) else {}
    origin = steps = None
    if is_model(agent.policy):
        origin, steps = "learned", getattr(agent.policy, "num_timesteps", None)
    elif "algo" in notes:
        origin, steps = "learned", notes.get("steps")
    elif isinstance(agent.policy, Rule) or "designed_for" in notes:
        origin = "designed"
    history: dict[str, Any] = {"origin": agent.origin or origin}
    steps = agent.steps or steps
    if isinstance(steps, numbers.Integral) and steps:
        history["steps"] = int(steps)
    return history


def attacker_layers(model: Any) -> list[Layer]:
    """The wrappers that a model from the attacker's environment was trained behind."""
    layers = setup_of_model(model).layers
    findings = Findings()
    check_known(layers, "an attacker's table can't follow that", findings)
    warn_of(findings.caveats, "the attacker", stacklevel=3)
    return layers


def _label_of(policy: Any) -> str:
    return os.fspath(policy) if isinstance(policy, str | os.PathLike) else ""


def open_agent(policy: Any, wrap: Wrap | None = None) -> Agent:
    """An `Agent` of our own, with any file read."""
    agent = Agent(policy, wrap)
    if agent.factory is None:
        agent.policy = as_known_kind(agent.policy)
    return agent
