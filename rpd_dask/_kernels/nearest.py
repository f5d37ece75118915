"""The nearest of some examples. Unlike BLAS, it gives a row the same answer in any block."""

import numpy as np

from .jit import kernel
from .panels import PANEL, TILE, project_tile
from .simd import below, filled, first_bit, lanes, load, multiply_add, store


@kernel
def find_nearest(
    panels: np.ndarray,
    examples: np.ndarray,
    half_squares: np.ndarray,
    halves: np.ndarray,
    places: np.ndarray,
) -> None:
    """Fill each row's nearest examples, in order, and half of ``|example|² - 2 row·example``.

    ``halves`` starts infinite. It and ``places`` have a row for each lane of the panels.
    """
    width, last = lanes(panels), halves.shape[1] - 1
    found, farthest = np.empty(PANEL, panels.dtype), np.empty(PANEL, panels.dtype)
    for curve in range(0, len(panels) * PANEL, width):
        store(farthest, 0, filled(panels, np.inf))
        for first in range(0, len(examples), TILE):
            tile = project_tile(panels, curve, examples, first)
            for k in range(min(TILE, len(examples) - first)):
                strip = multiply_add(tile[k], -1.0, half_squares[first + k])
                nearer = below(strip, load(farthest, 0))
                if nearer:
                    store(found, 0, strip)
                while nearer:
                    lane = first_bit(nearer)
                    row, slot = curve + lane, last
                    while slot and halves[row, slot - 1] > found[lane]:
                        halves[row, slot] = halves[row, slot - 1]
                        places[row, slot] = places[row, slot - 1]
                        slot -= 1
                    halves[row, slot], places[row, slot] = found[lane], first + k
                    farthest[lane] = halves[row, last]
                    nearer &= nearer - 1
