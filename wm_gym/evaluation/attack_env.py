"""The attacker's side, as an environment."""

from collections.abc import Iterable, Mapping
from typing import Any, Unpack

import gymnasium as gym
import numpy as np

from wm_gym import _checks as check
from wm_gym._defaults import PAPER_POLICY
from wm_gym.agents.door import open_agent
from wm_gym.agents.record import warn_of
from wm_gym.agents.tables import table_of
from wm_gym.detectors.names import make_detector
from wm_gym.detectors.python import adapted
from wm_gym.engine.lanes import episode_keys, info_dict
from wm_gym.envs.keywords import DefenceKeywords, spelled_out
from wm_gym.envs.live import LiveKeywords
from wm_gym.envs.parameters import SCHEDULE_KEYWORDS
from wm_gym.envs.rendering import Rendered
from wm_gym.envs.settings import Settings
from wm_gym.envs.spaces import MAX_OBSERVED_STATISTIC, statistic_scale
from wm_gym.evaluation.tasks.choosing import on_finite_task
from wm_gym.ids import POWER
from wm_gym.model.policy import Policy, PolicyLike
from wm_gym.model.sensing import Mode, as_sensing_node
from wm_gym.theory.costs import advantages

ATTACK_KEYWORDS = ("defender", "observe_state", *DefenceKeywords.__annotations__)


