"""Objects for a real control loop: a probe to learn the plant, and a controller to protect it."""

from wm_gym.control.controller import Controller
from wm_gym.control.memory import ControllerAlarm
from wm_gym.control.probe import Probe

__all__ = ["Controller", "ControllerAlarm", "Probe"]
