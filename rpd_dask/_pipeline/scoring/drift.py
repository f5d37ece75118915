"""Noticing that new curves no longer resemble those of the fit."""

from typing import cast

import numpy as np
from scipy.special import bdtrc

from ..._io.periods import HOUR_MS, ResampleSpec, weekday_numbers, when_clocks_go_back
from ..._options.definitions import ReadingOptions
from ..curve_source import CurveSource
from .ranking import Ranking

_DAYS_AFTER_CLOCK_CHANGE = 21
_MIN_CURVES_FOR_DRIFT = 30
_MIN_USUAL_SHARE = 0.01  # The usual flagged share is taken to be at least this.
_DRIFT_SIGNIFICANCE = 1e-3


def few_ids_are_flagged(ranking: Ranking, rows: np.ndarray) -> bool:
    """Tell whether the flags are the incidents of a few ids, which a refit should not learn."""
    ids = ranking.archive.ids_at(rows)
    return len(set(ids[ranking.is_flagged(rows)])) <= max(1, len(set(ids)) // 2)


def drift_warnings(ranking: Ranking, rows: np.ndarray) -> list[str]:
    """Return a warning if recent curves are flagged at over twice the usual rate, beyond chance."""
    fit = ranking.scores.attrs["fit"]
    n = ranking.n
    if len(rows) < _MIN_CURVES_FOR_DRIFT:
        rows = np.union1d(rows, np.arange(max(fit["curves"], n - _MIN_CURVES_FOR_DRIFT), n))
    size = int((~np.isin(rows, ranking.unscored)).sum())
    count = int(ranking.is_flagged(rows).sum())
    usual = fit["outliers"] / max(1, fit["scored"])
    if bdtrc(count - 1, size, min(1, 2 * max(usual, _MIN_USUAL_SHARE))) >= _DRIFT_SIGNIFICANCE:
        return []
    advice = "If the change is here to stay, update with --refit."
    if (change := _shifted_with_the_clocks(ranking.archive, rows)) is not None:
        advice = (
            f"They have shifted by an hour since about {change}, when clocks may have changed. If "
            "the times are in UTC, start a new run with --source-tz UTC and your zone as --tz."
        )
    return [
        f"Possible drift: {count / size:.0%} of the {size:,} latest curves are flagged, against "
        f"{usual:.1%} in the fit. {advice}"
    ]


def _shifted_with_the_clocks(archive: CurveSource, rows: np.ndarray) -> np.datetime64 | None:
    """Return the day of a clock change, if these curves have since run an hour early or late."""
    recipe = archive.recipe
    if not recipe.get("time") or recipe["period"] != "day":
        return None
    days = archive.days_at(rows)
    step_ms = ResampleSpec.from_options(cast("ReadingOptions", recipe)).step_ms
    recent = np.datetime64(int(np.nanmax(days)), "D") - np.arange(_DAYS_AFTER_CLOCK_CHANGE)
    sundays = recent[when_clocks_go_back(recent.astype("M8[ms]")) & (weekday_numbers(recent) == 6)]
    for change in sundays.astype(np.int64) if step_ms <= HOUR_MS else ():
        earlier = archive.rows_between(change - 28)
        before = archive.days_at(earlier)
        since = days >= change
        earlier = earlier[(before < change) & np.isin(before % 7, days[since] % 7)]
        if len(earlier):
            old = _mean_shape(archive, earlier)
            new = _mean_shape(archive, rows[since])
            lags = np.array([0, -1, 1]) * (HOUR_MS // step_ms)
            still, *moved = (np.square(np.roll(old, lag, -1) - new).sum() for lag in lags)
            if min(moved) < still / 2:
                return np.datetime64(int(change), "D")
    return None


def _mean_shape(archive: CurveSource, rows: np.ndarray) -> np.ndarray:
    values = archive.some(rows[:: -(-len(rows) // 2000)]).to_numpy()
    values = values - values.mean(axis=-1, keepdims=True)
    shapes = np.nan_to_num(values / np.maximum(values.std(axis=-1, keepdims=True), 1e-300))
    return np.asarray(shapes.mean(axis=0))
