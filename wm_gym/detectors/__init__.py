"""Online detectors of forged reports."""

from wm_gym.detectors.base import Detector
from wm_gym.detectors.countdown import Countdown
from wm_gym.detectors.glr import GLR
from wm_gym.detectors.names import make_detector
from wm_gym.detectors.page import Minimax, Tilted
from wm_gym.detectors.stream import DetectorStream, Reading, Readings
from wm_gym.detectors.watermark import Watermark

__all__ = [
    "GLR",
    "Countdown",
    "Detector",
    "DetectorStream",
    "Minimax",
    "Reading",
    "Readings",
    "Tilted",
    "Watermark",
    "make_detector",
]
