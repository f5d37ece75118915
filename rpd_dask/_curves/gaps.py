"""Curves that hold NaN or infinity.

Scoring tasks run this module, which spares the workers from importing scikit-learn.
"""

import math
from collections.abc import Callable
from itertools import chain

import numpy as np

from .._dask.blocks import Array, compute_blocks, map_rows
from .._dask.execution import compute
from .._errors import InputError

RowTest = Callable[[np.ndarray], np.ndarray]  # From curves to a mask of them.


def complete_rows(block: np.ndarray, start: int = 0) -> np.ndarray:
    return np.asarray(np.isfinite(block).all(axis=1))


def mask_incomplete(block: np.ndarray, start: int = 0) -> np.ndarray:
    """Return the curves in float64, with NaN throughout any that lacks a value."""
    complete = complete_rows(block)
    block = block.astype(np.float64, copy=False)
    return block if complete.all() else np.where(complete[:, None], block, np.nan)


def completeness(values: Array) -> np.ndarray:
    """Tell whether each curve is free of NaN and infinity."""
    return compute("Checking curves", map_rows(complete_rows, values, cost=1, dtype=bool))[0]


def _first_incomplete_in(block: np.ndarray, start: int) -> list[int]:
    return (start + np.flatnonzero(~complete_rows(block))[:1]).tolist()


def first_incomplete(values: Array) -> int | None:
    return min(
        chain(*compute_blocks("Checking curves", _first_incomplete_in, values)), default=None
    )


def _count_failing(block: np.ndarray, start: int, test: RowTest) -> int:
    return int(np.count_nonzero(~test(block)))


def count_failing(values: Array, test: RowTest) -> int:
    return sum(compute_blocks("Checking curves", _count_failing, values, test))


def incomplete_error(curve: str) -> InputError:
    return InputError(
        f"The curves contain NaN or infinity, first in {curve}. Fill or drop such curves, "
        "or leave them unscored with --missing drop, or missing='omit' on the depth. Projection "
        "depth can also score them on what they have, with --missing impute or missing='impute'."
    )


def require_complete_block(block: np.ndarray, start: int) -> None:
    if not (complete := complete_rows(block)).all():
        raise incomplete_error(f"curve {start + int(np.argmin(complete))}")


def checked_block(block: np.ndarray, start: int) -> np.ndarray:
    require_complete_block(block, start)
    return block


def score_block(
    function: Callable[[np.ndarray], np.ndarray], strict: bool, block: np.ndarray, start: int
) -> np.ndarray:
    if strict:
        require_complete_block(block, start)
    return function(block)


def gap_shares(gaps: np.ndarray) -> np.ndarray:
    """Return the share of gaps in each row. They are few, and NumPy is slow to sum short rows."""
    rows = np.flatnonzero(gaps) // gaps.shape[1]
    return np.bincount(rows, minlength=len(gaps)) / gaps.shape[1]


def is_flat(values: np.ndarray, channels: int) -> np.ndarray:
    """Tell whether each of the (curves, length) has one value in each channel."""
    values = values.reshape(len(values), channels, math.prod(values.shape[1:]) // channels)
    first, middle = values[:, 0, 0], values[:, 0, values.shape[2] // 2]
    flat = ~((first < middle) | (first > middle))  # This rules out most, at little cost.
    some = values[flat]
    flat[flat] = (np.fmax.reduce(some, axis=2) == np.fmin.reduce(some, axis=2)).all(axis=1)
    return np.asarray(flat)
