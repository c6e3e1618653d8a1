"""The last stage of a step with a countdown: pay the overhead, and refill what has run out."""

from typing import NamedTuple

import numpy as np

from wm_gym._compiled import kernel, rule
from wm_gym.detectors.countdown import CountdownBank, is_usual, refill
from wm_gym.envs.coupling import Coupling
from wm_gym.envs.shaping import Shaping, shaped_alarms
from wm_gym.theory.countdown import Prices, overhead


class Balances(NamedTuple):
    """A simulation's countdowns. The first is the one that rewards and infos speak of."""

    banks: tuple[CountdownBank, ...]
    alarmed: np.ndarray  # [lane]: the last step's alarm was its own, and not another node's
    ran_out: np.ndarray  # [lane], after such an alarm: the first countdown raised it
    rewarded: bool  # the reward is the overhead
    par_cost: float  # what a network's cost is centred on
    prices: Prices
    shaping: Shaping | None = None


@kernel
def settle_balances(lanes: np.ndarray, balances: Balances, coupling: Coupling | None) -> None:
    """It follows `settle`."""
    if coupling is not None:
        _settle_networks(lanes, balances, coupling)
    elif is_usual(balances.banks[0]):  # the same call twice, as the compiler shortens this one
        _settle_plants(lanes, balances, balances.shaping)
    else:
        _settle_plants(lanes, balances, balances.shaping)
    for k in range(1, len(balances.banks)):
        for i in range(len(lanes)):
            if not lanes[i].idle:
                refill(lanes[i], balances.banks[k], balances.alarmed[lanes[i].index])


@rule
def _settle_plants(lanes: np.ndarray, balances: Balances, shaping: Shaping | None) -> None:
    bank = balances.banks[0]
    for i in range(len(lanes)):
        lane = lanes[i]
        if lane.idle:
            continue
        if balances.rewarded:
            alarms = 1.0 * lane.alarm if shaping is None else shaped_alarms(lane, bank, shaping)
            balance = bank.started_from[lane.index]
            lane.reward -= overhead(lane.regret, balance, alarms, balances.prices)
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
