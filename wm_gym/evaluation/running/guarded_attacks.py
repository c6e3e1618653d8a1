"""Attacks on a guarded task. Each has a *twin*: the same episode, from its seed, with no attack."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from wm_gym import _checks as check
from wm_gym._defaults import GUARD
from wm_gym._progress import Progress, part
from wm_gym._specs import plain
from wm_gym.agents.record import AgentRecord, warn_of
from wm_gym.agents.seeding import seed_for
from wm_gym.attacks.library import Replay
from wm_gym.engine.lanes import MAX_STEPS
from wm_gym.evaluation.running import intervals
from wm_gym.evaluation.running.intervals import Estimate, Row, flattened
from wm_gym.evaluation.running.measuring import GIVEN, Sizes, attack_figures
from wm_gym.evaluation.running.runner import MAX_RUNS, Runs
from wm_gym.guarded.channel import Plan
from wm_gym.guarded.defender import Defender

OWN = "own"  # as an attacker: the environment's
_RUNS = 100
_QUIET_RUNS, _QUIET_HORIZON = 20, 5000


class _Episode(NamedTuple):
    """The one in which an attack starts. It ends after `last_step` steps of its run."""

    total: float
    prices: float  # that have come off the total
    terminated: bool
    last_step: int


class _Watch:
    """One run's alarms from the step `start`, up to the first that counts, or to the horizon."""

    def __init__(self, defender: Defender, start: int, horizon: int, attacked: bool) -> None:
        self._batch, self._horizon, self._attacked = defender.batch, horizon, attacked
        self.steps = -start
        self.delay = self.false_alarms = self.false_reports = 0
        self.alarmed = False
        self.found_at = math.inf  # the step of that alarm, be it past the horizon

    @property
    def is_over(self) -> bool:
        return self.alarmed or self.steps >= self._horizon

    def add(self, step: int) -> None:
        batch, infos = self._batch, self._batch.infos
        counts = infos["alarm"][0] and not (self._attacked and infos["false_alarm"][0])
        if not self.is_over:
            self.steps += 1
            self.alarmed = bool(counts)
            self.false_alarms += infos["false_alarm"].item()
            if infos["under_attack"][0]:
                self.delay += 1
                self.false_reports += not np.array_equal(batch.reports, batch.truths)
        if counts:
            self.found_at = min(self.found_at, step)
            batch.end_attacks()


class GuardedAttacks:
    """One agent's runs. Run `i` has the same seed under each attacker.

    The `horizon` also cuts an episode that has no time limit.
    """

    def __init__(
        self, defender: Defender, runs: int | None, horizon: int | None, seed: int
    ) -> None:
        self._defender = defender
        usual = int(min(max(1000, 10 * defender.guard.delay), 10_000))
        self.horizon = check.integer("horizon", usual if horizon is None else horizon, 1, MAX_STEPS)
        self.runs = check.integer("runs", _RUNS if runs is None else runs, 1, MAX_RUNS)
        self._first_seed = seed_for(check.integer("seed", seed))
        self._twin = functools.cache(self._play_twin)

    def plans_of(self, attacker: Any, attack_start: Any = None, sensors: Any = None) -> list[Plan]:
        """Certain attacks. With no start, here or in the environment, they start at once."""
        batch = self._defender.batch
        if isinstance(attacker, str) and attacker == OWN:
            with self._defender.frozen():
                self._defender.start(self._first_seed)  # which finds any attacker wrappers
            plans = [each._replace(sensors=sensors or each.sensors) for each in batch.plans]
            if not plans and (attack_start, sensors) != (None, None):
                raise ValueError('the environment has no attacker; give one, as attacker="freeze"')
        else:
            plans = batch.plans_of(attacker, None, sensors)
        if attack_start is not None:
            check.integer("attack_start", attack_start, 0, MAX_STEPS)
            plans = [each._replace(start=attack_start) for each in plans]
        return [each._replace(start=each.start or 0, probability=1) for each in plans]

    def simulate(self, plans: Sequence[Plan], progress: Progress | None = None) -> Runs:
        """With no plans, runs go up to their first false alarm."""
        start = min((each.start or 0 for each in plans), default=0)
        if plans and self._defender.batch.options.on_alarm != "recover":
            warn_of(['these figures are for on_alarm="recover"'], stacklevel=2)
        watches, harms, ended_first = [], [], []
        for run in range(self.runs):
            watches.append(watch := _Watch(self._defender, start, self.horizon, bool(plans)))
            with self._defender.frozen(plans):
                episode = self._play(run, start, watch)
            if plans:
                twin = self._twin(run, start)
                harms.append(twin.total - episode.total)
                was_in_time = watch.found_at < episode.last_step
                ended_first.append(episode.terminated and not (was_in_time or twin.terminated))
            else:
                harms.append(self._loss(run, episode))
            if progress is not None:
                progress((run + 1) / self.runs)

        def column(name: str) -> np.ndarray:
            return np.array([getattr(each, name) for each in watches])

        return Runs(
            steps=column("steps"),
            alarmed=column("alarmed"),
            delays=column("delay"),
            harm=np.array(harms),
            evidence=np.zeros(0),
            scene_misses=np.zeros(0, int),
            false_alarms=column("false_alarms"),
            false_reports=column("false_reports"),
            attacked=bool(plans),
            ended_first=np.array(ended_first, bool),
        )

    def control_loss(self) -> Estimate:
        """The return that the watermark costs."""
        losses = [self._loss(run, self._twin(run, 0)) for run in range(self.runs)]
        return intervals.mean(np.array(losses))

    def _loss(self, run: int, marked: _Episode) -> float:
        with self._defender.frozen([], paused=True):
            return self._play(run, 0).total - (marked.total + marked.prices)

    def _play_twin(self, run: int, start: int) -> _Episode:
        has_limit = self._defender.time_limit < math.inf
        if start and has_limit and start < self._twin(run, 0).last_step:
            return self._twin(run, 0)
        with self._defender.frozen([]):
            return self._play(run, start)

    def _play(self, run: int, start: int, watch: _Watch | None = None) -> _Episode:
        """To the end of the episode that has the step `start`, and until any watch is over."""
        defender = self._defender
        defender.start(self._first_seed + run)
        cut_at = start + self.horizon if defender.time_limit == math.inf else math.inf
        episode, total, prices = None, 0.0, 0.0
        for step in itertools.count(1):
            reward, terminated, truncated = defender.step()
            total, prices = total + reward, prices + defender.price_in(reward)
            if watch is not None:
                watch.add(step)
            if episode is None and step > start and (terminated or truncated or step == cut_at):
                episode = _Episode(total, prices, terminated, step)
            if episode is not None and (watch is None or watch.is_over):
                break
            if terminated or truncated:
                total = prices = 0.0
                defender.reset()
        assert episode is not None
        return episode


