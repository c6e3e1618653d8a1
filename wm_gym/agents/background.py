"""What is known of the environment that an agent was trained in."""

import dataclasses
from typing import Any

from wm_gym.agents.plants import Home, noted_plant, plant_of
from wm_gym.envs.live import Origin
from wm_gym.envs.settings import Settings
from wm_gym.envs.surroundings import Layer, layers, wrappers_of
from wm_gym.model.policy import Policy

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
        settings: all of them, if the environment is at hand.
        doubts: what the user should hear.
    """

    plant: Home = None
    keywords: dict[str, Any] = dataclasses.field(default_factory=dict)
    layers: list[Layer] | None = None
    outer: list[Layer] = dataclasses.field(default_factory=list)
    settings: Settings | None = None
    doubts: list[str] = dataclasses.field(default_factory=list)


def is_model(agent: Any) -> bool:
    """Whether it has the face of an SB3 model."""
    return hasattr(agent, "predict") and hasattr(agent, "observation_space")


def background(agent: Any) -> Background:
    """From a policy's notes, a model's own environment, or what was saved with the model."""
    if isinstance(agent, Policy):
        return Background(agent.plant or noted_plant(agent.notes))
    if not is_model(agent):
        return Background()
    venv = agent.get_env() if hasattr(agent, "get_env") else None
    origins = live_origins(venv)
    found = _of_live(origins) if origins else _of_saved(agent)
    if venv is not None:
        found.outer = layers(wrappers_of(venv))
    return found


def live_origins(venv: Any) -> list[Origin]:
    """One for each copy in an SB3 `VecEnv`, if it is ours and still answers."""
    if venv is None or getattr(venv.unwrapped, "closed", False) or not venv.has_attr("_origin"):
        return []
    return venv.get_attr("_origin")


def _of_live(origins: list[Origin]) -> Background:
    settings, record = origins[0].settings, origins[0].record
    own = {key: getattr(settings, key) for key in OWN_KEYWORDS}
    detector = {"detector": settings.made_detector()}
    found = Background(settings.mdp, own | detector, record["wrappers"], settings=settings)

    def looks(origin: Origin) -> Any:
        keywords = origin.record["keywords"]
        kept = {
            key: keywords[key]
            for key in (*settings.mdp._keywords(), "strengths")
            if key in keywords
        }
        wrappers = [(each["name"], each.get("beta")) for each in origin.record["wrappers"]]
        return kept, origin.record["statistic"], wrappers

    first = looks(origins[0])
    if any(each is not origins[0] and looks(each) != first for each in origins):
        found.doubts.append("the copies of its environment differ, and it is graded in the first")
    return found


def _of_saved(model: Any) -> Background:
    beside, trained = getattr(model, "wm_gym_beside", {}), getattr(model, "wm_gym_interface", None)
    carriers = (model, model.action_space, model.observation_space)
    record = next((each.wm_gym for each in carriers if hasattr(each, "wm_gym")), None)
    if record is not None:
        keywords = record["keywords"]
        watched = record["statistic"] or (None if keywords["detector"] is None else ...)
        own = {key: keywords[key] for key in OWN_KEYWORDS} | {"detector": watched}
        found = Background(plant_of(keywords), own, record["wrappers"])
    elif trained is not None:  # by `train` of the first release
        run = getattr(model, "wm_gym_checkpoint", {}).get("run") or beside.get("notes", {})
        found = Background(noted_plant(run), dict(trained), [])
    else:
        found = Background()
    if beside.get("normalizer"):
        found.outer = [beside["normalizer"] | {"beside": True}]
    return found
