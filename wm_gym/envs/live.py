"""An environment's keywords as attributes: a change takes effect at the next reset, or raises."""

import difflib
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

import cloudpickle
from gymnasium.envs.registration import EnvSpec, registry

from wm_gym import _checks as check
from wm_gym.envs import zip_record
from wm_gym.envs.call_stack import Callers, callers_of, take_keywords_from
from wm_gym.envs.layers import copies_in, layers_of
from wm_gym.envs.parameters import KEYWORDS
from wm_gym.envs.settings import Settings
from wm_gym.envs.simulation import Simulation
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.plants import plant_name


class LiveKeywords:
    """What all the environments share. Each keyword is an attribute, and is kept on record."""

    # Keywords of the environment that its task does not have.
    _own_keywords: ClassVar[tuple[str, ...]] = ()

    mdp: FiniteMDP
    render_mode: Any
    _simulation: Simulation
    _set_up: Callable[..., None]  # anew, for a task
    _spec: EnvSpec | None = None

    @property
    def settings(self) -> Settings:
        """The keywords of the next episode."""
        return self._settings_by_copy[0]

    @settings.setter
    def settings(self, new: Settings) -> None:
        changes = {}
        for name in self.settings.field_names():
            if getattr(new, name) is not getattr(self.settings, name):
                changes[name] = getattr(new, name)
        self._change(changes)

    @property
    def spec(self) -> EnvSpec | None:
        """What `gym.make` made it from."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec
        if spec is not None and _predates_shaping(spec):
            mode, self.render_mode = self.render_mode, None  # to draw the new simulation
            self._set_up(self.settings.but(shaping=False))
            self.render_mode = mode

    @property
    def _snapshot(self) -> "EnvSnapshot":
        """For `get_attr` of a vector environment, which reaches this through the wrappers."""
        record = self._record.copy()
        record["wrappers"] = layers_of([*callers_of(self).wrappers, self])
        return EnvSnapshot(record, self._running_settings())

    def _start(self, settings: Settings, *spaces: Any, copies: int = 1) -> None:
        self._settings_by_copy = [settings] * copies
        self._changed: set[str] = set()  # directly, since the last reset
        self._record = zip_record.new_record(settings)
        zip_record.put_on_spaces(self._record, *spaces)

    def _record_scaling(self, highs: list[int], scales: list[float]) -> None:
        if self.settings.scale_observation:
            self._record["threshold"] = self.settings.threshold_in_force
            self._record["highs"] = highs
            self._record["scales"] = scales

    def _change(self, changes: Mapping[str, Any], copies: Iterable[int] | None = None) -> None:
        """Change keywords of some copies, by default of all, from their next episodes on."""
        if copies is None:
            copies = range(len(self._settings_by_copy))
        alike: dict[int, list[int]] = {}
        for copy in copies:
            alike.setdefault(id(self._settings_by_copy[copy]), []).append(copy)
        for group in alike.values():
            settings = self._settings_by_copy[group[0]].changed(**changes)
            self._simulation.plan(group, settings, settings.attacks())
            for copy in group:
                self._settings_by_copy[copy] = settings

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.mdp._seal()  # a plant's copy is free to change

    def _running_settings(self) -> Settings:
        return self.settings

    def _before_reset(self, options: Mapping[str, Any] | None = None) -> None:
        """Take up the changes that wait on wrappers and in `options`, and update the record."""
        callers = callers_of(self)
        self._take_up_keywords(callers)
        if options:
            for name in options.keys() & self._own_keywords:
                setattr(self, name, options[name])
            self._change(self._keywords_in(options))
        self._update_record(callers)

    def _take_up_keywords(self, callers: Callers) -> None:
        """`env.threshold = 9` and SB3's `set_attr` reach only the outermost wrapper."""
        names = set(self.settings.changeable)
        for vector in callers.vectors:
            for name, value in take_keywords_from(vector, names).items():
                if not hasattr(vector.unwrapped, "set_attr"):
                    raise check.FixedError(f"{name} was set on {vector}, which can't pass it on")
                vector.unwrapped.set_attr(name, value)
        for wrapper in reversed(callers.wrappers):
            for name, value in take_keywords_from(wrapper, names).items():
                if name in self._changed and not check.same(value, getattr(self, name)):
                    raise ValueError(f"{name} was set on {wrapper} and on the environment inside")
                if hasattr(type(wrapper), "set_wrapper_attr"):
                    wrapper.env.set_wrapper_attr(name, value)
                else:
                    setattr(self, name, value)
            names.update(vars(wrapper).get("_parameters", ()))  # those of our own wrappers

    def _update_record(self, callers: Callers) -> None:
        if callers.wrappers or self._record["wrappers"] is None:
            self._record["wrappers"] = layers_of([*callers.wrappers, self])
        if "threshold" in self._record:
            self._record["threshold"] = self.settings.threshold_in_force
        if callers.learner is not None:
            copies = [copy.unwrapped for copy in copies_in(callers.learner.get_env())]
            all_settings = (
                each for env in copies for each in getattr(env, "_settings_by_copy", ())
            )
            self._record["differing"] = what_differs(all_settings)
            zip_record.put_on_model(self._record, callers.learner)

    def _keywords_in(self, options: Mapping[str, Any] | None) -> dict[str, Any]:
        """The keywords among the options of `reset`. Other keys may be meant for a wrapper."""
        found = {}
        for key, value in (options or {}).items():
            names = self.settings.keyword_names()
            if key in names:
                found[key] = value
            elif close := difflib.get_close_matches(str(key), names, n=1, cutoff=0.8):
                message = f"reset ignores the option {key!r}; is it {close[0]!r}?"
                warnings.warn(message, stacklevel=2)
        return found


