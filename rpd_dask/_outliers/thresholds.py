"""Rules that turn a sample of depths into the depth below which a curve is an outlier."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
from scipy.special import expit, logit, stdtrit

from .._base.scorer import FenceScale, Threshold
from .._dask.sorting import SortedValues
from .._kernels.mixture import fit_two_gaussians

_MAX_UNBINNED = 20_000
_BINS_PER_QUARTILE_RANGE = 500

RULES = ("auto", "mixture", "fence")
ALPHA, MAX_SHARE = 0.00005, 0.2

_GAUSSIAN_QUARTILE_RANGE = 1.349
_CORE = 3.0  # Standard deviations, by the quartiles, within which values set the fence.
_CORE_DEVIATION = 0.9866  # Of a standard Gaussian cut off there.
_CORE_EFFICIENCY = 0.8  # The core of n values is about as precise as 0.8 n whole ones.


@dataclass(frozen=True)
class GaussianMixture:
    """One or two Gaussian components, in ascending order of their means."""

    weights: np.ndarray
    means: np.ndarray
    deviations: np.ndarray

    def log_density(self, values: np.ndarray) -> np.ndarray:
        scores = (values[:, None] - self.means) / self.deviations
        heights = np.log(self.weights / self.deviations / np.sqrt(2 * np.pi))
        return np.asarray(reduce(np.logaddexp, (heights - scores**2 / 2).T))

    def antimode(self) -> float | None:
        """Return where the density is lowest between its two modes; None if it has only one."""
        # Means within two of the smaller deviation give one mode (Behboodian 1970).
        if len(self.means) < 2 or np.ptp(self.means) <= 2 * self.deviations.min():
            return None
        # Both modes lie between the means, so a rise after a fall marks the dip.
        places = np.linspace(self.means[0], self.means[1], 4001)
        slopes = np.diff(self.log_density(places))
        (dips,) = np.nonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
        return float(places[dips[0] + 1]) if len(dips) else None


def _bins_of(least: float, width: float, depths: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the bins that the logits of ascending depths fall in, and their counts and sums."""
    values = logit(depths)
    bins = ((values - least) / width).astype(np.int64)
    starts = np.flatnonzero(np.diff(bins, prepend=-1))
    return bins[starts], np.diff(starts, append=len(bins)), np.add.reduceat(values, starts)


