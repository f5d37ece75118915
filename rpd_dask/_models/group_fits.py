"""Fitting a model to each group of curves, and applying each to its own."""

import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, pairwise
from typing import Generic

import dask.array as da
import numpy as np

from .._chunked.blocks import (
    Array,
    block_rows,
    is_lazy,
    map_rows,
    shared,
    side_by_side,
    take_rows,
    task,
)
from .._chunked.execute import listening, staged_map, streamed
from .._chunked.resources import (
    Result,
    memory_budget,
    one_thread,
    slices,
    thread_map,
    total_threads,
)
from .._chunked.shuffle import answered, joined, parts_of
from .._curves.curves import Curves
from .._curves.gaps import checked_block
from .._curves.grid import Grid
from .._curves.labels import factorize, members
from .._errors import InputError, SkippedGroupWarning
from .._text import listing
from .adapters import DepthLike
from .interface import Model
from .scorer import DirectionPools

_GROUPS_PER_TASK = 32
_GROUPS_PER_PART = 256  # Their models make about 30 MB.
_FEW_GROUPS = 64  # So many models may travel to every worker.

Method = Callable[[Model, Curves], Array]
Fit = Callable[[Curves, DirectionPools], Result]


def _attempt(fit: Fit[Result], curves: Curves, pools: DirectionPools) -> Result | InputError:
    try:
        return fit(curves, pools)
    except InputError as error:
        return error.with_traceback(None)


def _fit_batch(
    values: np.ndarray, groups: list[np.ndarray], fit: Fit[Result], grid: Grid
) -> list[Result | InputError]:
    pools: DirectionPools = {}
    with listening(None):
        return [_attempt(fit, Curves.bare(values[rows], grid), pools) for rows in groups]


@dataclass(frozen=True)
class _Fits(Generic[Result]):
    """Dask would pickle a bare list item by item, each with a copy of the shared directions."""

    results: list[Result | InputError]


def _fit_part(pieces: list[np.ndarray], fit: Fit[Result], grid: Grid) -> _Fits[Result]:
    """A row has its group's code first, and its position last."""
    rows = joined(pieces)
    present, codes = np.unique(rows[:, 0], return_inverse=True)
    with one_thread():
        return _Fits(_fit_batch(rows[:, 1:-1], members(codes, len(present)), fit, grid))


def _route(sizes: np.ndarray, row_length: int) -> np.ndarray:
    """The part of each group: runs that are small enough for a task, and enough for all threads."""
    most = min(block_rows(row_length, memory_budget()), sizes.sum() // (8 * total_threads()))
    route, part, rows, first = np.empty(len(sizes), np.intp), 0, 0, 0
    for group, size in enumerate(sizes.tolist()):
        if group > first and (rows + size > most or group - first == _GROUPS_PER_PART):
            part, rows, first = part + 1, 0, group
        route[group], rows = part, rows + size
    return route


def _coded(curves: Curves, codes: Array) -> Array:
    return side_by_side([curves.like_values(codes).astype(np.float64)[:, None], curves.values])


def fit_groups(
    fit: Fit[Result], curves: Curves, labels: Array, skipped: dict[Hashable, str]
) -> Iterator[tuple[Hashable, np.ndarray, Result]]:
    """Each group's name, positions and fit. Those that cannot be fitted go to ``skipped``."""
    codes, names = factorize(labels)
    places, why = members(codes, len(names)), InputError("No curve has a label.")
    places = places[: len(names)]
    if is_lazy(curves.values):
        results = _fit_lazy(fit, curves, codes, places)
    else:
        results = _fit_in_memory(fit, curves.values, curves.grid, places)
    for name, rows, result in zip(names, places, results, strict=True):
        if isinstance(result, InputError):
            why = why if skipped else result
            skipped[name] = str(result)
        else:
            yield name, rows, result
    if len(skipped) == len(names):
        raise type(why)(f"None of the {len(names)} groups can be fitted. {why}") from why
    if skipped:
        message = f"No depth for the groups {listing(skipped)}; see skipped_ for the reasons."
        warnings.warn(message, SkippedGroupWarning, stacklevel=4)


def _fit_in_memory(
    fit: Fit[Result], values: np.ndarray, grid: Grid, groups: list[np.ndarray]
) -> list[Result | InputError]:
    size = min(_GROUPS_PER_TASK, len(groups) // 8)
    batches = [groups[part] for part in slices(len(groups), size)]
    fits = staged_map("Fitting groups", lambda some: _fit_batch(values, some, fit, grid), batches)
    return list(chain.from_iterable(fits))


def _fit_lazy(
    fit: Fit[Result], curves: Curves, codes: np.ndarray, groups: list[np.ndarray]
) -> list[Result | InputError]:
    """One shuffle brings each group to a task. A group beyond the budget is fitted in chunks."""
    length, sizes = curves.values.shape[1], np.array(list(map(len, groups)), np.int64)
    is_small = sizes <= memory_budget() // (8 * length)
    fits = {k: _attempt(fit, curves.subset(groups[k]), {}) for k in np.flatnonzero(~is_small)}
    if len(small := np.flatnonzero(is_small)):
        own = _route(sizes[small], length)
        route = np.full(len(groups) + 1, own[-1] + 1)  # The last part takes all other curves.
        route[small] = own
        table, wanted = _coded(curves, codes), np.append(is_small, False)[codes]
        parts = parts_of(da.asarray(table if wanted.all() else take_rows(table, wanted)), route)
        common, held = [shared(fit), shared(curves.grid)], members(own, own[-1] + 1)
        tasks = [task(_fit_part, pieces, *common) for pieces in parts[:-1]]
        for part, found in streamed("Fitting groups", tasks):
            fits.update(zip(small[held[part]], found.results, strict=True))
    return [fits[k] for k in sorted(fits)]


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
        result[places] = method(Model(estimator), Curves.bare(rows[places], grid))

    jobs = zip(estimators, members(codes, len(estimators)), strict=True)
    thread_map(fill, [job for job in jobs if len(job[1])])
    return result


def _apply_to_block(
    apply: Callable[[np.ndarray, np.ndarray], np.ndarray], block: np.ndarray, start: int
) -> np.ndarray:
    """The block's first column holds the codes."""
    with one_thread():
        return apply(block[:, 1:], block[:, 0].astype(np.intp))


def _apply_to_part(
    apply: Callable[[np.ndarray, np.ndarray], np.ndarray], first: int, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """``apply`` has only this part's estimators, from the code ``first`` on."""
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
    table, count = da.asarray(_coded(curves, codes)), len(estimators)
    if strict:
        table = map_rows(checked_block, table, cost=1, columns=table.shape[1])
    size = -(-len(curves) // count)
    if count <= _FEW_GROUPS or not 0 < size <= block_rows(table.shape[1], memory_budget()) // 8:
        return map_rows(
            partial(_apply_to_block, applying(estimators)), table, cost=1, columns=columns
        )
    # Many small groups: each model goes only to the task that gets its curves.
    route = _route(np.full(count, size), table.shape[1])
    edges = np.searchsorted(route, np.arange(route[-1] + 2))
    functions = [
        shared(partial(_apply_to_part, applying(estimators[first:stop]), first))
        for first, stop in pairwise(edges)
    ]
    parts = parts_of(table, np.append(route, 0))
    results = answered(functions, parts, table.chunks[0], None, columns or 1)
    return results[:, 0] if columns is None else results
