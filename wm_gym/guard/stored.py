"""A guard's core, as a file has it. An array is the Base64 of its little-endian doubles.

A state file of format 2 has the open bets' coins, which format 1 lacks. Its journal has an entry
for each later step: the readings, the wanted action, any `strength`, and the coins' uniform draws.
A restart runs those steps again.
"""

import base64
from typing import Any

import numpy as np

from wm_gym.guard.calibration import SIZES
from wm_gym.guard.coins import Law, Toss
from wm_gym.guard.core import GuardCore
from wm_gym.guard.countdown import Bet, Countdown
from wm_gym.guard.models import Forecast
from wm_gym.guard.rule import Stakes
from wm_gym.guard.scores import Scorer


def learning_to_json(countdown: Countdown) -> dict[str, str]:
    """Its model and its calibration."""
    arrays = countdown.model.state() | countdown.calibration.state()
    return {name: _encoded(each) for name, each in arrays.items()}


def restore_learning(countdown: Countdown, content: Any) -> None:
    """Give a fresh countdown what `learning_to_json` gave, in this format or in format 1."""
    if not isinstance(content, dict):
        raise ValueError("a group must be an object")
    arrays = {name: _decoded(text) for name, text in content.items()}
    evidence, gain, threshold, *size = arrays["terms"].tolist()
    if not size:  # format 1 has the leverage, which was 2 over the gain
        gain, size = 2 / gain if gain > 0 else gain, [SIZES[-1]]
        arrays["terms"] = np.array([evidence, gain, threshold, *size])
    numbers = [arrays[name] for name in ("moments", "count", "features", "gains") if name in arrays]
    if not (
        np.isfinite(np.concatenate([*numbers, [evidence, gain]])).all()
        and threshold >= 1
        and gain >= 0
        and size[0] in SIZES
        and arrays["risks"].shape == arrays["gains"].shape
        and (arrays["risks"] > 0).all()
    ):
        raise ValueError("it is damaged: its numbers can't be those of a guard")
    countdown.model.restore(arrays)
    countdown.calibration.restore(arrays)


def core_to_json(core: GuardCore) -> dict[str, Any]:
    """All that it knows, with the coins of its open bets."""
    running = [
        [each.balances, each.bets, each.past, np.array(each.lesson)] for each in core.countdowns
    ]
    return {
        "groups": [learning_to_json(each) for each in core.countdowns],
        "running": _packed(running),
        "hold": _packed([core.toss, core.sizes, core.is_paused, core.held, core.marked]),
    }


def restore_core(core: GuardCore, content: dict[str, Any]) -> None:
    """Give a fresh core what `core_to_json` gave."""
    for countdown, learned in zip(core.countdowns, content["groups"], strict=True):
        restore_learning(countdown, learned)
        if "balances" in learned:  # format 1 has no coins, so its open bets can only pay
            countdown.balances = _decoded(learned["balances"]).copy()
            countdown.bets += [Bet(countdown.calibration.stakes)] * content["open_bets"]
    if "running" not in content:
        return
    for countdown, running in zip(core.countdowns, _unpacked(content["running"]), strict=True):
        countdown.balances, bets, past, lesson = running
        countdown.bets += [_bet(*bet) for bet in bets]
        countdown.past += map(tuple, past)
        countdown.lesson = list(lesson)
    toss, core.sizes, core.is_paused, core.held, core.marked = _unpacked(content["hold"])
    core.toss = toss and Toss(Law(*toss[0]), *toss[1:])


def _bet(stakes: Any, forecast: Any, fell: Any, is_marked: Any) -> Bet:
    if forecast is None:
        return Bet(stakes and Stakes(*stakes))
    law, *arrays, scorer = forecast
    forecast = Forecast(Law(*law), *arrays)._replace(scorer=scorer and Scorer(*scorer))
    return Bet(stakes and Stakes(*stakes), forecast, fell, is_marked > 0)


def _packed(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"shape": "x".join(map(str, value.shape)), "doubles": _encoded(value)}
    return [_packed(each) for each in value] if hasattr(value, "__iter__") else value


def _unpacked(value: Any) -> Any:
    if isinstance(value, dict):
        return _decoded(value["doubles"]).reshape([*map(int, value["shape"].split("x"))]).copy()
    return [_unpacked(each) for each in value] if isinstance(value, list) else value


def _encoded(array: np.ndarray) -> str:
    return base64.b64encode(array.astype("<f8").tobytes()).decode()


def _decoded(text: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(text), "<f8")
