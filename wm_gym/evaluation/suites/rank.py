"""One figure for any agent on any task, and its place among the shipped ones."""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Unpack

from wm_gym import _checks as check
from wm_gym._content import remembered
from wm_gym._defaults import MAX_MTBFA, MTBFA
from wm_gym._lookup import ON_A_GRID, ON_A_GUARD
from wm_gym._progress import shows_progress
from wm_gym.agents.agent import Agent
from wm_gym.agents.guarded import guarded_task_of
from wm_gym.agents.record import AgentRecord, Wrap, warn_of
from wm_gym.agents.resolving import resolve_for_ranking
from wm_gym.agents.tables import with_tables
from wm_gym.detectors.names import parts_of, short_name
from wm_gym.detectors.python import adapted
from wm_gym.envs.keywords import TaskKeywords, spelled_out
from wm_gym.envs.settings import OVERHEAD_REWARDS
from wm_gym.envs.task import Task
from wm_gym.evaluation.running.intervals import Estimate
from wm_gym.evaluation.running.least_threshold import least_threshold, threshold_caveats
from wm_gym.evaluation.running.overhead import (
    Overhead,
    Sampling,
    check_sizes,
    fits_a_chain,
    other_bets_notes,
    overhead_of,
)
from wm_gym.evaluation.running.rows import flattened
from wm_gym.evaluation.running.runner import Progress
from wm_gym.evaluation.suites.standings import places, rivals, shipped_rows
from wm_gym.model.mdp import FiniteMDP
from wm_gym.theory.bets import Betting
from wm_gym.theory.chains import AssumptionError, TooLargeError
from wm_gym.theory.countdown import Prices
from wm_gym.theory.countdown_design import least_overhead

_NOT_IN_A_RANK = ("attacker", "attack_start", "attack_probability", "on_alarm")
_OF_REWARDS = ("detection_weight", "suspicion_weight", "attack_penalty", "false_alarm_penalty")


class NoDelayError(AssumptionError):
    """No delay can be computed under the detector that was named."""


class RankRequest(NamedTuple):
    """An agent that is to be ranked.

    Attributes:
        agent: as a table, wherever that is the very same agent.
        task: with the detector that it is ranked under.
        fallback: the countdown to take if that one gives no delay; None if the call named it.
        mtbfa: to set a countdown's threshold for; None keeps the threshold.
        grid_mtbfa: likewise for any other detector.
        caveats: what the user must be warned of.
        trained_under: the name of the detector of its training, if that is known.
    """

    agent: AgentRecord
    task: Task
    fallback: Any
    mtbfa: float | None
    grid_mtbfa: float | None
    caveats: list[str]
    trained_under: str | None


class Graded(NamedTuple):
    """An agent's figures, and the task with their detector and threshold."""

    task: Task
    figures: Overhead
    longest_delay: float
    notes: list[str]
    rankable: bool = True
    delay_error: float = 0.0  # of a grid
    samples: bool = False  # the agent does, so its result has intervals even where it is exact


@spelled_out
@shows_progress
def rank(
    policy: Any,
    *,
    mtbfa: float | None = None,
    runs: int | None = None,
    horizon: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
    wrap: Wrap | None = None,
    **keywords: Unpack[TaskKeywords],
) -> dict[str, Any]:
    """An agent's overhead: `control_loss + delay_price * delay + alarm_price / mtbfa`.

    Lower is better. It is computed for whatever can be a table on one plant, and else simulated.
    For a list of true plants it is the mean over those, and `optimum` the mean of each one's own.

    Args:
        policy: as for `simulate`.
        mtbfa: set the threshold for this mean time between false alarms. By default a countdown
            keeps its own, and any other detector is set for 140,000, unless its threshold is given.
        runs, horizon: of a simulation, and the steps that count in each run. By default, as many
            as take some seconds.
        seed: of its draws.
        threads, progress, wrap: as for `simulate`.
        **keywords: the environment's. `detector` is by default the agent's own, and else the
            countdown of the task's ranked id. So are the prices, and else 0.001 and 1,000. Unless
            the call gives `truth`, any `test_truth` takes its place. `env` may also be a guarded
            task: an id, an environment with a `Guarded`, or a function that makes one.

    Returns:
        `overhead`, `control_loss`, `delay`, `longest_delay` and `mtbfa`. A network has `total` in
        place of the first, and `cost`; all are a node's. Unless `exact`, each estimate `x` has its
        95% interval in `x_interval`, as has `place`. `optimum` is the least overhead under that
        `detector` with the task's `optimum_strengths`, and `place` is among `shipped_rows` others;
        each may be None. `largest_part` and `too_weak` say what to work on, and `notes` what to
        bear in mind. A guarded task has `total`, `cost` and `episode_return`, under its own prices.
    """
    sampling = Sampling(runs, horizon, seed, threads, progress).checked()
    if guarded := guarded_task_of(policy, keywords):
        return ON_A_GUARD["rank"](Agent(policy, wrap), guarded, mtbfa, sampling)
    request = rank_request(policy, keywords, wrap, mtbfa, sampling)
    request = request._replace(caveats=request.caveats + _unused_caveats(request, keywords))
    graded = grade(request, sampling)
    warn_of(graded.figures.caveats, stacklevel=3)
    return result_of(graded) | {"notes": notes_of(request, graded)}


