"""What an agent says of the environment that it was made for. Nothing here is guessed."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

from gymnasium.spaces import Box

from wm_gym._defaults import PENDULUM
from wm_gym.agents.pendulum_policies import PendulumPolicy
from wm_gym.detectors.names import make_detector, watched_by
from wm_gym.detectors.python import adapted
from wm_gym.envs import zip_record
from wm_gym.envs.layers import Layer, layers_inside, layers_of, of_kind, wrappers_of
from wm_gym.envs.live import EnvSnapshot, snapshots_of, what_differs
from wm_gym.envs.parameters import (
    AGENT_KEYWORDS,
    DETECTOR_OPTIONS,
    OBSERVATION_KEYWORDS,
    TRUTH_KEYWORDS,
)
from wm_gym.envs.settings import Settings
from wm_gym.ids import is_guarded, layout_in, make_settings, with_keywords_of_id
from wm_gym.model import made_for
from wm_gym.model.policy import TASK_NOTE, Policy
from wm_gym.model.sensing import PLANT_KEYWORDS
from wm_gym.network.settings import NETWORK_KEYWORDS
from wm_gym.theory.countdown import Prices

UNNAMED = "a detector of the user's own class"  # which no file can name

NO_TASK = (
    "does not know its task. Give env= (--env): the id of the plant or the network that it acts "
    "in, with any keywords that it was made for, such as strengths; or a guarded environment"
)
_ONE_HOT = {"name": "one_hot", "kind": "flatten", "dtype": "float32"}
_COPIES_DIFFER = {
    "plants": "its copies of the environment had different plants; give env= (--env), with the "
    "keywords of the one to grade it on",
    "spaces": "its copies of the environment differed in strengths or threshold; give "
    "Agent(model, env=..., strengths=..., threshold=...)",
}


@dataclasses.dataclass
class Origin:
    """Each part is empty where the agent does not say.

    Attributes:
        source: where it was read, in words.
        no_task: if it does not know its task, the message that asks for it.
        plant: the one that it was made for.
        task: the other keywords of its task: a network's, its prices, and lists of true plants.
        interface: those of `AGENT_KEYWORDS`. `detector` is the one whose statistic it watched, and
            `threshold` what that statistic was scaled by.
        trained_under: the `detector` of its training, and that one's options.
        inner: its wrappers inside the vector environment; None if they are not on record.
        outer: likewise, around the vector environment.
        notes: what its results must say.
    """

    source: str = ""
    no_task: str = ""
    plant: made_for.KnownPlant = None
    task: dict[str, Any] = dataclasses.field(default_factory=dict)
    interface: dict[str, Any] = dataclasses.field(default_factory=dict)
    trained_under: dict[str, Any] = dataclasses.field(default_factory=dict)
    inner: list[Layer] | None = dataclasses.field(default_factory=list)
    outer: list[Layer] | None = dataclasses.field(default_factory=list)
    notes: tuple[str, ...] = ()

    def task_keywords(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Those of its task that the `given` ones leave open."""
        if is_guarded(given.get("env")):
            return {}
        if "env" in given:
            return _only(self.task, Prices._fields)
        if "mdp" in given:
            return _only(self.task, (*Prices._fields, *NETWORK_KEYWORDS))
        if self.no_task:
            raise ValueError(self.no_task)
        if self.plant is None:
            return dict(self.task)
        own = made_for.keywords_of(self.plant) | dict.fromkeys(TRUTH_KEYWORDS) | self.task
        for name in TRUTH_KEYWORDS:
            if "truth" in given or name in given:
                del own[name]
            else:
                made_for.check_at_hand(own[name], "them as truth=, or None for the model")
        return own

    def restate(self, keywords: Mapping[str, Any]) -> None:
        """Put the keywords of an `Agent` in place of what was read."""
        if is_guarded(keywords.get("env") or self.task.get("env")):
            self.task, self.no_task = self.task_keywords(keywords) | dict(keywords), ""
            return
        stated = with_keywords_of_id(keywords)
        if keywords.keys() & {"env", "mdp", *PLANT_KEYWORDS, *TRUTH_KEYWORDS}:
            settings = make_settings(self.task_keywords(keywords) | dict(keywords))
            self.plant, self.no_task = settings.mdp, ""
            names_truth = keywords.keys() & {"env", *TRUTH_KEYWORDS}
            truths = settings.kept_truths if names_truth else _only(self.task, TRUTH_KEYWORDS)
            self.task = _only(self.task, Prices._fields) | settings.layout | truths
        self.task |= _only(stated, (*Prices._fields, *NETWORK_KEYWORDS))
        if "env" in stated:  # the call's id must not lend it other spaces
            unsaid = dict.fromkeys((*OBSERVATION_KEYWORDS, "continuous"), False)
            self.interface = unsaid | self.interface
            self.trained_under = self.trained_under or _only(stated, ["detector"])
        self.interface |= _only(stated, AGENT_KEYWORDS)
        if stated.keys() & {"detector", "min_samples", "window"}:
            self.interface["detector"] = make_settings(keywords).made_detector()
        if stated.get("threshold") is not None:
            self.interface["threshold"] = stated["threshold"]

    def own_detector(self, is_stated: bool) -> Any:
        """Its countdown, or the one that was stated, or that it watches; else None."""
        detector = self.interface.get("detector")
        if detector is None or detector == UNNAMED:
            return None
        if adapted(make_detector(detector)).countdown():
            return make_detector(detector, self.interface.get("threshold"))
        return detector if is_stated or self.interface.get("observe_statistic") else None

    def training_detector(self) -> Any:
        """The one that it trained under; None if it had none, or its record only describes it."""
        if self.trained_under.get("detector") is not None:
            with contextlib.suppress(ValueError, OSError):
                return make_detector(**self.trained_under)
        return None


