"""Fitting a model to a controller's clean log, and watching other logs with it."""

from wm_gym.logs.fitting import fit
from wm_gym.logs.guard_picture import draw_guard_log
from wm_gym.logs.model import LogModel
from wm_gym.logs.monitoring import LogMonitor, monitor
from wm_gym.logs.recording import RecordLog
from wm_gym.logs.watcher import Alarm, Break

__all__ = [
    "Alarm",
    "Break",
    "LogModel",
    "LogMonitor",
    "RecordLog",
    "draw_guard_log",
    "fit",
    "monitor",
]
