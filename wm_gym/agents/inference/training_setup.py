"""What is known of the environment that an agent was made for."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from wm_gym._content import content_key
from wm_gym._specs import plain
from wm_gym.agents.agent import Agent
from wm_gym.agents.inference.findings import Source
from wm_gym.agents.names import is_model
from wm_gym.detectors.names import make_detector, watched_by
from wm_gym.detectors.python import adapted
from wm_gym.envs import zip_record
from wm_gym.envs.layers import Layer, layers_of
from wm_gym.envs.live import EnvSnapshot, snapshots_of, what_differs
from wm_gym.envs.settings import AGENT_KEYWORDS, DETECTOR_OPTIONS, TRUTH_KEYWORDS
from wm_gym.envs.surroundings import wrappers_of
from wm_gym.envs.task import Task
from wm_gym.model import made_for
from wm_gym.model.plants import plant_name
from wm_gym.model.policy import TASK_NOTE, Policy
from wm_gym.model.sensing import PLANT_KEYWORDS, SensingNode
from wm_gym.network.task import NETWORK_KEYWORDS
from wm_gym.tasks import layout_in, make_task, with_keywords_of_id
from wm_gym.theory.countdown import Prices

# A model's `detector`, if it watched one which no file can name.
UNNAMED = "a detector of the user's own class"

_COPIES_DIFFER = {
    "plants": "the copies of its environment differ, and it is graded in the first",
    "spaces": "the copies of its environment differ in strengths or threshold, and it is graded in "
    "the first",
    "true plants": "the copies of its environment have different true plants. A training curve is "
    "for the first one's, and any other figure for the model, unless the call gives truth=",
}


@dataclasses.dataclass
class TrainingSetup:
    """Each part is empty where it is unknown.

    Attributes:
        source: where it was read.
        plant: the one that the agent was made for.
        layout: the keywords of the network that it was made for; None if it is for one plant.
        truths: the `truth` and `test_truth` that it keeps; see `Task.kept_truths`.
        keywords: those of `AGENT_KEYWORDS`. `detector` is the one whose statistic it watched, and
            `threshold` what that statistic was scaled by.
        detector_keywords: the `detector` that it trained under, and that one's options.
        stated: the keywords that were given to `Agent`, and replace what was read.
        stated_network: those of them that are a network's, with their values.
        inner_layers: its wrappers, if those inside a vector environment are known.
        outer_layers: those around the vector environment.
        normalizer_beside: the layer of a `vecnormalize.pkl` that lay beside its file.
        live_task: the environment's own task, if that environment is at hand.
        bare_table_rows: how many a table has that says nothing of its plant.
        caveats: what the user should hear.
    """

    source: Source | None = None
    plant: made_for.KnownPlant = None
    layout: dict[str, Any] | None = None
    truths: dict[str, Any] = dataclasses.field(default_factory=dict)
    keywords: dict[str, Any] = dataclasses.field(default_factory=dict)
    detector_keywords: dict[str, Any] = dataclasses.field(default_factory=dict)
    stated: frozenset[str] = frozenset()
    stated_network: dict[str, Any] = dataclasses.field(default_factory=dict)
    inner_layers: list[Layer] | None = None
    outer_layers: list[Layer] = dataclasses.field(default_factory=list)
    normalizer_beside: Layer | None = None
    live_task: Task | None = None
    bare_table_rows: int | None = None
    caveats: list[str] = dataclasses.field(default_factory=list)

    @property
    def layers(self) -> list[Layer]:
        """All that are known, innermost first."""
        return [*(self.inner_layers or []), *self.outer_layers]


def setup_of(agent: Agent) -> TrainingSetup:
    """What the agent carries, with what the user has stated in its place."""
    if isinstance(agent.policy, Policy):
        setup = _of_table(agent.policy)
    elif is_model(agent.policy):
        setup = setup_of_model(agent.policy)
    else:
        setup = TrainingSetup()
    if agent.keywords:
        _apply_statement(setup, agent.keywords)
    return setup


def setup_of_model(model: Any) -> TrainingSetup:
    """From the model's own environment, or from what was saved with it."""
    saved = _of_saved(model)
    venv = model.get_env() if hasattr(model, "get_env") else None
    if venv is None:
        return saved
    snapshots = snapshots_of(venv)
    live = _of_live(snapshots) if snapshots else dataclasses.replace(saved, normalizer_beside=None)
    live.outer_layers = layers_of(wrappers_of(venv))
    if not _has_new_env(model):
        return live
    if saved.inner_layers is None or saved.plant is None or not snapshots:
        if _has_lost_its_normalizer(model):
            live.caveats.append(
                "it was trained behind VecNormalize, which its environment now lacks"
            )
        return live
    if _essentials(live) != _essentials(saved):
        saved.caveats.append(
            "it has not learned in its present environment, and is graded as trained"
        )
    return saved


