"""Reading an agent with no memory off into a table."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from wm_gym.agents.actor import Actor
from wm_gym.agents.background import is_model
from wm_gym.agents.minds import ModelMind, probabilities
from wm_gym.agents.seats import play
from wm_gym.envs.simulation import Simulation
from wm_gym.envs.spaces import MAX_OBSERVED_STATISTIC
from wm_gym.model.policy import Policy

# An agent that sees the statistic is read off at 0 and in the middle of each band above a cut.
STATISTIC_CUTS = np.append(
    np.arange(0, 20, 0.125), np.geomspace(20, MAX_OBSERVED_STATISTIC, 81)[:-1].round(3)
)
BLENDED = (
    "this table announces the blend of a sampling agent's actions. It has that agent's control "
    "loss, but a stronger watermark, since the agent announces each action that it draws"
)
_LONG, _SHORT, _COPIES = 4096, 64, 16


def table_of(actor: Actor) -> Policy:
    """The table of an agent's mixes. It must give the same answer whenever it is asked."""
    if is_recurrent(actor):
        raise ValueError("a recurrent model has a memory, so it has no table; benchmark it")
    settings, n = actor.settings, actor.settings.mdp.n_states
    levels = np.zeros(1)
    if settings.observe_statistic:
        ends = np.append(STATISTIC_CUTS[1:], MAX_OBSERVED_STATISTIC)
        levels = np.append(0.0, (STATISTIC_CUTS + ends) / 2)
    reports, statistics = np.tile(np.arange(n), len(levels)), np.repeat(levels, n)

    # One copy meets every observation, a long shuffle of them, and some that stay, as under
    # `freeze`. Other copies meet short shuffles.
    visits, rng = [np.arange(len(reports))], np.random.default_rng(0)
    if actor.wrap or not _is_sb3(actor.source):
        stays = np.repeat(rng.integers(len(reports), size=6), [8, 8, 16, 32, 64, 128])
        shuffle = rng.integers(len(reports), size=_LONG - len(stays))
        visits[0] = np.concatenate([visits[0], shuffle, stays])
        visits += list(rng.integers(len(reports), size=(_COPIES, _SHORT)))
    ask = _ask_wrapped if actor.wrap else _ask
    found = [ask(actor, reports[cells], statistics[cells], k) for k, cells in enumerate(visits)]
    cells, mixes = np.concatenate(visits), np.concatenate([mixes for mixes, _ in found])
    if (differs := abs(mixes - mixes[cells]).max(axis=1) > 1e-5).any():
        state = tuple(map(int, np.unravel_index(cells[differs][0] % n, settings.mdp.state_shape)))
        raise ValueError(
            f"the agent answers differently twice in state {state}, so it has randomness or a "
            "memory, and no table. Benchmark it as a function, or let it return its probabilities"
        )

    tables = mixes[: len(reports)].reshape(len(levels), n, -1)
    changes = np.flatnonzero(abs(np.diff(tables, axis=0)).max(axis=(1, 2)) > 1e-6)
    policy = _filed(actor, STATISTIC_CUTS[changes], tables[np.append(0, changes + 1)])
    if policy is None:
        raise ValueError(f"a policy file can't name the statistic of {settings.detector!r}")
    policy.notes = {"caveat": BLENDED} if any(blended for _, blended in found) else {}
    return policy


def has_table(actor: Actor) -> bool:
    """Whether it is a model that can be read off, and whose statistic a policy can name."""
    if not is_model(actor.source) or actor.wrap or is_recurrent(actor):
        return False
    return _filed(actor, np.zeros(0), np.ones((1, actor.settings.mdp.n_states, 1))) is not None


def _filed(actor: Actor, cuts: np.ndarray, tables: np.ndarray) -> Policy | None:
    watched = actor.settings.statistic() if actor.settings.observe_statistic else None
    return Policy(tables[0]) if watched is None else watched.reactive_policy(cuts, tables)


def is_recurrent(actor: Actor) -> bool:
    """Whether it is a model whose `predict` returns a memory."""
    if not is_model(actor.source) or actor.wrap:
        return is_model(actor.source) and hasattr(actor.source, "_last_lstm_states")
    mind = ModelMind(actor.source, 1)
    mind.act(actor.sees(np.zeros(1, int), np.zeros(1)), [0])
    return mind.memory is not None


def _is_sb3(agent: Any) -> bool:
    return is_model(agent) and str(agent.predict.__module__).startswith(
        ("stable_baselines3", "sb3_contrib")
    )


def _ask(
    actor: Actor, reports: np.ndarray, statistics: np.ndarray, key: int
) -> tuple[np.ndarray, bool]:
    """One copy's mixes, and whether any is a blend."""
    mixes, blended, mind = [], False, actor.mind(1, None)
    mind.begin(0, key)
    for first in range(0, len(reports), _LONG):
        part = slice(first, first + _LONG)
        seen = actor.sees(reports[part], statistics[part])
        if is_model(actor.source):
            answers = mind.act(seen, list(range(len(seen))))
        else:
            answers, space = [mind.act([each], [0])[0] for each in seen], actor.action_space
            chances = (probabilities(answer, space) for answer in answers)
            blended = blended or any(each is not None and each.max() < 1 for each in chances)
        mixes.append(actor.mixes(answers, reports[part]))
    return np.concatenate(mixes), blended


def _ask_wrapped(
    actor: Actor, reports: np.ndarray, statistics: np.ndarray, key: int
) -> tuple[np.ndarray, bool]:
    script = _Script(actor, zip(reports, statistics, strict=True), key)
    for _ in play(actor, [script]):
        pass
    return np.array(script.mixes), False


class _Script:
    """A host that shows the given reports and statistics in turn, and notes the mixes."""

    hides_alarms = True

    def __init__(self, actor: Actor, cells: Iterator[tuple[int, float]], key: int) -> None:
        plain = {"observe_statistic": False, "reward": "evidence", "attacker": None}
        self.simulation = Simulation(
            actor.settings.but(detector=None, **plain), 1, actor.interface.choices
        )
        self._cells, self._keys = cells, [key]
        self.mixes: list[np.ndarray] = []

    def begin(self) -> int | None:
        if not self._keys:
            return None
        self.simulation.begin([0], np.array(self._keys, np.uint64))
        self._show_next()
        return self._keys.pop()

    def after_step(self) -> bool:
        self.mixes.append(self.simulation.menu.mixes[self.simulation.lanes["row"][0]].copy())
        return not self._show_next()

    def _show_next(self) -> bool:
        lane = self.simulation.lanes[0]
        if (cell := next(self._cells, None)) is not None:
            lane["report"], lane["true_state"], lane["observed"] = cell[0], *cell
        return cell is not None
