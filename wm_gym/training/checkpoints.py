"""The checkpoint of a training run: keeping it, and resuming from it only the same problem."""

import itertools
import time
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from wm_gym._files import atomic
from wm_gym._progress import Progress
from wm_gym._specs import plain
from wm_gym.agents.saved import saved_attributes
from wm_gym.envs import zip_record
from wm_gym.model.plants import folded_in
from wm_gym.training.callback import WatermarkCallback

CHECKPOINT_SECONDS = 15.0


class Run(NamedTuple):
    """What a checkpoint must match.

    Attributes:
        arguments: as the user gave them.
        problem: a key of wm-gym and the content behind them; None if that has a user's code.
    """

    arguments: dict[str, Any]
    problem: str | None

    def is_saved_in(self, path: Path) -> bool:
        """Whether the file is there, whole, and of this very run."""
        saved = _saved_in(path)
        if saved is None:
            return False
        return self.same_arguments(saved) and self.same_problem(saved) is True

    def same_arguments(self, saved: dict[str, Any]) -> bool:
        """Whether a checkpoint's run was asked for in the same way."""
        return _comparable(saved.get("run", {})) == _comparable(self.arguments)

    def same_problem(self, saved: dict[str, Any]) -> bool | None:
        """None where that can't be known."""
        if self.problem is None:
            return None
        return saved.get("problem") == self.problem


class Checkpoint(BaseCallback):
    """Keeps the file, and moves the progress bar."""

    def __init__(
        self, path: Path, run: Run, watcher: WatermarkCallback, progress: Progress | None
    ) -> None:
        super().__init__()
        self._path = path
        self._run = run
        self._watcher = watcher
        self._progress = progress
        self._saved_at = time.monotonic()

    def resume(self, algorithm: Any, env: VecEnv, overwrite: bool) -> Any:
        """The model in the file, or None to start afresh."""
        if not self._path.exists():
            return None
        if (saved := _saved_in(self._path)) is None:
            return self._set_aside("is damaged")
        if not self._run.same_arguments(saved) or self._run.same_problem(saved) is False:
            if overwrite:
                return None
            raise FileExistsError(
                f"{self._path} belongs to another run ({saved.get('run')}), or wm-gym or a file "
                "or plant that it names has changed; repeat that run's arguments to resume it, "
                "choose another folder, or use --overwrite"
            )
        if self._run.same_problem(saved) is None:
            return self._set_aside("can't be told from that of a run with other code or files")
        try:
            model = algorithm.load(self._path, env, device="cpu")
        except Exception as error:  # a damaged pickle can raise anything
            return self._set_aside(f"can't be loaded ({error!r})")
        self._watcher.curve = saved["curve"]
        if isinstance(env, VecNormalize):
            env.ret_rms.mean, env.ret_rms.var, env.ret_rms.count = saved["return_moments"]
        return model

    def save(self, model: Any) -> None:
        """Replace the file."""
        checkpoint: dict[str, Any] = {
            "format": 2,
            "run": self._run.arguments,
            "problem": self._run.problem,
            "curve": self._watcher.curve,
        }
        if (normalizer := model.get_vec_normalize_env()) is not None:
            returns = normalizer.ret_rms
            moments = (returns.mean, returns.var, returns.count)
            checkpoint["return_moments"] = [float(each) for each in moments]
        setattr(model, zip_record.CHECKPOINT, checkpoint)
        with atomic(self._path, overwrite=True) as scratch:
            model.save(scratch, include=["replay_buffer"])
        self._saved_at = time.monotonic()

    def _on_rollout_start(self) -> None:
        if time.monotonic() - self._saved_at > CHECKPOINT_SECONDS:
            self.save(self.model)
        if self._progress is not None:
            self._progress(self.model.num_timesteps / self._run.arguments["steps"])

    def _on_step(self) -> bool:
        return True

    def _set_aside(self, why: str) -> None:
        names = (self._path.with_name(f"unused-{k}.zip") for k in itertools.count(1))
        kept = self._path.rename(next(name for name in names if not name.exists()))
        warnings.warn(
            f"{self._path} {why}; it is now {kept.name}, and training starts anew", stacklevel=5
        )


def _saved_in(path: Path) -> dict[str, Any] | None:
    """What `save` recorded, or None if the file is missing or damaged."""
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                return None
        return saved_attributes(path).get(zip_record.CHECKPOINT, {})
    except (OSError, ValueError, zipfile.BadZipFile):
        return None


def _comparable(arguments: dict[str, Any]) -> dict[str, Any]:
    """A run's arguments, with a named plant's keywords inside its name."""
    keywords = {key: plain(value) for key, value in arguments.get("keywords", {}).items()}
    return arguments | {"keywords": folded_in(keywords, tuple(keywords))}