def notes_of(request: RankRequest, graded: Graded) -> list[str]:
    """They say so if it is graded under another kind of detector than it trained under."""
    graded_under = short_name(graded.task.made_detector())
    if request.trained_under in (None, graded_under):
        return graded.notes
    other = f"it trained under {request.trained_under}, and is ranked under {graded_under}"
    return [*graded.notes, other]


def _unused_caveats(request: RankRequest, keywords: Mapping[str, Any]) -> list[str]:
    idle = list(_NOT_IN_A_RANK)
    if request.agent.wrappers.wrap is None:  # wrappers may show the agent its reward
        idle += _OF_REWARDS
        if keywords.get("reward") not in OVERHEAD_REWARDS:
            idle.append("reward")
    if not request.task.audit_rate and "audit_rate" not in keywords:
        idle.append("audit_cost")
    unused = [name for name in idle if keywords.get(name) is not None]
    if not unused:
        return []
    return [
        f"a rank does not use {' or '.join(unused)}: its prices are delay_price and alarm_price, "
        "it goes on through its alarms, and its delay is the best blind attacker's, from a random "
        "moment. For other runs, use simulate"
    ]


def rank_request(
    policy: Any,
    keywords: Mapping[str, Any],
    wrap: Wrap | None,
    mtbfa: float | None,
    sampling: Sampling,
) -> RankRequest:
    """What the arguments of `rank` stand for. Those past a limit are refused here."""
    agent, task, countdown, trained_under = resolve_for_ranking(policy, keywords, wrap)
    if task.detector is None:
        raise ValueError("a rank needs a detector")
    if mtbfa is not None:
        check.number("mtbfa", mtbfa, 10, MAX_MTBFA)
    elif not fits_a_chain(task):  # before a function is read off, which takes long
        check_sizes(agent, task, sampling)
    if mtbfa or sampling.runs or fits_a_chain(task):
        agent = with_tables(agent)
    if mtbfa is None:
        check_sizes(agent, task, sampling)
    stated = {*keywords, *(policy.keywords if isinstance(policy, Agent) else ())}
    threshold_is_stated = task.states_threshold and not stated.isdisjoint(("detector", "threshold"))
    caveats = threshold_caveats(task, mtbfa) if threshold_is_stated else []
    grid_mtbfa = mtbfa or (None if threshold_is_stated else MTBFA)
    if not keywords.keys().isdisjoint(("detector", "threshold")):
        countdown = None
    return RankRequest(agent, task, countdown, mtbfa, grid_mtbfa, caveats, trained_under)


def grade(request: RankRequest, sampling: Sampling) -> Graded:
    """Its figures. Their `notes` and `caveats` are all that there are."""
    agent, task, fallback, mtbfa, grid_mtbfa, caveats, _ = request
    if task.countdown():
        graded = _under_countdown(agent, task, mtbfa, sampling)
    else:
        try:
            if math.isfinite(task.run_length):
                raise AssumptionError("the plant runs away in the end")
            graded = ON_A_GRID["rank"](agent, task, grid_mtbfa)
        except (AssumptionError, TooLargeError) as error:
            why = f"no delay can be computed, as {error}"
            if fallback is None:
                raise NoDelayError(f"{why}. Under a countdown, any agent has a rank") from None
            caveats = [*caveats, f"{why}. So it is ranked under the task's countdown"]
            graded = _under_countdown(agent, task.but(detector=fallback), mtbfa, sampling)
    figures = graded.figures._replace(caveats=[*caveats, *graded.figures.caveats])
    return graded._replace(figures=figures, notes=[*agent.notes, *figures.caveats, *graded.notes])


