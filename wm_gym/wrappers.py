"""Attacker wrappers, the guard for any environment, and the paper's watermark for plain policies.

A wrapper that only edited the observation on its way out would hide the attack from the detector
inside. So an attacker wrapper plugs its attacker into the wrapped environment's feedback channel,
in place of the default one, and the detector sees what the agent sees. Wrappers stack in order.
An episode has the attackers of the wrappers that its `reset` went through, and no others.
"""

import copy
from collections.abc import Sequence
from typing import Any, ClassVar, TypedDict, Unpack

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from numpy.typing import ArrayLike

from wm_gym import _checks as check
from wm_gym.attacks import library
from wm_gym.envs import zip_record
from wm_gym.envs.keywords import spelled_out
from wm_gym.envs.layers import Layer, wrappers_of
from wm_gym.envs.single import AttackerSlot, WatermarkEnv
from wm_gym.guarded.attacker_env import AttackerEnv
from wm_gym.guarded.single import Guarded, guard_in
from wm_gym.guarded.vector import GuardedVector
from wm_gym.model.policy import MixedAction, Policy, PolicyLike, watermarked_modes

__all__ = [
    "Attack",
    "AttackerEnv",
    "BiasAttack",
    "DynamicWatermark",
    "FreezeAttack",
    "Guarded",
    "GuardedVector",
    "LikelyAttack",
    "ReplayAttack",
    "ShadowAttack",
    "SpoofingAttack",
    "StealthAttack",
    "TableAttack",
    "WorstAttack",
]
_NO_PAUSES = {key: getattr(library.Intermittent, key) for key in library.PAUSE_KEYWORDS}


class Pauses(TypedDict, total=False):
    """The arguments of `wm_gym.attacks.Intermittent`, and the coordinates to forge."""

    on: int | None
    off: int | None
    pause_above: float | None
    cover: bool
    sensors: Sequence[int] | None


def core_of(env: gym.Env) -> WatermarkEnv:
    """The wm-gym environment under any wrappers."""
    core = getattr(env, "unwrapped", None)
    if not isinstance(core, WatermarkEnv):
        raise TypeError(
            f"expected a single wm-gym environment; got {env}. A vector environment takes its "
            "attacker as a keyword: gym.make_vec(id, n, attacker=...), or GuardedVector's. To "
            "attack any other environment, wrap it in Guarded first"
        )
    return core


class _Parameters(gym.Wrapper):
    """A wrapper whose arguments are attributes, and options of `reset`."""

    _parameters: dict[str, Any]

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Start an episode. This wrapper's arguments in `options` change it from now on."""
        if own := {key: value for key, value in (options or {}).items() if key in self._parameters}:
            self._configure(self._parameters | own)
            options = {key: value for key, value in (options or {}).items() if key not in own}
        return self.env.reset(seed=seed, options=options)

    def _configure(self, parameters: dict[str, Any]) -> None:
        raise NotImplementedError

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("_parameters", ()):
            return self._parameters[name]
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("_parameters", ()):
            self._configure(self._parameters | {name: value})
        else:
            super().__setattr__(name, value)