def _predates_shaping(spec: EnvSpec) -> bool:
    """Our ids name that keyword, so a spec of one that lacks it was stored with the old rewards."""
    names_it_now = spec.id in registry and "shaping" in registry[spec.id].kwargs
    return names_it_now and "shaping" not in spec.kwargs


class EnvSnapshot:
    """A live environment's record and task. It travels between processes by cloudpickle."""

    def __init__(self, record: zip_record.EnvRecord, settings: Settings) -> None:
        self.record = record
        self.settings = settings

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))


def snapshots_of(venv: Any) -> list[EnvSnapshot]:
    """One for each copy in an SB3 `VecEnv`, if it holds our environments and still answers."""
    if venv is None or getattr(venv.unwrapped, "closed", False):
        return []
    if not hasattr(venv.unwrapped, "has_attr"):  # SuperSuit's has only the face of a `VecEnv`
        return []
    if not venv.has_attr("_snapshot"):
        return []
    return venv.get_attr("_snapshot")


def what_differs(all_settings: Iterable[Settings]) -> str | None:
    """What copies differ in: `"plants"`, `"spaces"` by their meaning, or only `"true plants"`."""
    distinct = {id(settings): settings for settings in all_settings}.values()
    if len({plant_name(settings.mdp) for settings in distinct}) > 1:
        return "plants"
    scales = {
        settings.threshold_in_force
        for settings in distinct
        if settings.observe_statistic and settings.scale_observation
    }
    if len(scales) > 1 or len({tuple(settings.strengths) for settings in distinct}) > 1:
        return "spaces"
    if len({plant_name(settings.truth or settings.mdp) for settings in distinct}) > 1:
        return "true plants"
    return None


def add_keyword_attributes(kind: type[LiveKeywords], names: Iterable[str]) -> None:
    """Give an environment's class a property for each keyword."""
    for name in names:
        setattr(kind, name, _keyword_property(name))


def _keyword_property(name: str) -> property:
    # Before our constructor has run, a subclass may keep an argument of its own under this name.
    def read(env: LiveKeywords) -> Any:
        if "_settings_by_copy" not in vars(env):
            return getattr(env, f"_{name}")
        return env.settings.value(name)

    def write(env: LiveKeywords, value: Any) -> None:
        if "_settings_by_copy" not in vars(env):
            setattr(env, f"_{name}", value)
        else:
            env._change({name: value})

    return property(read, write, doc=f"The keyword `{name}`.")


add_keyword_attributes(LiveKeywords, KEYWORDS)
