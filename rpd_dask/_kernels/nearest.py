"""The nearest of some examples. Unlike BLAS, it gives a row the same answer in any block."""

import numpy as np

from .jit import inlined, kernel
from .panels import PANEL, TILE, project_tile
from .simd import (
    Strip,
    at_most,
    filled,
    first_bit,
    lanes,
    larger,
    load,
    multiply_add,
    smaller,
    store,
)

_RUNS = 40  # Of examples. With so many, a row's nearest seldom share one.


@inlined
def _insert_strip(ordered: np.ndarray, strip: Strip) -> None:
    """Keep the smallest values of each lane, in order."""
    for start in range(0, len(ordered), lanes(ordered)):
        held = load(ordered, start)
        store(ordered, start, smaller(strip, held))
        strip = larger(strip, held)


@inlined
def _insert(halves: np.ndarray, places: np.ndarray, row: int, half: float, place: int) -> None:
    slot = halves.shape[1] - 1
    if half < halves[row, slot]:
        while slot and halves[row, slot - 1] > half:
            halves[row, slot], places[row, slot] = halves[row, slot - 1], places[row, slot - 1]
            slot -= 1
        halves[row, slot], places[row, slot] = half, place


@kernel
def find_nearest(
    panels: np.ndarray,
    examples: np.ndarray,
    half_squares: np.ndarray,
    halves: np.ndarray,
    places: np.ndarray,
) -> None:
    """Fill each row's nearest examples, in order, and half of ``|example|² - 2 row·example``.

    ``halves`` starts infinite. It and ``places`` have a row for each lane of the panels. The k-th
    nearest example is no farther than the k-th best run's best, which leaves few to be sorted.
    """
    n, width = len(examples), lanes(panels)
    run = TILE * max(1, n // (_RUNS * TILE))
    found = np.empty(n * width, panels.dtype)
    bests = np.empty(halves.shape[1] * width, panels.dtype)
    for curve in range(0, len(panels) * PANEL, width):
        bests[:] = np.inf
        for start in range(0, n, run):
            best = filled(panels, np.inf)
            for first in range(start, min(start + run, n), TILE):
                tile = project_tile(panels, curve, examples, first)
                for k in range(TILE):
                    i = min(first + k, n - 1)
                    strip = multiply_add(tile[k], -1.0, half_squares[i])
                    store(found, i * width, strip)
                    best = smaller(strip, best)
            _insert_strip(bests, best)
        bound = load(bests, len(bests) - width)
        for i in range(n):
            near = at_most(load(found, i * width), bound)
            while near:
                lane = first_bit(near)
                _insert(halves, places, curve + lane, found[i * width + lane], i)
                near &= near - 1
