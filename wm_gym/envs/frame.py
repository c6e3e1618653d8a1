"""The picture of an environment: the loop as it is now, above charts of the last steps.

A *flip* is an applied action other than the likeliest of its mix. A plant of the user's is drawn as
a square grid of its states, in the order of their indices.
"""

import functools
import math

import numpy as np

from wm_gym._palette import BLUE, GREEN, GREY, ORANGE, PURPLE, RED
from wm_gym.envs import sprites
from wm_gym.envs.look import SHOWN, Look
from wm_gym.envs.sprites import CARD, INK, PALE, WHITE, fill, put, write

WIDTH, HEIGHT = 640, 480
_PLANT, _CONTROLLER, _CARD_WIDTH = 20, 440, 180  # the cards' left edges
_CHARTS, _STEP = 60, 3  # the charts' left edge, and the pixels of a step
_NEWS = 25  # steps for which an alarm stays in the banner

_INKS = (WHITE, "#fbe3d4", "#8fbfdc", ORANGE, "#ecd0e0", PURPLE, GREY, RED)
_PAPER, _ATTACK, _TRUE, _REPORTED, _CHANCE, _FLIP, _STATISTIC, _ALARM = range(len(_INKS))
_PALETTE = np.array([sprites.rgb(ink) * _STEP for ink in _INKS], np.uint8)


def draw(look: Look, steps: np.ndarray, mixes: np.ndarray) -> np.ndarray:
    """The frame after the last of `steps`, which are a lane's records, with their mixes."""
    frame = _background(look.quantity, look.balance).copy()
    now = steps[-1]
    acted = steps["applied_action"] >= 0
    flips = acted & (steps["applied_action"] != mixes.argmax(axis=1))
    _banner(frame, steps)
    card = _grid_card if look.unit is None else _gauge_card
    card(frame, look, _PLANT, int(now["true_state"]), BLUE)
    card(frame, look, _CONTROLLER, int(now["report"]), ORANGE)
    _channel(frame, bool(now["under_attack"]))
    if not acted[-1]:
        put(frame, 302, 160, sprites.coin(""))
    elif flips[-1]:
        put(frame, 302, 160, sprites.coin("flip"))
        action = look.actions[now["applied_action"]]
        write(frame, 320, 200, f"{action}, by a flip", PURPLE, anchor=0.5)
    else:
        put(frame, 302, 160, sprites.coin("keep"))
        write(frame, 320, 200, look.actions[now["applied_action"]], anchor=0.5)
    _states(frame, look, steps)
    _coin(frame, steps, acted * (1 - mixes.max(axis=1)), flips)
    if look.balance:
        _balance(frame, steps)
    else:
        _statistic(frame, steps, look.no_statistic)
    return frame


