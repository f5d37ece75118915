"""How far the data has come: the one rule for the last day, week, month or year.

The latest date alone will not do, as it may be mistyped, or come from one meter's wrong clock. So
the rule walks on from the middle of the data, and steps only to periods that it has reason to
believe. Distances are counted in the usual spacing of the periods, which is a day for daily data.
"""

import numpy as np
import pandas as pd

_NEAR = 7  # So many exports may be missing, and the next is still believed at once.
# For a longer jump, the periods that must bear it out: of a wrong year, month, or day.
_PERIODS_AFTER_JUMP = {300: 8, 27: 3, _NEAR: 2, 0: 1}
_QUORUM = 1 / 4  # Of the curves in the period before.
# So many periods of a few ids show that the others have stopped; or of one id, after a gap.
_LONG_RUN, _LONG_RUN_OF_ONE = 7, 60


def last_reached(counts: pd.Series, revisions: pd.Series | None = None) -> int | None:
    """Return the number of the last period that the data has reached.

    ``counts`` has, in order, the number of curves with readings in each period. ``revisions`` has
    the latest append that wrote to each.
    """
    if not len(counts):
        return None
    numbers = counts.index.to_numpy(np.int64)
    sizes = counts.to_numpy()
    appends = np.zeros(len(counts)) if revisions is None else revisions.to_numpy()
    times = numbers / _usual_spacing(numbers)
    last = int(np.searchsorted(sizes.cumsum(), sizes.sum() / 2))
    for place in range(last + 1, len(numbers)):
        if _is_believed(place, last, times, sizes, appends):
            last = place
    return int(numbers[last])


def _usual_spacing(numbers: np.ndarray) -> float:
    if len(numbers) < 4:  # Then a wrong date would set it.
        return 1
    return float(np.quantile(np.diff(numbers), 0.5, method="lower"))


def _is_believed(
    place: int, last: int, times: np.ndarray, sizes: np.ndarray, appends: np.ndarray
) -> bool:
    """Tell whether the data has come from the period at ``last`` to that at ``place``."""
    is_next = times[place] - times[last] < 1.5
    quorum = _quorum(sizes[last], is_next)
    if is_next and sizes[place] >= quorum:
        return True
    breaks = np.flatnonzero(np.diff(times[place:], append=np.inf) > _NEAR)
    run = slice(place, place + breaks[0] + 1)
    # The jump is taken from what was there when it came, so a wrong date never comes due.
    known = np.flatnonzero(appends[: last + 1] <= appends[place])
    jump = times[place] - times[known[-1] if len(known) else last]
    needed = next(count for least, count in _PERIODS_AFTER_JUMP.items() if jump > least)
    if sizes[place] >= quorum:
        return bool((sizes[run] >= quorum).sum() >= needed)
    # A few ids go on. The others have stopped if two more appends have come without them.
    later_appends = np.unique(appends[run][appends[run] > appends[last]])
    if len(later_appends) >= 2 and len(sizes[run]) >= needed:
        return True
    length = ((appends[run] >= appends[last]) & (sizes[run] > 0)).sum()
    if is_next or sizes[place] > 1:
        return bool(length >= max(_LONG_RUN, needed))
    return bool(length >= _LONG_RUN_OF_ONE)


def _quorum(size: int, is_next: bool) -> float:
    """Return how many curves speak for a fleet. Of two ids, one may bring the very next period."""
    if size <= 1 or (size == 2 and is_next):
        return min(size, 1)
    return max(2, _QUORUM * size)
