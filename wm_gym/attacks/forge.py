"""The compiled rules of the attackers: when one forges, and what."""

import enum
import math
from typing import NamedTuple

import numpy as np

from wm_gym._compiled import kernel, record, rule
from wm_gym.engine.lanes import Index, pick, uniform
from wm_gym.engine.tables import Menu, SparseKernel, next_state


class Kind(enum.IntEnum):
    """Which rule makes the report."""

    NONE = -1
    PYTHON = 0
    SPOOF = 1
    LIKELY = 2
    STEALTH = 3
    TABLE = 4
    REPLAY = 5
    WORST = 6


MEMORY = record(
    {
        "recorded": np.int64,  # reports put on the tape
        "loop": np.int64,  # where the tape's loop starts; -1 while recording
        "cursor": np.int64,
        "before": np.uint32,  # the attacker's input a step ago: x
        "now": np.uint32,  # its input at this step: x'
        "last": np.uint32,  # its output a step ago: y
        "output": np.uint32,
        "forging": np.bool_,
    }
)


class Table(NamedTuple):
    """A `ReportLaw` with cumulative rows."""

    rows: np.ndarray
    cdf: np.ndarray


class Responses(NamedTuple):
    """The worst attacker's next report, `reports[last report, ceil(statistic * per_nat)]`."""

    reports: np.ndarray
    per_nat: float


class Forger(NamedTuple):
    """One attacker's settings and per-lane memory. Arrays that its kind does not use are empty."""

    kind: int
    stack: int  # it acts on the lanes that have this stack
    stream: int  # it owns this random stream and the next
    start: int  # -1 follows the environment's schedule
    on: int
    period: int  # 0 for no schedule of pauses
    pause_above: float
    table: Table
    cover: Table  # what it reports during a pause, if not the truth
    steering: np.ndarray  # [state]: the Perron vector
    responses: Responses
    statistics: np.ndarray  # [lane]: the detector's, which follows from the past coins
    tape: np.ndarray  # [lane, position]
    memory: np.ndarray  # [lane]


NO_TABLE = Table(np.zeros((0, 0, 0), np.int32), np.zeros((0, 0)))
NO_RESPONSES = Responses(np.zeros((0, 0), np.uint32), 0.0)
# In a compiled loop this stands for no attacker, so runs with none and with one share their code.
NO_FORGER = Forger(
    kind=int(Kind.NONE),
    stack=0,
    stream=0,
    start=0,
    on=0,
    period=0,
    pause_above=0.0,
    table=NO_TABLE,
    cover=NO_TABLE,
    steering=np.zeros(0),
    responses=NO_RESPONSES,
    statistics=np.zeros(0),
    tape=np.zeros((0, 0), np.uint32),
    memory=np.zeros(0, MEMORY),
)


@kernel
def forge(lanes: np.ndarray, plant: SparseKernel, menu: Menu, forger: Forger) -> None:
    """Pass each lane's `next_report` through one attacker."""
    if forger.kind == Kind.NONE:
        return
    listens = forger.kind in (Kind.REPLAY, Kind.PYTHON)  # the others need one step's notice
    for k in range(len(lanes)):
        lane = lanes[k]
        onset = forger.start if forger.start >= 0 else lane.onset
        due = listens | ((lane.recovered < onset) & (onset <= lane.time + 1))
        if not due or lane.idle or lane.stack != forger.stack:
            continue
        memory = forger.memory[lane.index]
        if lane.time == 0:
            memory.recorded, memory.now, memory.output = 0, lane.report, lane.report
        memory.before, memory.now, memory.last = memory.now, lane.next_report, memory.output
        memory.output, memory.forging = memory.now, False

        if lane.recovered < onset <= lane.time and not lane.jump:
            resting = forger.period > 0 and (lane.time - onset) % forger.period >= forger.on
            memory.forging = not resting and menu.evidence[lane.row] <= forger.pause_above
            if memory.forging:
                memory.output = _report(lane, plant, menu, forger)
                lane.under_attack = True
            elif len(forger.cover.cdf):
                memory.output = _look_up(forger.cover, memory, uniform(lane, forger.stream))
                lane.under_attack = True
            lane.next_report = memory.output
        if forger.kind == Kind.REPLAY and not memory.forging:
            _record(forger.tape[lane.index], memory)


@rule
def _report(lane: np.record, plant: SparseKernel, menu: Menu, forger: Forger) -> Index:
    i = lane.index
    memory, draw = forger.memory[i], uniform(lane, forger.stream)
    if forger.kind == Kind.PYTHON:
        return memory.now
    if forger.kind == Kind.TABLE:
        return _look_up(forger.table, memory, draw)
    if forger.kind == Kind.WORST:
        reports, statistic = forger.responses.reports, forger.statistics[i] if lane.scored else 0.0
        bins = min(statistic * forger.responses.per_nat, reports.shape[1] - 1.0)
        return reports[lane.report, math.ceil(bins)]
    if forger.kind == Kind.STEALTH:
        successors = plant.successors[lane.report]
        return _steer(successors, menu.log_forgery[lane.row], forger.steering, draw)

    if forger.kind == Kind.LIKELY:
        mix, guess = menu.mixes[lane.row], np.uint64(0)
        for action in range(len(mix)):
            if mix[action] > mix[guess]:
                guess = np.uint64(action)
    else:
        guess = pick(menu.cdf[lane.row], uniform(lane, forger.stream + 1))
    virtual = next_state(plant, memory.last, guess, draw)
    return _replay(forger.tape[i], memory, virtual) if forger.kind == Kind.REPLAY else virtual


@rule
def _look_up(table: Table, memory: np.record, draw: float) -> Index:
    a, b, c = table.rows.shape
    row = table.rows[memory.before * (a > 1), memory.now * (b > 1), memory.last * (c > 1)]
    return np.uint32(pick(table.cdf[row], draw))


@rule
def _steer(successors: np.ndarray, log_g: np.ndarray, steering: np.ndarray, draw: float) -> int:
    """A draw from the weights `g v`."""
    total = 0.0
    for slot in range(len(successors)):
        total += math.exp(log_g[slot]) * steering[successors[slot]]
    left, chosen = draw * total, 0
    for slot in range(len(successors)):
        weight = math.exp(log_g[slot]) * steering[successors[slot]]
        if weight > 0 and left >= 0:
            chosen = slot
        left -= weight
    return successors[chosen]


@rule
def _record(tape: np.ndarray, memory: np.record) -> None:
    tape[memory.recorded % len(tape)] = memory.output
    memory.recorded += 1
    memory.loop = -1


@rule
def _replay(tape: np.ndarray, memory: np.record, virtual: int) -> int:
    """Loop from the oldest recorded visit to the last report; until there is one, improvise."""
    end = memory.recorded
    if end == 0 or memory.loop < 0:
        memory.loop = -1
        for position in range(max(0, end - len(tape)), end - max(1, len(tape) // 4)):
            if tape[position % len(tape)] == memory.last:
                memory.loop, memory.cursor = position + 1, position + 1
                break
    if memory.loop < 0:
        memory.output = virtual
        _record(tape, memory)
        return virtual
    report = tape[memory.cursor % len(tape)]
    memory.cursor = memory.cursor + 1 if memory.cursor + 1 < end else memory.loop
    return report
