"""The environments of the named plants."""

from typing import Any

from wm_gym.envs.keywords import spelled_out_for
from wm_gym.envs.live import add_keyword_attributes
from wm_gym.envs.single import WatermarkEnv
from wm_gym.model.inventory import Inventory
from wm_gym.model.plants import check_kind
from wm_gym.model.tank import Tank


class TankEnv(WatermarkEnv):
    """Hold a tank's level near its target, with little pumping, while its gauge may be forged.

    ## Action Space
    `Discrete(8)`: `action = pump + 2 * k`, with 0 for off and 1 for on. The pump does the opposite
    with probability `strengths[k]`, by default `(0, 0.05, 0.2, 0.4)`.

    ## Observation Space
    The reported level in steps of 0.1 m, `Discrete(66)`. It starts at 3 m.

    ## Rewards
    `0.2 * evidence - regret`, with the regret of `cost = (level - 3) ** 2 + pump`.

    ## Episode End
    Truncation after 2,000 steps. Termination only with `on_alarm="terminate"`.

    ## Information
    The keys of `WatermarkEnv`, and the true `level` in metres.

    ## Arguments
    Those of `Tank` and of `WatermarkEnv`, with `detector="watermark", detection_weight=0.2`.
    """

    @spelled_out_for(Tank)
    def __init__(self, render_mode: str | None = None, **keywords: Any) -> None:
        mdp = check_kind(Tank, keywords.pop("mdp", Tank.name))
        super().__init__(mdp, render_mode, **keywords)


class InventoryEnv(WatermarkEnv):
    """Keep a stock that meets a random demand, while its count may be forged.

    ## Action Space
    `Discrete(16)`: `action = lots + 4 * k` orders 0, 5, 10 or 15 units. With probability
    `strengths[k]`, by default `(0, 0.05, 0.2, 0.4)`, one of the other orders is placed.

    ## Observation Space
    The reported stock, `Discrete(36)`. It starts at 0.

    ## Rewards
    `0.2 * evidence - regret`, with the regret of a `cost` that is the negated expected profit.

    ## Episode End
    Truncation after 2,000 steps. Termination only with `on_alarm="terminate"`.

    ## Information
    The keys of `WatermarkEnv`, and the true `stock`.

    ## Arguments
    Those of `Inventory` and of `WatermarkEnv`, with `detector="watermark", detection_weight=0.2`.
    """

    @spelled_out_for(Inventory)
    def __init__(self, render_mode: str | None = None, **keywords: Any) -> None:
        mdp = check_kind(Inventory, keywords.pop("mdp", Inventory.name))
        super().__init__(mdp, render_mode, **keywords)


add_keyword_attributes(TankEnv, Tank.parameters())
add_keyword_attributes(InventoryEnv, Inventory.parameters())
