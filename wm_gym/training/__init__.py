"""Everything that needs Stable-Baselines3, which the `train` extra installs."""

from typing import TYPE_CHECKING

from wm_gym._lazy import load_at_first_use

try:
    import stable_baselines3  # noqa: F401
except ImportError as error:
    raise ImportError(
        "this needs Stable-Baselines3: install wm-gym with its train extra, as in "
        "pip install '.[train]' in a checkout, or pip install stable-baselines3"
    ) from error

if TYPE_CHECKING:
    from wm_gym.agents.saved import load_model
    from wm_gym.classic.training.adversarial import AttackPool, RobustPolicy
    from wm_gym.classic.training.demonstration import demo
    from wm_gym.training.callback import WatermarkCallback
    from wm_gym.training.entropy import FadingEntropy
    from wm_gym.training.features import StepFeatures
    from wm_gym.training.grading import tabulate_attacker
    from wm_gym.training.ramps import RampFeatures
    from wm_gym.training.ranked_policy import RankedPolicy
    from wm_gym.training.seeds import train_seeds
    from wm_gym.training.teams import TeamBuffer
    from wm_gym.training.trainer import Trained, train
    from wm_gym.training.vec_env import NetworkVecEnv, ScaledRewards, WatermarkVecEnv

__all__ = [
    "AttackPool",
    "FadingEntropy",
    "NetworkVecEnv",
    "RampFeatures",
    "RankedPolicy",
    "RobustPolicy",
    "ScaledRewards",
    "StepFeatures",
    "TeamBuffer",
    "Trained",
    "WatermarkCallback",
    "WatermarkVecEnv",
    "demo",
    "load_model",
    "tabulate_attacker",
    "train",
    "train_seeds",
]
load_at_first_use(__name__)
