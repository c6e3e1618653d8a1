"""Recording an environment's episodes as a log."""

import os
import warnings
from pathlib import Path
from typing import Any

import gymnasium as gym
from gymnasium.utils import RecordConstructorArgs

from wm_gym._files import PathLike, check_free, write_text
from wm_gym._log_format import RUN_COLUMN, probability_column
from wm_gym.wrappers import core_of

_INFO = ("alarm", "under_attack")
_BATCH = 1000


class RecordLog(gym.Wrapper, RecordConstructorArgs):
    """Writes what the controller sees to a CSV file, as `fit` and `monitor` read it.

    A row has a reported state, then the action applied at it and the mix that it was drawn from.
    `alarm` and `under_attack` say what the environment said when that state arrived. `run` changes
    at each reset, and across the jump that follows a recovery. Whole rows are appended in batches,
    and all are on disk after an episode's end, `reset` or `close`.

    It sees only the steps that it passes on, so put it inside any wrapper that repeats or skips
    them. Outside one, it warns, and leaves a gap in `step` and an empty action.

    Args:
        env: a wm-gym environment, wrapped or not.
        path: the file, which the first `reset` creates.
        overwrite: replace it if it exists.
    """

    def __init__(self, env: gym.Env, path: PathLike, overwrite: bool = False) -> None:
        RecordConstructorArgs.__init__(self, path=os.fspath(path), overwrite=overwrite)
        self._core = core_of(env)
        gym.Wrapper.__init__(self, env)
        check_free(path, overwrite=overwrite)
        self._path, self._overwrite = Path(path).absolute(), overwrite
        self._run, self._step, self._key, self._jump = -1, 0, 0, False
        self._arrival: tuple[str, str] | None = None  # the cells before and after the action's
        self._rows: list[str] = []

    def reset(self, **options: Any) -> tuple[Any, dict[str, Any]]:
        """Start an episode, as a new run."""
        observation, info = self.env.reset(**options)
        if self._run < 0:
            mix = (probability_column("action", str(a)) for a in range(self._core.mdp.n_actions))
            header = ",".join([RUN_COLUMN, "step", "state", "action", *mix, *_INFO])
            write_text(self._path, header + "\n", overwrite=self._overwrite)
        self._end_run()
        self._run, self._jump = self._run + 1, False
        self._arrive(info)
        return observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Step, and record it."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        key, time = self._now()
        if (key, time) == (self._key, self._step + 1):
            self._leave([info["applied_action"], *self._core.announced_mix.tolist()])
        elif (key, time) == (self._key, self._step):  # a wrapper has answered by itself
            return observation, reward, terminated, truncated, info
        elif key == self._key and time > self._step:
            warnings.warn(
                "a wrapper inside RecordLog skips steps, which are gaps in the log; put RecordLog "
                "inside that wrapper",
                stacklevel=2,
            )
            self._leave()
        else:  # a wrapper has started an episode
            self._leave()
            self._jump = True
        self._run += self._jump
        true_alarm = time > 0 and info["alarm"] and not info["false_alarm"]
        self._jump = true_alarm and self._core.settings.on_alarm == "recover"
        self._arrive(info)
        if terminated or truncated:
            self._end_run()
        elif len(self._rows) >= _BATCH:
            self._flush()
        return observation, reward, terminated, truncated, info

    def close(self) -> None:
        """Write the last rows."""
        self._end_run()
        super().close()

    def _now(self) -> tuple[int, int]:
        """The episode's key, and its steps so far."""
        lanes = self._core._simulation.lanes
        return lanes["key"].item(), lanes["time"].item()

    def _arrive(self, info: dict[str, Any]) -> None:
        self._key, self._step = self._now()
        flags = ",".join(str(int(info[key])) for key in _INFO)
        self._arrival = f"{self._run},{self._step},{self._core.reported_state}", flags

    def _leave(self, cells: list[Any] | None = None) -> None:
        cells = cells or [""] * (1 + self._core.mdp.n_actions)
        if self._arrival is not None:
            self._rows.append(
                ",".join([self._arrival[0], *map(str, cells), self._arrival[1]]) + "\n"
            )
        self._arrival = None

    def _end_run(self) -> None:
        self._leave()
        self._flush()

    def _flush(self) -> None:
        if self._rows:
            with self._path.open("a", encoding="utf-8", newline="") as file:
                file.write("".join(self._rows))
            self._rows = []
