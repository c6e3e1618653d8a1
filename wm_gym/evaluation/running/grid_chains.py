"""The chain of a table and a CUSUM on two grids, and the seeded simulation that checks it.

A policy can be made to suit a grid. So a figure stands only if the simulation, which uses the exact
statistic, does not contradict it by more than both a margin for the grid and one for noise.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from wm_gym import _checks as check
from wm_gym._content import remembered
from wm_gym._defaults import CELLS, MAX_MTBFA
from wm_gym.agents.record import AgentRecord
from wm_gym.attacks.library import Worst
from wm_gym.detectors.loops import loop_of
from wm_gym.detectors.python import adapted
from wm_gym.envs.settings import Settings
from wm_gym.evaluation.running import intervals
from wm_gym.evaluation.running.intervals import Estimate
from wm_gym.evaluation.running.runner import Runs, make_runs
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy
from wm_gym.theory.chains import AssumptionError
from wm_gym.theory.grid import Loop, check_size
from wm_gym.theory.settling import EarlyRun, check_one_class, check_one_rate, settles
from wm_gym.theory.worst_attacker import FOR_EVER, Delays, QuietChain, calibrated

_MAX_THRESHOLD = 18  # past it, false alarms are too rare for floating point
_JUMP = 0.02  # in the logarithm of the MTBFA
_MARGIN = 0.1
_SEED = 2111
_QUIET_STEPS = 20_000_000  # in all, at most
_QUIET_HORIZON = 200_000
_ATTACKS = 400
_ONSET = 500
_ATTACK_HORIZON = 20_000
# No blind attacker outlasts this many times the largest mean delay, but for once in 10**8.
_TAIL = 50
# All but the first know nothing of any grid, and that one has a grid of its own.
_ATTACKERS = {"worst": Worst(cells=173)} | {n: n for n in ("spoof", "likely", "stealth", "freeze")}


class Chains(NamedTuple):
    """A loop with no attack on a grid, and on one with half the cells, to tell the grid's error."""

    fine: QuietChain
    coarse: QuietChain

    @classmethod
    def of(
        cls, table: Policy | None, settings: Settings, mtbfa: float | None, cells: int = CELLS
    ) -> "Chains":
        """At the model's threshold for `mtbfa`; with None or no false alarms, at the detector's."""
        loop = loop_of_settings(table, settings)
        check_size(loop, check.integer("cells", cells, 16))
        threshold = settings.threshold_in_force
        if mtbfa is None:
            chains = cls._at(loop, threshold, cells)
        else:
            mtbfa = check.number("mtbfa", mtbfa, 10, MAX_MTBFA)
            check_one_class(loop)
            found = cls._calibrated(loop, mtbfa, cells)
            chains = found or cls._at(loop, min(threshold, _MAX_THRESHOLD), cells)
        if settings.truth is not None:
            chains = chains._on(settings.true_mdp, cells)
        check_one_rate(chains.fine)
        return chains

    @classmethod
    def confirmed(cls, table: Policy | None, settings: Settings, mtbfa: float) -> "Chains":
        """At the threshold for `mtbfa`. A table with levels is checked by simulation."""
        chains = cls.of(table, settings, mtbfa)
        if table is not None and table.reactive:
            if caveat := EarlyRun.of(chains.fine).caveat:
                raise AssumptionError(f"{caveat}, so no threshold gives one steady rate")
            confirm_quiet(table, settings, chains)
        return chains

    def threshold_and_mtbfa(self) -> tuple[Estimate, Estimate]:
        """Each with the grid's error."""
        threshold, mtbfa = self.fine.grid.threshold, self.fine.mtbfa
        error = abs(threshold - self.coarse.grid.threshold)
        spread = Estimate(mtbfa, mtbfa * math.exp(-error), mtbfa * math.exp(error))
        return Estimate.around(threshold, error), spread

    def _on(self, truth: FiniteMDP, cells: int) -> "Chains":
        loop = self.fine.grid.loop.on(truth)
        return Chains(
            QuietChain.of(loop, self.fine.grid.threshold, cells),
            QuietChain.of(loop, self.coarse.grid.threshold, cells // 2),
        )

    @classmethod
    def _at(cls, loop: Loop, threshold: float, cells: int) -> "Chains":
        threshold = check.number("the threshold, for a chain,", threshold, 1e-3, _MAX_THRESHOLD)
        return cls(
            QuietChain.of(loop, threshold, cells), QuietChain.of(loop, threshold, cells // 2)
        )

    @classmethod
    def _calibrated(cls, loop: Loop, mtbfa: float, cells: int) -> "Chains | None":
        half = cells // 2
        coarse = calibrated(loop, mtbfa, half)
        if coarse is None:
            return None
        fine = calibrated(loop, mtbfa, cells, coarse.grid.threshold)
        if fine is None:
            return None
        # A statistic with few values makes the MTBFA jump, and a grid smooths that over. The
        # threshold then clears the jump, as a simulated one does.
        higher = fine.grid.threshold * (1 + 1 / half)
        smooth_rise = math.exp(higher / half + _JUMP)
        if QuietChain.of(loop, higher, cells).mtbfa < smooth_rise * fine.mtbfa:
            return cls(fine, coarse)
        return cls._at(loop, higher, cells)


def loop_of_settings(table: Policy | None, settings: Settings) -> Loop:
    """A policy's and the detector's chain on the model, or an `AssumptionError` with the cause."""
    if table is None or settings.detector is None:
        raise AssumptionError("a chain needs a detector, and a policy that is a table")
    settings.check_exact("a chain")
    return loop_of(adapted(settings.made_detector()), settings.mdp, table)


class ContradictedError(AssumptionError):
    """A simulation contradicts a grid's figure."""

    def __init__(self, finding: str) -> None:
        super().__init__(
            f"the grid's figures do not hold for this policy: {finding}. Its statistic takes few "
            "values, or a level is narrower than the grid can see; give more cells, or simulate"
        )


def confirm_quiet(table: Policy, settings: Settings, chains: Chains) -> None:
    """Raise unless runs with no attack have the chain's false alarms and control loss."""
    chain = chains.fine
    expected = chain.first_false_alarm()
    horizon = min(math.ceil(_TAIL * expected), _QUIET_HORIZON)
    count = int(np.clip(_QUIET_STEPS / 100 / min(expected, horizon), 100, 1000))
    runs = _runs(table, settings, chains, None, count, horizon)

    steps, alarms = float(runs.steps.sum()), int(runs.alarmed.sum())
    # The variance of a Poisson count, or that of these runs if they are less even.
    variance = max(
        steps / expected, float(((runs.alarmed - runs.steps * alarms / steps) ** 2).sum())
    )
    miss = abs(alarms - steps / expected) - _MARGIN * steps / expected
    if miss > intervals.BEYOND_CHANCE * math.sqrt(variance) + 4:
        raise ContradictedError(
            f"it says that a false alarm comes after {expected:,.0f} steps, and {count:,} "
            f"simulated runs say {runs.mtbfa:,.0f}"
        )
    if table.reactive and expected > 2000 and settles(chain):  # or the start would weigh in
        loss = intervals.ratio(runs.harm, runs.steps)
        start_effect = np.ptp(settings.optimum.values) * count / steps
        if abs(loss.value - chain.control_loss) > _leeway(loss, chain.control_loss) + start_effect:
            raise ContradictedError(
                f"it has a control loss of {chain.control_loss:.4g}, and {count:,} simulated runs "
                f"have {loss:.4g}"
            )


def confirm_delays(table: Policy, settings: Settings, chains: Chains, found: Delays) -> None:
    """Raise if a blind attacker lasts longer than the worst one is said to."""
    if math.isinf(found.late_worst):
        return
    promised = float(chains.fine.law_after(_ONSET) @ found.values)
    if promised > FOR_EVER:
        return
    never = _TAIL * found.worst
    horizon = math.ceil(min(never, max(_ATTACK_HORIZON, 2 * promised)))
    for name, attacker in _ATTACKERS.items():
        runs = _runs(table, settings, chains, attacker, _ATTACKS, horizon)
        delay = runs.mean_delay
        missed = int((~runs.alarmed).sum())
        if delay.value - promised > _leeway(delay, promised) or (missed and horizon >= never):
            raise ContradictedError(
                f"it says that the worst attacker lasts {promised:,.0f} steps, but {name} lasts "
                f"{delay:,.0f} in {_ATTACKS} simulated attacks, of which {missed} were not found "
                f"in {horizon:,} steps"
            )


def _runs(
    table: Policy, settings: Settings, chains: Chains, attacker: Any, count: int, horizon: int
) -> Runs:
    threshold = chains.fine.grid.threshold
    settings = settings.but(
        attacker=attacker, attack_start=_ONSET, threshold=threshold, audit_rate=0.0
    )
    return _seeded_runs(table, settings, count, horizon)


@remembered(last=64)
def _seeded_runs(table: Policy, settings: Settings, count: int, horizon: int) -> Runs:
    return make_runs(AgentRecord(table, settings), settings, count, horizon, _SEED)


def _leeway(simulated: Estimate, computed: float) -> float:
    standard_error = (simulated.high - simulated.low) / 4
    return _MARGIN * abs(computed) + intervals.BEYOND_CHANCE * standard_error
