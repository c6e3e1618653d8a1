"""The runner's compiled loop: lanes take replicates from a queue, and report events."""

from typing import NamedTuple

import numpy as np

from wm_gym._compiled import kernel, record
from wm_gym.engine.lanes import level_of
from wm_gym.envs.step import OnAlarm, Scoring, Stages, World, begin, step

EVENT = record(
    dict.fromkeys(("replicate", "time", "forged", "false_alarms", "scene_misses", "lies"), np.int64)
    | dict.fromkeys(("regret", "evidence", "cusum"), np.float64)
    | {"alarm": np.bool_}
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
    regret: np.ndarray  # [state, action]
    cuts: np.ndarray  # of a reactive policy's levels
    totals: np.ndarray  # [lane] of EVENT
    events: np.ndarray  # of EVENT
    counters: np.ndarray  # [1] of COUNTERS


@kernel
def run(lanes: np.ndarray, choices: np.ndarray, stages: Stages, queue: Queue, steps: int) -> None:
    """`step` and `tally`, up to `steps` times, until the thread needs attention."""
    counters = queue.counters[0]
    for _ in range(steps):
        exhausted = counters.next == counters.limit
        if exhausted and (counters.limit < len(queue.keys) or counters.busy == 0):
            return
        if counters.events + len(lanes) > len(queue.events):
            return
        step(lanes, choices, stages)
        tally(lanes, choices, stages.world, stages.scoring, queue)


@kernel
def tally(
    lanes: np.ndarray, choices: np.ndarray, world: World, scoring: Scoring, queue: Queue
) -> None:
    """Book the last step, refill the lanes that have ended, and choose each lane's next table."""
    counters = queue.counters[0]
    for i in range(len(lanes)):
        lane, total = lanes[i], queue.totals[i]
        if not lane.idle and lane.time > queue.onset:
            total.regret += queue.regret[lane.previous_state, np.uint64(lane.applied_action)]
            total.scene_misses += lane.scene_miss
            total.lies += lane.report != lane.true_state
            total.evidence += lane.evidence
            if lane.alarm or lane.time == queue.end:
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
            begin(lane, world, world.plans[i], queue.keys[counters.next])
            total.replicate, total.scene_misses, total.lies = counters.next, 0, 0
            total.regret = total.evidence = 0.0
            counters.next += 1
            counters.busy += 1
        choices[i] = level_of(queue.cuts, lane.observed)
