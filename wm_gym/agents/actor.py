"""An agent that is no table, at work: from reports to its observations, and on to its mixes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from wm_gym import _checks as check
from wm_gym.agents.policies import FunctionPolicy, ModelPolicy, probabilities
from wm_gym.agents.record import AgentRecord
from wm_gym.envs.layers import Layer, of_kind
from wm_gym.envs.simulation import Simulation
from wm_gym.envs.spaces import Interface
from wm_gym.model.policy import MixedAction, watermarked_modes


class Actor:
    """Applies an agent's layers. `wrapped.py` runs an agent that has a `wrap` too.

    Attributes:
        interface: of the bare environment, as the agent knows it.
        choices: the mix of each of its discrete actions, `[action, state, plant's action]`.
        observation_space: what it sees, before its layers.
        action_space: what it acts in.
    """

    def __init__(self, agent: AgentRecord) -> None:
        assert isinstance(agent.policy, ModelPolicy | FunctionPolicy)
        self.policy = agent.policy
        self._layers = agent.wrappers.layers
        self.interface = agent.task.interface()
        self.choices = self.interface.choices
        self._n_plants = agent.task.size if agent.central else 1  # that one call acts for
        self.observation_space = self.interface.observation_space_of(self._n_plants)
        self.action_space = self.interface.action_space
        if agent.central:
            self.action_space = spaces.MultiDiscrete([len(self.choices)] * self._n_plants)
        if watermarks := of_kind(self._layers, "watermark"):
            beta, nu = watermarks[0]["beta"], watermarks[0]["nu"]
            self.choices = watermarked_modes(agent.task.mdp, beta, nu)
            self.action_space = spaces.Discrete(len(self.choices))

    def observations(self, rows: np.ndarray, statistics: np.ndarray) -> np.ndarray:
        """What it sees at some rows of a table. A central agent sees each at all its nodes."""
        coordinates = self.interface.coordinates_of(rows.repeat(self._n_plants))
        return self._observe(coordinates, statistics.repeat(self._n_plants))

    def mixes(self, answers: Any, reports: np.ndarray) -> np.ndarray:
        """What its answers announce. Probabilities give the blend."""
        if isinstance(answers, list) and not all(isinstance(a, int | np.integer) for a in answers):
            pairs = zip(answers, reports, strict=True)
            return np.array([self._mix(answer, report) for answer, report in pairs])
        if not len(self.choices):
            return self.interface.mixes(answers, len(reports))
        actions = check.indices("action", answers, len(self.choices))
        if actions.size != len(reports):
            raise ValueError(f"expected one action for each observation; got shape {actions.shape}")
        return self.choices[actions.ravel(), reports]

    def chances(self, answers: Any) -> np.ndarray | None:
        """Each answer's chance of each discrete action; None if one is a mix of its own."""
        if not len(self.choices) or any(isinstance(each, MixedAction) for each in answers):
            return None
        rows = np.zeros((len(answers), len(self.choices)))
        for row, answer in zip(rows, answers, strict=True):
            chances = probabilities(answer, self.action_space)
            if chances is None:
                row[np.asarray(answer, int)] = 1
            else:
                row[:] = chances
        return rows

    def driver(self, simulation: Simulation) -> Callable[[], None]:
        """A function that announces each lane's next mix."""
        lanes = simulation.lanes
        size = self._n_plants
        firsts = lanes[::size]
        instances = self.policy.instances(len(firsts), self.action_space)

        def drive() -> None:
            running = ~firsts["idle"]
            for place in np.flatnonzero(running & (firsts["time"] == 0)).tolist():
                instances.begin(place, int(firsts["key"][place]))
            busy = np.flatnonzero(running).tolist()
            states = self.interface.coordinates.take(lanes["report"], axis=0)
            observations = self._observe(simulation.observed_coordinates(states), lanes["observed"])
            answers = instances.act(observations, busy)
            mixes = np.ones((len(lanes), simulation.mdp.n_actions))
            if size == 1:
                mixes[busy] = self.mixes(answers, lanes["report"][busy])
            else:
                mixes[running.repeat(size)] = self._mixes_of_networks(answers)
            simulation.announce(mixes)

        return drive

    def _observe(self, coordinates: np.ndarray, statistics: np.ndarray) -> np.ndarray:
        observations = self.interface.observations(coordinates, statistics)
        return transformed(observations, self._layers, self.interface, self._n_plants)

    def _mixes_of_networks(self, answers: Any) -> np.ndarray:
        """A row for each node, from a central agent's answers."""
        if isinstance(answers, np.ndarray):
            return self.interface.mixes(answers, len(answers) * self._n_plants)
        return np.concatenate([self.interface.mixes(each, self._n_plants) for each in answers])

    def _mix(self, answer: Any, report: int) -> np.ndarray:
        if isinstance(answer, MixedAction) or not len(self.choices):
            return self.interface.mixes(answer, 1)[0]
        chances = probabilities(answer, self.action_space)
        if chances is not None:
            return chances @ self.choices[:, report]
        return self.mixes(np.asarray(answer), np.array([report]))[0]


def transformed(
    observations: Any, layers: Sequence[Layer], interface: Interface | None = None, joined: int = 1
) -> Any:
    """A batch of observations, after the layers. Flattening needs their `interface`.

    So many observations in a row are `joined` into one, for a central agent.
    """
    if interface and of_kind(layers, "flatten") and observations.dtype.kind == "i":
        observations = interface.one_hot(observations)
    if joined > 1:
        observations = observations.reshape(len(observations) // joined, -1)
    for layer in layers:
        if layer["kind"] == "flag":
            observations = np.pad(observations, ((0, 0), (0, 1)))
        elif layer["kind"] == "normalize":
            observations = _normalized(observations, layer["moments"], layer)
    return observations


def with_flag(space: Any) -> spaces.Box:
    """The space with a last entry from 0 to 1, which only a critic may use."""
    return spaces.Box(np.append(space.low, np.float32(0)), np.append(space.high, np.float32(1)))


def _normalized(observations: Any, moments: Any, layer: Layer) -> Any:
    if isinstance(moments, dict):
        parts = {key: _normalized(observations[key], moments[key], layer) for key in moments}
        return observations | parts
    if observations.shape[1:] != moments.mean.shape:
        raise ValueError(
            f"the statistics of {layer['name']} have the shape {moments.mean.shape}, but the "
            f"observations have {observations.shape[1:]}; give wrap=, with the wrappers in their "
            "order, or env= if it is for another task"
        )
    scaled = (observations - moments.mean) / np.sqrt(moments.var + layer["epsilon"])
    return scaled.clip(-layer["clip"], layer["clip"]).astype(np.float32)
