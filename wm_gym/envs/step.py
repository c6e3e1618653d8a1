"""The compiled rules of an episode. A step is `advance`, the attackers, the detector, `settle`.

With a countdown, `settle_balances` follows.
"""

import enum
import math
from typing import NamedTuple

import numpy as np

from wm_gym._compiled import kernel, record, rule
from wm_gym.attacks.forge import forge
from wm_gym.detectors.base import score_all
from wm_gym.detectors.verdict import judge, restart
from wm_gym.engine.lanes import (
    AUDIT,
    COIN,
    NEVER,
    ONSET,
    PLANT,
    SCHEDULE,
    START,
    TruePlants,
    first_row,
    mix_mean,
    pick,
    second_uniform,
    uniform,
)
from wm_gym.engine.tables import Menu, SparseKernel, next_state
from wm_gym.envs.balances import Balances, settle_balances
from wm_gym.envs.coupling import Coupling, couple, fuse, join, key_of

ONSET_RANGE = 1000
# Evidence is infinite where no report suits every mixed action, and a reward must be finite.
MAX_EVIDENCE = 20.0
MAX_RISEN = 1000.0  # likewise for a statistic, if there is no threshold to cut it


class OnAlarm(enum.IntEnum):
    """What follows an alarm."""

    RECOVER = 0
    CONTINUE = 1
    TERMINATE = 2
    RAISE_THRESHOLD = 3  # to the statistic, with no restart: one run then tries every threshold


class Reward(enum.IntEnum):
    """What is added to minus the regret, or with no shaping to `optimal_cost - cost`."""

    EVIDENCE = 0
    ALARM = 1
    BELIEF = 2
    RISE = 3  # which takes its place under attack
    OVERHEAD = 4  # which takes its place, and is charged by `settle_balances`


ON_ALARM = {mode.name.lower(): mode for mode in OnAlarm if mode != OnAlarm.RAISE_THRESHOLD}
REWARDS = {reward.name.lower(): reward for reward in Reward} | {"quiet-overhead": Reward.OVERHEAD}
OVERHEAD_REWARDS = ("overhead", "quiet-overhead")  # the second is for a network

PLAN = record(
    {
        "attack_start": np.int64,  # -1 draws it
        "attack_probability": np.float64,
        "threshold": np.float64,
        "stack": np.int64,
    }
)


class World(NamedTuple):
    """The true plant's start, costs and scene, and the plan of each lane's next episode.

    With several true plants, each table has their states one under the other; see `first_row`.
    """

    start_cdf: np.ndarray  # [state]
    cost: np.ndarray  # [state, action]
    regret: np.ndarray  # [state, action]
    miss_probability: np.ndarray  # [state]
    plans: np.ndarray  # [lane] of PLAN
    plants: TruePlants


class Scoring(NamedTuple):
    """What follows from a step."""

    on_alarm: int
    reward: int
    shaping: bool
    optimal_cost: float
    detection_weight: float
    attack_penalty: float
    false_alarm_penalty: float
    suspicion_weight: float
    par_evidence: float
    audit_rate: float
    audit_cost: float


class Stages(NamedTuple):
    """What a step needs, if all its stages are compiled."""

    plant: SparseKernel  # the model
    true_plant: SparseKernel
    menu: Menu
    world: World
    scoring: Scoring
    forgers: tuple
    banks: tuple
    balances: Balances | None


@rule
def step(lanes: np.ndarray, choices: np.ndarray, stages: Stages, coupling: Coupling | None) -> None:
    """`Simulation.step`, for compiled loops."""
    advance(lanes, choices, stages.true_plant, stages.menu, stages.world)
    if coupling is not None:
        couple(lanes, coupling)
    for forger in stages.forgers:
        forge(lanes, stages.plant, stages.menu, forger)
    score_all(lanes, stages.plant, stages.banks)
    if coupling is not None:
        fuse(lanes, coupling)
    settle(lanes, stages.scoring)
    _settle_any_balances(lanes, stages.balances, coupling)


@rule
def _settle_any_balances(
    lanes: np.ndarray, balances: Balances | None, coupling: Coupling | None
) -> None:
    if balances is not None:  # numba drops such a branch only for an argument
        settle_balances(lanes, balances, coupling)


@kernel
def begin_lanes(
    lanes: np.ndarray,
    world: World,
    which: np.ndarray,
    keys: np.ndarray,
    coupling: Coupling | None = None,
) -> None:
    """Start an episode in each of the lanes, or the networks, `which`."""
    for k in range(len(which)):
        begin_episode(lanes, world, which[k], keys[k], coupling)


@rule
def begin_episode(
    lanes: np.ndarray, world: World, which: int, key: int, coupling: Coupling | None
) -> None:
    """Start the episode that `key` stands for, in one lane or one network."""
    if coupling is None:
        _begin(lanes[which], world, world.plans[which], key)
    else:
        for node in range(coupling.size):
            i = which * coupling.size + node
            _begin(lanes[i], world, world.plans[i], key_of(lanes[i], key, node))
        join(lanes, coupling, which * coupling.size)


