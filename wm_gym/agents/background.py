"""What is known of the environment that an agent was trained in."""

import dataclasses
from typing import Any

import numpy as np

from wm_gym._content import content_key
from wm_gym._specs import plain
from wm_gym.agents.plants import Home, noted_plant, plant_name, plant_of
from wm_gym.envs.live import Origin
from wm_gym.envs.settings import Settings
from wm_gym.envs.surroundings import Layer, layers, wrappers_of
from wm_gym.model.policy import Policy
from wm_gym.network.settings import SHAPE

# The keywords that bear on what an agent, or a wrapper around it, sees and does.
OWN_KEYWORDS = (
    *("continuous", "strengths", "observe_statistic", "report_statistic", "reward"),
    *("detection_weight", "suspicion_weight", "attack_penalty", "false_alarm_penalty"),
)


@dataclasses.dataclass
class Background:
    """Each part is empty where it is unknown.

    Attributes:
        plant: the one that it was made for.
        keywords: those of `OWN_KEYWORDS`, and as `detector` the statistic that it watched. That
            is `...` for a detector which no file can name.
        layers: its wrappers, if those inside a vector environment are known.
        outer: those around the vector environment.
        beside: the layer of a `vecnormalize.pkl` that lay beside its file.
        settings: all of them, if the environment is at hand.
        doubts: what the user should hear.
        network: the shape of the network that it was made for.
    """

    plant: Home = None
    keywords: dict[str, Any] = dataclasses.field(default_factory=dict)
    layers: list[Layer] | None = None
    outer: list[Layer] = dataclasses.field(default_factory=list)
    beside: Layer | None = None
    settings: Settings | None = None
    doubts: list[str] = dataclasses.field(default_factory=list)
    network: dict[str, Any] = dataclasses.field(default_factory=dict)


def is_model(agent: Any) -> bool:
    """Whether it has the face of an SB3 model."""
    return hasattr(agent, "predict") and hasattr(agent, "observation_space")


def background(agent: Any) -> Background:
    """From a policy's notes, a model's own environment, or what was saved with the model."""
    if isinstance(agent, Policy):
        return Background(
            agent.plant or noted_plant(agent.notes), network=_shape(agent.notes.get("network"))
        )
    if not is_model(agent):
        return Background()
    venv = agent.get_env() if hasattr(agent, "get_env") else None
    origins, saved = live_origins(venv), _of_saved(agent)
    if venv is None:
        return saved
    live = _of_live(origins) if origins else dataclasses.replace(saved, beside=None)
    live.outer = layers(wrappers_of(venv))
    # After `load(path, env)` or `set_env`, a model has an environment that it has not yet met.
    if getattr(agent, "_last_obs", 0) is not None or not getattr(agent, "num_timesteps", 0):
        return live
    if saved.layers is None or saved.plant is None or not origins:
        scaled = isinstance(getattr(agent, "_last_original_obs", None), np.ndarray)
        if scaled and hasattr(agent, "rollout_buffer") and not agent.get_vec_normalize_env():
            live.doubts.append(
                "it was trained behind VecNormalize, which its environment now lacks"
            )
        return live
    if _looks(live) != _looks(saved):
        saved.doubts.append(
            "it has not learned in its present environment, and is graded as trained"
        )
    return saved


def _shape(keywords: Any) -> dict[str, Any]:
    return {k: keywords[k] for k in SHAPE if k in keywords} if isinstance(keywords, dict) else {}


def _looks(known: Background) -> Any:
    """What must be equal for an agent to act alike."""
    found = [(each["name"], each.get("beta")) for each in (*(known.layers or ()), *known.outer)]
    watched = known.keywords.get("observe_statistic") and known.keywords.get("detector")
    watched = known.settings.statistic_record() if watched and known.settings else watched
    return (
        plant_name(known.plant),
        plain(known.keywords.get("strengths")),
        content_key(watched),
        found,
    )


def live_origins(venv: Any) -> list[Origin]:
    """One for each copy in an SB3 `VecEnv`, if it is ours and still answers."""
    if venv is None or getattr(venv.unwrapped, "closed", False) or not venv.has_attr("_origin"):
        return []
    return venv.get_attr("_origin")


def _of_live(origins: list[Origin]) -> Background:
    found = []
    for origin in {id(each): each for each in origins}.values():
        settings = origin.settings
        own = {key: getattr(settings, key) for key in OWN_KEYWORDS}
        own["detector"] = settings.made_detector()
        found.append(Background(settings.mdp, own, origin.record["wrappers"], settings=settings))
        found[-1].network = _shape(vars(settings))
    first = _looks(found[0])
    if any(_looks(each) != first for each in found[1:]):
        found[0].doubts.append(
            "the copies of its environment differ, and it is graded in the first"
        )
    return found[0]


def _of_saved(model: Any) -> Background:
    beside, trained = getattr(model, "wm_gym_beside", {}), getattr(model, "wm_gym_interface", None)
    carriers = (model, model.action_space, model.observation_space)
    record = next((each.wm_gym for each in carriers if hasattr(each, "wm_gym")), None)
    if record is not None:
        keywords = record["keywords"]
        watched = record["statistic"] or (None if keywords["detector"] is None else ...)
        own = {key: keywords[key] for key in OWN_KEYWORDS} | {"detector": watched}
        found = Background(plant_of(keywords), own, record["wrappers"], record.get("outer", []))
        found.network = _shape(keywords)
    elif trained is not None:  # by `train` of the first release
        run = getattr(model, "wm_gym_checkpoint", {}).get("run") or beside.get("notes", {})
        found = Background(noted_plant(run), dict(trained), [])
    else:
        found = Background()
    found.beside = beside.get("normalizer") or None
    return found
