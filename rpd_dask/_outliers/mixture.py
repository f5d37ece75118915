"""A Gaussian mixture on logit depths, and the dip between its modes."""

from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
from scipy.special import logit

from .._chunked.ordering import Ordered
from .._kernels.mixture import fit_two_gaussians

_MOST_UNBINNED = 20_000
_BINS_PER_QUARTILE_RANGE = 500


@dataclass(frozen=True)
class Mixture:
    """One or two Gaussian components, in ascending order of their means."""

    weights: np.ndarray
    means: np.ndarray
    deviations: np.ndarray

    def log_density(self, values: np.ndarray) -> np.ndarray:
        scores = (values[:, None] - self.means) / self.deviations
        heights = np.log(self.weights / self.deviations / np.sqrt(2 * np.pi))
        return np.asarray(reduce(np.logaddexp, (heights - scores**2 / 2).T))

    def antimode(self) -> float | None:
        """Where the density is lowest between its two modes; None if it has only one."""
        # Means within two of the smaller deviation give one mode (Behboodian 1970).
        if len(self.means) < 2 or np.ptp(self.means) <= 2 * self.deviations.min():
            return None
        # Both modes lie between the means, so a rise after a fall marks the dip.
        places = np.linspace(self.means[0], self.means[1], 4001)
        slopes = np.diff(self.log_density(places))
        (dips,) = np.nonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
        return float(places[dips[0] + 1]) if len(dips) else None


def _bins_of(least: float, width: float, depths: np.ndarray) -> tuple[np.ndarray, ...]:
    """Of ascending depths: the bins that their logits fall in, with each one's count and sum."""
    values = logit(depths)
    bins = ((values - least) / width).astype(np.int64)
    starts = np.flatnonzero(np.diff(bins, prepend=-1))
    return bins[starts], np.diff(starts, append=len(bins)), np.add.reduceat(values, starts)


def _binned(depths: Ordered, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """The logits and their counts; in a large sample, the means of very fine bins."""
    if stop - start <= _MOST_UNBINNED:
        return np.concatenate(depths.by_runs(logit, start, stop)), np.ones(stop - start)
    least, lower, upper, most = logit(
        depths.at(start + np.array([0, 1, 3, 4]) * (stop - start - 1) // 4)
    )
    width = max((upper - lower) / _BINS_PER_QUARTILE_RANGE, (most - least) / 2**20, 1e-300)
    runs = depths.by_runs(partial(_bins_of, least, width), start, stop)
    bins, *totals = map(np.concatenate, zip(*runs, strict=True))
    counts, sums = (np.bincount(bins, each) for each in totals)
    return sums[counts > 0] / counts[counts > 0], counts[counts > 0]


def logit_mixture(depths: Ordered) -> Mixture | None:
    """The best by BIC of one Gaussian, two of equal variance, and two of unequal variance.

    Depths of exactly 0 and 1 have no logit, and are left out.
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
    return Mixture(weights, mean + means, np.sqrt(variances))
