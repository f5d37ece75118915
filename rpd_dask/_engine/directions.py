"""Random unit directions. Direction i of a stream depends on the seed and on i alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from .._chunked.resources import memory_left, slices, thread_map
from .._errors import InputError
from .._kernels.sphere import fill_with_directions
from .._parameters import whole_number

MOST_DIRECTIONS = 10_000_000
MOST_DIRECTION_VALUES = 600_000_000
PILOT, MAIN = 0, 1
_VALUES_PER_THREAD = 2**19
_SURELY_FITS, _WORKING_ROOM = 2**28, 2**30  # Bytes.
_MOST_REUSED = 2**22  # Numbers.
# By stream and number of points: the latest seed, and the start of its directions.
_drawn: ContextVar[dict[tuple[int, int], tuple[int, np.ndarray]] | None] = ContextVar(
    "drawn", default=None
)


def require_room_for(name: str, count: int, points: int) -> None:
    if whole_number(name, count, 1, MOST_DIRECTIONS) * points > MOST_DIRECTION_VALUES:
        raise InputError(
            f"{count:,} directions of {points:,} points exceed the limit of "
            f"{MOST_DIRECTION_VALUES:,} numbers. Lower {name} or use a coarser grid."
        )


def require_memory_for(kept: int, pilot: int, points: int, precision: str) -> None:
    """The model holds its directions in float64, and scoring copies them in its own precision."""
    needed = (kept + pilot) * points * (8 + np.dtype(precision).itemsize)
    if needed > _SURELY_FITS and (needed := needed + _WORKING_ROOM) > (left := memory_left()):
        raise InputError(
            f"{kept:,} directions of {points:,} points need {needed / 1e9:.1f} GB of memory, but "
            f"this process can get {left / 1e9:.1f} GB. Lower n_directions (--directions), use a "
            "coarser grid, or give it more memory."
        )


@contextmanager
def reusing_draws() -> Iterator[None]:
    """For many small fits with one seed, of which drawing would be a good part."""
    token = _drawn.set({})
    try:
        yield
    finally:
        _drawn.reset(token)


def draw(seed: int, stream: int, start: int, directions: np.ndarray) -> np.ndarray:
    """Fill the rows from a stream that is uniform on the sphere, from ``start`` on."""
    stop, points = start + len(directions), directions.shape[1]
    if (drawn := _drawn.get()) is None or stop * points > _MOST_REUSED:
        return _draw(seed, stream, start, directions)
    own_seed, known = drawn.get((stream, points), (seed, directions[:0]))
    if own_seed != seed or len(known) < stop:
        known = _draw(seed, stream, 0, np.empty((stop + stop // 10, points)))
        drawn[stream, points] = seed, known
    directions[:] = known[start:stop]
    return directions


def _draw(seed: int, stream: int, start: int, directions: np.ndarray) -> np.ndarray:
    (key,) = np.random.SeedSequence([seed, stream]).generate_state(1, np.uint64)
    thread_map(
        lambda part: fill_with_directions(key, start + part.start, directions[part]),
        slices(len(directions), _VALUES_PER_THREAD // directions.shape[1]),
    )
    return directions
