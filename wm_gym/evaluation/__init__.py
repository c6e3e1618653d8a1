"""Monte Carlo runs, calibration and benchmarks."""

from wm_gym.evaluation.agents import load_policy, tabulate
from wm_gym.evaluation.analysis import analyze
from wm_gym.evaluation.benchmarking import benchmark
from wm_gym.evaluation.calibration import Calibration, calibrate
from wm_gym.evaluation.intervals import Estimate
from wm_gym.evaluation.paper import reproduce
from wm_gym.evaluation.runner import Runs, simulate

__all__ = [
    "Calibration",
    "Estimate",
    "Runs",
    "analyze",
    "benchmark",
    "calibrate",
    "load_policy",
    "reproduce",
    "simulate",
    "tabulate",
]
