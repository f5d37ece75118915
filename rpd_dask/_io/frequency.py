"""Telling a meter, which reads at a steady pace, from a log of events."""

import numpy as np

from .periods import HOUR_MS, fast_divmod

_PACES_MS = tuple(60_000 * minutes for minutes in (60, 30, 20, 15, 10, 5, 1))
_MIN_STAMPS, _SAMPLE = 8, 2000


def count_readings(
    rows: np.ndarray, ms: np.ndarray, size: int, step_ms: int, points: int
) -> dict[str, np.ndarray]:
    """Return each reading's ``cell``, and each cell's number of ``readings``.

    ``first`` and ``last`` tell when in its step a cell's first and last reading came.
    """
    steps, within = fast_divmod(ms, step_ms)
    within = within.astype(np.int32 if step_ms < 2**31 else np.int64, copy=False)
    cells = rows * points + steps
    readings, last = np.zeros(size * points, np.int32), np.zeros(size * points, within.dtype)
    readings[cells] = 1
    if not (is_single := np.count_nonzero(readings) == len(cells)):
        readings = np.bincount(cells, minlength=size * points).astype(np.int32)
    first = np.zeros_like(last)
    if within.any():
        if is_single:
            first[cells] = last[cells] = within
        else:
            first[readings > 0] = step_ms
            np.minimum.at(first, cells, within)
            np.maximum.at(last, cells, within)
    return {"cell": cells, "readings": readings, "first": first, "last": last}


def expected_readings(
    readings: np.ndarray, first: np.ndarray, last: np.ndarray, step_ms: int
) -> np.ndarray:
    """Return how many readings each step should have, or 0 where they keep no pace.

    The bounds are such that events at random times all but never pass.

    The three arrays and the result are (..., points), as from ``count_readings``.
    """
    points, occupied = readings.shape[-1], (readings > 0).sum(axis=-1, keepdims=True)
    middle = np.minimum(points - (occupied + 1) // 2, points - 1)
    usual = np.take_along_axis(np.sort(readings), middle, -1)
    pace = step_ms / np.maximum(usual, 1)
    even = (readings == usual) & (np.abs(last - first - (step_ms - pace)) <= pace / 10)
    full, crowded = (each.sum(axis=-1, keepdims=True) for each in (even, readings > usual))
    several = (full >= np.clip(points - 1, 3, 8)) & (full >= occupied / 2)
    single = full >= max(12, 0.85 * points)
    steady = np.where(usual > 1, several & (crowded <= 1 + occupied / 20), single)
    # A curve that starts or ends at a slower pace lacks nothing there.
    own_pace = step_ms / np.maximum(readings, 1)
    slower = (readings < usual) & (np.abs(last - first - (step_ms - own_pace)) <= pace / 10)
    for way in (1, -1):
        ahead = readings[..., ::way]
        run = np.logical_and.accumulate(slower[..., ::way] & (ahead == ahead[..., :1]), axis=-1)
        steady = steady & ~(run & (run.sum(axis=-1, keepdims=True) >= 3))[..., ::way]
    return np.asarray(usual * steady)


def _slack_ms(pace_ms: int) -> int:
    return min(pace_ms // 20, 120_000)


def _offsets(ms: np.ndarray, pace_ms: int) -> np.ndarray:
    return (ms + pace_ms // 2) % pace_ms - pace_ms // 2


def jittered_pace(ms: np.ndarray) -> int | None:
    """Return the pace that the stamps keep to within seconds, but not exactly; or else 0.

    Return None if there are too few stamps to tell.
    """
    if not fast_divmod(ms, 60_000)[1].any():
        return 0
    stamps = np.unique(ms[:: -(-len(ms) // _SAMPLE)])
    stamps = np.unique(ms) if len(stamps) < _MIN_STAMPS else stamps
    if len(stamps) < _MIN_STAMPS:
        return None
    for pace in _PACES_MS:
        offsets = _offsets(stamps, pace)
        if (np.abs(offsets) <= _slack_ms(pace)).mean() >= 0.98:
            # 00:59:59 is how some exports write the end of the hour that starts at 00:00.
            return 0 if ((offsets >= -1000) & (offsets < 0)).all() else pace
    return 0


def snap_to_steps(ms: np.ndarray, pace_ms: int, step_ms: int, *, ending: bool) -> np.ndarray:
    """Move the stamps that a few seconds put into the wrong step onto its boundary."""
    offsets = _offsets(ms, np.gcd(step_ms, 24 * HOUR_MS))
    astray = (offsets > 0 if ending else offsets < 0) & (np.abs(offsets) <= _slack_ms(pace_ms))
    return np.where(astray & (step_ms >= pace_ms), ms - offsets, ms)
