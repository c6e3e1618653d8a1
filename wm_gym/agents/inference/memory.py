"""Whether an agent has a memory, and how the memories of its runs are kept apart.

A table has none, and a model has one if it is recurrent. A function always counts as having one,
until `tabulate` has shown that it has none. Each run gets a fresh function from `factory`, if the
user gave one, and else a copy. A short trial then checks that those share nothing.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np

from wm_gym.agents.actor import Actor
from wm_gym.agents.inference.copies import Copier, state_of
from wm_gym.agents.inference.findings import Findings, Source
from wm_gym.agents.names import is_model
from wm_gym.agents.policies import FunctionPolicy, ModelPolicy
from wm_gym.agents.record import AgentRecord, Memory
from wm_gym.agents.seeding import same_global_draws, seed_for

_TRIAL_STEPS = 199  # a prime, so that a short cycle does not come round
_USE_A_FACTORY = "give Agent(factory=f), where f makes a fresh agent for each run"


class FromFactory:
    """Calling it with a run's key gives that run's function."""

    def __init__(self, factory: Callable[[], Any]) -> None:
        self._factory = factory

    def __call__(self, key: int) -> Any:
        try:
            function = self._factory()
        except TypeError as error:
            error.add_note("A factory is called with no argument: give a class, not its instance.")
            raise
        if is_model(function):
            raise ValueError("the factory returned a model; give the model itself, as the policy")
        if not callable(function):
            raise ValueError(
                "the factory must return a function from an observation to an action; "
                f"got {function!r}"
            )
        if callable(getattr(function, "seed", None)):
            function.seed(seed_for(key))
        return function


def memory_of_model(agent: AgentRecord, findings: Findings) -> Memory:
    """A model is recurrent if its `predict` returns a state."""
    assert isinstance(agent.policy, ModelPolicy)
    if agent.wrappers.wrap:  # we have no observation to ask it with
        recurrent = hasattr(agent.policy.model, "_last_lstm_states")
    else:
        instance = agent.policy.instances(1, None)
        instance.act(Actor(agent).observations(np.zeros(1, int), np.zeros(1)), [0])
        recurrent = instance.state is not None
    memory = Memory.RECURRENT if recurrent else Memory.NONE
    findings.note("memory", memory, Source(False, "from the model"))
    return memory


def memory_of_factory(agent: AgentRecord, make: FromFactory, findings: Findings) -> Memory:
    """Fresh agents run side by side only if the trial shows that they leave each other alone."""
    observations = _trial_observations(agent)
    with same_global_draws():
        first = make(0)
        alone = _answers(first, observations)
    with same_global_draws():
        second = make(0)
        again = _answers(second, observations)
    with same_global_draws():
        in_company = _answers(make(0), observations, others_from=make)
    with same_global_draws():
        busy, idle = make(1), make(2)
        before = state_of(idle)
        _answers(busy, observations)
        shares_state = state_of(idle) != before

    if first is second and alone != again:
        findings.warn(
            "its factory returns one agent again and again, which seems to keep its memory from "
            "run to run; let the factory make a new one"
        )
    if agent.task.size > 1:  # its plants act at the same time
        remedy = "the nodes of a network each need their own; keep it in the agent's own object"
        if alone == again != in_company or (first is second and shares_state):
            raise ValueError(f"the agents from this factory share a memory, and {remedy}")
        if shares_state:
            findings.warn(f"its agents share something that changes. If it is a memory, {remedy}")
    independent = len(observations) > 0 and alone == again == in_company and not shares_state
    memory = Memory.FRESH if independent else Memory.FRESH_APART
    findings.note("memory", memory, Source(True, "by factory"))
    return memory


def copier_for(agent: AgentRecord, function: Any) -> Copier:
    """What makes each run's copy of a function."""
    exercise = functools.partial(_exercise, _trial_observations(agent))
    return Copier(function, agent.wrappers.wrap, exercise)


