"""Objects for a real control loop: a probe to learn the plant, and a controller to protect it."""

from typing import TYPE_CHECKING

from wm_gym._lazy import export_lazily

if TYPE_CHECKING:
    from wm_gym.control.alarms import ControllerAlarm as ControllerAlarm
    from wm_gym.control.controller import Controller as Controller
    from wm_gym.control.probe import Probe as Probe

export_lazily(__name__)
