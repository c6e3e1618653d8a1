"""An environment's checked keywords, with all that is made from them."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import numpy as np

from wm_gym.detectors.names import watched_by
from wm_gym.envs.parameters import TRUTH_KEYWORDS, Parameters
from wm_gym.envs.rendering import Renderer
from wm_gym.envs.simulation import Simulation
from wm_gym.envs.spaces import Interface
from wm_gym.model.plants import plant_name, truth_keywords
from wm_gym.model.policy import TASK_NOTE, Policy
from wm_gym.theory import costs


@dataclasses.dataclass(frozen=True)
class Settings(Parameters):
    """Those of one plant. `NetworkSettings` gives other answers to the same questions.

    Attributes:
        exact: whether figures can be computed from the plant.
        extra_figures: the keys that only its results have.
    """

    exact: ClassVar[bool] = True
    extra_figures: ClassVar[tuple[str, ...]] = ()

    @property
    def exposure(self) -> np.ndarray:
        """Each plant's share of the attacks."""
        return np.full(self.size, 1 / self.size)

    @property
    def notes(self) -> tuple[str, ...]:
        """What each of its results must say."""
        notes: list[str] = []
        for plant in self.true_plants:
            optimum, run_length = self._optimum_of(plant)
            notes += plant._fit.caveats if plant._fit else ()
            if costs.idling_is_optimal(plant, optimum):
                notes.append(costs.IDLING)
            if math.isfinite(run_length):
                notes.append(costs.RUNAWAY)
        return tuple(dict.fromkeys(notes))

    @property
    def name(self) -> str:
        """The task, in words that tell it from any other."""
        if self.truth is None:
            return plant_name(self.mdp)
        return f"{plant_name(self.truth)}, modelled as {plant_name(self.mdp)}"

    @property
    def size(self) -> int:
        """How many plants an episode has. Each has a lane, an observation and an action."""
        return 1

    @property
    def layout(self) -> dict[str, Any]:
        """The keywords that say how those plants are tied together. A policy is made for them."""
        return {}

    @property
    def table_notes(self) -> dict[str, Any]:
        """The notes of a table that is read off here, so that its file knows the task."""
        keywords: dict[str, Any] = self.prices.keywords()
        keywords |= {name: truth_keywords(truth) for name, truth in self.kept_truths.items()}
        return {TASK_NOTE: keywords} if keywords else {}

    @property
    def kept_truths(self) -> dict[str, Any]:
        """Those of `truth` and `test_truth` that an agent keeps. One true plant is a call's own."""
        names = TRUTH_KEYWORDS if self.varies else ("test_truth",)
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @property
    def observation_shape(self) -> tuple[int, ...]:
        """How many values each coordinate of an observation has. The state's come first."""
        return self.mdp._hook("state_shape")

    @property
    def audit_loss(self) -> float:
        """What audits cost per step."""
        return float(self.audit_rate * self.audit_cost)

    def as_tested(self) -> Self:
        """The task of a rank: on `test_truth`, if there is one."""
        if self.test_truth is None:
            return self
        return self.but(truth=self.test_truth, test_truth=None)

    def with_audits(self, cost: Any) -> Any:
        """A cost or a loss per step, or an array of them, with that of the audits added."""
        return cost + self.audit_loss

    def interface(self) -> Interface:
        """New spaces, with the meaning of their elements."""
        return Interface(self, self.observation_shape)

    def simulation(self, count: int, tables: np.ndarray, **options: Any) -> Simulation:
        """`count` episodes side by side. The other arguments are those of `Simulation`."""
        return Simulation(self, count, tables, **options)

    def table_simulation(self, count: int, policy: Policy, **options: Any) -> Simulation:
        """A simulation that has a policy on its menu, and the statistic that the policy watches."""
        if policy.reactive:
            options["watched"] = watched_by(policy)
        if len(policy.probabilities) == self.mdp.n_states:
            options["known_policy"] = policy
        return self.simulation(count, _menu_of(policy, self.mdp.n_states), **options)

    def renderer(self, mode: str, simulation: Simulation) -> Renderer:
        """What draws a simulation of this task."""
        return Renderer(mode, simulation)

    def check_table(self, policy: Policy) -> None:
        """Raise unless the policy can run here."""
        policy.check_fits(self.mdp)

    def check_exact(self, what: str) -> None:
        """Raise unless the task is `exact`, which `what` needs."""

    def check_no_truth(self, what: str) -> None:
        """Raise if the plant is not the model, since `what` would leave that out."""
        if self.truth is not None:
            raise ValueError(
                f"{what} works on the model alone, and takes no truth; the environments, simulate "
                "and rank do. If it came with an id or an agent, give truth=None (--set truth=None)"
            )


def _menu_of(policy: Policy, n_states: int) -> np.ndarray:
    """`[level * contexts + context, state, action]`; a context is the rest of an observation."""
    n_levels, _, n_actions = policy.tables.shape
    tables = policy.tables.reshape(n_levels, n_states, -1, n_actions)
    return tables.transpose(0, 2, 1, 3).reshape(-1, n_states, n_actions)
