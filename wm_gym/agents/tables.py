"""Reading an agent with no memory off into a table."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from wm_gym.agents.actor import Actor
from wm_gym.agents.memory import USE_A_FACTORY
from wm_gym.agents.policies import probabilities
from wm_gym.agents.record import AgentRecord, Draws
from wm_gym.agents.wrapped import WrappedRuns
from wm_gym.envs.settings import Settings
from wm_gym.envs.spaces import MAX_OBSERVED_STATISTIC
from wm_gym.model.policy import Policy

BLENDED = (
    "this table announces the blend of a sampling agent's actions. It has that agent's control "
    "loss, but a stronger watermark, since the agent announces each action that it draws"
)
MAX_CELLS = 2**22  # a cell is an observation: a row, at one value of the statistic
_LONG_VISIT = 4096
_SHORT_VISIT = 64
_SHORT_VISITS = 16
_STAYS = (8, 8, 16, 32, 64, 128)


class NoTableError(ValueError):
    """The agent can be run, but no table holds it."""


class _Answers(NamedTuple):
    mixes: np.ndarray
    blended: bool = False  # some answer was a set of probabilities
    chances: np.ndarray | None = None  # of the discrete actions, in a function's answers


class UnsteadyError(NoTableError):
    """It answers differently twice."""


def table_of(agent: AgentRecord) -> Policy:
    """The table of an agent's mixes. It must give the same answer whenever it is asked."""
    return agent.table or read_off(agent)[0]


