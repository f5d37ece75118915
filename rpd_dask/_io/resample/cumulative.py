"""Registers, which count up for ever, turned into the amount of each step.

Each rule looks only ``horizon_ms`` around a reading, so an append has few steps to redo.
"""

import numpy as np
import pandas as pd

from ..periods import DAY_MS, grid_times

LONGEST_INTERVAL = 1.2  # In steps. Beyond it, nothing tells how the amount was spread.
# What is known of the interval from one reading to the next.
USE, DIP, RESET, GLITCH, JUMP = range(5)
_JUMP_FACTOR = 100  # Times the use of a busy step.
_GLITCH_FACTOR = 20  # Times that of a typical one.


def horizon_ms(step_ms: int) -> int:
    return max(3 * DAY_MS, 12 * step_ms)


def thin_readings(readings: pd.DataFrame, grid_ms: int) -> pd.DataFrame:
    """Return the first and the last of each step's sorted readings.

    In a doubled hour, the first two are kept.
    """
    series, ms = readings["series"].to_numpy(), readings["ms"].to_numpy()
    kept = np.ones(len(ms) + 1, bool)
    kept[1:-1] = (np.diff(series) != 0) | (np.diff(ms // grid_ms) != 0)
    doubled = np.append(False, kept[:-2] & (np.diff(ms) == 0))
    return readings[kept[:-1] | kept[1:] | doubled]


def _quantile(uses: np.ndarray, share: float) -> float:
    """Return a quantile of the uses that are above zero, or 0 if there are none."""
    positive = np.sort(uses[uses > 0])
    return float(positive[int(share * (len(positive) - 1))]) if len(positive) else 0.0


def _glitch(values: np.ndarray, uses: np.ndarray, fall: int) -> slice | None:
    """Return the intervals around false readings, low after a fall or high before it; or None."""
    high, low = values[fall : fall + 2]
    (recovered,) = np.nonzero(values[fall + 1 :] >= high)
    (before,) = np.nonzero(values[:fall] <= low)
    runs = [slice(fall, fall + 1 + each) for each in recovered[:1]]
    runs += [slice(each, fall + 1) for each in before[-1:] if values[each] != 0]
    for run in sorted(runs, key=lambda run: run.stop - run.start):
        leap = np.diff(values[run.start : run.stop + 1]).max()
        # A register that is reset every day also falls far, and comes back.
        if leap >= (high - low) / 2 and (
            low >= high / 2
            or (run.start == fall and values[run.stop] - high < (high - low) / 10)
            or leap > _GLITCH_FACTOR * _quantile(np.delete(uses, run), 0.5)
        ):
            return run
    return None


def _judge_fall(
    values: np.ndarray, uses: np.ndarray, fall: int, levels: np.ndarray, kinds: np.ndarray
) -> None:
    """Mark in ``kinds`` what a fall of a register is, and hold ``levels`` during a dip."""
    high, low = values[fall : fall + 2]
    end = fall + 1 + np.append(values[fall + 1 :] >= high, True).argmax()
    busy, kind = _quantile(uses, 0.9), DIP
    if high - values[fall + 1 : end].min() <= np.clip(busy, abs(high) / 1e5, abs(high) / 100):
        np.maximum(levels[fall:end], high, out=levels[fall:end])
    elif run := _glitch(values, uses, fall):
        kinds[run] = kind = GLITCH
    else:
        kind = JUMP if min(high - low, low) > _JUMP_FACTOR * busy else RESET
    kinds[fall] = kinds[fall] or kind


def _judge_series(
    ms: np.ndarray, values: np.ndarray, step_ms: int, longest_ms: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return one register's readings with their dips levelled, and the kind of each interval."""
    spans, rises = np.diff(ms), np.diff(values)
    uses = np.where(spans > longest_ms, 0, rises / np.maximum(spans / step_ms, 1))
    levels, kinds = values.copy(), np.full(len(spans), USE, np.int8)
    beside = np.maximum(np.append(0, uses[:-1]), np.append(uses[1:], 0))
    steep = (uses > 10 * np.maximum(beside, 0)) & (rises > np.abs(values[1:]) / 1000)
    (events,) = np.nonzero((rises < 0) | steep)
    starts = ms.searchsorted(ms[events] - horizon_ms(step_ms))
    stops = np.maximum(ms.searchsorted(ms[events] + horizon_ms(step_ms), "right"), events + 2)
    for event, start, stop in zip(events, starts, stops, strict=True):
        near, between, place = slice(start, stop), slice(start, stop - 1), event - start
        if rises[event] < 0:
            _judge_fall(values[near], uses[between], place, levels[near], kinds[between])
        elif not kinds[event] and ((others := np.delete(uses[between], place)) > 0).sum() >= 3:
            kinds[event] = JUMP * (uses[event] > _JUMP_FACTOR * _quantile(others, 0.9))
    return levels, kinds


def judge_registers(readings: pd.DataFrame, step_ms: int, longest_ms: float) -> pd.DataFrame:
    """Return sorted readings with their ``level``, and the ``kind`` of the interval after each."""
    ms, values = readings["ms"].to_numpy(), readings["value"].to_numpy()
    levels, kinds = values.copy(), np.full(len(ms), USE, np.int8)
    (ends,) = np.nonzero(np.diff(readings["series"].to_numpy(), append=-1))
    for first, last in zip(np.append(0, ends[:-1] + 1), ends, strict=True):
        own = slice(first, last + 1)
        levels[own], kinds[first:last] = _judge_series(ms[own], values[own], step_ms, longest_ms)
    return readings.assign(level=levels, kind=kinds)


def step_amounts(judged: pd.DataFrame, grid_ms: int, longest_ms: float) -> pd.DataFrame:
    """Return the amounts between grid times, or NaN where false readings or a reset hide one.

    The register is read at each grid time, along a straight line between its readings.
    """
    series, ms, values = (judged[name].to_numpy() for name in ("series", "ms", "level"))
    spans, rises = np.diff(ms), np.diff(values)
    silent = (np.diff(series) != 0) | (spans > longest_ms)
    hidden = judged["kind"].to_numpy()[:-1] > DIP
    # Each reading answers for the grid times from its own up to the next reading's.
    ends = np.append(np.where(silent, ms[:-1] + 1, ms[1:]), ms[-1] + 1)
    starts = -(-ms // grid_ms)
    owner, times = grid_times(starts, -(-ends // grid_ms) - starts, grid_ms)
    slopes, elapsed = np.append(rises / np.maximum(spans, 1), 0), times - ms[owner]

    def totals(of_intervals: np.ndarray) -> np.ndarray:
        return np.asarray(np.append(0, np.cumsum(of_intervals))[owner])

    # What was counted between two readings of one clock time belongs to a doubled hour.
    skipped = np.diff(totals(np.where(~silent & ~hidden & (spans == 0), rises, 0)))
    amounts = np.maximum(np.diff(values[owner] + slopes[owner] * elapsed) - skipped, 0)
    ends_hidden = np.append(hidden, False)[owner] & (elapsed > 0)
    amounts[(np.diff(totals(hidden)) > 0) | ends_hidden[1:]] = np.nan
    (whole,) = np.nonzero(np.diff(totals(silent)) == 0)
    found = {"series": series[owner][whole], "ms": times[whole], "value": amounts[whole]}
    return pd.DataFrame(found)
