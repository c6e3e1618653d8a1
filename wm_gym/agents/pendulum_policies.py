"""The pendulum's policies that need no torch: a rule written by hand, and a trained network."""

import dataclasses
import os
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from wm_gym import _checks as check
from wm_gym._defaults import PERCEPTRON_FORMAT, SWING_UP
from wm_gym._files import PathLike, blaming, read_json, to_json, write_text
from wm_gym._specs import PREFIX, parse_value, zoo_file

_NEAR_THE_TOP = 0.6  # radians
_SIZES = 4, 2  # of an observation and of an action


class PendulumPolicy:
    """It acts in the spaces of the ranked pendulum."""

    observation_space = Box(np.array([-1, -1, -8, 0], "f"), np.array([1, 1, 8, 1], "f"))
    action_space = Box(-1, 1, (2,))


@dataclasses.dataclass
class SwingUp(PendulumPolicy):
    """Pumps energy until it is near the top, and holds the pendulum there.

    Attributes:
        strength: of the watermark, in N m. None chooses it by the state and the balance.
    """

    strength: float | None = None

    def predict(self, observations: np.ndarray, **_: Any) -> tuple[np.ndarray, None]:
        """As an SB3 model's, for one observation or a batch."""
        cosines, sines, speeds, suspicions = np.transpose(observations)
        angles = np.arctan2(sines, cosines)
        is_near = abs(angles) < _NEAR_THE_TOP
        missing_energy = 15 * (1 - cosines) - speeds**2 / 2
        pumping = missing_energy * np.where(speeds < 0, -1, 1)
        torques = np.where(is_near, -14 * angles - 3.5 * speeds, pumping)
        if self.strength is None:
            strengths = _strengths(np.where(is_near, abs(torques), 0), suspicions)
        else:
            strengths = np.full(np.shape(torques), self.strength)
        actions = np.stack([torques / 2, 2 * strengths - 1], axis=-1)
        return actions.clip(-1, 1).astype(np.float32), None


def _strengths(efforts: np.ndarray, suspicions: np.ndarray) -> np.ndarray:
    """More as the balance falls; but only what the motor can spare, until an alarm is near."""
    wanted = 2 * suspicions - 0.2
    spare = 2 - 0.8 * efforts
    urgent = 4 * (suspicions - 0.6)
    return np.minimum(wanted, np.maximum(spare, urgent))


@dataclasses.dataclass
class Perceptron(PendulumPolicy):
    """A trained network: linear layers with ReLU between them, and actions cut to their range.

    Attributes:
        layers: the weights `[output, input]` and the biases of each.
        notes: how it was made.
    """

    layers: list[tuple[np.ndarray, np.ndarray]]
    notes: dict[str, Any] = dataclasses.field(default_factory=dict)

    def predict(self, observations: np.ndarray, **_: Any) -> tuple[np.ndarray, None]:
        """As an SB3 model's, for one observation or a batch."""
        values = np.asarray(observations, np.float32)
        *hidden, (last_weights, last_biases) = self.layers
        for weights, biases in hidden:
            values = np.maximum(values @ weights.T + biases, 0)
        return (values @ last_weights.T + last_biases).clip(-1, 1), None

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a JSON file, for `load_policy`."""
        layers = [
            {"weights": _shortest(weights), "biases": _shortest(biases)}
            for weights, biases in self.layers
        ]
        content = {"format": PERCEPTRON_FORMAT, "notes": self.notes, "perceptron": layers}
        write_text(path, to_json(content), overwrite=overwrite)


def load_policy(spec: PathLike) -> SwingUp | Perceptron:
    """The pendulum's policy `swing-up`, `swing-up:STRENGTH`, `zoo:NAME`, or that in a JSON file.

    It has the `predict` of an SB3 model.
    """
    text = os.fspath(spec)
    name, colon, strength = text.partition(":")
    if name == SWING_UP:
        return SwingUp(check.number("a strength", parse_value(strength), 0, 1) if colon else None)
    path = zoo_file(text, attacker=False) if text.startswith(PREFIX) else text
    content = read_json(path, "perceptron", (PERCEPTRON_FORMAT,))
    with blaming(path):
        layers = _checked_layers(content["perceptron"])
        return Perceptron(layers, dict(content["notes"]))


def _checked_layers(stored: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    layers = []
    inputs, outputs = _SIZES
    for layer in stored:
        weights, biases = (check.floats(key, layer[key]) for key in ("weights", "biases"))
        check.shaped(biases, (biases.size,), "a layer's biases")
        check.shaped(weights, (biases.size, inputs), "a layer's weights")
        if not (abs(np.append(weights, biases)) <= np.finfo(np.float32).max).all():
            raise ValueError("each weight and bias must be a finite number")
        layers.append((weights.astype(np.float32), biases.astype(np.float32)))
        inputs = biases.size
    if inputs != outputs:
        raise ValueError(f"the last layer must have {outputs} outputs; got {inputs}")
    return layers


def _shortest(values: np.ndarray) -> np.ndarray:
    """With no more digits than a float32 needs."""
    return values.astype(np.float32).astype(str).astype(float)
