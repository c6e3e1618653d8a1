"""Small pictures, each drawn once: words and icons. A frame only copies them."""

import functools
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont

from wm_gym._palette import GREEN, GREY, PURPLE, RED

WHITE, INK, PALE, CARD = "#ffffff", "#222222", "#c9ced4", "#eaedf0"
_FINE = 4  # icons are drawn this much larger, and then shrunk, for smooth edges


def fill(frame: np.ndarray, left: int, top: int, right: int, bottom: int, colour: str) -> None:
    """Paint a rectangle."""
    frame[top:bottom, left:right] = _row(colour, right - left)


def gauge(
    frame: np.ndarray, box: tuple[int, int, int, int], share: float, colour: str, slots: int = 0
) -> None:
    """A bar that is filled from below, and divided into its slots if there is room."""
    left, top, right, bottom = box
    fill(frame, *box, PALE)
    fill(frame, left, bottom - math.ceil((bottom - top) * share - 1e-9), right, bottom, colour)
    if 0 < 3 * slots <= bottom - top:
        frame[bottom - (bottom - top) * np.arange(1, slots + 1) // slots, left:right] = 255


def put(frame: np.ndarray, x: int, y: int, sprite: np.ndarray) -> None:
    """Copy a sprite, with its top left corner at `x, y`."""
    frame[y : y + len(sprite), x : x + sprite.shape[1]] = sprite


def write(
    frame: np.ndarray,
    x: int,
    y: int,
    text: str,
    colour: str = INK,
    ground: str = WHITE,
    size: int = 14,
    anchor: float = 0.0,
) -> None:
    """Write a line. `anchor` is 0 if `x` is its left end, 0.5 its middle, and 1 its right end."""
    line = _line(text, colour, ground, size)
    put(frame, max(0, x - int(anchor * line.shape[1])), y, line)


@functools.cache
def rgb(colour: str) -> tuple[int, ...]:
    """A colour's three bytes."""
    return ImageColor.getrgb(colour)


@functools.lru_cache(1024)
def _row(colour: str, width: int) -> np.ndarray:
    return np.full((width, 3), rgb(colour), np.uint8)  # a row is copied far faster than a pixel


@functools.lru_cache(512)
def _line(text: str, *style: Any) -> np.ndarray:
    # Numbers change at every step, so they are put together from their digits.
    return np.hstack([_word(piece, *style) for piece in re.findall(r"\d|\D+", text)])


@functools.lru_cache(512)
def _word(text: str, colour: str, ground: str, size: int) -> np.ndarray:
    font = ImageFont.load_default(size * _FINE)
    width = max(1, round(font.getlength(text) / _FINE))
    image = Image.new("RGB", (width * _FINE, (size + 4) * _FINE), ground)
    ImageDraw.Draw(image).text((0, 0), text, colour, font, stroke_width=1)
    return np.asarray(image.reduce(_FINE))


def _icon(size: int, ground: str) -> Callable[[Callable[..., None]], Callable[..., np.ndarray]]:
    """Make a function that draws on a square of 400 units return its sprite."""

    def decorate(paint: Callable[..., None]) -> Callable[..., np.ndarray]:
        @functools.cache
        def sprite(state: Any) -> np.ndarray:
            image = Image.new("RGB", (400, 400), ground)
            paint(ImageDraw.Draw(image), state)
            return np.asarray(image.resize((size, size), Image.Resampling.BOX))

        return sprite

    return decorate


@_icon(72, CARD)
def eye(draw: ImageDraw.ImageDraw, awake: bool) -> None:
    """The sensor."""
    if awake:
        draw.ellipse((10, 90, 390, 310), WHITE, INK, 16)
        draw.ellipse((115, 115, 285, 285), GREEN)
        draw.ellipse((165, 165, 235, 235), INK)
        return
    draw.arc((10, 50, 390, 270), 15, 165, GREY, 16)
    for x, y, lean in ((80, 240, -30), (160, 262, -10), (240, 262, 10), (320, 240, 30)):
        draw.line((x, y, x + lean, y + 55), GREY, 14)


@_icon(56, WHITE)
def attacker(draw: ImageDraw.ImageDraw, forging: bool) -> None:
    """A figure in a hood."""
    colour = RED if forging else PALE
    draw.pieslice((30, 250, 370, 560), 180, 360, colour)
    draw.polygon([(200, 0), (110, 90), (290, 90)], colour)
    draw.ellipse((80, 45, 320, 310), colour)
    draw.ellipse((120, 115, 280, 270), INK if forging else WHITE)
    for inner, outer in ((190, 138), (210, 262)):
        draw.polygon([(outer, 165), (inner, 190), (outer, 205)], WHITE if forging else PALE)


@_icon(36, WHITE)
def coin(draw: ImageDraw.ImageDraw, face: str) -> None:
    """The watermark's coin."""
    ground, ink = (PURPLE, WHITE) if face == "flip" else (WHITE, PURPLE)
    draw.ellipse((8, 8, 392, 392), ground, PURPLE, 22)
    draw.text((200, 200), face, ink, ImageFont.load_default(135), "mm", stroke_width=3)


@functools.cache
def arrow(length: int, colour: str, leftwards: bool = False) -> np.ndarray:
    """A stretch of a channel."""
    width, height = length * _FINE, 14 * _FINE
    image = Image.new("RGB", (width, height), WHITE)
    draw = ImageDraw.Draw(image)
    draw.line((0, height // 2, width - height, height // 2), colour, 4 * _FINE)
    draw.polygon([(width - height, 0), (width, height // 2), (width - height, height)], colour)
    return np.asarray(image.reduce(_FINE))[:, :: -1 if leftwards else 1].copy()
