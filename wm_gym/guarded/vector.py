"""The guard, as a wrapper of a vector environment."""

from collections.abc import Iterator
from typing import Any, Unpack

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from wm_gym import _checks as check
from wm_gym.agents.door import OpenedAgent
from wm_gym.agents.policies import VectorPlayer
from wm_gym.envs.layers import copies_in, wrappers_of
from wm_gym.guarded.face import GuardedFace
from wm_gym.guarded.options import GuardKeywords, Options, with_guard_keywords
from wm_gym.guarded.single import check_order
from wm_gym.guarded.spaces import mask_in


class GuardedVector(GuardedFace, VectorWrapper):
    """`Guarded` for any Gymnasium vector environment, in any autoreset mode.

    All copies share one model, which learns from one copy at a time. Each has its own coins,
    balance and attacks. It takes no attacker wrappers, so give `attacker=`.

    `WatermarkVecEnv` needs the autoreset mode `SAME_STEP`, where an alarm at an episode's last step
    is in `infos["final_info"]`. `on_alarm="terminate"` needs `DISABLED`, and a `response` or a
    `hold` above 1 needs either. The attackers `spoof` and `likely` need a `SyncVectorEnv`.

    Args:
        env: the vector environment.
        strength: as for `Guarded`.
        **keywords: likewise.
    """

    @with_guard_keywords
    def __init__(self, env: VectorEnv, strength: Any, **keywords: Unpack[GuardKeywords]) -> None:
        if isinstance(env, gym.Env):
            raise TypeError("GuardedVector wraps a vector environment; for one, use Guarded")
        VectorWrapper.__init__(self, env)
        options = Options.of(type(self).__name__, strength, keywords)
        self._mode = autoreset_mode_of(env)
        self._check_fits(options)
        spaces = env.single_observation_space, env.single_action_space
        self._make_batch(*spaces, env.num_envs, options)
        call = getattr(env.unwrapped, "call", None)
        self._asks_masks = call is not None and all(call("has_wrapper_attr", "action_masks"))
        self._masks: Any = None  # in the last infos or observations
        self._ended = np.zeros(env.num_envs, bool)  # and wait for a reset of the user's
        if options.choose_strength:
            self.single_observation_space = self._batch.observations.with_suspicion()
            self.single_action_space = self._batch.actions.with_strength()
            self.observation_space = batch_space(self.single_observation_space, env.num_envs)
            self.action_space = batch_space(self.single_action_space, env.num_envs)
        self._idle: np.ndarray | None = None  # the copies that only reset at the next step
        self._has_reset = False

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        """Start episodes in all copies, or in those of `options["reset_mask"]`."""
        mask = check.reset_mask(options, self.num_envs)
        observations, infos = self.env.reset(seed=seed, options=options)
        self._at_reset()
        copies = np.flatnonzero(mask).tolist()
        seeds = check.seeds(seed, self.num_envs)
        rows = self._rows_of(observations)
        ended, self._ended = set(np.flatnonzero(self._ended).tolist()), self._ended & ~mask
        self._batch.begin(copies, rows[copies], [seeds[copy] for copy in copies], ended)
        masks = mask_in(infos, observations)
        is_partial = masks is not None and self._masks is not None
        self._masks = np.where(mask[:, None], masks, self._masks) if is_partial else masks
        if self._idle is not None:
            self._idle = self._idle & ~mask
        self._has_reset = not self._batch.is_warming_up
        return self._seen(observations), self._with_keys(infos, mask, rows)

    def step(self, actions: Any) -> Any:
        """Step all copies. An episode's last step is settled on its final observation."""
        batch, idle = self._batch, self._idle
        if not (self._has_reset or batch.is_warming_up):
            raise gym.error.ResetNeeded("call reset before step, and after warm_up")
        inner: Any = self.unwrapped
        masks = inner.call("action_masks") if self._asks_masks else self._masks
        applied = batch.act(actions, self._inner, masks, idle)
        observations, rewards, terminated, truncated, infos = self.env.step(applied)
        self._masks = mask_in(infos, observations)
        done = terminated | truncated
        firsts = self._rows_of(observations)
        rows = firsts.copy()
        ended = np.flatnonzero(done).tolist() if self._mode == AutoresetMode.SAME_STEP else []
        for copy in ended:
            rows[copy] = batch.observations.row_of(infos["final_obs"][copy])
        prices = batch.settle(rows, idle)
        if prices is not None:
            rewards = rewards - prices
        if batch.options.on_alarm == "terminate":
            terminated = terminated | batch.infos["alarm"]

        if self._mode == AutoresetMode.DISABLED:
            self._ended = terminated | truncated
        if ended:
            infos = infos | self._finals(infos, done, applied)
        starting = ended if idle is None else np.flatnonzero(idle).tolist()
        if starting:
            batch.begin(starting, firsts[starting])
        self._idle = done.copy() if self._mode == AutoresetMode.NEXT_STEP and done.any() else None
        everywhere = np.ones(self.num_envs, bool)
        infos = self._with_keys(infos, everywhere, firsts, applied, starting)
        return self._seen(observations), rewards, terminated, truncated, infos

    def _check_fits(self, options: Options) -> None:
        inner: Any = self.env
        while isinstance(inner, VectorWrapper):
            if isinstance(inner, GuardedVector):
                raise ValueError("this environment is guarded already")
            inner = inner.env
        for copy in getattr(inner, "envs", ()):
            check_order(copy)
        if options.on_alarm == "terminate" and self._mode != AutoresetMode.DISABLED:
            raise ValueError(
                'on_alarm="terminate" needs the autoreset mode DISABLED, since a wrapper can\'t '
                "make a vector environment reset by itself"
            )
        if options.terms.timing != (1, 1) and self._mode == AutoresetMode.NEXT_STEP:
            raise ValueError(
                "a response or a hold above 1 needs the autoreset mode SAME_STEP or DISABLED, "
                "since all copies hold their coins in step"
            )

    def _spaces_inside(self) -> list[Any]:
        copies = getattr(self.unwrapped, "envs", [])[:1]
        return [(each.observation_space, each.action_space) for each in copies]

    def _inner(self, copy: int) -> gym.Env:
        if not isinstance(self.env, gym.vector.SyncVectorEnv):
            raise ValueError("spoof and likely copy an environment, so they need a SyncVectorEnv")
        return self.env.envs[copy]

    def _rows_of(self, observations: Any) -> np.ndarray:
        return self._batch.observations.rows_of(observations, self.env.observation_space)

    def _seen(self, observations: Any) -> Any:
        batch = self._batch
        if batch.chooses:
            return batch.with_suspicion()
        if batch.infos["under_attack"].any():
            return batch.observations.batch_of(batch.reports)
        return observations

    def _finals(self, infos: dict[str, Any], done: np.ndarray, applied: Any) -> dict[str, Any]:
        """The last observations and infos of the episodes that have ended, as reported."""
        batch = self._batch
        finals = infos["final_obs"].copy()
        with_suspicion = batch.with_suspicion() if batch.chooses else None
        for copy in np.flatnonzero(done).tolist():
            if with_suspicion is not None:
                finals[copy] = with_suspicion[copy]
            elif batch.infos["under_attack"][copy]:
                finals[copy] = batch.observations.observation_of(batch.reports[copy])
        final_info = self._with_keys(infos.get("final_info", {}), done, batch.truths, applied)
        return {"final_obs": finals, "final_info": final_info, "_final_info": done.copy()}

    def _with_keys(
        self, infos: Any, mask: np.ndarray, truths: np.ndarray, applied: Any = None, new: Any = ()
    ) -> dict[str, Any]:
        """For the copies of the `mask`. The `new` ones have just been reset, so have no action."""
        batch, is_all = self._batch, mask.all()
        ours = {key: each.copy() if is_all else each * mask for key, each in batch.infos.items()}
        ours["true_observation"] = batch.observations.for_infos(truths)
        if applied is not None:
            ours["applied_action"] = applied
        infos = dict(infos)
        for key, values in self._renamed(ours, infos).items():
            infos[key], infos[f"_{key}"] = values, mask.copy()
            if values is applied:
                infos[f"_{key}"][list(new)] = False
        return infos

    def _play(self, agent: OpenedAgent, seed: int | None) -> Iterator[None]:
        held = copies_in(self)[:1]
        policy = agent.in_env(
            [*wrappers_of(self), *(w for each in held for w in wrappers_of(each))]
        )
        player = VectorPlayer(policy, self.env, seed or 0)
        observations, _ = self.reset(seed=seed)
        while True:
            only_resets = self._idle
            observations, _, terminated, truncated, _ = self.step(player.act(observations))
            done = terminated | truncated
            if self._mode == AutoresetMode.DISABLED and done.any():
                observations, _ = self.reset(options={"reset_mask": done})
            player.begin(only_resets if self._mode == AutoresetMode.NEXT_STEP else done)
            yield


def autoreset_mode_of(envs: VectorEnv) -> AutoresetMode:
    """Before Gymnasium 1.4, vector environments may share their `metadata`."""
    stated = envs.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
    return AutoresetMode(getattr(envs.unwrapped, "autoreset_mode", stated))
