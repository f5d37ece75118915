"""Rules that turn a sample of depths into the depth below which a curve is an outlier."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import expit, stdtrit

from .._chunked.ordering import Ordered
from .._models.parts import FenceScale, Threshold
from .mixture import logit_mixture

RULES = ("auto", "mixture", "fence")
ALPHA, MAX_SHARE = 0.00005, 0.2

_GAUSSIAN_QUARTILE_RANGE = 1.349
_CORE = 3.0  # Standard deviations, by the quartiles, within which values set the fence.
_CORE_DEVIATION = 0.9866  # Of a standard Gaussian cut off there.
_CORE_EFFICIENCY = 0.8  # The core of n values is about as precise as 0.8 n whole ones.


def _mixture(depths: Ordered, max_share: float) -> Threshold:
    mixture = logit_mixture(depths)
    antimode = mixture.antimode() if mixture else None
    if antimode is None:
        return Threshold(-np.inf, "mixture", "The logit depths have a single mode.")
    threshold = float(expit(antimode))
    share = depths.count_below(threshold) / len(depths)
    if share > max_share:
        reason = f"The lower mode holds {share:.0%} of the curves, too many for outliers."
        return Threshold(-np.inf, "mixture", reason)
    reason = f"The logit depths have two modes, and {share:.1%} of the curves lie below the dip."
    return Threshold(threshold, "mixture", reason)


def _core_sums(
    oddness: Callable[[np.ndarray], np.ndarray], median: float, width: float, depths: np.ndarray
) -> tuple[int, float, float]:
    offsets = oddness(depths) - median
    core = offsets[np.abs(offsets) <= width]
    return len(core), core.sum(), np.square(core).sum()


def _fence(depths: Ordered, alpha: float, scale: FenceScale) -> Threshold:
    """The quartiles find the core of the sample, whose own mean and deviation are less noisy.

    Student's t, in place of the normal quantile, allows for the noise that remains.
    """
    n = len(depths)
    upper, median, lower = depths.quantiles([0.25, 0.5, 0.75], scale.oddness)
    if lower == upper:
        reason = "Half of the depths are equal, which leaves no scale for a fence."
        return Threshold(-np.inf, "fence", reason)
    width = _CORE * (upper - lower) / _GAUSSIAN_QUARTILE_RANGE
    size, total, squares = np.sum(
        depths.by_runs(partial(_core_sums, scale.oddness, median, width)), 0
    )
    mean, deviation = median + total / size, np.sqrt((squares - total**2 / size) / (size - 1))
    reach = -stdtrit(_CORE_EFFICIENCY * n, alpha / n)
    fence = mean + reach * deviation / _CORE_DEVIATION
    reason = f"The fence stands {reach:.1f} robust standard deviations beyond the typical curve."
    return Threshold(float(scale.depth_at(fence)), "fence", reason)


def choose_threshold(
    depths: Ordered, rule: str, alpha: float, max_share: float, scale: FenceScale
) -> Threshold:
    """``auto`` flags what either rule flags."""
    chosen = _choose(depths, rule, alpha, max_share, scale)
    # Another library's scores may be negative; a depth is not.
    return replace(chosen, depth=max(chosen.depth, 0.0)) if not depths.count_below(0) else chosen


def _choose(
    depths: Ordered, rule: str, alpha: float, max_share: float, scale: FenceScale
) -> Threshold:
    if rule != "auto":
        return _mixture(depths, max_share) if rule == "mixture" else _fence(depths, alpha, scale)
    mixture, fence = _mixture(depths, max_share), _fence(depths, alpha, scale)
    if mixture.depth > fence.depth:
        return Threshold(mixture.depth, "mixture", f"{mixture.reason} The fence lies further out.")
    return Threshold(fence.depth, "fence", f"{mixture.reason} {fence.reason}")
