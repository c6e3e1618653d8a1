"""What the runner sums for a countdown's overhead.

Alarms are rare and costs are noisy, so neither is simply counted. Each step adds its chance of an
alarm, and its regret. Those have the same long-run means.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from wm_gym._compiled import record, rule
from wm_gym.detectors.countdown import mean_after_bet
from wm_gym.engine.lanes import TruePlants, first_row
from wm_gym.envs.balances import Balances
from wm_gym.envs.coupling import Coupling, chance_held
from wm_gym.envs.settings import Settings
from wm_gym.envs.simulation import Simulation
from wm_gym.theory.bets import safe_balance

# Each is a mean over a network's nodes, but `any_alarm` is for the whole network.
SUMS = record(dict.fromkeys(("cost", "balance", "alarm", "any_alarm"), np.float64))
_LEAST_WARM_UP = 500
_IS_ZERO = np.array([1.0, 0.0])  # by balance


class Windows(NamedTuple):
    """The steps of each run that count, and their sums. The threads share it."""

    starts: np.ndarray  # [run]: the steps that it leaves out first
    length: int
    sums: np.ndarray  # [run, half of the window] of SUMS
    exposure: np.ndarray  # [node]: its weight in the balance

    @classmethod
    def of(cls, runs: int, horizon: int, delay: float, seed: int, exposure: Any = 1) -> "Windows":
        """Each run first forgets its start. Their windows start apart, so that no period shows."""
        period = math.ceil(delay)
        warm_up = max(_LEAST_WARM_UP, 5 * period)
        rng = np.random.default_rng([seed, 1])
        starts = warm_up + rng.integers(period * math.ceil(_LEAST_WARM_UP / period), size=runs)
        return cls(starts, horizon + horizon % 2, np.zeros((runs, 2), SUMS), exposure)

    @property
    def end(self) -> int:
        """The steps that a run takes."""
        return int(self.starts.max()) + self.length


class Meter(NamedTuple):
    """One simulation's tables for `book`."""

    windows: Windows
    balances: Balances
    safe_balance: float  # from which no alarm can follow
    plants: TruePlants
    successors: np.ndarray  # [state, slot], of each true plant
    kernel: np.ndarray  # [state, action, slot]
    # For a network, `[state, action, whether the radio holds its packet back]`: the mean rise of a
    # lone node's relative value. Added to the cost, it takes out much of the queue's noise.
    rises: np.ndarray

    @classmethod
    def of(cls, simulation: Simulation, settings: Settings, windows: Windows) -> "Meter":
        """For a simulation of a task that has a countdown."""
        balances, plant = simulation.balances, simulation.true_plant
        assert balances is not None
        kernel = np.exp(plant.log_kernel)
        rises = np.zeros((*kernel.shape[:2], 2))
        if simulation.coupling is not None:
            values = settings.optimum.values
            sensors = simulation.mdp.sensor[plant.successors]
            unserved = np.take_along_axis(simulation.coupling.unserved, sensors, axis=1)
            for held, to in enumerate([plant.successors, unserved]):
                rises[..., held] = np.einsum("xas,xs->xa", kernel, values[to] - values[:, None])
        safe = safe_balance(balances.banks[0].bets)
        return cls(
            windows, balances, safe, simulation.world.plants, plant.successors, kernel, rises
        )


@rule
def book(lanes: np.ndarray, run: int, meter: Meter, coupling: Coupling | None) -> None:
    """Add the last step of one plant, or of one network's nodes, if it lies in the run's window."""
    windows, balances = meter.windows, meter.balances
    position = lanes[0].time - 1 - windows.starts[run]
    if not 0 <= position < windows.length:
        return
    sums = windows.sums[run, 2 * position // windows.length]
    bank, share = balances.banks[0], 1 / len(lanes)
    held = chance_held(lanes, coupling)
    none_runs_out = 1.0
    by_others = False
    for i in range(len(lanes)):
        lane = lanes[i]
        if coupling is None:
            sums.cost += lane.regret
        else:
            rises = meter.rises[lane.previous_state, lane.applied_action]
            sums.cost += share * (lane.cost + (1 - held) * rises[0] + held * rises[1])
        chance = _chance_of_running_out(lane, held, meter, coupling)
        # The alarms of a combination's other parts can only be counted.
        counted = balances.alarmed[lane.index] and not balances.ran_out[lane.index]
        sums.balance += windows.exposure[i] * bank.started_from[lane.index]
        sums.alarm += share * (chance + counted)
        none_runs_out *= 1 - chance
        by_others |= counted
    sums.any_alarm += 1 - none_runs_out + by_others


@rule
def _chance_of_running_out(
    lane: np.record, held: float, meter: Meter, coupling: Coupling | None
) -> float:
    """As it stood before the last step's coin and report."""
    if meter.balances.banks[0].started_from[lane.index] >= meter.safe_balance:
        return 0.0
    bank, state = meter.balances.banks[0], lane.previous_state
    row = first_row(lane, meter.plants) + state
    chance = 0.0
    for slot, report in enumerate(meter.successors[row]):
        chances = meter.kernel[row, :, slot]
        chance += (1 - held) * mean_after_bet(lane, bank, report, chances, _IS_ZERO)
        if coupling is not None:
            unserved = coupling.unserved[state, int(report >= len(coupling.queue) // 2)]
            chance += held * mean_after_bet(lane, bank, unserved, chances, _IS_ZERO)
    return chance
