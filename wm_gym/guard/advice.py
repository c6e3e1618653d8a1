"""What to tell an operator about a sensor."""

import math

from wm_gym.guard.core import Terms
from wm_gym.guard.countdown import Countdown

PATIENCE = 2000  # holds, after which a sensor that is not guarded is reported, and again and again
_WEAKER = 1.5  # times the threshold, as the latest gains would have it


def state_in_words(countdown: Countdown, terms: Terms, holds: int) -> str:
    """How well a group answers after so many `holds` of learning, and what to change."""
    calibration = countdown.calibration
    if calibration.threshold == math.inf:
        return f"NOT guarded: {_why_not(countdown, terms, holds)}"
    words = f"guarded, with a delay of {terms.timing.delay(calibration.threshold):,.0f} steps."
    if len(calibration.gains):
        words += (
            f" It gains {calibration.gains.mean():,.3g} a bet, over its last "
            f"{len(calibration.gains):,}."
        )
    if calibration.is_ready and calibration.gains.mean() <= 0:
        words += " So its readings are forged, or the model is wrong."
    elif calibration.is_ready and not calibration.supports(_WEAKER * calibration.threshold):
        remedy = "give a longer delay"
        if not (terms.threshold or terms.markov):
            remedy = "call relearn() if the plant has changed"
        words += (
            " Its latest bets don't support this delay, so expect more false alarms than were "
            f"aimed for. Raise strength, or {remedy}."
        )
    return words


def _why_not(countdown: Countdown, terms: Terms, holds: int) -> str:
    hold, ahead = terms.timing
    if holds < PATIENCE:
        return f"it is still learning, after {holds * hold:,} steps."
    if countdown.calibration.answers:
        return "it answers the watermark, but too faintly for a promise. Raise strength."
    if not len(countdown.calibration.gains):
        return (
            f"there was nothing to bet on in {holds * hold:,} steps. Check that its reading "
            "arrives and changes, that strength is above 0, and that any model gives finite scores."
        )
    remedy = "Raise strength"
    if terms.score is None:
        remedy += f", or raise response if it takes over {ahead * hold:,} steps to show an action"
    return (
        f"it has not answered the watermark in {holds * hold:,} steps. It may be forged already, "
        f"so compare it with the plant, and check that the action is applied. {remedy}. If no "
        "actuator moves it, leave it out."
    )
