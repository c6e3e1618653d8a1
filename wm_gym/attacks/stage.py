"""An attacker at work on a batch of lanes."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from wm_gym import _checks as check
from wm_gym._compiled import Bound
from wm_gym.attacks.forge import (
    MEMORY,
    NO_RESPONSES,
    NO_TABLE,
    Forger,
    Kind,
    Responses,
    Table,
    forge,
)
from wm_gym.attacks.library import (
    Attacker,
    CompiledAttacker,
    Intercept,
    Intermittent,
    Replay,
    Shadow,
    Stealth,
    Worst,
)
from wm_gym.detectors.countdown import Countdown
from wm_gym.detectors.detection import Detection
from wm_gym.detectors.loops import loop_of
from wm_gym.engine.batch import Batch
from wm_gym.engine.lanes import FIRST_ATTACKER, STREAMS, cumulative
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy
from wm_gym.theory.countdown import Game
from wm_gym.theory.rates import certificate
from wm_gym.theory.worst_attacker import responses

MAX_STACK = (STREAMS - FIRST_ATTACKER) // 2


class TimedAttacker(NamedTuple):
    """An attacker, and the step at which it starts; None follows the environment's schedule."""

    attacker: CompiledAttacker | Attacker
    start: int | None = None

    @property
    def adapts(self) -> bool:
        """Whether it is made for one threshold."""
        return isinstance(getattr(self.attacker, "attacker", self.attacker), Worst)


class Defence(NamedTuple):
    """What the worst attacker plays against: a detector at work, and its threshold."""

    detection: Detection
    threshold: float


class AttackStage:
    """Its `calls` pass every lane's next report through the attacker."""

    def __init__(
        self, batch: Batch, attack: TimedAttacker, position: int, stack: int, defence: Defence
    ) -> None:
        if position >= MAX_STACK:
            raise ValueError(f"at most {MAX_STACK} attackers can be stacked")
        attacker: Any = attack.attacker
        pauses = Intermittent(on=1, off=0)
        if isinstance(attacker, Intermittent):
            attacker, pauses = attacker.attacker, attacker
        kind = attacker.kind if isinstance(attacker, CompiledAttacker) else Kind.PYTHON
        mdp, size = batch.mdp, len(batch.lanes)

        steering = np.ones(mdp.n_states)
        if isinstance(attacker, Stealth):
            policy = batch.known_policy if attacker.policy is None else attacker.policy
            if isinstance(policy, Policy):  # it means to keep a reactive one at its first level
                policy = policy.probabilities
            steering = steering if policy is None else certificate(mdp, policy).vector
        best, statistics = NO_RESPONSES, np.zeros(0)
        if isinstance(attacker, Worst):
            target = attacker.policy or batch.known_policy
            best, statistics = _best_response(batch.mdp, defence, target, attacker.cells)
        length = attacker.length if isinstance(attacker, Replay) else 0
        check.fits("the replay attacker's tape", 4 * size * length)

        self.forger = Forger(
            kind=int(kind),
            stack=stack,
            stream=FIRST_ATTACKER + 2 * position,
            start=-1 if attack.start is None else attack.start,
            on=int(pauses.on or 0),
            period=int(pauses.on + pauses.off) if pauses.on and pauses.off else 0,
            pause_above=math.inf if pauses.pause_above is None else float(pauses.pause_above),
            table=_table(attacker if kind == Kind.TABLE else None, mdp),
            cover=_table(Shadow() if pauses.cover else None, mdp),
            steering=steering,
            responses=best,
            statistics=statistics,
            tape=np.zeros((size, length), np.uint32),
            memory=np.zeros(size, MEMORY),
        )
        self.compiled = kind != Kind.PYTHON
        self._batch = batch
        self._forge = Bound(forge, batch.lanes, batch.plant, batch.menu, self.forger)
        self._original = None if self.compiled else attacker
        self._copies: dict[int, Any] = {}

    @property
    def calls(self) -> list[Callable[[], None]]:
        """What to call at each step."""
        return [self._forge] if self.compiled else [self._forge, self._ask_all]

    def _ask_all(self) -> None:
        for i in self._batch.busy():
            if self._batch.lanes["stack"][i] == self.forger.stack:
                self._ask_python(i)

    def _ask_python(self, i: int) -> None:
        mdp, lane, memory = self._batch.mdp, self._batch.lanes[i], self.forger.memory[i]
        if lane["time"] == 0:
            self._copies[i] = copy.deepcopy(self._original)
            if hasattr(self._copies[i], "reset"):
                rng = np.random.default_rng([int(lane["key"]), self.forger.stream])
                self._copies[i].reset(mdp, rng)
        attacker = self._copies[i]
        intercept = Intercept(
            time=int(lane["time"]),
            previous_state=int(memory["before"]),
            state=int(memory["now"]),
            last_report=int(memory["last"]),
            mix=self._batch.menu.mixes[lane["row"]].copy(),
        )
        if memory["forging"]:
            name = f"the report of {type(attacker).__name__}.forge"
            report = check.integer(name, attacker.forge(intercept), 0, mdp.n_states - 1)
            lane["next_report"] = memory["output"] = report
        elif hasattr(attacker, "observe"):
            attacker.observe(intercept)


def _best_response(
    mdp: FiniteMDP, defence: Defence, policy: Any, cells: int
) -> tuple[Responses, np.ndarray]:
    """The worst attacker's table, and the array of the lanes' values that it looks up."""
    detection, threshold = defence
    if not isinstance(detection.detector, Countdown):
        loop = loop_of(detection.detector, mdp, policy)
        threshold = check.number("the threshold, for worst,", threshold)
        return Responses(*responses(loop, threshold, cells)), detection.stages[0].bank.sums
    game = Game.of(mdp, detection.detector.changed(threshold=threshold).betting())
    # Where some report is impossible, that is the best one against every policy.
    if policy is None:
        policy = Policy(np.full(mdp.cost.shape, 1 / mdp.n_actions))
    policy.check_fits(mdp)
    reports = game.chain(game.mixes_of(policy)).best_response().reports
    by_balance = np.column_stack([reports[:, -1], reports])  # 0 stands for a fresh start
    return Responses(by_balance, per_nat=1.0), detection.stages[0].bank.balances


def _table(attacker: CompiledAttacker | None, mdp: FiniteMDP) -> Table:
    if attacker is None:
        return NO_TABLE
    (law := attacker.report_law(mdp, None)).check_fits(mdp.n_states)
    return Table(np.ascontiguousarray(law.index, np.int32), cumulative(law.rows))
