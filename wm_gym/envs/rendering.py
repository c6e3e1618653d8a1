"""Text and pictures of the last steps: true against reported state, the mode, the statistic."""

import collections
from typing import Any

import gymnasium as gym
import numpy as np

from wm_gym import _checks as check
from wm_gym.envs.simulation import Simulation
from wm_gym.model.sensing import Mode, SensingNode

RENDER_MODES = ["ansi", "rgb_array", "human"]
RENDER_FPS = 15
_SHOWN = 200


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
        """True against reported state, the applied action, and the statistic."""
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
            self._renderer.record(self._simulation.lanes)


class Renderer:
    """Remembers the lanes' last steps and draws them. matplotlib loads at the first picture."""

    def __init__(self, mode: str, simulation: Simulation) -> None:
        self.mode = check.one_of("render_mode", mode, RENDER_MODES)
        self._dtype: Any = simulation.lanes.dtype
        mdp = simulation.mdp
        if isinstance(mdp, SensingNode):
            self._quantity, self._heights = "queue", mdp.queue
            self._actions = [mode.name.lower() for mode in Mode]
        else:
            self._quantity, self._heights = "state", np.arange(mdp.n_states)
            self._actions = [f"action {action}" for action in range(mdp.n_actions)]
        self._snapshots: collections.deque[bytes] = collections.deque(maxlen=_SHOWN)
        self._figure: Any = None

    def record(self, lanes: np.ndarray) -> None:
        """Remember a step. The `human` mode shows it at once."""
        self._snapshots.append(lanes.tobytes())
        if self.mode == "human":
            self.render(0)

    def render(self, lane: int) -> str | np.ndarray | None:
        """One lane's frame."""
        if not self._snapshots:
            raise RuntimeError("call reset before render")
        size = self._dtype.itemsize
        data = b"".join(each[lane * size : (lane + 1) * size] for each in self._snapshots)
        steps: Any = np.frombuffer(data, self._dtype)
        steps = steps[np.flatnonzero(steps["time"] == 0).max(initial=0) :]
        if self.mode == "ansi":
            return self._line(steps[-1])
        if self.mode == "rgb_array":
            return self._picture(steps)
        self._show(steps)
        return None

    def close(self) -> None:
        """Drop the figure, and close its window."""
        if self._figure is not None and self.mode == "human":
            import matplotlib.pyplot as plt

            plt.close(self._figure)
        self._figure = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_figure": None}

    def _line(self, step: np.void) -> str:
        action = self._actions[step["applied_action"]] if step["applied_action"] >= 0 else "-"
        return (
            f"step {step['time']:4d} | {self._quantity} true {self._heights[step['true_state']]:2d}"
            f" reported {self._heights[step['report']]:2d} | {action:11s}"
            f" | statistic {step['cusum']:6.2f} / {step['threshold']:g}"
            + " | attack" * bool(step["under_attack"])
            + " | ALARM" * bool(step["alarm"])
        )

    def _picture(self, steps: np.ndarray) -> np.ndarray:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        self._draw(steps, Figure)
        canvas = FigureCanvasAgg(self._figure)
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    def _show(self, steps: np.ndarray) -> None:
        import matplotlib.pyplot as plt

        if self._figure is None:
            self._draw(steps, plt.figure)
        if self._figure.canvas.required_interactive_framework is None:  # there is no screen
            print(self._line(steps[-1]))
        else:
            self._draw(steps, plt.figure)
            plt.pause(1 / RENDER_FPS)

    def _draw(self, steps: np.ndarray, new_figure: Any) -> None:
        if self._figure is None:
            self._figure = new_figure(figsize=(6.4, 4.8), dpi=100)
            self._figure.subplots(3, sharex=True, height_ratios=[3, 1, 3])
            self._figure.subplots_adjust(left=0.17, right=0.96, top=0.97)
        states, modes, statistic = axes = self._figure.axes
        for axis in axes:
            axis.clear()
        time, threshold = steps["time"], steps["threshold"][-1]
        states.step(time, self._heights[steps["true_state"]], color="#222222", label="true")
        states.step(time, self._heights[steps["report"]], color="#e69f00", label="reported")
        band = {"color": "#d55e00", "alpha": 0.1, "transform": states.get_xaxis_transform()}
        states.fill_between(time, 0, 1, where=steps["under_attack"], label="attack", **band)
        states.set(ylabel=self._quantity, ylim=(-0.5, self._heights.max() + 0.5))
        states.yaxis.get_major_locator().set_params(integer=True)
        states.legend(loc="upper left", ncols=3, frameon=False)

        acted = steps[steps["applied_action"] >= 0]
        modes.plot(acted["time"], acted["applied_action"], "|", color="#0072b2")
        modes.set(ylim=(-0.5, len(self._actions) - 0.5))
        modes.set_yticks(range(len(self._actions)), self._actions)

        finite = steps["cusum"][np.isfinite(steps["cusum"])].max(initial=1.0)
        top = 1.25 * max(finite, threshold if np.isfinite(threshold) else 0)
        shown = np.minimum(steps["cusum"], top)
        statistic.plot(time, shown, color="#0072b2")
        statistic.axhline(min(threshold, 2 * top), color="#d55e00", ls="--", label="threshold")
        alarms = steps["alarm"]
        statistic.plot(time[alarms], shown[alarms], "o", color="#d55e00", label="alarm")
        statistic.set(xlabel="step", ylabel="statistic", ylim=(0, top * 1.04))
        statistic.set(xlim=(time[0], time[0] + _SHOWN))
        statistic.legend(loc="upper left", ncols=2, frameon=False)
