"""The top of a network's picture: its nodes side by side, in place of one loop."""

import math

import numpy as np

from wm_gym._palette import BLUE, GREEN, GREY, ORANGE, RED
from wm_gym.envs import sprites
from wm_gym.envs.frame import WIDTH
from wm_gym.envs.look import Look
from wm_gym.envs.sprites import CARD, PALE, WHITE, fill, gauge, put, write

_MOST = 10  # nodes that fit


def draw_nodes(
    frame: np.ndarray, look: Look, lanes: np.ndarray, nodes: np.ndarray, focus: int
) -> None:
    """Paint the nodes around `focus` over the frame's loop."""
    assert look.sensor is not None
    count = min(_MOST, len(lanes))
    first = 0 if count == len(lanes) else focus - count // 2
    width = min(75, 600 // count)
    threshold = float(lanes["threshold"][0])
    top = threshold if 0 < threshold < math.inf else max(1.0, min(nodes["cusum"].max(), 1e9))
    fill(frame, 0, 34, WIDTH, 228, WHITE)
    for place in range(count):
        k = (first + place) % len(lanes)
        lane, node = lanes[k], nodes[k]
        left = (WIDTH - count * width) // 2 + place * width
        middle = left + width // 2
        if node["under_attack"]:
            put(frame, middle - 28, 36, sprites.attacker(True))
        named = lane["alarm"] and k == nodes["cusum"].argmax()
        fill(frame, left + 2, 92, left + width - 2, 208, CARD)
        write(frame, middle, 93, f"node {k}", RED if named else GREY, CARD, 11, 0.5)
        sensor_colour = GREEN if look.sensor[lane["true_state"]] else PALE
        fill(frame, middle - 22, 109, middle + 22, 113, sensor_colour)
        shares = [look.heights[lane[key]] / look.top for key in ("true_state", "report")]
        suspicion = min(1, node["cusum"] / top)
        shares.append(1 - suspicion if look.balance else suspicion)
        bars = zip(shares, (BLUE, ORANGE, GREY), strict=True)
        for x, (share, colour) in zip((middle - 22, middle - 7, middle + 10), bars, strict=True):
            gauge(frame, (x, 117, x + 12, 203), share, colour)
    key = [
        ("sensor on", GREEN),
        ("true queue", BLUE),
        ("reported", ORANGE),
        ("own balance" if look.balance else "own statistic", GREY),
    ]
    for x, (text, colour) in zip((60, 150, 245, 330), key, strict=True):
        fill(frame, x, 214, x + 10, 224, colour)
        write(frame, x + 14, 211, text, GREY, size=12)
    write(frame, 618, 211, f"a ring of {len(lanes):,}, on one radio", GREY, size=12, anchor=1)
