"""A table's figures against the worst attacker, under any detector that has a chain."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from wm_gym._defaults import CELLS, MTBFA, STEPS_BETWEEN_ATTACKS
from wm_gym.agents.record import AgentRecord
from wm_gym.detectors.names import watched_by
from wm_gym.envs.settings import Settings
from wm_gym.evaluation.running.calibration import NoThresholdError, least_threshold
from wm_gym.evaluation.running.grid_chains import (
    Chains,
    ContradictedError,
    confirm_delays,
    confirm_quiet,
    loop_of_settings,
)
from wm_gym.evaluation.running.overhead import (
    Sampling,
    caveats_about,
    chain_of,
    has_chain,
    long_run,
)
from wm_gym.model.policy import Policy
from wm_gym.theory import settling
from wm_gym.theory.chains import AssumptionError, TooLargeError
from wm_gym.theory.grid import check_size
from wm_gym.theory.worst_attacker import (
    Delays,
    QuietChain,
    calibrated,
    delays,
    narrow_levels_matter,
)

SET_ON_THE_MODEL = "the threshold was set on the model, and the MTBFA is that of the true plant"
_AUDITED = "the control loss has the audits' cost; the delays leave audits out, so are bounds"
_LONG_RUN = "the control loss and the late delays are means over the long run"
_ROUGH_CELLS = 120
_DOUBTFUL = 0.05  # a grid's error, as a share of the figure


class Scored(NamedTuple):
    """A table's figures under one detector.

    Attributes:
        settings: with that detector.
        chains, delays: on the grid, with no attack and under it. A countdown needs no grid.
        figures: those of `exploit`.
        grid_error: each one's change from the coarse grid.
        caveats: what the user must be warned of.
        notes: what the user should know too.
        rankable: whether the score is sure enough for a place in a table.
    """

    settings: Settings
    chains: Chains | None
    delays: Delays | None
    figures: dict[str, Any]
    grid_error: dict[str, float]
    caveats: list[str]
    notes: list[str]
    rankable: bool = True


def score(control_loss: float, late_worst_delay: float) -> float:
    """The cost per step if an attack came once in 1,000 steps, and each of its steps cost 1."""
    return control_loss + late_worst_delay / STEPS_BETWEEN_ATTACKS


def detectors_to_try(agent: AgentRecord) -> list[Any]:
    """Those that a table is scored under, if the call names none. The best one counts."""
    if agent.table is not None and agent.table._has_detector:
        return [agent.table.detector if agent.table.worth is None else watched_by(agent.table)]
    return [agent.settings.detector] if agent.settings.countdown() else ["watermark", "minimax"]


def best_scored(
    table: Policy | None, candidates: Sequence[Settings], mtbfa: float | None, cells: int = CELLS
) -> Scored:
    """The best score over the candidates' detectors that a simulation confirms, or an error."""
    if table is not None and has_chain(table, candidates[0]):
        return _under_countdown(table, candidates[0], mtbfa)
    if len(candidates) > 1 and candidates[0].truth is not None:  # a defender chooses on its model
        chosen = best_scored(
            table, [settings.but(truth=None) for settings in candidates], mtbfa, cells
        ).settings
        candidates = [settings for settings in candidates if settings.detector is chosen.detector]
    scores = []
    errors: list[Exception] = []
    for settings in candidates:
        try:
            scores.append(scored(Chains.of(table, settings, mtbfa, cells), settings, mtbfa))
        except (AssumptionError, TooLargeError) as error:
            errors.append(error)
    for found in sorted(scores, key=lambda each: round(each.figures["score"], 6)):
        assert table is not None and found.chains is not None and found.delays is not None
        try:
            confirm_delays(table, found.settings, found.chains, found.delays)
            confirm_quiet(table, found.settings, found.chains)
        except ContradictedError as error:
            errors.insert(0, error)
        else:
            return found
    raise errors[0]


