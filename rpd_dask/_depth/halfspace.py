"""Regularized halfspace depth."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigh

from .._base.depth import DepthEstimator
from .._base.saving import State
from .._curves.curves import Curves
from .._curves.gaps import complete_rows, mask_incomplete
from .._dask.blocks import Array, is_lazy, plan_chunks, row_blocks, shared, task, tree_reduce
from .._dask.execution import compute
from .._dask.resources import (
    even_parts,
    local_threads,
    memory_budget,
    slices,
    thread_map,
    total_threads,
)
from .._engine.directions import MAIN, draw, require_room_for
from .._engine.median_mad import channel_scales
from .._engine.rescaling import Rescaling
from .._errors import InputError
from .._kernels.jit import writable
from .._kernels.ranks import lower_halfspace_counts, ordered_matmul
from .._validation import Seed, check_integer, check_number, seed_from

MAX_POINTS = 2_500  # A covariance matrix then takes 50 MB.


def _moments(block: np.ndarray, rescaling: Rescaling) -> np.ndarray:
    """Return the sums of products of the complete curves, with a constant 1 as their last point.

    ``block`` is (curves, points), and the result (points + 1, points + 1).
    """
    with np.errstate(over="ignore", invalid="ignore"):
        rows = rescaling.offsets(block[complete_rows(block)])
        rows = np.column_stack([rows, np.ones(len(rows))])
        return rows.T @ rows


def _covariance(values: Array, rescaling: Rescaling) -> np.ndarray:
    if is_lazy(values):
        common = shared(rescaling)
        parts = [task(_moments, block, common) for block, _ in row_blocks(values)]
        (moments,) = compute("Covariance", tree_reduce(sum, parts))
    else:
        moments = sum(_moments(block, rescaling) for block, _ in row_blocks(values))
    if not np.isfinite(moments).all():
        raise InputError("Some curves are so large that the covariance overflows. Leave them out.")
    n, sums = moments[-1, -1], moments[-1, :-1]
    return np.asarray((moments[:-1, :-1] - np.outer(sums, sums / n)) / (n - 1))


def _scores(centre: np.ndarray, loadings: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the component scores, (curves, components), of rows that are (curves, points).

    ``loadings`` is (components, points).
    """
    return ordered_matmul(writable(mask_incomplete(rows) - centre), writable(loadings)).T


