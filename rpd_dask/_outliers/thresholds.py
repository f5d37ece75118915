"""Rules that turn a sample of depths into the depth below which a curve is an outlier."""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logit, stdtrit

from .._models.parts import FenceScale, Threshold
from .mixture import Mixture, fit_mixture

RULES = ("auto", "mixture", "fence")
ALPHA, MAX_SHARE = 0.00005, 0.2

_GAUSSIAN_QUARTILE_RANGE = 1.349
_CORE = 3.0  # Standard deviations, by the quartiles, within which values set the fence.
_CORE_DEVIATION = 0.9866  # Of a standard Gaussian cut off there.
_CORE_EFFICIENCY = 0.8  # The core of n values is about as precise as 0.8 n whole ones.


def logit_mixture(depths: np.ndarray) -> Mixture | None:
    """Depths of exactly 0 and 1 have no logit, and are left out."""
    inside = depths[(depths > 0) & (depths < 1)].astype(np.float64, copy=False)
    return fit_mixture(logit(inside, out=inside))


def _mixture(depths: np.ndarray, max_share: float) -> Threshold:
    mixture = logit_mixture(depths)
    antimode = mixture.antimode() if mixture else None
    if antimode is None:
        return Threshold(-np.inf, "mixture", "The logit depths have a single mode.")
    threshold = float(expit(antimode))
    share = np.mean(depths < threshold)
    if share > max_share:
        reason = f"The lower mode holds {share:.0%} of the curves, too many for outliers."
        return Threshold(-np.inf, "mixture", reason)
    reason = f"The logit depths have two modes, and {share:.1%} of the curves lie below the dip."
    return Threshold(threshold, "mixture", reason)


def _fence(depths: np.ndarray, alpha: float, scale: FenceScale) -> Threshold:
    """The quartiles find the core of the sample, whose own mean and deviation are less noisy.

    Student's t, in place of the normal quantile, allows for the noise that remains.
    """
    n, oddness = len(depths), scale.oddness(depths)
    lower, median, upper = np.quantile(oddness, [0.25, 0.5, 0.75], overwrite_input=True)
    if lower == upper:
        reason = "Half of the depths are equal, which leaves no scale for a fence."
        return Threshold(-np.inf, "fence", reason)
    width = _CORE * (upper - lower) / _GAUSSIAN_QUARTILE_RANGE
    # In place, as the sample may fill much of the memory.
    core = (oddness >= median - width) & (oddness <= median + width)
    size, mean = core.sum(), oddness.mean(where=core)
    oddness -= mean
    deviation = np.sqrt(np.square(oddness, out=oddness, where=core).sum(where=core) / (size - 1))
    reach = -stdtrit(_CORE_EFFICIENCY * n, alpha / n)
    fence = mean + reach * deviation / _CORE_DEVIATION
    reason = f"The fence stands {reach:.1f} robust standard deviations beyond the typical curve."
    return Threshold(float(scale.depth_at(fence)), "fence", reason)


def choose_threshold(
    depths: np.ndarray, rule: str, alpha: float, max_share: float, scale: FenceScale
) -> Threshold:
    """NaN depths are ignored. ``auto`` flags what either rule flags."""
    depths = depths[~np.isnan(depths)] if np.isnan(depths).any() else depths
    chosen = _choose(depths, rule, alpha, max_share, scale)
    # Another library's scores may be negative; a depth is not.
    return replace(chosen, depth=max(chosen.depth, 0.0)) if depths.min() >= 0 else chosen


def _choose(
    depths: np.ndarray, rule: str, alpha: float, max_share: float, scale: FenceScale
) -> Threshold:
    if rule != "auto":
        return _mixture(depths, max_share) if rule == "mixture" else _fence(depths, alpha, scale)
    mixture, fence = _mixture(depths, max_share), _fence(depths, alpha, scale)
    if mixture.depth > fence.depth:
        return Threshold(mixture.depth, "mixture", f"{mixture.reason} The fence lies further out.")
    return Threshold(fence.depth, "fence", f"{mixture.reason} {fence.reason}")
