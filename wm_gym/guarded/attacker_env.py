"""The attacker's side of any guarded task, as an environment."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np

from wm_gym import _checks as check
from wm_gym.agents.door import open_agent
from wm_gym.agents.policies import AskedPolicy
from wm_gym.attacks.library import Intercept
from wm_gym.envs import zip_record
from wm_gym.envs.call_stack import callers_of
from wm_gym.envs.layers import wrappers_of
from wm_gym.guarded.defender import MAX_EPISODE_STEPS, Defender, armed_guard_in


class AttackerEnv(gym.Env):
    """Forge a guarded environment's observations against a fixed defender, and do it harm.

    ## Action Space
    `Box(-1, 1)`, with a number for each of the flat observation's. Times `reach`, it is added to
    the next true observation; if `blind`, to the last report.

    ## Observation Space
    The true observation, and then the last report. If `blind`: the last report, and then the action
    that the defender wants, one-hot if that is a choice. The coin is never shown.

    ## Rewards
    Minus the defender's. At an alarm the defender finishes its episode on true readings, and that
    goes into the last reward. So the game is zero-sum.

    ## Episode End
    It terminates at an alarm, and else ends as the defender's does. The balance starts full.

    ## Information
    The guarded environment's, at the step that was forged.

    ## Arguments
    | Argument | |
    |---|---|
    | `guarded` | an armed `Guarded` with `Box` observations, or a function that makes one |
    | `defender` | any agent that `rank` takes |
    | `reach` | the largest change: one number, or one for each |
    | `blind` | whether the attacker is cut off from the truth, so that the guard's promise holds |
    """

    def __init__(self, guarded: Any, defender: Any, reach: Any, blind: bool = False) -> None:
        guarded = guarded() if callable(guarded) else guarded
        guard = armed_guard_in(guarded)
        batch = guard._batch
        seen: Any = batch.observations.space
        if not isinstance(seen, gym.spaces.Box):
            raise ValueError(f"an attacker adds to observations, which must be a Box; got {seen}")
        reach = check.floats("reach", reach).ravel()
        is_sound = np.isfinite(reach).all() and (reach >= 0).all() and reach.any()
        if reach.size not in (1, batch.observations.size) or not is_sound:
            raise ValueError(
                f"reach must be a finite number above 0, or {batch.observations.size} that are not "
                f"negative and not all 0; got {reach.tolist()}"
            )
        if check.flag("blind", blind) and guarded.action_space != guard.action_space:
            raise ValueError(
                "a blind attacker sees the guard's actions; put action wrappers inside"
            )
        self._forger = _Offsets(reach, blind)
        self._plans = [batch.plan(self._forger, 0, None)]
        second = gym.spaces.flatten_space(batch.actions.space) if blind else seen
        both = gym.spaces.flatten_space(gym.spaces.Tuple([seen, second]))
        assert isinstance(both, gym.spaces.Box)
        self.observation_space = gym.spaces.Box(both.low.astype("f"), both.high.astype("f"))
        self.action_space = gym.spaces.Box(-1, 1, (batch.observations.size,))
        self.metadata, self.render_mode = guarded.metadata, guarded.render_mode
        self._defender = _tried_out(guarded, defender)
        self._attack: Any = None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Start an episode, whose first observation is true."""
        super().reset(seed=seed)
        zip_record.record_guarded(callers_of(self).learner, {})
        with self._defender.frozen(self._plans) as defender:
            defender.start(int(self.np_random.integers(2**63)))
        (self._attack,) = defender.batch.channels[0].attacks
        return self._observation(defender.batch.reports[0]), defender.info

    def step(self, action: Any) -> Any:
        """The defender acts, the plant moves, and its observation is forged."""
        defender, size = self._defender, self._defender.batch.observations.size
        if self._attack not in defender.batch.channels[0].attacks:
            raise gym.error.ResetNeeded(
                "call reset before step; and give each AttackerEnv its own guarded environment"
            )
        numbers = check.floats("the action", action).ravel()
        if numbers.size != size or not np.isfinite(numbers).all():
            raise ValueError(f"an action must be {size} finite numbers; got {action!r}")
        self._attack.forger.action = numbers
        with defender.frozen(self._plans):
            reward, terminated, truncated = defender.step()
            observation, info = self._observation(defender.batch.truths[0]), defender.info
            if defender.batch.infos["alarm"][0]:
                reward += 0.0 if terminated or truncated else self._rest_of_return()
                terminated, truncated = True, False
        if terminated or truncated:
            self._attack = None
        return observation, -reward, terminated, truncated, info

    def render(self) -> Any:
        """The guarded environment's frame."""
        return self._defender.env.render()

    def close(self) -> None:
        """Close the guarded environment."""
        self._defender.env.close()

    def as_attacker(self, model: Any) -> Any:
        """An agent of this environment, as an attacker for `Attack`, `simulate` and `benchmark`."""
        policy = open_agent(model).in_env([]).checked_for(self.observation_space, self.action_space)
        kind = BlindAttacker if self._forger.blind else LearnedAttacker
        return kind(self._forger.reach, policy, self.observation_space)

    def _observation(self, truth: np.ndarray) -> np.ndarray:
        batch = self._defender.batch
        parts = [truth, batch.reports[0]]
        if self._forger.blind:
            wanted, _ = batch.actions.read(self._defender.action, batch.chooses)
            parts = [batch.reports[0], wanted[0]]
        return _within(parts, self.observation_space)

    def _rest_of_return(self) -> float:
        total = 0.0
        for _ in range(MAX_EPISODE_STEPS):
            reward, terminated, truncated = self._defender.step()
            total += reward
            if terminated or truncated:
                return total
        raise ValueError(
            f"an episode has not ended in {MAX_EPISODE_STEPS:,} steps; add a TimeLimit"
        )


