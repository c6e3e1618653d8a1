"""The environment."""

import copy
import dataclasses
import struct
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Unpack

import gymnasium as gym
import numpy as np

from wm_gym import _checks as check
from wm_gym._files import PathLike
from wm_gym.attacks.library import AttackerLike
from wm_gym.attacks.names import make_attacker
from wm_gym.attacks.stage import TimedAttacker
from wm_gym.engine.lanes import INFO_FIELDS, LANE, MAX_STEPS, episode_keys, info_dict
from wm_gym.envs.keywords import Keywords, KeywordsButMDP, spelled_out
from wm_gym.envs.live import LiveKeywords
from wm_gym.envs.rendering import Rendered
from wm_gym.envs.settings import SCHEDULE_KEYWORDS
from wm_gym.envs.simulation import Simulation
from wm_gym.envs.task import Task
from wm_gym.model.mdp import FiniteMDP

_NUMPY = (np.generic, np.ndarray)
# A lane starts with the info's fields, then the reward and the flag of termination.
_unpack_outcome = struct.Struct(
    "".join(LANE[k].char for k in range(len(INFO_FIELDS) + 2))
).unpack_from


@dataclasses.dataclass(eq=False)
class AttackerSlot:
    """An attacker's place on the channel, which stays the same when the attacker changes."""

    attack: TimedAttacker
    plan: Any = None  # the same, as a `Guarded` environment runs it

    @classmethod
    def of(cls, attacker: AttackerLike, start: int | None) -> "AttackerSlot":
        """The plug for an attacker in any form."""
        if start is not None:
            start = check.integer("start", start, 0, MAX_STEPS)
        return cls(TimedAttacker(make_attacker(attacker), start))


