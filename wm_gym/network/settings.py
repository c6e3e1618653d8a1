"""A network's keywords."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from wm_gym import _checks as check
from wm_gym._specs import plain
from wm_gym.detectors.base import DetectorLike
from wm_gym.detectors.glr import GLR
from wm_gym.detectors.names import parts_of
from wm_gym.detectors.page import Minimax, Tilted
from wm_gym.envs.keywords import F, spelled_out
from wm_gym.envs.settings import CHANGEABLE, FIELDS, KEYWORDS, Settings
from wm_gym.model.sensing import SensingNode, as_sensing_node

MAX_NODES = 4096
SHAPE = ("n_nodes", "channels", "overlap")  # what a shared policy is made for
NETWORK_KEYWORDS = (*SHAPE, "attacked_nodes", "fusion")
_ONLY_DEFAULTS = {"continuous": False, "reward": "evidence", "audit_rate": 0}


@dataclasses.dataclass(frozen=True)
class NetworkSettings(Settings):
    """The keywords of `NetworkEnv`, which documents them. `mdp` is one node."""

    changeable = (*CHANGEABLE, "attacked_nodes")

    detector: DetectorLike | None = "watermark"
    n_nodes: int = 8
    channels: int = 5
    overlap: float = 0.5
    attacked_nodes: int | Sequence[int] = 1
    fusion: str = "any"

    @classmethod
    def from_keywords(cls, **keywords: Any) -> "NetworkSettings":
        check.keywords("the network", keywords, (*KEYWORDS, *NETWORK_KEYWORDS))
        own = {key: keywords.pop(key) for key in NETWORK_KEYWORDS if key in keywords}
        node = Settings.from_keywords(**{"detector": cls.detector, **keywords})
        return cls(**{name: getattr(node, name) for name in FIELDS}, **own)

    def __post_init__(self) -> None:
        n = check.integer("n_nodes", self.n_nodes, 2, MAX_NODES)
        check.integer("channels", self.channels, 1, 10**9)
        check.number("overlap", self.overlap, 0, 1)
        check.one_of("fusion", self.fusion, ("any", "sum"))
        nodes: Any = plain(
            list(self.attacked_nodes)
            if isinstance(self.attacked_nodes, range | set)
            else self.attacked_nodes
        )
        if isinstance(nodes, list):
            nodes = sorted({check.integer("each of attacked_nodes", k, 0, n - 1) for k in nodes})
        vars(self)["attacked_nodes"] = (
            nodes if isinstance(nodes, list) else check.integer("attacked_nodes", nodes, 0, n)
        )
        as_sensing_node(self.mdp, "a network")
        for name, value in _ONLY_DEFAULTS.items():
            if getattr(self, name) != value:
                raise ValueError(f"a network has only {name}={value!r}")
        super().__post_init__()
        for part in parts_of(self._detector) if self.congested and self.detector else ():
            if isinstance(part, Minimax | Tilted) or (isinstance(part, GLR) and part.full):
                raise ValueError(
                    "glr-full, minimax and tilted model a lone node's queue, so the shared radio "
                    "would raise false alarms; use watermark or glr, or channels=n_nodes"
                )

    @property
    def size(self) -> int:
        return int(self.n_nodes)

    @property
    def node(self) -> SensingNode:
        """The plant of each node."""
        return as_sensing_node(self.mdp, "a network")

    @property
    def congested(self) -> bool:
        """Whether the radio can hold a packet back."""
        return self.channels < self.n_nodes

    @property
    def node_shape(self) -> tuple[int, ...]:
        """Of a node's observation: its sensor bit and queue, busy neighbours, and busy nodes."""
        return (*self.node.state_shape, 3, self.size + 1)

    def attacks(self) -> Any:
        return super().attacks() if self.attacked_nodes else ()

    def keywords(self) -> dict[str, Any]:
        return super().keywords() | {name: plain(getattr(self, name)) for name in NETWORK_KEYWORDS}

    def _has(self, name: str) -> bool:
        return name in NETWORK_KEYWORDS or super()._has(name)

    def _content(self) -> Any:
        return super()._content() | {name: getattr(self, name) for name in NETWORK_KEYWORDS}


def with_network_keywords(function: F) -> F:
    """`spelled_out`, with a network's defaults."""
    return spelled_out(
        function, **{k: getattr(NetworkSettings, k) for k in ("detector", *NETWORK_KEYWORDS)}
    )
