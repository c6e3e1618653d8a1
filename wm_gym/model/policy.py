"""Policies as tables of action probabilities, and their files.

Format 1 is `{"format": 1, "probabilities": [[...], ...]}`, with one row per state. Format 2 adds
`"levels": [{"above": 0.5, "probabilities": ...}, ...]` and `"detector"`, for a policy that reacts
to that detector's statistic. Format 3 has the detector `tilted`, and a `"tilt"` beside each
`"probabilities"`. Format 4 is format 2 with a countdown as its detector, and the table `"worth"`
that this bets by. Format 5 is format 2 for large tables: a level has `"rows"`, the numbers of those
that differ from the level below, and its `"probabilities"` are for these alone.

Any other key is a note, and is kept. The notes `"plant"` and `"keywords"` may say which plant the
policy was made for, `"network"` which network, and `"task_keywords"` which prices and true plants.
"""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wm_gym import _checks as check
from wm_gym._defaults import BALANCE
from wm_gym._files import PathLike, blaming, read_json, to_json, write_text
from wm_gym._specs import PREFIX, parse_spec, zoo_file
from wm_gym.model.mdp import FiniteMDP

POLICY_FORMATS = (1, 2, 3, 4, 5)
TASK_NOTE = "task_keywords"
_KEPT_BY_A_WATERMARK = ("plant", "keywords", "caveat", "network", TASK_NOTE)
_MOST_ROWS_IN_FULL = 20_000  # of all levels


class MixedAction:
    """A distribution over the plant's actions. `step` accepts one whatever its action space."""

    def __init__(self, probabilities: ArrayLike) -> None:
        self.probabilities = check.distributions("the mixed action", probabilities)

    def __repr__(self) -> str:
        return f"MixedAction({self.probabilities.tolist()})"


