"""Bringing together the rows of a matrix that share a key, which is their first column.

A row whose key is NaN is left out.
"""

from collections.abc import Callable, Iterable, Sequence
from operator import getitem
from typing import Any, TypeAlias, cast

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from .all_to_all import all_to_all, concat_pieces, maybe_spill, must_spill
from .blocks import Array, from_blocks, is_lazy, row_blocks, shared, task
from .execution import compute, map_with_progress, persist
from .resources import Result, thread_map

_ROWS_PER_THREAD = 2**14

# What there is of some keys: arrays, or a task whose result holds them.
Part: TypeAlias = Sequence[np.ndarray] | Delayed
# From rows with whole keys to a mask of rows, and their results.
PartFunction: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _split(rows: np.ndarray, parts: np.ndarray, count: int) -> list[np.ndarray]:
    """Split the rows into ``count`` parts. Rows whose part is ``count`` go nowhere."""
    order = np.argsort(parts.astype(np.min_scalar_type(count)), kind="stable")
    ends = np.bincount(parts, None, count).cumsum()[:count]
    # Copies: a view would keep all the rows in memory.
    return [rows.take(some, axis=0) for some in np.split(order, ends)[:count]]


def _part_of(rows: np.ndarray, count: int, route: np.ndarray | None = None) -> np.ndarray:
    keyless = np.isnan(rows[:, 0])
    keys = np.where(keyless, 0, rows[:, 0]).astype(np.int64)
    return np.where(keyless, count, keys % count if route is None else route[keys])


def _scatter(
    block: np.ndarray, start: int, count: int, route: np.ndarray | None, numbered: bool
) -> list[np.ndarray]:
    rows = np.column_stack([block, np.arange(start, start + len(block))]) if numbered else block
    return _split(rows, _part_of(block, count, route), count)


def shuffle(
    table: da.Array,
    route: np.ndarray | None = None,
    *,
    count: int | None = None,
    numbered: bool = False,
) -> list[Delayed]:
    """Send each row to its key's part, and return a task for each part that holds its pieces.

    ``route`` gives each key's part; by default, keys are spread. ``numbered`` rows take their
    positions along, as a last column.
    """
    blocks, common = row_blocks(table), shared(route)
    count = count or (len(blocks) if route is None else int(route.max()) + 1)
    jobs = [(*block, count, common, numbered) for block in blocks]
    return all_to_all(_scatter, jobs, count, table.nbytes)


