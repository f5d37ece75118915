"""Putting the measures on one scale, and making one oddness of them."""

from dataclasses import dataclass, replace

import numpy as np

from ..._chunked.ordering import Ordered
from ..._models.parts import Threshold

_SEASONAL_REACH = 1.5  # In spreads: the most that the nearby days' own scores excuse.
_TOP_SHARE, _TOP_CAP, _USUAL_TOP = 0.05, 3.0, 2.0
_SHARPNESS = 1.5
_LEAST_SPREAD = 0.02
_MATERIAL = 0.15  # Where scores hardly vary, a curve must still score materially more to be odd.
_BORDERLINE, _CLEAR, _MOST_BORDERLINE = 1.9, 2.8, 0.03
_LARGEST_ODDNESS = 600.0  # Its exponential is finite.


def depths_of(oddness: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(np.minimum(oddness, _LARGEST_ODDNESS)))


def default_threshold(depths: Ordered) -> Threshold:
    clear, borderline = depths_of(np.array([_CLEAR, _BORDERLINE]))
    level = np.clip(depths.quantiles([_MOST_BORDERLINE])[0], clear, borderline)
    reason = (
        f"A middling curve scores 0.5. Those below {clear:.3f} are flagged, and those below "
        f"{borderline:.3f} too while flags stay under {_MOST_BORDERLINE:.0%}."
    )
    return Threshold(float(level), "multi-view", reason)


def _centre_and_spread(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    median, high = np.quantile(values, [0.5, 0.85], axis=0)
    return median, np.maximum(high - median, _LEAST_SPREAD)


@dataclass(frozen=True)
class Combination:
    """Works on ``logs``, a column of log scores for each measure, and the nearby days' median."""

    limits: np.ndarray
    centres: np.ndarray
    factors: np.ndarray
    centre: float = 0.0
    spread: float = 1.0

    @classmethod
    def fit(cls, logs: np.ndarray, nearby: np.ndarray, weights: np.ndarray) -> "Combination":
        limits = _SEASONAL_REACH * _centre_and_spread(logs)[1]
        excused = logs - nearby.clip(-limits, limits)
        centres, spreads = _centre_and_spread(excused)
        # A measure in which some curves stand well clear of the rest counts for more.
        top = np.sort((excused - centres) / spreads, axis=0)[-max(2, int(_TOP_SHARE * len(logs))) :]
        clarity = top.clip(1, _TOP_CAP).mean(axis=0) / _USUAL_TOP
        partial = cls(limits, centres, weights * clarity / np.hypot(spreads, _MATERIAL))
        centre, spread = _centre_and_spread(partial.oddness(logs, nearby))
        return replace(partial, centre=float(centre), spread=max(float(spread), 1.0))

    def each(self, logs: np.ndarray, nearby: np.ndarray) -> np.ndarray:
        return (logs - nearby.clip(-self.limits, self.limits) - self.centres) * self.factors

    def oddness(self, logs: np.ndarray, nearby: np.ndarray) -> np.ndarray:
        """A soft maximum of the measures: 0 for a middling curve, and up to 1 for most."""
        soft = np.logaddexp.reduce(_SHARPNESS * self.each(logs, nearby), axis=1) / _SHARPNESS
        return np.asarray((soft - self.centre) / self.spread)
