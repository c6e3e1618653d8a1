"""One agent's record, put together from the steps of inference."""

import functools
import inspect

from gymnasium import spaces

from wm_gym.agents.agent import Agent
from wm_gym.agents.inference import interface, memory, wrappers
from wm_gym.agents.inference.findings import Findings, Request, Source
from wm_gym.agents.inference.task import check_observes_task, note_task
from wm_gym.agents.inference.training_setup import TrainingSetup
from wm_gym.agents.names import Rule, is_model
from wm_gym.agents.policies import FunctionPolicy, ModelPolicy
from wm_gym.agents.record import AgentRecord, Memory
from wm_gym.agents.tables import NoTableError, table_of, with_tables
from wm_gym.model.policy import Policy

_FACTS = ("policy", "task", "actions", "observations", "wrappers", "memory")
_AS_GIVEN = Source(True, "as the policy")
_BY_TABLE = Source(True, "by the table")


def make_record(
    agent: Agent, setup: TrainingSetup, request: Request
) -> tuple[AgentRecord, list[str]]:
    """The record, and those of its notes that the user must be warned of."""
    findings = Findings(caveats=list(setup.caveats))
    note_task(setup, request, findings)
    if agent.central and (isinstance(agent.policy, Policy | Rule) or not request.task.layout):
        raise ValueError(
            "central=True is for a function on a network; give that network's id as env"
        )
    if isinstance(agent.policy, Policy | Rule):
        record = _of_table(agent.policy, request, findings)
    else:
        check_observes_task(setup, request.task)
        make = _of_model if is_model(agent.policy) else _of_function
        record = make(agent, setup, request, findings)

    notes = [*findings.caveats, *request.task.notes]
    if is_model(agent.policy) and setup.plant is None:
        notes.append("its plant is not on record")
    if record.table is not None and isinstance(record.table.notes.get("caveat"), str):
        notes.append(record.table.notes["caveat"])
    record = record.but(
        stated_detector=agent.keywords.get("detector"),
        facts={name: findings.facts[name] for name in _FACTS},
        notes=tuple(notes),
    )
    return record, findings.caveats


def _of_table(policy: Policy | Rule, request: Request, findings: Findings) -> AgentRecord:
    table = policy.on(request.task.mdp) if isinstance(policy, Rule) else policy
    request.task.check_table(table)
    observations = "the report"
    if table.reactive:
        observations += f", and the statistic of {table.detector}"
    findings.note("policy", f"a table, {table!r}", _AS_GIVEN)
    findings.note("actions", "the mixes in its table", _BY_TABLE)
    findings.note("observations", observations, _BY_TABLE)
    findings.note("wrappers", "none", _BY_TABLE)
    findings.note("memory", Memory.NONE, _BY_TABLE)
    return AgentRecord(table, request.task)


def _of_model(
    agent: Agent, setup: TrainingSetup, request: Request, findings: Findings
) -> AgentRecord:
    model = agent.policy
    policy = ModelPolicy(
        model,
        takes_masks="action_masks" in inspect.signature(model.predict).parameters,
        repeatable=str(model.predict.__module__).startswith(("stable_baselines3", "sb3_contrib")),
    )
    has_wrap = agent.wrap is not None
    task, own_statistic = interface.own_task(None if has_wrap else model, setup, request)
    record = AgentRecord(policy, task, own_statistic=own_statistic or task.observe_statistic)
    record = record.but(knows_plant=setup.plant is not None)
    if task.layout and isinstance(model.action_space, spaces.MultiDiscrete):
        record = record.but(central=True)
    record = _with_wrappers(record, agent, setup, request, findings)
    record = interface.with_stated_strengths(record, request, findings)
    interface.warn_of_assumptions(record, setup, request, has_wrap, findings)
    if record.wrappers.wrap is None:
        wrappers.check_model_fits(record, setup)
    record = record.but(memory=memory.memory_of_model(record, findings))

    words = f"a {type(model).__name__} model, by its deterministic actions"
    table = None if record.wrappers.wrap else _table_if_any(record)
    if table is None:
        findings.note("policy", f"{words}, asked at each step", _AS_GIVEN)
        return record
    findings.note("policy", f"{words}, read off into a table", _AS_GIVEN)
    return AgentRecord(table, request.task)


def _of_function(
    agent: Agent, setup: TrainingSetup, request: Request, findings: Findings
) -> AgentRecord:
    task, own_statistic = interface.own_task(None, setup, request)
    fresh = memory.FromFactory(agent.factory or (lambda: agent.policy))
    record = AgentRecord(FunctionPolicy(fresh), task, own_statistic=own_statistic)
    record = record.but(central=agent.central)
    record = _with_wrappers(record, agent, setup, request, findings)
    findings.note("policy", "a function, asked at each step", _AS_GIVEN)
    if agent.factory:
        return record.but(memory=memory.memory_of_factory(record, fresh, findings))

    copier = memory.copier_for(record, agent.policy)
    caveats_after_runs = functools.partial(memory.caveats_after_runs, copier)
    watched = None if copier.changes or copier.uncopied else copier.watched
    record = record.but(
        policy=FunctionPolicy(copier, caveats_after_runs, watched),
        memory=memory.memory_of_function(record, copier, findings),
    )
    if watched and not agent.wrap and not agent.central:
        words = "a function; rank makes a table of it if it can, and else it is asked at each step"
        findings.note("policy", words, _AS_GIVEN)
    for model in filter(is_model, copier.shared):
        if not isinstance(model, type):
            interface.warn_of_inner_model(model, task, findings)
    if task.tabulates_functions and not task.observe_statistic:
        table = with_tables(record).table
        if table is not None:
            findings.note("policy", "a function, read off into a table", _AS_GIVEN)
            findings.note("memory", Memory.NONE, Source(False, "from its answers"))
            return AgentRecord(table, request.task)
    return record


def _with_wrappers(
    record: AgentRecord, agent: Agent, setup: TrainingSetup, request: Request, findings: Findings
) -> AgentRecord:
    if agent.wrap is None:
        record = wrappers.recorded_wrappers(record, setup, findings)
    else:
        record = wrappers.stated_wrappers(record, agent.wrap, setup, request, findings)
    interface.note_interface(record, setup, request, findings)
    return record


def _table_if_any(record: AgentRecord) -> Policy | None:
    try:
        return table_of(record)
    except NoTableError:
        return None
