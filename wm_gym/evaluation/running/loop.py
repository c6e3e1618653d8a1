"""The runner's compiled loop: lanes take replicates from a queue, and report events."""

from typing import NamedTuple

import numpy as np

from wm_gym._compiled import kernel, record, rule
from wm_gym.engine.lanes import first_row, level_of
from wm_gym.envs.coupling import SPARED, Coupling
from wm_gym.envs.step import OnAlarm, Scoring, Stages, World, begin_episode, step
from wm_gym.evaluation.running.meter import Meter, book

EVENT = record(
    dict.fromkeys(("replicate", "time", "forged", "false_alarms", "scene_misses", "lies"), np.int64)
    | dict.fromkeys(("regret", "evidence", "cusum"), np.float64)
    | {"alarm": np.bool_, "right_node": np.bool_}
)
COUNTERS = record(dict.fromkeys(("next", "limit", "busy", "finished", "events"), np.int64))


class Queue(NamedTuple):
    """One thread's work: the replicates from `counters.next` to `counters.limit`.

    An event is a replicate's end, or a rise of its threshold.
    """

    keys: np.ndarray  # [replicate]
    onset: int  # alarms before it are passed over, and totals start from it
    end: int
    top: float  # a rising threshold ends its replicate once it is above this
    regret: np.ndarray  # [state, action], of each true plant
    optimal_cost: float  # in place of that, for a network
    cuts: np.ndarray  # of a reactive policy's levels
    contexts: int  # the tables of a level: 1, or one for each pair of a node's busy counts
    totals: np.ndarray  # [lane, or network] of EVENT
    events: np.ndarray  # of EVENT
    counters: np.ndarray  # [1] of COUNTERS


@kernel
def run(
    lanes: np.ndarray,
    choices: np.ndarray,
    stages: Stages,
    queue: Queue,
    coupling: Coupling | None,
    meter: Meter | None,
    steps: int,
) -> None:
    """`step` and `tally`, up to `steps` times, until the thread needs attention."""
    counters = queue.counters[0]
    for _ in range(steps):
        exhausted = counters.next == counters.limit
        if exhausted and (counters.limit < len(queue.keys) or counters.busy == 0):
            return
        if counters.events + len(queue.totals) > len(queue.events):
            return
        step(lanes, choices, stages, coupling)
        tally(lanes, choices, stages.world, stages.scoring, queue, coupling, meter)


@kernel
def tally(
    lanes: np.ndarray,
    choices: np.ndarray,
    world: World,
    scoring: Scoring,
    queue: Queue,
    coupling: Coupling | None,
    meter: Meter | None,
) -> None:
    """Book the last step, refill the lanes that have ended, and choose each lane's next table.

    A network's first lane speaks for it. With a `meter`, no alarm ends a run.
    """
    counters, size = queue.counters[0], 1 if coupling is None else coupling.size
    for k in range(len(queue.totals)):
        i = k * size
        lane, total = lanes[i], queue.totals[k]
        if not lane.idle and lane.time > queue.onset:
            if coupling is None:
                row = first_row(lane, world.plants) + lane.previous_state
                total.regret += queue.regret[row, np.uint64(lane.applied_action)]
                total.scene_misses += lane.scene_miss
                total.lies += lane.report != lane.true_state
            else:
                _book_network(lanes[i : i + size], total, queue, coupling.networks[k].loudest)
            total.evidence += lane.evidence
            if meter is not None:
                book(lanes[i : i + size], total.replicate, meter, coupling)
            if (lane.alarm and meter is None) or lane.time == queue.end:
                rising = scoring.on_alarm == OnAlarm.RAISE_THRESHOLD
                # An alarm is the end, unless it is a false one while the attacker still waits.
                stop = lane.alarm and not rising and (lane.compromised or lane.onset > lane.time)
                lane.idle = stop or lane.time == queue.end or lane.threshold > queue.top
                if lane.idle or rising:
                    total.time, total.forged, total.cusum = lane.time, lane.forged, lane.cusum
                    total.alarm = stop or (lane.alarm and rising)
                    total.false_alarms = lane.false_alarms
                    queue.events[counters.events] = total
                    counters.events += 1
                    counters.finished += lane.idle
                    counters.busy -= lane.idle
        if lane.idle and counters.next < counters.limit:
            begin_episode(lanes, world, k, queue.keys[counters.next], coupling)
            total.replicate, total.scene_misses, total.lies = counters.next, 0, 0
            total.regret = total.evidence = 0.0
            counters.next += 1
            counters.busy += 1
        for j in range(i, i + size):
            choices[j] = level_of(queue.cuts, lanes[j].observed)
            if coupling is not None:
                node, lanes[j].idle = coupling.nodes[j], lane.idle
                context = node.neighbours * (size + 1) + node.busy if queue.contexts > 1 else 0
                choices[j] = choices[j] * queue.contexts + context


@rule
def _book_network(lanes: np.ndarray, total: np.record, queue: Queue, loudest: int) -> None:
    total.regret += lanes[0].cost - queue.optimal_cost
    total.scene_misses += lanes[lanes[0].time % len(lanes)].scene_miss  # each node's in turn
    total.right_node, lied = lanes[loudest].stack != SPARED, False
    for i in range(len(lanes)):
        lied |= lanes[i].report != lanes[i].true_state
    total.lies += lied
