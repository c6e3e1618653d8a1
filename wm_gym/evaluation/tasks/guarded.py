"""The task of any guarded environment. It has no table, so every figure is simulated."""

import functools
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
from wm_gym.evaluation.running.guarded_runs import Pendulums, Tally, run_in_turn
from wm_gym.evaluation.running.intervals import Estimate, Row
from wm_gym.evaluation.running.overhead import MAX_SIMULATED_THRESHOLD, Overhead, Sample, Sampling
from wm_gym.evaluation.tasks.task import Outcomes
from wm_gym.guarded.single import Guarded, guard_in
from wm_gym.ids import needs_finite

_FEW_ALARMS = 5
_MODEL_RUNS, _HORIZON = 1024, 10_000  # on the pendulum
_GAMED = "a total per step can be gamed by ending them, so read the return too; it has no place"


class GuardedTask:
    """A `Task`, which documents its methods.

    Args:
        env: an id; or an environment with a `Guarded`, or a function that makes one.
        given: the keywords of an id.
    """

    detector = GUARD
    caveats = ()
    settled_by: ClassVar[int] = MAX_STEPS
    _may_terminate = True

    def __init__(self, env: Any, given: Mapping[str, Any]) -> None:
        if given and not isinstance(env, str):
            raise ValueError(
                f"only an id takes keywords; give {next(iter(given))} to Guarded, or to Agent"
            )
        self._source = env
        self._given = dict(given)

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
        return record.but(facts=facts_of(agent, record, _name_of(env), {"env": self._source}))

    def for_rank(
        self, agent: AgentRecord, mtbfa: float | None, sampling: Sampling
    ) -> "GuardedTask":
        if mtbfa is not None:
            raise ValueError("a guard has its own threshold, so give mtbfa or delay to Guarded")
        if self._guarded(agent.wrap)[1].delay > MAX_SIMULATED_THRESHOLD:
            raise ValueError(f"a rank's limit is a delay of {MAX_SIMULATED_THRESHOLD:,} steps")
        return self

    def exact(self, agent: AgentRecord) -> None:
        return None

    def sample(self, agent: AgentRecord, sampling: Sampling) -> Sample:
        env, guard = self._guarded(agent.wrap)
        tally = Tally(guard, sampling.runs or 16, sampling.horizon or 5000, sampling.seed)
        with agent.asked.unchanged():
            run_in_turn(agent.asked, env, guard, tally, sampling.progress)
        caveats = [f"its episodes terminate, and {_GAMED}"] if tally.has_terminated else []
        return tally.sample()._replace(caveats=caveats)

    def totals(self, figures: Overhead) -> dict[str, Estimate]:
        return {"total": figures.total, "cost": figures.cost}

    def parts(self, figures: Overhead) -> dict[str, float]:
        extras = figures.extras
        seen = extras["false_alarms"] / (extras["false_alarms"] + 1)  # without the spare one
        return {"delay": extras["delay_cost"], "false alarms": seen * extras["false_alarm_cost"]}

    def about(self, agent: AgentRecord, figures: Overhead) -> Row:
        env, guard = self._guarded(agent.wrap)
        return {
            "longest_delay": guard.delay,
            "optimum": None,
            "optimum_strengths": [],
            "plant": _name_of(env),
            "notes": self._notes(guard, figures),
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

    def attack(
        self, agent: AgentRecord, attacker: Any, start: int, runs: int, horizon: int, seed: int
    ) -> Outcomes:
        raise needs_finite(self._source)

    def is_blind(self, attacker: Any) -> bool:
        return isinstance(make_attacker(attacker), library.Replay | library.Freeze)

    def scenes(self, agent: AgentRecord, start: int, seed: int) -> Iterator[tuple[Any, int]]:
        raise ValueError(f"the only guarded task with a film is {PENDULUM}")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._content()

    def _content(self) -> tuple[Any, ...]:
        return self._source, self._given

    @functools.cached_property
    def _env(self) -> gym.Env:
        return self.make_env()

    def _guarded(self, wrap: Any) -> tuple[gym.Env, Guarded]:
        """The environment in an agent's wrappers, and its armed guard."""
        env = wrap(self._env) if wrap else self._env
        guard = guard_in(env) if isinstance(env, gym.Env) else None
        if guard is None:
            raise ValueError(
                "env must be one environment with a Guarded among its wrappers, or for a finite "
                f"task an id, with its keywords beside it; got {env}"
            )
        if not guard.protected:
            raise ValueError("the guard is not armed; call warm_up, or load a saved model")
        return env, guard

    def _notes(self, guard: Guarded, figures: Overhead) -> list[str]:
        options, alarms = guard._batch.options, figures.extras["false_alarms"]
        notes = []
        if not (options.delay_price or options.alarm_price):
            notes.append("the guard has no delay_price or alarm_price, so the total is the cost")
        if len(guard._batch.groups) > 1:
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
        if self._may_terminate and not figures.caveats:
            notes.append(f"if its episodes can terminate, {_GAMED}")
        return notes


class PendulumTask(GuardedTask):
    """The ranked pendulum, whose copies run side by side."""

    settled_by = 500
    _may_terminate = False

    def sample(self, agent: AgentRecord, sampling: Sampling) -> Sample:
        _, guard = self._guarded(agent.wrap)
        options = guard._batch.options
        can_end = options.attacker or options.on_alarm == "terminate"
        if agent.wrap or agent.asked.one_at_a_time or can_end:
            return super().sample(agent, sampling)
        runs = _MODEL_RUNS if isinstance(agent.policy, ModelPolicy) else 64
        tally = Tally(guard, sampling.runs or runs, sampling.horizon or _HORIZON, sampling.seed)
        given = dict(self._given)
        episode_steps = given.pop("max_episode_steps", None) or gym.spec(PENDULUM).max_episode_steps
        pendulums = Pendulums(agent.asked, len(tally.returns), tally.first_seed, **given)
        with agent.asked.unchanged():
            pendulums.fill(tally, episode_steps, sampling.progress)
        return tally.sample()

    def ranked_id(self, agent: AgentRecord) -> str | None:
        return None if self._given or agent.wrap else PENDULUM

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
        env = gym.make(PENDULUM, **{"attacker": "spoof"} | self._given | own)
        player = Player(agent.asked, env)
        player.begin(seed)
        observation, info = env.reset(seed=seed)
        terminated = False
        while True:
            yield env.render(), info["detection_delay"]
            if terminated:
                return
            observation, _, terminated, _, info = env.step(player.act(observation))


def _name_of(env: gym.Env) -> str:
    return env.spec.id if env.spec else type(env.unwrapped).__name__
