"""Noticing that new curves are flagged more often than the fit's."""

import numpy as np
from scipy.special import bdtrc

from .ranking import Ranking

_LEAST_CURVES = 30
_LEAST_SHARE = 0.01  # The usual flagged share is taken to be at least this.
_LEVEL = 1e-3


def drift_warnings(ranking: Ranking, rows: np.ndarray) -> list[str]:
    """A warning if recent curves are flagged at over twice the usual rate, beyond chance."""
    fit, n = ranking.scores.attrs["fit"], ranking.n
    if len(rows) < _LEAST_CURVES:
        rows = np.union1d(rows, np.arange(max(fit["curves"], n - _LEAST_CURVES), n))
    size, count = int((~np.isin(rows, ranking.unscored)).sum()), int(ranking.is_flagged(rows).sum())
    usual = fit["outliers"] / max(1, fit["scored"])
    if bdtrc(count - 1, size, min(1, 2 * max(usual, _LEAST_SHARE))) >= _LEVEL:
        return []
    return [
        f"Possible drift: {count / size:.0%} of the {size:,} latest curves are flagged, against "
        f"{usual:.1%} in the fit. If the change is here to stay, update with --refit."
    ]