def _local_parts(table: np.ndarray) -> list[np.ndarray]:
    count = max(1, len(table) // _ROWS_PER_THREAD)
    return [p for p in _split(np.arange(len(table)), _part_of(table, count), count) if len(p)]


def _by_key(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return these rows of the table with each key's side by side, which suits the cache."""
    return table.take(rows[np.argsort(table[rows, 0], kind="stable")], axis=0)


def _join(pieces: Iterable[np.ndarray], spill: bool) -> Sequence[np.ndarray]:
    rows = concat_pieces(pieces)
    return maybe_spill([_by_key(rows, np.arange(len(rows)))], spill)


def split_by_key(stage: str, table: Array) -> Sequence[Part]:
    """Split a table into parts to go through more than once.

    Each holds one matrix, with all the rows of its keys.
    """
    if not is_lazy(table):
        return thread_map(lambda rows: [_by_key(table, rows)], _local_parts(table))
    spill = must_spill(table.nbytes)
    return persist(stage, *(task(_join, pieces, spill) for pieces in shuffle(table)))


def _apply(function: Callable[..., Result], held: Sequence[np.ndarray], *own: object) -> Result:
    return function(*held, *own)


def _tasks(function: Callable[..., object], jobs: Iterable[Sequence[Any]]) -> list[Delayed]:
    common = shared(function)
    return [task(_apply, common, part, *map(shared, own)) for part, *own in jobs]


def compute_parts(
    stage: str, function: Callable[..., Result], parts: Sequence[Part], *own: Sequence[object]
) -> list[Result]:
    """Compute ``function(*its_arrays, *its_own_arguments)`` for each part."""
    jobs = list(zip(parts, *own, strict=True))
    if isinstance(parts[0], Delayed):
        return list(compute(stage, *_tasks(function, jobs)))
    return map_with_progress(stage, lambda job: _apply(function, *job), jobs)


def _kept(both: tuple[object, Sequence[np.ndarray]], spill: bool) -> Sequence[np.ndarray]:
    return maybe_spill(both[1], spill)


def map_parts(
    stage: str,
    function: Callable[..., tuple[Result, Sequence[np.ndarray]]],
    nbytes: int,
    parts: Sequence[Part],
    *own: Sequence[object],
) -> tuple[Sequence[Result], Sequence[Part]]:
    """Apply a function that gives a result and a new part to each part, and return both lists.

    The function is called as in ``compute_parts``. The new parts take ``nbytes`` in all.
    """
    if not isinstance(parts[0], Delayed):
        results, kept = zip(*compute_parts(stage, function, parts, *own), strict=True)
        return results, kept
    both = _tasks(function, zip(parts, *own, strict=True))
    firsts, spill = [task(getitem, each, 0) for each in both], must_spill(nbytes)
    held = persist(stage, *firsts, *(task(_kept, each, spill) for each in both))
    return compute(stage, *held[: len(both)]), held[len(both) :]


def _send_home(
    function: Callable[..., np.ndarray], ends: np.ndarray, *job: Any
) -> list[np.ndarray]:
    rows = _apply(function, *job)
    return _split(rows, np.searchsorted(ends, rows[:, -1], "right"), len(ends))


def _in_order(pieces: Iterable[np.ndarray], positions: range | np.ndarray) -> np.ndarray:
    """Return a row for each of these ascending positions: NaN where none has come."""
    rows = concat_pieces(pieces)
    placed, own = np.full((len(positions), rows.shape[1] - 1), np.nan), rows[:, -1].astype(np.intp)
    places = own - positions.start if isinstance(positions, range) else positions.searchsorted(own)
    placed[places] = rows[:, :-1]
    return placed


def _to_blocks(
    jobs: Sequence[Sequence[object]], chunks: Sequence[int], wanted: np.ndarray | None, columns: int
) -> da.Array:
    """Return a lazy matrix of the rows that the jobs give, in the order of their positions.

    Each job is a function, its part and its other arguments.
    """
    ends = np.cumsum(chunks)
    spans = [range(end - size, end) for end, size in zip(ends, chunks, strict=True)]
    positions = spans if wanted is None else np.split(wanted, wanted.searchsorted(ends[:-1]))
    common, sizes = shared(ends), [*map(len, positions)]
    sending = [(function, common, *rest) for function, *rest in jobs]
    homes = all_to_all(_send_home, sending, len(ends), 8 * (columns + 1) * sum(sizes))
    blocks = [task(_in_order, *job) for job in zip(homes, positions, strict=True)]
    return from_blocks(blocks, sizes, np.float64, columns)


def collect_rows(
    function: Callable[..., np.ndarray],
    like: Array,
    parts: Sequence[Part],
    *own: Sequence[object],
    wanted: np.ndarray | None = None,
    columns: int = 1,
) -> Array:
    """Apply a function to each part, and return the results in the order of the rows of ``like``.

    The function gives rows of results, each with its position as a last column. Each row of
    ``like``, or each ``wanted`` one, gets its results, or NaN where there are none.
    """
    jobs = list(zip(parts, *own, strict=True))
    if not isinstance(parts[0], Delayed):
        found = thread_map(lambda job: _apply(function, *job), jobs)
        return _in_order(found, range(len(like)) if wanted is None else wanted)
    common, chunks = shared(function), cast("da.Array", like).chunks[0]
    sending = [(common, part, *map(shared, rest)) for part, *rest in jobs]
    return _to_blocks(sending, chunks, wanted, columns)


def _numbered_results(
    pieces: Iterable[np.ndarray], function: PartFunction, columns: int
) -> np.ndarray:
    rows = concat_pieces(pieces)
    if not len(rows):
        return np.empty((0, columns + 1))
    rows = _by_key(rows, np.arange(len(rows)))
    mask, results = function(rows[:, :-1])
    return np.column_stack([results, rows[mask, -1]])


def map_by_key(
    function: PartFunction, table: Array, wanted: np.ndarray | None, columns: int
) -> Array:
    """Apply a function to the rows of whole keys, and return a row of results for each wanted row.

    The results are in order, and lazy if the table is. The function must answer for exactly the
    ascending positions ``wanted``; None stands for all.
    """
    if not is_lazy(table):

        def answer(rows: np.ndarray) -> np.ndarray:
            mask, results = function(table[rows])
            return np.column_stack([results, rows[mask]])

        found = thread_map(answer, _local_parts(table))
        positions = range(len(table)) if wanted is None else wanted
        return _in_order([np.empty((0, columns + 1)), *found], positions)
    parts = shuffle(table, numbered=True)
    return map_shuffled([shared(function)] * len(parts), parts, table.chunks[0], wanted, columns)


def map_shuffled(
    functions: Sequence[Delayed],
    parts: list[Delayed],
    chunks: tuple[int, ...],
    wanted: np.ndarray | None,
    columns: int,
) -> da.Array:
    """Apply to each numbered part its own function, and bring the results back into order."""
    jobs = [(_numbered_results, (), *job, columns) for job in zip(parts, functions, strict=True)]
    return _to_blocks(jobs, chunks, wanted, columns)
