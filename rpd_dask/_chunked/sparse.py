"""Lazy vectors in which few places matter, so that the client holds only those."""

import uuid
from collections.abc import Sequence

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.task_spec import Alias
from numpy.typing import DTypeLike

from .blocks import Array, is_lazy, row_blocks, task
from .execute import compute, tasks_of


def from_blocks(blocks: Sequence[Delayed], sizes: Sequence[int], dtype: DTypeLike) -> da.Array:
    """A vector with one layer of tasks, as Dask culls many layers in quadratic time."""
    name = f"blocks-{uuid.uuid4().hex}"
    graph = tasks_of(blocks)
    graph |= {(name, i): Alias((name, i), block.key) for i, block in enumerate(blocks)}
    return da.Array(graph, name, (tuple(sizes),), meta=np.empty(0, dtype))


def _true_in(block: np.ndarray, start: int) -> np.ndarray:
    return start + np.flatnonzero(block)


def true_positions(mask: Array) -> np.ndarray:
    if not is_lazy(mask):
        return np.flatnonzero(mask)
    return np.concatenate(
        compute("Flagging", *(task(_true_in, *each) for each in row_blocks(mask)))
    )


def _filled(values: np.ndarray, positions: np.ndarray, blank: np.generic, size: int) -> np.ndarray:
    vector = np.full(size, blank)
    vector[positions] = values
    return vector


def scattered(values: np.ndarray, positions: np.ndarray, blank: np.generic, like: Array) -> Array:
    """A vector that has these values at these ascending positions, and is blank elsewhere."""
    if not is_lazy(like):
        return _filled(values, positions, blank, len(like))
    sizes = like.chunks[0]
    starts = np.cumsum((0, *sizes))
    cuts = np.searchsorted(positions, starts)
    blocks = [
        task(_filled, values[first:last], positions[first:last] - start, blank, size)
        for first, last, start, size in zip(cuts, cuts[1:], starts, sizes, strict=False)
    ]
    return from_blocks(blocks, sizes, blank.dtype)
