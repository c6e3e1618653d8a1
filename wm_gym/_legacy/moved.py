"""Modules that have moved. Pickles and specs name classes by module, so old paths must import."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    # Since version 0.1
    "wm_gym.detectors.library": "wm_gym.detectors",
    "wm_gym.envs.attack": "wm_gym.agents.attack_env",
    "wm_gym.envs.wrappers": "wm_gym.wrappers",
    "wm_gym.evaluation.benchmarking": "wm_gym.evaluation.running.benchmarking",
    "wm_gym.evaluation.calibration": "wm_gym.evaluation.running.calibration",
    "wm_gym.evaluation.intervals": "wm_gym.evaluation.running.intervals",
    "wm_gym.evaluation.runner": "wm_gym.evaluation.running.runner",
    "wm_gym.evaluation.suite": "wm_gym.classic.suites.suite",
    "wm_gym.evaluation.sweep": "wm_gym.evaluation.suites.sweep",
    # Since version 0.3
    "wm_gym.envs.tasks": "wm_gym.envs.named",
    "wm_gym.logs.clock": "wm_gym.logs.reading.clock",
    "wm_gym.logs.header": "wm_gym.logs.reading.header",
    "wm_gym.logs.numbers": "wm_gym.logs.reading.numbers",
    "wm_gym.logs.reader": "wm_gym.logs.reading.reader",
    "wm_gym.network.settings": "wm_gym.network.task",
    "wm_gym.training.network_env": "wm_gym.training.vec_env",
    # Since version 0.6
    "wm_gym.detectors.page": "wm_gym.classic.detectors",
    "wm_gym.evaluation.reports.report": "wm_gym.classic.reports.page",
    "wm_gym.evaluation.running.chains": "wm_gym.classic.grid.chains",
    "wm_gym.evaluation.running.confirming": "wm_gym.classic.grid.confirming",
    "wm_gym.evaluation.running.exploiting": "wm_gym.classic.exploiting",
    "wm_gym.evaluation.suites.suite": "wm_gym.classic.suites.suite",
    "wm_gym.evaluation.suites.versions": "wm_gym.evaluation.suites.overheads",
    "wm_gym.theory.exploitation": "wm_gym.classic.grid.exploitation",
    "wm_gym.theory.reactive": "wm_gym.classic.reactive",
    "wm_gym.theory.robust": "wm_gym.classic.robust",
    "wm_gym.theory.statistic": "wm_gym.classic.grid.statistic",
    "wm_gym.training.adversarial": "wm_gym.classic.training.adversarial",
    "wm_gym.training.demonstration": "wm_gym.classic.training.demonstration",
}


class Finder:
    """Imports an old path as the new module."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