def rank_under_countdown(agent: AgentRecord, task: Task, sampling: Sampling) -> dict[str, Any]:
    """`rank` without its notes, for what is resolved already."""
    return result_of(_under_countdown(agent, task, None, sampling))


def _under_countdown(
    agent: AgentRecord, task: Task, mtbfa: float | None, sampling: Sampling
) -> Graded:
    notes = []
    if mtbfa is not None and agent.answers is not None and agent.answers.reactive:
        notes.append(
            "it reads the suspicion on the scale of its own threshold, and not of the one for mtbfa"
        )
    if mtbfa is not None:  # on seeds of its own, so that the figures are not hopeful
        search = sampling._replace(seed=sampling.seed + 1, progress=None)
        threshold, _ = least_threshold(agent, task, mtbfa, search)
        task = task.but(threshold=threshold.value)
    countdown = task.countdown()
    assert countdown is not None
    notes += other_bets_notes(agent.table, task)
    if task.audit_rate or len(parts_of(task.made_detector())) > 1:
        notes.append("the delays are those of the first countdown alone, so they are bounds")
    if task.varies and agent.wrappers.wrap:
        notes.append("its wrappers can read the reward and the info, which give the plant away")
    figures = overhead_of(agent, task, sampling)
    return Graded(task, figures, float(countdown.threshold), notes, samples=agent.draws is not None)


def result_of(graded: Graded) -> dict[str, Any]:
    """The result of `rank`, without its notes."""
    task, figures = graded.task, graded.figures
    parts = {
        "delay": task.prices.of_delay(figures.delay.value),
        "false alarms": task.alarm_price / figures.mtbfa.value,
    }
    if task.exact:
        estimates = {"overhead": figures.total, "control_loss": figures.cost}
        parts["control loss"] = figures.cost.value
    else:  # its cost has no zero, so it can't be compared with the other parts
        loss = Estimate(*(each - task.optimum.cost for each in figures.cost))
        estimates = {"total": figures.total, "cost": figures.cost, "control_loss": loss}
    estimates |= {"delay": figures.delay, "mtbfa": figures.mtbfa}
    exact = figures.runs == 0
    if exact and not graded.samples:
        result: dict[str, Any] = {name: each.value for name, each in estimates.items()}
    else:
        result = flattened(estimates) | {"runs": figures.runs, "horizon": figures.horizon}

    detector = adapted(task.made_detector()).name()
    others = rivals(shipped_rows(task), detector)
    placed = places(others if graded.rankable else [], figures.total)
    if "runs" in result:
        result |= placed
    too_weak = math.isinf(parts["delay"])
    if task.countdown():
        too_weak = parts["false alarms"] > parts["delay"]
    return result | {
        "longest_delay": graded.longest_delay,
        **task.prices._asdict(),
        "detector": detector,
        "exact": exact,
        "optimum": optimum_of(task),
        "optimum_strengths": list(task.strengths),
        "place": placed["place"],
        "shipped_rows": len(others),
        "largest_part": max(parts, key=parts.__getitem__),
        "too_weak": too_weak,
        "plant": task.name,
    }


def optimum_of(task: Task) -> float | None:
    """Known for a lone countdown on one plant."""
    countdown = task.countdown()
    if countdown is None or not task.exact or len(parts_of(task.made_detector())) > 1:
        return None
    if any(math.isfinite(one.run_length) for one in task.on_each_plant()):
        return None
    betting = countdown.betting()
    optimum = _least_overhead(task.mdp, betting, task.strengths, task.true_plants, task.prices)
    return None if optimum is None else task.with_audits(optimum)


@remembered(last=64)
def _least_overhead(
    mdp: FiniteMDP,
    betting: Betting,
    strengths: Sequence[float],
    plants: Sequence[FiniteMDP],
    prices: Prices,
) -> float | None:
    try:
        optima = [least_overhead(mdp, betting, strengths, plant, prices) for plant in plants]
    except (AssumptionError, TooLargeError):
        return None
    return statistics.fmean(optima)
