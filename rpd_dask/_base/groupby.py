"""Fitting a model to each group of curves, and applying each to its own.

The rows of a group are brought together without holding those of all groups at once.
"""

import threading
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Generic

import dask.array as da
import numpy as np

from .._curves.curves import Curves
from .._curves.gaps import checked_block
from .._curves.grid import Grid
from .._curves.grouping import FittedGroups, GroupCodes
from .._curves.labels import group_indices, map_labels
from .._dask.all_to_all import concat_pieces
from .._dask.blocks import (
    Array,
    block_rows,
    is_lazy,
    map_rows,
    prepend_columns,
    shared,
    take_rows,
    task,
)
from .._dask.execution import compute_streaming, map_with_progress, progress_callback
from .._dask.resources import Result, memory_budget, one_thread, slices, thread_map, total_threads
from .._dask.shuffle import map_shuffled, shuffle
from .._engine.directions import reusing_draws
from .._errors import InputError, SkippedGroupWarning
from .._text import format_names
from .model import DepthLike, Model
from .scorer import DirectionPools

_GROUPS_PER_THREAD = 32
_GROUPS_PER_PART = 256  # Their models make about 30 MB.
_SORTING_BYTES = 80  # What a task needs for each row, beyond its values, to tell the groups apart.

Batch = Callable[[Iterable[Array]], list[Result]]  # From the rows of some groups, a result each.

_FEW_GROUPS = 64  # So many models may travel to every worker.

Method = Callable[[Model, Curves], Array]
Fit = Callable[[Curves, DirectionPools], Result]


