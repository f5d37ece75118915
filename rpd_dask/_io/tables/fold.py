"""Folding readings into one curve for each id and period."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._chunked.execute import announce
from ..._errors import InputError
from ..._options.table import ReadingOptions
from ..._text import listing
from .block import Block
from .cadence import tally
from .carried import CarriedLabels
from .doubts import doubt_folded
from .log import ReadingLog
from .repeats import settle_files, settle_rows
from .spill import Spill
from .timing import Timing, weekdays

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


def fold(
    spill: Spill, ids: list[str], carried: CarriedLabels, options: ReadingOptions, log: ReadingLog
) -> Iterator[Block]:
    log.count("readings_left_out", spill.left_out)
    if spill.left_out and options["period"] == "month":
        log.warn(
            "A month's curve holds days 1 to 28, which all months have. The rest were left out."
        )
    if not spill.sizes:
        return
    timing = Timing.of(options)
    cells_per_period = _require_room(spill, max(1, len(ids)), options)
    names = np.array(ids or [""], object)
    order, done = np.argsort(names), 0
    ranks, periods = np.argsort(order), np.array(sorted(spill.sizes))
    if len(periods) > 1 and np.diff(periods).max() * timing.days > 366:
        before = np.diff(periods).argmax()
        first, last = timing.dates(periods[before : before + 2]).astype("datetime64[D]")
        log.warn(f"There are no readings between {first} and {last}. Is a year mistyped?")
    earliest = np.full(len(names), periods[-1])
    latest = np.full(len(names), periods[0] - 1)
    curves = 0
    for records in spill.drain(_CELLS_AT_ONCE, max(1, _CELLS_AT_ONCE // cells_per_period)):
        rows, keys = pd.factorize(
            records["period"].astype(np.int64) * len(names) + ranks[records["id"]], sort=True
        )
        if records["file"].min() < records["file"].max():
            kept = settle_files(
                rows * timing.length_ms + records["ms"], records["file"], options, log
            )
            rows, records = rows[kept], records[kept]
        seen_periods, seen_ids = np.divmod(keys, len(names))
        np.minimum.at(earliest, seen_ids, seen_periods)
        np.maximum.at(latest, seen_ids, seen_periods)
        curves += len(keys)
        dates = timing.dates(seen_periods)
        labels = {"id": names[order][seen_ids]} if ids else {}
        labels |= {"date": dates} | ({"weekday": weekdays(dates)} if timing.days <= 7 else {})
        labels |= carried.of_curves(seen_periods, order[seen_ids], log)
        cells = _cells(records, rows, len(keys), options, log)
        block = Block(labels, cells, timing.hours(), tuple(options["value"]), ("weekday",))
        if not done:
            doubt_folded(block, options, log)
        yield block
        done += len(records)
        announce("Folding into curves", done, sum(spill.sizes.values()))
    if silent := names[order][latest < earliest].tolist():
        log.warn(f"These ids have no reading, and so no curve: {listing(silent)}.")
    if absent := int((latest - earliest + 1).clip(0).sum()) - curves:
        log.count("absent_curves", absent)
        log.warn(f"Whole {options['period']}s have no reading at all, and so no curve: {absent:,}.")


def _cells(
    records: np.ndarray, rows: np.ndarray, n: int, options: ReadingOptions, log: ReadingLog
) -> dict[str, np.ndarray]:
    def folded(records: np.ndarray, rows: np.ndarray, log: ReadingLog) -> dict[str, np.ndarray]:
        channels = [
            _fold(rows, records["ms"], values, n, Timing.of(options), options["agg"], log)
            for values in records["values"].T
        ]
        return {name: np.stack([each[name] for each in channels], axis=1) for name in channels[0]}

    before, cells = log.counts["duplicate_timestamps"], folded(records, rows, log)
    rule = options["duplicates"]
    settle = rule == "drop" or (rule is None and options["agg"] == "sum")
    if settle and log.counts["duplicate_timestamps"] > before:
        return folded(*settle_rows(records, rows, options, log), ReadingLog())
    return cells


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
    folded = tally(rows, ms, n, timing.step_ms, timing.points)
    cells, readings = folded.pop("cell"), folded["readings"]
    total = readings if agg == "count" else np.bincount(cells, values, len(readings))
    value = np.where(readings, total / (np.maximum(readings, 1) if agg == "mean" else 1), np.nan)
    crowded = readings[cells] > 1
    instants = np.sort(rows[crowded] * timing.length_ms + ms[crowded])
    log.count("readings", len(cells))
    log.count("duplicate_timestamps", (instants[1:] == instants[:-1]).sum())
    log.count("readings_aggregated", crowded.sum())
    return {name: array.reshape(n, -1) for name, array in ({"value": value} | folded).items()}
