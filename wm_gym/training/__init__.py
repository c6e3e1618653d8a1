"""Everything that needs Stable-Baselines3, which the `train` extra installs."""

from wm_gym._checks import missing_extra

try:
    import stable_baselines3  # noqa: F401
except ImportError as error:
    raise missing_extra("train", "Stable-Baselines3") from error

from wm_gym.agents.saved import load_model
from wm_gym.training.adversarial import AttackPool, RobustPolicy
from wm_gym.training.callback import WatermarkCallback
from wm_gym.training.entropy import FadingEntropy
from wm_gym.training.features import StepFeatures
from wm_gym.training.grading import tabulate_attacker
from wm_gym.training.pendulum import PendulumFeatures, PendulumRewards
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
    "PendulumFeatures",
    "PendulumRewards",
    "RampFeatures",
    "RankedPolicy",
    "RobustPolicy",
    "ScaledRewards",
    "StepFeatures",
    "TeamBuffer",
    "Trained",
    "WatermarkCallback",
    "WatermarkVecEnv",
    "load_model",
    "tabulate_attacker",
    "train",
    "train_seeds",
]
