"""Bringing together the rows of a matrix that share a key, which is their first column.

A row whose key is NaN is left out.
"""

import io
import os
import tempfile
import weakref
from collections.abc import Callable, Sequence
from operator import getitem

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from numpy.typing import ArrayLike

from .blocks import Array, is_lazy, row_blocks, shared, task
from .execution import compute, merge_layers, progress_stage
from .resources import Result, memory_budget, on_worker, thread_map

_ROWS_PER_THREAD = 2**14


class _SpilledArrays:
    """Arrays that wait on disk, so that memory never holds a whole shuffle.

    Not for a cluster: its workers spill by themselves, and must see true sizes to pace transfers.
    """

    def __init__(self, arrays: Sequence[np.ndarray]) -> None:
        handle, self.path = tempfile.mkstemp(prefix="rpd-dask-")
        weakref.finalize(self, os.unlink, self.path)
        self.starts = [0]
        with os.fdopen(handle, "wb") as file:
            for array in arrays:
                np.save(file, array)
                self.starts.append(file.tell())

    def __getitem__(self, number: int) -> "_SpilledPiece":
        return _SpilledPiece(self, number)

    def read(self, number: int) -> np.ndarray:
        with open(self.path, "rb") as file:
            file.seek(self.starts[number])
            return np.load(io.BytesIO(file.read(self.starts[number + 1] - self.starts[number])))

    def __reduce__(self) -> tuple[type, tuple[list[np.ndarray]]]:
        return list, ([self.read(number) for number in range(len(self.starts) - 1)],)


class _SpilledPiece:
    def __init__(self, spilled: _SpilledArrays, number: int) -> None:
        self.spilled, self.number = spilled, number

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        return self.spilled.read(self.number)

    def __reduce__(self) -> tuple[Callable[..., np.ndarray], tuple[np.ndarray]]:
        return np.asarray, (np.asarray(self),)  # The file goes with the process that wrote it.


def _split(rows: np.ndarray, parts: np.ndarray, count: int) -> list[np.ndarray]:
    """Rows whose part is ``count`` go nowhere."""
    order = np.argsort(parts.astype(np.min_scalar_type(count)), kind="stable")
    ends = np.bincount(parts, None, count).cumsum()[:count]
    # Copies: a view would keep all the rows in memory.
    return [rows[some] for some in np.split(order, ends)[:count]]


def _part_of(rows: np.ndarray, count: int, route: np.ndarray | None = None) -> np.ndarray:
    keyless = np.isnan(rows[:, 0])
    keys = np.where(keyless, 0, rows[:, 0]).astype(np.int64)
    return np.where(keyless, count, keys % count if route is None else route[keys])


def maybe_spill(arrays: Sequence[np.ndarray], spill: bool) -> Sequence[ArrayLike] | _SpilledArrays:
    """For a task whose results wait for those of all the others."""
    return _SpilledArrays(arrays) if spill and not on_worker() else arrays


def _scatter(
    block: np.ndarray, start: int, count: int, route: np.ndarray | None, spill: bool
) -> object:
    """Each row takes its position along, as a last column."""
    placed = np.column_stack([block, np.arange(start, start + len(block))])
    return maybe_spill(_split(placed, _part_of(block, count, route), count), spill)


def all_to_all(senders: list[Delayed], count: int) -> list[list[Delayed]]:
    """Each sender gives ``count`` pieces, one for each receiver."""
    return [[task(getitem, sender, number) for sender in senders] for number in range(count)]


def shuffle(table: da.Array, route: np.ndarray | None = None) -> list[list[Delayed]]:
    """The pieces of each part. ``route`` gives each key's part; by default, keys are spread."""
    blocks, spill = row_blocks(table), table.nbytes > 2 * memory_budget()
    count, common = len(blocks) if route is None else int(route.max()) + 1, shared(route)
    return all_to_all([task(_scatter, *block, count, common, spill) for block in blocks], count)


def _local_parts(table: np.ndarray) -> list[np.ndarray]:
    count = max(1, len(table) // _ROWS_PER_THREAD)
    return [p for p in _split(np.arange(len(table)), _part_of(table, count), count) if len(p)]


def concat_pieces(pieces: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.asarray(piece) for piece in pieces])


def _apply(function: Callable[[np.ndarray], Result], pieces: list[np.ndarray]) -> Result | None:
    rows = concat_pieces(pieces)
    return function(rows[:, :-1]) if len(rows) else None


def compute_by_key(
    stage: str, function: Callable[[np.ndarray], Result], table: Array
) -> list[Result]:
    """Compute a function of parts of the table. Each has all the rows of its keys, in order."""
    if not is_lazy(table):
        with progress_stage(stage):
            return thread_map(function, (table[rows] for rows in _local_parts(table)))
    common = shared(function)
    results = compute(stage, *(task(_apply, common, pieces) for pieces in shuffle(table)))
    return [result for result in results if result is not None]


PartFunction = Callable[
    [np.ndarray], tuple[np.ndarray, np.ndarray]
]  # A mask of rows, and their results.


def _apply_and_send_back(
    function: PartFunction, pieces: list[np.ndarray], ends: np.ndarray, columns: int
) -> object:
    rows = concat_pieces(pieces)
    if not len(rows):
        return [np.empty((0, columns + 1))] * len(ends)
    mask, results = function(rows[:, :-1])
    positions = rows[mask, -1]
    homes = np.searchsorted(ends, positions, "right")
    return _split(np.column_stack([results, positions]), homes, len(ends))


def _in_order(pieces: list[np.ndarray]) -> np.ndarray:
    rows = concat_pieces(pieces)
    return rows[np.argsort(rows[:, -1]), :-1]


def map_by_key(
    function: PartFunction, table: Array, wanted: np.ndarray | None, columns: int
) -> Array:
    """As ``compute_by_key``, but lazy, and giving a row of results for each wanted row, in order.

    The function must answer for exactly the ascending positions ``wanted``; None stands for all.
    """
    if not is_lazy(table):

        def answer(rows: np.ndarray) -> np.ndarray:
            mask, results = function(table[rows])
            return np.column_stack([results, rows[mask]])

        return _in_order([np.empty((0, columns + 1)), *thread_map(answer, _local_parts(table))])
    parts = shuffle(table)
    return map_shuffled([shared(function)] * len(parts), parts, table.chunks[0], wanted, columns)


def map_shuffled(
    functions: Sequence[Delayed],
    parts: list[list[Delayed]],
    chunks: tuple[int, ...],
    wanted: np.ndarray | None,
    columns: int,
) -> da.Array:
    """Apply to each part its own function, and bring the results back into the table's order."""
    ends = np.cumsum(chunks)
    answers = [
        task(_apply_and_send_back, *job, ends, columns)
        for job in zip(functions, parts, strict=True)
    ]
    blocks = merge_layers(
        tuple(task(_in_order, pieces) for pieces in all_to_all(answers, len(ends)))
    )
    sizes = chunks if wanted is None else np.diff(np.searchsorted(wanted, [0, *ends]))
    return da.concatenate(
        [
            da.from_delayed(block, (int(size), columns), np.float64)
            for block, size in zip(blocks, sizes, strict=True)
        ]
    )