def _binned(depths: SortedValues, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the logits and their counts; in a large sample, the means of very fine bins."""
    if stop - start <= _MAX_UNBINNED:
        return np.concatenate(depths.by_runs(logit, start, stop)), np.ones(stop - start)
    least, lower, upper, most = logit(
        depths.at(start + np.array([0, 1, 3, 4]) * (stop - start - 1) // 4)
    )
    width = max((upper - lower) / _BINS_PER_QUARTILE_RANGE, (most - least) / 2**20, 1e-300)
    runs = depths.by_runs(partial(_bins_of, least, width), start, stop)
    bins, *totals = map(np.concatenate, zip(*runs, strict=True))
    counts, sums = (np.bincount(bins, each) for each in totals)
    return sums[counts > 0] / counts[counts > 0], counts[counts > 0]


def logit_mixture(depths: SortedValues) -> GaussianMixture | None:
    """Fit one Gaussian or two to the logit depths, and return the best mixture by BIC.

    Two are tried both with equal and with unequal variance. Depths of exactly 0 and 1 have no
    logit, and are left out.
    """
    start, stop = depths.count_below(np.nextafter(0, 1)), depths.count_below(1)
    if (n := stop - start) < 2:
        return None
    points, counts = _binned(depths, start, stop)
    if not np.ptp(points):
        return None
    mean = np.average(points, weights=counts)
    variance = np.average((points - mean) ** 2, weights=counts)
    lower_half = np.clip((n / 2 - np.cumsum(counts)) / counts + 1, 0, 1)
    single = -n * (np.log(2 * np.pi * variance) + 1) - 2 * np.log(n)
    fits = [(single, np.array([[1, 0, variance]]))]
    for equal, parameters in ((True, 4), (False, 5)):
        likelihood, fit = fit_two_gaussians(points - mean, counts, lower_half, equal)
        fits.append((2 * likelihood - parameters * np.log(n), fit))
    best = max(fits, key=lambda candidate: candidate[0])[1]
    weights, means, variances = best[np.argsort(best[:, 1])].T
    return GaussianMixture(weights, mean + means, np.sqrt(variances))


def _mixture_threshold(depths: SortedValues, max_share: float) -> Threshold:
    """Return the threshold at the dip between two modes of the logit depths; -inf if none serves.

    This is RPD-OD, from section 4.1 of Bočinec, Nagy and Yeon (arXiv:2602.22877).
    """
    mixture = logit_mixture(depths)
    antimode = mixture.antimode() if mixture else None
    if antimode is None:
        return Threshold(-np.inf, "mixture", "The logit depths have a single mode.")
    threshold = float(expit(antimode))
    share = depths.count_below(threshold) / len(depths)
    if share > max_share:
        reason = f"The lower mode holds {share:.0%} of the curves, too many for outliers."
        return Threshold(-np.inf, "mixture", reason)
    below = f"{share:.1%}" if share >= 0.001 else "under 0.1%"
    reason = f"The logit depths have two modes, and {below} of the curves lie below the dip."
    return Threshold(threshold, "mixture", reason)


def _core_sums(
    transform: Callable[[np.ndarray], np.ndarray], median: float, width: float, depths: np.ndarray
) -> tuple[int, float, float]:
    """Return the count, sum and sum of squares of the transformed depths near their median."""
    offsets = transform(depths) - median
    core = offsets[np.abs(offsets) <= width]
    return len(core), core.sum(), np.square(core).sum()


def _fence_threshold(depths: SortedValues, alpha: float, scale: FenceScale) -> Threshold:
    """Return the threshold at a fence that lies far beyond the typical curve.

    The quartiles find the core of the sample, whose own mean and deviation are less noisy.

    Student's t, in place of the normal quantile, allows for the noise that remains.
    """
    n = len(depths)
    upper, median, lower = depths.quantiles([0.25, 0.5, 0.75], scale.forward)
    if lower == upper:
        reason = "Half of the depths are equal, which leaves no scale for a fence."
        return Threshold(-np.inf, "fence", reason)
    width = _CORE * (upper - lower) / _GAUSSIAN_QUARTILE_RANGE
    size, total, squares = np.sum(
        depths.by_runs(partial(_core_sums, scale.forward, median, width)), 0
    )
    mean, deviation = median + total / size, np.sqrt((squares - total**2 / size) / (size - 1))
    reach = -stdtrit(_CORE_EFFICIENCY * n, alpha / n)
    fence = mean + reach * deviation / _CORE_DEVIATION
    reason = f"The fence stands {reach:.1f} robust standard deviations beyond the typical curve."
    return Threshold(float(scale.inverse(fence)), "fence", reason)


def choose_threshold(
    depths: SortedValues, rule: str, alpha: float, max_share: float, scale: FenceScale
) -> Threshold:
    """Return the threshold that a rule sets on these depths. ``auto`` flags what either flags."""
    chosen = _choose(depths, rule, alpha, max_share, scale)
    # Another library's scores may be negative; a depth is not.
    return replace(chosen, depth=max(chosen.depth, 0.0)) if not depths.count_below(0) else chosen


def _choose(
    depths: SortedValues, rule: str, alpha: float, max_share: float, scale: FenceScale
) -> Threshold:
    if rule != "auto":
        return (
            _mixture_threshold(depths, max_share)
            if rule == "mixture"
            else _fence_threshold(depths, alpha, scale)
        )
    mixture, fence = _mixture_threshold(depths, max_share), _fence_threshold(depths, alpha, scale)
    if mixture.depth > fence.depth:
        return Threshold(mixture.depth, "mixture", f"{mixture.reason} The fence lies further out.")
    return Threshold(fence.depth, "fence", f"{mixture.reason} {fence.reason}")


def inclusive_threshold(score: float, rule: str, reason: str) -> Threshold:
    """Return the threshold that flags this very score too."""
    return Threshold(float(np.nextafter(score, 1)), rule, reason)
