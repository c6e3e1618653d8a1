"""All that a network does differently from one plant."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wm_gym import _checks as check
from wm_gym._specs import plain
from wm_gym.attacks.stage import TimedAttacker
from wm_gym.detectors.base import DetectorLike
from wm_gym.detectors.names import parts_of
from wm_gym.envs.keywords import F, spelled_out
from wm_gym.envs.settings import Settings
from wm_gym.envs.step import OVERHEAD_REWARDS
from wm_gym.model.policy import Policy
from wm_gym.model.sensing import SensingNode, as_sensing_node
from wm_gym.network.rendering import NetworkRenderer
from wm_gym.network.simulation import NetworkSimulation
from wm_gym.theory.chains import AssumptionError

MAX_NODES = 4096
LAYOUT_KEYWORDS = ("n_nodes", "channels", "overlap")
NETWORK_KEYWORDS = (*LAYOUT_KEYWORDS, "attacked_nodes", "fusion")
_ONLY_DEFAULTS = {"continuous": False, "audit_rate": 0, "shaping": False}


@dataclasses.dataclass(frozen=True)
class NetworkSettings(Settings):
    """The keywords of `NetworkEnv`, which documents them. `mdp` is one node.

    An agent is the policy of one node, and every node runs it.
    """

    changeable = (*Settings.changeable, "attacked_nodes")
    exact = False
    extra_figures = ("cost", "objective", "right_node")

    detector: DetectorLike | None = "watermark"
    shaping: bool = False
    n_nodes: int = 8
    channels: int = 5
    overlap: float = 0.5
    attacked_nodes: int | Sequence[int] = 1
    fusion: str = "any"

    def __post_init__(self) -> None:
        check.integer("n_nodes", self.n_nodes, 2, MAX_NODES)
        check.integer("channels", self.channels, 1, 10**9)
        check.number("overlap", self.overlap, 0, 1)
        check.one_of("fusion", self.fusion, ("any", "sum"))
        vars(self)["attacked_nodes"] = self._checked_attacked_nodes()
        as_sensing_node(self.mdp, "a network")
        for name, value in _ONLY_DEFAULTS.items():
            if getattr(self, name) != value:
                raise ValueError(f"a network has only {name}={value!r}")
        super().__post_init__()
        if self.varies or self.test_truth is not None:
            raise ValueError("a network takes one plant as truth, and no list or test_truth")
        as_sensing_node(self.true_mdp, "a network's truth")
        self._check_detector()

    @property
    def exposure(self) -> np.ndarray:
        """Each node's share of the attacks."""
        if not (isinstance(self.attacked_nodes, list) and self.attacked_nodes):
            return super().exposure
        return np.isin(np.arange(self.size), self.attacked_nodes) / len(self.attacked_nodes)

    @property
    def notes(self) -> tuple[str, ...]:
        return (
            "a network has no exact optimum, so its control loss and harm are means over all its "
            "nodes, measured from a lone node's optimum; they compare only within one network",
        )

    @property
    def name(self) -> str:
        keywords = ", ".join(f"{key}={getattr(self, key)}" for key in NETWORK_KEYWORDS)
        return f"{super().name}, in a network with {keywords}"

    @property
    def size(self) -> int:
        return int(self.n_nodes)

    @property
    def layout(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in LAYOUT_KEYWORDS}

    @property
    def table_notes(self) -> dict[str, Any]:
        return super().table_notes | {"network": self.layout}

    @property
    def observation_shape(self) -> tuple[int, ...]:
        """A node's sensor bit and queue, its busy neighbours, and the busy nodes."""
        return (*self.node.state_shape, 3, self.size + 1)

    @property
    def node(self) -> SensingNode:
        """The true plant of each node."""
        return as_sensing_node(self.true_mdp, "a network")

    @property
    def congested(self) -> bool:
        """Whether the radio can hold a packet back."""
        return self.channels < self.n_nodes

    def attacks(self) -> tuple[TimedAttacker, ...]:
        if not self.attacked_nodes:
            return ()
        return super().attacks()

    def simulation(self, count: int, tables: np.ndarray, **options: Any) -> NetworkSimulation:
        return NetworkSimulation(self, count, tables, **options)

    def renderer(self, mode: str, simulation: Any) -> NetworkRenderer:
        return NetworkRenderer(mode, simulation)

    def check_table(self, policy: Policy) -> None:
        """A lone node's table runs too, at every node."""
        n_states = self.mdp.n_states
        n_observations = math.prod(self.observation_shape)
        if policy.probabilities.shape not in ((n_states, 2), (n_observations, 2)):
            raise ValueError(
                f"the policy's table has shape {policy.probabilities.shape}, but on this network "
                f"it needs 2 actions, and {n_states} rows (a node's states) or {n_observations:,} "
                "(a node's observations); give the n_nodes and n_queue that it was made for"
            )

    def check_exact(self, what: str) -> None:
        raise AssumptionError(
            f"{what} is for one plant; a network can be simulated, calibrated, benchmarked and "
            "filmed"
        )

    def _checked_attacked_nodes(self) -> int | list[int]:
        nodes: Any = self.attacked_nodes
        if isinstance(nodes, range | set):
            nodes = list(nodes)
        nodes = plain(nodes)
        if not isinstance(nodes, list):
            return check.integer("attacked_nodes", nodes, 0, self.size)
        return sorted({check.integer("each of attacked_nodes", k, 0, self.size - 1) for k in nodes})

    def _check_reward(self) -> None:
        if self.reward not in ("evidence", *OVERHEAD_REWARDS):
            raise ValueError(
                "a network has only reward='evidence', 'overhead' and 'quiet-overhead'"
            )

    def _check_detector(self) -> None:
        if self.countdown() and self.fusion != "any":
            raise ValueError("each node's countdown alarms by itself, so it needs fusion='any'")
        if self.detector is None or not self.congested:
            return
        for part in parts_of(self.made_detector()):
            if part._needs_whole_model:
                raise ValueError(
                    "glr-full, minimax and tilted model a lone node's queue, so the shared radio "
                    "would raise false alarms; use watermark or glr, or channels=n_nodes"
                )


def with_network_keywords(function: F) -> F:
    """`spelled_out`, with a network's defaults."""
    own = ("detector", "shaping", *NETWORK_KEYWORDS)
    return spelled_out(function, **{key: getattr(NetworkSettings, key) for key in own})
