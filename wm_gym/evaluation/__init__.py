"""Monte Carlo runs, calibration and benchmarks."""

from typing import TYPE_CHECKING

from wm_gym._lazy import export_lazily

if TYPE_CHECKING:
    from wm_gym.agents.agent import Agent as Agent
    from wm_gym.agents.record import GradingWarning as GradingWarning
    from wm_gym.agents.resolving import (
        describe as describe,
        load_policy as load_policy,
        tabulate as tabulate,
    )
    from wm_gym.classic.exploiting import exploit as exploit
    from wm_gym.classic.reports.page import write_report as write_report
    from wm_gym.classic.suites.suite import SUITES as SUITES, run_suite as run_suite
    from wm_gym.evaluation.reports.filming import film as film
    from wm_gym.evaluation.running.analysis import analyze as analyze
    from wm_gym.evaluation.running.benchmarking import benchmark as benchmark
    from wm_gym.evaluation.running.calibration import (
        Calibration as Calibration,
        calibrate as calibrate,
    )
    from wm_gym.evaluation.running.intervals import Estimate as Estimate
    from wm_gym.evaluation.running.runner import Runs as Runs, simulate as simulate
    from wm_gym.evaluation.suites.leaderboard import leaderboard as leaderboard
    from wm_gym.evaluation.suites.overheads import (
        Suite as Suite,
        SuiteFailedError as SuiteFailedError,
    )
    from wm_gym.evaluation.suites.paper import reproduce as reproduce
    from wm_gym.evaluation.suites.rank import rank as rank

export_lazily(__name__)
