"""A finite Markov decision process with costs."""

import functools
import hashlib
import os
import zipfile
from types import MappingProxyType
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from wm_gym import _checks as check
from wm_gym._files import PathLike, blaming, read_json, to_json, write_text
from wm_gym.model.checks import checked_hooks, rows_checked, toolbox_arrays
from wm_gym.model.fitted import Fit
from wm_gym.model.toy_text import read_toy_text

MAX_STATES = 4096
MAX_KERNEL_ENTRIES = 2**26


class FiniteMDP:
    """A plant: states `0..n-1`, actions `0..m-1`, and costs to minimise. It never changes.

    Args:
        kernel: `kernel[x, a, x']`, the chance of moving to `x'`. The paper's R.
        cost: `cost[x, a]`, paid for one step. The paper's h.
        start: the first state, or a distribution over states.

    A subclass may define these hooks, as attributes or properties. They are read and checked once,
    when the plant is first used.

    Attributes:
        state_shape: the sizes of a state's coordinates, which an agent observes. A state's index
            is their row-major position.
        sensor: the part of each state that `glr` watches, from 0. Its law must be its own.
        miss_probability: the chance of a scene miss on entering each state.
        state_info: more info keys, each with an array that has one value for each true state.
    """

    _hooks: dict[str, Any] | None = None  # once it is in use
    _env_id: str | None = None  # of the toy-text environment that it was read from
    _file: str | None = None  # likewise
    _ends: np.ndarray | None = None  # [state, action]: whether that environment's episode can end
    _fit: Fit | None = None  # if it was fitted to a log

    def __init__(self, kernel: ArrayLike, cost: ArrayLike, start: int | ArrayLike = 0) -> None:
        if not isinstance(kernel, np.ndarray):
            kernel = check.floats("kernel", kernel)
        if kernel.ndim != 3 or kernel.shape[0] != kernel.shape[2]:
            raise ValueError(
                f"kernel must have shape (states, actions, states); got {kernel.shape}"
            )
        n, m = kernel.shape[:2]
        check_size(n, m)
        self.kernel = check.distributions("kernel", kernel)
        self.cost = check.shaped(check.floats("cost", cost), (n, m), "cost")
        if not np.isfinite(self.cost).all():
            row = np.argwhere(~np.isfinite(self.cost))[0, 0]
            raise ValueError(f"cost row [{row}] has a NaN or infinite entry")
        if np.ndim(start) == 0:
            start = np.arange(n) == check.integer("start", start, 0, n - 1)
        self.start = check.shaped(check.distributions("start", start), (n,), "start")
        for array in (self.kernel, self.cost, self.start):
            array.flags.writeable = False

    @classmethod
    def from_toy_text(cls, env: gym.Env | str, *, end_reward: float = 0.0) -> "FiniteMDP":
        """The MDP in the table `P` of a toy-text environment, wrapped or not, or of its id.

        Cost is the negated expected reward, after any reward wrappers. A transition that ends the
        episode pays its reward and `end_reward`, and leads straight to a fresh start from
        `initial_state_distrib`, so terminal states are never visited and the task repeats for ever.
        """
        found = read_toy_text(env, check.number("end_reward", end_reward), check_size)
        mdp = FiniteMDP(found.kernel, found.cost, found.start)
        mdp._ends = found.ends
        if isinstance(env, str) and not end_reward:
            mdp._env_id = env
        return mdp

    @classmethod
    def from_mdptoolbox(cls, P: Any, R: Any, start: int | ArrayLike = 0) -> "FiniteMDP":
        """The MDP of pymdptoolbox's `P[a, s, s']` and rewards `R[s, a]`, `R[s]` or `R[a, s, s']`.

        Either may be a list or an object array of matrices, one for each action, dense or sparse.
        Cost is the negated reward.
        """
        return FiniteMDP(*toolbox_arrays(P, R, check_size), start)

    @classmethod
    def load(cls, path: PathLike) -> "FiniteMDP":
        """Read a plant file, or an `.npz` file with pymdptoolbox's `P` and `R`."""
        if os.fspath(path).lower().endswith(".npz"):
            with open(path, "rb") as file, blaming(path):
                if not zipfile.is_zipfile(file):
                    raise ValueError("it is no .npz file; write one with numpy.savez(FILE, P=, R=)")
                file.seek(0)
                arrays = dict(np.load(file))
                mdp = cls.from_mdptoolbox(
                    arrays["P"], arrays["R"], arrays.get("start", np.array(0)).tolist()
                )
        else:
            content = read_json(path, "plant", (1, 2))
            with blaming(path):
                kernel, cost = rows_checked(content["kernel"], content["cost"])
                mdp = FiniteMDP(kernel, cost, content.get("start", 0))
                if content["format"] == 2:
                    mdp._fit = Fit.from_json(content, mdp.cost.shape)
        mdp._file = os.fspath(path)
        return mdp

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a plant file: the kernel, the costs, the start and any fit, but no hooks."""
        if os.fspath(path).lower().endswith(".npz"):
            raise ValueError(f"a plant is saved as JSON, so {path} would mislead; name it .json")
        start = int(self.start.argmax()) if self.start.max() == 1 else self.start
        content: dict[str, Any] = {"format": 1}
        if self._fit is not None:
            content = {"format": 2} | self._fit.to_json()
        content |= {"start": start, "cost": self.cost, "kernel": self.kernel}
        write_text(path, to_json(content), overwrite=overwrite)

    @property
    def n_states(self) -> int:
        """The number of states."""
        return self.kernel.shape[0]

    @property
    def n_actions(self) -> int:
        """The number of actions."""
        return self.kernel.shape[1]

    @functools.cached_property
    def state_shape(self) -> tuple[int, ...]:
        return (self.n_states,)

    @functools.cached_property
    def sensor(self) -> np.ndarray:
        return np.arange(self.n_states)

    @functools.cached_property
    def miss_probability(self) -> np.ndarray:
        return np.zeros(self.n_states)

    @functools.cached_property
    def state_info(self) -> dict[str, np.ndarray]:
        return {}

    def watched(self, full: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each state's label and the labels' kernel: of the whole state, or of `sensor` alone."""
        labels = self._hook("sensor")
        if full or labels.max() + 1 == self.n_states:
            return np.arange(self.n_states), self.kernel
        groups = labels[:, None] == np.arange(labels.max() + 1)
        return labels, self.kernel[groups.argmax(axis=0)] @ groups

    def chain(self, table: np.ndarray) -> np.ndarray:
        """The state's transition matrix under the policy `table[x, a]`. The paper's L."""
        return np.einsum("xa,xay->xy", table, self.kernel)

    def _hook(self, name: str) -> Any:
        """A hook's checked value."""
        return (self._hooks or checked_hooks(self))[name]

    def _seal(self) -> None:
        """Check the hooks, and refuse changes from now on: tables are built from this plant."""
        if self._hooks is None:
            hooks = checked_hooks(self)
            vars(self).update(hooks, _hooks=hooks, state_info=MappingProxyType(hooks["state_info"]))

    def _identity(self) -> str:
        """Equal for two plants exactly if they behave alike."""
        hooks = self._hooks or checked_hooks(self)
        digest = hashlib.sha256(repr(hooks["state_shape"]).encode())
        for name in ("kernel", "cost", "start", "sensor", "miss_probability"):
            digest.update(np.ascontiguousarray(hooks[name], float).data)
        return digest.hexdigest()[:16]

    def _content(self) -> Any:
        return self._identity(), self._keywords()

    def _keywords(self) -> dict[str, Any]:
        """The keywords that give this plant, for a file. Arrays are only described."""
        return {"mdp": self._env_id or f"{self._file or repr(self)} #{self._identity()}"}

    def __getstate__(self) -> dict[str, Any]:
        free = {
            "_hooks": None,
            "state_info": dict(self.state_info),
        }  # no environment uses a copy yet
        return vars(self) | free

    def __setattr__(self, name: str, value: Any) -> None:
        if self._hooks and name in vars(self) and not check.same(value, vars(self)[name]):
            raise check.FixedError(f"a plant's {name} can't change; make a new plant")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.n_states} states, {self.n_actions} actions)"


def check_size(n: int, m: int) -> None:
    """Refuse a plant of `n` states and `m` actions that is too large."""
    if n > MAX_STATES or n * m * n > MAX_KERNEL_ENTRIES:
        raise ValueError(
            f"an MDP with {n:,} states and {m:,} actions is too large: the limits are "
            f"{MAX_STATES:,} states and {MAX_KERNEL_ENTRIES:,} kernel entries"
        )
