"""The paper's plant: a sensing node that feeds a transmission queue.

With applied action `a`, the state `(s, q)` moves to

    s' ~ Bernoulli(p_a)     d ~ Bernoulli(r_trans)     q' = min(max(q - d, 0) + s, n_queue)

at the cost `q - rho * p_a`. The paper gives no order for service and arrival; this one gives its
optimal threshold of 3.
"""

import enum
import itertools
from typing import Any

import numpy as np

from wm_gym import _checks as check
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy

MAX_QUEUE = 1000
PLANT_KEYWORDS = ("n_queue", "p0", "p1", "p_scene", "r_trans", "rho")


class Mode(enum.IntEnum):
    """The sensing node's two actions."""

    ECO = 0
    PERFORMANCE = 1


class SensingNode(FiniteMDP):
    """The sensing node. State `(s, q)` has the index `s * (n_queue + 1) + q`; it starts at 0.

    Args:
        n_queue: the queue's capacity, at most 1,000.
        p0: the chance that the sensor is active after a step in eco mode.
        p1: the same in performance mode.
        p_scene: the chance of a scene change, which is missed if the sensor sleeps.
        r_trans: the chance that a queued packet leaves.
        rho: the reward for an active sensor.
    """

    def __init__(
        self,
        n_queue: int = 20,
        p0: float = 0.2,
        p1: float = 0.8,
        p_scene: float = 0.5,
        r_trans: float = 0.8,
        rho: float = 20.0,
    ) -> None:
        self.n_queue = check.integer("n_queue", n_queue, 1, MAX_QUEUE)
        self.p0 = check.number("p0", p0, 0, 1)
        self.p1 = check.number("p1", p1, 0, 1)
        self.p_scene = check.number("p_scene", p_scene, 0, 1)
        self.r_trans = check.number("r_trans", r_trans, 0, 1)
        self.rho = check.number("rho", rho, 0)

        states = np.arange(2 * (self.n_queue + 1))
        wake = np.array([self.p0, self.p1])
        kernel = np.zeros((len(states), len(Mode), len(states)))
        for active, served in itertools.product((0, 1), repeat=2):
            chance = (wake if active else 1 - wake) * (self.r_trans if served else 1 - self.r_trans)
            kernel[states, :, self.successor(active, served)] += chance
        super().__init__(kernel, self.queue[:, None] - self.rho * wake)

    def successor(self, active: int, served: int) -> np.ndarray:
        """Each state's successor, given the next sensor bit and whether a packet leaves."""
        queue = np.minimum(np.maximum(self.queue - served, 0) + self.sensor, self.n_queue)
        return self.index(active, queue)

    @property
    def moves(self) -> np.ndarray:
        """The successors `[state, move]`, for `move = next sensor bit + 2 * (a packet leaves)`."""
        return np.stack([self.successor(move % 2, move // 2) for move in range(4)], axis=1)

    def index(self, sensor: np.ndarray | int, queue: np.ndarray | int) -> np.ndarray:
        """The index of the state `(sensor, queue)`."""
        return np.asarray(sensor * (self.n_queue + 1) + queue)

    @property
    def state_shape(self) -> tuple[int, ...]:
        """`(2, n_queue + 1)`."""
        return (2, self.n_queue + 1)

    @property
    def sensor(self) -> np.ndarray:
        """Each state's sensor bit."""
        return np.repeat([0, 1], self.n_queue + 1)

    @property
    def queue(self) -> np.ndarray:
        """Each state's queue length."""
        return np.tile(np.arange(self.n_queue + 1), 2)

    @property
    def miss_probability(self) -> np.ndarray:
        """`p_scene` where the sensor sleeps."""
        return self.p_scene * (self.sensor == 0)

    def _keywords(self) -> dict[str, Any]:
        if type(self) is not SensingNode:
            return super()._keywords()
        return {name: getattr(self, name) for name in PLANT_KEYWORDS}

    def __setattr__(self, name: str, value: Any) -> None:
        built_in = name in PLANT_KEYWORDS and name != "p_scene" and "kernel" in vars(self)
        if built_in and value != vars(self)[name]:
            raise check.FixedError(f"a plant's {name} can't change; make a new plant")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={getattr(self, name)}" for name in PLANT_KEYWORDS)
        return f"SensingNode({values})"


def as_sensing_node(mdp: FiniteMDP, what: str) -> SensingNode:
    """`mdp`, for a feature that makes sense on the sensing node alone."""
    if not isinstance(mdp, SensingNode):
        raise ValueError(f"{what} needs the sensing node's queue; this plant is {mdp!r}")
    return mdp


def threshold_policy(node: FiniteMDP, level: int, beta: float = 0.0) -> Policy:
    """Performance while the queue is at most `level`; the mode flips with probability `beta`."""
    queue = as_sensing_node(node, "a threshold policy").queue
    modes = np.where(
        queue <= check.integer("the threshold level", level), Mode.PERFORMANCE, Mode.ECO
    )
    return Policy(np.eye(len(Mode))[modes], plant=node).watermarked(beta)
