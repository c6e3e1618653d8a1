"""The network, with one agent for all its nodes."""

from typing import Any, Unpack

import gymnasium as gym
import numpy as np

from wm_gym.envs import zip_record
from wm_gym.envs.keywords import NetworkKeywords
from wm_gym.network.face import NetworkFace
from wm_gym.network.task import NetworkTask, with_network_keywords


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
        task = NetworkTask.from_keywords(**keywords)
        super().__init__(task, render_mode)
        self.observation_space = self.interface.observation_space_of(task.size)
        self.action_space = gym.spaces.MultiDiscrete([len(self.interface.choices)] * task.size)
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