def own_detector(agent: Agent, setup: TrainingSetup) -> Any:
    """The one that was given to `Agent`, that the agent watches, or its countdown; else None."""
    table = agent.policy
    if "detector" not in agent.keywords and isinstance(table, Policy) and table._has_detector:
        return watched_by(table)
    detector = setup.keywords.get("detector")
    if detector is None or detector == UNNAMED:
        return None
    if adapted(make_detector(detector)).countdown():
        return make_detector(detector, setup.keywords.get("threshold"))
    if "detector" in agent.keywords or setup.keywords.get("observe_statistic"):
        return detector
    return None


def training_detector(setup: TrainingSetup) -> Any:
    """The one that it trained under; None if it had none, or if its record only describes it."""
    if setup.detector_keywords.get("detector") is not None:
        with contextlib.suppress(ValueError, OSError):
            return make_detector(**setup.detector_keywords)
    return None


def _detector_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    return {key: keywords[key] for key in ("detector", *DETECTOR_OPTIONS) if key in keywords}


def _apply_statement(setup: TrainingSetup, keywords: Mapping[str, Any]) -> None:
    stated = with_keywords_of_id(keywords)
    names_plant = not stated.keys().isdisjoint(("env", "mdp", *PLANT_KEYWORDS))
    kept = {}
    if names_plant and type(setup.plant) is SensingNode and not {"env", "mdp"} & stated.keys():
        kept = setup.plant._keywords()
    task = make_task(kept | stated)
    setup.stated = frozenset(stated)
    setup.stated_network = {key: stated[key] for key in NETWORK_KEYWORDS if key in stated}
    setup.keywords |= {key: stated[key] for key in AGENT_KEYWORDS if key in stated}
    if "env" in stated:  # the other version of a ranked id must not lend it one
        setup.keywords.setdefault("thermometer_observation", False)
    if stated.keys() & {"detector", "min_samples", "window"}:
        setup.keywords["detector"] = task.made_detector()
    if stated.get("threshold") is not None:
        setup.keywords["threshold"] = stated["threshold"]
    if names_plant:
        setup.plant = task.mdp
        setup.bare_table_rows = None
    if not stated.keys().isdisjoint(("env", *TRUTH_KEYWORDS)):
        setup.truths = task.kept_truths
    if "env" in stated:
        setup.layout = task.layout or None
    elif task.layout:
        setup.layout = (setup.layout or {}) | (layout_in(stated) or {})


def _of_table(policy: Policy) -> TrainingSetup:
    plant = made_for.plant_of_table(policy)
    setup = TrainingSetup(Source(False, "from the table's notes"), plant)
    if isinstance(policy.notes.get("network"), dict):
        setup.layout = layout_in(policy.notes["network"])
    if isinstance(keywords := policy.notes.get(TASK_NOTE), dict):
        setup.keywords = {key: keywords[key] for key in Prices._fields if key in keywords}
        setup.truths = made_for.truths_in(keywords)
    if isinstance(trained_with := policy.notes.get("settings"), dict):
        setup.detector_keywords = _detector_keywords(trained_with)
    if plant is None:
        setup.bare_table_rows = len(policy.probabilities)
    return setup