def _route_groups(sizes: np.ndarray, row_length: int) -> np.ndarray:
    """Return the number of the part that each group goes to.

    Parts are runs of groups: small enough for a task, and numerous enough for all threads.
    """
    most = min(block_rows(row_length, memory_budget()), sizes.sum() // (8 * total_threads()))
    route, part, rows, first = np.empty(len(sizes), np.intp), 0, 0, 0
    for group, size in enumerate(sizes.tolist()):
        if group > first and (rows + size > most or group - first == _GROUPS_PER_PART):
            part, rows, first = part + 1, 0, group
        route[group], rows = part, rows + size
    return route


@dataclass(frozen=True)
class _OpaqueList(Generic[Result]):
    """A list that Dask pickles as a whole.

    Dask would pickle a bare list item by item, each with a copy of what they share.
    """

    items: list[Result]


def _on_members(batch: Batch[Result], values: np.ndarray, groups: list[np.ndarray]) -> list[Result]:
    with progress_callback(None):
        return batch(values[rows] for rows in groups)


def _on_part(batch: Batch[Result], pieces: list[np.ndarray]) -> _OpaqueList[Result]:
    """Apply ``batch`` to the groups in one shuffled part. A row has its group's code first."""
    rows = concat_pieces(pieces)
    present, codes = np.unique(rows[:, 0], return_inverse=True)
    with one_thread():
        return _OpaqueList(_on_members(batch, rows[:, 1:], group_indices(codes, len(present))))


def for_each_group(
    stage: str,
    batch: Batch[Result],
    values: Array,
    grouping: GroupCodes,
    receive: Callable[[int, Result], None],
) -> None:
    """Apply ``batch`` to the rows of every group, and pass the results to ``receive``.

    ``receive`` gets each group's code and result: in this process, on any thread, in any order.

    One shuffle brings small groups to tasks. A group beyond the budget stays lazy, and goes alone.
    """

    def deliver(codes: Iterable[int], results: list[Result]) -> None:
        for code, result in zip(codes, results, strict=True):
            receive(int(code), result)

    count, codes = len(grouping.names), grouping.codes
    if not is_lazy(values):
        places = grouping.places
        map_with_progress(
            stage,
            lambda part: deliver(range(count)[part], _on_members(batch, values, places[part])),
            slices(count, min(_GROUPS_PER_THREAD, count // 8)),
        )
        return
    sizes = grouping.sizes()
    is_small = (sizes > 0) & (sizes <= memory_budget() // (8 * values.shape[1] + _SORTING_BYTES))
    for code in np.flatnonzero(~is_small).tolist():
        deliver([code], batch([take_rows(values, codes == code)]))
    if len(small := np.flatnonzero(is_small)):
        own = _route_groups(sizes[small], values.shape[1])
        route = np.full(count + 1, own[-1] + 1)  # The last part takes all other curves.
        route[small] = own
        table = prepend_columns(values, codes)
        if sizes[small].sum() < len(values):
            table = take_rows(table, map_labels(np.append(is_small, False).take, codes, bool))
        common, held = shared(batch), group_indices(own, own[-1] + 1)
        parts = shuffle(da.asarray(table), route)[:-1]
        tasks = [task(_on_part, common, pieces) for pieces in parts]
        compute_streaming(stage, tasks, lambda part, found: deliver(small[held[part]], found.items))


def _attempt(fit: Fit[Result], curves: Curves, pools: DirectionPools) -> Result | InputError:
    try:
        return fit(curves, pools)
    except InputError as error:
        return error.with_traceback(None)


def _fit_batch(fit: Fit[Result], grid: Grid, groups: Iterable[Array]) -> list[Result | InputError]:
    pools: DirectionPools = {}
    with reusing_draws():
        return [_attempt(fit, Curves.from_matrix(values, grid), pools) for values in groups]


def fit_groups(
    fit: Fit[Result],
    curves: Curves,
    grouping: GroupCodes,
    on_arrival: Callable[[int, Result], None] | None = None,
) -> FittedGroups[Result]:
    """Fit each group, and skip those that cannot be fitted.

    ``on_arrival`` gets a code and a fit before the others are done, on one thread at a time.
    """
    results: dict[int, Result | InputError] = {}
    lock = threading.Lock()

    def receive(code: int, result: Result | InputError) -> None:
        results[code] = result
        if on_arrival and not isinstance(result, InputError):
            with lock:
                on_arrival(code, result)

    batch = partial(_fit_batch, fit, curves.grid)
    for_each_group("Fitting groups", batch, curves.values, grouping, receive)
    named = [(name, results[code]) for code, name in enumerate(grouping.names)]
    fits = {name: each for name, each in named if not isinstance(each, InputError)}
    errors = {name: each for name, each in named if isinstance(each, InputError)}
    if not fits:
        why = next(iter(errors.values()), InputError("No curve has a label."))
        raise type(why)(f"None of the {len(named)} groups can be fitted. {why}") from why
    if errors:
        message = f"No depth for the groups {format_names(errors)}; see skipped_ for the reasons."
        warnings.warn(message, SkippedGroupWarning, stacklevel=4)
    return FittedGroups(fits, {name: str(error) for name, error in errors.items()})


def _apply(
    estimators: Sequence[DepthLike],
    method: Method,
    grid: Grid,
    columns: int | None,
    rows: np.ndarray,
    codes: np.ndarray,
) -> np.ndarray:
    result = np.full((len(rows),) if columns is None else (len(rows), columns), np.nan)

    def fill(job: tuple[DepthLike, np.ndarray]) -> None:
        estimator, places = job
        result[places] = method(Model(estimator), Curves.from_matrix(rows[places], grid))

    jobs = zip(estimators, group_indices(codes, len(estimators)), strict=True)
    thread_map(fill, [job for job in jobs if len(job[1])])
    return result


def _apply_to_block(
    apply: Callable[[np.ndarray, np.ndarray], np.ndarray], block: np.ndarray, start: int
) -> np.ndarray:
    """Call ``apply`` with a block's values and its group codes, which are its first column."""
    with one_thread():
        return apply(block[:, 1:], block[:, 0].astype(np.intp))


def _apply_to_part(
    apply: Callable[[np.ndarray, np.ndarray], np.ndarray], first: int, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask that keeps every row of a shuffled part, and the results of ``apply``.

    ``apply`` has only this part's estimators, from the code ``first`` on.
    """
    with one_thread():
        codes = np.maximum(rows[:, 0].astype(np.intp) - first, -1)
        return np.ones(len(rows), bool), apply(rows[:, 1:], codes)


def apply_by_group(
    estimators: Sequence[DepthLike],
    method: Method,
    curves: Curves,
    codes: Array,
    *,
    strict: bool,
    columns: int | None = None,
) -> Array:
    """Give each curve to the estimator at its code; -1 gets NaN. ``strict`` refuses gaps."""

    def applying(some: Sequence[DepthLike]) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        return partial(_apply, some, method, curves.grid, columns)

    if not is_lazy(curves.values):
        return applying(estimators)(curves.values, np.asarray(codes))
    if not is_lazy(codes):  # Named by their content, so that equal calls share their tasks.
        codes = da.from_array(codes, curves.values.chunks[:1])
    table, count = da.asarray(prepend_columns(curves.values, codes)), len(estimators)
    if strict:
        table = map_rows(checked_block, table, cost=1, columns=table.shape[1], pure=True)
    size = -(-len(curves) // count)
    if count <= _FEW_GROUPS or not 0 < size <= block_rows(table.shape[1], memory_budget()) // 8:
        return map_rows(
            partial(_apply_to_block, applying(estimators)),
            table,
            cost=1,
            columns=columns,
            pure=True,
        )
    # Many small groups: each model goes only to the task that gets its curves.
    route = _route_groups(np.full(count, size), table.shape[1])
    edges = np.searchsorted(route, np.arange(route[-1] + 2))
    functions = [
        shared(partial(_apply_to_part, applying(estimators[first:stop]), first))
        for first, stop in pairwise(edges)
    ]
    parts = shuffle(table, np.append(route, 0), numbered=True)
    results = map_shuffled(functions, parts, table.chunks[0], None, columns or 1)
    return results[:, 0] if columns is None else results
