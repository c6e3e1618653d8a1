"""The native vector twin of the environment."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from wm_gym import _checks as check
from wm_gym.envs.rendering import RENDER_FPS, RENDER_MODES, Renderer
from wm_gym.envs.results import Reader, Results
from wm_gym.envs.settings import Settings
from wm_gym.envs.simulation import Simulation
from wm_gym.envs.spaces import Interface
from wm_gym.model.lanes import INFO_FIELDS, episode_keys
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import MixedAction

_KEYS = dict.fromkeys([*INFO_FIELDS, *(f"_{key}" for key in INFO_FIELDS)])
_AUTORESET_MODES = {mode.value: mode for mode in AutoresetMode}


class WatermarkVectorEnv(VectorEnv):
    """Many copies of `WatermarkEnv` in one compiled step. It is what `gym.make_vec` returns.

    After `reset(seed=s)`, copy `i` runs exactly as a single environment seeded with `s + i`.

    Args:
        num_envs: the number of copies.
        max_episode_steps: where episodes are truncated; None or -1 for never.
        autoreset_mode: any of Gymnasium's three.
        render_mode: as for the single environment.
        **keywords: those of the single environment.
    """

    metadata: dict[str, Any] = {  # noqa: RUF012
        "render_modes": RENDER_MODES,
        "render_fps": RENDER_FPS,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = 2000,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **keywords: Any,
    ) -> None:
        self.settings = Settings.from_keywords(**keywords)
        self.interface = Interface(self.settings)
        self._simulation = Simulation(self.settings, num_envs, self.interface.choices)
        self._lanes = self._simulation.lanes
        self.num_envs = int(num_envs)
        self.single_observation_space = self.interface.observation_space
        self.single_action_space = self.interface.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

        mode = getattr(autoreset_mode, "value", autoreset_mode)
        self.autoreset_mode = _AUTORESET_MODES[
            check.one_of("autoreset_mode", mode, _AUTORESET_MODES)
        ]
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        horizon = np.iinfo(np.int64).max
        if max_episode_steps not in (None, -1):
            horizon = check.integer("max_episode_steps", max_episode_steps, 1, horizon)
        self._read = Reader(self._lanes, horizon)
        self._everywhere = np.ones(self.num_envs, bool)
        self.render_mode = render_mode
        self._renderer = Renderer(render_mode, self._simulation) if render_mode else None
        self._generators: dict[int, np.random.Generator] = {}
        self._ended = np.zeros(0, np.int64)

    @property
    def mdp(self) -> FiniteMDP:
        """The plant."""
        return self.settings.mdp

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start episodes in all copies, or in those of `options["reset_mask"]`."""
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise ValueError(f"reset_mask must be a boolean array of shape ({self.num_envs},)")
        seeds: Sequence[int | None] = [None] * self.num_envs
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seeds = range(seed, seed + self.num_envs)
        elif seed is not None:
            if len(seed) != self.num_envs:
                raise ValueError(f"expected one seed or {self.num_envs}; got {len(seed)}")
            seeds = [None if each is None else check.integer("seed", each) for each in seed]
        which = np.flatnonzero(mask)
        for i in which.tolist():
            if seeds[i] is not None or i not in self._generators:
                self._generators[i] = seeding.np_random(seeds[i])[0]
        self._begin(which)
        self._ended = np.setdiff1d(self._ended, which)
        self._record()
        now = self._read()
        return self._observations(now), _infos(now, mask.copy())

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Step every copy."""
        if len(self._generators) < self.num_envs:
            raise gym.error.ResetNeeded("call reset before step")
        if len(self._ended) and self.autoreset_mode == AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded(f"autoreset is off, and copies {self._ended} have ended")
        if self.interface.continuous or isinstance(actions, MixedAction):
            self._simulation.announce(self.interface.mixes(actions, self.num_envs))
        elif not (self._is_integer_array(actions) and self._simulation.choose(actions)):
            self._simulation.choices[:] = self.interface.checked_choices(actions, self.num_envs)
        if len(self._ended):
            self._lanes["idle"][self._ended] = True
        self._simulation.step()
        if len(self._ended):
            self._begin(self._ended)

        now = last = self._read()
        finals: dict[str, Any] = {}
        if last.ended or len(self._ended):
            ended = last.terminated | last.truncated
            self._ended = np.flatnonzero(ended)
        if last.ended and self.autoreset_mode == AutoresetMode.SAME_STEP:
            seen, final = self._observations(last), np.full(self.num_envs, None, object)
            for i in self._ended:
                final[i] = seen[i]
            finals = {"final_obs": final, "_final_obs": ended}
            finals |= {"final_info": _infos(last, ended.copy()), "_final_info": ended.copy()}
            self._begin(self._ended)
            self._ended, now = self._ended[:0], self._read()
        self._record()
        infos = _infos(now, self._everywhere.copy(), blank=False)
        infos.update(finals)
        return self._observations(now), last.rewards, last.terminated, last.truncated, infos

    def render(self) -> Any:
        """A frame for each copy. The `human` mode shows the first copy."""
        if self._renderer is None:
            gym.logger.warn("render needs a render_mode, such as render_mode='ansi'")
            return None
        if self.render_mode == "human":
            return self._renderer.render(0)
        return tuple(self._renderer.render(i) for i in range(self.num_envs))

    def close_extras(self, **kwargs: Any) -> None:
        """Close the window, if there is one."""
        if getattr(self, "_renderer", None):
            self._renderer.close()  # type: ignore[union-attr]

    def _is_integer_array(self, actions: Any) -> bool:
        plain = type(actions) is np.ndarray and actions.dtype.kind == "i"
        return plain and actions.shape == (self.num_envs,)

    def _begin(self, which: np.ndarray) -> None:
        keys = [episode_keys(self._generators[i]) for i in which.tolist()]
        self._simulation.begin(which, np.array(keys, np.uint64))

    def _record(self) -> None:
        if self._renderer is not None:
            self._renderer.record(self._lanes)

    def _observations(self, results: Results) -> np.ndarray:
        return self.interface.observations(results.reports, self._lanes["observed"])


def _infos(results: Results, mask: np.ndarray, blank: bool = True) -> dict[str, Any]:
    """Gymnasium's vector infos. With `blank`, the copies outside the mask get zeros."""
    records = results.info
    if blank:
        records[~mask] = 0
    infos = dict.fromkeys(_KEYS, mask)
    for key in INFO_FIELDS:
        infos[key] = records[key]
    return infos
