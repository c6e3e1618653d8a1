"""The environment, for any finite plant."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Unpack

import gymnasium as gym
import numpy as np

from wm_gym import _checks as check
from wm_gym._files import PathLike
from wm_gym.attacks.library import AttackerLike
from wm_gym.attacks.names import make_attacker
from wm_gym.attacks.stage import TimedAttacker
from wm_gym.engine.lanes import MAX_STEPS, episode_keys
from wm_gym.envs.keywords import KeywordsButMDP, spelled_out
from wm_gym.envs.live import LiveKeywords
from wm_gym.envs.loop import Loop, Outcome
from wm_gym.envs.parameters import SCHEDULE_KEYWORDS
from wm_gym.envs.rendering import Rendered
from wm_gym.envs.settings import Settings
from wm_gym.envs.simulation import Simulation
from wm_gym.model.mdp import FiniteMDP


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
        self._set_up(Settings.from_keywords(mdp=mdp, **keywords))
        self.render_mode = render_mode

    @property
    def optimal_cost(self) -> float:
        """The plant's best average cost; for a list of true plants, the mean of theirs."""
        return self._simulation.scoring.optimal_cost

    @property
    def reported_state(self) -> int:
        """The index of the state in the last observation."""
        return self.loop.report[0]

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
        if self._changed:
            self._refuse_overruled(plugs)
        if plugs or self._has_plugs:  # a change of a keyword is planned at once
            self._plan(plugs)
        super().reset(seed=seed)
        self._simulation.begin([0], episode_keys(self.np_random, 1))
        self._running = True
        self._in_episode = plugs
        observation, _, _, _, info = self._outcome()
        return observation, info

    def step(self, action: Any) -> Outcome:
        """Announce a mixed action, and get the next report."""
        if not self._running:
            raise gym.error.ResetNeeded("call reset before step")
        self.loop.announce(action)
        self._simulation.step()
        return self._outcome()

    def _through(
        self, plug: AttackerSlot, call: Callable[..., Any], *args: Any, **more: Any
    ) -> Any:
        """Make a wrapper's call. Any reset within it gives the episode that wrapper's attacker."""
        self._passing.append(plug)
        try:
            return call(*args, **more)
        finally:
            self._passing.pop()

    def _set_up(self, settings: Settings, simulation: Simulation | None = None) -> None:
        self.interface = settings.interface()
        self.observation_space = self.interface.observation_space
        self.action_space = self.interface.action_space
        self._start(settings, self.observation_space, self.action_space)
        self._record_scaling(self.interface.highs, self.interface.scales)
        self._simulation = simulation or settings.simulation(1, self.interface.choices)
        self._running = self._has_plugs = False
        self._plugged = []
        self._passing = []
        self._in_episode = []
        self.loop = Loop(self._simulation, self.interface)

    def _change(self, changes: Mapping[str, Any], copies: Iterable[int] | None = None) -> None:
        before = self.settings
        super()._change(changes, copies)
        for name, value in changes.items():
            if not check.same(value, before.value(name)):
                self._changed.add(name)

    def _plan(self, plugs: list[AttackerSlot]) -> None:
        attacks = [plug.attack for plug in plugs] or self.settings.attacks()
        self._simulation.plan(0, self.settings, attacks)
        self._has_plugs = bool(plugs)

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

    def _running_settings(self) -> Settings:
        if not self._in_episode:
            return self.settings
        return self.settings.but(attacker=[plug.attack.attacker for plug in self._in_episode])

    def _outcome(self) -> Outcome:
        if self._renderer is not None:
            self._renderer.record()
        return self.loop.outcome()
