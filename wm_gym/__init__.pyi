from . import (
    attacks as attacks,
    control as control,
    detectors as detectors,
    evaluation as evaluation,
    guard as guard,
    logs as logs,
    network as network,
    pendulum as pendulum,
    theory as theory,
    training as training,
    wrappers as wrappers,
)
from .control import Controller as Controller, Probe as Probe
from .envs.named import InventoryEnv as InventoryEnv, TankEnv as TankEnv
from .envs.power import PowerMgmtWatermarkEnv as PowerMgmtWatermarkEnv
from .envs.single import (
    WatermarkEnv as WatermarkEnv,
)
from .envs.vector import WatermarkVectorEnv as WatermarkVectorEnv
from .evaluation.attack_env import PowerAttackEnv as PowerAttackEnv
from .guard import Guard as Guard
from .model import (
    FiniteMDP as FiniteMDP,
    Inventory as Inventory,
    MixedAction as MixedAction,
    Mode as Mode,
    Policy as Policy,
    SensingNode as SensingNode,
    Tank as Tank,
    threshold_policy as threshold_policy,
)
from .network import NetworkEnv as NetworkEnv

__version__: str
