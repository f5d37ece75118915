"""Aggregating readings into the steps of one curve for each id and period."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError
from ..._options.definitions import ReadingOptions
from ..._text import format_names
from ..curve_block import CurveBlock
from ..frequency import count_readings
from ..log import ReadingLog
from ..options import uses_intervals
from ..periods import ResampleSpec, weekdays
from .diagnostics import warn_of_change_log, warn_of_resampling
from .duplicates import resolve_duplicates, resolve_file_overlaps
from .spill import LabelSpill, Readings, ReadingSpill, batch_periods

MAX_CELLS_PER_PERIOD = 200_000_000
MAX_CELLS_PER_READING = 1000  # Applies beyond _FEW_CELLS.
NO_VALUE = np.inf  # Given in place of a reading, it makes its step a gap.
_FEW_CELLS = 20_000_000
_CELLS_PER_BATCH = 2**20
EXTREMES = {"max": np.fmax, "min": np.fmin}


def _require_room(sizes: Counter[int], n_ids: int, options: ReadingOptions) -> int:
    """Refuse curves that are nearly all gaps; return the most cells that one period can have."""
    length = ResampleSpec.from_options(options).points * max(1, len(options["value"]))
    cells = [min(size, n_ids) * length for size in sizes.values()]
    readings = sizes.total()
    if max(cells) > MAX_CELLS_PER_PERIOD:
        limit = f"{MAX_CELLS_PER_PERIOD:,} points in one {options['period']}"
    elif sum(cells) > max(_FEW_CELLS, MAX_CELLS_PER_READING * readings):
        limit = f"{MAX_CELLS_PER_READING:,} points for each reading"
    else:
        return max(cells)
    raise InputError(
        f"With --step {options['step']}, {readings:,} readings would spread over {sum(cells):,} "
        f"points; the limit is {limit}. Use a longer step, and check --id."
    )


class PartSummary(NamedTuple):
    """What resampling one part found."""

    log: ReadingLog
    ids: np.ndarray  # The ranks of those that occur,
    earliest: np.ndarray  # and their first and last periods.
    latest: np.ndarray
    curves: int


@dataclass(frozen=True)
class SpillPart:
    """The readings of some whole periods."""

    spill: ReadingSpill
    carried: LabelSpill
    is_first: bool


ResamplePart = Callable[[SpillPart], tuple[CurveBlock, PartSummary]]


class Resampler:
    """The parts of a spill, which give blocks in order of date, then id.

    Any process can resample a part.
    """

    def __init__(
        self,
        spill: ReadingSpill,
        ids: list[str],
        carried: LabelSpill,
        options: ReadingOptions,
        log: ReadingLog,
    ) -> None:
        self._options, self._log, sizes = options, log, spill.sizes()
        self._names, self._curves = np.array(ids or [""], object), 0
        order = np.argsort(self._names)
        self._names = self._names[order]
        self.resample: ResamplePart = partial(
            _resample_part, self._names if ids else None, order, options
        )
        self._earliest = np.full(len(order), np.iinfo(np.int32).max)
        self._latest = np.full(len(order), np.iinfo(np.int32).min)
        self._warn_of_periods(spill, sorted(sizes))
        self.parts: list[SpillPart] = []
        if sizes:
            most_periods = max(1, _CELLS_PER_BATCH // _require_room(sizes, len(order), options))
            for span in batch_periods(sorted(sizes.items()), _CELLS_PER_BATCH, most_periods):
                self.parts.append(SpillPart(spill.part(*span), carried.part(*span), not self.parts))

    def _warn_of_periods(self, spill: ReadingSpill, periods: list[int]) -> None:
        log, spec = self._log, ResampleSpec.from_options(self._options)
        log.count("readings_left_out", spill.left_out)
        if spill.left_out and self._options["period"] == "month":
            log.warn(
                "A month's curve holds days 1 to 28, which all months have. The rest were left out."
            )
        if len(periods) > 1 and np.diff(periods).max() * spec.days > 366:
            before = np.diff(periods).argmax()
            first, last = spec.dates(np.array(periods[before : before + 2])).astype("M8[D]")
            log.warn(f"There are no readings between {first} and {last}. Is a year mistyped?")

    def add_summary(self, summary: PartSummary) -> None:
        """Add what resampling one part found to the totals. The parts must come in order."""
        self._log.merge(summary.log)
        self._earliest[summary.ids] = np.minimum(self._earliest[summary.ids], summary.earliest)
        self._latest[summary.ids] = summary.latest
        self._curves += summary.curves

    def finish(self) -> None:
        log, spans = self._log, self._latest - self._earliest + 1
        if self.parts and (silent := self._names[spans <= 0].tolist()):
            lack = "no reading"
            if self._options["cumulative"]:
                lack = "no two readings within a step or so"
            log.warn(f"These ids have {lack}, and so no curve: {format_names(silent)}.")
        if absent := int(spans.clip(0).sum()) - self._curves:
            log.count("absent_curves", absent)
            period = self._options["period"]
            log.warn(f"Whole {period}s have no reading at all, and so no curve: {absent:,}.")


def _factorized(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each key's place among the distinct keys, and those keys in order."""
    least = keys.min()
    if keys.max() - least > 4 * len(keys):
        return pd.factorize(keys, sort=True)
    offsets = keys - least
    present = np.zeros(offsets.max() + 1, bool)
    present[offsets] = True
    return (present.cumsum() - 1).take(offsets), least + np.flatnonzero(present)


