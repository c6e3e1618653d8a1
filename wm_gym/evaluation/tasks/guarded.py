"""The task of any guarded environment. It has no table, so every figure is simulated."""

import functools
import math
import weakref
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

from wm_gym._defaults import GUARD, PENDULUM
from wm_gym.agents.door import OpenedAgent
from wm_gym.agents.facts import facts_of
from wm_gym.agents.policies import ModelPolicy, Player
from wm_gym.agents.record import AgentRecord
from wm_gym.attacks import library
from wm_gym.attacks.names import make_attacker
from wm_gym.engine.lanes import MAX_STEPS
from wm_gym.envs.layers import wrappers_of
from wm_gym.envs.settings import Settings
from wm_gym.evaluation.labels import labelled
from wm_gym.evaluation.running.guarded_attacks import OWN, GuardedAttacks, GuardedEntry
from wm_gym.evaluation.running.guarded_runs import (
    NO_ATTACK,
    Pendulums,
    Tally,
    run_episodes,
    run_unbroken,
)
from wm_gym.evaluation.running.intervals import Estimate, Row
from wm_gym.evaluation.running.measuring import Sizes
from wm_gym.evaluation.running.overhead import MAX_SIMULATED_THRESHOLD, Overhead, Sample, Sampling
from wm_gym.evaluation.running.runner import Runs
from wm_gym.evaluation.tasks.task import Outcomes
from wm_gym.guarded.defender import Defender, armed_guard_in
from wm_gym.guarded.single import Guarded
from wm_gym.ids import needs_finite

_OF_AN_ATTACK = ("attacker", "attack_start", "sensors")
_BLIND = library.Replay | library.Freeze | library.Spoof | library.Likely
_OWN_THRESHOLD = "a guard has its own threshold, so give mtbfa or delay to Guarded"
_FEW_ALARMS = 5
_MODEL_RUNS, _HORIZON = 1024, 10_000  # on the pendulum
_GAMED = (
    "its episodes terminate, and have no time limit. A total per step can be gamed by ending "
    "them, so read the return, or add a TimeLimit"
)