def _least_counts(query: np.ndarray, reference: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return, for each query, the fewest reference curves in a halfspace that starts there.

    All three arrays have a column for each component. Returns (queries,).
    """
    query, reference, directions = map(writable, (query, reference, directions))
    counts = np.full(len(query), len(reference))
    for part in slices(len(directions), 2**18 // (len(query) + len(reference))):
        ordered = ordered_matmul(reference, directions[part])
        ordered.sort()
        for column, projections in zip(
            ordered, ordered_matmul(query, directions[part]), strict=True
        ):
            lower_halfspace_counts(column, projections, counts)
    return np.where(np.isnan(query[:, 0]), np.nan, counts)


class RegularizedHalfspaceDepth(DepthEstimator):
    """Regularized halfspace depth (RHD; Yeon, Dai and López-Pintado 2025).

    The least share of reference curves in a halfspace that starts at the curve, over random
    directions in the leading principal components whose RKHS norm is not too large.

    Parameters
    ----------
    u : float in [0, 1), default 0.001
        The share of the directions, those of the largest norm, to leave out.
    n_components : int, default 6
        Fewer are used if the curves span fewer dimensions.
    n_directions : int, default 1_000
        Directions to draw.
    missing, random_state, grid, channel, dim : optional
        As for :class:`ProjectionDepth`.

    Attributes
    ----------
    eigenvalues_ : ndarray
        Of the covariance operator; a grid without positions is taken to span [0, 1].
    directions_ : ndarray
        The kept directions, as unit rows of component scores.
    lambda_ : float
        The bound on their norm.

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> curves = rpd.datasets.simulate("D1", n=100, m=1)  # The last is shifted far.
    >>> float(rpd.RegularizedHalfspaceDepth().fit_score(curves)[-1])
    0.01
    """

    _SELF_COUNT = 1

    def __init__(
        self,
        u: float = 0.001,
        n_components: int = 6,
        n_directions: int = 1_000,
        missing: str = "raise",
        random_state: Seed = 0,
        *,
        grid: ArrayLike | None = None,
        channel: Hashable | None = None,
        dim: Hashable | None = None,
    ) -> None:
        self.u = u
        self.n_components = n_components
        self.n_directions = n_directions
        self.missing = missing
        self.random_state = random_state
        self.grid = grid
        self.channel = channel
        self.dim = dim

    def _check_parameters(self, curves: Curves) -> None:
        super()._check_parameters(curves)
        check_number("u", self.u, 0, 1)
        require_room_for(
            "n_directions", self.n_directions, check_integer("n_components", self.n_components, 1)
        )
        if curves.values.shape[1] > MAX_POINTS:
            raise InputError(
                f"The limit of this depth is {MAX_POINTS:,} points. Use a coarser grid."
            )

    def _fit_one(self, curves: Curves) -> None:
        reference, grid = self._begin_fit(curves), curves.grid
        weights = np.sqrt(grid.quadrature()) / channel_scales(reference, grid)
        rescaling = Rescaling.from_sample(reference.scan.sample, weights, "float64")
        variances, axes = _leading_components(
            _covariance(curves.values, rescaling), self.n_components
        )
        self._centre, self._loadings = rescaling.centre, axes * weights / rescaling.scale

        vectors = draw(
            seed_from(self.random_state), MAIN, 0, np.empty((self.n_directions, len(axes)))
        )
        vectors *= np.sqrt(variances)
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        norms = np.sqrt((vectors**2 / variances).sum(axis=1))
        bound = np.quantile(norms, 1 - self.u, method="hazen")
        unit = rescaling.scale * np.sqrt(grid.span() / grid.points)
        self.directions_, self.lambda_ = vectors[norms <= bound], float(bound / unit)
        self.eigenvalues_ = variances * unit * unit

        (scores,) = compute("Component scores", self._component_scores(curves))
        self._scores = np.ascontiguousarray(scores[complete_rows(scores)])
        self.n_curves_ = len(self._scores)

    def _component_scores(self, curves: Curves) -> Array:
        function = partial(_scores, self._centre, self._loadings)
        return self._map(function, curves, cost=self._loadings.size, columns=len(self._loadings))

    def _score_one(self, curves: Curves) -> Array:
        query, directions = self._component_scores(curves), self.directions_
        if not is_lazy(query):
            parts = even_parts(len(directions), local_threads())
            count = partial(_least_counts, query, self._scores)
            counts = thread_map(count, (directions[part] for part in parts))
            return np.min(counts, axis=0) / self.n_curves_
        # Each task sorts the reference anew, so it takes as many queries as memory allows.
        query = query.rechunk(
            (plan_chunks(query.chunks[0], memory_budget() // 2 // (8 * query.shape[1])), -1)
        )
        reference = shared(self._scores)
        parts = even_parts(len(directions), 4 * total_threads())
        blocks = []
        for (block, _), size in zip(row_blocks(query), query.chunks[0], strict=True):
            tasks = [task(_least_counts, block, reference, directions[part]) for part in parts]
            blocks.append(da.from_delayed(tree_reduce(np.min, tasks, 0), (size,), np.float64))
        return curves.like_values(da.concatenate(blocks) / self.n_curves_)

    def _state(self) -> State:
        return super()._state() | {
            "centre": self._centre,
            "loadings": self._loadings,
            "eigenvalues": self.eigenvalues_,
            "directions": self.directions_,
            "lambda": self.lambda_,
            "scores": self._scores,
        }

    def _restore(self, state: State) -> None:
        super()._restore(state)
        self._centre, self._loadings = state["centre"], state["loadings"]
        self.eigenvalues_, self.directions_ = state["eigenvalues"], state["directions"]
        self.lambda_, self._scores = state["lambda"], state["scores"]


def _leading_components(covariance: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the largest variances of a covariance, (points, points), and their axes.

    The shapes are (components,) and (components, points).
    """
    points = len(covariance)
    variances, axes = eigh(covariance, subset_by_index=(max(0, points - most), points - 1))
    if variances[-1] <= 0:
        raise InputError("The curves are all identical, so they have no principal components.")
    real = np.flatnonzero(variances > 1e-13 * points * variances[-1])[::-1]
    axes = axes.T[real]
    # An eigenvector's sign is arbitrary; fix it, so that the directions do not depend on chunks.
    signs = np.where(axes @ np.sqrt(np.arange(2, points + 2)) < 0, -1, 1)
    return variances[real], axes * signs[:, None]
