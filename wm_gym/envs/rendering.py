"""The render modes, and the memory of the last steps that they show."""

import collections
from typing import Any

import gymnasium as gym
import numpy as np

from wm_gym import _checks as check
from wm_gym.detectors.countdown import Countdown
from wm_gym.envs.look import SHOWN, Look
from wm_gym.envs.simulation import Simulation

RENDER_MODES = ["ansi", "rgb_array", "human"]
RENDER_FPS = 15


class Rendered:
    """What the environments share: `render_mode`, `render` and `close`."""

    metadata: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": RENDER_FPS}  # noqa: RUF012

    settings: Any
    _simulation: Simulation
    _renderer: "Renderer | None" = None

    @property
    def render_mode(self) -> str | None:
        """One of `metadata["render_modes"]`, or None."""
        if self._renderer is None:
            return None
        return self._renderer.mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        if mode != self.render_mode and hasattr(self, "_simulation"):
            self._renderer = self.settings.renderer(mode, self._simulation) if mode else None

    def render(self) -> Any:
        """The true and the reported state, the attacker, the coin and the statistic."""
        if self._renderer is None:
            gym.logger.warn("render needs a render_mode, such as gym.make(..., render_mode='ansi')")
            return None
        return self._frames(self._renderer)

    def close(self, **kwargs: Any) -> None:
        """Close the window, if there is one."""
        if self._renderer is not None:
            self._renderer.close()
        super().close(**kwargs)  # type: ignore[misc]

    def _frames(self, renderer: "Renderer") -> Any:
        return renderer.render(0)

    def _remember(self) -> None:
        if self._renderer is not None:
            self._renderer.record()


class Renderer:
    """Remembers the lanes' last steps and shows them."""

    _balance_title = "the countdown's balance"

    def __init__(self, mode: str, simulation: Simulation) -> None:
        self.mode = check.one_of("render_mode", mode, RENDER_MODES)
        self._lanes = simulation.lanes
        self._mixes = simulation.menu.mixes
        self._look = Look.of(simulation.mdp)._replace(no_statistic=_why_no_statistic(simulation))
        if isinstance(simulation.detection.detector, Countdown):
            self._look = self._look._replace(balance=self._balance_title)
        # The lanes, and their spare rows of the menu.
        self._snapshots: collections.deque[tuple[bytes, bytes]] = collections.deque(maxlen=SHOWN)
        self._image: Any = None

    def record(self) -> None:
        """Remember a step. The `human` mode shows it at once."""
        spare_rows = self._mixes[-len(self._lanes) :]
        self._snapshots.append((self._lanes.tobytes(), spare_rows.tobytes()))
        if self.mode == "human":
            self.render(0)

    def render(self, lane: int) -> str | np.ndarray | None:
        """One lane's frame."""
        if not self._snapshots:
            raise RuntimeError("call reset before render")
        if self.mode == "rgb_array":
            return self._picture(lane)
        if self.mode == "ansi":
            return self._line(lane)
        self._show(lane)
        return None

    def close(self) -> None:
        """Close the window."""
        if self._image is not None:
            import matplotlib.pyplot as plt

            plt.close(self._image.figure)
        self._image = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_image": None}

    def _show(self, lane: int) -> None:
        import matplotlib.pyplot as plt

        if self._image is None:
            self._image = plt.figure(dpi=100).figimage(self._picture(lane), resize=True)
        if self._image.figure.canvas.required_interactive_framework is None:  # there is no screen
            print(self._line(lane))
        else:
            self._image.set_data(self._picture(lane))
            plt.pause(1 / RENDER_FPS)

    def _line(self, lane: int) -> str:
        look = self._look
        lanes, _ = self._snapshots[-1]
        step = np.frombuffer(lanes, self._lanes.dtype)[lane]
        true = look.shown(look.heights[step["true_state"]])
        reported = look.shown(look.heights[step["report"]])
        action = look.actions[step["applied_action"]] if step["applied_action"] >= 0 else "-"
        name, value = "statistic", f"{step['cusum']:6.2f}"
        if look.balance:
            name, value = "balance", f"{step['threshold'] - step['cusum']:3.0f}"
        parts = [
            f"step {step['time']:4d}",
            f"{look.quantity} true {true:>2} reported {reported:>2}",
            f"{action:11s}",
            f"{name} {value} / {step['threshold']:g}",
        ]
        if step["under_attack"]:
            parts.append("attack")
        if step["alarm"]:
            parts.append("ALARM")
        return " | ".join(parts)

    def _picture(self, lane: int) -> np.ndarray:
        from wm_gym.envs import frame  # which loads Pillow

        return frame.draw(self._look, *self._episode(lane))

    def _episode(self, lane: int) -> tuple[np.ndarray, np.ndarray]:
        """A lane's last steps within this episode, and the mix of each."""
        lanes, spare_rows = zip(*self._snapshots, strict=True)
        steps = _past(lanes, self._lanes, lane)
        announced = _past(spare_rows, self._mixes, lane)
        from_menu = steps["row"] < len(self._mixes) - len(self._lanes)
        mixes = np.where(from_menu[:, None], self._mixes[steps["row"]], announced)
        start = np.flatnonzero(steps["time"] == 0).max(initial=0)
        return steps[start:], mixes[start:]


def _why_no_statistic(simulation: Simulation) -> str:
    stages = simulation.detection.stages
    if not stages:
        return "there is no detector"
    if not all(getattr(stage.bank, "exact", True) for stage in stages):
        return "hidden, by report_statistic=False"
    return ""


def _past(snapshots: tuple[bytes, ...], array: np.ndarray, row: int) -> np.ndarray:
    """One row of each snapshot, where rows are like those of `array`."""
    part = slice(row * array.strides[0], (row + 1) * array.strides[0])
    data = b"".join([each[part] for each in snapshots])
    return np.frombuffer(data, array.dtype).reshape(-1, *array.shape[1:])
