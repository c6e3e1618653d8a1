"""A cost for the network's reward that has the true cost's long-run mean, and far less noise.

    the expected cost under the announced mixes + the expected potential after - the one before

The last two cancel in the long run, for any agent and any potential. One that is near the relative
values charges a packet when it is let in, and not over the many steps that it then waits. With each
node's load `L = s + q`, ours is a weighted sum of `mean(L)`, `mean(L ** 2)` and `mean(L) ** 2`.
"""

from typing import Any, NamedTuple

import numpy as np

from wm_gym._compiled import kernel, rule
from wm_gym._content import remembered
from wm_gym.engine.lanes import episode_keys, mix_mean
from wm_gym.envs.coupling import Coupling, chance_held
from wm_gym.envs.simulation import Simulation
from wm_gym.model.policy import Policy
from wm_gym.model.sensing import SensingNode

DEFAULT_WEIGHTS = (3.5, 0.92, 4.4)  # for the default network; any other gets `fitted_weights`
_FIT_NODES = 512  # side by side
_FIT_STEPS = 1500
_WARM_UP = 500  # of those
_FIT_STRENGTH = 0.1


class Quiet(NamedTuple):
    """The tables of `quieten`, and its results."""

    weights: np.ndarray  # of the potential's three terms
    load: np.ndarray  # [state]
    moves: np.ndarray  # [state, next sensor bit + 2 * (a packet leaves)]
    wake: np.ndarray  # [action]: the chance of an active sensor
    r_trans: float
    cost: np.ndarray  # [state, action], of a lone node
    mixes: np.ndarray  # the menu's
    costs: np.ndarray  # [lane]: its network's quiet cost at the last step

    @classmethod
    def of(cls, settings: Any, simulation: Simulation) -> "Quiet":
        """For a simulation of a `NetworkSettings`."""
        node = settings.node
        bare = type(settings)(node, detector=None, attacker=None, **settings.layout)
        default = type(settings)(SensingNode())
        is_default = (bare.layout, node._identity()) == (default.layout, default.mdp._identity())
        return cls(
            weights=np.array(DEFAULT_WEIGHTS if is_default else fitted_weights(bare)),
            load=(node.sensor + node.queue).astype(float),
            moves=node.moves,
            wake=np.array([node.p0, node.p1]),
            r_trans=node.r_trans,
            cost=simulation.world.cost,
            mixes=simulation.menu.mixes,
            costs=np.zeros(len(simulation.lanes)),
        )


@remembered(last=16)
def fitted_weights(settings: Any) -> tuple[float, ...]:
    """By least-squares temporal differences, on seeded runs of a simple rule."""
    load = settings.node.sensor + settings.node.queue
    policy = Policy.deterministic((load <= 1).astype(int), 2).watermarked(_FIT_STRENGTH)
    count = max(1, _FIT_NODES // settings.size)
    simulation = settings.simulation(count, policy.tables)
    simulation.begin(np.arange(count), episode_keys(np.random.default_rng(0), count))
    terms, costs = [], []
    for _ in range(_FIT_STEPS):
        simulation.step()
        loads = load[simulation.lanes["previous_state"]].reshape(count, -1)
        terms.append([loads.mean(axis=1), (loads**2).mean(axis=1), loads.mean(axis=1) ** 2])
        costs.append(simulation.lanes["cost"][:: settings.size].copy())

    by_step = np.transpose(terms, (0, 2, 1))[_WARM_UP:]
    before, after = by_step[:-1].reshape(-1, 3), by_step[1:].reshape(-1, 3)
    centred = before - before.mean(axis=0)  # which takes the average cost out
    weights, *_ = np.linalg.lstsq(
        centred.T @ (before - after), centred.T @ np.ravel(costs[_WARM_UP:-1]), 1e-9
    )
    return tuple(weights.round(4).tolist())


@kernel
def quieten(lanes: np.ndarray, coupling: Coupling, quiet: Quiet) -> None:
    """After the overhead is paid: put the quiet cost in the place of the true one."""
    for first in range(0, len(lanes), coupling.size):
        nodes = lanes[first : first + coupling.size]
        if nodes[0].idle:
            continue
        cost = _expected_cost(nodes, coupling, quiet) + _expected_rise(nodes, coupling, quiet)
        for i in range(len(nodes)):
            quiet.costs[first + i] = cost
            nodes[i].reward += nodes[i].cost - cost


@rule
def _expected_cost(nodes: np.ndarray, coupling: Coupling, quiet: Quiet) -> float:
    total = 0.0
    for i in range(len(nodes)):
        mix = quiet.mixes[nodes[i].row]
        next_mix = quiet.mixes[nodes[(i + 1) % len(nodes)].row]
        total += mix_mean(mix, quiet.cost[nodes[i].previous_state])
        for action in range(len(mix)):
            total += mix[action] * mix_mean(next_mix, coupling.overlap[action])
    return total / len(nodes)


@rule
def _expected_rise(nodes: np.ndarray, coupling: Coupling, quiet: Quiet) -> float:
    """Of the potential. Given their states, the nodes move independently."""
    n = len(nodes)
    served = quiet.r_trans * (1 - chance_held(nodes, coupling))
    mean = mean_square = next_mean = next_mean_square = variance_of_mean = 0.0
    for i in range(n):
        state = nodes[i].previous_state
        awake = mix_mean(quiet.mixes[nodes[i].row], quiet.wake)
        load = square = 0.0  # as they are expected after the step
        for move in range(4):
            chance = (awake if move % 2 else 1 - awake) * (served if move // 2 else 1 - served)
            reached = quiet.load[quiet.moves[state, move]]
            load += chance * reached
            square += chance * reached**2
        mean += quiet.load[state] / n
        mean_square += quiet.load[state] ** 2 / n
        next_mean += load / n
        next_mean_square += square / n
        variance_of_mean += (square - load**2) / n**2
    return (
        quiet.weights[0] * (next_mean - mean)
        + quiet.weights[1] * (next_mean_square - mean_square)
        + quiet.weights[2] * (next_mean**2 + variance_of_mean - mean**2)
    )