def scored(chains: Chains, settings: Settings, mtbfa: float | None) -> Scored:
    """The worst attacker on both grids. `mtbfa` is what the threshold was meant to give."""
    rough = delays(chains.coarse)
    found = delays(chains.fine, chains.coarse.grid.refined(rough.values, chains.fine.grid))
    fine = _figures(chains.fine, found, settings)
    coarse = _figures(chains.coarse, rough, settings)
    errors = {}
    doubtful = []
    for key in fine:
        errors[key] = 0.0 if fine[key] == coarse[key] else abs(fine[key] - coarse[key])
        if errors[key] > _DOUBTFUL * min(fine[key], coarse[key]) + 1e-9:
            doubtful.append(key)

    caveats = []
    notes = []
    rankable = True
    if doubtful:
        notes.append(f"the grid's error is over 5% in {', '.join(doubtful)}; more cells lower it")
    if narrow_levels_matter(chains.fine, found, _DOUBTFUL):
        raise AssumptionError(
            "a level that is narrower than the grid's cells is a better place to hide than its "
            "neighbours, and the grid can't see it; widen it, or give more cells"
        )
    if len(chains.fine.grid.loop.cuts):
        early = settling.EarlyRun.of(chains.fine)
        if early.caveat:
            rankable = False
            caveats.append(early.caveat)
        if early.share_elsewhere > 0.1:
            notes.append(f"the statistic is slow to settle, or a level holds it; {_LONG_RUN}")
    if settings.audit_rate:
        notes.append(_AUDITED)
    if mtbfa is not None and settings.truth is not None:
        notes.append(SET_ON_THE_MODEL)
    elif mtbfa is not None and not math.isclose(fine["mtbfa"], mtbfa, rel_tol=0.02):
        rankable &= fine["mtbfa"] > mtbfa
        notes.append(
            f"no threshold gives an MTBFA of {mtbfa:,.0f}: the statistic has few values, "
            "or the policy has no watermark"
        )
    if not settling.settles(chains.fine):
        notes.append(f"the plant is slow to forget its start, or never does; {_LONG_RUN}")
    if settling.first_phase_effect(chains.fine) > settling.SAME_RATE:
        rankable = False
        notes.append(settling.first_and_later(chains.fine))
    return Scored(settings, chains, found, fine, errors, caveats, notes, rankable)


def _under_countdown(table: Policy, settings: Settings, mtbfa: float | None) -> Scored:
    """These figures are exact, so they need no check."""
    threshold = settings.threshold_in_force
    notes = []
    if mtbfa is not None:
        try:
            threshold = least_threshold(AgentRecord(table, settings), settings, mtbfa, Sampling())[
                0
            ].value
        except NoThresholdError as error:
            notes.append(str(error))
    rankable = not notes
    if settings.audit_rate:
        notes.append(_AUDITED)
    chain = chain_of(table, settings.but(threshold=threshold))
    assert chain is not None
    found = long_run(chain, settings)
    worst = chain.best_response().times
    spoof = chain.spoof_times()
    late_worst = float(found.law @ worst)
    waiting = late_worst
    when_full = found.law * (chain.game.balances == threshold)
    if when_full.sum() > 1e-9:
        waiting = max(waiting, float(when_full @ worst / when_full.sum()))
    loss = settings.with_audits(found.figures.control_loss)
    figures = {
        "threshold": threshold,
        "mtbfa": found.figures.mtbfa,
        "control_loss": loss,
        "spoof_delay": float(chain.game.first_law() @ spoof),
        "late_spoof_delay": float(found.law @ spoof),
        "worst_delay": float(worst.max()),
        "waiting_worst_delay": waiting,
        "late_worst_delay": late_worst,
        "score": score(loss, late_worst),
    }
    no_error = dict.fromkeys(figures, 0.0)
    caveats = caveats_about(chain, found)
    return Scored(settings, None, None, figures, no_error, caveats, notes, rankable)


def _figures(chain: QuietChain, found: Delays, settings: Settings) -> dict[str, float]:
    loss = settings.with_audits(chain.control_loss)
    return {
        "threshold": chain.grid.threshold,
        "mtbfa": chain.mtbfa,
        "control_loss": loss,
        "spoof_delay": found.spoof,
        "late_spoof_delay": found.late_spoof,
        "worst_delay": found.worst,
        "waiting_worst_delay": found.waiting_worst,
        "late_worst_delay": found.late_worst,
        "score": score(loss, found.late_worst),
    }


def rough_score(agent: AgentRecord, settings: Settings) -> float:
    """That of `exploit`, on a coarse grid and with no check; NaN if it has none."""
    if settings.truth is not None:
        return math.nan
    scores = []
    for detector in detectors_to_try(agent):
        with contextlib.suppress(ValueError):
            own = settings.but(detector=detector, min_samples=None, window=None)
            loop = loop_of_settings(agent.table, own)
            check_size(loop, 16 * _ROUGH_CELLS)  # or a look would take long
            quiet = calibrated(loop, MTBFA, _ROUGH_CELLS)
            if quiet is None:
                scores.append(math.inf)
            else:
                scores.append(
                    score(settings.with_audits(quiet.control_loss), delays(quiet).late_worst)
                )
    return min(scores, default=math.nan)
