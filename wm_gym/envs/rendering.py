"""The render modes, and the memory of the last steps that they show."""

import collections
from typing import Any

import gymnasium as gym
import numpy as np

from wm_gym import _checks as check
from wm_gym.envs.coupling import SPARED
from wm_gym.envs.look import SHOWN, Look
from wm_gym.envs.simulation import Simulation

RENDER_MODES = ["ansi", "rgb_array", "human"]
RENDER_FPS = 15


class Rendered:
    """What the environments share: `render_mode`, `render` and `close`."""

    metadata: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": RENDER_FPS}  # noqa: RUF012

    _simulation: Simulation
    _renderer: "Renderer | None" = None

    @property
    def render_mode(self) -> str | None:
        """One of `metadata["render_modes"]`, or None."""
        return None if self._renderer is None else self._renderer.mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        if mode != self.render_mode and hasattr(self, "_simulation"):
            self._renderer = Renderer(mode, self._simulation) if mode else None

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

    def __init__(self, mode: str, simulation: Simulation) -> None:
        self.mode = check.one_of("render_mode", mode, RENDER_MODES)
        self._lanes, self._mixes = simulation.lanes, simulation.menu.mixes
        banks = [stage.bank for stage in simulation.detection.stages]
        hidden = not all(getattr(bank, "exact", True) for bank in banks)
        why = "hidden, by report_statistic=False" * hidden if banks else "there is no detector"
        self._look = Look.of(simulation.mdp)._replace(no_statistic=why)
        # The lanes, and their spare rows of the menu.
        self._snapshots: collections.deque[tuple[bytes, bytes]] = collections.deque(maxlen=SHOWN)
        self._image: Any = None
        self._coupling = simulation.coupling

    def record(self) -> None:
        """Remember a step. The `human` mode shows it at once."""
        self._snapshots.append((self._lanes.tobytes(), self._mixes[-len(self._lanes) :].tobytes()))
        if self.mode == "human":
            self.render(0)

    def render(self, lane: int) -> str | np.ndarray | None:
        """One lane's frame."""
        if not self._snapshots:
            raise RuntimeError("call reset before render")
        if self._coupling is not None:  # a network follows a node that may be attacked
            lane = int(np.argmax(self._lanes["stack"] != SPARED))
        if self.mode == "rgb_array":
            return self._picture(lane)
        line = self._line(np.frombuffer(self._snapshots[-1][0], self._lanes.dtype)[lane])
        line = line if self._coupling is None else f"node {lane} | {line}"
        if self.mode == "ansi":
            return line
        import matplotlib.pyplot as plt

        if self._image is None:
            self._image = plt.figure(dpi=100).figimage(self._picture(lane), resize=True)
        if self._image.figure.canvas.required_interactive_framework is None:  # there is no screen
            print(line)
        else:
            self._image.set_data(self._picture(lane))
            plt.pause(1 / RENDER_FPS)
        return None

    def close(self) -> None:
        """Close the window."""
        if self._image is not None:
            import matplotlib.pyplot as plt

            plt.close(self._image.figure)
        self._image = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_image": None}

    def _line(self, step: np.void) -> str:
        quantity, heights, _, actions, *_ = self._look
        shown = self._look.shown
        action = actions[step["applied_action"]] if step["applied_action"] >= 0 else "-"
        return (
            f"step {step['time']:4d} | {quantity} true {shown(heights[step['true_state']]):>2}"
            f" reported {shown(heights[step['report']]):>2} | {action:11s}"
            f" | statistic {step['cusum']:6.2f} / {step['threshold']:g}"
            + " | attack" * bool(step["under_attack"])
            + " | ALARM" * bool(step["alarm"])
        )

    def _picture(self, lane: int) -> np.ndarray:
        from wm_gym.envs import frame, ring_frame  # which loads Pillow

        lanes, spares = zip(*self._snapshots, strict=True)
        steps, own = _past(lanes, self._lanes, lane), _past(spares, self._mixes, lane)
        fixed = steps["row"] < len(self._mixes) - len(self._lanes)
        mixes = np.where(fixed[:, None], self._mixes[steps["row"]], own)
        start = np.flatnonzero(steps["time"] == 0).max(initial=0)
        if self._coupling is None:
            return frame.draw(self._look, steps[start:], mixes[start:])
        look = self._look._replace(quantity=f"queue of node {lane}")
        picture = frame.draw(look, steps[start:], mixes[start:])
        ring_frame.draw_nodes(picture, look, self._lanes, self._coupling.nodes, lane)
        return picture


def _past(snapshots: tuple[bytes, ...], array: np.ndarray, row: int) -> np.ndarray:
    """One row of each snapshot, where rows are like those of `array`."""
    part = slice(row * array.strides[0], (row + 1) * array.strides[0])
    data = b"".join([each[part] for each in snapshots])
    return np.frombuffer(data, array.dtype).reshape(-1, *array.shape[1:])
