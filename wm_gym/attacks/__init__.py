"""Attackers on the feedback channel."""

from typing import TYPE_CHECKING

from wm_gym._lazy import export_lazily

if TYPE_CHECKING:
    from wm_gym.attacks.interface import Attacker as Attacker, Intercept as Intercept
    from wm_gym.attacks.library import (
        Bias as Bias,
        Freeze as Freeze,
        Intermittent as Intermittent,
        Likely as Likely,
        Replay as Replay,
        Shadow as Shadow,
        Spoof as Spoof,
        Stealth as Stealth,
        TableAttacker as TableAttacker,
        Worst as Worst,
    )
    from wm_gym.attacks.names import make_attacker as make_attacker
    from wm_gym.attacks.trained import TrainedAttacker as TrainedAttacker

export_lazily(__name__)