def of_table(policy: Policy) -> Origin:
    """From its notes."""
    notes = {key: note for key, note in policy.notes.items() if isinstance(note, dict)}
    origin = Origin("the table's notes", plant=made_for.plant_of_table(policy))
    origin.task = _task_in(notes.get(TASK_NOTE, {}) | notes.get("network", {}))
    origin.trained_under = _only(notes.get("settings", {}), ("detector", *DETECTOR_OPTIONS))
    if origin.plant is None and not layout_in(origin.task):
        origin.no_task = f"a table with no plant in its notes {NO_TASK}"
    if policy._has_detector:
        origin.interface = {"detector": watched_by(policy), "observe_statistic": True}
    if isinstance(policy.notes.get("caveat"), str):
        origin.notes = (policy.notes["caveat"],)
    return origin


def of_model(model: Any) -> Origin:
    """From the environment that it learns in, or else from the record that was saved with it."""
    if isinstance(model, PendulumPolicy):
        return Origin("the policy's kind", task={"env": PENDULUM})
    spaces = (getattr(model, name, None) for name in ("action_space", "observation_space"))
    record = zip_record.record_of(model, *spaces)
    origin = _of_record(record) if record else _without_record(model)
    venv = model.get_env() if hasattr(model, "get_env") else None
    is_network = hasattr(model, "obs_to_tensor")  # as `model.policy`, which counts no steps
    has_learned = is_network or getattr(model, "num_timesteps", 0) > 0
    # SB3 forgets its last observation when `load` or `set_env` gives it another environment.
    is_new_env = has_learned and getattr(model, "_last_obs", None) is None
    if venv is not None and not (is_new_env and origin.inner is not None and origin.source):
        if snapshots := snapshots_of(venv):
            origin = _of_snapshots(snapshots)
        else:
            origin.inner = layers_inside(venv) or origin.inner
        origin.outer = layers_of(wrappers_of(venv))
        if is_new_env and not of_kind(origin.outer, "normalize"):
            origin.outer = None
    if _is_one_hot_node(model, origin):
        origin.inner = [_ONE_HOT, *(origin.inner or ())]
    if origin.inner is None and not has_learned:
        origin.inner = []
    if origin.outer is None and (not has_learned or _saw_raw_observations(model)):
        origin.outer = []
    return origin


def _is_one_hot_node(model: Any, origin: Origin) -> bool:
    """Of `parallel_env(one_hot=True)`, whose record is on a space that no other node has."""
    is_plain = layout_in(origin.task) and not any(map(origin.interface.get, OBSERVATION_KEYWORDS))
    space = getattr(model, "observation_space", None)
    return bool(is_plain and isinstance(space, Box) and zip_record.record_of(space))


def _saw_raw_observations(model: Any) -> bool:
    """An on-policy model keeps an original observation only behind `VecNormalize`."""
    return hasattr(model, "rollout_buffer") and model._last_original_obs is None


def _without_record(model: Any) -> Origin:
    origin = Origin(no_task=f"a model with no record {NO_TASK}", outer=None)
    if (keywords := zip_record.recipe_keywords(model)) is not None:  # it had no normaliser
        origin.interface = keywords | {"observe_statistic": "detector" in keywords}
        origin.outer = []
    return origin


def _of_record(record: zip_record.EnvRecord) -> Origin:
    origin = Origin("the record that was saved with the model")
    origin.inner, origin.outer = record["wrappers"], record.get("outer")
    if record.get("guarded"):
        origin.task = dict(record["keywords"])
        if "env" not in origin.task:
            origin.no_task = "it was trained under a guard; give that guarded environment as env="
        return origin
    made_with = {"shaping": False} | record["keywords"]  # older records lack it
    origin.plant = made_for.plant_of_keywords(made_with)
    origin.interface = {key: made_with.get(key, getattr(Settings, key)) for key in AGENT_KEYWORDS}
    origin.task = _task_in(made_with | origin.interface)
    origin.trained_under = _only(made_with, ("detector", *DETECTOR_OPTIONS))
    origin.interface |= {"detector": record["statistic"]} | _only(record, ["threshold"])
    if record["statistic"] is None and made_with["detector"] is not None:
        origin.interface["detector"] = UNNAMED
    return _with_copies_that(record.get("differing"), origin)


def _of_snapshots(snapshots: list[EnvSnapshot]) -> Origin:
    settings = snapshots[0].settings
    origin = Origin("the model's environment", plant=settings.mdp)
    origin.task = settings.layout | settings.kept_truths | settings.prices._asdict()
    origin.trained_under = {"detector": settings.made_detector()}
    origin.interface = {key: getattr(settings, key) for key in AGENT_KEYWORDS}
    origin.interface |= origin.trained_under
    if settings.scale_observation:
        origin.interface["threshold"] = settings.threshold_in_force
    origin.inner = snapshots[0].record["wrappers"]
    return _with_copies_that(what_differs(each.settings for each in snapshots), origin)


def _with_copies_that(differ_in: str | None, origin: Origin) -> Origin:
    if differ_in in _COPIES_DIFFER:
        origin.no_task, origin.plant = _COPIES_DIFFER[differ_in], None
    elif differ_in:
        origin.notes = ("its copies had different true plants; name one as truth=",)
    return origin


def _task_in(stored: Mapping[str, Any]) -> dict[str, Any]:
    return _only(stored, Prices._fields) | layout_in(stored) | made_for.truths_in(stored)


def _only(keywords: Mapping[str, Any], names: Any) -> dict[str, Any]:
    return {name: keywords[name] for name in names if name in keywords}
