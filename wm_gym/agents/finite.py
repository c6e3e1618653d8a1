"""An opened agent on a finite task: its own spaces, its wrappers, and its table if it has one."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

from gymnasium import spaces

from wm_gym._specs import plain
from wm_gym.agents.actor import Actor, with_flag
from wm_gym.agents.door import GIVE_WRAP, OpenedAgent, Rule
from wm_gym.agents.origin import UNNAMED
from wm_gym.agents.policies import FactoryPolicy, ModelPolicy
from wm_gym.agents.record import AgentRecord
from wm_gym.agents.tables import NoTableError, UnsteadyError, read_off
from wm_gym.agents.wrapped import BareEnv, WrappedEnv
from wm_gym.envs import zip_record
from wm_gym.envs.layers import UNKNOWN, Layer, layers_of, names_of, of_kind
from wm_gym.envs.parameters import DETECTOR_OPTIONS
from wm_gym.envs.settings import Settings
from wm_gym.ids import layout_in
from wm_gym.model.made_for import is_same_plant
from wm_gym.model.plants import plant_name
from wm_gym.model.policy import Policy

_MOST_CALLS = 2**19  # of a function, to read it off unasked


def record_on(agent: OpenedAgent, settings: Settings, given: Mapping[str, Any]) -> AgentRecord:
    """`given` are the call's keywords. Its `notes` are those that the user must be warned of."""
    policy = agent.policy.on(settings.mdp) if isinstance(agent.policy, Rule) else agent.policy
    if agent.stated.central and (isinstance(policy, Policy) or not settings.layout):
        raise ValueError("central=True is for a function on a network; give that one's id as env")
    caveats = _other_task_caveats(agent, settings)
    if isinstance(policy, Policy):
        settings.check_table(policy)
        return AgentRecord(policy, settings, notes=tuple(caveats))
    if settings.layout and agent.origin.plant and not layout_in(agent.origin.task):
        raise ValueError(
            "it observes one plant, and a node of a network observes more; to run it at every "
            "node, tabulate it for one plant, and give that table"
        )
    own = _own_settings(agent, settings, given)
    if plain(own.strengths) != plain(agent.origin.interface.get("strengths", own.strengths)):
        caveats.append(f"it acts with the strengths {list(own.strengths)}, which are not its own")
    watches_own = "detector" in {*agent.origin.interface, *given} or own.scale_observation
    record = AgentRecord(policy, own, own_statistic=watches_own, central=agent.stated.central)
    if isinstance(policy, ModelPolicy):
        acts_for_all = isinstance(getattr(policy.model, "action_space", None), spaces.MultiDiscrete)
        record = record.but(own_statistic=True, central=record.central or acts_for_all)
    record = _behind_wrappers(record, agent, caveats)
    return record.but(notes=tuple(caveats))


def with_table(agent: AgentRecord, exactly: bool = True) -> AgentRecord:
    """The agent as its table, or with its `draws`, if it has no memory and no wrappers to run.

    A table has a CUSUM's statistic in steps, so a function that sees one has none `exactly`.
    """
    if agent.table or agent.wrap or isinstance(agent.policy, FactoryPolicy):
        return agent
    if isinstance(agent.policy, ModelPolicy):
        with contextlib.suppress(NoTableError):
            return agent.but(policy=read_off(agent)[0])
        return agent
    if exactly and agent.settings.observe_statistic and not agent.settings.statistic().countdown():
        return agent
    try:
        table, draws = read_off(agent, _MOST_CALLS)
    except UnsteadyError:
        raise
    except (NoTableError, LookupError):  # it may know only the states that its runs reach
        return agent
    return agent.but(draws=draws) if "caveat" in table.notes else agent.but(policy=table)


def _other_task_caveats(agent: OpenedAgent, settings: Settings) -> list[str]:
    caveats = []
    if not is_same_plant(agent.origin.plant, settings.mdp):
        made_for, runs_on = plant_name(agent.origin.plant), plant_name(settings.mdp)
        caveats.append(f"it was made for the plant {made_for}, and runs on {runs_on}")
    if not (layout := layout_in(agent.origin.task)).items() <= settings.layout.items():
        runs_on = str(settings.layout or "one plant")
        caveats.append(f"it was made for the network {layout}, and runs on {runs_on}")
    return caveats


