"""The thermometer code: each number of a scaled observation fills a row of inputs from the left.

A coordinate with `k` values becomes the `k - 1` bits `value > i`. The suspicion becomes the ramps
`clip(8 * suspicion - i, 0, 1)`. A stock network can then tell a queue of 3 from one of 4.
"""

import numpy as np

from wm_gym._compiled import kernel

N_RAMPS = 8


class Thermometer:
    """The code for coordinates with so many values as `shape` has, and then any suspicion."""

    def __init__(self, shape: tuple[int, ...], has_suspicion: bool) -> None:
        self._n_coordinates = len(shape)
        self._widths = np.array([size - 1 for size in shape] + [N_RAMPS] * has_suspicion, np.uint64)
        self.size = int(self._widths.sum())

    def encode(self, scaled: np.ndarray) -> np.ndarray:
        """`[observation, input]`, from `scaled[observation, number]` in 0..1."""
        inputs = np.empty((len(scaled), self.size), np.float32)
        _fill(scaled, self._widths, self._n_coordinates, inputs)
        return inputs


@kernel
def _fill(scaled: np.ndarray, widths: np.ndarray, n_coordinates: int, inputs: np.ndarray) -> None:
    empty, full = np.float32(0), np.float32(1)
    for row in range(len(scaled)):
        first = np.uint64(0)
        for number, width in enumerate(widths):
            height = scaled[row, number] * np.float32(width)
            if number < n_coordinates:
                height = np.rint(height)
            for i in range(width):
                inputs[row, first + i] = min(max(height - np.float32(np.int32(i)), empty), full)
            first += width