class Attack(_Parameters, RecordConstructorArgs):
    """Plugs any attacker into the environment's feedback channel.

    Args:
        env: a wm-gym environment or a `Guarded` one, wrapped or not.
        attacker: a name or an attacker object.
        start: the call of `step`, from 0, that returns the first forged report. None follows the
            environment's `attack_start` and `attack_probability`.
        **pauses: the arguments of `wm_gym.attacks.Intermittent`, for an attacker that pauses. Under
            `Guarded`, `sensors` lists the flat observation's coordinates that it forges.

    Each argument is an attribute too, and a change to it holds from the next reset on.
    """

    _is_attack = True  # so that grading can tell, and need not load this module

    @spelled_out
    def __init__(
        self,
        env: gym.Env,
        attacker: library.AttackerLike,
        start: int | None = None,
        **pauses: Unpack[Pauses],
    ) -> None:
        RecordConstructorArgs.__init__(self, attacker=attacker, start=start, **pauses)
        self._attach(env, {"attacker": attacker}, {**pauses, "start": start})

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Start an episode that has this attacker."""
        return self._core._through(self._plug, super().reset, seed=seed, options=options)

    def step(self, action: Any) -> Any:
        """Step the environment."""
        if self._plug not in self._core._in_episode:
            raise gym.error.ResetNeeded(f"call reset through {type(self).__name__} before step")
        return self._core._through(self._plug, self.env.step, action)  # a wrapper inside may reset

    def _attach(self, env: gym.Env, own: dict[str, Any], given: dict[str, Any]) -> None:
        self._core: Any = (isinstance(env, gym.Wrapper) and guard_in(env)) or core_of(env)
        gym.Wrapper.__init__(self, env)
        defaults = own | {"start": None, "sensors": None} | _NO_PAUSES
        check.keywords(type(self).__name__, given, defaults)
        self._configure(defaults | given)
        if not isinstance(self._core, Guarded):
            self._core._changed.clear()

    def _configure(self, parameters: dict[str, Any]) -> None:
        parameters = copy.deepcopy(parameters)
        attacker, pauses = self._attacker(parameters), {k: parameters[k] for k in _NO_PAUSES}
        if pauses != _NO_PAUSES:
            attacker = library.Intermittent(attacker, **pauses)
        plug = AttackerSlot.of(attacker, parameters["start"])
        sensors = parameters.get("sensors")
        if isinstance(self._core, Guarded):
            plug.plan = self._core._batch.plan(*plug.attack, sensors)
        elif sensors is not None:
            raise ValueError("sensors is for a Guarded environment; a table's state is one number")
        else:
            inner = [each._plug for each in wrappers_of(self.env) if isinstance(each, Attack)]
            self._core._plan([*inner, plug])  # to refuse a misfit now
        own = vars(self).setdefault("_plug", plug)
        own.attack, own.plan = plug.attack, plug.plan
        self._parameters = parameters

    def _attacker(self, parameters: dict[str, Any]) -> library.AttackerLike:
        return parameters["attacker"]


class _NamedAttack(Attack):
    """A wrapper whose keywords are its attacker's options, and those of `Intermittent`."""

    attacker_type: ClassVar[Any]

    @spelled_out
    def __init__(self, env: gym.Env, start: int | None = None, **pauses: Unpack[Pauses]) -> None:
        self._record_and_attach(env, start=start, **pauses)

    def _record_and_attach(self, env: gym.Env, **given: Any) -> None:
        defaults = vars(self.attacker_type())
        stated = {
            k: as_lists(v) for k, v in given.items() if not check.same(v, defaults.get(k, ...))
        }
        RecordConstructorArgs.__init__(self, **stated)
        self._attach(env, defaults, given)

    def _attacker(self, parameters: dict[str, Any]) -> library.AttackerLike:
        return self.attacker_type(**{key: parameters[key] for key in vars(self.attacker_type())})


class SpoofingAttack(_NamedAttack):
    """The paper's attacker: a virtual plant on its own draw from the announced mix."""

    attacker_type = library.Spoof


class LikelyAttack(_NamedAttack):
    """A virtual plant, driven by the likeliest action."""

    attacker_type = library.Likely


class StealthAttack(_NamedAttack):
    """The least detectable blind attacker. Give it the `policy` to steer against."""

    attacker_type = library.Stealth

    @spelled_out
    def __init__(
        self,
        env: gym.Env,
        start: int | None = None,
        *,
        policy: PolicyLike | str | None = None,
        **pauses: Unpack[Pauses],
    ) -> None:
        self._record_and_attach(env, start=start, policy=policy, **pauses)


class WorstAttack(_NamedAttack):
    """The best response to `policy`, and to the environment's detector at its threshold."""

    attacker_type = library.Worst

    @spelled_out
    def __init__(
        self,
        env: gym.Env,
        start: int | None = None,
        *,
        policy: PolicyLike | str | None = None,
        cells: int = library.Worst.cells,
        **pauses: Unpack[Pauses],
    ) -> None:
        self._record_and_attach(env, start=start, policy=policy, cells=cells, **pauses)


