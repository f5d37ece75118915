"""Folding readings into one curve for each id and period."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError
from ..._options.table import ReadingOptions
from ..._text import listing
from .block import Block
from .cadence import tally
from .carried import CarriedLabels
from .doubts import doubt_folded
from .log import ReadingLog
from .repeats import settle_files, settle_rows
from .spill import Records, Spill, spans_of
from .timing import Timing, weekdays

MOST_CELLS_PER_PERIOD = 200_000_000
MOST_CELLS_PER_READING = 1000  # Applies beyond _FEW_CELLS.
_FEW_CELLS = 20_000_000
_CELLS_AT_ONCE = 2**20


def _require_room(sizes: Counter[int], n_ids: int, options: ReadingOptions) -> int:
    """Refuse curves that are nearly all gaps; return the most cells that one period can have."""
    length = Timing.of(options).points * max(1, len(options["value"]))
    cells = [min(size, n_ids) * length for size in sizes.values()]
    readings = sizes.total()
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


class Notes(NamedTuple):
    """What one part of the folding has to tell."""

    log: ReadingLog
    ids: np.ndarray  # The ranks of those that occur,
    earliest: np.ndarray  # and their first and last periods.
    latest: np.ndarray
    curves: int


@dataclass(frozen=True)
class _Ids:
    names: np.ndarray | None  # In order.
    order: np.ndarray  # The code of each.
    ranks: np.ndarray  # The inverse.


@dataclass(frozen=True)
class Part:
    """The readings of some whole periods."""

    spill: Spill
    carried: CarriedLabels
    is_first: bool


FoldPart = Callable[[Part], tuple[Block, Notes]]


class Folding:
    """Parts that give blocks in order of date, then id. Any process can fold one."""

    def __init__(
        self,
        spill: Spill,
        ids: list[str],
        carried: CarriedLabels,
        options: ReadingOptions,
        log: ReadingLog,
    ) -> None:
        self._options, self._log, sizes = options, log, spill.sizes()
        self._names, self._curves = np.array(ids or [""], object), 0
        order = np.argsort(self._names)
        self._names = self._names[order]
        known = _Ids(self._names if ids else None, order, np.argsort(order))
        self.fold: FoldPart = partial(_fold_part, known, options)
        self._earliest = np.full(len(order), np.iinfo(np.int32).max)
        self._latest = np.full(len(order), np.iinfo(np.int32).min)
        self._doubt(spill, sorted(sizes))
        self.parts: list[Part] = []
        if sizes:
            most_periods = max(1, _CELLS_AT_ONCE // _require_room(sizes, len(order), options))
            for span in spans_of(sorted(sizes.items()), _CELLS_AT_ONCE, most_periods):
                self.parts.append(Part(spill.part(*span), carried.part(*span), not self.parts))

    def _doubt(self, spill: Spill, periods: list[int]) -> None:
        log, timing = self._log, Timing.of(self._options)
        log.count("readings_left_out", spill.left_out)
        if spill.left_out and self._options["period"] == "month":
            log.warn(
                "A month's curve holds days 1 to 28, which all months have. The rest were left out."
            )
        if len(periods) > 1 and np.diff(periods).max() * timing.days > 366:
            before = np.diff(periods).argmax()
            first, last = timing.dates(np.array(periods[before : before + 2])).astype("M8[D]")
            log.warn(f"There are no readings between {first} and {last}. Is a year mistyped?")

    def note(self, notes: Notes) -> None:
        """Of each part, in order."""
        self._log.absorb(notes.log)
        self._earliest[notes.ids] = np.minimum(self._earliest[notes.ids], notes.earliest)
        self._latest[notes.ids] = notes.latest
        self._curves += notes.curves

    def finish(self) -> None:
        log, spans = self._log, self._latest - self._earliest + 1
        if self.parts and (silent := self._names[spans <= 0].tolist()):
            log.warn(f"These ids have no reading, and so no curve: {listing(silent)}.")
        if absent := int(spans.clip(0).sum()) - self._curves:
            log.count("absent_curves", absent)
            period = self._options["period"]
            log.warn(f"Whole {period}s have no reading at all, and so no curve: {absent:,}.")


def _factorized(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each key's place among the distinct ones, and those in order."""
    least = keys.min()
    if keys.max() - least > 4 * len(keys):
        return pd.factorize(keys, sort=True)
    offsets = keys - least
    present = np.zeros(offsets.max() + 1, bool)
    present[offsets] = True
    return (present.cumsum() - 1).take(offsets), least + np.flatnonzero(present)


def _fold_part(ids: _Ids, options: ReadingOptions, part: Part) -> tuple[Block, Notes]:
    records, timing, log = part.spill.records(), Timing.of(options), ReadingLog()
    count = len(ids.order)
    rows, keys = _factorized(records.period * np.int64(count) + ids.ranks.take(records.id))
    if _files_share_periods(part.spill):
        kept = settle_files(rows * timing.length_ms + records.ms, records.file, options, log)
        rows, records = rows[kept], records[kept]
    periods, ranks = np.divmod(keys, count)
    dates = timing.dates(periods)
    labels = {} if ids.names is None else {"id": ids.names[ranks]}
    labels |= {"date": dates} | ({"weekday": weekdays(dates)} if timing.days <= 7 else {})
    labels |= part.carried.of_curves(periods, ids.order[ranks], log)
    cells = _cells(records, rows, len(keys), options, log)
    block = Block(labels, cells, timing.hours(), tuple(options["value"]), ("weekday",))
    if part.is_first:
        doubt_folded(block, options, log)
    seen, firsts = np.unique(ranks, return_index=True)
    lasts = len(ranks) - 1 - np.unique(ranks[::-1], return_index=True)[1]
    return block, Notes(log, seen, periods[firsts], periods[lasts], len(keys))


def _files_share_periods(spill: Spill) -> bool:
    pairs = {(run.table, period) for run in spill.runs for period in run.periods.tolist()}
    return len(pairs) > len({period for _, period in pairs})


def _cells(
    records: Records, rows: np.ndarray, n: int, options: ReadingOptions, log: ReadingLog
) -> dict[str, np.ndarray]:
    def folded(records: Records, rows: np.ndarray, log: ReadingLog) -> dict[str, np.ndarray]:
        channels = [
            _fold(rows, records.ms, values, n, Timing.of(options), options["agg"], log)
            for values in records.values.T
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
    log.count("readings", len(cells))
    if readings.max() <= 1:
        value = np.full(len(readings), np.nan)
        value[cells] = 1 if agg == "count" else values + 0.0  # As a sum has no -0.
    else:
        value = _combined(cells, values, readings, agg)
        crowded = readings[cells] > 1
        instants = np.sort(rows[crowded] * timing.length_ms + ms[crowded])
        log.count("duplicate_timestamps", (instants[1:] == instants[:-1]).sum())
        log.count("readings_aggregated", crowded.sum())
    return {name: array.reshape(n, -1) for name, array in ({"value": value} | folded).items()}


def _combined(cells: np.ndarray, values: np.ndarray, readings: np.ndarray, agg: str) -> np.ndarray:
    total = readings if agg == "count" else np.bincount(cells, values, len(readings))
    return np.where(readings, total / (np.maximum(readings, 1) if agg == "mean" else 1), np.nan)