class GuardedEntry(NamedTuple):
    """An agent and the attackers by label, for a benchmark. Its methods are as for `Entry`."""

    name: str
    agent: AgentRecord
    task: Any
    attacks: Mapping[str, Any]
    sizes: Sizes
    detector: str = GUARD

    def try_out(self) -> None:
        trial = GuardedAttacks(self.task.defender(self.agent), 1, 1, 0)
        for attacker in self.attacks.values():
            if not (plans := trial.plans_of(attacker, 0, self.task.attack_keywords.get("sensors"))):
                raise ValueError("a benchmark needs an attacker")
            trial.simulate(plans)

    def measure(self, progress: Progress | None = None) -> list[Row]:
        sizes, defender = self.sizes, self.task.defender(self.agent)
        attacks = GuardedAttacks(defender, sizes.runs, sizes.horizon, sizes.seed)
        quiet_runs = _QUIET_RUNS if sizes.quiet_runs is None else sizes.quiet_runs
        check.integer("quiet_runs", quiet_runs, 1)
        quiet = GuardedAttacks(defender, quiet_runs, _QUIET_HORIZON, sizes.seed + 2)
        with self.agent.asked.unchanged():
            baseline = {
                "threshold": Estimate.exact(max(c.threshold for c in defender.batch.calibrations)),
                "longest_delay": Estimate.exact(defender.guard.delay),
                "mtbfa": quiet.simulate([], part(progress, 0, 0.3)).mtbfa,
                "control_loss": attacks.control_loss(),
            }
            method = {
                "runs": attacks.runs,
                "horizon": attacks.horizon,
                "quiet_runs": quiet.runs,
                "quiet_horizon": quiet.horizon,
                "plant": self.task.name,
                "intervals": GIVEN,
            }
            rows, bar = [], part(progress, 0.3, 1)
            for k, (label, attacker) in enumerate(self.attacks.items()):
                plans = attacks.plans_of(**self.task.attack_keywords | {"attacker": attacker})
                own_bar = part(bar, k / len(self.attacks), (k + 1) / len(self.attacks))
                figures = baseline | attack_figures(attacks.simulate(plans, own_bar))
                if sizes.late_start is not None:
                    late = attacks.simulate([p._replace(start=sizes.late_start) for p in plans])
                    figures |= {f"late_{key}": each for key, each in attack_figures(late).items()}
                names = {"policy": self.name, "attacker": label, "detector": self.detector}
                rows.append(names | flattened(figures) | method | {"notes": _notes_on(plans)})
        return rows

    def can_run(self, label: str) -> bool:
        return True

    def is_blind(self, label: str) -> bool:
        return self.task.is_blind(self.attacks[label])

    def about(self) -> Row:
        return {
            "keywords": {key: plain(value) for key, value in self.task.keywords.items()},
            "plant": self.task.name,
            "attackers": {label: str(plain(each)) for label, each in self.attacks.items()},
        }


def _notes_on(plans: Sequence[Plan]) -> str:
    if any(isinstance(each.attacker, Replay) and each.start == 0 for each in plans):
        return "a replay from step 0 has recorded nothing, so it is a freeze; give attack_start"
    return ""
