"""Online detectors of forged reports."""

from wm_gym.detectors.library import GLR, Detector, Minimax, Watermark
from wm_gym.detectors.names import make_detector
from wm_gym.detectors.stream import DetectorStream, Reading, Readings

__all__ = [
    "GLR",
    "Detector",
    "DetectorStream",
    "Minimax",
    "Reading",
    "Readings",
    "Watermark",
    "make_detector",
]
