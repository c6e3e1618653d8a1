"""Any agent, as a policy that can be asked in many runs of a guarded task."""

import os
from typing import Any, NamedTuple

import gymnasium as gym

from wm_gym.agents.actor import transformed
from wm_gym.agents.agent import Agent
from wm_gym.agents.guarded import recorded_id
from wm_gym.agents.inference import memory
from wm_gym.agents.inference.findings import Findings
from wm_gym.agents.inference.wrappers import check_known, compare_spaces
from wm_gym.agents.names import as_known_kind, is_model
from wm_gym.agents.policies import FunctionPolicy, ModelPolicy
from wm_gym.envs import zip_record
from wm_gym.envs.layers import Layer, layers_of, names_of, of_kind
from wm_gym.envs.surroundings import wrappers_of
from wm_gym.pendulum.policies import Perceptron, SwingUp, load_policy

_SAME_WRAPPERS = "let env make the environment with the wrappers of training"


def opened(agent: Agent) -> Agent:
    """With any name or file read, and with its origin if that is known."""
    agent = Agent(agent)
    policy = agent.policy
    is_named = isinstance(policy, str | os.PathLike)
    if is_named and recorded_id(policy) and not os.fspath(policy).lower().endswith(".zip"):
        policy = load_policy(policy)
    elif agent.factory is None and not hasattr(policy, "predict"):
        policy = as_known_kind(policy)
        if not (is_model(policy) or callable(policy)):
            raise ValueError("a table can't act on a guarded task; give a model or a function")
    agent.policy = policy
    if agent.origin is None and hasattr(policy, "predict"):
        agent.origin = "designed" if isinstance(policy, SwingUp) else "learned"
    return agent


def policy_of(agent: Agent, env: gym.Env, findings: Findings) -> ModelPolicy | FunctionPolicy:
    """For an opened agent, and one copy of its task."""
    policy = agent.policy
    observed, acted_in = env.observation_space, env.action_space
    if agent.factory is not None:
        return FunctionPolicy(memory.FromFactory(agent.factory))
    if is_model(policy):
        compare_spaces(policy, observed, acted_in, _SAME_WRAPPERS)
        _check_inner_wrappers(policy, env, findings)
        return ModelPolicy(_Normalizing(policy, _normalizers_of(policy, findings)))
    if isinstance(policy, SwingUp | Perceptron) and (observed.shape, acted_in.shape) != (
        (4,),
        (2,),
    ):
        raise ValueError("this policy is for the spaces of the ranked pendulum")
    if hasattr(policy, "predict"):
        return ModelPolicy(policy)
    return memory.copied_function(policy, observed, findings)


class _Normalizing(NamedTuple):
    """A model behind the statistics of its `VecNormalize`, if it has any."""

    model: Any
    layers: list[Layer]

    def predict(self, observations: Any, *state: Any, **options: Any) -> Any:
        return self.model.predict(transformed(observations, self.layers), *state, **options)


def _venv_of(model: Any) -> Any:
    return model.get_env() if hasattr(model, "get_env") else None


def _check_inner_wrappers(model: Any, env: gym.Env, findings: Findings) -> None:
    """They are known only while the model has its environments, in this process."""
    copies = getattr(getattr(_venv_of(model), "unwrapped", None), "envs", [])
    trained = layers_of(wrappers_of(copies[0])) if copies else []
    present = {layer["name"] for layer in layers_of(wrappers_of(env))}
    if missing := [layer for layer in trained if layer["name"] not in present]:
        findings.warn(
            f"it was trained behind {names_of(missing)}, which env lacks; {_SAME_WRAPPERS}"
        )


def _normalizers_of(model: Any, findings: Findings) -> list[Layer]:
    venv = _venv_of(model)
    layers = [] if venv is None else layers_of(wrappers_of(venv))
    check_known(layers, f"load it without its environment, and {_SAME_WRAPPERS}", findings)
    if own := of_kind(layers, "normalize"):
        return own
    last, raw = (getattr(model, name, None) for name in ("_last_obs", "_last_original_obs"))
    if hasattr(model, "rollout_buffer") and (raw is None or repr(raw) == repr(last)):
        return []  # an on-policy model shows that it saw raw observations
    if beside := zip_record.normalizer_beside(model):
        return [beside]
    if hasattr(model, "rollout_buffer"):
        findings.warn("it was trained behind VecNormalize, so put vecnormalize.pkl beside its .zip")
    return []