class GuardedTask:
    """A `Task`, which documents its methods.

    Args:
        env: an id; or an environment with a `Guarded`, or a function that makes one.
        given: `attacker`, `attack_start` and `sensors`; and the keywords of an id.

    Attributes:
        keywords, attack_keywords: all of those, and the first three.
    """

    detector = GUARD
    caveats = ()
    settled_by: ClassVar[int] = MAX_STEPS

    def __init__(self, env: Any, given: Mapping[str, Any]) -> None:
        self._source = env
        self.keywords = dict(given)
        self.attack_keywords = {key: given[key] for key in _OF_AN_ATTACK if key in given}
        self._given = {key: given[key] for key in given if key not in self.attack_keywords}
        if self._given and not isinstance(env, str):
            raise ValueError(
                f"only an id takes keywords; give {next(iter(self._given))} to Guarded, or to "
                'Agent. The attack has attacker, such as "bias,shift=1", attack_start and sensors'
            )

    @property
    def name(self) -> str:
        """Its id, or its class's."""
        return self._env.spec.id if self._env.spec else type(self._env.unwrapped).__name__

    def defender(self, agent: AgentRecord) -> Defender:
        """The agent at work here."""
        return Defender(self._guarded(agent.wrap)[0], agent.asked)

    @property
    def settings(self) -> Settings:
        raise needs_finite(self._source)

    def make_env(self) -> gym.Env:
        if isinstance(self._source, str):
            env = gym.make(self._source, **self._given)
            weakref.finalize(self, env.close)
            return env
        return self._source() if callable(self._source) else self._source

    def adapt(self, agent: OpenedAgent) -> AgentRecord:
        env, _ = self._guarded(agent.stated.wrap)
        policy = agent.in_env(wrappers_of(env)).checked_for(env.observation_space, env.action_space)
        record = AgentRecord(policy, wrap=agent.stated.wrap)
        return record.but(facts=facts_of(agent, record, self.name, {"env": self._source}))

    def for_rank(
        self, agent: AgentRecord, mtbfa: float | None, sampling: Sampling
    ) -> "GuardedTask":
        if mtbfa is not None:
            raise ValueError(_OWN_THRESHOLD)
        if any(each is not None for each in self.attack_keywords.values()):
            raise ValueError(NO_ATTACK)
        if self._guarded(agent.wrap)[1].delay > MAX_SIMULATED_THRESHOLD:
            raise ValueError(f"a rank's limit is a delay of {MAX_SIMULATED_THRESHOLD:,} steps")
        return self

    def exact(self, agent: AgentRecord) -> None:
        return None

    def sample(self, agent: AgentRecord, sampling: Sampling) -> Sample:
        defender = self.defender(agent)
        run, horizon = run_unbroken, sampling.horizon or 5000
        if _has_episodes(defender):  # as many in each half of a run
            pair = 2 * int(defender.time_limit)
            run, horizon = run_episodes, pair * math.ceil(horizon / pair)
        tally = Tally(defender.guard, sampling.runs or 16, horizon, sampling.seed)
        with agent.asked.unchanged(), defender.frozen():
            run(defender, tally, sampling.progress)
        return tally.sample()._replace(caveats=[_GAMED] if tally.has_terminated else [])

    def totals(self, figures: Overhead) -> dict[str, Estimate]:
        return {"total": figures.total, "cost": figures.cost}

    def parts(self, figures: Overhead) -> dict[str, float]:
        extras = figures.extras
        seen = extras["false_alarms"] / (extras["false_alarms"] + 1)  # without the spare one
        return {"delay": extras["delay_cost"], "false alarms": seen * extras["false_alarm_cost"]}

    def about(self, agent: AgentRecord, figures: Overhead) -> Row:
        defender = self.defender(agent)
        return {
            "longest_delay": defender.guard.delay,
            "optimum": None,
            "optimum_strengths": [],
            "plant": self.name,
            "notes": self._notes(defender, figures),
        }

    def ranked_id(self, agent: AgentRecord) -> str | None:
        return None

    def section(self, agent: AgentRecord) -> Row:
        if self.ranked_id(agent) is None:
            raise ValueError(
                f"the only guarded task in a suite is {PENDULUM} as it is, with no keywords, "
                "detector or wrap; use rank"
            )
        return {"task": PENDULUM, "optimum": None}

    def simulate(self, agent: AgentRecord, sampling: Sampling) -> Runs:
        attacks = GuardedAttacks(self.defender(agent), *sampling[:3])
        with agent.asked.unchanged():
            plans = attacks.plans_of(**{"attacker": OWN} | self.attack_keywords)
            return attacks.simulate(plans, sampling.progress)

    def entries(
        self, name: str, agent: AgentRecord, attackers: Any, detectors: Any, own: Any, sizes: Sizes
    ) -> list[GuardedEntry]:
        if sizes.mtbfa is not None:
            raise ValueError(_OWN_THRESHOLD)
        if detectors is not None:
            raise ValueError("a guard is the detector here; give one of your own to Guarded")
        if attackers is None:
            has_own = GuardedAttacks(self.defender(agent), 1, 1, 0).plans_of(OWN)
            attackers = labelled(
                [self.attack_keywords.get("attacker", OWN if has_own else "spoof")]
            )
        return [GuardedEntry(name, agent, self, attackers, sizes)]

    def attack(
        self, agent: AgentRecord, attacker: Any, start: int, runs: int, horizon: int, seed: int
    ) -> Outcomes:
        raise needs_finite(self._source)

    def is_blind(self, attacker: Any) -> bool:
        if (
            isinstance(attacker, list | tuple)
            or attacker == OWN
            or self.attack_keywords.get("sensors")
        ):
            return False
        made = make_attacker(attacker)
        return isinstance(made, _BLIND) or getattr(made, "sees_wanted", False)

    def scenes(self, agent: AgentRecord, start: int, seed: int) -> Iterator[tuple[Any, int]]:
        raise ValueError(f"the only guarded task with a film is {PENDULUM}")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._source, self.keywords)

    def _content(self) -> Any:
        return object()  # a user's code, which may change, so no result of it is kept

    @functools.cached_property
    def _env(self) -> gym.Env:
        return self.make_env()

    def _guarded(self, wrap: Any) -> tuple[gym.Env, Guarded]:
        """The environment in an agent's wrappers, and its armed guard."""
        env = wrap(self._env) if wrap else self._env
        return env, armed_guard_in(env)

    def _notes(self, defender: Defender, figures: Overhead) -> list[str]:
        options, alarms = defender.batch.options, figures.extras["false_alarms"]
        notes = []
        if not (options.delay_price or options.alarm_price):
            notes.append("the guard has no delay_price or alarm_price, so the total is the cost")
        if len(defender.batch.groups) > 1:
            notes.append(
                "the delay is that of a forger of all coordinates; one of a group may last longer"
            )
        if figures.extras["episode_return"] is None:
            notes.append("there is no return, as an episode outlasted its run")
        if options.alarm_price and alarms < _FEW_ALARMS:
            notes.append(
                f"the runs had {alarms} false alarms, and the figures count one more, to be safe; "
                "more runs would make that count less"
            )
        if _has_episodes(defender):
            notes.append(
                f"the total is minus the mean return over the time limit, {defender.time_limit:,}"
            )
        return notes