class WatermarkEnv(LiveKeywords, Rendered, gym.Env):
    """Control a finite MDP over a feedback channel that an attacker may take over.

    The agent chooses a distribution over the plant's actions, and the environment flips the coin.
    The attacker is told the distribution and never the coin. The detector sees the reports, the
    distribution and the applied action, and never the true state.

    ## Action Space
    For a plant with `m` actions, `Discrete(m * len(strengths))`: `action = mode + m * k` applies
    `mode`, or with probability `strengths[k]` one of the other modes, uniformly.

    With `continuous=True` it is a `Box` from -1 to 1. For two modes, the second has the
    probability `(action + 1) / 2`. For more, the probabilities are proportional to `action + 1`.

    `step` also takes a `wm_gym.MixedAction`, which is any distribution.

    ## Observation Space
    The reported state: `Discrete(n)`, or `MultiDiscrete` if the plant's states have coordinates.
    With `observe_statistic=True`, a `Box` of the same numbers and then the statistic, after any
    restart and cut to 0..1000. Of several detectors, it is the first one's.

    With `scale_observation=True`, a `Box` from 0 to 1: each coordinate over its largest value, and
    the statistic over the threshold (or 1000, if that is less), cut at 1.

    `thermometer_observation=True` scales it too, and then spreads each number over several. A
    coordinate with `k` values becomes the `k - 1` bits `value > i`, and the scaled statistic the 8
    ramps `clip(8 * statistic - i, 0, 1)`.

    ## Rewards
    Minus the *regret*: what the announced mix costs in the long run at the true state, above the
    best control. With `shaping=False` it is `optimal_cost - cost` instead, for the applied action.
    That has the same long-run mean, and far more noise. And then

    | `reward` | Added |
    |---|---|
    | `"evidence"` | `detection_weight * evidence` |
    | `"alarm"` | `-attack_penalty` under attack, and `-false_alarm_penalty` at a false alarm |
    | `"belief"` | evidence, priced from `detection_weight` up to `suspicion_weight` as the |
    | | observed statistic rises; for agents that react to suspicion |
    | `"rise"` | nothing; but under attack the whole reward is `detection_weight` times the |
    | | observed statistic's rise, less `attack_penalty` |

    `reward="overhead"` needs a countdown. It is minus the sum of the mix's regret, `delay_price`
    times the balance that the step started from, and `alarm_price` at any alarm. With no attack,
    its long-run mean is minus the overhead that `wm_gym.evaluation.rank` gives. With `shaping`,
    a step pays for its chance of an alarm, and for what it adds to the risk of later ones, in place
    of the alarm itself. The mean is the same.

    ## Episode End
    Truncation after 2,000 steps, when made by id. Termination only with `on_alarm="terminate"`.

    ## Information
    `reset` and `step` return the same keys: these, and any in the plant's `state_info`.

    | Key | Type | |
    |---|---|---|
    | `alarm`, `false_alarm`, `scene_miss` | bool | at this step |
    | `under_attack` | bool | this step's report came from the attacker |
    | `cusum` | float | the statistic after this transition, before any restart |
    | `cost`, `evidence` | float | at this step; evidence is in nats, at most 20 |
    | `applied_action`, `true_state` | int | for analysis; the action is -1 at reset |
    | `alarms`, `false_alarms` | int | totals of the episode |
    | `detection_delay` | int | forged reports up to the first true alarm, inclusive; else -1 |
    | `balance` | int | what the next step starts from; only with a countdown |
    | `regret` | float | what this step's mix costs in the long run; only with a countdown |
    | `true_plant` | int | for analysis: its place in `truth`; only if that is a list |
    | `audited` | bool | at this step; only if `audit_rate` is above 0 |

    ## Arguments
    | Keyword | Default | |
    |---|---|---|
    | `mdp` | | a `FiniteMDP`, `"tank"`, `"inventory"`, a plant file, or a toy-text env or its id |
    | `truth` | None | the plant that really moves, if that is not the model `mdp`: another plant, |
    | | | or a dict of the keywords in which it differs. From a list, each episode draws one |
    | `test_truth` | None | what `rank` takes in place of `truth`; the environment never meets it |
    | `attacker` | `"spoof"` | a name, an attacker object, a list to stack, or None |
    | `attack_start` | None | the call of `step`, from 0, that returns the first forged report |
    | `attack_probability` | 0.5 | with no `attack_start`, the chance of one, uniform in 0..999 |
    | `detector` | `"glr"` | a name, a detector object, a list to combine, or None |
    | `threshold`, `min_samples`, `window` | the detector's | a threshold of `inf` never alarms |
    | `on_alarm` | `"recover"` | `"recover"` ends the attack, `"terminate"` the episode, and |
    | | | `"continue"` neither. The detector restarts in each case |
    | `reward` | `"evidence"` | see Rewards |
    | `shaping` | True | see Rewards |
    | `detection_weight` | 5 | the price of a nat of evidence |
    | `suspicion_weight` | 40 | for `reward="belief"` |
    | `attack_penalty`, `false_alarm_penalty` | 2, 50 | for `reward="alarm"` |
    | `delay_price`, `alarm_price` | 0.001, 1000 | for `reward="overhead"`, and for `rank` |
    | `audit_rate`, `audit_cost` | 0, 50 | the chance at each step of a secret look at the true |
    | | | state, and its price in reward. A report that differs is an alarm |
    | `continuous`, `strengths` | False, `(0, 0.05, 0.2, 0.4)` | see Action Space |
    | `observe_statistic`, `scale_observation` | False | see Observation Space |
    | `thermometer_observation` | False | likewise |
    | `report_statistic` | True | if False, a GLR is faster, and its `cusum` is 0 until it alarms |
    | `render_mode` | None | `"ansi"`, `"rgb_array"` or `"human"` |

    Each keyword is an attribute too. `attacker`, `attack_start`, `attack_probability` and
    `threshold` can be set, or given in the `options` of `reset`, and hold from the next reset on.
    A change to any other raises an error.
    """

    _plugged: list[AttackerSlot]  # by `plug_attacker`
    _passing: list[AttackerSlot]  # of the wrappers that the call under way has passed
    _in_episode: list[AttackerSlot]

    @spelled_out
    def __init__(
        self,
        mdp: FiniteMDP | gym.Env | PathLike | None = None,
        render_mode: str | None = None,
        **keywords: Unpack[KeywordsButMDP],
    ) -> None:
        self._set_up(Task.from_keywords(mdp=mdp, **keywords))
        self.render_mode = render_mode

    @property
    def optimal_cost(self) -> float:
        """The plant's best average cost; for a list of true plants, the mean of theirs."""
        return self._simulation.scoring.optimal_cost

    @property
    def reported_state(self) -> int:
        """The index of the state in the last observation."""
        return self._report[0]

    @property
    def announced_mix(self) -> np.ndarray:
        """The distribution that the last step's action was drawn from."""
        return self._simulation.menu.mixes[self._simulation.lanes["row"][0]].copy()

    def plug_attacker(self, attacker: AttackerLike, start: int | None = None) -> None:
        """Put an attacker on the channel, in place of the keyword's and after any plugged before.

        It starts at step `start`, or else on the environment's schedule. `reset` must follow.
        """
        plugs = [*self._plugged, AttackerSlot.of(copy.deepcopy(attacker), start)]
        self._plan(plugs)
        self._plugged = plugs
        self._running = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode. Keywords in `options` change the environment from now on."""
        self._before_reset(options)
        plugs = [*self._plugged, *reversed(self._passing)]
        self._refuse_overruled(plugs)
        self._plan(plugs)
        super().reset(seed=seed)
        self._simulation.begin([0], episode_keys(self.np_random, 1))
        self._running = True
        self._in_episode = plugs
        observation, _, _, _, info = self._result()
        return observation, info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Announce a mixed action, and get the next report."""
        if not self._running:
            raise gym.error.ResetNeeded("call reset before step")
        if type(action) is not int and _is_one_integer(action):
            action = int(action)
        if type(action) is int and 0 <= action < self._n_choices:
            self._choice[0] = action
        else:
            self.interface.give(self._simulation, action, self.interface.action_shape)
        self._simulation.step()
        return self._result()

    def _through(
        self, plug: AttackerSlot, call: Callable[..., Any], *args: Any, **more: Any
    ) -> Any:
        """Make a wrapper's call. Any reset within it gives the episode that wrapper's attacker."""
        self._passing.append(plug)
        try:
            return call(*args, **more)
        finally:
            self._passing.pop()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if type(value) is not memoryview}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._take_views()

    def _set_up(self, task: Task, simulation: Simulation | None = None) -> None:
        self.interface = task.interface()
        self.observation_space = self.interface.observation_space
        self.action_space = self.interface.action_space
        self._start(task, self.observation_space, self.action_space)
        self._record_scaling(self.interface.highs, self.interface.scales)
        self._n_choices = len(self.interface.choices)
        self._simulation = simulation or task.simulation(1, self.interface.choices)
        self._running = False
        self._plugged = []
        self._passing = []
        self._in_episode = []
        self._take_views()

    def _change(self, changes: Mapping[str, Any], copies: Iterable[int] | None = None) -> None:
        before = self.settings
        super()._change(changes, copies)
        for name, value in changes.items():
            if not check.same(value, before.value(name)):
                self._changed.add(name)

    def _plan(self, plugs: list[AttackerSlot]) -> None:
        attacks = [plug.attack for plug in plugs] or self.settings.attacks()
        self._simulation.plan(0, self.settings, attacks)

    def _refuse_overruled(self, plugs: list[AttackerSlot]) -> None:
        changed = self._changed
        self._changed = set()
        if plugs and "attacker" in changed:
            raise check.FixedError(
                "the new attacker can't act, as an attacker wrapper takes its place; change that "
                "wrapper, or use attacker= without one"
            )
        scheduled = not plugs or any(plug.attack.start is None for plug in plugs)
        if not scheduled and changed.intersection(SCHEDULE_KEYWORDS):
            raise check.FixedError(
                "the new schedule can't act, as the attacker wrapper has a start of its own; set "
                "its start instead"
            )

    def _running_task(self) -> Task:
        if not self._in_episode:
            return self.settings
        return self.settings.but(attacker=[plug.attack.attacker for plug in self._in_episode])

    def _take_views(self) -> None:
        # Plain buffers, since NumPy's indexing would take as long as the step itself.
        lanes = self._simulation.lanes
        self._bytes = lanes.view(np.uint8).data
        self._choice = self._simulation.choices.data
        self._report = lanes["report"].data
        self._observed = lanes["observed"].data
        self._thresholds: Any = lanes["threshold"].data

    def _result(self) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self._renderer is not None:
            self._remember()
        values = _unpack_outcome(self._bytes)
        observation = self.interface.observation(
            self._report[0], self._observed[0], self._thresholds[0]
        )
        info = info_dict(values)
        if self.interface.has_extras:
            info = self.interface.with_extras(info, self._simulation.lanes)
        if self._simulation.balances is not None:
            info["balance"] = self._simulation.balance()
            info["regret"] = self._simulation.regrets().item()
        if self._simulation.varies:
            info["true_plant"] = self._simulation.drawn_plants().item()
        reward, terminated = values[-2:]
        return observation, reward, terminated, False, info