def _resample_part(
    ids: np.ndarray | None, id_codes: np.ndarray, options: ReadingOptions, part: SpillPart
) -> tuple[CurveBlock, PartSummary]:
    """Aggregate the readings of one part into a block of curves, and return it with a summary.

    ``ids`` are in order, and ``id_codes`` has the code that each has in the spill.
    """
    records, spec, log = part.spill.records(), ResampleSpec.from_options(options), ReadingLog()
    count, id_ranks = len(id_codes), np.argsort(id_codes)
    rows, keys = _factorized(records.period * np.int64(count) + id_ranks.take(records.id))
    if _files_share_periods(part.spill):
        kept = resolve_file_overlaps(rows * spec.length_ms + records.ms, records.file, options, log)
        rows, records = rows[kept], records[kept]
    periods, ranks = np.divmod(keys, count)
    dates = spec.dates(periods)
    labels = {} if ids is None else {"id": ids[ranks]}
    labels |= {"date": dates} | ({"weekday": weekdays(dates)} if spec.days <= 7 else {})
    labels |= part.carried.first_labels(periods, id_codes[ranks], log)
    cells = _aggregate_channels(records, rows, len(keys), options, log)
    voided = cells["value"] == NO_VALUE if uses_intervals(options) else None
    for name, array in cells.items() if voided is not None else ():
        array[voided] = np.nan if name == "value" else 0
    channels = tuple(options["value"])
    block = CurveBlock(labels, cells, spec.hours(), channels, ("weekday",), voided=voided)
    if voided is None and np.isnan(records.values).any():
        block = replace(block, blank=_blank_cells(records, rows, cells["readings"], spec))
    if part.is_first:
        warn_of_resampling(block, options, log)
        if options["agg"] == "mean" and not options["cumulative"]:
            warn_of_change_log(records, spec.step_ms, log)
    seen, firsts = np.unique(ranks, return_index=True)
    lasts = len(ranks) - 1 - np.unique(ranks[::-1], return_index=True)[1]
    return block, PartSummary(log, seen, periods[firsts], periods[lasts], len(keys))


def _blank_cells(
    records: Readings, rows: np.ndarray, readings: np.ndarray, spec: ResampleSpec
) -> np.ndarray:
    """Return the mask of the cells whose rows are all empty.

    A channel that is empty throughout, beside others that are not, was simply not exported.
    """
    is_empty = np.isnan(records.values)
    is_empty &= ~is_empty.all(axis=0) | is_empty.all()
    places, channels = is_empty.nonzero()
    blank = np.zeros(readings.shape, bool)
    blank[rows[places], channels, records.ms[places] // spec.step_ms] = True
    return np.asarray(blank & (readings == 0))


def _files_share_periods(spill: ReadingSpill) -> bool:
    pairs = {(run.table, period) for run in spill.runs for period in run.periods.tolist()}
    return len(pairs) > len({period for _, period in pairs})


def _aggregate_channels(
    records: Readings, rows: np.ndarray, n: int, options: ReadingOptions, log: ReadingLog
) -> dict[str, np.ndarray]:
    """Aggregate readings into the cells of ``n`` curves, as arrays of (n, channels, points).

    ``rows`` has each reading's curve.
    """

    def aggregated(records: Readings, rows: np.ndarray, log: ReadingLog) -> dict[str, np.ndarray]:
        channels = [
            _aggregate(
                rows, records.ms, values, n, ResampleSpec.from_options(options), options["agg"], log
            )
            for values in records.values.T
        ]
        return {name: np.stack([each[name] for each in channels], axis=1) for name in channels[0]}

    before, cells = log.counts["duplicate_timestamps"], aggregated(records, rows, log)
    rule = options["duplicates"]
    settle = rule == "drop" or (rule is None and options["agg"] == "sum")
    if settle and log.counts["duplicate_timestamps"] > before:
        return aggregated(*resolve_duplicates(records, rows, options, log), ReadingLog())
    return cells


def _aggregate(
    rows: np.ndarray,
    ms: np.ndarray,
    values: np.ndarray,
    n: int,
    spec: ResampleSpec,
    agg: str,
    log: ReadingLog,
) -> dict[str, np.ndarray]:
    """Aggregate one channel into cells of (n, points), by each reading's curve, time and value."""
    present = ~np.isnan(values)
    if not present.all():
        rows, ms, values = rows[present], ms[present], values[present]
    aggregated = count_readings(rows, ms, n, spec.step_ms, spec.points)
    cells, readings = aggregated.pop("cell"), aggregated["readings"]
    log.count("readings", len(cells))
    if readings.max() <= 1:
        value = np.full(len(readings), np.nan)
        value[cells] = 1 if agg == "count" else values + 0.0  # As a sum has no -0.
    else:
        value = _combined(cells, values, readings, agg)
        # A pair's times are its first and last, so only larger cells need a sort.
        repeats = ((readings == 2) & (aggregated["first"] == aggregated["last"])).sum()
        if readings.max() > 2:
            crowded = readings[cells] > 2
            instants = np.sort(rows[crowded] * spec.length_ms + ms[crowded])
            repeats += (instants[1:] == instants[:-1]).sum()
        log.count("duplicate_timestamps", repeats)
        log.count("readings_aggregated", len(cells) - (readings == 1).sum())
    return {name: array.reshape(n, -1) for name, array in ({"value": value} | aggregated).items()}


def _combined(cells: np.ndarray, values: np.ndarray, readings: np.ndarray, agg: str) -> np.ndarray:
    """Return each cell's value by ``agg``, from each reading's cell and value, and the counts."""
    if agg in EXTREMES:
        extremes = np.full(len(readings), np.nan)
        EXTREMES[agg].at(extremes, cells, values)
        return extremes
    total = readings if agg == "count" else np.bincount(cells, values, len(readings))
    divisors = np.maximum(readings, 1) if agg in ("mean", "time-mean") else 1
    return np.where(readings, total / divisors, np.nan)
