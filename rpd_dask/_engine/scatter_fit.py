"""Fitting the scatter of a refined depth to a bounded sample, and choosing beta from it."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri
from sklearn.isotonic import isotonic_regression

from .._errors import InputError
from .._kernels.panels import PANEL, as_rows
from .._kernels.refined.worst_direction import supremum
from .projection_fit import identical_curves_error
from .rescaling import Rescaling, upper_median
from .robust_weights import robust_weights
from .scatter import (
    MIN_VARIANCE,
    FittedScatter,
    coordinates_and_rest,
    multiplicities,
    variance_floor,
)

_MAX_AXES = 2048
_MAX_LENGTH = 1e8  # In the sample, of a typical curve's. Longer curves are shrunk to it.
_FOLDS = 10
_MAX_KNOTS = 128


def scatter_sample_size(points: int) -> int:
    """Return how many curves the scatter is fitted to. No machine's memory may change that."""
    if points <= _MAX_AXES:
        return min(2**14, 2**23 // points)
    return int(np.clip(2**25 // points, 256, _MAX_AXES))


def fit_scatter(
    sample: np.ndarray, weights: np.ndarray, u: float, beta: float | None
) -> FittedScatter:
    """Fit a robust scatter to a sample of complete curves. ``weights`` multiply their points."""
    points = sample.shape[1]
    median = upper_median(sample)
    if (sample == median).all(axis=1).mean() > 0.5:
        raise identical_curves_error(two_sided=False)
    rescaling = replace(Rescaling.from_sample(sample, weights, "float64"), centre=median)
    rows, basis = _in_their_span(_bounded_offsets(sample, rescaling))
    curve_weights, distances = robust_weights(rows, points)
    centre = curve_weights @ rows / curve_weights.sum()
    rows -= centre
    axes, held_out = _cross_validated_axes(rows, curve_weights, np.argsort(distances))
    counts = multiplicities(len(axes), points)
    variances = _squared_mads(held_out, curve_weights, counts)
    if beta is None:
        least_mad = np.sqrt(variance_quantile(variances, counts, u)) if u else 0.0
    elif (least_mad := beta / rescaling.scale) > np.sqrt(variances[0]):
        raise InputError(
            f"No direction has a MAD of at least beta = {beta:.6g}; the largest is "
            f"{np.sqrt(variances[0]) * rescaling.scale:.6g}. Lower beta, or give u instead."
        )
    both = (coordinates_and_rest(rows, axes), held_out)
    knots = np.column_stack([_quantiles(each, variances, least_mad) for each in both])
    if basis is not None:
        axes = axes @ basis
        centre = centre @ basis
    rescaling = replace(rescaling, centre=median + centre * rescaling.scale / weights)
    return FittedScatter(rescaling, axes, variances, float(least_mad), len(sample), knots)


def _bounded_offsets(sample: np.ndarray, rescaling: Rescaling) -> np.ndarray:
    rows = as_rows(rescaling.panels(sample))[: len(sample)]
    peaks = np.abs(rows).max(axis=1, keepdims=True)
    return rows / np.maximum(1, peaks / _MAX_LENGTH)


def _in_their_span(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Return fewer curves than points as coordinates on a basis, so that no matrix is T x T."""
    if len(rows) >= rows.shape[1]:
        return rows, None
    basis, coordinates = np.linalg.qr(rows.T)
    return coordinates.T.copy(), basis.T


def _principal_axes(scatter: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the variances, from the largest down, and the axes as columns."""
    variances, axes = np.linalg.eigh(scatter)
    return variances[::-1].clip(0), axes[:, ::-1]


def _cross_validated_axes(
    rows: np.ndarray, weights: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the principal axes of centred rows, and each row's coordinates had it been held out.

    A sample varies too much along its own first axes, and too little along its last. Held-out
    curves do not. The folds are dealt in this ``order``, so that the rows' own does not count.
    """
    weighted = rows * np.sqrt(weights)[:, None]
    scatter = weighted.T @ weighted
    variances, axes = _principal_axes(scatter)
    held_out = np.empty_like(rows)
    rank = len(variances)
    for fold in range(min(_FOLDS, len(rows))):
        held = order[fold::_FOLDS]
        others = np.delete(weights, held).sum()
        centre = -weights[held] @ rows[held] / others
        left = scatter - weighted[held].T @ weighted[held] - others * np.outer(centre, centre)
        fold_variances, fold_axes = _principal_axes(left)
        held_out[held] = (rows[held] - centre) @ fold_axes
        rank = min(rank, max(1, int((fold_variances > MIN_VARIANCE * variances[0]).sum())))
    rest = np.linalg.norm(held_out[:, rank:], axis=1)
    return axes.T[:rank].copy(), np.column_stack([held_out[:, :rank], rest])


def _squared_mads(held_out: np.ndarray, weights: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the held-out variances, made to fall from axis to axis, in units of squared MADs."""
    variances = weights @ held_out**2 / weights.sum() / np.maximum(counts, 1)
    # One factor serves all axes, as for elliptical curves. Those that hardly vary have no say.
    ratios = np.median(np.abs(held_out[:, :-1]), axis=0) / np.sqrt(variances[:-1].clip(1e-300))
    say = variances[:-1] / (variances[:-1] + variances @ counts / counts.sum()) + 1e-300
    factor = max(np.average(ratios, weights=say), 1e-6)
    falling = isotonic_regression(variances, sample_weight=counts.clip(1e-9), increasing=False)
    return np.maximum(falling, MIN_VARIANCE**2 * falling[0]) * factor**2


def variance_quantile(variances: np.ndarray, counts: np.ndarray, u: float) -> float:
    """Return the u-quantile of v'Sv for v uniform on the sphere, from the eigenvalues of S.

    ``counts`` tells how often each eigenvalue occurs. This is the saddlepoint approximation for a
    ratio of quadratic forms (Lieberman 1994), with the tail formula of Barndorff-Nielsen.
    """
    variances = variances[counts > 0]
    counts = counts[counts > 0]
    if np.ptp(variances) <= 1e-4 * variances.max():
        return float(variances.min())
    relative = (variances - variances.min()) / np.ptp(variances)
    tilts = np.sinh(np.linspace(4.5, -4.5, 100))  # An even count leaves out the pole at 0.
    tilted = 1 / (1 - relative + np.exp(tilts)[:, None] * relative)
    tilted *= counts.sum() / (tilted @ counts)[:, None]
    levels = (tilted * variances) @ counts / counts.sum()
    root = np.sqrt((tilted - 1 - np.log(tilted)) @ counts)
    wald = np.sqrt((tilted - 1) ** 2 @ counts / 2)
    normal_scores = -np.sign(tilts) * (root + np.log(wald / root) / root)
    return float(np.exp(np.interp(ndtri(u), normal_scores, np.log(levels))))


def _quantiles(coordinates: np.ndarray, variances: np.ndarray, beta: float) -> np.ndarray:
    """Return 0, and then rising quantiles of the outlyingness, which lie closest in its tail."""
    n = len(coordinates)
    by_axis = np.zeros((len(variances), -(-n // PANEL) * PANEL))
    by_axis[:, :n] = coordinates.T
    falling = -np.sort(-supremum(by_axis, variances, variance_floor(variances, beta))[0][:n])
    ranks = np.unique(np.geomspace(1, n, _MAX_KNOTS).round().astype(int))
    return np.append(0, falling[ranks[::-1] - 1])
