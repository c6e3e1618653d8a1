"""The countdown: a gambler who pays 1 for each step, and bets the rest on the secret coin.

Whatever is reported, the mean stake is at most `balance - 1`. So an attacker who can't see the coin
lasts at most `balance` steps on average. `theory/bets.py` has the stakes.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from wm_gym import _checks as check
from wm_gym._balance import pay, refilled
from wm_gym._compiled import kernel, rule
from wm_gym._defaults import BALANCE, BOLDNESS, DOUBT
from wm_gym._files import PathLike
from wm_gym._specs import parse_spec
from wm_gym.detectors.base import BaseDetector, Default, Stage
from wm_gym.detectors.verdict import Role, submit
from wm_gym.engine.batch import Batch
from wm_gym.engine.lanes import ROUNDING, Index, uniform
from wm_gym.engine.tables import SparseKernel
from wm_gym.model.policy import Policy, as_policy
from wm_gym.theory.bets import Bets, Betting, lottery, winnings

_SLACK = 1e-9  # for a share of a combined threshold that is whole but for rounding


@dataclasses.dataclass(frozen=True)
class Countdown(BaseDetector):
    """A detector whose delay is guaranteed. Its statistic is `threshold - balance`.

    It alarms when the balance is 0. No attacker who is blind to the coin lasts longer than the
    balance on average, under any policy, and however wrong the model is.

    Args:
        threshold: the first and the largest balance, a whole number from 1 up.
        boldness: how strongly it favours the actions that explain a report. 0 makes no bets.
        doubt: added to the chance of each move, so that no stake is 0.
        policy: a `Policy` with a `worth` table, its file, or `zoo:best-bets`. The stakes then
            follow from that table, and `threshold` and `doubt` are by default the policy's.
    """

    threshold: float = Default(BALANCE)
    boldness: float = Default(BOLDNESS)
    doubt: float = Default(DOUBT)
    policy: Policy | PathLike | None = None
    needs_mixes = True

    def __post_init__(self) -> None:
        if self.policy is not None:
            self._take_up_policy()
        self.betting()  # which checks the options

    def betting(self) -> Betting:
        """Its options, for the exact figures."""
        worth = self.policy.worth if isinstance(self.policy, Policy) else None
        return Betting(self.threshold, self.boldness, self.doubt, worth)  # type: ignore[arg-type]

    def countdown(self) -> "Countdown":
        return self

    def stage(self, batch: Batch, role: Role, exact: bool) -> Stage:
        count = len(batch.lanes)
        bank = CountdownBank(
            role=role,
            own_threshold=float(self.threshold),
            bets=self.betting().bets(batch.plant),
            mixes=batch.menu.mixes,
            balances=np.zeros(count),
            started_from=np.zeros(count),
            reached=np.zeros((count, batch.mdp.n_actions), np.int64),
        )
        return Stage(batch, bank)

    def spec(self) -> str | None:
        if self.policy is not None:
            return None
        return self.betting().name

    def record(self) -> Any:
        return self.spec() or self

    def name(self) -> str:
        if self.policy is None:
            return self.betting().name
        return f"{self.betting().name},policy={as_policy(self.policy)._name}"

    def has_statistic_of(self, other: BaseDetector) -> bool:
        if not isinstance(other, Countdown):
            return False
        ours, theirs = self.betting(), other.betting()
        same_options = (ours.boldness, ours.doubt) == (theirs.boldness, theirs.doubt)
        return same_options and check.same(ours.worth, theirs.worth)

    def share_of(self, threshold: float, scale: float) -> float:
        if scale == 1:
            return check.balance(threshold)
        return check.balance(whole_share(threshold, scale))

    def statistic_levels(self, most: float) -> tuple[np.ndarray, np.ndarray]:
        values = np.arange(min(self.threshold, most + 1.0))
        return values, values[1:] - 0.5

    def reactive_policy(self, cuts: np.ndarray, tables: np.ndarray) -> Policy:
        return self.betting().policy(cuts, tables)

    def _take_up_policy(self) -> None:
        policy = as_policy(self.policy)  # type: ignore[arg-type]
        if policy.worth is None:
            raise ValueError(
                "countdown,policy= needs a policy with a worth table, such as zoo:best-bets or one "
                "from wm-gym design --best-bets; this one has none"
            )
        if not isinstance(self.boldness, Default):
            raise ValueError("a countdown that bets by a policy's worth table has no boldness")
        vars(self)["policy"] = policy
        for name, value in parse_spec(policy.detector)[1].items():
            if isinstance(getattr(self, name), Default):
                vars(self)[name] = Default(check.number(name, value))


class CountdownBank(NamedTuple):
    """A countdown, for a batch of lanes."""

    role: Role
    own_threshold: float  # for one that a policy watches, and that raises no alarms
    bets: Bets
    mixes: np.ndarray  # the menu's
    balances: np.ndarray  # [lane], once the episode has had a step
    started_from: np.ndarray  # [lane]: the balance before the last step
    reached: np.ndarray  # [lane, action]: scratch for `lottery`

    @staticmethod
    @kernel
    def score(lanes: np.ndarray, plant: SparseKernel, bank: "CountdownBank") -> None:
        """Pay for each lane's step, settle its bet, and submit the statistic."""
        if is_usual(bank):  # the same call twice, as the compiler shortens this one
            _score(lanes, bank)
        else:
            _score(lanes, bank)


