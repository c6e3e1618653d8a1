"""Ranking, simulating and benchmarking any agent."""

from wm_gym.agents.agent import Agent
from wm_gym.agents.record import GradingWarning
from wm_gym.evaluation.analysis import analyze, exploit
from wm_gym.evaluation.benchmarking import benchmark, calibrate, simulate
from wm_gym.evaluation.describing import describe, load_policy, tabulate
from wm_gym.evaluation.filming import film
from wm_gym.evaluation.paper import reproduce
from wm_gym.evaluation.ranking import rank
from wm_gym.evaluation.reports.files import write_report
from wm_gym.evaluation.running.calibration import Calibration
from wm_gym.evaluation.running.intervals import Estimate
from wm_gym.evaluation.running.runner import Runs
from wm_gym.evaluation.suites.runner import SuiteFailedError, leaderboard, run_suite
from wm_gym.evaluation.suites.suite import SUITES, Suite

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
