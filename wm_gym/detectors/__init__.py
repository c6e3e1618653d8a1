"""Online detectors of forged reports."""

from wm_gym.detectors.library import GLR, Detector
from wm_gym.detectors.names import make_detector
from wm_gym.detectors.stream import DetectorStream, Reading, Readings

__all__ = ["GLR", "Detector", "DetectorStream", "Reading", "Readings", "make_detector"]
