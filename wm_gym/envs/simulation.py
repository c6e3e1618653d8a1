"""A batch of closed loops. The single environment, the vector one and the runner all step one."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from wm_gym import _checks as check
from wm_gym._compiled import Bound
from wm_gym.attacks.forge import NO_FORGER
from wm_gym.attacks.stage import AttackStage, Defence, TimedAttacker
from wm_gym.detectors.base import BaseDetector, Detector
from wm_gym.detectors.countdown import open_balances
from wm_gym.detectors.detection import Detection
from wm_gym.engine.batch import Batch
from wm_gym.engine.lanes import TruePlants, cumulative, plant_of
from wm_gym.engine.tables import SparseKernel, make_menu, stacked_kernel
from wm_gym.envs.balances import Balances, settle_balances
from wm_gym.envs.coupling import SPARED, Coupling
from wm_gym.envs.parameters import Parameters
from wm_gym.envs.shaping import Shaping
from wm_gym.envs.step import (
    MAX_EVIDENCE,
    ON_ALARM,
    OVERHEAD_REWARDS,
    PLAN,
    REWARDS,
    OnAlarm,
    Scoring,
    Stages,
    World,
    advance,
    begin_lanes,
    settle,
)
from wm_gym.model.policy import Policy

_RESERVE = 32
MAX_COMPILED_ATTACKERS = 8  # a loop is compiled for each number of them


class Simulation(Batch):
    """Lanes with their stages. Set `choices`, or `announce` mixes, then `step`.

    Args:
        settings: the environment's keywords.
        size: the number of lanes.
        tables: the mixed actions on the menu, `[choice, state, action]`.
        known_policy: see `Batch`.
        watched: the detector whose statistic the policy sees, in place of the settings' own.
        on_alarm: in place of the settings' own.
    """

    coupling: Coupling | None = None
    balances: Balances | None = None
    varies = False  # `truth` is a list
    _truth: SparseKernel | None = None

    def __init__(
        self,
        settings: Parameters,
        size: int,
        tables: np.ndarray,
        *,
        known_policy: Policy | None = None,
        watched: BaseDetector | Detector | None = None,
        on_alarm: OnAlarm | None = None,
    ) -> None:
        super().__init__(settings.mdp, size, tables, known_policy)
        plants = settings.true_plants
        self.varies = settings.varies
        if settings.truth is not None:
            self._truth = stacked_kernel(plants)
        detector = settings.made_detector()
        if watched is None and settings.observe_statistic:
            watched = detector
        self.detection = Detection(self, detector, bool(settings.report_statistic), watched)
        self.world = World(
            start_cdf=np.concatenate([cumulative(plant.start) for plant in plants]),
            cost=np.concatenate([plant.cost for plant in plants]),
            regret=settings.regrets(),
            miss_probability=np.concatenate([plant._hook("miss_probability") for plant in plants]),
            plans=np.zeros(size, PLAN),
            plants=TruePlants(len(plants), self.mdp.n_states),
        )
        self.scoring = Scoring(
            on_alarm=int(ON_ALARM[settings.on_alarm] if on_alarm is None else on_alarm),
            reward=int(REWARDS[settings.reward]),
            shaping=bool(settings.shaping),
            optimal_cost=self._par_cost(settings),
            detection_weight=float(settings.detection_weight),
            attack_penalty=float(settings.attack_penalty),
            false_alarm_penalty=float(settings.false_alarm_penalty),
            suspicion_weight=float(settings.suspicion_weight),
            par_evidence=self._par_evidence() if settings.reward == "belief" else 0.0,
            audit_rate=float(settings.audit_rate),
            audit_cost=float(settings.audit_cost),
        )
        move = Bound(advance, self.lanes, self.choices, self.true_plant, self.menu, self.world)
        self._moving: list[Callable[[], None]] = [move]
        self._forging: list[Callable[[], None]] = []
        self._detecting: list[Callable[[], None]] = []
        self._settling: list[Callable[[], None]] = [Bound(settle, self.lanes, self.scoring)]
        self._add_balances(settings)
        self.calls: list[Callable[[], None]] = []  # all of a step; a new list if they change
        self._room = 0  # steps, before `prepare` must look at the stages again
        self._potentials: dict[float, np.ndarray] = {}  # by threshold
        self._stacks: dict[int, tuple[list[Any], list[AttackStage]]] = {}
        self.plan(slice(None), settings, settings.attacks())

    @property
    def true_plant(self) -> SparseKernel:
        """The tables that the plant moves by. `plant` has the model's."""
        return self._truth or self.plant

    @property
    def attack_stages(self) -> list[AttackStage]:
        """Those of every stack in use."""
        return [stage for _, stages in self._stacks.values() for stage in stages]

    def plan(self, which: Any, settings: Parameters, attacks: Sequence[TimedAttacker]) -> None:
        """Give the lanes `which` attackers, a schedule and a threshold, from their next episode."""
        threshold = settings.threshold_in_force
        stack = self._stack_number(attacks, threshold)
        if threshold not in self._potentials and settings.shapes_alarms:
            self._potentials[threshold] = settings.potentials()
            self._renew_shaping()
        start = -1 if settings.attack_start is None else settings.attack_start
        self.world.plans[which] = start, settings.attack_probability, threshold, stack

    def begin(self, which: Sequence[int] | np.ndarray, keys: np.ndarray) -> None:
        """Start new episodes in the lanes `which`."""
        begin_lanes(self.lanes, self.world, np.asarray(which, np.int64), keys, self.coupling)
        if self.balances is not None:
            self._open_balances()
        if len(self._stacks) > 1:
            used = np.union1d(self.lanes["stack"], self.world.plans["stack"]).tolist()
            self._stacks = {number: self._stacks[number] for number in used if number != SPARED}
            self._room = 0

    def follow(self, policy: Policy) -> None:
        """Choose each lane's next table, if the policy is what is on the menu."""
        self.choices[:] = policy.cuts.searchsorted(self.lanes["observed"])

    def observed_coordinates(self, states: np.ndarray) -> np.ndarray:
        """What each lane's agent observes, given the coordinates of its reported state."""
        return states

    def extra_infos(self) -> dict[str, np.ndarray]:
        """The info keys that only some tasks have, with a value for each lane."""
        infos = {}
        if self.balances is not None:
            infos["balance"] = self.balances.banks[0].balances.astype(np.int64)
            infos["regret"] = self.regrets().copy()
        if self.varies:
            infos["true_plant"] = self.drawn_plants()
        return infos

    def drawn_plants(self) -> np.ndarray:
        """The place of each lane's true plant in the list `truth`."""
        return plant_of(self.lanes["key"], self.world.plants.n_plants).astype(np.int64)

    def regrets(self) -> np.ndarray:
        """What each lane's last step added to the overhead, beside its balance and its alarm."""
        return self.lanes["regret"]

    def balance(self) -> int:
        """What the first lane's countdown starts its next step from."""
        assert self.balances is not None
        self._open_balances()  # the runner begins its episodes in compiled code
        return int(self.balances.banks[0].balances[0])

    def step(self) -> None:
        """One step of every lane that is not idle: `move`, `forge`, `detect` and `settle`."""
        self.prepare()
        for stage in self.calls:
            stage()

    def move(self) -> None:
        """Flip the secret coin, and move the plant."""
        self.prepare()
        for stage in self._moving:
            stage()

    def forge(self) -> None:
        """Pass the report through the attackers."""
        for stage in self._forging:
            stage()

    def detect(self) -> None:
        """Add the reported move to the detector's statistic."""
        for stage in self._detecting:
            stage()

    def settle(self) -> None:
        """Act on any alarm, and pay the reward."""
        for stage in self._settling:
            stage()

    def prepare(self) -> None:
        """Make room for a step. A GLR whose history has grown has a new stage."""
        if self._room == 0:
            self._room = self.detection.reserve(_RESERVE)
            self._forging = [call for attack in self.attack_stages for call in attack.calls]
            self._detecting = [stage.score for stage in self.detection.stages]
            calls = self._moving + self._forging + self._detecting + self._settling
            if calls != self.calls:
                self.calls = calls
        self._room -= 1

    def stages(self, own_scratch: bool = False) -> Stages | None:
        """The argument of the compiled `step`; None if a stage has to be called from Python."""
        attacks = self.attack_stages
        banks = self.detection.banks(own_scratch)
        if banks is None or len(attacks) > MAX_COMPILED_ATTACKERS:
            return None
        if not all(each.compiled for each in attacks):
            return None
        forgers = tuple(each.forger for each in attacks) or (NO_FORGER,)
        return Stages(
            self.plant,
            self.true_plant,
            self.menu,
            self.world,
            self.scoring,
            forgers,
            banks,
            self.balances,
        )

    def _add_balances(self, settings: Parameters) -> None:
        """The stage that a countdown needs, if there is one."""
        banks = self.detection.countdowns
        rewarded = settings.reward in OVERHEAD_REWARDS
        if not banks:
            if rewarded:
                raise ValueError(
                    f"reward={settings.reward!r} charges the balance of a countdown, so it needs "
                    f"detector='countdown'; got detector={settings.detector!r}"
                )
            return
        size = len(self.lanes)
        self.balances = Balances(
            banks=banks,
            alarmed=np.zeros(size, bool),
            ran_out=np.zeros(size, bool),
            rewarded=rewarded,
            par_cost=self.scoring.optimal_cost,
            prices=settings.prices,
        )
        self._settling.append(Bound(settle_balances, self.lanes, self.balances, self.coupling))
        self._open_balances = Bound(open_balances, self.lanes, banks[0])

    def _renew_shaping(self) -> None:
        assert self.balances is not None
        fixed_rows = len(self.menu.mixes) - len(self.lanes)
        tables = self._potentials.values()
        shaping = Shaping.of(tables, self.true_plant, self.world.plants, fixed_rows)
        self.balances = self.balances._replace(shaping=shaping)
        self._settling[-1] = Bound(settle_balances, self.lanes, self.balances, self.coupling)
        self._room = 0

    def _stack_number(self, attacks: Sequence[TimedAttacker], threshold: float) -> int:
        """That of the stages for these attackers, which are made if there are none yet."""
        made_for: list[Any] = list(attacks)
        if any(each.adapts for each in attacks):
            made_for.append(threshold)
        for number, (known, _) in self._stacks.items():
            if _same(known, made_for):
                return number
        number = next(k for k in itertools.count() if k not in self._stacks)
        check.integer("the number of different attackers", number, 0, SPARED - 1)
        defence = Defence(self.detection, threshold)
        stages = [AttackStage(self, each, k, number, defence) for k, each in enumerate(attacks)]
        self._stacks[number] = made_for, stages
        self._room = 0
        return number

    def _par_cost(self, settings: Parameters) -> float:
        """What rewards are centred on."""
        return settings.optimal_cost

    def _par_evidence(self) -> float:
        """Half the evidence of an even mix, averaged over the states."""
        even = np.full(self.mdp.cost.shape, 1 / self.mdp.n_actions)
        return float(make_menu(self.plant, even).evidence.clip(max=MAX_EVIDENCE).mean() / 2)


def _same(stack: list[Any], other: list[Any]) -> bool:
    """Attackers must be the same objects, and thresholds equal."""
    if len(stack) != len(other):
        return False
    pairs = zip(stack, other, strict=True)
    return all(a is b or (isinstance(a, float) and a == b) for a, b in pairs)
