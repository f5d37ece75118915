"""The pictures of an open incident: its id's days around it, and a day before and since."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from . import charts

PICTURED_INCIDENTS = 12
_WEEKS = 28  # Days: before the start, after it, and at the end.


def _day(date: str) -> int:
    return int(np.datetime64(date, "D").astype(np.int64))


def days_around(start: str, last: str) -> np.ndarray:
    """Return the days to picture, from four weeks before an incident's start to the last day.

    The middle of a long incident is left out, but for a gap of a few days that shows it.
    """
    days = np.arange(_day(start) - _WEEKS, _day(last) + 1, dtype=np.float64)
    if len(days) <= 5 * _WEEKS:
        return days
    return np.concatenate([days[: 2 * _WEEKS], days[2 * _WEEKS :][:4] + 0.5, days[-_WEEKS:]])


def pictures(curves: pd.DataFrame, start: str, points: Sequence[str]) -> dict[str, object]:
    """Return the charts of an incident, or an empty dict if there was no day before it.

    ``curves`` has a row for each of ``days_around``.
    """
    means, days = curves.mean(axis=1), curves.index.to_numpy()
    before, since = (
        curves.iloc[:_WEEKS].median(),
        curves.iloc[_WEEKS:].dropna(how="all").tail(_WEEKS).median(),
    )
    if before.isna().all():
        return {}
    expected = means.iloc[:_WEEKS].groupby(days[:_WEEKS] % 7).median().reindex(days % 7)
    dates = days.astype(np.int64).astype("M8[D]").astype(str).tolist()
    gap = range(2 * _WEEKS, 2 * _WEEKS + np.count_nonzero(days % 1))
    has_shape = before.count() > 1  # A meter that is read once a day has none.
    return {
        "history": charts.history_chart(means.to_numpy(), expected.to_numpy(), _WEEKS, dates, gap),
        "left_out": int(days[gap.stop] - days[gap.start - 1] - 1) if gap else 0,
        "days": has_shape and charts.beside_expected(since.to_numpy(), before.to_numpy(), points),
        "has_since": bool(since.notna().any()),
    }
