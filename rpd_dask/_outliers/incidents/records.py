"""Incidents as records, from their opening to their close, with what they have cost so far."""

import numpy as np

from . import config
from .features import N_FEATURES, REPEATED
from .history import days_back, medians

# An incident's cause. That of an outage is the status of its days.
ODD_DAYS, LASTING, SLOW = range(REPEATED + 1, REPEATED + 4)
OPEN = np.iinfo(np.int32).max  # As the day of closing.


def incident_dtype(features: int) -> np.dtype:
    channels = features // N_FEATURES
    return np.dtype(
        [
            ("key", "f8"),
            *((name, "i4") for name in ("cause", "start", "opened", "closed")),
            ("n_ids", "i4"),  # Of the fleet, when it opened.
            ("size", "f8", (channels,)),  # The mean reading of a typical id then.
            ("readings", "f4"),  # Of which each point of its id is the mean.
            ("is_daily", "?"),  # Whether its id is read once a day.
            ("reference", "f4", (features,)),  # The id's state before it. This never changes.
            ("departure", "f4", (features,)),  # From that, as far as the peers do not explain it,
            ("scale", "f4", (features,)),  # and its unit.
            ("change", "f4", (features,)),  # From the reference, as it was read.
            ("level", "f4"),  # The change of level when it opened, or last grew much worse,
            ("worsened", "i4"),  # and the day of that; 0 if it never has.
            ("weekdays", "f8", (7, channels)),  # The mean reading of each, before it.
            ("days", "i4"),  # That count in the next two:
            ("observed", "f8", (channels,)),  # the sum of their mean readings,
            ("expected", "f8", (channels,)),
            ("worst", "f8"),  # The largest margin of a flagged day,
            ("oddest", "f8", (3,)),  # and that day's point, reading and expected value.
        ]
    )


def usual_means(means: np.ndarray, day: int, ages: np.ndarray) -> np.ndarray:
    """Return each weekday's mean reading in the four weeks before these ages.

    The result is (ids, 7, channels). ``means`` is a ring of (days, channels, ids).
    """
    age_at = np.empty(config.DAYS, np.intp)
    age_at[days_back(day, range(config.DAYS))] = range(config.DAYS)
    is_before = (age_at[:, None] > ages) & (age_at[:, None] <= ages + 28)
    before = np.where(is_before[:, None], means, np.nan)
    weekdays = medians(before.reshape(config.DAYS // 7, 7, *means.shape[1:]))
    return np.where(np.isnan(weekdays), medians(before), weekdays).transpose(2, 0, 1)


def add_day(
    records: np.ndarray, day: int, observed: np.ndarray, factors: np.ndarray | float = 1.0
) -> None:
    """Add a day's (records, channels) mean readings, and the usual ones times the factors.

    A day that is NaN counts for nothing, and one before a record's start neither.
    """
    expected = records["weekdays"][:, day % 7] * factors
    counts = ~np.isnan(observed[:, :1]) & (records["start"][:, None] <= day)
    records["days"] += counts[:, 0]
    records["observed"] += np.where(counts, observed, 0)
    records["expected"] += np.where(counts, expected, 0)
