"""The compiled rules of a network. Its nodes are neighbouring lanes, with two more stages.

`couple` follows `advance`. `fuse` comes before `settle`, and gives every node's lane the network's
statistic, cost and evidence; so all of them alarm, restart and are paid alike. Only a
countdown restarts alone, in `balances.py`.
"""

from typing import Any, NamedTuple

import numpy as np

from wm_gym._compiled import kernel, record, rule
from wm_gym.engine.lanes import SCHEDULE, START, bits, second_uniform, uniform

SPARED = 2**16 - 1  # the stack of a node that is not attacked
_RADIO = START  # a node's start is certain, so that stream is free

NODE = record(
    {
        "cusum": np.float64,
        "cost": np.float64,
        "evidence": np.float64,
        "neighbours": np.int64,  # that are busy
        "busy": np.int64,  # nodes in all
        "under_attack": np.bool_,
    }
)
NETWORK = record({"loudest": np.int64, "drawn": np.int64})  # nodes to attack, or -1 if listed


class Coupling(NamedTuple):
    """What ties `size` lanes together."""

    size: int
    channels: int
    summed: bool
    queue: np.ndarray  # [state]
    unserved: np.ndarray  # [state, next sensor bit]: the successor if no packet leaves
    overlap: np.ndarray  # [action, the next node's action]: what the shared view adds to the cost
    listed: np.ndarray  # [lane]: whether its next episode is attacked
    networks: np.ndarray  # [network] of NETWORK
    nodes: np.ndarray  # [lane] of NODE: the node's own figures


@kernel
def couple(lanes: np.ndarray, coupling: Coupling) -> None:
    """The shared radio takes back some departures, and the shared view lowers the costs."""
    size, width = coupling.size, len(coupling.queue) // 2
    for first in range(0, len(lanes), size):
        if lanes[first].idle:
            continue
        waiting = 0
        for i in range(first, first + size):
            waiting += coupling.queue[lanes[i].previous_state] > 0
        for i in range(first, first + size):
            lane, after = lanes[i], lanes[i + 1 if i + 1 < first + size else first]
            lane.cost += coupling.overlap[lane.applied_action, after.applied_action]
            if waiting > coupling.channels and uniform(lane, _RADIO) * waiting >= coupling.channels:
                held = coupling.unserved[lane.previous_state, int(lane.true_state >= width)]
                lane.true_state = lane.next_report = held


@kernel
def fuse(lanes: np.ndarray, coupling: Coupling) -> None:
    """Keep each node's own figures, and put the network's in their place."""
    size = coupling.size
    for first in range(0, len(lanes), size):
        if lanes[first].idle:
            continue
        cost = evidence = total = 0.0
        loudest, attacked, alarm = first, False, False
        for i in range(first, first + size):
            lane, node = lanes[i], coupling.nodes[i]
            node.cusum, node.cost, node.evidence = lane.cusum, lane.cost, lane.evidence
            node.under_attack = lane.under_attack
            cost, evidence, total = cost + lane.cost, evidence + lane.evidence, total + lane.cusum
            loudest = i if lane.cusum > lanes[loudest].cusum else loudest
            attacked |= lane.under_attack
            alarm |= lane.alarm
        coupling.networks[first // size].loudest = loudest - first
        statistic = total if coupling.summed else lanes[loudest].cusum
        for i in range(first, first + size):
            lane = lanes[i]
            lane.cusum, lane.under_attack, lane.alarm = statistic, attacked, alarm
            lane.cost, lane.evidence = cost / size, evidence / size
        _count_busy(lanes, coupling, first)


@rule
def chance_held(nodes: np.ndarray, coupling: Coupling | None) -> float:
    """That the shared radio held a node's packet back, at one network's last step."""
    if coupling is None:
        return 0.0
    waiting = 0
    for i in range(len(nodes)):
        waiting += coupling.queue[nodes[i].previous_state] > 0
    return 1 - coupling.channels / max(waiting, coupling.channels)


@rule
def key_of(lane: np.record, key: int, node: int) -> Any:
    """A node's key. The first has the episode's own, and so runs as a single environment would."""
    lane.key, lane.time = key, -node
    return bits(lane, START) if node else np.uint64(key)


@rule
def join(lanes: np.ndarray, coupling: Coupling, first: int) -> None:
    """After each node's `begin`: one schedule for all, and the choice of the attacked nodes."""
    size, network = coupling.size, coupling.networks[first // coupling.size]
    network.loudest, wanted = 0, network.drawn
    for i in range(first, first + size):
        lane, node = lanes[i], coupling.nodes[i]
        chosen = coupling.listed[i]
        if network.drawn >= 0:  # each set of that many nodes is as likely
            chosen = second_uniform(lane, SCHEDULE) * (first + size - i) < wanted
            wanted -= chosen
        lane.onset, lane.next_report = lanes[first].onset, lane.report
        lane.stack = lane.stack if chosen else SPARED
        node.cusum = node.cost = node.evidence = 0.0
        node.under_attack = False
    _count_busy(lanes, coupling, first)


@rule
def _count_busy(lanes: np.ndarray, coupling: Coupling, first: int) -> None:
    """A node is busy unless it reports state 0."""
    last, busy = first + coupling.size - 1, 0
    for i in range(first, last + 1):
        busy += lanes[i].next_report > 0
    for i in range(first, last + 1):
        left, right = lanes[i - 1 if i > first else last], lanes[i + 1 if i < last else first]
        coupling.nodes[i].neighbours = int(left.next_report > 0) + int(right.next_report > 0)
        coupling.nodes[i].busy = busy
