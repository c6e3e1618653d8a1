"""Monte Carlo runs, calibration and benchmarks."""

from typing import TYPE_CHECKING

from wm_gym._lazy import load_at_first_use

if TYPE_CHECKING:
    from wm_gym.agents.agent import Agent
    from wm_gym.agents.record import GradingWarning
    from wm_gym.agents.resolving import describe, load_policy, tabulate
    from wm_gym.classic.exploiting import exploit
    from wm_gym.classic.reports.report import write_report
    from wm_gym.classic.suites.suite import run_suite
    from wm_gym.classic.suites.versions import SUITES
    from wm_gym.evaluation.reports.filming import film
    from wm_gym.evaluation.running.analysis import analyze
    from wm_gym.evaluation.running.benchmarking import benchmark
    from wm_gym.evaluation.running.calibration import Calibration, calibrate
    from wm_gym.evaluation.running.intervals import Estimate
    from wm_gym.evaluation.running.runner import Runs, simulate
    from wm_gym.evaluation.suites.leaderboard import leaderboard
    from wm_gym.evaluation.suites.overheads import Suite, SuiteFailedError
    from wm_gym.evaluation.suites.paper import reproduce
    from wm_gym.evaluation.suites.rank import rank

__all__ = [
    "SUITES",
    "Agent",
    "Calibration",
    "Estimate",
    "GradingWarning",
    "Runs",
    "Suite",
    "SuiteFailedError",
    "analyze",
    "benchmark",
    "calibrate",
    "describe",
    "exploit",
    "film",
    "leaderboard",
    "load_policy",
    "rank",
    "reproduce",
    "run_suite",
    "simulate",
    "tabulate",
    "write_report",
]
load_at_first_use(__name__)