@rule
def is_usual(bank: CountdownBank) -> bool:
    """Whether it is alone, with proportional stakes on two actions."""
    alone = bank.role.alone and bank.role.scale > 0
    return alone and len(bank.bets.corners) == 0 and bank.mixes.shape[1] == 2


@rule
def _score(lanes: np.ndarray, bank: CountdownBank) -> None:
    for k in range(len(lanes)):
        lane = lanes[k]
        if lane.idle:
            continue
        before = balance_of(lane, bank)
        threshold = threshold_of(lane, bank)
        after = pay(before)
        if not lane.jump:
            after = winnings(_lottery(lane, bank, before), uniform(lane, ROUNDING), threshold)
        bank.started_from[lane.index] = before
        bank.balances[lane.index] = after
        submit(lane, bank.role, threshold - after)
        if after == 0 and bank.role.scale > 0:
            lane.alarm = True


@rule
def _lottery(lane: np.record, bank: CountdownBank, balance: float) -> tuple[float, float, float]:
    reached = bank.reached[lane.index]
    if len(bank.bets.corners):
        for each in range(len(reached)):
            reached[each] = 0
    action = np.uint64(lane.applied_action)
    mix = bank.mixes[lane.row]
    return lottery(bank.bets, mix, lane.report, lane.next_report, action, balance, reached)


@rule
def mean_after_bet(
    lane: np.record, bank: CountdownBank, report: Index, chances: np.ndarray, values: np.ndarray
) -> float:
    """The mean of `values[balance]` after the last step, over its coin, had it led to `report`.

    Each action is weighed by its chance of that report. A balance past the last value takes that.
    """
    mix, reached = bank.mixes[lane.row], bank.reached[lane.index]
    state, balance = lane.previous_state, bank.started_from[lane.index]
    for action in range(len(mix)):
        reached[action] = 0
    last = len(values) - 1.0
    mean = 0.0
    for action in range(len(mix)):
        low, high, chance = lottery(bank.bets, mix, state, report, action, balance, reached)
        lost, won = values[int(min(low, last))], values[int(min(high, last))]
        mean += mix[action] * chances[action] * ((1 - chance) * lost + chance * won)
    return mean


@rule
def whole_share(threshold: float, scale: float) -> float:
    """A countdown's part of a combined threshold, rounded down."""
    return max(1.0, np.floor(threshold / scale + _SLACK))


@rule
def threshold_of(lane: np.record, bank: CountdownBank) -> float:
    """The largest balance in a lane's episode."""
    if bank.role.alone and bank.role.scale > 0:
        return lane.threshold
    if bank.role.scale > 0:
        return whole_share(lane.threshold, bank.role.scale)
    return bank.own_threshold


@rule
def balance_of(lane: np.record, bank: CountdownBank) -> float:
    """What the lane's next step starts from."""
    if lane.time == 0:
        return threshold_of(lane, bank)
    return bank.balances[lane.index]


@rule
def refill(lane: np.record, bank: CountdownBank, alarmed: bool) -> None:
    """After a step: restart if the balance has run out, or if the lane has `alarmed`."""
    threshold = threshold_of(lane, bank)
    left = 0.0 if alarmed else bank.balances[lane.index]
    bank.balances[lane.index] = refilled(left, threshold)
    if bank.role.watched:
        lane.observed = threshold - bank.balances[lane.index]


@kernel
def open_balances(lanes: np.ndarray, bank: CountdownBank) -> None:
    """Write the balances of the episodes that have just begun, for Python to read."""
    for i in range(len(lanes)):
        bank.balances[i] = balance_of(lanes[i], bank)
