"""Checking a stated delay against simulated attacks on a running system."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from wm_gym.agents.record import AgentRecord
from wm_gym.attacks.library import CompiledAttacker
from wm_gym.envs.task import Task
from wm_gym.evaluation.running import intervals
from wm_gym.evaluation.running.rows import Row, flattened
from wm_gym.evaluation.running.runner import Progress, make_runs

_MOMENTS = 25
Outcomes = tuple[np.ndarray, np.ndarray]  # delays, and whether each attack was found
Attack = Callable[[Any, int, int, int, int], Outcomes]  # attacker, start, runs, horizon and seed


class Attacks(NamedTuple):
    """Attackers by label, and how many attacks each makes, how long, and after how many steps."""

    attackers: Mapping[str, Any]
    runs: int
    horizon: int
    attack_start: int
    seed: int


def checked_attacks(
    agent: AgentRecord, task: Task, delay: float, attacks: Attacks, progress: Progress | None = None
) -> tuple[list[Row], list[str]]:
    """A row for each attacker, which says whether it `outlasts` the `delay`; and any notes.

    Only a blind attacker can outlast it. An attack that is cut off counts as it stood.
    """

    def attack(attacker: Any, start: int, runs: int, horizon: int, seed: int) -> Outcomes:
        attacked = task.but(attacker=attacker, attack_start=start)
        found = make_runs(agent, attacked, runs, horizon, seed)
        return found.delays, found.alarmed

    def is_blind_here(attacker: Any) -> bool:
        return is_blind(task.but(attacker=attacker))

    return checked_against(attack, is_blind_here, delay, attacks, progress)


def checked_against(
    attack: Attack,
    is_blind: Callable[[Any], bool],
    delay: float,
    attacks: Attacks,
    progress: Progress | None,
) -> tuple[list[Row], list[str]]:
    """Likewise, on any system."""
    rows, notes = [], []
    if attacks.horizon <= delay < math.inf:
        notes.append(f"its delay is unchecked, as the attacks are cut at {attacks.horizon:,} steps")
    for k, (label, attacker) in enumerate(attacks.attackers.items()):
        if progress is not None:
            progress(k / len(attacks.attackers))
        try:
            attack(attacker, attacks.attack_start, 1, 1, attacks.seed)
        except ValueError as error:
            notes.append(f"the attacker {label} is left out: {error}")
            continue
        means, alarmed = _at_random_moments(attack, attacker, attacks)
        standard_error = np.std(means, ddof=1) / math.sqrt(len(means))
        excess = means.mean() - delay
        blind = is_blind(attacker)
        figures = {
            "mean_delay": intervals.mean(means),
            "missed": intervals.share(int((~alarmed).sum()), len(alarmed)),
        }
        verdict = {
            "blind": blind,
            "outlasts": blind and bool(excess > intervals.BEYOND_CHANCE * standard_error + 1e-9),
        }
        rows.append({"attacker": label, "runs": len(alarmed)} | flattened(figures) | verdict)
    return rows, notes


def is_blind(attack: Task) -> bool:
    """Whether an attack is known to ignore the coin."""
    first, *others = (each.attacker for each in attack.attacks())
    return not others and isinstance(first, CompiledAttacker) and first.is_blind(attack.mdp)


def _at_random_moments(attack: Attack, attacker: Any, attacks: Attacks) -> Outcomes:
    """The mean delay at each of several moments, and whether each attack was found.

    With little watermark a balance runs in cycles, so one fixed moment would not be a random one.
    """
    rng = np.random.default_rng(attacks.seed)
    starts = attacks.attack_start + rng.integers(max(1, attacks.attack_start), size=_MOMENTS)
    seeds = rng.integers(2**32, size=_MOMENTS)
    count = math.ceil(attacks.runs / _MOMENTS)
    batches = []
    for start, seed in zip(starts.tolist(), seeds.tolist(), strict=True):
        batches.append(attack(attacker, start, count, attacks.horizon, seed))
    delays, alarmed = zip(*batches, strict=True)
    return np.mean(delays, axis=1), np.concatenate(alarmed)
