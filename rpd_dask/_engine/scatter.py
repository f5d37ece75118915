"""Refined depth: a robust scatter of the reference, and the supremum over all directions under it.

For elliptical curves with scatter S, the MAD along a direction v is sqrt(v'Sv).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri
from sklearn.isotonic import isotonic_regression

from .._dask.disk_arrays import ArrayCache, MaybeOnDisk
from .._dask.resources import slices
from .._errors import InputError
from .._kernels.panels import PANEL, as_rows
from .._kernels.worst_direction import at_pole, coordinates_on, normalize, supremum
from .directions import undo_shrinkage
from .projection_fit import identical_curves_error
from .rescaling import Rescaling, upper_median
from .robust_weights import robust_weights

_MAX_AXES = 2048
_MAX_LENGTH = 1e8  # In the sample, of a typical curve's. Longer curves are shrunk to it.
_MIN_VARIANCE = 1e-13  # Of the largest. Below, an eigenvalue is rounding noise.
_USUAL_LEVEL = 3  # In MADs of a point.
_FOLDS = 10
_MAX_KNOTS = 128
_VALUES_PER_BATCH = 2**17


def scatter_sample_size(points: int) -> int:
    """Return how many curves the scatter is fitted to. No machine's memory may change that."""
    if points <= _MAX_AXES:
        return min(2**14, 2**23 // points)
    return int(np.clip(2**25 // points, 256, _MAX_AXES))


@dataclass(frozen=True)
class FittedScatter:
    """A centre and a scatter. Variances are squared MADs, in rescaled units, as beta is."""

    rescaling: Rescaling  # Its centre is the scatter's.
    axes: MaybeOnDisk  # Orthonormal rows, which may be fewer than the points.
    variances: np.ndarray  # Along each axis, and last along any direction at right angles to all.
    beta: float
    n_sample: int
    knots: np.ndarray  # Quantiles of the sample's outlyingness: as fitted, and as held out.

    def __len__(self) -> int:
        return len(self.axes)

    @property
    def directions(self) -> np.ndarray:
        return np.asarray(self.axes)

    @property
    def medians(self) -> np.ndarray:
        return np.zeros(len(self))

    @property
    def mads(self) -> np.ndarray:
        return np.sqrt(self.variances[:-1])

    @property
    def sides(self) -> np.ndarray:
        return np.column_stack([self.mads, self.mads])

    def with_cached_arrays(self, cache: ArrayCache) -> "FittedScatter":
        return replace(self, axes=cache.put(self.axes))

    def outlyingness(self, rows: np.ndarray) -> np.ndarray:
        """Return each curve's supremum. Its sums run in one order, whatever the other rows."""
        axes = self.directions
        floor = _floor(self.variances, self.beta)
        outlyingness = np.empty(len(rows))
        for part in slices(len(rows), _VALUES_PER_BATCH // rows.shape[1], PANEL):
            panels, shrinkage = self.rescaling.pack(rows[part])
            coordinates, peaks = coordinates_on(panels, axes)
            with np.errstate(over="ignore"):
                suprema = supremum(coordinates, self.variances, floor)[0] * peaks
            outlyingness[part] = undo_shrinkage(suprema, shrinkage)
        return outlyingness

    def held_out(self, outlyingness: np.ndarray, n: int) -> np.ndarray:
        """Return what the outlyingness of n reference curves would be, had none helped to fit."""
        fitted, held_out = self.knots.T
        within = np.minimum(outlyingness, fitted[-1])
        corrected = np.interp(within, fitted, held_out) + (outlyingness - within)
        return outlyingness + min(1, self.n_sample / n) * (corrected - outlyingness)

    def explain(self, rows: np.ndarray) -> np.ndarray:
        """Return each row's worst direction and each point's contribution, side by side."""
        panels, shrinkage = self.rescaling.pack(rows)
        coordinates, peaks = coordinates_on(panels, self.directions)
        floor = _floor(self.variances, self.beta)
        suprema, odds = supremum(coordinates, self.variances, floor)
        offsets = as_rows(panels)[: len(rows)]
        divisors = self.variances + odds[: len(rows), None] * at_pole(self.variances, floor)
        directions = self._with_least_mad(_unit(self._divided(offsets, divisors)))
        mean_variance = self.variances @ _counts(*self.axes.shape) / rows.shape[1]
        with np.errstate(over="ignore"):
            usual_level = _USUAL_LEVEL * np.sqrt(mean_variance) / peaks[: len(rows), None]
            outlyingness = undo_shrinkage(suprema * peaks, shrinkage)
        contributions = _shares(directions, offsets, usual_level) * outlyingness[:, None]
        return np.hstack([directions, contributions])

    def whitened(self, rows: np.ndarray) -> np.ndarray:
        """Return each row's offset as a unit vector, in units that make usual variation round."""
        panels = self.rescaling.panels(rows)
        normalize(panels)
        spreads = np.sqrt(self.variances + _floor(self.variances, self.beta))
        return _unit(self._divided(as_rows(panels)[: len(rows)], spreads))

    def _divided(self, offsets: np.ndarray, divisors: np.ndarray) -> np.ndarray:
        """Divide the part of each row along each axis, and the rest, by that row's divisors."""
        axes = self.directions
        coordinates = offsets @ axes.T
        divided = (coordinates / divisors[..., :-1]) @ axes
        if len(axes) < axes.shape[1]:
            divided += (offsets - coordinates @ axes) / divisors[..., -1:]
        return divided

    def _with_least_mad(self, directions: np.ndarray) -> np.ndarray:
        """Turn toward the first axis any direction whose MAD falls short of beta.

        That happens to a curve with no part along that axis, for which no multiplier can add one.
        """
        axes = self.directions
        coordinates = _coordinates(directions, axes)
        floor = _floor(self.variances, self.beta)
        lack = np.maximum(floor - coordinates**2 @ self.variances, 0) / (self.variances[0] - floor)
        first = coordinates[:, 0]
        turn = np.copysign(np.sqrt(first**2 + lack), first) - first
        return _unit(directions + turn[:, None] * axes[0])


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)


def _shares(directions: np.ndarray, offsets: np.ndarray, usual_level: np.ndarray) -> np.ndarray:
    """Share out 1 among the points at which a curve departs the way that its direction points.

    The direction also sets a raised stretch against its neighbours, which are not to blame. Nor is
    a level at which the whole curve lies, as far as that is usual.
    """
    levels = np.median(offsets, axis=1, keepdims=True).clip(-usual_level, usual_level)
    parts = np.maximum(directions * (offsets - levels), 0)
    is_level = ~parts.any(axis=1)
    parts[is_level] = np.maximum(directions * offsets, 0)[is_level]
    return parts / parts.sum(axis=1, keepdims=True).clip(1e-300)


def _counts(axes: int, points: int) -> np.ndarray:
    """Return the number of dimensions that each of the variances holds for."""
    return np.append(np.ones(axes), points - axes)


def _floor(variances: np.ndarray, beta: float) -> float:
    """Return beta squared, kept clear of 0 and of the largest variance, which are poles."""
    return float(np.clip(beta**2, _MIN_VARIANCE * variances[0], (1 - 1e-9) * variances[0]))


def fit_scatter(
    sample: np.ndarray, weights: np.ndarray, u: float, beta: float | None
) -> FittedScatter:
    """Fit to a sample of complete curves. ``weights`` multiply their points."""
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
    counts = _counts(len(axes), points)
    variances = _squared_mads(held_out, curve_weights, counts)
    if beta is None:
        least_mad = np.sqrt(variance_quantile(variances, counts, u)) if u else 0.0
    elif (least_mad := beta / rescaling.scale) > np.sqrt(variances[0]):
        raise InputError(
            f"No direction has a MAD of at least beta = {beta:.6g}; the largest is "
            f"{np.sqrt(variances[0]) * rescaling.scale:.6g}. Lower beta, or give u instead."
        )
    both = (_coordinates(rows, axes), held_out)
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


def _coordinates(rows: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return each row's coordinates on the axes, and last the length of what is left."""
    coordinates = rows @ axes.T
    return np.column_stack([coordinates, np.linalg.norm(rows - coordinates @ axes, axis=1)])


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
        rank = min(rank, max(1, int((fold_variances > _MIN_VARIANCE * variances[0]).sum())))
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
    return np.maximum(falling, _MIN_VARIANCE**2 * falling[0]) * factor**2


def variance_quantile(variances: np.ndarray, counts: np.ndarray, u: float) -> float:
    """Return the u-quantile of v'Sv for v uniform on the sphere, from the eigenvalues of S.

    ``counts`` tells how often each eigenvalue occurs. This is the saddlepoint approximation for a
    ratio of quadratic forms (Lieberman 1994), with the tail formula of Barndorff-Nielsen.
    """
    variances = variances[counts > 0]
    counts = counts[counts > 0]
    if np.ptp(variances) <= 1e-4 * variances.max():
        return float(variances.min())
    relative = variances / variances.max()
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
    falling = -np.sort(-supremum(by_axis, variances, _floor(variances, beta))[0][:n])
    ranks = np.unique(np.geomspace(1, n, _MAX_KNOTS).round().astype(int))
    return np.append(0, falling[ranks[::-1] - 1])
