"""A cost that no agent can get under on a network: python benchmarks/network_bound.py

Averaged over time and the nodes, any agent gives a law of one node's state, its action, and whether
it has the radio. That law is stationary, the radio serves at most `channels` queues, and two
neighbours' actions have a joint law with those margins. A linear program finds the cheapest. It
leaves out the watermark, and the delay and the alarms only add, so it bounds the total too.
"""

from typing import Any

import numpy as np
from scipy.optimize import linprog

from wm_gym.ids import NETWORK, make_settings


def least_cost(task: Any) -> float:
    """Of a node, per step."""
    node = task.node
    n = node.n_states
    wake = np.array([node.p0, node.p1])
    states, actions, has_radio = np.indices((n, 2, 2)).reshape(3, -1)
    columns = np.arange(len(states))
    net_inflow = -np.eye(n)[:, states]
    for move in range(4):
        awake = wake[actions] if move % 2 else 1 - wake[actions]
        leaves = node.r_trans * has_radio
        chances = awake * (leaves if move // 2 else 1 - leaves)
        net_inflow[node.moves[states, move], columns] += chances

    own_action, next_action = np.indices((2, 2)).reshape(2, -1)  # the last four unknowns
    shared_view = -node.rho * task.overlap * (1 - wake[own_action]) * wake[next_action]
    equations = np.block(
        [
            [net_inflow, np.zeros((n, 4))],
            [actions, -own_action],
            [actions, -next_action],
            [np.ones(len(states)), -np.ones(4)],
            [np.ones(len(states)), np.zeros(4)],
        ]
    )
    found = linprog(
        np.append(node.cost[states, actions], shared_view),
        A_ub=[np.append(has_radio * (node.queue[states] > 0), np.zeros(4))],
        b_ub=[task.channels / task.n_nodes],
        A_eq=equations,
        b_eq=np.append(np.zeros(n + 3), 1),
    )
    return float(found.fun)


if __name__ == "__main__":
    print(least_cost(make_settings({"env": NETWORK})))
