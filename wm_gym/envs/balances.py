"""The last stage of a step with a countdown: pay the overhead, and refill what has run out."""

from typing import NamedTuple

import numpy as np

from wm_gym._compiled import kernel, rule
from wm_gym.detectors.countdown import CountdownBank, is_usual, refill
from wm_gym.engine.lanes import mix_mean
from wm_gym.engine.true_plants import ONE_PLANT, TruePlants, first_row
from wm_gym.envs.coupling import Coupling
from wm_gym.theory.countdown import DEFAULT_PRICES, Prices, overhead


class Balances(NamedTuple):
    """A simulation's countdowns. The first is the one that rewards and infos speak of."""

    banks: tuple[CountdownBank, ...]
    alarmed: np.ndarray  # [lane]: the last step's alarm was its own, and not another node's
    ran_out: np.ndarray  # [lane], after such an alarm: the first countdown raised it
    rewarded: bool  # the reward is the overhead
    regret: np.ndarray  # [state, action], of each true plant
    par_cost: float  # what a network's cost is centred on
    prices: Prices = DEFAULT_PRICES
    plants: TruePlants = ONE_PLANT


@rule
def regret_of(lane: np.record, mixes: np.ndarray, regret: np.ndarray, plants: TruePlants) -> float:
    """That of the mix which the lane's last step announced."""
    row = first_row(lane, plants) + lane.previous_state
    return mix_mean(mixes[lane.row], regret[row])


@kernel
def read_regrets(
    lanes: np.ndarray, mixes: np.ndarray, regret: np.ndarray, plants: TruePlants, out: np.ndarray
) -> None:
    """Each lane's, for its info; 0 before its first step."""
    for i in range(len(lanes)):
        out[i] = regret_of(lanes[i], mixes, regret, plants) if lanes[i].time else 0.0


@kernel
def settle_balances(lanes: np.ndarray, balances: Balances, coupling: Coupling | None) -> None:
    """It follows `settle`."""
    if coupling is not None:
        _settle_networks(lanes, balances, coupling)
    elif is_usual(balances.banks[0]):  # the same call twice, as the compiler shortens this one
        _settle_plants(lanes, balances)
    else:
        _settle_plants(lanes, balances)
    for k in range(1, len(balances.banks)):
        for i in range(len(lanes)):
            if not lanes[i].idle:
                refill(lanes[i], balances.banks[k], balances.alarmed[lanes[i].index])


@rule
def _settle_plants(lanes: np.ndarray, balances: Balances) -> None:
    bank = balances.banks[0]
    for i in range(len(lanes)):
        lane = lanes[i]
        if lane.idle:
            continue
        if balances.rewarded:
            regret = regret_of(lane, bank.mixes, balances.regret, balances.plants)
            balance = bank.started_from[lane.index]
            lane.reward -= overhead(regret, balance, lane.alarm, balances.prices)
        _note_and_refill(lane, balances, _has_restarted(lane))


@rule
def _settle_networks(lanes: np.ndarray, balances: Balances, coupling: Coupling) -> None:
    bank, size = balances.banks[0], coupling.size
    for first in range(0, len(lanes), size):
        if lanes[first].idle:
            continue
        balance = 0.0
        alarms = 0
        for i in range(first, first + size):
            alarmed = _has_restarted(lanes[i]) and _raised_by(lanes[i], balances, coupling)
            _note_and_refill(lanes[i], balances, alarmed)
            balance += bank.started_from[i]
            alarms += alarmed
        if balances.rewarded:
            cost = lanes[first].cost - balances.par_cost
            for i in range(first, first + size):
                lanes[i].reward -= overhead(cost, balance / size, alarms / size, balances.prices)


@rule
def _note_and_refill(lane: np.record, balances: Balances, alarmed: bool) -> None:
    bank = balances.banks[0]
    balances.alarmed[lane.index] = alarmed
    if alarmed:
        balances.ran_out[lane.index] = bank.balances[lane.index] == 0
    refill(lane, bank, alarmed)


@rule
def _has_restarted(lane: np.record) -> bool:
    """An alarm that only raises the threshold, as in a calibration, restarts nothing."""
    return lane.alarm and lane.scored == 0


@rule
def _raised_by(lane: np.record, balances: Balances, coupling: Coupling) -> bool:
    """Whether a network's alarm came from this node."""
    raised = coupling.nodes[lane.index].cusum > lane.threshold
    for bank in balances.banks:
        raised |= bank.role.scale > 0 and bank.balances[lane.index] == 0
    return raised
