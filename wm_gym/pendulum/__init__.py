"""`WatermarkPendulumRanked-v0`: Gymnasium's pendulum, with noise, under a guard."""

from typing import TYPE_CHECKING

from wm_gym._lazy import export_lazily

if TYPE_CHECKING:
    from wm_gym.pendulum.policies import load_policy as load_policy

export_lazily(__name__)
