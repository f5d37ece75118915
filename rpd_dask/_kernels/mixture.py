"""EM for a mixture of two univariate Gaussians."""

import math

import numpy as np

from .jit import kernel

_TOLERANCE = 1e-5  # On the relative change in log-likelihood, as in R's mclust.
_MAX_STEPS = 5000
_COLLAPSED = 1e-12  # A variance this small has collapsed onto one value.


@kernel
def fit_two_gaussians(
    values: np.ndarray, counts: np.ndarray, lower: np.ndarray, equal_variance: bool
) -> tuple[float, np.ndarray]:
    """Fit two Gaussians to ``values`` that occur ``counts`` times.

    The fit starts from ``lower``, each value's share in the lower component.

    Returns the log-likelihood, which is -inf if a variance collapsed, and a row of weight, mean
    and variance for each component.

    The three arrays are (values,). The steps are those of Dempster, Laird and Rubin (1977).
    """
    n, fit, shares = counts.sum(), np.zeros((2, 3)), lower.copy()
    likelihood = previous = -np.inf
    for _ in range(_MAX_STEPS):
        for k in range(2):
            size = total = squares = 0.0
            for i in range(len(values)):
                weight = counts[i] * (1 - shares[i] if k else shares[i])
                size, total = size + weight, total + weight * values[i]
                squares += weight * values[i] ** 2
            fit[k, 0], fit[k, 1] = size / n, total / size
            fit[k, 2] = squares / size - fit[k, 1] ** 2
        if equal_variance:
            fit[0, 2] = fit[1, 2] = fit[0, 0] * fit[0, 2] + fit[1, 0] * fit[1, 2]
        if not (fit[0, 2] > _COLLAPSED and fit[1, 2] > _COLLAPSED):
            return -np.inf, fit
        first = math.log(fit[0, 0]) - 0.5 * math.log(2 * math.pi * fit[0, 2])
        second = math.log(fit[1, 0]) - 0.5 * math.log(2 * math.pi * fit[1, 2])
        likelihood = 0.0
        for i in range(len(values)):
            a = first - 0.5 * (values[i] - fit[0, 1]) ** 2 / fit[0, 2]
            b = second - 0.5 * (values[i] - fit[1, 1]) ** 2 / fit[1, 2]
            ratio = math.exp(-abs(a - b))
            shares[i] = (1 if a > b else ratio) / (1 + ratio)
            likelihood += counts[i] * (max(a, b) + math.log(1 + ratio))
        if abs(likelihood - previous) <= _TOLERANCE * (1 + abs(likelihood)):
            break
        previous = likelihood
    return likelihood, fit
