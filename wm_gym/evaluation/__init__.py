"""Monte Carlo runs, calibration and benchmarks."""

from wm_gym.evaluation.agents import tabulate
from wm_gym.evaluation.analysis import analyze
from wm_gym.evaluation.benchmarking import benchmark
from wm_gym.evaluation.calibration import Calibration, calibrate
from wm_gym.evaluation.intervals import Estimate
from wm_gym.evaluation.paper import reproduce
from wm_gym.evaluation.report import write_report
from wm_gym.evaluation.runner import Runs, simulate
from wm_gym.evaluation.suite import SUITES, Suite, run_suite
from wm_gym.theory.named import load_policy

__all__ = [
    "SUITES",
    "Calibration",
    "Estimate",
    "Runs",
    "Suite",
    "analyze",
    "benchmark",
    "calibrate",
    "load_policy",
    "reproduce",
    "run_suite",
    "simulate",
    "tabulate",
    "write_report",
]
