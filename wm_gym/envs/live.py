"""An environment's keywords as attributes: a change takes effect at the next reset, or raises."""

import difflib
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import cloudpickle

from wm_gym import _checks as check
from wm_gym.envs.settings import FIELDS, KEYWORDS, Settings
from wm_gym.envs.surroundings import Callers, layers, strays, wrappers_of
from wm_gym.model.mdp import FiniteMDP


class Live:
    """What all the environments share. Each keyword is an attribute.

    Both spaces carry a *record* in their attribute `wm_gym`: the keywords, and the wrappers of the
    last reset. A library that saves an agent with its spaces, as SB3 does, so saves what they mean.
    An SB3 model gets the record too when it starts to learn here, since it keeps its first spaces.
    """

    mdp: FiniteMDP
    _settings: Settings
    _record: dict[str, Any]

    @property
    def settings(self) -> Settings:
        """The keywords of the next episode."""
        return self._settings

    @settings.setter
    def settings(self, new: Settings) -> None:
        values = {name: getattr(new, name) for name in FIELDS}
        self._change({k: v for k, v in values.items() if v is not getattr(self._settings, k)})

    @property
    def _origin(self) -> "Origin":
        """For `get_attr` of a vector environment, which reaches this through the wrappers."""
        found = layers([*Callers.of(self).wrappers, self])
        return Origin(self._record | {"wrappers": found}, self._running_settings())

    def _start(self, settings: Settings, *spaces: Any) -> None:
        self._settings = settings
        self._changed: set[str] = set()  # directly, since the last reset
        self._record = {"format": 1, "keywords": settings.keywords(), "wrappers": None}
        self._record["statistic"] = settings.statistic_record()
        for space in spaces:
            space.wm_gym = self._record

    def _change(self, changes: Mapping[str, Any]) -> None:
        raise NotImplementedError

    def _running_settings(self) -> Settings:
        return self._settings

    def _before_reset(self, options: Mapping[str, Any] | None, own: Collection[str] = ()) -> None:
        """Take up the changes that wait on wrappers and in `options`. `own` are more keywords."""
        self.mdp._seal()  # again, in case this environment is a copy
        (wrappers, vectors, learner), names = Callers.of(self), {*KEYWORDS, *own}
        # `env.threshold = 9` and SB3's `set_attr` reach only the outermost wrapper.
        for vector in vectors:
            for name in strays(vector, names):
                vector.unwrapped.set_attr(name, vars(vector).pop(name))
        for wrapper in reversed(wrappers):
            for name in strays(wrapper, names):
                value = vars(wrapper).pop(name)
                if name in self._changed and not check.same(value, getattr(self, name)):
                    raise ValueError(f"{name} was set on {wrapper} and on the environment inside")
                wrapper.env.set_wrapper_attr(name, value)
            names.update(vars(wrapper).get("_parameters", ()))
        if wrappers or self._record["wrappers"] is None:
            self._record["wrappers"] = layers([*wrappers, self])
        if learner is not None:
            self._record["outer"] = layers(wrappers_of(learner.get_env()))
            vars(learner)["wm_gym"] = dict(self._record)
        for name in own:
            if name in (options or ()):
                setattr(self, name, (options or {})[name])
        if changes := keywords_in(options):
            self._change(changes)


class Origin:
    """A live environment's record and settings. It travels between processes by cloudpickle."""

    def __init__(self, record: dict[str, Any], settings: Settings) -> None:
        self.record, self.settings = record, settings

    def __reduce__(self) -> tuple[Any, ...]:
        return _origin_from, (cloudpickle.dumps((self.record, self.settings)),)


def _origin_from(data: bytes) -> Origin:
    return Origin(*cloudpickle.loads(data))


def keywords_in(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """The keywords among the options of `reset`. Other keys may be meant for a wrapper."""
    for key in options or ():
        if key not in KEYWORDS and (close := difflib.get_close_matches(str(key), KEYWORDS, 1, 0.8)):
            warnings.warn(f"reset ignores the option {key!r}; is it {close[0]!r}?", stacklevel=2)
    return {key: value for key, value in (options or {}).items() if key in KEYWORDS}


def attribute(name: str) -> property:
    """The property for a keyword."""

    def read(env: Live) -> Any:
        return env._settings.value(name) if "_settings" in vars(env) else getattr(env, f"_{name}")

    def write(env: Live, value: Any) -> None:
        if "_settings" in vars(env):
            env._change({name: value})
        else:  # a subclass keeps its argument, before it calls our constructor
            setattr(env, f"_{name}", value)

    return property(read, write, doc=f"The keyword `{name}`.")


for _name in KEYWORDS:
    setattr(Live, _name, attribute(_name))
