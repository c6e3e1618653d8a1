"""What to tell an operator about a sensor."""

import math

from wm_gym.guard.core import GuardCore, Terms
from wm_gym.guard.countdown import Countdown

PATIENCE = 2000  # holds, after which a sensor that is not guarded is reported, and again and again
_WEAKER = 1.5  # times the threshold, as the latest gains would have it


def state_in_words(core: GuardCore, group: int, holds: int, is_thrifty: bool) -> str:
    """How well a group answers after so many `holds` of learning, and what to change."""
    countdown, terms = core.countdowns[group], core.terms
    calibration = countdown.calibration
    if calibration.threshold == math.inf:
        return f"NOT guarded: {_why_not(countdown, terms, holds)}"
    words = f"guarded, with a delay of {terms.timing.delay(calibration.threshold):,.0f} steps."
    if is_thrifty:
        size = "all" if calibration.size == 1 else f"1/{1 / calibration.size:.0f}"
        words += f" It marks {core.marked:.0%} of its latest steps, mostly with {size} of strength."
    if countdown.dropped > 1:
        return (
            f"{words} It has learned nothing since {countdown.dropped:,} alarms came in a row. If "
            "they are false, the plant has changed: raise strength, set a longer delay, or relearn."
        )
    if not len(calibration.gains):
        return words
    gain = calibration.sure_gain()
    words += f" Its last {len(calibration.gains):,} marks gave {gain:.2g} nats of evidence each."
    if not calibration.is_settled:
        return f"{words} It is still learning."
    if gain <= 0:
        return f"{words} So its readings are forged, or the model is wrong."
    if calibration.needed(least=1) > _WEAKER * calibration.threshold:
        words += (
            " Its latest bets don't support this delay, so expect more false alarms than were "
            "aimed for. Raise strength, or call set_delay with a longer one."
        )
    elif calibration.given_threshold is not None:
        return words
    elif calibration.is_shortest:
        return f"{words} Neither more strength nor a longer response would shorten the delay."
    else:
        words += " More strength would shorten the delay: twice as much, by up to four times."
    if _is_still_moving(countdown, terms):
        words += " A longer response may help too, as an action's effect lasts beyond it."
    return words


def _is_still_moving(countdown: Countdown, terms: Terms) -> bool:
    """Whether the last hold of the response has half the largest effect."""
    if countdown.model.effect is None or terms.markov:
        return False
    effects = abs(countdown.model.effect).reshape(
        len(countdown.model.effect), terms.timing.ahead, -1
    )
    by_hold = (effects / effects.max(axis=(0, 1)).clip(min=1e-300)).max(axis=(0, 2))
    return bool(by_hold[-1] > 0.5)


def _why_not(countdown: Countdown, terms: Terms, holds: int) -> str:
    hold, ahead = terms.timing
    if holds < PATIENCE:
        return f"it is still learning, after {holds * hold:,} steps."
    remedy = "Raise strength"
    if terms.score is None:
        remedy += f", or raise response above {ahead * hold:,} if an action takes longer to show"
    if countdown.calibration.answers:
        return f"it answers the watermark, but too faintly for a promise. {remedy}."
    if not len(countdown.calibration.gains):
        return (
            f"there was nothing to bet on in {holds * hold:,} steps. Check that its reading "
            "arrives and changes, that strength is above 0, and that any model gives finite scores."
        )
    return (
        f"it has not answered the watermark in {holds * hold:,} steps. It may be forged already, "
        f"so compare it with the plant, and check that the action is applied. {remedy}. If no "
        "actuator moves it, leave it out."
    )