def _tried_out(env: gym.Env, agent: Any) -> Defender:
    try:
        opened = open_agent(agent)
        env = opened.stated.wrap(env) if opened.stated.wrap else env
        policy = opened.in_env(wrappers_of(env)).checked_for(
            env.observation_space, env.action_space
        )
        with Defender(env, policy).frozen([]) as defender:
            defender.start(0)
            defender.step()
    except (ValueError, TypeError, IndexError) as error:
        raise ValueError(f"the defender does not fit this environment: {error}") from error
    return defender


def _within(parts: list[Any], space: Any) -> np.ndarray:
    return np.concatenate(parts, dtype=np.float32).clip(space.low, space.high)


class _Offsets:
    """Adds its `action`, times its reach."""

    def __init__(self, reach: np.ndarray, blind: bool) -> None:
        self.reach, self.blind = reach, blind
        self.action = np.zeros(1)

    def forge(self, intercept: Intercept) -> Any:
        base = intercept.last_report if self.blind else intercept.state
        return base + self.reach * self.action.clip(-1, 1)


class LearnedAttacker(_Offsets):
    """An agent of `AttackerEnv` chooses its actions. All copies share that agent."""

    sees_wanted = False  # in place of the mix; if so, it sees nothing true

    def __init__(self, reach: np.ndarray, policy: AskedPolicy, observed: gym.Space) -> None:
        super().__init__(reach, blind=self.sees_wanted)
        self._policy, self._observed = policy, observed

    def reset(self, space: gym.Space, rng: np.random.Generator) -> None:
        """Before each attack."""
        self._players = self._policy.start(1, None)
        self._players.begin(0, int(rng.integers(2**32)))

    def forge(self, intercept: Intercept) -> Any:
        parts: list[Any] = [intercept.previous_state, intercept.last_report]
        if self.blind:
            parts = [intercept.last_report, intercept.mix]
        (action,) = self._players.act([_within(parts, self._observed)], [0])
        self.action = check.floats("the attacker's action", action).ravel()
        return super().forge(intercept)

    def __deepcopy__(self, memo: dict[int, Any]) -> "LearnedAttacker":
        memo[id(self._policy)] = self._policy
        twin = copy.copy(self)
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin


class BlindAttacker(LearnedAttacker):
    """One that was trained with `blind=True`."""

    sees_wanted = True