def _of_live(snapshots: list[EnvSnapshot]) -> TrainingSetup:
    distinct = {id(each): each for each in snapshots}.values()
    first, *others = map(_of_snapshot, distinct)
    if any(_essentials(other) != _essentials(first) for other in others):
        first.caveats.append(_COPIES_DIFFER["plants"])
    elif differing := what_differs(each.task for each in distinct):
        first.caveats.append(_COPIES_DIFFER[differing])
    return first


def _of_snapshot(snapshot: EnvSnapshot) -> TrainingSetup:
    task = snapshot.task
    keywords = {key: getattr(task, key) for key in AGENT_KEYWORDS}
    keywords["detector"] = task.made_detector()
    if task.scale_observation:
        keywords["threshold"] = task.value("threshold")
    return TrainingSetup(
        source=Source(False, "from the model's environment"),
        plant=task.mdp,
        layout=task.layout or None,
        truths=task.kept_truths,
        keywords=keywords,
        detector_keywords={"detector": task.made_detector()},
        inner_layers=snapshot.record["wrappers"],
        live_task=task,
    )


def _of_saved(model: Any) -> TrainingSetup:
    setup = TrainingSetup(normalizer_beside=zip_record.normalizer_beside(model))
    record = zip_record.record_of(model, model.action_space, model.observation_space)
    recipe_keywords = zip_record.recipe_keywords(model)
    if record is not None:
        made_with = {"shaping": False} | record["keywords"]  # older records lack it
        setup.source = Source(False, "from the record that was saved with the model")
        setup.plant = made_for.plant_of_keywords(made_with)
        setup.layout = layout_in(made_with)
        setup.truths = made_for.truths_in(made_with)
        setup.keywords = {key: made_with.get(key, getattr(Task, key)) for key in AGENT_KEYWORDS}
        setup.detector_keywords = _detector_keywords(made_with)
        setup.keywords["detector"] = record["statistic"]
        if record["statistic"] is None and made_with["detector"] is not None:
            setup.keywords["detector"] = UNNAMED
        if "threshold" in record:
            setup.keywords["threshold"] = record["threshold"]
        setup.inner_layers = record["wrappers"]
        setup.outer_layers = record.get("outer", [])
        if differing := record.get("differing"):
            setup.caveats.append(_COPIES_DIFFER[differing])
    elif recipe_keywords is not None:
        setup.source = Source(False, "from what `train` of version 0.1 saved")
        setup.plant = made_for.plant_in_notes(zip_record.run_notes(model))
        setup.keywords = dict(recipe_keywords)
        setup.detector_keywords = _detector_keywords(recipe_keywords)
        setup.inner_layers = []
    return setup


def _has_new_env(model: Any) -> bool:
    """After `load(path, env)` or `set_env`, a model has an environment that it has not yet met."""
    return getattr(model, "_last_obs", 0) is None and getattr(model, "num_timesteps", 0) > 0


def _has_lost_its_normalizer(model: Any) -> bool:
    """An on-policy model keeps a raw observation only behind `VecNormalize`."""
    kept_raw = isinstance(getattr(model, "_last_original_obs", None), np.ndarray)
    return kept_raw and hasattr(model, "rollout_buffer") and not model.get_vec_normalize_env()


def _essentials(setup: TrainingSetup) -> tuple[Any, ...]:
    """What must be equal for an agent to act alike."""
    watched = None
    if setup.keywords.get("observe_statistic"):
        statistic = setup.keywords.get("detector")
        if setup.live_task is not None:
            statistic = setup.live_task.statistic_record()
        watched = statistic, setup.keywords.get("threshold")
    return (
        plant_name(setup.plant),
        setup.layout,
        plain(setup.keywords.get("strengths")),
        content_key(watched),
        [(layer["name"], layer.get("beta")) for layer in setup.layers],
    )
