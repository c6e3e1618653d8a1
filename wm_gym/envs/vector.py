"""The native vector twin of the environment."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from wm_gym import _checks as check
from wm_gym.engine.lanes import INFO_FIELDS, episode_keys
from wm_gym.engine.threads import MAX_THREADS
from wm_gym.envs.keywords import Keywords, spelled_out
from wm_gym.envs.live import Live, keywords_in
from wm_gym.envs.rendering import RENDER_FPS, RENDER_MODES, Rendered, Renderer
from wm_gym.envs.settings import KEYWORDS, Settings
from wm_gym.envs.simulation import Simulation
from wm_gym.envs.spaces import Interface
from wm_gym.envs.stepper import Results, Stepper

_KEYS = dict.fromkeys([*INFO_FIELDS, *(f"_{key}" for key in INFO_FIELDS)])
_AUTORESET_MODES = {mode.value: mode for mode in AutoresetMode}


class WatermarkVectorEnv(Live, Rendered, VectorEnv):
    """Many copies of `WatermarkEnv` in one compiled step. It is what `gym.make_vec` returns.

    After `reset(seed=s)`, copy `i` runs exactly as a single environment seeded with `s + i`.
    Keywords change as in the single environment, at each copy's next reset; `set_attr` can give
    each copy a value of its own.

    Args:
        num_envs: the number of copies.
        max_episode_steps: where episodes are truncated; None or -1 for never.
        autoreset_mode: any of Gymnasium's three.
        render_mode: as for the single environment.
        threads: how many share each step. The results are the same for any number.
        **keywords: those of the single environment.
    """

    metadata: dict[str, Any] = {  # noqa: RUF012
        "render_modes": RENDER_MODES,
        "render_fps": RENDER_FPS,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    @spelled_out
    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = 2000,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        *,
        threads: int = 1,
        **keywords: Unpack[Keywords],
    ) -> None:
        settings = Settings.from_keywords(**keywords)
        self.interface = Interface(settings)
        self._simulation = Simulation(settings, num_envs, self.interface.choices)
        self._lanes = self._simulation.lanes
        self.num_envs = int(num_envs)
        self.single_observation_space = self.interface.observation_space
        self.single_action_space = self.interface.action_space
        self._start(settings, self.single_observation_space, self.single_action_space)
        self._copies = [settings] * self.num_envs
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._action_shape = (self.num_envs, *self.interface.action_shape)

        mode = getattr(autoreset_mode, "value", autoreset_mode)
        self.autoreset_mode = _AUTORESET_MODES[
            check.one_of("autoreset_mode", mode, _AUTORESET_MODES)
        ]
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        horizon = np.iinfo(np.int64).max
        if max_episode_steps not in (None, -1):
            horizon = check.integer("max_episode_steps", max_episode_steps, 1, horizon)
        self._threads = check.integer("threads", threads, 1, MAX_THREADS)
        threads = min(self._threads, self.num_envs)
        self._stepper = Stepper(self._simulation, self.interface.coordinates, horizon, threads)
        self._max_episode_steps = max_episode_steps
        self._everywhere = np.ones(self.num_envs, bool)
        self.render_mode = render_mode
        self._generators: dict[int, np.random.Generator] = {}
        self._ended = np.zeros(0, np.int64)

    @property
    def max_episode_steps(self) -> int | None:
        """Where episodes are truncated."""
        return self._max_episode_steps

    @property
    def threads(self) -> int:
        """How many share each step. It can't change."""
        return self._threads

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """An attribute's value for each copy."""
        if name in KEYWORDS:
            return tuple(settings.value(name) for settings in self._copies)
        single = f"single_{name}"
        return (getattr(self, single if hasattr(self, single) else name),) * self.num_envs

    def set_attr(self, name: str, values: Any) -> None:
        """Change a keyword. A list or a tuple has a value for each copy."""
        if not isinstance(values, list | tuple):
            self._change({name: values})
            return
        if len(values) != self.num_envs:
            raise ValueError(f"expected one value or a list of {self.num_envs}; got {len(values)}")
        groups: dict[Any, list[int]] = {}
        for i, value in enumerate(values):
            groups.setdefault(value if isinstance(value, str) else id(value), []).append(i)
        for which in groups.values():  # so that a bad value changes no copy
            self._settings.changed(**{name: values[which[0]]})
        for which in groups.values():
            self._change({name: values[which[0]]}, which)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start episodes in all copies, or in those of `options["reset_mask"]`.

        Keywords in `options` change those copies from now on.
        """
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
        if changes := keywords_in(options):
            self._change(changes, which.tolist())
        for i in which.tolist():
            if seeds[i] is not None or i not in self._generators:
                self._generators[i] = seeding.np_random(seeds[i])[0]
        self._begin(which)
        self._ended = np.setdiff1d(self._ended, which)
        self._remember()
        now = self._stepper.read()[0]
        return self._observations(now), self._infos(now, mask.copy())

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Step every copy."""
        if len(self._generators) < self.num_envs:
            raise gym.error.ResetNeeded("call reset before step")
        if len(self._ended) and self.autoreset_mode == AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded(f"autoreset is off, and copies {self._ended} have ended")
        self.interface.give(self._simulation, actions, self._action_shape)
        if len(self._ended):
            self._lanes["idle"][self._ended] = True
        last, count = self._stepper.step()
        if len(self._ended):
            self._begin(self._ended)
            last, count = self._stepper.read()

        now = last
        finals: dict[str, Any] = {}
        if count or len(self._ended):
            ended = last.terminated | last.truncated
            self._ended = np.flatnonzero(ended)
        if count and self.autoreset_mode == AutoresetMode.SAME_STEP:
            seen, final = self._observations(last), np.full(self.num_envs, None, object)
            for i in self._ended:
                final[i] = seen[i]
            finals = {"final_obs": final, "_final_obs": ended}
            finals |= {"final_info": self._infos(last, ended.copy()), "_final_info": ended.copy()}
            self._begin(self._ended)
            self._ended, now = self._ended[:0], self._stepper.read()[0]
        self._remember()
        infos = self._infos(now, self._everywhere.copy(), blank=False)
        infos.update(finals)
        return self._observations(now), last.rewards, last.terminated, last.truncated, infos

    def _frames(self, renderer: Renderer) -> Any:
        """A frame for each copy. The `human` mode shows the first copy."""
        if self.render_mode == "human":
            return renderer.render(0)
        return tuple(renderer.render(i) for i in range(self.num_envs))

    def close_extras(self, **kwargs: Any) -> None:
        """`close` has left nothing."""

    def _change(self, changes: Mapping[str, Any], which: Sequence[int] | None = None) -> None:
        alike: dict[int, list[int]] = {}
        for i in range(self.num_envs) if which is None else which:
            alike.setdefault(id(self._copies[i]), []).append(i)
        for group in alike.values():
            settings = self._copies[group[0]].changed(**changes)
            self._simulation.plan(group, settings, settings.attacks())
            for i in group:
                self._copies[i] = settings
        self._settings = self._copies[0]

    def _begin(self, which: np.ndarray) -> None:
        self._before_reset(None)
        keys = [episode_keys(self._generators[i]) for i in which.tolist()]
        self._simulation.begin(which, np.array(keys, np.uint64))

    def _observations(self, results: Results) -> np.ndarray:
        return self.interface.shown(results.states["coordinates"], self._lanes["observed"])

    def _infos(self, results: Results, mask: np.ndarray, blank: bool = True) -> dict[str, Any]:
        """Gymnasium's vector infos. With `blank`, the copies outside the mask get zeros."""
        records = results.info
        if blank:
            records[~mask] = 0
        infos = dict.fromkeys(_KEYS, mask)
        for key in INFO_FIELDS:
            infos[key] = records[key]
        if self.interface.audits:
            infos["audited"], infos["_audited"] = self._lanes["audited"] & mask, mask
        for key, values in self.interface.state_info.items():
            infos[key], infos[f"_{key}"] = values[records["true_state"]] * mask, mask
        return infos