@rule
def _begin(lane: np.record, world: World, plan: np.record, key: int) -> None:
    lane.key, lane.time = key, 0
    first = np.int64(first_row(lane, world.plants))
    start_cdf = world.start_cdf[first : first + len(world.cost) // world.plants.n_plants]
    lane.true_state = lane.report = pick(start_cdf, uniform(lane, START))
    lane.onset = plan.attack_start
    if plan.attack_start < 0:
        attacked = uniform(lane, SCHEDULE) < plan.attack_probability
        lane.onset = int(uniform(lane, ONSET) * ONSET_RANGE) if attacked else NEVER
    lane.alarm = lane.false_alarm = lane.under_attack = lane.scene_miss = False
    lane.compromised = lane.jump = lane.terminated = lane.idle = lane.audited = False
    lane.cusum = lane.cost = lane.regret = lane.evidence = lane.reward = lane.suspicion = 0.0
    lane.alarms = lane.false_alarms = lane.forged = 0
    lane.applied_action = lane.detection_delay = lane.recovered = -1
    lane.threshold, lane.stack = plan.threshold, plan.stack
    restart(lane)


@kernel
def advance(
    lanes: np.ndarray, choices: np.ndarray, plant: SparseKernel, menu: Menu, world: World
) -> None:
    """Flip the coin, move the plant, and put its true state on the channel."""
    for i in range(len(lanes)):
        lane = lanes[i]
        if lane.idle:
            continue
        if choices[i] >= 0:
            lane.row = choices[i] * len(plant.slots) + lane.report
        state = np.uint64(lane.true_state)
        first = first_row(lane, world.plants)
        action = pick(menu.cdf[lane.row], uniform(lane, COIN))
        move, scene = uniform(lane, PLANT), second_uniform(lane, PLANT)
        successor = next_state(plant, first + state, action, move)
        lane.previous_state, lane.true_state, lane.next_report = state, successor, successor
        lane.applied_action = action
        lane.cost = world.cost[first + state, action]
        lane.regret = mix_mean(menu.mixes[lane.row], world.regret[first + state])
        lane.honest = lane.report == state and not lane.jump
        lane.evidence = min(menu.evidence[lane.row], MAX_EVIDENCE)
        lane.scene_miss = scene < world.miss_probability[first + successor]
        lane.under_attack = lane.alarm = False
        lane.cusum = 0.0


@kernel
def settle(lanes: np.ndarray, scoring: Scoring) -> None:
    """Deliver the report, act on any alarm, and pay the reward."""
    for i in range(len(lanes)):
        lane = lanes[i]
        if lane.idle:
            continue
        lane.report = lane.next_report
        lane.forged += lane.under_attack
        lane.compromised |= lane.under_attack
        if lane.jump:
            lane.jump = False
        else:
            judge(lane)
        if scoring.audit_rate > 0:
            lane.audited = uniform(lane, AUDIT) < scoring.audit_rate
            lane.alarm |= lane.audited and lane.report != lane.true_state
        lane.false_alarm = lane.alarm and not lane.compromised
        reached = lane.observed
        if lane.alarm:
            _respond(lane, scoring.on_alarm)

        lane.reward = -lane.regret if scoring.shaping else scoring.optimal_cost - lane.cost
        if scoring.reward == Reward.EVIDENCE:
            lane.reward += scoring.detection_weight * lane.evidence
        elif scoring.reward == Reward.OVERHEAD:
            lane.reward = 0.0
        elif scoring.reward == Reward.BELIEF:
            lane.reward += _belief_bonus(lane, scoring)
        elif scoring.reward == Reward.RISE:
            if lane.under_attack:
                rise = min(reached, lane.threshold, MAX_RISEN) - lane.suspicion
                lane.reward = scoring.detection_weight * rise - scoring.attack_penalty
            lane.suspicion = min(lane.observed, MAX_RISEN)
        else:
            lane.reward -= scoring.attack_penalty * lane.under_attack
            lane.reward -= scoring.false_alarm_penalty * lane.false_alarm
        if lane.audited:
            lane.reward -= scoring.audit_cost
        lane.time += 1


@rule
def _respond(lane: np.record, on_alarm: int) -> None:
    lane.alarms += 1
    lane.false_alarms += lane.false_alarm
    if lane.compromised and lane.detection_delay < 0:
        lane.detection_delay = lane.forged
    if on_alarm == OnAlarm.RAISE_THRESHOLD:
        lane.threshold = lane.cusum
        return
    restart(lane)
    if on_alarm == OnAlarm.TERMINATE:
        lane.terminated = True
    elif on_alarm == OnAlarm.RECOVER and lane.compromised:
        lane.compromised, lane.jump, lane.recovered = False, True, lane.time


@rule
def _belief_bonus(lane: np.record, scoring: Scoring) -> float:
    """Evidence, priced by the belief that an attack is on.

    The statistic is a log likelihood ratio, so the belief is logistic in it. The prior is such that
    the price starts at `detection_weight`; certainty would make it `suspicion_weight`. The extra
    price is paid only on evidence above par, or an agent would stir up suspicion to collect it.
    """
    low, high = scoring.detection_weight, scoring.suspicion_weight
    weight = high * low / (low + (high - low) * math.exp(-max(lane.suspicion, 0.0)))
    lane.suspicion = lane.observed
    return low * lane.evidence + (weight - low) * (lane.evidence - scoring.par_evidence)