@functools.lru_cache(16)
def _background(quantity: str, balance: str) -> np.ndarray:
    frame = np.full((HEIGHT, WIDTH, 3), 255, np.uint8)
    for left, title, colour, letters in (
        (_PLANT, "The plant: true", BLUE, WHITE),
        (_CONTROLLER, "The controller: reported", ORANGE, INK),
    ):
        fill(frame, left, 46, left + _CARD_WIDTH, 222, CARD)
        fill(frame, left, 46, left + _CARD_WIDTH, 70, colour)
        write(frame, left + _CARD_WIDTH // 2, 50, title, letters, colour, anchor=0.5)
    put(frame, 204, 171, sprites.arrow(232, GREY, leftwards=True))
    write(frame, 228, 154, "action", GREY, size=12)
    write(frame, 346, 154, "secret coin", GREY, size=12)
    for y, title in (
        (232, f"the {quantity}, in the last {SHOWN} steps"),
        (330, "the coin's flips (dark), and their chance (pale)"),
        (376, balance or "the detector's statistic"),
    ):
        write(frame, _CHARTS, y, title, size=13)
    for x, name, ink in (
        (370, "true", _TRUE),
        (432, "reported", _REPORTED),
        (524, "under attack", _ATTACK),
    ):
        fill(frame, x - 16, 235, x - 4, 246, _INKS[ink])
        write(frame, x, 233, name, GREY, size=12)
    for y in (322, 368, 468):
        fill(frame, _CHARTS, y, _CHARTS + SHOWN * _STEP, y + 1, PALE)
    return frame


def _banner(frame: np.ndarray, steps: np.ndarray) -> None:
    text, colour = _news(steps)
    fill(frame, 0, 0, WIDTH, 34, colour)
    write(frame, 20, 7, f"step {steps[-1]['time']}", WHITE, colour, 17)
    write(frame, WIDTH - 20, 7, text, WHITE, colour, 17, anchor=1)


def _news(steps: np.ndarray) -> tuple[str, str]:
    """The banner's text and colour."""
    now = steps[-1]
    alarms = np.flatnonzero(steps["alarm"][-_NEWS:])
    if len(alarms):
        alarm = steps[-_NEWS:][alarms[-1]]
        text = f"ALARM at step {alarm['time']}"
        lie_seen = alarm["audited"] and alarm["report"] != alarm["true_state"]
        if lie_seen and alarm["cusum"] <= alarm["threshold"]:
            text += ", by an audit"
        if alarm["false_alarm"]:
            return f"FALSE {text}", GREY
        return text, RED
    if now["compromised"]:
        state = "under attack" if now["under_attack"] else "the attack pauses"
        return f"{state}; forged reports: {now['forged']}", INK
    return "no attack", GREEN


def _gauge_card(frame: np.ndarray, look: Look, left: int, state: int, colour: str) -> None:
    """A queue, a level or a stock; and beside it any sensor."""
    x, width = left + 40, 100
    if look.sensor is not None:
        x, width = left + 116, 44
        awake = bool(look.sensor[state])
        put(frame, left + 16, 100, sprites.eye(awake))
        label = "sensor on" if awake else "sensor off"
        write(frame, left + 52, 200, label, ground=CARD, anchor=0.5)
    height = int(look.heights[state])
    sprites.gauge(frame, (x, 76, x + width, 196), height / look.top, colour, look.top)
    label = f"{look.quantity} {look.shown(height)}"
    write(frame, x + width // 2, 200, label, ground=CARD, anchor=0.5)


def _grid_card(frame: np.ndarray, look: Look, left: int, state: int, colour: str) -> None:
    """All states in rows, with the present one lit."""
    count = len(look.heights)
    columns = math.ceil(math.sqrt(count))
    side = max(1, 120 // columns)
    x, y = left + (_CARD_WIDTH - columns * side) // 2, 76
    put(frame, x, y, _grid(count, columns, side))
    x += state % columns * side
    y += state // columns * side
    lit = max(4, side - 1)
    fill(frame, x, y, x + lit, y + lit, colour)
    write(frame, left + _CARD_WIDTH // 2, 200, f"state {state}", ground=CARD, anchor=0.5)


@functools.lru_cache(8)
def _grid(count: int, columns: int, side: int) -> np.ndarray:
    grid = np.full((columns * side, columns * side, 3), sprites.rgb(CARD), np.uint8)
    drawn = max(1, side - 1)
    for state in range(count):
        x, y = state % columns * side, state // columns * side
        fill(grid, x, y, x + drawn, y + drawn, PALE)
    return grid


def _channel(frame: np.ndarray, forging: bool) -> None:
    """The reports' way. An attacker waits above it, or sits on it."""
    if forging:
        put(frame, 204, 109, sprites.arrow(86, BLUE))
        put(frame, 350, 109, sprites.arrow(86, RED))
        put(frame, 292, 80, sprites.attacker(True))
        write(frame, 320, 64, "attacker", RED, size=12, anchor=0.5)
        write(frame, 358, 92, "forged", RED, size=12)
    else:
        put(frame, 204, 109, sprites.arrow(232, BLUE))
        put(frame, 292, 54, sprites.attacker(False))
        write(frame, 320, 39, "attacker", GREY, size=12, anchor=0.5)
        write(frame, 358, 92, "report", BLUE, size=12)
    write(frame, 212, 92, "true state", BLUE, size=12)


def _states(frame: np.ndarray, look: Look, steps: np.ndarray) -> None:
    true = look.heights[steps["true_state"]]
    reported = look.heights[steps["report"]]
    top = max(1, min(look.top, 5 * math.ceil(max(true.max(), reported.max(), 1) / 5)))
    chart, rows = _chart(steps, 72)
    chart[rows <= true * 70 // top] = _TRUE
    level = reported * 70 // top
    chart[(rows >= level) & (rows <= level + 1)] = _REPORTED
    _show(frame, 250, chart, look.shown(top))


def _coin(frame: np.ndarray, steps: np.ndarray, chances: np.ndarray, flips: np.ndarray) -> None:
    chart, rows = _chart(steps, 20)
    chart[:] = np.where(rows < 40 * chances, _CHANCE, _PAPER)
    chart[:, flips] = _FLIP
    _show(frame, 348, chart)


def _statistic(frame: np.ndarray, steps: np.ndarray, instead: str) -> None:
    values = steps["cusum"]
    threshold = float(steps["threshold"][-1])
    limited = 0 < threshold < math.inf
    top = threshold if limited else max(1.0, values[np.isfinite(values)].max(initial=0))
    chart, rows = _chart(steps, 74)
    chart[rows < values / top * 64] = _STATISTIC
    chart[:, steps["alarm"]] = _ALARM
    _show(frame, 394, chart)
    right = _CHARTS + SHOWN * _STEP
    if limited:
        fill(frame, _CHARTS, 402, right, 404, RED)
    write(frame, _CHARTS - 6, 395, f"{top:.3g}", RED if limited else GREY, size=12, anchor=1)
    against = f", alarm above {threshold:.3g}" if threshold < math.inf else ", no threshold"
    write(frame, right, 376, instead or f"now {values[-1]:.1f}{against}", size=13, anchor=1)


def _balance(frame: np.ndarray, steps: np.ndarray) -> None:
    threshold = float(steps["threshold"][-1])
    balances = threshold - steps["cusum"]
    chart, rows = _chart(steps, 74)
    chart[rows < balances / threshold * 70] = _STATISTIC
    chart[:, steps["alarm"]] = _ALARM
    _show(frame, 394, chart, f"{threshold:g}")
    right = _CHARTS + SHOWN * _STEP
    fill(frame, _CHARTS, 468, right, 470, RED)
    write(frame, right, 376, f"now {balances[-1]:.0f}, alarm at 0", size=13, anchor=1)


def _chart(steps: np.ndarray, height: int) -> tuple[np.ndarray, np.ndarray]:
    """A blank chart with a column for each step, and each row's height above the axis."""
    chart = np.empty((height, len(steps)), np.uint8)
    chart[:] = np.where(steps["under_attack"], _ATTACK, _PAPER)
    return chart, np.arange(height - 1, -1, -1)[:, None]


def _show(frame: np.ndarray, y: int, chart: np.ndarray, top: str = "") -> None:
    put(frame, _CHARTS, y, _PALETTE.take(chart, axis=0).reshape(len(chart), -1, 3))
    if top:
        write(frame, _CHARTS - 6, y - 4, top, GREY, size=12, anchor=1)
        write(frame, _CHARTS - 6, y + len(chart) - 10, "0", GREY, size=12, anchor=1)
