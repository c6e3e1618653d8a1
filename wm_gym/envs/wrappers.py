"""Attacker wrappers, and the paper's watermark for plain policies.

A wrapper that only edited the observation on its way out would hide the attack from the detector
inside. So an attacker wrapper plugs its attacker into the wrapped environment's feedback channel,
in place of the default one, and the detector sees what the agent sees. Wrappers stack in order.
"""

import dataclasses
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from numpy.typing import ArrayLike

from wm_gym import _checks as check
from wm_gym.attacks import library
from wm_gym.envs.single import WatermarkEnv
from wm_gym.model.policy import MixedAction, Policy, watermark


def core_of(env: gym.Env) -> WatermarkEnv:
    """The wm-gym environment under any wrappers."""
    core = getattr(env, "unwrapped", None)
    if not isinstance(core, WatermarkEnv):
        raise TypeError(
            f"expected a single wm-gym environment; got {env}. A vector environment takes its "
            "attacker as a keyword: gym.make_vec(id, n, attacker=...)"
        )
    return core


class Attack(gym.Wrapper, RecordConstructorArgs):
    """Plugs any attacker into the environment's feedback channel.

    Args:
        env: a wm-gym environment, wrapped or not.
        attacker: a name or an attacker object.
        start: the call of `step`, from 0, that returns the first forged report. None follows the
            environment's `attack_start` and `attack_probability`.
        **pauses: the arguments of `wm_gym.attacks.Intermittent`, for an attacker that pauses.
    """

    def __init__(
        self, env: gym.Env, attacker: library.AttackerLike, start: int | None = None, **pauses: Any
    ) -> None:
        RecordConstructorArgs.__init__(self, attacker=attacker, start=start, **pauses)
        core = core_of(env)
        gym.Wrapper.__init__(self, env)
        check.keywords(type(self).__name__, pauses, ("start", *library.PAUSE_KEYWORDS))
        core.plug_attacker(library.Intermittent(attacker, **pauses) if pauses else attacker, start)


class _NamedAttack(Attack):
    """A wrapper whose keywords are its attacker's options, and those of `Intermittent`."""

    attacker_type: ClassVar[Any]

    def __init__(self, env: gym.Env, start: int | None = None, **options: Any) -> None:
        RecordConstructorArgs.__init__(
            self, start=start, **{k: as_lists(v) for k, v in options.items()}
        )
        own = [field.name for field in dataclasses.fields(self.attacker_type)]
        check.keywords(type(self).__name__, options, ["start", *own, *library.PAUSE_KEYWORDS])
        attacker = self.attacker_type(**{key: options.pop(key) for key in own if key in options})
        super().__init__(env, attacker, start, **options)


class SpoofingAttack(_NamedAttack):
    """The paper's attacker: a virtual plant on its own draw from the announced mix."""

    attacker_type = library.Spoof


class LikelyAttack(_NamedAttack):
    """A virtual plant, driven by the likeliest action."""

    attacker_type = library.Likely


class StealthAttack(_NamedAttack):
    """The least detectable blind attacker. Give it the `policy` to steer against."""

    attacker_type = library.Stealth


class ReplayAttack(_NamedAttack):
    """Records the last `length` states, then loops them."""

    attacker_type = library.Replay


class BiasAttack(_NamedAttack):
    """Adds `shift` to the reported queue; with `gradual`, without a jump."""

    attacker_type = library.Bias


class FreezeAttack(_NamedAttack):
    """Repeats the last report."""

    attacker_type = library.Freeze


class ShadowAttack(_NamedAttack):
    """Reports the true sensor bit and a virtual queue. No detector can see it."""

    attacker_type = library.Shadow


class TableAttack(Attack):
    """The paper's general attacker: reports drawn from `phi[x, x', y']` or `phi[x, x', y, y']`."""

    def __init__(
        self, env: gym.Env, phi: ArrayLike, start: int | None = None, **pauses: Any
    ) -> None:
        RecordConstructorArgs.__init__(self, phi=as_lists(phi), start=start, **pauses)
        super().__init__(env, library.TableAttacker(phi), start, **pauses)


class DynamicWatermark(gym.ActionWrapper, RecordConstructorArgs):
    """Gives any plain policy the paper's watermark. The action space is the plant's modes.

    Args:
        env: a wm-gym environment, with either action space.
        beta: the probability that the mode is drawn from `nu` instead.
        nu: a distribution over modes, or one for each state. By default another mode, uniformly.
    """

    def __init__(self, env: gym.Env, beta: float, nu: ArrayLike | None = None) -> None:
        RecordConstructorArgs.__init__(self, beta=beta, nu=as_lists(nu))
        n, m = core_of(env).mdp.cost.shape
        gym.ActionWrapper.__init__(self, env)
        self.action_space = gym.spaces.Discrete(m)
        self._mixes = watermark(np.broadcast_to(np.eye(m)[:, None], (m, n, m)), beta, nu)

    def action(self, action: Any) -> MixedAction:
        """The watermarked mix for a plain mode."""
        mode = check.indices("action", action, len(self._mixes))
        if mode.size != 1:
            raise ValueError(f"expected one action; got shape {mode.shape}")
        return MixedAction(self._mixes[mode.item(), core_of(self.env).reported_state])


def as_lists(table: Any) -> Any:
    """An array or a stationary policy as lists, which the JSON of a spec can hold."""
    if isinstance(table, Policy) and not table.reactive:
        table = table.probabilities
    return table.tolist() if isinstance(table, np.ndarray) else table