def _own_settings(agent: OpenedAgent, settings: Settings, given: Mapping[str, Any]) -> Settings:
    """The call's, with the agent's own actions and observations."""
    own = dict(agent.origin.interface)
    if own.get("detector") == UNNAMED:
        del own["detector"]
        if own["observe_statistic"] and "detector" not in given:
            raise ValueError(
                "the model watches the statistic of a detector that its file does not hold; give "
                "that detector, as in Agent(model, detector=...)"
            )
    if "observe_statistic" in own:
        own.setdefault("reward", "evidence")  # the call's may need a statistic
    if "detector" in own:
        own = dict.fromkeys(DETECTOR_OPTIONS) | own
    if _takes_strengths(agent, given):
        own["strengths"] = given["strengths"]
    return settings.but(**own)


def _takes_strengths(agent: OpenedAgent, given: Mapping[str, Any]) -> bool:
    """The call's strengths replace a model's own where they fit it, unless `train` made it."""
    if not isinstance(agent.policy, ModelPolicy) or zip_record.recipe_keywords(agent.policy.model):
        return False
    own = agent.origin.interface.get("strengths", ())
    return "strengths" in given and len(given["strengths"]) == len(own)


def _behind_wrappers(record: AgentRecord, agent: OpenedAgent, caveats: list[str]) -> AgentRecord:
    """With the wrappers that `wrap` makes, or else those on record, if its spaces fit those."""
    inner, outer = agent.origin.inner, agent.origin.outer or []
    trained = [*(inner or ()), *outer]
    wrapped = None
    if wrap := agent.stated.wrap:
        wrapped = WrappedEnv(wrap, BareEnv(record.settings))
        wrapped.freeze(of_kind(trained, "normalize"))
        inner = layers_of(wrapped.wrappers)
        caveats += _wrap_caveats(wrapped.wrappers, inner, trained)
    elif inner is None:
        raise ValueError(f"its wrappers are not on record, as after a SubprocVecEnv; {GIVE_WRAP}")
    elif unknown := of_kind(trained, *UNKNOWN):
        raise ValueError(
            f"the wrapper {names_of(unknown)} of its training may not be harmless; {GIVE_WRAP}"
        )
    policy = agent.behind(inner)
    if wrapped and of_kind(inner, *UNKNOWN):
        if record.settings.layout:
            raise ValueError(
                "a network takes no wrap; give a function of one node's observation, which does "
                "what the wrappers did and calls the model"
            )
        record = record.but(wrap=wrap, normalizers=tuple(of_kind(trained, "normalize")))
        observed, acted_in = wrapped.env.observation_space, wrapped.env.action_space
    else:  # we can do all that they do, and far sooner
        record = record.but(layers=tuple(inner))
        actor = Actor(record)
        observed, acted_in = actor.observation_space, actor.action_space
    policy = policy.checked_for(
        with_flag(observed) if of_kind(outer, "flag") else observed, acted_in
    )
    if record.wrap and isinstance(policy, FactoryPolicy):  # it may share a memory with them
        policy = dataclasses.replace(policy, one_at_a_time=True)
    if policy.one_at_a_time and record.settings.size > 1:
        raise ValueError(
            "the agents from this factory share a memory, and the nodes of a network each need "
            "their own; keep it in the agent's own object"
        )
    return record.but(policy=policy)


def _wrap_caveats(wrappers: list[Any], made: list[Layer], trained: list[Layer]) -> list[str]:
    names = {type(each).__name__ for each in wrappers}
    if {"TimeAwareObservation", "TimeFeatureWrapper"} & names and "TimeLimit" not in names:
        raise ValueError("it sees the time, which a run never resets; put TimeLimit first in wrap")
    present = [_with_arguments(layer) for layer in made]
    left_out = [
        layer
        for layer in of_kind(trained, "normalize", "watermark")
        if layer["name"] != "VecNormalize" and _with_arguments(layer) not in present
    ]
    if not left_out:
        return []
    return [f"it was trained behind {names_of(left_out)}, which wrap leaves out or changes"]


def _with_arguments(layer: Layer) -> tuple[Any, ...]:
    return layer["name"], layer.get("beta"), plain(layer.get("nu"))
