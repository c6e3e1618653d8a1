"""The task of one finite plant, or of a network of them."""

import dataclasses
import math
import statistics
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

from wm_gym._content import remembered
from wm_gym._defaults import DELAY_PRICE, MTBFA, STRENGTHS
from wm_gym.agents.door import OpenedAgent
from wm_gym.agents.facts import facts_of
from wm_gym.agents.finite import record_on, with_table
from wm_gym.agents.record import AgentRecord, warn_of
from wm_gym.agents.tables import table_of
from wm_gym.detectors.names import make_detector, parts_of, short_name
from wm_gym.detectors.python import adapted
from wm_gym.engine.lanes import MAX_STEPS, episode_keys
from wm_gym.envs.settings import Settings
from wm_gym.envs.single import WatermarkEnv
from wm_gym.evaluation.labels import labelled
from wm_gym.evaluation.running import overhead
from wm_gym.evaluation.running.calibration import least_threshold, threshold_caveats
from wm_gym.evaluation.running.intervals import Estimate, Row
from wm_gym.evaluation.running.measuring import Entry, Sizes
from wm_gym.evaluation.running.overhead import Overhead, Sample, Sampling
from wm_gym.evaluation.running.runner import Runs, affordable, is_blind, make_runs
from wm_gym.evaluation.running.worst_case import best_scored
from wm_gym.evaluation.tasks.task import NoDelayError, Outcomes
from wm_gym.ids import ranked_id_of, with_countdown
from wm_gym.model.mdp import FiniteMDP
from wm_gym.network.env import NetworkEnv
from wm_gym.theory.bets import Betting
from wm_gym.theory.chains import AssumptionError, TooLargeError
from wm_gym.theory.countdown import Figures, Prices
from wm_gym.theory.countdown_design import least_overhead

_RUNS, _HORIZON = 1000, 10_000
_QUIET_RUNS = 100  # with no threshold to set. They give an MTBFA to about 20%
# A section's optimum does not depend on the detector or the actions of its first row.
_USUAL = {"detector": "watermark", "reward": "evidence", "strengths": STRENGTHS}


