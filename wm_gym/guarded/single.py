"""The guard, as a wrapper of one environment."""

import copy
import itertools
from collections.abc import Callable, Iterator
from typing import Any, Unpack

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from wm_gym._files import json_values
from wm_gym.agents.door import OpenedAgent
from wm_gym.agents.policies import Player
from wm_gym.envs.layers import wrappers_of
from wm_gym.guarded.face import ARGUMENTS, GuardedFace
from wm_gym.guarded.options import GuardKeywords, Options, with_guard_keywords
from wm_gym.guarded.spaces import SHARES, mask_in


class Guarded(GuardedFace, gym.Wrapper, RecordConstructorArgs):
    """Adds a watermark to any environment's actions, and a countdown that learns its own model.

    The spaces and the reward stay as they are, so a policy that was trained without it runs as it
    is. Once it is armed, a blind attack lasts at most `delay` steps on average. The model, the
    balance and any attack outlive a reset. One with a seed starts afresh, unless an attack has
    outlasted its episode::

        env = Guarded(gym.make("CartPole-v1"), strength=0.1)
        env.warm_up(policy)
        env = ReplayAttack(env, start=100)

    `info` gains these keys. If the environment has one already, ours gets the prefix `guard_`.

    | Key | Meaning |
    |---|---|
    | `alarm`, `false_alarm`, `under_attack` | at this step |
    | `alarm_kind` | `"countdown"`, `"surprise"` for the checks, `"detector"`, or empty |
    | `alarms`, `false_alarms` | totals of the episode |
    | `detection_delay` | the length of the attack that this episode first found; else -1 |
    | `protected` | whether it is armed. Until then, the next two are 0 |
    | `balance` | what the next step starts from; of several groups, the lowest |
    | `cusum` | the threshold less the balance, before any restart |
    | `true_observation`, `applied_action` | for analysis |

    Args:
        env: one with `Discrete` or `Box` actions, and observations that flatten.
        strength: the most that it uses. For `Discrete` actions, the chance of another than the
            agent's. For a `Box`, what is added or taken off: one number, or one for each.
        response, hold, mtbfa, delay, thrifty, leverage: as for `wm_gym.Guard`.
        groups: lists of the flat observation's coordinates that share a balance. Any other then
            has its own. By default all share one.
        model: your own function `(observation, action, next_observation) -> score`, on batches of
            flat observations. It may use only its arguments.
        checks: also alarm at a change, or an error of the model, 4 times the largest so far.
        detector: your own, which runs beside the countdown. It has a `threshold`, and an
            `update(observation, action, next_observation)` that gives its statistic.
        learn: False freezes the model.
        saved: a file from `save`. `load` also takes the other arguments from it.
        choose_strength: let the agent spend the watermark. A `Box` action gains a last coordinate
            from -1 to 1, for none of `strength` to all of it. A `Discrete` one is `action + n * k`,
            where `k` picks 0, 1/8, 1/2 or all of it. The observation is flat, and ends with the
            suspicion, `1 - balance / threshold`.
        delay_price, alarm_price: what comes off the reward for each unit of the balance before the
            step, and at a false alarm.
        on_alarm: `"recover"` ends the attack, `"terminate"` the episode, and `"continue"` nothing.
        attacker: a name, an attacker object or a list, unless an attacker wrapper replaces it.
        attack_start: the steps before an attack, across episodes.
        attack_probability: with no start, the chance that a reset sets an attack, which then
            starts within 1,000 steps.
        sensors: the coordinates that `attacker` forges. By default it is all.
    """

    @with_guard_keywords
    def __init__(self, env: gym.Env, strength: Any, **keywords: Unpack[GuardKeywords]) -> None:
        RecordConstructorArgs.__init__(self, **json_values({"strength": strength, **keywords}))
        if isinstance(env, gym.vector.VectorEnv):
            raise TypeError("Guarded wraps one environment; for a vector one, use GuardedVector")
        gym.Wrapper.__init__(self, env)
        check_order(env)
        options = Options.of(type(self).__name__, strength, keywords)
        self._make_batch(env.observation_space, env.action_space, 1, options)
        self._asks_masks = env.has_wrapper_attr("action_masks")
        self._maskers: list[Any] = []  # wrappers around it that have masks
        self._mask: Any = None  # in the last info or observation
        if options.choose_strength:
            self.observation_space = self._batch.observations.with_suspicion()
            self.action_space = self._batch.actions.with_strength()
            if self._asks_masks:
                self.action_masks = self._masks_with_strength
        self._passing: list[Any] = []  # the attacker wrappers that the call has come through
        self._in_episode: list[Any] = []
        self._has_reset = self._has_ended = False
        self._last_reward: Any = None  # by which a rank sees that no outer wrapper changes it
        self._last_price = 0.0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Start an episode. Without a seed, the balance and any attack go on."""
        batch = self._batch
        observation, info = self.env.reset(seed=seed, options=options)
        outer = self._at_reset().wrappers
        masking: list[Any] = [each for each in outer if hasattr(type(each), "action_masks")]
        self._maskers = [each for each in masking if each.action_space == self.env.action_space]
        if masking and not (self._maskers or self._asks_masks):
            raise ValueError("a wrapper with masks of other actions goes inside Guarded")
        self._in_episode = self._passing[::-1]
        batch.plans = [slot.plan for slot in self._in_episode] or batch.own_plans
        batch.begin([0], batch.observations.row_of(observation), [seed], [0] * self._has_ended)
        self._has_reset, self._has_ended = not batch.is_warming_up, False
        self._mask = mask_in(info, observation)
        return self._seen(observation), self._with_keys(info, observation)

    def step(self, action: Any) -> Any:
        """Watermark the action, and settle the bet on what is reported."""
        batch = self._batch
        if not (self._has_reset or batch.is_warming_up):
            raise gym.error.ResetNeeded("call reset before step, and after warm_up")
        mask = self.env.get_wrapper_attr("action_masks")() if self._asks_masks else self._mask
        for masker in self._maskers:
            mask = np.logical_and(masker.action_masks(), True if mask is None else mask)
        applied = batch.act(action, self._inner, mask)[0]
        if applied.ndim == 0 and applied.dtype.kind == "i":
            applied = applied.item()
        observation, reward, terminated, truncated, info = self.env.step(applied)
        prices = batch.settle(batch.observations.row_of(observation))
        self._mask = mask_in(info, observation)
        info = self._with_keys(info, observation, applied)
        self._last_price = 0.0 if prices is None else prices.item()
        if prices is not None:
            reward = float(reward) - self._last_price
        if batch.options.on_alarm == "terminate" and batch.infos["alarm"][0]:
            terminated = True
        self._last_reward, self._has_ended = reward, bool(terminated or truncated)
        return self._seen(observation), reward, terminated, truncated, info

    def set_wrapper_attr(self, name: str, value: Any, **options: Any) -> Any:
        """As Gymnasium's. Of the guard's own arguments, only `learn` can change."""
        if name in ARGUMENTS and name != "learn" and not self.env.has_wrapper_attr(name):
            raise ValueError(f"a guard's {name} can't change; make a new environment")
        return super().set_wrapper_attr(name, value, **options)

    def _spaces_inside(self) -> list[Any]:
        return [self.env.observation_space, self.env.action_space]

    def _inner(self, copy_index: int) -> gym.Env:
        return self.env

    def _seen(self, observation: Any) -> Any:
        batch = self._batch
        if batch.chooses:
            return batch.with_suspicion()[0]
        if batch.infos["under_attack"][0]:
            return batch.observations.observation_of(batch.reports[0])
        return observation

    def _with_keys(self, info: dict[str, Any], observation: Any, applied: Any = None) -> Any:
        ours = {key: values.item() for key, values in self._batch.infos.items()}
        is_array = isinstance(observation, np.ndarray)
        ours["true_observation"] = observation.copy() if is_array else copy.deepcopy(observation)
        if applied is not None:
            ours["applied_action"] = applied
        return info | self._renamed(ours, info)

    def _masks_with_strength(self) -> np.ndarray:
        return np.tile(self.env.get_wrapper_attr("action_masks")(), len(SHARES))

    def _through(self, slot: Any, call: Callable[..., Any], *args: Any, **more: Any) -> Any:
        """Make an attacker wrapper's call. Any reset within it sets that wrapper's attack."""
        self._passing.append(slot)
        try:
            return call(*args, **more)
        finally:
            self._passing.pop()

    def _play(self, agent: OpenedAgent, seed: int | None) -> Iterator[None]:
        player = Player(agent.in_env(wrappers_of(self)), self.env)
        for episode in itertools.count():
            observation, _ = self.reset(seed=None if episode else seed)
            player.begin((seed or 0) + episode)
            terminated = truncated = False
            while not (terminated or truncated):
                observation, _, terminated, truncated, _ = self.step(player.act(observation))
                yield


def guard_in(env: Any) -> Guarded | None:
    """The `Guarded` among an environment's wrappers."""
    return next((each for each in wrappers_of(env) if isinstance(each, Guarded)), None)


def check_order(env: Any) -> None:
    """Refuse the wrappers that belong outside a guard."""
    for inner in wrappers_of(env):
        if isinstance(inner, Guarded):
            raise ValueError("this environment is guarded already")
        if getattr(inner, "_is_attack", False) or isinstance(inner, gym.wrappers.Autoreset):
            raise ValueError(f"{type(inner).__name__} goes around Guarded, and not inside it")
