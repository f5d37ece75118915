"""Random unit directions. Direction i of a stream depends on the seed and on i alone."""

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


def draw(seed: int, stream: int, start: int, directions: np.ndarray) -> np.ndarray:
    """Fill the rows from a stream that is uniform on the sphere, from ``start`` on."""
    (key,) = np.random.SeedSequence([seed, stream]).generate_state(1, np.uint64)
    thread_map(
        lambda part: fill_with_directions(key, start + part.start, directions[part]),
        slices(len(directions), _VALUES_PER_THREAD // directions.shape[1]),
    )
    return directions