@dataclasses.dataclass(frozen=True)
class FiniteTask:
    """A `Task`, which documents its methods.

    Attributes:
        settings: the environment's.
        given: the keywords that the user gave in the call.
        fallback: the countdown to rank under if the detector gives no delay; None if it was named.
        keeps_threshold: whether the user gave the threshold, so that a rank sets none unasked.
        caveats, notes: what a rank must warn of, and what else it must say.
        on_grid: a CUSUM's figures, once `for_rank` has computed them.
    """

    settled_by: ClassVar[int] = MAX_STEPS

    settings: Settings
    given: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    fallback: Any = None
    keeps_threshold: bool = False
    caveats: Sequence[str] = ()
    notes: Sequence[str] = ()
    on_grid: Overhead | None = None

    @property
    def detector(self) -> str:
        return adapted(self.settings.made_detector()).name()

    def make_env(self) -> gym.Env:
        return WatermarkEnv(**self.settings.arguments())

    def adapt(self, agent: OpenedAgent) -> AgentRecord:
        record = record_on(agent, self.settings, self.given)
        warn_of(record.notes, agent.name, stacklevel=5)
        notes = (*record.notes, *agent.origin.notes, *self.settings.notes)
        facts = facts_of(agent, record, self.settings.name, self.given)
        return with_table(record).but(facts=facts, notes=notes)

    def for_rank(self, agent: AgentRecord, mtbfa: float | None, sampling: Sampling) -> "FiniteTask":
        task = self
        if self.keeps_threshold:
            task = self.but(caveats=threshold_caveats(self.settings, mtbfa))
        if not task.settings.countdown():
            try:
                return task._on_grid(agent, mtbfa or (None if task.keeps_threshold else MTBFA))
            except (AssumptionError, TooLargeError) as error:
                why = f"no delay can be computed, as {error}"
            if task.fallback is None:
                raise NoDelayError(why)
            fallback = task.settings.but(detector=task.fallback)
            task = task.but(fallback, [f"{why}. So it is ranked under the task's countdown"])
        if mtbfa is not None:  # on seeds of its own, so that the figures are not hopeful
            search = sampling._replace(seed=sampling.seed + 1, progress=None)
            threshold, _ = least_threshold(agent, task.settings, mtbfa, search)
            task = task.but(task.settings.but(threshold=threshold.value))
        overhead.check_sizes(agent, task.settings, sampling)
        return task.but(notes=_countdown_notes(agent, task.settings, mtbfa))

    def exact(self, agent: AgentRecord) -> Overhead | None:
        return self.on_grid or overhead.exact_overhead(agent, self.settings)

    def sample(self, agent: AgentRecord, sampling: Sampling) -> Sample:
        return overhead.sample_runs(agent, self.settings, sampling)

    def totals(self, figures: Overhead) -> dict[str, Estimate]:
        return {"overhead": figures.total, "control_loss": figures.cost}

    def parts(self, figures: Overhead) -> dict[str, float]:
        return self._priced_parts(figures) | {"control loss": figures.cost.value}

    def about(self, agent: AgentRecord, figures: Overhead) -> Row:
        settings = self.settings
        return {
            "longest_delay": float(getattr(settings.countdown(), "threshold", math.nan)),
            **settings.prices._asdict(),
            "optimum": optimum_of(settings),
            "optimum_strengths": list(settings.strengths),
            "plant": settings.name,
            "notes": list(self.notes),
        }

    def ranked_id(self, agent: AgentRecord) -> str | None:
        return ranked_id_of(self.settings)

    def section(self, agent: AgentRecord) -> Row:
        settings = self.settings
        if not settings.varies:
            settings.check_no_truth("a ranked suite")
        name = ranked_id_of(settings) or settings.name + settings.prices.clause()
        if settings.audit_rate:
            name += f", with audits at the rate {settings.audit_rate:g}"
        optimum = optimum_of(with_countdown(settings.but(**_USUAL)))
        bound = {"bound": optimum} if settings.varies else {}  # no agent is told its plant
        return {"task": name, "optimum": optimum} | bound

    def simulate(self, agent: AgentRecord, sampling: Sampling) -> Runs:
        runs = _RUNS if sampling.runs is None else sampling.runs
        horizon = _HORIZON if sampling.horizon is None else sampling.horizon
        return make_runs(agent, self.settings, runs, horizon, *sampling[2:])

    def entries(
        self, name: str, agent: AgentRecord, attackers: Any, detectors: Any, own: Any, sizes: Sizes
    ) -> list[Entry]:
        settings = self.settings
        usual = Sizes()
        sizes = sizes._replace(
            runs=sizes.runs or usual.runs, horizon=sizes.horizon or usual.horizon
        )
        if sizes.mtbfa is None and sizes.quiet_runs is None and agent.table is not None:
            sizes = sizes._replace(quiet_runs=affordable(_QUIET_RUNS, settings))
        if attackers is None:  # a ranked id has none
            attackers = labelled([self.given.get("attacker", settings.attacker or "spoof")])
        attacks = {label: settings.but(attacker=each) for label, each in attackers.items()}
        named = labelled([settings.detector]) if detectors is None else detectors
        if None in named.values() or not all(each.attacks() for each in attacks.values()):
            raise ValueError(
                "a benchmark needs an attacker and a detector; a network, attacked_nodes too"
            )
        entry = Entry(name, agent, "", settings.but(attacker=None), attacks, sizes)
        if own and detectors is None:
            made = make_detector(own)
            return [entry.with_detector(short_name(made), made, settings.threshold is not None)]
        return [entry.with_detector(label, each) for label, each in named.items()]

    def attack(
        self, agent: AgentRecord, attacker: Any, start: int, runs: int, horizon: int, seed: int
    ) -> Outcomes:
        attacked = self.settings.but(attacker=attacker, attack_start=start)
        found = make_runs(agent, attacked, runs, horizon, seed)
        return found.delays, found.alarmed

    def is_blind(self, attacker: Any) -> bool:
        return is_blind(self.settings.but(attacker=attacker))

    def scenes(self, agent: AgentRecord, start: int, seed: int) -> Iterator[tuple[Any, int]]:
        attacker = self.settings.attacker or "spoof"  # a ranked id has none
        settings = self.settings.but(attacker=attacker, reward="evidence")
        if not settings.attacks():
            raise ValueError("a film needs an attacker, and on a network attacked_nodes")
        table = table_of(agent)
        settings = settings.but(attack_start=start, report_statistic=True)
        simulation = settings.table_simulation(1, table)
        simulation.begin([0], episode_keys(np.random.default_rng(seed), 1))
        renderer = settings.renderer("rgb_array", simulation)
        lane = simulation.lanes[0]
        while True:
            renderer.record()
            yield renderer.render(0), int(lane["detection_delay"])
            if lane["terminated"]:
                return
            simulation.follow(table)
            simulation.step()

    def but(
        self, settings: Settings | None = None, caveats: Any = (), notes: Any = (), **more: Any
    ) -> "FiniteTask":
        """With other settings, or with more to say."""
        said: dict[str, Any] = {
            "caveats": [*self.caveats, *caveats],
            "notes": [*self.notes, *notes],
        }
        return dataclasses.replace(self, settings=settings or self.settings, **said | more)

    def _priced_parts(self, figures: Overhead) -> dict[str, float]:
        prices = self.settings.prices
        delay, mtbfa = figures.delay.value, figures.mtbfa.value
        return {"delay": prices.of_delay(delay), "false alarms": prices.alarm_price / mtbfa}

    def _on_grid(self, agent: AgentRecord, mtbfa: float | None) -> "FiniteTask":
        """At the CUSUM's threshold, with the worst attacker's delay from a random moment."""
        settings = self.settings
        if math.isfinite(settings.run_length):
            raise AssumptionError("the plant runs away in the end")
        table: Any = with_table(agent, exactly=False).table
        found = best_scored(table, [settings], mtbfa)
        loss, delay = found.figures["control_loss"], found.figures["late_worst_delay"]
        parts = Figures(loss, delay, 1 / found.figures["mtbfa"])
        figures = Overhead.exact(parts, settings.prices, found.caveats)._replace(
            extras={"longest_delay": found.figures["worst_delay"]},
            rankable=found.rankable,
            delay_error=found.grid_error["late_worst_delay"],
        )
        notes = list(found.notes)
        if math.isfinite(delay):
            error = found.grid_error["score"] * max(1, settings.delay_price / DELAY_PRICE)
            notes.append(
                f"the figures are from a grid; half its cells move the overhead by {error:.1g}"
            )
        detector = adapted(settings.made_detector()).made_for(table)
        settings = settings.but(detector=detector, threshold=found.figures["threshold"])
        return self.but(settings, notes=notes, on_grid=figures)


