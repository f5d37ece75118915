"""Fitting a model to each group of curves, and applying each to its own."""

import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial

import dask.array as da
import numpy as np

from .._chunked.blocks import Array, blocks_of, is_lazy, map_rows, shared, side_by_side, task
from .._chunked.execute import announce, compute, listening
from .._chunked.resources import Result, memory_budget, one_thread, slices, thread_map
from .._curves.curves import Curves
from .._curves.gaps import require_complete_block
from .._curves.grid import Grid
from .._curves.labels import factorize, members
from .._errors import InputError, SkippedGroupWarning
from .._text import listing
from .adapters import DepthLike
from .interface import Model
from .scorer import DirectionPools

_GROUPS_PER_TASK = 32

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


def _fit_batch_alone(
    values: np.ndarray, groups: list[np.ndarray], fit: Fit[Result], grid: Grid
) -> list[Result | InputError]:
    with one_thread():
        return _fit_batch(values, groups, fit, grid)


def _batches(count: int) -> list[slice]:
    return slices(count, min(_GROUPS_PER_TASK, count // 8))


def _waves(groups: list[np.ndarray], most_rows: int) -> Iterator[list[np.ndarray]]:
    """Runs of groups that fit in memory together; a larger group is a run of its own."""
    wave: list[np.ndarray] = []
    size = 0
    for rows in groups:
        if wave and size + len(rows) > most_rows:
            yield wave
            wave, size = [], 0
        wave.append(rows)
        size += len(rows)
    yield wave


def fit_groups(
    fit: Fit[Result], curves: Curves, labels: Array, skipped: dict[Hashable, str]
) -> Iterator[tuple[Hashable, np.ndarray, Result]]:
    """Each group's name, positions and fit. Those that cannot be fitted go to ``skipped``."""
    codes, names = factorize(labels)
    places, why = members(codes, len(names)), InputError("No curve has a label.")
    for name, rows, result in zip(names, places, _fit_all(fit, curves, places), strict=False):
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


def _fit_all(
    fit: Fit[Result], curves: Curves, groups: list[np.ndarray]
) -> Iterator[Result | InputError]:
    common = (fit, curves.grid)
    if not is_lazy(in_memory := curves.values):
        batches = [groups[part] for part in _batches(len(groups))]
        for fits in thread_map(lambda batch: _fit_batch(in_memory, batch, *common), batches):
            yield from fits
        return
    most_rows, done = memory_budget() // (8 * curves.values.shape[1]), 0
    for wave in _waves(groups, most_rows) if groups else ():
        announce("Groups", done, len(groups))
        wanted = np.zeros(len(curves), bool)
        wanted[np.concatenate(wave)] = True
        subset, done = curves.subset(wanted), done + len(wave)
        if len(subset) > most_rows:
            yield _attempt(fit, subset, {})
            continue
        values = blocks_of(da.asarray(subset.values).rechunk(-1))[0]
        positions = np.flatnonzero(wanted)
        local = [np.searchsorted(positions, rows) for rows in wave]
        tasks = [
            task(_fit_batch_alone, values, *map(shared, (local[part], *common)))
            for part in _batches(len(wave))
        ]
        for fits in compute("Fitting groups", *tasks):
            yield from fits
    announce("Groups", done, len(groups))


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
    apply: Callable[[np.ndarray, np.ndarray], np.ndarray],
    strict: bool,
    block: np.ndarray,
    start: int,
) -> np.ndarray:
    """The block's first column holds the codes."""
    if strict:
        require_complete_block(block, start)
    with one_thread():
        return apply(block[:, 1:], block[:, 0].astype(np.intp))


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
    apply = partial(_apply, estimators, method, curves.grid, columns)
    if not is_lazy(curves.values):
        return apply(curves.values, np.asarray(codes))
    column = curves.like_values(codes).astype(np.float64)[:, None]
    coded = side_by_side([column, curves.values])
    return map_rows(partial(_apply_to_block, apply, strict), coded, cost=1, columns=columns)
