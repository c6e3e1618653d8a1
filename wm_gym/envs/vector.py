"""The native vector twin of the environment."""

from collections.abc import Sequence
from typing import Any, Unpack

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from wm_gym import _checks as check
from wm_gym._defaults import EPISODE_STEPS
from wm_gym.engine.lanes import INFO_FIELDS, episode_keys
from wm_gym.engine.threads import MAX_THREADS
from wm_gym.envs.keywords import Keywords, spelled_out
from wm_gym.envs.live import LiveKeywords
from wm_gym.envs.rendering import RENDER_FPS, RENDER_MODES, Rendered, Renderer
from wm_gym.envs.settings import Settings
from wm_gym.envs.stepper import Results, Stepper

_KEYS = dict.fromkeys([*INFO_FIELDS, *(f"_{key}" for key in INFO_FIELDS)])
_AUTORESET_MODES = {mode.value: mode for mode in AutoresetMode}


class BaseVectorEnv(LiveKeywords, Rendered, VectorEnv):
    """Copies of any task in one compiled step. `WatermarkVectorEnv` documents the arguments.

    A copy has a *row* for each of its plants, in all that goes in and out. `num_envs` counts rows.
    """

    metadata: dict[str, Any] = {  # noqa: RUF012
        "render_modes": RENDER_MODES,
        "render_fps": RENDER_FPS,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        settings: Settings,
        copies: int,
        max_episode_steps: int | None = EPISODE_STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        threads: int = 1,
    ) -> None:
        self.interface = settings.interface()
        self._simulation = settings.simulation(copies, self.interface.choices)
        self._lanes = self._simulation.lanes
        self.num_envs = len(self._lanes)
        self.single_observation_space = self.interface.observation_space
        self.single_action_space = self.interface.action_space
        self._start(
            settings, self.single_observation_space, self.single_action_space, copies=copies
        )
        self._record_scaling(self.interface.highs, self.interface.scales)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._action_shape = (self.num_envs, *self.interface.action_shape)

        mode: Any = getattr(autoreset_mode, "value", autoreset_mode)
        check.one_of("autoreset_mode", mode, _AUTORESET_MODES)
        self.autoreset_mode = _AUTORESET_MODES[mode]
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self._max_episode_steps = max_episode_steps
        horizon = np.iinfo(np.int64).max
        if max_episode_steps not in (None, -1):
            horizon = check.integer("max_episode_steps", max_episode_steps, 1, horizon)
        self._threads = check.integer("threads", threads, 1, MAX_THREADS)
        threads = min(self._threads, self.num_envs)
        self._stepper = Stepper(self._simulation, self.interface.coordinates, horizon, threads)
        self._everywhere = np.ones(self.num_envs, bool)
        self.render_mode = render_mode
        self._generators: dict[int, np.random.Generator] = {}  # by copy
        self._ended = np.zeros(0, np.int64)  # the rows that wait for a reset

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
        if name in self.settings.keyword_names():
            rows = range(self.settings.size)
            return tuple(settings.value(name) for settings in self._settings_by_copy for _ in rows)
        if hasattr(self, f"single_{name}"):
            name = f"single_{name}"
        return (getattr(self, name),) * self.num_envs

    def set_attr(self, name: str, values: Any) -> None:
        """Change a keyword. A list or a tuple has a value for each copy."""
        if not isinstance(values, list | tuple):
            self._change({name: values})
            return
        count = len(self._settings_by_copy)
        if len(values) != count:
            raise ValueError(f"expected one value or a list of {count}; got {len(values)}")
        alike: dict[Any, list[int]] = {}
        for copy, value in enumerate(values):
            key = value if isinstance(value, str) else id(value)
            alike.setdefault(key, []).append(copy)
        for copies in alike.values():  # so that a bad value changes no copy
            self.settings.changed(**{name: values[copies[0]]})
        for copies in alike.values():
            self._change({name: values[copies[0]]}, copies)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start episodes in all copies, or in those of `options["reset_mask"]`.

        Keywords in `options` change those copies from now on.
        """
        count = len(self._settings_by_copy)
        mask = check.reset_mask(options, count)
        seeds = check.seeds(seed, count)
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
        copies = np.flatnonzero(mask).tolist()
        if changes := self._keywords_in(options):
            self._change(changes, copies)
        for copy in copies:
            if seeds[copy] is not None or copy not in self._generators:
                self._generators[copy], _ = seeding.np_random(seeds[copy])
        row_mask = mask.repeat(self.settings.size)
        rows = np.flatnonzero(row_mask)
        self._begin(rows)
        self._ended = np.setdiff1d(self._ended, rows)
        self._remember()
        now, _ = self._stepper.read()
        return self._observations(now), self._infos(now, row_mask)

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Step every copy."""
        if len(self._generators) < len(self._settings_by_copy):
            raise gym.error.ResetNeeded("call reset before step")
        resetting = len(self._ended) > 0
        if resetting and self.autoreset_mode == AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded(f"autoreset is off, and copies {self._ended} have ended")
        self.interface.give(self._simulation, actions, self._action_shape)
        if resetting:
            self._lanes["idle"][self._ended] = True
        last, n_ended = self._stepper.step()
        if resetting:
            self._begin(self._ended)
            last, n_ended = self._stepper.read()
        if n_ended or resetting:
            self._ended = np.flatnonzero(last.terminated | last.truncated)

        now = last
        finals: dict[str, Any] = {}
        if n_ended and self.autoreset_mode == AutoresetMode.SAME_STEP:
            finals = self._finals(last)
            self._begin(self._ended)
            self._ended = self._ended[:0]
            now, _ = self._stepper.read()
        self._remember()
        infos = self._infos(now, self._everywhere.copy(), blank=False)
        infos.update(finals)
        return self._observations(now), last.rewards, last.terminated, last.truncated, infos

    def close_extras(self, **kwargs: Any) -> None:
        """`close` has left nothing."""

    def _set_up(self, settings: Settings) -> None:
        options = self._max_episode_steps, self.autoreset_mode, None, self._threads
        BaseVectorEnv.__init__(self, settings, len(self._settings_by_copy), *options)

    def _frames(self, renderer: Renderer) -> Any:
        """A frame for each copy. The `human` mode shows the first copy."""
        if self.render_mode == "human":
            return renderer.render(0)
        return tuple(renderer.render(row) for row in range(self.num_envs))

    def _begin(self, rows: np.ndarray) -> None:
        self._before_reset()
        size = self.settings.size
        copies = rows[::size] // size
        keys = [episode_keys(self._generators[copy]) for copy in copies.tolist()]
        self._simulation.begin(copies, np.array(keys, np.uint64))

    def _observations(self, results: Results) -> np.ndarray:
        coordinates = self._simulation.observed_coordinates(results.states["coordinates"])
        return self.interface.lane_observations(coordinates, self._lanes)

    def _finals(self, last: Results) -> dict[str, Any]:
        """The last observations and infos of the episodes that have just ended."""
        ended = last.terminated | last.truncated
        observations = self._observations(last)
        final_observations = np.full(self.num_envs, None, object)
        for row in self._ended:
            final_observations[row] = observations[row]
        return {
            "final_obs": final_observations,
            "_final_obs": ended,
            "final_info": self._infos(last, ended.copy()),
            "_final_info": ended.copy(),
        }

    def _infos(self, results: Results, mask: np.ndarray, blank: bool = True) -> dict[str, Any]:
        """Gymnasium's vector infos. With `blank`, the rows outside the mask get zeros."""
        records = results.info
        if blank:
            records[~mask] = 0
        infos = dict.fromkeys(_KEYS, mask)
        for key in INFO_FIELDS:
            infos[key] = records[key]
        extras = self.interface.extra_infos(self._lanes) | self._simulation.extra_infos()
        for key, values in extras.items():
            infos[key] = values * mask if blank else values
            infos[f"_{key}"] = mask
        return infos


class WatermarkVectorEnv(BaseVectorEnv):
    """Many copies of `WatermarkEnv` in one compiled step. It is what `gym.make_vec` returns.

    After `reset(seed=s)`, copy `i` runs exactly as a single environment seeded with `s + i`.
    Keywords change as in the single environment, at each copy's next reset; `set_attr` can give
    each copy a value of its own. An attacker or a detector in Python keeps the step on one thread,
    and so do more than 8 attackers.

    Args:
        num_envs: the number of copies.
        max_episode_steps: where episodes are truncated; None or -1 for never.
        autoreset_mode: any of Gymnasium's three.
        render_mode: as for the single environment.
        threads: how many share each step. The results are the same for any number.
        **keywords: those of the single environment.
    """

    @spelled_out
    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = EPISODE_STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        *,
        threads: int = 1,
        **keywords: Unpack[Keywords],
    ) -> None:
        settings = Settings.from_keywords(**keywords)
        super().__init__(
            settings, num_envs, max_episode_steps, autoreset_mode, render_mode, threads
        )