class ReplayAttack(_NamedAttack):
    """Records the last `length` states, then loops them."""

    attacker_type = library.Replay

    @spelled_out
    def __init__(
        self,
        env: gym.Env,
        start: int | None = None,
        *,
        length: int = library.Replay.length,
        **pauses: Unpack[Pauses],
    ) -> None:
        self._record_and_attach(env, start=start, length=length, **pauses)


class BiasAttack(_NamedAttack):
    """Adds `shift` to the reported queue, or under `Guarded` to the observation.

    With `gradual`, the queue has no jump.
    """

    attacker_type = library.Bias

    @spelled_out
    def __init__(
        self,
        env: gym.Env,
        start: int | None = None,
        *,
        shift: ArrayLike = library.Bias.shift,
        gradual: bool = False,
        **pauses: Unpack[Pauses],
    ) -> None:
        self._record_and_attach(env, start=start, shift=shift, gradual=gradual, **pauses)


class FreezeAttack(_NamedAttack):
    """Repeats the last report."""

    attacker_type = library.Freeze


class ShadowAttack(_NamedAttack):
    """Reports the true sensor bit and a virtual queue. No detector can see it."""

    attacker_type = library.Shadow


class TableAttack(Attack):
    """The paper's general attacker: reports drawn from `phi[x, x', y']` or `phi[x, x', y, y']`."""

    @spelled_out
    def __init__(
        self, env: gym.Env, phi: ArrayLike, start: int | None = None, **pauses: Unpack[Pauses]
    ) -> None:
        RecordConstructorArgs.__init__(self, phi=as_lists(phi), start=start, **pauses)
        self._attach(env, {"phi": phi}, {**pauses, "start": start})

    def _attacker(self, parameters: dict[str, Any]) -> library.AttackerLike:
        return library.TableAttacker(parameters["phi"])


class DynamicWatermark(_Parameters, gym.ActionWrapper, RecordConstructorArgs):
    """Gives any plain policy the paper's watermark. The action space is the plant's modes.

    Args:
        env: a wm-gym environment, with either action space.
        beta: the probability that the mode is drawn from `nu` instead.
        nu: a distribution over modes, or one for each state. By default another mode, uniformly.
    """

    def __init__(self, env: gym.Env, beta: float, nu: ArrayLike | None = None) -> None:
        RecordConstructorArgs.__init__(self, beta=beta, nu=as_lists(nu))
        core = core_of(env)
        gym.ActionWrapper.__init__(self, env)
        self._mixes = watermarked_modes(core.mdp, beta, nu)
        self._parameters = {"beta": beta, "nu": as_lists(nu)}
        self.action_space = gym.spaces.Discrete(core.mdp.n_actions)
        zip_record.put_on_spaces(core._record, self.action_space)

    def step(self, action: Any) -> Any:
        """Step with the watermarked mix."""
        mix = self.action(action)
        try:
            return self.env.step(mix)
        except (TypeError, ValueError, IndexError) as error:
            for inner in wrappers_of(self.env):
                if isinstance(inner, gym.ActionWrapper):
                    raise ValueError(
                        f"the action wrapper {type(inner).__name__} can't take the mixed action "
                        "that DynamicWatermark passes down; put DynamicWatermark inside it"
                    ) from error
            raise

    def action(self, action: Any) -> MixedAction:
        """The watermarked mix for a plain mode."""
        mode = check.indices("action", action, len(self._mixes))
        if mode.size != 1:
            raise ValueError(f"expected one action; got shape {mode.shape}")
        return MixedAction(self._mixes[mode.item(), core_of(self.env).reported_state])

    def _configure(self, parameters: dict[str, Any]) -> None:
        if not all(check.same(value, self._parameters[key]) for key, value in parameters.items()):
            raise check.FixedError(
                "beta and nu can't change, since they say what an agent's actions mean; wrap the "
                "environment anew"
            )

    def _layer(self) -> Layer:
        own = type(self).action is DynamicWatermark.action
        kind = "watermark" if own else "unknown"
        return {"name": type(self).__name__, "kind": kind} | self._parameters


def as_lists(table: Any) -> Any:
    """An array or a stationary policy as lists, which the JSON of a spec can hold."""
    if isinstance(table, Policy) and not table.reactive:
        table = table.probabilities
    return table.tolist() if isinstance(table, np.ndarray) else table