class Policy:
    """A distribution over actions for each reported state. The paper's gamma.

    Args:
        probabilities: `probabilities[state, action]`.
        levels: for a policy that reacts to suspicion, pairs `(above, probabilities)` in rising
            order. The last table whose `above` is under the statistic applies.
        detector: the name of the detector whose statistic the levels refer to.
        notes: anything that JSON can hold, saved with the policy.
        plant: the plant that it was made for, on which it is graded unless another is given.
        tilts: `tilts[level, state, next state]`, for the `tilted` detector, to which the levels
            then refer. Level 0 goes with `probabilities`.
        worth: `worth[state, balance]`, the cost of going on from there, for a countdown to bet by.
            `detector` is that countdown, and the balances run from 0 to its threshold.

    Attributes:
        tables: `tables[level, state, action]`, with `probabilities` as level 0.
        cuts: the statistic above which each further level applies.
    """

    plant: FiniteMDP | None = None
    tilts: np.ndarray | None = None
    worth: np.ndarray | None = None
    _name = "POLICY"  # that it was loaded by

    def __init__(
        self,
        probabilities: ArrayLike,
        levels: Sequence[tuple[float, ArrayLike]] = (),
        *,
        detector: str = "watermark",
        notes: Mapping[str, Any] | None = None,
        plant: FiniteMDP | None = None,
        tilts: ArrayLike | None = None,
        worth: ArrayLike | None = None,
    ) -> None:
        tables = [check.distributions("probabilities", probabilities)]
        tables += [check.distributions(f"level {k}", table) for k, (_, table) in enumerate(levels)]
        if tables[0].ndim != 2 or any(table.shape != tables[0].shape for table in tables):
            shapes = ", ".join(sorted({str(table.shape) for table in tables}))
            raise ValueError(f"probabilities must have one shape (states, actions); got {shapes}")
        self.tables = np.stack(tables)
        self.cuts = np.array([check.number("above", above, 0) for above, _ in levels], dtype=float)
        if (np.diff(self.cuts) <= 0).any():
            raise ValueError(f"the levels must rise; got above = {self.cuts.tolist()}")
        if not isinstance(detector, str):
            raise ValueError(f"detector must be a detector's name; got {detector!r}")
        self.detector = detector
        self.notes, self.plant = dict(notes or {}), plant
        if tilts is not None:
            if detector not in ("watermark", "tilted"):
                raise ValueError(f"a policy with tilts has the detector tilted; got {detector!r}")
            count, n, _ = self.tables.shape
            self.tilts = check.shaped(check.floats("tilts", tilts), (count, n, n), "the tilts")
            if not (np.isfinite(self.tilts) & (self.tilts >= 0)).all():
                raise ValueError("a tilt must be a finite number, and not negative")
            self.detector = "tilted"
        if worth is not None:
            self.worth = checked_worth(worth, self.detector, len(self.probabilities))

    @classmethod
    def deterministic(cls, actions: ArrayLike, n_actions: int) -> "Policy":
        """The policy that takes `actions[state]`."""
        return cls(np.asarray(actions)[..., None] == np.arange(n_actions))

    @property
    def probabilities(self) -> np.ndarray:
        """The table `[state, action]` that applies while nothing is suspected."""
        return self.tables[0]

    @property
    def reactive(self) -> bool:
        """Whether the policy depends on the detector's statistic."""
        return len(self.cuts) > 0

    @property
    def _has_detector(self) -> bool:
        """Whether it was made for its `detector`. A plain table's is only the default."""
        return self.reactive or self.tilts is not None or _is_countdown(self.detector)

    def watermarked(self, beta: float, nu: ArrayLike | None = None) -> "Policy":
        """The paper's `(1 - beta) * policy + beta * nu`; `nu` defaults to any other action."""
        first, *others = watermark(self.tables, beta, nu)
        levels = list(zip(self.cuts, others, strict=True))
        notes = {key: note for key, note in self.notes.items() if key in _KEPT_BY_A_WATERMARK}
        kept: Any = {"detector": self.detector, "plant": self.plant, "tilts": self.tilts}
        return Policy(first, levels, notes=notes, worth=self.worth, **kept)

    def act(self, state: int, statistic: float = 0.0) -> MixedAction:
        """What to pass to `env.step` at a reported state index."""
        state = check.integer("state", state, 0, self.tables.shape[1] - 1)
        statistic = check.number("statistic", statistic, finite=False)
        return MixedAction(self.tables[np.searchsorted(self.cuts, statistic), state])

    def check_fits(self, mdp: FiniteMDP) -> None:
        """Raise unless the policy has the plant's states and actions."""
        if self.probabilities.shape != mdp.cost.shape:
            states, actions = self.probabilities.shape
            raise ValueError(
                f"the policy has {states} states and {actions} actions, but the plant has "
                f"{mdp.n_states} and {mdp.n_actions}; give the plant that it was made for"
            )
        check.shaped(self.cuts, (len(self.tables) - 1,), "a policy's cuts")

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a policy file, in the oldest format that can hold the policy at a sane size."""
        first, *others = rows = [{"probabilities": table} for table in self.tables]
        for row, tilt in zip(rows, () if self.tilts is None else self.tilts, strict=False):
            row["tilt"] = tilt
        content: dict[str, Any] = {"format": 1} | first
        if self._has_detector:
            levels = [{"above": above} | row for above, row in zip(self.cuts, others, strict=True)]
            version = 2 if self.tilts is None else 3
            content |= {"format": version, "detector": self.detector, "levels": levels}
        if self.worth is not None:
            content |= {"format": 4, "worth": self.worth}
        if content["format"] == 2 and self.tables[1:, :, 0].size > _MOST_ROWS_IN_FULL:
            content |= {"format": 5, "levels": self._changes_by_level()}
        plant = {} if self.plant is None else {"plant": self.plant._keywords()}
        header = {"format": content["format"]} | plant | self.notes
        write_text(path, to_json(header | content), overwrite=overwrite)

    def _changes_by_level(self) -> list[dict[str, Any]]:
        levels = []
        for above, below, table in zip(self.cuts, self.tables, self.tables[1:], strict=False):
            rows = np.flatnonzero((table != below).any(axis=1))
            levels.append({"above": above, "rows": rows, "probabilities": table[rows]})
        return levels

    @classmethod
    def load(cls, path: PathLike) -> "Policy":
        """Read a policy file. It needs neither torch nor pickle."""
        return cls._from_file(read_json(path, "policy", POLICY_FORMATS), path, os.fspath(path))

    @classmethod
    def _from_file(cls, content: dict[str, Any], path: PathLike, name: str) -> "Policy":
        with blaming(path):
            policy = cls._from_content(content)
        policy._name = name
        return policy

    @classmethod
    def _from_content(cls, notes: dict[str, Any]) -> "Policy":
        probabilities = notes.pop("probabilities")
        if (version := notes.pop("format")) == 1:
            if "levels" in notes:
                raise ValueError('a policy with "levels" needs "format": 2')
            return cls(probabilities, notes=notes)
        levels = notes.pop("levels")
        if not (isinstance(levels, list) and all(isinstance(each, dict) for each in levels)):
            raise ValueError('"levels" must be a list of {"above": ..., "probabilities": ...}')
        pairs = [(level["above"], level["probabilities"]) for level in levels]
        if version == 5:
            pairs = _whole_levels(probabilities, levels)
        detector, tilts = notes.pop("detector"), None
        if version == 3:
            check.one_of("detector of format 3", detector, ["tilted"])
            tilts = [notes.pop("tilt"), *(level["tilt"] for level in levels)]
        worth = None
        if version == 4:
            worth = check.floats("worth", notes.pop("worth"))
        return cls(probabilities, pairs, detector=detector, notes=notes, tilts=tilts, worth=worth)

    def _content(self) -> Any:
        return type(self).__name__, {k: v for k, v in vars(self).items() if k != "_name"}

    def __repr__(self) -> str:
        levels, states, actions = self.tables.shape
        return f"Policy({states} states, {actions} actions, {levels} level{'s' * (levels > 1)})"


PolicyLike = Policy | ArrayLike


def _whole_levels(first: ArrayLike, levels: list[dict[str, Any]]) -> list[tuple[Any, Any]]:
    """The `levels` of a `Policy`, from those of format 5."""
    table = check.floats("probabilities", first)
    check.fits(f"a policy with {len(levels):,} levels", len(levels) * table.nbytes)
    pairs = []
    for level in levels:
        table = table.copy()
        if level["rows"]:
            rows = check.indices("each of a level's rows", level["rows"], len(table))
            if len(np.unique(rows)) < rows.size:
                raise ValueError("a level has one of its rows twice")
            changed = check.floats("a level's probabilities", level["probabilities"])
            table[rows] = check.shaped(changed, table[rows].shape, "a level's probabilities")
        pairs.append((level["above"], table))
    return pairs


def as_policy(policy: "PolicyLike | PathLike") -> Policy:
    """A `Policy`, a table, a policy file or `zoo:NAME`, as a `Policy`."""
    if isinstance(policy, str) and policy.startswith(PREFIX):
        shipped = Policy.load(zoo_file(policy, attacker=False))
        shipped._name = policy
        return shipped
    if isinstance(policy, str | os.PathLike):
        return Policy.load(policy)
    if isinstance(policy, Policy):
        return policy
    if callable(policy) or hasattr(policy, "predict"):
        raise ValueError(
            "this call takes a Policy, a table of chances, a policy file or zoo:NAME; for a "
            "function or a model, make a table with wm_gym.evaluation.tabulate"
        )
    if isinstance(policy, list | tuple) and any(map(_is_whole_policy, policy)):
        raise ValueError("this call takes one policy, and got a list; call it for each")
    return Policy(policy)


def _is_whole_policy(item: object) -> bool:
    kinds = Policy | str | os.PathLike
    return isinstance(item, kinds) or callable(item) or hasattr(item, "predict")


def checked_worth(worth: ArrayLike, detector: str, n_states: int) -> np.ndarray:
    """A private copy of a table that the countdown `detector` can bet by."""
    if not _is_countdown(detector) or "+" in detector:
        raise ValueError(
            f"a policy with a worth table has the detector countdown; got {detector!r}"
        )
    options = parse_spec(detector)[1]
    check.keywords("a countdown with a worth table", options, ("threshold", "doubt"))
    threshold = check.balance(options.get("threshold", BALANCE))
    name = f"worth, with a row for each state and a column for each balance from 0 to {threshold},"
    table = check.shaped(check.floats("worth", worth), (n_states, threshold + 1), name)
    if not (abs(table) < 1e100).all():
        state, balance = np.argwhere(~(abs(table) < 1e100))[0]
        raise ValueError(
            f"worth must have numbers of a size under 1e100, and has {table[state, balance]} at "
            f"state {state} and balance {balance}"
        )
    return table


def _is_countdown(detector: str) -> bool:
    return re.match(r"\s*countdown\b", detector) is not None


def levels_at(cuts: np.ndarray, finer: np.ndarray) -> np.ndarray:
    """The level by `cuts` of each level by `finer`, which has those cuts and maybe more."""
    return np.append(0, cuts.searchsorted(finer, "right"))


def watermark(mixes: np.ndarray, beta: float, nu: ArrayLike | None = None) -> np.ndarray:
    """`mixes[..., state, action]` with weight `beta` moved to `nu`, or to the other actions."""
    beta = check.number("beta", beta, 0, 1)
    n_actions = mixes.shape[-1]
    if nu is None:
        noise = (1 - mixes) / (n_actions - 1) if n_actions > 1 else mixes
    else:
        noise = check.distributions("nu", nu)
        if noise.shape not in (mixes.shape[-1:], mixes.shape[-2:]):
            shapes = f"{mixes.shape[-1:]} or {mixes.shape[-2:]}"
            raise ValueError(f"nu must have shape {shapes}; got {noise.shape}")
    return (1 - beta) * mixes + beta * noise


def check_strengths(strengths: Sequence[float]) -> None:
    """Refuse anything but a list of probabilities."""
    values = check.floats("strengths", strengths)
    if values.ndim != 1 or not len(values):
        raise ValueError(f"strengths must be a list of probabilities; got {strengths!r}")
    for strength in values.tolist():
        check.number("each of strengths", strength, 0, 1)


def discrete_mixes(n_actions: int, strengths: Sequence[float]) -> np.ndarray:
    """The mix that each of an environment's discrete actions stands for."""
    check_strengths(strengths)
    modes = np.eye(n_actions)
    return np.concatenate([watermark(modes, strength) for strength in strengths])


def stationary_table(mdp: FiniteMDP, policy: PolicyLike) -> np.ndarray:
    """The checked table `[state, action]` of a policy that depends on the state alone."""
    if not isinstance(policy, Policy):
        policy = Policy(policy)
    policy.check_fits(mdp)
    if policy.reactive:
        raise ValueError(
            "this needs a stationary policy, and this one reacts to the detector's statistic; "
            "benchmark it with its own detector, or take one of its tables"
        )
    return policy.probabilities


def watermarked_modes(mdp: FiniteMDP, beta: float, nu: ArrayLike | None) -> np.ndarray:
    """The mix that `DynamicWatermark` announces, `[mode, state, action]`."""
    n, m = mdp.cost.shape
    return watermark(np.broadcast_to(np.eye(m)[:, None], (m, n, m)), beta, nu)
