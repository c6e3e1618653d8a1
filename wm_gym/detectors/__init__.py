"""Online detectors of forged reports."""

from typing import TYPE_CHECKING

from wm_gym._lazy import export_lazily

if TYPE_CHECKING:
    from wm_gym.classic.detectors import Minimax as Minimax, Tilted as Tilted
    from wm_gym.detectors.base import Detector as Detector
    from wm_gym.detectors.countdown import Countdown as Countdown
    from wm_gym.detectors.glr import GLR as GLR
    from wm_gym.detectors.names import make_detector as make_detector
    from wm_gym.detectors.stream import (
        DetectorStream as DetectorStream,
        Reading as Reading,
        Readings as Readings,
    )
    from wm_gym.detectors.watermark import Watermark as Watermark

export_lazily(__name__)
