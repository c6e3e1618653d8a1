"""What any task answers. Its callers never ask which kind it is."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Protocol

import gymnasium as gym
import numpy as np

from wm_gym.agents.door import OpenedAgent
from wm_gym.agents.record import AgentRecord
from wm_gym.envs.settings import Settings
from wm_gym.evaluation.running.intervals import Estimate, Row
from wm_gym.evaluation.running.measuring import Sizes
from wm_gym.evaluation.running.overhead import Overhead, Sample, Sampling
from wm_gym.evaluation.running.runner import Runs
from wm_gym.theory.chains import AssumptionError

Outcomes = tuple[np.ndarray, np.ndarray]  # each attack's delay, and whether it was found


class NoDelayError(AssumptionError):
    """No delay can be computed under the detector that was named."""

    def __str__(self) -> str:
        return f"{self.args[0]}. Under a countdown, any agent has a rank"


class Task(Protocol):
    """An environment with its detector and its prices, on which agents are graded."""

    settled_by: ClassVar[int]  # steps, after which it is surely a running system

    @property
    def settings(self) -> Settings:
        """For the calls that need a plant's table. A task that has none raises."""

    @property
    def detector(self) -> str:
        """Its name, with all its options."""

    @property
    def caveats(self) -> Sequence[str]:
        """What the user must be warned of, in a rank."""

    def make_env(self) -> gym.Env:
        """One environment of it."""

    def adapt(self, agent: OpenedAgent) -> AgentRecord:
        """The agent as it acts here."""

    def for_rank(self, agent: AgentRecord, mtbfa: float | None, sampling: Sampling) -> "Task":
        """Itself, with the detector and the threshold that the agent is ranked under."""

    def exact(self, agent: AgentRecord) -> Overhead | None:
        """The agent's figures, if they can be computed."""

    def sample(self, agent: AgentRecord, sampling: Sampling) -> Sample:
        """Its runs with no attack."""

    def totals(self, figures: Overhead) -> dict[str, Estimate]:
        """The total and the cost, by their names in this task's results."""

    def parts(self, figures: Overhead) -> dict[str, float]:
        """The parts of the total that can be compared, at their prices."""

    def about(self, agent: AgentRecord, figures: Overhead) -> Row:
        """A rank's `longest_delay`, `optimum`, `plant` and `notes`, and the like."""

    def ranked_id(self, agent: AgentRecord) -> str | None:
        """The id of the leaderboard's section on which the agent competes, if any."""

    def section(self, agent: AgentRecord) -> Row:
        """The head of its section in a suite: `task` and `optimum`. It raises if it has none."""

    def simulate(self, agent: AgentRecord, sampling: Sampling) -> Runs:
        """The result of `simulate`."""

    def entries(
        self, name: str, agent: AgentRecord, attackers: Any, detectors: Any, own: Any, sizes: Sizes
    ) -> list[Any]:
        """The agent's for a benchmark, each like an `Entry`.

        `attackers` and `detectors` are by label, or None for the task's. `own` is any detector of
        the agent's own.
        """

    def attack(
        self, agent: AgentRecord, attacker: Any, start: int, runs: int, horizon: int, seed: int
    ) -> Outcomes:
        """Attacks on the running system."""

    def is_blind(self, attacker: Any) -> bool:
        """Whether an attacker is known to ignore the coin."""

    def scenes(self, agent: AgentRecord, start: int, seed: int) -> Iterator[tuple[Any, int]]:
        """For each step of one attack, its frame and its `detection_delay`."""
