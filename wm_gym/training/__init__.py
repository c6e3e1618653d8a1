"""Everything that needs Stable-Baselines3, which the `train` extra installs."""

from typing import TYPE_CHECKING

from wm_gym._checks import missing_extra
from wm_gym._lazy import export_lazily

try:
    import stable_baselines3  # noqa: F401
except ImportError as error:
    raise missing_extra("train", "Stable-Baselines3") from error

if TYPE_CHECKING:
    from wm_gym.agents.saved import load_model as load_model
    from wm_gym.classic.training.adversarial import (
        AttackPool as AttackPool,
        RobustPolicy as RobustPolicy,
    )
    from wm_gym.classic.training.demonstration import demo as demo
    from wm_gym.training.callback import WatermarkCallback as WatermarkCallback
    from wm_gym.training.entropy import FadingEntropy as FadingEntropy
    from wm_gym.training.features import StepFeatures as StepFeatures
    from wm_gym.training.grading import tabulate_attacker as tabulate_attacker
    from wm_gym.training.pendulum import (
        PendulumFeatures as PendulumFeatures,
        PendulumRewards as PendulumRewards,
    )
    from wm_gym.training.ramps import RampFeatures as RampFeatures
    from wm_gym.training.ranked_policy import RankedPolicy as RankedPolicy
    from wm_gym.training.seeds import train_seeds as train_seeds
    from wm_gym.training.teams import TeamBuffer as TeamBuffer
    from wm_gym.training.trainer import Trained as Trained, train as train
    from wm_gym.training.vec_env import (
        NetworkVecEnv as NetworkVecEnv,
        ScaledRewards as ScaledRewards,
        WatermarkVecEnv as WatermarkVecEnv,
    )

export_lazily(__name__)
