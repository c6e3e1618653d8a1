"""The network with one agent for all its nodes, and what PettingZoo's form of it shares."""

from typing import Any, Unpack

import gymnasium as gym
import numpy as np

from wm_gym.engine.lanes import episode_keys, info_dict
from wm_gym.envs import zip_record
from wm_gym.envs.keywords import NetworkKeywords
from wm_gym.envs.live import LiveKeywords, add_keyword_attributes
from wm_gym.envs.rendering import Rendered
from wm_gym.network.settings import NETWORK_KEYWORDS, NetworkSettings, with_network_keywords


class NetworkFace(LiveKeywords, Rendered):
    """One network, with a row for each node in whatever goes in and out."""

    def __init__(self, settings: NetworkSettings, render_mode: str | None) -> None:
        self.interface = settings.interface()
        self._simulation = settings.simulation(1, self.interface.choices)
        self._lanes = self._simulation.lanes
        self.node_observation_space = self.interface.observation_space
        self.node_action_space = self.interface.action_space
        self._start(settings, self.node_observation_space, self.node_action_space)
        self._record_scaling(self.interface.highs, self.interface.scales)
        self._running = False
        self.render_mode = render_mode

    @property
    def par_cost(self) -> float:
        """The constant that centres the rewards: roughly a good policy's cost."""
        return self._simulation.scoring.optimal_cost

    def _begin(self, generator: np.random.Generator) -> None:
        self._simulation.begin([0], episode_keys(generator, 1))
        self._running = True
        self._remember()

    def _step(self, actions: Any) -> tuple[float, bool]:
        """The reward, and whether the episode has terminated."""
        if not self._running:
            raise gym.error.ResetNeeded("call reset before step")
        self.interface.give(self._simulation, actions, self._lanes.shape)
        self._simulation.step()
        self._remember()
        lane = self._lanes[0]
        return float(lane["reward"]), bool(lane["terminated"])

    def _observations(self) -> np.ndarray:
        lanes = self._lanes
        states = self.interface.coordinates[lanes["report"]]
        coordinates = self._simulation.observed_coordinates(states)
        return self.interface.lane_observations(coordinates, lanes)

    def _info(self) -> dict[str, Any]:
        """The network's info. What differs from node to node is an array."""
        info = info_dict(self._lanes[0].item()) | self._simulation.extra_infos()
        info["alarm_node"] = int(info["alarm_node"][0])
        if "regret" in info:
            info["regret"] = float(info["regret"][0])
        for key in ("scene_miss", "applied_action", "true_state"):
            info[key] = self._lanes[key].copy()
        return info


add_keyword_attributes(NetworkFace, NETWORK_KEYWORDS)


class NetworkEnv(NetworkFace, gym.Env):
    """Run a ring of sensing nodes that share a radio and a view, while some of them are attacked.

    With `b` queues not empty, a packet leaves each with probability
    `r_trans * min(1, channels / b)`. Node `i` costs
    `q_i - rho * (1 - (1 - p_i) * (1 - overlap * p_(i+1)))`, with each `p` for the applied action.

    ## Action Space
    `MultiDiscrete([8] * n_nodes)`: for each node, an action of `WatermarkPower-v0`. `step` also
    takes a `wm_gym.MixedAction`, with one row for all nodes or one for each.

    ## Observation Space
    For each node in turn `(s, q, busy neighbours, busy nodes)`, in one flat `MultiDiscrete`. A node
    is busy if its report has `s + q > 0`. With `observe_statistic=True` it is a `Box`, and each
    node's own statistic follows its four numbers. `scale_observation=True` scales all to 0..1.

    ## Rewards
    The nodes' mean of `detection_weight * evidence - cost`, plus the constant `par_cost`.

    `reward="overhead"` is that constant, less the nodes' mean of
    `cost + delay_price * balance + alarm_price * alarm`. A node pays only for its own alarms.
    `WatermarkNetworkRanked-v0` has it. `WatermarkNetworkRanked-v1` has `reward="quiet-overhead"`,
    with the same long-run mean and far less noise. Its cost is the one that the announced mixes
    expect, plus the expected rise of a potential of the nodes' loads.

    ## Episode End
    Truncation after 2,000 steps. Termination only with `on_alarm="terminate"`. An alarm restarts
    every node's detector, but a countdown only at the node that raised it. A recovery ends the
    attack on every node.

    ## Information
    | Keys | |
    |---|---|
    | `alarm`, `false_alarm`, `alarms`, `false_alarms`, `detection_delay` | the network's |
    | `cusum`; `cost`, `evidence`; `under_attack` | fused; the nodes' means; for any node |
    | `alarm_node` | at an alarm, the node with the largest statistic; else -1 |
    | `applied_action`, `true_state`, `scene_miss` | arrays, with an entry for each node |
    | `node_cusum`, `node_cost`, `node_evidence`, `node_under_attack` | likewise |
    | `node_targeted` | likewise: whether this episode's attack, if it comes, is on that node |
    | `balance` | likewise: what each node's next step starts from; only with a countdown |
    | `regret` | the cost in the overhead's reward, less `par_cost`; only with a countdown |

    ## Arguments
    | Keyword | Default | |
    |---|---|---|
    | `n_nodes` | 8 | from 2 to 4,096 |
    | `channels`, `overlap` | 5, 0.5 | `channels=n_nodes, overlap=0` gives independent nodes |
    | `attacked_nodes` | 1 | a list, or a number to draw for each episode; it can change |
    | `fusion` | `"any"` | alarm on the largest statistic, or with `"sum"` on their sum |
    | `detector` | `"watermark"` | each node has its own |

    It takes the other keywords of `WatermarkPower-v0` too, but for `continuous`, `audit_rate`,
    `shaping` and the other rewards. Each attacked node has its own copy of `attacker`, and all
    start together.
    """

    @with_network_keywords
    def __init__(self, render_mode: str | None = None, **keywords: Unpack[NetworkKeywords]) -> None:
        settings = NetworkSettings.from_keywords(**keywords)
        super().__init__(settings, render_mode)
        self.observation_space = self.interface.observation_space_of(settings.size)
        self.action_space = gym.spaces.MultiDiscrete([len(self.interface.choices)] * settings.size)
        zip_record.put_on_spaces(self._record, self.observation_space, self.action_space)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode. Keywords in `options` change the environment from now on."""
        self._before_reset(options)
        super().reset(seed=seed)
        self._begin(self.np_random)
        return self._observations().ravel(), self._info()

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Announce each node's mixed action, and get the next reports."""
        reward, terminated = self._step(action)
        return self._observations().ravel(), reward, terminated, False, self._info()
