"""A Gaussian mixture on logit depths, and the dip between its modes."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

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
        return np.asarray(logsumexp(heights - scores**2 / 2, axis=1))

    def antimode(self) -> float | None:
        """Where the density is lowest between its two modes; None if it has only one."""
        if len(self.means) < 2:
            return None
        # Both modes lie between the means, so a rise after a fall marks the dip.
        places = np.linspace(self.means[0], self.means[1], 4001)
        slopes = np.diff(self.log_density(places))
        (dips,) = np.nonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
        return float(places[dips[0] + 1]) if len(dips) else None


def _binned(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted values and their counts; in a large sample, the means of very fine bins."""
    if len(values) <= _MOST_UNBINNED:
        return np.sort(values), np.ones(len(values))
    quartiles = np.quantile(values[:: len(values) // _MOST_UNBINNED | 1], [0.25, 0.75])
    width = max(np.ptp(quartiles) / _BINS_PER_QUARTILE_RANGE, np.ptp(values) / 2**20)
    least, size = values.min(), int(np.ptp(values) / width) + 2
    counts, sums = np.zeros((2, size))
    for part in np.array_split(values, len(values) // 2**21 + 1):  # Keeps the temporaries small.
        bins = ((part - least) / width).astype(np.intp)
        counts += np.bincount(bins, minlength=size)
        sums += np.bincount(bins, part, size)
    return sums[counts > 0] / counts[counts > 0], counts[counts > 0]


def fit_mixture(values: np.ndarray) -> Mixture | None:
    """The best by BIC of one Gaussian, two of equal variance, and two of unequal variance."""
    if len(values) < 2 or not np.ptp(values):
        return None
    points, counts = _binned(values)
    n, mean = len(values), np.average(points, weights=counts)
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
