"""Long tables and event logs: a reading a row."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._chunked.execute import announce
from ..._errors import InputError
from ..._options.table import ReadingOptions
from ..._text import suggest
from .block import Block
from .cells import as_text, data_rows, without_remarks
from .fold import fold
from .layout import find_column
from .log import Conventions, ReadingLog
from .numbers import NumberReader
from .options import DAY_MS, Timing
from .spill import Spill
from .table import Table, named_columns
from .times import NO_TIME, TimeReader, date_order_of


class _Scan:
    """One read of all the tables into a spill."""

    def __init__(
        self,
        tables: Sequence[Table],
        options: ReadingOptions,
        known: Conventions,
        ending: bool | None,
    ) -> None:
        self.tables, self.options, self.known, self.ending = tables, options, known, ending
        self.log, self.midnights = ReadingLog(), defaultdict[Table, set[int]](set)
        self.ids: dict[str, int] = {}

    def evident_ending(self) -> bool | None:
        """Readings are labelled by the end of their step if there is an hour 24 and no hour 0."""
        if self.options["hour_ending"] is not None:
            return self.options["hour_ending"]
        shown, usual = self.midnights.values(), self.known.get("hour_ending")
        return set().union(*shown) == {24} if any(shown) else usual

    def require_one_convention(self) -> None:
        shown, ending = list(self.midnights.values()), self.evident_ending()
        changed = self.known.get("hour_ending", ending) != ending
        disagree = changed or ({0} in shown and {24} in shown)
        if disagree and self.options["hour_ending"] is None:
            raise InputError(
                "Some files count hours from 0, and others up to 24. Add them one at a time, and "
                "say which end of its step a time marks: --hour-starting or --hour-ending."
            )

    @cached_property
    def _date_orders(self) -> list[str | None]:
        place = partial(find_column, str(self.options["time"]))
        columns = (t.batches([place(t.columns, t.name)], ReadingLog()) for t in self.tables)
        return [date_order_of(batch[0] for batch in batches) for batches in columns]

    def _date_order(self, table: Table, example: str) -> str:
        order = self.options["date_order"] or self._date_orders[self.tables.index(table)]
        if order is None:
            others = set(filter(None, self._date_orders))
            if len(others) <= 1:
                order = others.pop() if others else self.known.get("date_order")
        if order is None:
            raise InputError(
                f"The dates in {table.name}, such as {example!r}, are ambiguous: they could be day "
                "first or month first. Settle it with --date-order dmy, mdy or ymd."
            )
        self.log.conventions["date_order"] = order
        return order

    def read(self, spill: Spill) -> None:
        for number, table in enumerate(self.tables):
            for records in self._records(table, spill.dtype):
                records["file"] = number
                spill.add(records)
                announce("Reading tables", number, len(self.tables))
        announce("Reading tables", len(self.tables), len(self.tables))

    def _records(self, table: Table, dtype: np.dtype) -> Iterator[np.ndarray]:
        options, log, timing = self.options, self.log, Timing.of(self.options)
        names = list(dict.fromkeys(named_columns(options)))
        places = [find_column(name, table.columns, table.name) for name in names]
        numbers = NumberReader(
            table.name, options["decimal"], table.separator, self.known.get("decimal")
        )
        for batch in table.batches(places, log):
            batch = data_rows(batch, [table.columns[i] for i in places], log)
            cells = dict(zip(names, without_remarks(batch, table.name, log), strict=True))
            ms = self._times(table, cells)
            records, timed = np.empty(len(ms), dtype), ms != NO_TIME
            if options["value"]:
                records["values"] = np.stack(
                    numbers.read({n: cells[n] for n in options["value"]}), axis=1
                )
            else:
                records["values"] = 1
            records["id"] = self._id_codes(cells[options["id"]]) if options["id"] else 0
            shifted = np.where(timed, ms, 0) + timing.lead_days * DAY_MS - bool(self.ending)
            records["period"], records["ms"] = np.divmod(shifted, timing.period_days * DAY_MS)
            if numbers.decimal:
                log.conventions["decimal"] = numbers.decimal
            log.count("rows", len(ms))
            log.count("empty_values", np.isnan(records["values"]).sum())
            if not timed.all():
                log.count("rows_without_time", (~timed).sum())
                log.warn(f"Rows of {table.name} that have no time were left out.")
                records = records[timed]
            yield records

    def _times(self, table: Table, cells: dict[str, pa.Array]) -> np.ndarray:
        def reader(column: str) -> TimeReader:
            return TimeReader(
                f"Column {column!r} of {table.name}",
                self.options["tz"],
                partial(self._date_order, table),
            )

        time, hour = str(self.options["time"]), self.options["hour"]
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
        self.midnights[table] |= stamps.midnights
        if self.ending is None:
            self.ending = bool(self.evident_ending())
        return stamps.ms

    def _id_codes(self, column: pa.Array) -> np.ndarray:
        encoded = pc.dictionary_encode(column, null_encoding="encode")
        codes = [
            self.ids.setdefault(name, len(self.ids))
            for name in as_text(encoded.dictionary).to_pylist()
        ]
        if "" in self.ids:
            self.log.warn("Some rows have no id. They form curves of their own, with an empty id.")
        return np.array(codes, np.int32)[np.asarray(encoded.indices)]


def read_long(
    tables: Sequence[Table], options: ReadingOptions, known: Conventions, log: ReadingLog
) -> Iterator[Block]:
    """Blocks in order of date, then id. ``known`` holds the conventions of earlier files."""
    if not options["value"] and options["agg"] != "count":
        raise InputError(
            "Name the column of readings with --value, or count the rows with --agg count. "
            + suggest("", tables[0].columns)
        )
    ending = None
    while True:
        with Spill(max(1, len(options["value"]))) as spill:
            scan = _Scan(tables, options, known, ending)
            scan.read(spill)
            if bool(scan.ending) != bool(ending := scan.evident_ending()):
                ending = bool(ending)  # The first rows gave the wrong idea.
                continue
            scan.require_one_convention()
            log.absorb(scan.log)
            if ending is not None:
                log.conventions["hour_ending"] = ending
            yield from fold(spill, list(scan.ids), options, log)
            return