class PendulumTask(GuardedTask):
    """The ranked pendulum, whose copies run side by side."""

    settled_by = 500

    def sample(self, agent: AgentRecord, sampling: Sampling) -> Sample:
        _, guard = self._guarded(agent.wrap)
        options = guard._batch.options
        if agent.wrap or agent.asked.one_at_a_time or options.on_alarm == "terminate":
            return super().sample(agent, sampling)
        runs = _MODEL_RUNS if isinstance(agent.policy, ModelPolicy) else 64
        tally = Tally(guard, sampling.runs or runs, sampling.horizon or _HORIZON, sampling.seed)
        given = dict(self._given)
        episode_steps = given.pop("max_episode_steps", None) or gym.spec(PENDULUM).max_episode_steps
        pendulums = Pendulums(agent.asked, len(tally.returns), tally.first_seed, **given)
        with agent.asked.unchanged():
            pendulums.fill(tally, episode_steps, sampling.progress)
        return tally.sample()

    def _content(self) -> Any:
        return self._source, self.keywords

    def ranked_id(self, agent: AgentRecord) -> str | None:
        return None if self.keywords or agent.wrap else PENDULUM

    def attack(
        self, agent: AgentRecord, attacker: Any, start: int, runs: int, horizon: int, seed: int
    ) -> Outcomes:
        pendulums = Pendulums(agent.asked, runs, seed, attacker=attacker, attack_start=start)
        for _ in range(start + horizon):
            pendulums.step()
            delays = pendulums.infos["detection_delay"]
            if delays.min() >= 0:
                break
        return np.where(delays >= 0, delays, horizon), delays >= 0

    def scenes(self, agent: AgentRecord, start: int, seed: int) -> Iterator[tuple[Any, int]]:
        own: Any = {"attack_start": start, "render_mode": "rgb_array", "max_episode_steps": -1}
        env = gym.make(PENDULUM, **{"attacker": "spoof"} | self.keywords | own)
        player = Player(agent.asked, env)
        player.begin(seed)
        observation, info = env.reset(seed=seed)
        terminated = False
        while True:
            yield env.render(), info["detection_delay"]
            if terminated:
                return
            observation, _, terminated, _, info = env.step(player.act(observation))


def _has_episodes(defender: Defender) -> bool:
    """Whether a rank grades those, or else unbroken runs."""
    return defender.time_limit < math.inf and defender.guard._task.get("env") != PENDULUM
