"""An agent that is no table, at work: from reports to its observations, and on to its mixes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from wm_gym import _checks as check
from wm_gym.agents.policies import probabilities
from wm_gym.agents.record import AgentRecord
from wm_gym.envs.layers import of_kind, transformed
from wm_gym.envs.simulation import Simulation
from wm_gym.model.policy import MixedAction, watermarked_modes


class Actor:
    """Applies an agent's layers. `wrapped.py` runs an agent that has a `wrap` too.

    Attributes:
        interface: of the bare environment, as the agent knows it.
        choices: the mix of each of its discrete actions, `[action, state, plant's action]`.
        observation_space: what it sees.
        action_space: what it acts in.
    """

    def __init__(self, agent: AgentRecord) -> None:
        self.policy = agent.asked
        self._layers = agent.layers
        self.interface = agent.settings.interface()
        self.choices = self.interface.choices
        self._n_plants = agent.settings.size if agent.central else 1  # that one call acts for
        self.observation_space = self.interface.observation_space_of(self._n_plants)
        self.action_space = self.interface.action_space
        if agent.central:
            self.action_space = spaces.MultiDiscrete([len(self.choices)] * self._n_plants)
        self.observation_space = self._space_after_layers(self.observation_space)
        if watermarks := of_kind(self._layers, "watermark"):
            beta, nu = watermarks[0]["beta"], watermarks[0]["nu"]
            self.choices = watermarked_modes(agent.settings.mdp, beta, nu)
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
        players = self.policy.start(len(firsts), self.action_space)

        def drive() -> None:
            running = ~firsts["idle"]
            for place in np.flatnonzero(running & (firsts["time"] == 0)).tolist():
                players.begin(place, int(firsts["key"][place]))
            busy = np.flatnonzero(running).tolist()
            states = self.interface.coordinates.take(lanes["report"], axis=0)
            observations = self._observe(simulation.observed_coordinates(states), lanes["observed"])
            answers = players.act(observations, busy)
            mixes = np.ones((len(lanes), simulation.mdp.n_actions))
            if size == 1:
                mixes[busy] = self.mixes(answers, lanes["report"][busy])
            else:
                mixes[running.repeat(size)] = self._mixes_of_networks(answers)
            simulation.announce(mixes)

        return drive

    def _observe(self, coordinates: np.ndarray, statistics: np.ndarray) -> np.ndarray:
        observations = self.interface.observations(coordinates, statistics)
        if of_kind(self._layers, "flatten") and observations.dtype.kind == "i":
            observations = self.interface.one_hot(observations)
        if self._n_plants > 1:
            observations = observations.reshape(len(observations) // self._n_plants, -1)
        return transformed(observations, self._layers)

    def _space_after_layers(self, space: spaces.Space) -> spaces.Space:
        for layer in self._layers:
            if layer["kind"] == "flatten" and not isinstance(space, spaces.Box):
                space = spaces.Box(0, 1, (spaces.flatdim(space),), layer.get("dtype", np.int64))
            elif layer["name"] == "NormalizeObservation":
                space = spaces.Box(-np.inf, np.inf, space.shape)
        return space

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


def with_flag(space: Any) -> spaces.Box:
    """The space with a last entry from 0 to 1, which only a critic may use."""
    return spaces.Box(np.append(space.low, np.float32(0)), np.append(space.high, np.float32(1)))