def _is_one_integer(action: Any) -> bool:
    """A NumPy integer, or the 0-d array that SB3's `predict` gives."""
    return isinstance(action, _NUMPY) and action.ndim == 0 and action.dtype.kind == "i"


class PowerMgmtWatermarkEnv(WatermarkEnv):
    """The paper's sensing node: keep a sensor awake without flooding its queue, under attack.

    ## Action Space
    `WatermarkPower-v0` has `Discrete(8)`: `action = mode + 2 * k`, with mode 0 for eco and 1 for
    performance. The other mode is applied with probability `strengths[k]`, by default
    `(0, 0.05, 0.2, 0.4)`. So 0 and 1 are the paper's plain actions, and 2 and 3 its watermark.

    `WatermarkPowerContinuous-v0` has `Box(-1, 1, (1,))`: P(performance) is `(action + 1) / 2`.

    ## Observation Space
    The reported sensor bit and queue length, `MultiDiscrete([2, n_queue + 1])`, from `(0, 0)`.

    ## Rewards
    `detection_weight * evidence - regret`. The regret is what the action adds in the long run to
    `cost = queue - rho * p_mode`, above the best control.

    `WatermarkPowerRanked-v1` pays minus the overhead instead. It has a countdown and no attacker,
    and observes `(sensor, queue, threshold - balance)` in a thermometer code of 29 numbers.
    `WatermarkPowerVaried-v1` is the same, but each episode draws its true plant from a list of 64.
    Their v0 have no `shaping`, and observe the three numbers, each scaled to 0..1.

    ## Episode End
    Truncation after 2,000 steps. Termination only with `on_alarm="terminate"`.

    ## Information
    `alarm`, `cusum`, `detection_delay` and the other keys of `WatermarkEnv`.

    ## Arguments
    Those of `SensingNode` (`n_queue=20, p0=0.2, p1=0.8, p_scene=0.5, r_trans=0.8, rho=20`), and
    those of `WatermarkEnv`, which lists the other rewards and observations too.
    """

    @spelled_out
    def __init__(self, render_mode: str | None = None, **keywords: Unpack[Keywords]) -> None:
        super().__init__(render_mode=render_mode, **keywords)
