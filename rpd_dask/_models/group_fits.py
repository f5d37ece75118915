"""Fitting a model to each group of curves, and applying each to its own."""

import threading
import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from itertools import pairwise

import dask.array as da
import numpy as np

from .._chunked.blocks import Array, block_rows, is_lazy, map_rows, shared, with_columns
from .._chunked.resources import Result, memory_budget, one_thread, thread_map
from .._chunked.shuffle import answered, parts_of
from .._curves.curves import Curves
from .._curves.gaps import checked_block
from .._curves.grid import Grid
from .._curves.labels import members
from .._engine.directions import reusing_draws
from .._errors import InputError, SkippedGroupWarning
from .._text import listing
from .adapters import DepthLike
from .each_group import Grouping, for_each_group, route_of
from .interface import Model
from .scorer import DirectionPools

_FEW_GROUPS = 64  # So many models may travel to every worker.

Method = Callable[[Model, Curves], Array]
Fit = Callable[[Curves, DirectionPools], Result]


def _attempt(fit: Fit[Result], curves: Curves, pools: DirectionPools) -> Result | InputError:
    try:
        return fit(curves, pools)
    except InputError as error:
        return error.with_traceback(None)


def _fit_batch(fit: Fit[Result], grid: Grid, groups: Iterable[Array]) -> list[Result | InputError]:
    pools: DirectionPools = {}
    with reusing_draws():
        return [_attempt(fit, Curves.bare(values, grid), pools) for values in groups]


def fit_groups(
    fit: Fit[Result],
    curves: Curves,
    grouping: Grouping,
    on_arrival: Callable[[int, Result], None] | None = None,
) -> tuple[dict[Hashable, Result], dict[Hashable, str]]:
    """Each group's fit, and the reason for each that has none.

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
        message = f"No depth for the groups {listing(errors)}; see skipped_ for the reasons."
        warnings.warn(message, SkippedGroupWarning, stacklevel=4)
    return fits, {name: str(error) for name, error in errors.items()}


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
    table, count = da.asarray(with_columns(curves.values, codes)), len(estimators)
    if strict:
        table = map_rows(checked_block, table, cost=1, columns=table.shape[1])
    size = -(-len(curves) // count)
    if count <= _FEW_GROUPS or not 0 < size <= block_rows(table.shape[1], memory_budget()) // 8:
        return map_rows(
            partial(_apply_to_block, applying(estimators)), table, cost=1, columns=columns
        )
    # Many small groups: each model goes only to the task that gets its curves.
    route = route_of(np.full(count, size), table.shape[1])
    edges = np.searchsorted(route, np.arange(route[-1] + 2))
    functions = [
        shared(partial(_apply_to_part, applying(estimators[first:stop]), first))
        for first, stop in pairwise(edges)
    ]
    parts = parts_of(table, np.append(route, 0))
    results = answered(functions, parts, table.chunks[0], None, columns or 1)
    return results[:, 0] if columns is None else results
