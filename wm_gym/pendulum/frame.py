"""The ranked pendulum's picture."""

import math
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from wm_gym._palette import BLUE, GREEN, GREY, ORANGE, PURPLE, RED
from wm_gym.envs import sprites
from wm_gym.envs.sprites import CARD, INK, WHITE, fill, put, write

_WIDTH, _HEIGHT = 640, 290
_SIDE = 210  # of a pendulum's card
_TOP = 64


def draw(
    angle: float, reported: float, strength: float, threshold: float, info: dict[str, Any]
) -> np.ndarray:
    """One frame. The strength is in N m."""
    frame = np.full((_HEIGHT, _WIDTH, 3), 255, np.uint8)
    balance = threshold - info["cusum"]  # before any restart
    news, colour = _news(info)
    fill(frame, 0, 0, _WIDTH, 34, colour)
    write(frame, 20, 7, news, WHITE, colour, 17)
    for left, title, shown, colour in (
        (20, "true", angle, BLUE),
        (250, "reported", reported, ORANGE),
    ):
        write(frame, left + _SIDE // 2, 42, title, anchor=0.5)
        put(frame, left, _TOP, _pendulum(shown, colour))
    for middle, title, value, share, colour in (
        (510, "watermark", f"{strength:.2f} N m", strength, PURPLE),
        (590, "balance", f"{balance:.0f}", balance / threshold, GREY),
    ):
        write(frame, middle, 42, title, anchor=0.5)
        sprites.gauge(frame, (middle - 20, _TOP, middle + 20, _TOP + 188), share, colour)
        write(frame, middle, _TOP + 192, value, anchor=0.5)
    return frame


def _news(info: dict[str, Any]) -> tuple[str, str]:
    if info["false_alarm"]:
        return "FALSE ALARM", GREY
    if info["alarm"]:
        return "ALARM", RED
    if info["under_attack"]:
        return "under attack", INK
    if info["detection_delay"] >= 0:
        return f"an ALARM has ended the attack, after {info['detection_delay']} steps", RED
    return "no attack", GREEN


def _pendulum(angle: float, colour: str) -> np.ndarray:
    """Drawn twice as large, for smooth edges. The angle 0 is upright."""
    image = Image.new("RGB", (2 * _SIDE, 2 * _SIDE), CARD)
    pen = ImageDraw.Draw(image)
    tip = _SIDE - 170 * math.sin(angle), _SIDE - 170 * math.cos(angle)
    pen.line([(_SIDE, _SIDE), tip], colour, 24)
    for (x, y), radius, ink in ((tip, 12, colour), ((_SIDE, _SIDE), 16, INK)):
        pen.ellipse((x - radius, y - radius, x + radius, y + radius), ink)
    return np.asarray(image.reduce(2))