class NetworkTask(FiniteTask):
    """A network's best control is unknown, so its total has the cost, and not a control loss."""

    def make_env(self) -> gym.Env:
        return NetworkEnv(**self.settings.arguments())

    def totals(self, figures: Overhead) -> dict[str, Estimate]:
        loss = Estimate(*(each - self.settings.optimum.cost for each in figures.cost))
        return {"total": figures.total, "cost": figures.cost, "control_loss": loss}

    def parts(self, figures: Overhead) -> dict[str, float]:
        return self._priced_parts(figures)  # its cost has no zero


def finite_task(settings: Settings, **fields: Any) -> FiniteTask:
    """Of the kind that the settings are."""
    return (NetworkTask if settings.layout else FiniteTask)(settings, **fields)


def _countdown_notes(agent: AgentRecord, settings: Settings, mtbfa: float | None) -> list[str]:
    notes = []
    if mtbfa is not None and agent.answers is not None and agent.answers.reactive:
        notes.append(
            "it reads the suspicion on the scale of its own threshold, and not of the one for mtbfa"
        )
    notes += overhead.other_bets_notes(agent.table, settings)
    if settings.audit_rate or len(parts_of(settings.made_detector())) > 1:
        notes.append("the delays are those of the first countdown alone, so they are bounds")
    if settings.varies and agent.wrap:
        notes.append("its wrappers can read the reward and the info, which give the plant away")
    return notes


def optimum_of(settings: Settings) -> float | None:
    """Known for a lone countdown on one plant."""
    countdown = settings.countdown()
    if countdown is None or not settings.exact or len(parts_of(settings.made_detector())) > 1:
        return None
    if any(math.isfinite(one.run_length) for one in settings.on_each_plant()):
        return None
    betting = countdown.betting()
    optimum = _least_overhead(
        settings.mdp, betting, settings.strengths, settings.true_plants, settings.prices
    )
    return None if optimum is None else settings.with_audits(optimum)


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
