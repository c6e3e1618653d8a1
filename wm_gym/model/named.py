"""The base of the plants that go by a name."""

import inspect
from typing import Any, ClassVar

from wm_gym import _checks as check
from wm_gym.model.mdp import FiniteMDP


class NamedPlant(FiniteMDP):
    """A plant whose keywords are its attributes, so that `name,key=value` says all about it."""

    name: ClassVar[str]
    # What an environment of it has unless told otherwise. A nat is worth less than on the node.
    defaults: ClassVar[dict[str, Any]] = {"detector": "watermark", "detection_weight": 0.2}
    # For pictures: what a state measures, its unit, and each action's name.
    quantity: str
    unit: float = 1.0
    action_names: list[str]

    @classmethod
    def parameters(cls) -> dict[str, Any]:
        """Its keywords, with their defaults."""
        return {name: p.default for name, p in inspect.signature(cls).parameters.items()}

    def _keywords(self) -> dict[str, Any]:
        if "name" not in vars(type(self)):  # a user's subclass
            return super()._keywords()
        changed = (key for key, value in self.parameters().items() if getattr(self, key) != value)
        return {"mdp": ",".join([self.name, *(f"{key}={getattr(self, key)!r}" for key in changed)])}

    def __setattr__(self, name: str, value: Any) -> None:
        if "kernel" in vars(self) and name in self.parameters() and value != getattr(self, name):
            raise check.FixedError(f"a plant's {name} can't change; make a new plant")
        super().__setattr__(name, value)
