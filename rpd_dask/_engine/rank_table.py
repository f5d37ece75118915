"""The reference sample sorted at each grid point, and the ranks of curves within it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np

from .._curves.gaps import mask_incomplete
from .._dask.blocks import Array, is_lazy, map_rows
from .._dask.execution import compute, persist
from .._dask.resources import local_threads, memory_budget, slices, thread_map
from .._kernels.jit import writable
from .._kernels.ranks import count_around
from .reference import Reference

# Takes the counts below and above, each (points, curves), and the points' weights.
# Returns a row of results for each of its outputs.
Summary = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_VALUES_PER_THREAD = 2**17


def _sorted(columns: np.ndarray, n: int) -> np.ndarray:
    """Sort each row of (points, curves), and return (points, n), without the incomplete curves."""
    columns = np.array(columns, order="C")
    columns.sort()
    return np.ascontiguousarray(columns[:, :n])  # NaN sorts last.


def _summarise(
    summary: Summary, rows: np.ndarray, ordered: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Rank curves in the sorted reference, and return a summary of the ranks, (curves, outputs).

    ``rows`` is (curves, points), and ``ordered`` is (points, n).
    """
    absent, queries = np.isnan(rows[:, 0]), np.array(rows.T, order="C")
    queries[:, absent] = 0
    below, above = np.empty((2, *queries.shape))
    for t, query in enumerate(queries):
        count_around(writable(ordered[t]), query, query.argsort(), below[t], above[t])
    results = summary(below, above, weights)
    results[:, absent] = np.nan
    return results.T


def _points_at_once(n: int) -> int:
    return max(1, memory_budget() // 8 // (8 * n))


@dataclass(frozen=True)
class RankTable:
    """The reference's values, sorted at each grid point.

    ``ordered`` has a row for each grid point. If it is large, it stays with the workers.
    """

    ordered: Array

    @classmethod
    def from_reference(cls, reference: Reference) -> "RankTable":
        values, n = reference.values, reference.scan.n_complete
        if is_lazy(values) and 8 * values.size <= reference.budget // 2:
            (values,) = compute("Reading curves", values)
        if not is_lazy(values):
            columns = mask_incomplete(values).T
            parts = thread_map(lambda part: _sorted(columns[part], n), _thread_slices(values.shape))
            return cls(np.concatenate(parts))
        rows = map_rows(mask_incomplete, values, cost=1, columns=values.shape[1])
        by_point = rows.T.rechunk((_points_at_once(len(values)), -1), method="tasks")
        ordered = by_point.map_blocks(
            _sorted, n, chunks=(by_point.chunks[0], n), meta=np.empty((0, 0))
        )
        return cls(*persist("Sorting", ordered))

    @classmethod
    def from_flat(cls, flat: Array, n: int) -> "RankTable":
        return cls((flat.rechunk(_points_at_once(n) * n) if is_lazy(flat) else flat).reshape(-1, n))

    @property
    def n(self) -> int:
        return int(self.ordered.shape[1])

    def summarise(
        self,
        summary: Summary,
        outputs: int,
        values: Array,
        weights: np.ndarray,
        *,
        per_point: bool = False,
    ) -> Array:
        """Summarise each curve's ranks over runs of grid points, and put the results side by side.

        ``outputs`` is the number of results for each run or, with ``per_point``, for each point.
        ``values`` must have been through ``mask_incomplete``.
        """
        function, ordered = partial(_summarise, summary), self.ordered
        if not is_lazy(values) and not is_lazy(ordered):
            parts = _thread_slices(values.shape)
            return np.hstack(
                thread_map(lambda p: function(values[:, p], ordered[p], weights[p]), parts)
            )
        if not is_lazy(ordered):
            ordered = da.from_array(ordered, (_points_at_once(self.n), -1), name=False)
        runs = ordered.chunks[0]
        results = da.blockwise(
            *(function, "nt", da.asarray(values).rechunk({1: runs}), "nt"),
            *(ordered, "tr", da.from_array(weights, (runs,)), "t"),
            concatenate=True,
            adjust_chunks={"t": tuple(outputs * (run if per_point else 1) for run in runs)},
            meta=np.empty((0, 0)),
        ).rechunk({1: -1})
        return results if is_lazy(values) else compute("Scoring", results)[0]


def _thread_slices(shape: tuple[int, ...]) -> list[slice]:
    """Cut the grid into runs of points: enough to occupy the threads, and short enough to cache."""
    n, points = shape
    return slices(points, max(_VALUES_PER_THREAD // max(1, n), points // (16 * local_threads())))