def read_off(agent: AgentRecord, most_cells: int = MAX_CELLS) -> tuple[Policy, Draws | None]:
    """The table; and if that is only a blend of what the agent draws, those draws."""
    if agent.central:
        raise NoTableError(
            "a central agent sees all nodes, so it has no table; rank or benchmark it"
        )
    settings = agent.settings
    actor = Actor(agent)
    n_rows = actor.interface.n_rows
    levels, cuts = _statistic_levels(settings)
    n_cells = n_rows * len(levels)
    if n_cells > most_cells:
        raise NoTableError(f"its table would have {n_cells:,} rows; the limit is {most_cells:,}")
    _as_policy(settings, np.zeros(0), np.ones((1, settings.mdp.n_states, 1)))  # to refuse early

    visits = [np.arange(n_cells)]
    if agent.wrap or not actor.policy.is_repeatable:
        visits = _visits_that_show_a_memory(n_cells)
    answers = []
    for key, cells in enumerate(visits):
        rows, statistics = cells % n_rows, levels[cells // n_rows]
        with actor.policy.unchanged():
            if agent.wrap:
                answers.append(_ask_through_wrap(agent, rows, statistics, key))
            else:
                answers.append(_ask(actor, rows, statistics, key))

    def tabled(parts: list[Any]) -> Policy:
        values = np.concatenate(parts)
        _check_one_answer(settings, np.concatenate(visits), values)
        tables = values[:n_cells].reshape(len(levels), n_rows, -1)
        changes = np.flatnonzero(abs(np.diff(tables, axis=0)).max(axis=(1, 2)) > 1e-6)
        return _as_policy(settings, cuts[changes], tables[np.append(0, changes + 1)])

    policy = tabled([each.mixes for each in answers])
    policy.notes = settings.table_notes
    policy.plant = settings.mdp
    draws = None
    if any(each.blended for each in answers):
        policy.notes["caveat"] = BLENDED
        if all(each.chances is not None for each in answers):
            with contextlib.suppress(NoTableError):  # only its blends are steady
                draws = Draws(tabled([each.chances for each in answers]), actor.choices)
    return policy, draws


def _statistic_levels(settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """The values of the statistic at which an agent is read off, and the cuts between them."""
    watched = settings.statistic()
    if watched is None or not settings.observe_statistic:
        return np.zeros(1), np.zeros(0)
    return watched.statistic_levels(MAX_OBSERVED_STATISTIC)


def _visits_that_show_a_memory(n_cells: int) -> list[np.ndarray]:
    """The cells that each run meets.

    One meets all, then a long shuffle, then some that stay as under `freeze`. The others meet
    short shuffles, and the last stays where each run starts.
    """
    rng = np.random.default_rng(0)
    stays = np.repeat(rng.integers(n_cells, size=len(_STAYS)), _STAYS)
    shuffle = rng.integers(n_cells, size=_LONG_VISIT - len(stays))
    long_visit = np.concatenate([np.arange(n_cells), shuffle, stays])
    short_visits = rng.integers(n_cells, size=(_SHORT_VISITS, _SHORT_VISIT))
    return [long_visit, *short_visits, np.zeros(_SHORT_VISIT, int)]


def _check_one_answer(settings: Settings, cells: np.ndarray, mixes: np.ndarray) -> None:
    """The first visit to each cell comes first, so `mixes[cell]` is the first answer there."""
    differs = abs(mixes - mixes[cells]).max(axis=1) > 1e-5
    if differs.any():
        shape = settings.observation_shape
        row = cells[differs][0] % np.prod(shape)
        state = tuple(int(each) for each in np.unravel_index(row, shape))
        raise UnsteadyError(
            f"the agent answers differently twice in state {state}, so it has a memory or "
            f"randomness, and no table. To run it, {USE_A_FACTORY}"
        )


def _as_policy(settings: Settings, cuts: np.ndarray, tables: np.ndarray) -> Policy:
    watched = settings.statistic()
    if watched is None or not settings.observe_statistic:
        return Policy(tables[0])
    policy = watched.reactive_policy(cuts, tables)
    if policy is None:
        raise NoTableError(f"a policy file can't name the statistic of {settings.detector!r}")
    return policy


def _ask(actor: Actor, rows: np.ndarray, statistics: np.ndarray, key: int) -> _Answers:
    players = actor.policy.start(1, None)
    players.begin(0, key)
    mixes = []
    of_function = []
    for first in range(0, len(rows), _LONG_VISIT):
        part = slice(first, first + _LONG_VISIT)
        answers = players.answer_in_turn(actor.observations(rows[part], statistics[part]))
        _check_no_state(players)
        mixes.append(actor.mixes(answers, actor.interface.states_of(rows[part])))
        if isinstance(answers, list):  # a function's, which may be probabilities
            of_function += answers
    laws = (probabilities(answer, actor.action_space) for answer in of_function)
    blended = any(law is not None and law.max() < 1 for law in laws)
    return _Answers(np.concatenate(mixes), blended, actor.chances(of_function))


def _ask_through_wrap(
    agent: AgentRecord, rows: np.ndarray, statistics: np.ndarray, key: int
) -> _Answers:
    source = _ScriptedRun(agent.settings, zip(rows, statistics, strict=True), key)
    runs = WrappedRuns(agent, [source])
    for _ in runs.play():
        _check_no_state(runs.players)
    return _Answers(np.array(source.mixes))


def _check_no_state(players: Any) -> None:
    if players.state is not None:
        raise NoTableError("a recurrent model has a memory, so it has no table; benchmark it")


class _ScriptedRun:
    """A source of one run, which shows the given reports and statistics, and notes the mixes."""

    hides_alarms = True

    def __init__(self, settings: Settings, cells: Iterator[tuple[int, float]], key: int) -> None:
        bare = settings.but(
            detector=None, observe_statistic=False, reward="evidence", attacker=None
        )
        self.simulation = bare.simulation(1, settings.interface().choices)
        self.mixes: list[np.ndarray] = []
        self._cells = cells
        self._keys = [key]

    def begin(self) -> int | None:
        if not self._keys:
            return None
        self.simulation.begin([0], np.array(self._keys, np.uint64))
        self._show_next()
        return self._keys.pop()

    def after_step(self) -> bool:
        row = self.simulation.lanes["row"][0]
        self.mixes.append(self.simulation.menu.mixes[row].copy())
        return not self._show_next()

    def _show_next(self) -> bool:
        cell = next(self._cells, None)
        if cell is None:
            return False
        lane = self.simulation.lanes[0]
        lane["report"], lane["observed"] = cell
        lane["true_state"] = lane["report"]
        return True