def memory_of_function(agent: AgentRecord, copier: Copier, findings: Findings) -> Memory:
    """Each run gets a copy."""
    _check_copies(copier, _trial_observations(agent), findings)
    memory = Memory.COPIED_APART if agent.wrappers.wrap else Memory.COPIED
    findings.note("memory", memory, Source(False, "from its being a function"))
    return memory


def copied_function(function: Any, space: gym.Space, findings: Findings) -> FunctionPolicy:
    """Likewise, for a task of which only the observations' space is known."""
    space = deepcopy(space)
    space.seed(0)
    observations = [space.sample() for _ in range(_TRIAL_STEPS)]
    copier = Copier(function, None, functools.partial(_exercise, observations))
    _check_copies(copier, observations, findings)
    return FunctionPolicy(copier, functools.partial(caveats_after_runs, copier))


def _check_copies(copier: Copier, observations: Any, findings: Findings) -> None:
    """Copies can be trusted if all was copied, and two of them give the same answers."""

    def trial(reset: bool = False) -> list[str]:
        copy = copier.for_trial()
        with same_global_draws(copier.shared):
            if reset:
                with contextlib.suppress(Exception):  # it may be one that takes arguments
                    copy(method="reset")
            return _answers(copy, observations)

    answers = trial()
    alike = trial() == answers
    iterators = [each for each in copier.reached_uncopied if isinstance(each, Iterator)]
    if iterators and not alike:
        raise ValueError(
            f"the agent keeps a memory in {_kinds(iterators)}, which can't be copied, so its runs "
            f"would share it; {_USE_A_FACTORY}"
        )
    if uncopied := _kinds([*copier.uncopied, *iterators]):
        findings.warn(
            f"it holds {uncopied}, which can't be copied, so its runs share that. If it is a "
            f"memory, the figures are wrong; {_USE_A_FACTORY}"
        )
    elif not alike:
        findings.warn(
            "two copies of it answer differently. If it keeps a memory in a place that they share, "
            f"its runs are not independent, and the figures are wrong; {_USE_A_FACTORY}"
        )
    elif hasattr(copier.for_trial().agent, "reset") and trial(reset=True) != answers:
        findings.warn("runs start from it as it is, and not as its reset would leave it")
    if copier.changes:
        findings.warn(
            "it changes as it acts, so each run gets a copy of its memory. A copy can be wrong, as "
            f"of a view of an array or of a cache; to be sure, {_USE_A_FACTORY}"
        )


def caveats_after_runs(copier: Copier) -> list[str]:
    """The trial is short, so what it left shared is looked at again."""
    names = copier.changed_while_shared()
    if not names:
        return []
    return [
        f"its runs share {' and '.join(names)}, which changed while they ran. If that is a memory "
        f"which nothing resets, the figures are wrong; {_USE_A_FACTORY}"
    ]


def _kinds(things: Sequence[Any]) -> str:
    return " and ".join(sorted({f"a {type(each).__name__}" for each in things}))


def _exercise(observations: Any, function: Any) -> None:
    with same_global_draws():
        _answers(function, observations)


def _trial_observations(agent: AgentRecord) -> Any:
    """Random ones. There are none for an agent whose observations come from the user's wrappers."""
    if agent.wrappers.wrap:
        return []
    actor = Actor(agent)
    rng = np.random.default_rng(0)
    rows = rng.integers(actor.interface.n_rows, size=_TRIAL_STEPS)
    statistics = rng.random(_TRIAL_STEPS)
    if countdown := agent.task.countdown():
        statistics = np.floor(statistics * countdown.threshold)
    return actor.observations(rows, statistics)


def _answers(function: Any, observations: Any, others_from: FromFactory | None = None) -> list[str]:
    """With `others_from`, another agent acts between its steps, and a third is made halfway."""
    other = None
    answers = []
    for step, observation in enumerate(observations):
        if others_from is not None:
            with same_global_draws():
                if step in (0, len(observations) // 2):
                    other = others_from(step + 1)
                _answers(other, observations[[-step]])
        with contextlib.suppress(Exception):  # it may know only the states that its runs reach
            answers.append(repr(function(observation.copy())))
    return answers
