"""Long tables and event logs: a reading a row, folded into one curve for each id and period."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from ..._chunked.execute import announce
from ..._errors import InputError
from ..._text import WEEKDAYS, suggest
from .block import Block
from .cells import as_text, data_rows, without_remarks
from .layout import find_column
from .numbers import NumberReader
from .recipe import DAY_MS, Recipe
from .report import Report
from .spill import Spill
from .table import Table
from .times import NO_TIME, TimeReader, date_order_of

MOST_CELLS_PER_PERIOD = 200_000_000
MOST_CELLS_PER_READING = 1000  # Applies beyond _FEW_CELLS.
_FEW_CELLS = 20_000_000
_CELLS_AT_ONCE = 2**21
_EPOCH_WEEKDAY = 3  # 1970-01-01 was a Thursday, and weeks start on Monday.


class _Scan:
    """One read of all the tables into a spill."""

    def __init__(
        self, tables: Sequence[Table], recipe: Recipe, known: dict[str, Any], ending: bool | None
    ) -> None:
        self.tables, self.recipe, self.known, self.ending = tables, recipe, known, ending
        self.report, self.midnights = Report(), set[int]()
        self.ids: dict[str, int] = {}

    def evident_ending(self) -> bool | None:
        """Readings are labelled by the end of their step if there is an hour 24 and no hour 0."""
        if self.recipe.hour_ending is not None:
            return self.recipe.hour_ending
        return self.midnights == {24} if self.midnights else self.known.get("hour_ending")

    @cached_property
    def _date_orders(self) -> list[str | None]:
        place = partial(find_column, str(self.recipe.time))
        columns = (t.batches([place(t.columns, t.name)], Report()) for t in self.tables)
        return [date_order_of(batch[0] for batch in batches) for batches in columns]

    def _date_order(self, table: Table, example: str) -> str:
        order = self.recipe.date_order or self._date_orders[self.tables.index(table)]
        if order is None:
            others = set(filter(None, self._date_orders)) or {self.known.get("date_order")}
            order = others.pop() if len(others) == 1 else None
        if order is None:
            raise InputError(
                f"The dates in {table.name}, such as {example!r}, are ambiguous: they could be day "
                "first or month first. Settle it with --date-order dmy, mdy or ymd."
            )
        self.report.conventions["date_order"] = order
        return order

    def read(self, spill: Spill) -> None:
        for number, table in enumerate(self.tables):
            for records in self._records(table, spill.dtype):
                spill.add(records)
                announce("Reading tables", number, len(self.tables))
        announce("Reading tables", len(self.tables), len(self.tables))

    def _records(self, table: Table, dtype: np.dtype) -> Iterator[np.ndarray]:
        recipe, report = self.recipe, self.report
        names = list(
            dict.fromkeys(filter(None, (recipe.time, recipe.hour, recipe.id, *recipe.value)))
        )
        places = [find_column(name, table.columns, table.name) for name in names]
        numbers = NumberReader(table.name, recipe.decimal, table.separator)
        for batch in table.batches(places, report):
            batch = data_rows(batch, [table.columns[i] for i in places], report)
            cells = dict(zip(names, without_remarks(batch, table.name, report), strict=True))
            ms = self._times(table, cells)
            records, timed = np.empty(len(ms), dtype), ms != NO_TIME
            if recipe.value:
                records["values"] = np.stack(
                    numbers.read({n: cells[n] for n in recipe.value}), axis=1
                )
            else:
                records["values"] = 1
            records["id"] = self._id_codes(cells[recipe.id]) if recipe.id else 0
            days = _EPOCH_WEEKDAY if recipe.period == "week" else 0
            shifted = np.where(timed, ms, 0) + days * DAY_MS - bool(self.ending)
            records["period"], records["ms"] = np.divmod(shifted, recipe.period_days * DAY_MS)
            report.count("rows", len(ms))
            report.count("empty_values", np.isnan(records["values"]).sum())
            if not timed.all():
                report.count("rows_without_time", (~timed).sum())
                report.warn(f"Rows of {table.name} that have no time were left out.")
                records = records[timed]
            yield records

    def _times(self, table: Table, cells: dict[str, Any]) -> np.ndarray:
        def reader(column: str) -> TimeReader:
            return TimeReader(
                f"Column {column!r} of {table.name}",
                self.recipe.tz,
                partial(self._date_order, table),
            )

        time, hour = str(self.recipe.time), self.recipe.hour
        stamps = reader(time).stamps(cells[time])
        if hour:
            clocks, dates = reader(hour).clocks(cells[hour]), stamps.ms
            if (dates[dates != NO_TIME] % DAY_MS).any():
                raise InputError(
                    f"Column {time!r} of {table.name} has times of day already. "
                    "Leave out --hour or --tz."
                )
            clocks.ms = np.where(
                (dates == NO_TIME) | (clocks.ms == NO_TIME), NO_TIME, dates + clocks.ms
            )
            stamps = clocks
        self.midnights |= stamps.midnights
        if self.ending is None:
            self.ending = bool(self.evident_ending())
        return stamps.ms

    def _id_codes(self, column: Any) -> np.ndarray:
        encoded = pc.dictionary_encode(column, null_encoding="encode")
        codes = [
            self.ids.setdefault(name, len(self.ids))
            for name in as_text(encoded.dictionary).to_pylist()
        ]
        if "" in self.ids:
            self.report.warn(
                "Some rows have no id. They form curves of their own, with an empty id."
            )
        return np.array(codes, np.int32)[np.asarray(encoded.indices)]


def read_long(
    tables: Sequence[Table], recipe: Recipe, known: dict[str, Any], report: Report
) -> Iterator[Block]:
    """Blocks in order of date, then id. ``known`` holds the conventions of earlier files."""
    if not recipe.value and recipe.agg != "count":
        raise InputError(
            "Name the column of readings with --value, or count the rows with --agg count. "
            + suggest("", tables[0].columns)
        )
    ending = None
    while True:
        with Spill(max(1, len(recipe.value))) as spill:
            scan = _Scan(tables, recipe, known, ending)
            scan.read(spill)
            if bool(scan.ending) != bool(ending := scan.evident_ending()):
                ending = bool(ending)  # The first rows gave the wrong idea.
                continue
            report.absorb(scan.report)
            report.conventions |= {} if ending is None else {"hour_ending": ending}
            yield from _blocks(spill, list(scan.ids), recipe, report)
            return


def _require_room(spill: Spill, n_ids: int, recipe: Recipe) -> int:
    """Refuse curves that are nearly all gaps; return the most cells that one period can have."""
    length = recipe.points * max(1, len(recipe.value))
    cells = [min(size, n_ids) * length for size in spill.sizes.values()]
    readings = sum(spill.sizes.values())
    if max(cells) > MOST_CELLS_PER_PERIOD:
        limit = f"{MOST_CELLS_PER_PERIOD:,} points in one {recipe.period}"
    elif sum(cells) > max(_FEW_CELLS, MOST_CELLS_PER_READING * readings):
        limit = f"{MOST_CELLS_PER_READING:,} points for each reading"
    else:
        return max(cells)
    raise InputError(
        f"With --step {recipe.step}, "
        f"{readings:,} readings would spread over {sum(cells):,} points; "
        f"the limit is {limit}. Use a longer step, and check --id."
    )


def _blocks(spill: Spill, ids: list[str], recipe: Recipe, report: Report) -> Iterator[Block]:
    if not spill.sizes:
        return
    cells_per_period = _require_room(spill, max(1, len(ids)), recipe)
    names = np.array(ids or [""], object)
    order, done = np.argsort(names), 0
    ranks, periods = np.argsort(order), np.array(sorted(spill.sizes))
    if len(periods) > 1 and np.diff(periods).max() * recipe.period_days > 366:
        before = np.diff(periods).argmax()
        first, last = _dates(periods[before : before + 2], recipe).astype("datetime64[D]")
        report.warn(f"There are no readings between {first} and {last}. Is a year mistyped?")
    for records in spill.drain(_CELLS_AT_ONCE, max(1, _CELLS_AT_ONCE // cells_per_period)):
        rows, keys = pd.factorize(
            records["period"].astype(np.int64) * len(names) + ranks[records["id"]], sort=True
        )
        dates = _dates(keys // len(names), recipe)
        labels = {"id": names[order][keys % len(names)]} if recipe.id else {}
        labels |= {"date": dates, "weekday": _weekdays(dates)}
        channels = [
            _fold(rows, records["ms"], values, len(keys), recipe, report)
            for values in records["values"].T
        ]
        cells = {
            name: np.stack([channel[name] for channel in channels], axis=1) for name in channels[0]
        }
        yield Block(labels, cells, recipe.hours(), recipe.value)
        done += len(records)
        announce("Folding into curves", done, sum(spill.sizes.values()))


def _dates(periods: np.ndarray, recipe: Recipe) -> np.ndarray:
    days = periods * recipe.period_days - (_EPOCH_WEEKDAY if recipe.period == "week" else 0)
    return days.astype("datetime64[D]").astype("datetime64[s]")


def _weekdays(dates: np.ndarray) -> np.ndarray:
    return np.array(WEEKDAYS, object)[
        (dates.astype("datetime64[D]").astype(np.int64) + _EPOCH_WEEKDAY) % 7
    ]


def _fold(
    rows: np.ndarray, ms: np.ndarray, values: np.ndarray, n: int, recipe: Recipe, report: Report
) -> dict[str, np.ndarray]:
    present = ~np.isnan(values)
    if not present.all():
        rows, ms, values = rows[present], ms[present], values[present]
    points, within = np.divmod(ms, np.int32(recipe.step_ms))
    cells, size = rows * recipe.points + points, n * recipe.points
    readings = np.bincount(cells, minlength=size)
    total = (
        readings.astype(np.float64) if recipe.agg == "count" else np.bincount(cells, values, size)
    )
    value = np.where(
        readings, total / (np.maximum(readings, 1) if recipe.agg == "mean" else 1), np.nan
    )
    first, last = np.where(readings, recipe.step_ms, 0).astype(np.int32), np.zeros(size, np.int32)
    np.minimum.at(first, cells, within)
    np.maximum.at(last, cells, within)
    crowded = readings[cells] > 1
    instants = np.sort(cells[crowded] * recipe.step_ms + within[crowded])
    report.count("readings", len(cells))
    report.count("duplicate_timestamps", (instants[1:] == instants[:-1]).sum())
    report.count("readings_aggregated", crowded.sum())
    folded = {"value": value, "readings": readings.astype(np.int32), "first": first, "last": last}
    return {name: array.reshape(n, recipe.points) for name, array in folded.items()}