class PowerAttackEnv(LiveKeywords, Rendered, gym.Env):
    """Forge the sensing node's reports against a fixed defender, and do harm before the alarm.

    ## Action Space
    `Discrete(4)`: `action = sensor bit + 2 * served`. The report moves as the plant would, had the
    sensor taken that bit and a packet left or not. Any other report would be an impossible jump.

    ## Observation Space
    A `Box` of the last report's sensor bit and queue, and the announced P(performance). The coin is
    never shown. `observe_state=True` adds the true sensor bit and queue that the report will
    replace; without it the attacker is blind. `observe_statistic=True` then adds the detector's.
    `scale_observation=True` scales all to 0..1, as in `WatermarkEnv`.

    ## Rewards
    The harm of the report: the expected cost, above the optimum, of what the defender then does at
    the true state, including its later effect on the queue. The step of the alarm earns 0.

    ## Episode End
    Termination at the alarm; truncation after 2,000 steps.

    ## Information
    The keys of `WatermarkEnv`, for the step that the report completes.

    ## Arguments
    | Keyword | Default | |
    |---|---|---|
    | `defender` | `"threshold:3,beta=0.05"` | a POLICY's name or file, a `Policy`, or a table |
    | `observe_state` | False | see Observation Space |

    It also takes the plant's keywords, and `detector`, `threshold`, `min_samples`, `window`,
    `observe_statistic`, `scale_observation`, `audit_rate`, `audit_cost` and `render_mode`, as
    `WatermarkEnv` does. The plant is the defender's own, unless they give another. Only
    `threshold` can change on a live environment.
    """

    _own_keywords = ("defender", "observe_state")

    @spelled_out
    def __init__(
        self,
        defender: str | PolicyLike = PAPER_POLICY,
        observe_state: bool = False,
        render_mode: str | None = None,
        **keywords: Unpack[DefenceKeywords],
    ) -> None:
        check.keywords("the attack environment", keywords, ATTACK_KEYWORDS)
        scaled = keywords.pop("scale_observation", False)  # the attacker's, not the defender's
        own = {"attacker": None, "on_alarm": "terminate", "truth": None}
        opened = open_agent(defender)
        if opened.origin.no_task:  # such as a bare table, whose task this very environment is
            own["env"] = POWER
        agent, settings = on_finite_task(opened, keywords | own)
        made_for = opened.own_detector() if "detector" not in keywords else None
        if made_for and adapted(make_detector(made_for)).countdown():
            caveat = "it was made for a countdown, and meets the task's detector; give detector="
            warn_of([caveat], opened.name, stacklevel=3)
        settings.check_exact("the attack environment")
        self._set_up(settings.but(scale_observation=scaled), table_of(agent), observe_state)
        self.render_mode = render_mode

    @property
    def defender(self) -> Policy:
        """The policy under attack. It can't change."""
        return self._defender

    @property
    def observe_state(self) -> bool:
        """Whether the attacker sees the true state. It can't change."""
        return self._observe_state

    def observation(
        self, report: int, mix: np.ndarray, state: int, statistic: float = 0.0
    ) -> np.ndarray:
        """What the attacker sees, given its last report, the announced mix and the true state."""
        values = [*self._coordinates[report], mix[Mode.PERFORMANCE]]
        if self.observe_state:
            values.extend(self._coordinates[state])
        if self.settings.scale_observation:
            values = list(np.divide(values, self._record["highs"][: len(values)]))
        if self.settings.observe_statistic:
            threshold = self._simulation.lanes["threshold"][0] if self._running else None
            values.append(self._interface.observed_statistic(statistic, threshold))
        return np.array(values, np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode, with the attack on from its first step."""
        self._before_reset(options)
        super().reset(seed=seed)
        self._simulation.begin([0], episode_keys(self.np_random, 1))
        self._running = True
        observation, _, info = self._let_the_defender_act()
        return observation, info

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Deliver a forged report."""
        if not self._running:
            raise gym.error.ResetNeeded("call reset before step")
        move = check.indices("action", action, 4)
        if move.size != 1:
            raise ValueError(f"expected one action; got shape {move.shape}")
        lane = self._simulation.lanes[0]
        lane["next_report"] = self._moves[lane["report"], move.item()]
        lane["under_attack"] = True
        self._simulation.detect()
        self._simulation.settle()
        observation, harm, info = self._let_the_defender_act()
        reward = 0.0 if info["alarm"] else harm
        return observation, reward, bool(lane["terminated"]), False, info

    def _set_up(self, settings: Settings, defender: Policy, observe_state: bool) -> None:
        node = as_sensing_node(settings.mdp, "the attack environment")
        self._defender = defender
        self._observe_state = check.flag("observe_state", observe_state)
        self._simulation = settings.table_simulation(1, defender)
        self._interface = settings.interface()
        self._harm = advantages(node, settings.optimum)
        self._moves = node.moves
        self._coordinates = self._interface.coordinates
        self._running = False

        highs = [1, node.n_queue, 1]
        if observe_state:
            highs += [1, node.n_queue]
        scales = [float(high) for high in highs]
        if settings.observe_statistic:
            highs.append(int(MAX_OBSERVED_STATISTIC))
            scales.append(float(statistic_scale(settings.threshold_in_force)))
        top = np.ones(len(highs)) if settings.scale_observation else np.array(highs)
        self.observation_space = gym.spaces.Box(np.float32(0), top.astype(np.float32))
        self.action_space = gym.spaces.Discrete(4)
        self._start(settings, self.observation_space, self.action_space)
        self._record_scaling(highs, scales)
        self._record["attacking"] = True

    def _change(self, changes: Mapping[str, Any], copies: Iterable[int] | None = None) -> None:
        for name in ("attacker", *SCHEDULE_KEYWORDS):
            if name in changes:
                raise check.FixedError(f"{name} can't change: the agent is the attacker here")
        super()._change(changes, copies)

    def _let_the_defender_act(self) -> tuple[np.ndarray, float, dict[str, Any]]:
        """Run the next step up to the point where the report is due."""
        simulation = self._simulation
        lane = simulation.lanes[0]
        info = self._interface.with_extras(info_dict(lane.item()), simulation.lanes)
        if simulation.balances is not None:
            info["balance"] = simulation.balance()
        self._remember()
        simulation.follow(self.defender)
        simulation.move()
        mix = simulation.menu.mixes[lane["row"]]
        observation = self.observation(lane["report"], mix, lane["true_state"], info["cusum"])
        return observation, float(mix @ self._harm[info["true_state"]]), info
