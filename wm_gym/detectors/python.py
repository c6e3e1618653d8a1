"""A user's detector in Python, with the behaviour of a built-in one."""

import copy
import dataclasses
from typing import Any

from wm_gym import _checks as check
from wm_gym.detectors.base import BaseDetector, Stage
from wm_gym.detectors.verdict import Role, submit
from wm_gym.engine.batch import Batch


def adapted(detector: Any) -> BaseDetector:
    """Any detector object as a `BaseDetector`. This alone asks what kind it is."""
    if isinstance(detector, BaseDetector):
        return detector
    if isinstance(detector, type) or not callable(getattr(detector, "update", None)):
        raise ValueError(
            "detector must be a name, or an instance of a class with a threshold and an "
            f"update(state, action, next_state, mix) method; got {detector!r}"
        )
    return _Adapter(getattr(detector, "threshold", None), detector)  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class _Adapter(BaseDetector):
    own: Any

    def __post_init__(self) -> None:
        check.number(f"{type(self.own).__name__}.threshold", self.threshold, finite=False)

    def stage(self, batch: Batch, role: Role, exact: bool) -> Stage:
        return _Asking(batch, self.own, role)

    def name(self) -> str:
        return f"{type(self.own).__name__},threshold={self.threshold:.6g}"

    def changed(self, **options: Any) -> Any:
        own = copy.deepcopy(self.own)
        try:  # which also gets past a frozen dataclass
            object.__setattr__(own, "threshold", options["threshold"])
        except AttributeError:
            name = type(own).__name__
            raise ValueError(f"{name}.threshold can't be set; make it a plain attribute") from None
        return own


class _Asking(Stage):
    """Scores with a copy of the user's detector for each lane."""

    def __init__(self, batch: Batch, detector: Any, role: Role) -> None:
        self.batch, self.bank, self._role = batch, None, role
        self._original = copy.deepcopy(detector)
        self._copies: dict[int, Any] = {}

    def score(self) -> None:  # type: ignore[override]
        for i in self.batch.busy():
            lane = self.batch.lanes[i]
            if lane["jump"]:
                continue
            if lane["scored"] == 0:
                self._copies[i] = copy.deepcopy(self._original)
                if hasattr(self._copies[i], "reset"):
                    self._copies[i].reset(self.batch.mdp)
            transition = (int(lane[name]) for name in ("report", "applied_action", "next_report"))
            value = self._copies[i].update(*transition, self.batch.menu.mixes[lane["row"]].copy())
            name = f"the statistic of {type(self._original).__name__}.update"
            submit(lane, self._role, check.number(name, value, finite=False))
