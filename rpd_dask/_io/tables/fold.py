"""Folding readings into one curve for each id and period."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._chunked.execute import announce
from ..._errors import InputError
from ..._options.table import ReadingOptions
from ..._text import WEEKDAYS
from .block import Block
from .log import ReadingLog
from .options import DAY_MS, EPOCH_WEEKDAY, Timing
from .spill import Spill

MOST_CELLS_PER_PERIOD = 200_000_000
MOST_CELLS_PER_READING = 1000  # Applies beyond _FEW_CELLS.
_FEW_CELLS = 20_000_000
_CELLS_AT_ONCE = 2**21


def _require_room(spill: Spill, n_ids: int, options: ReadingOptions) -> int:
    """Refuse curves that are nearly all gaps; return the most cells that one period can have."""
    length = Timing.of(options).points * max(1, len(options["value"]))
    cells = [min(size, n_ids) * length for size in spill.sizes.values()]
    readings = sum(spill.sizes.values())
    if max(cells) > MOST_CELLS_PER_PERIOD:
        limit = f"{MOST_CELLS_PER_PERIOD:,} points in one {options['period']}"
    elif sum(cells) > max(_FEW_CELLS, MOST_CELLS_PER_READING * readings):
        limit = f"{MOST_CELLS_PER_READING:,} points for each reading"
    else:
        return max(cells)
    raise InputError(
        f"With --step {options['step']}, {readings:,} readings would spread over {sum(cells):,} "
        f"points; the limit is {limit}. Use a longer step, and check --id."
    )


def fold(spill: Spill, ids: list[str], options: ReadingOptions, log: ReadingLog) -> Iterator[Block]:
    if not spill.sizes:
        return
    timing = Timing.of(options)
    cells_per_period = _require_room(spill, max(1, len(ids)), options)
    names = np.array(ids or [""], object)
    order, done = np.argsort(names), 0
    ranks, periods = np.argsort(order), np.array(sorted(spill.sizes))
    if len(periods) > 1 and np.diff(periods).max() * timing.period_days > 366:
        before = np.diff(periods).argmax()
        first, last = _dates(periods[before : before + 2], timing).astype("datetime64[D]")
        log.warn(f"There are no readings between {first} and {last}. Is a year mistyped?")
    earliest = np.full(len(names), periods[-1])
    latest = np.full(len(names), periods[0] - 1)
    curves = 0
    for records in spill.drain(_CELLS_AT_ONCE, max(1, _CELLS_AT_ONCE // cells_per_period)):
        rows, keys = pd.factorize(
            records["period"].astype(np.int64) * len(names) + ranks[records["id"]], sort=True
        )
        if records["file"].min() < records["file"].max():
            kept = _settle_repeats(
                rows * (7 * DAY_MS) + records["ms"], records["file"], options, log
            )
            rows, records = rows[kept], records[kept]
        seen_periods, seen_ids = np.divmod(keys, len(names))
        np.minimum.at(earliest, seen_ids, seen_periods)
        np.maximum.at(latest, seen_ids, seen_periods)
        curves += len(keys)
        dates = _dates(seen_periods, timing)
        labels = {"id": names[order][seen_ids]} if options["id"] else {}
        labels |= {"date": dates, "weekday": _weekdays(dates)}
        channels = [
            _fold(rows, records["ms"], values, len(keys), timing, options["agg"], log)
            for values in records["values"].T
        ]
        cells = {
            name: np.stack([channel[name] for channel in channels], axis=1) for name in channels[0]
        }
        yield Block(labels, cells, timing.hours(), tuple(options["value"]))
        done += len(records)
        announce("Folding into curves", done, sum(spill.sizes.values()))
    if absent := int((latest - earliest + 1).clip(0).sum()) - curves:
        log.count("absent_curves", absent)
        log.warn(f"Whole {options['period']}s have no reading at all, and so no curve: {absent:,}.")


def _settle_repeats(
    instants: np.ndarray, files: np.ndarray, options: ReadingOptions, log: ReadingLog
) -> np.ndarray:
    """Which readings to keep, where files repeat an id and time: all, or the last file's."""
    codes, distinct = pd.factorize(instants)
    last_file = np.zeros(len(distinct), files.dtype)
    np.maximum.at(last_file, codes, files)
    repeated = files < last_file[codes]
    if options["overlap"] != "add":
        log.count("readings_superseded", repeated.sum())
        return np.asarray(~repeated)
    if repeated.any():
        log.warn(f"Several files have readings at the same times, combined by {options['agg']}.")
    return np.ones(len(files), bool)


def _dates(periods: np.ndarray, timing: Timing) -> np.ndarray:
    days = periods * timing.period_days - timing.lead_days
    return days.astype("datetime64[D]").astype("datetime64[s]")


def _weekdays(dates: np.ndarray) -> np.ndarray:
    days = dates.astype("datetime64[D]").astype(np.int64)
    return np.array(WEEKDAYS, object)[(days + EPOCH_WEEKDAY) % 7]


def _fold(
    rows: np.ndarray,
    ms: np.ndarray,
    values: np.ndarray,
    n: int,
    timing: Timing,
    agg: str,
    log: ReadingLog,
) -> dict[str, np.ndarray]:
    present = ~np.isnan(values)
    if not present.all():
        rows, ms, values = rows[present], ms[present], values[present]
    points, within = np.divmod(ms, np.int32(timing.step_ms))
    cells, size = rows * timing.points + points, n * timing.points
    readings = np.bincount(cells, minlength=size)
    total = readings.astype(np.float64) if agg == "count" else np.bincount(cells, values, size)
    value = np.where(readings, total / (np.maximum(readings, 1) if agg == "mean" else 1), np.nan)
    first = np.where(readings, timing.step_ms, 0).astype(np.int32)
    last = np.zeros(size, np.int32)
    np.minimum.at(first, cells, within)
    np.maximum.at(last, cells, within)
    crowded = readings[cells] > 1
    instants = np.sort(cells[crowded] * timing.step_ms + within[crowded])
    log.count("readings", len(cells))
    log.count("duplicate_timestamps", (instants[1:] == instants[:-1]).sum())
    log.count("readings_aggregated", crowded.sum())
    folded = {"value": value, "readings": readings.astype(np.int32), "first": first, "last": last}
    return {name: array.reshape(n, timing.points) for name, array in folded.items()}
