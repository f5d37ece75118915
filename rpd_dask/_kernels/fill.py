"""Filling gaps by their conditional expectation, under a covariance of a few factors plus noise."""

import numpy as np

from .jit import inlined, kernel

_LARGEST = (
    1e100  # In units of the curves' scale. Larger offsets count as this, so no sum overflows.
)


@kernel
def fill_gaps(
    rows: np.ndarray,
    order: np.ndarray,
    mean: np.ndarray,
    scales: np.ndarray,
    loadings: np.ndarray,
    noise: float,
) -> None:
    """Replace NaN in the rows that ``order`` lists. Those with equal gaps should be neighbours.

    ``(row - mean) / scales`` has the covariance ``loadings @ loadings.T + noise * I``. Each sum
    runs in one order, so a row's result does not depend on the other rows.
    """
    points, factors = loadings.shape
    is_gap = np.zeros(points, np.bool_)
    root = np.empty((factors, factors))
    latent = np.empty(factors)
    for i in order:
        has_changed = False
        for t in range(points):
            has_changed |= is_gap[t] != np.isnan(rows[i, t])
            is_gap[t] = np.isnan(rows[i, t])
        if has_changed:
            _factorize(loadings, noise, is_gap, root)
        latent[:] = 0
        for t in range(points):
            if not is_gap[t]:
                offset = min(max((rows[i, t] - mean[t]) / scales[t], -_LARGEST), _LARGEST)
                for k in range(factors):
                    latent[k] += loadings[t, k] * offset
        _solve(root, latent)
        for t in range(points):
            if is_gap[t]:
                offset = 0.0
                for k in range(factors):
                    offset += loadings[t, k] * latent[k]
                rows[i, t] = min(max(mean[t] + scales[t] * offset, -1e308), 1e308)


@inlined
def _factorize(loadings: np.ndarray, noise: float, is_gap: np.ndarray, root: np.ndarray) -> None:
    """Set the upper Cholesky root of W'W + noise * I, where W has the observed points' loadings."""
    factors = len(root)
    root[:] = 0
    for t in range(len(loadings)):
        for j in range(0 if is_gap[t] else factors):
            for k in range(factors):
                root[j, k] += loadings[t, j] * loadings[t, k]
    for j in range(factors):
        pivot = np.sqrt(max(root[j, j], 0.0) + noise)
        root[j, j] = pivot
        for k in range(j + 1, factors):
            root[j, k] /= pivot
        for i in range(j + 1, factors):
            for k in range(i, factors):
                root[i, k] -= root[j, i] * root[j, k]


@inlined
def _solve(root: np.ndarray, vector: np.ndarray) -> None:
    """Divide the vector, in place, by the matrix that has this upper Cholesky root."""
    for j in range(len(vector)):
        vector[j] /= root[j, j]
        for k in range(j + 1, len(vector)):
            vector[k] -= root[j, k] * vector[j]
    for j in range(len(vector) - 1, -1, -1):
        for k in range(j + 1, len(vector)):
            vector[j] -= root[j, k] * vector[k]
        vector[j] /= root[j, j]
