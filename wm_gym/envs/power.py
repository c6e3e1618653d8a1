"""The paper's sensing node, as an environment."""

from typing import Any, Unpack

import gymnasium as gym

from wm_gym.envs.keywords import KeywordsButNode, spelled_out
from wm_gym.envs.loop import Outcome
from wm_gym.envs.single import WatermarkEnv
from wm_gym.model.sensing import SensingNode


class PowerMgmtWatermarkEnv(WatermarkEnv):
    """The paper's sensing node: keep a sensor awake without flooding its queue, under attack.

    The state is a sensor bit `s` and a queue `q`. The agent announces a chance for each of two
    modes, and a secret coin draws the mode `a`. That randomness is the watermark. The node moves by

        s' ~ Bernoulli(p_a)     d ~ Bernoulli(r_trans)     q' = min(max(q - d, 0) + s, n_queue)

    at the cost `q - rho * p_a`. An attacker may forge the report of `(s', q')`, and can't see the
    coin. A CUSUM detector raises an alarm when the reports no longer follow the coin.

    ## Action Space
    `WatermarkPower-v0` has `Discrete(8)`: `action = mode + 2 * k`, with mode 0 for eco and 1 for
    performance. The other mode is applied with probability `strengths[k]`, by default
    `(0, 0.05, 0.2, 0.4)`. So 0 and 1 are the paper's plain actions, and 2 and 3 its watermark.

    `WatermarkPowerContinuous-v0` has `Box(-1, 1, (1,))`: P(performance) is `(action + 1) / 2`.

    ## Observation Space
    The reported sensor bit and queue length, `MultiDiscrete([2, n_queue + 1])`. Both start at 0.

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
    | Keyword | Default | |
    |---|---|---|
    | `n_queue` | 20 | the queue's capacity |
    | `p0`, `p1` | 0.2, 0.8 | the chance of an active sensor, after eco and after performance |
    | `p_scene` | 0.5 | the chance of a scene change, which a sleeping sensor misses |
    | `r_trans` | 0.8 | the chance that a queued packet leaves |
    | `rho` | 20 | what an active sensor is worth |

    The others, such as `attacker`, `detector` and `threshold`, are those of `WatermarkEnv`. That
    lists the other rewards and observations too.
    """

    @spelled_out
    def __init__(
        self,
        render_mode: str | None = None,
        *,
        n_queue: int = 20,
        p0: float = 0.2,
        p1: float = 0.8,
        p_scene: float = 0.5,
        r_trans: float = 0.8,
        rho: float = 20.0,
        **keywords: Unpack[KeywordsButNode],
    ) -> None:
        node = SensingNode(n_queue, p0, p1, p_scene, r_trans, rho)
        others: Any = keywords
        if others.get("mdp") is None:
            others["mdp"] = node
        elif repr(node) != repr(SensingNode()):
            raise ValueError("keywords of the sensing node can't go with mdp")
        super().__init__(render_mode=render_mode, **others)

    def step(self, action: Any) -> Outcome:
        """Announce a mix of the two modes, and get the next report."""
        if not self._running:
            raise gym.error.ResetNeeded("call reset before step")
        self.loop.announce(action)
        self.loop.move()  # the secret coin, then the plant
        self.loop.forge()  # the attackers
        self.loop.detect()  # the CUSUM
        self.loop.settle()  # the alarm and the reward
        return self._outcome()
