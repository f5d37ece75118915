"""Tables with a time column: a reading a row, an event a row, or a column for each meter."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from ..._chunked.execute import announce
from ..._errors import InputError
from ..._options.table import ReadingOptions
from ..._text import suggest
from .block import Block
from .cadence import on_time, unsteady_pace
from .carried import CarriedLabels
from .cells import Codebook, as_text, data_rows, without_remarks
from .codes import warn_of_codes
from .columns import Columns
from .fold import fold
from .layout import find_columns, same_name_error
from .log import Conventions, ReadingLog
from .numbers import NumberReader
from .registers import BY_DAY, step_amounts
from .row_times import RowTimes
from .spill import Spill
from .table import Table
from .times import NO_TIME, ambiguous_dates
from .timing import Timing


def _by_columns(options: ReadingOptions) -> bool:
    return not options["value"] and options["agg"] != "count"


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
        self.ids = Codebook()
        self._times = {
            table: RowTimes(table, options, known, self.log, partial(self._date_order, table))
            for table in tables
        }

    def evident_ending(self) -> bool | None:
        """Readings are labelled by the end of their step if there is an hour 24 and no hour 0."""
        if self.options["cumulative"]:  # A register is read at an instant.
            return False
        if self.options["hour_ending"] is not None:
            return self.options["hour_ending"]
        shown, usual = self.midnights.values(), self.known.get("hour_ending")
        return set().union(*shown) == {24} if any(shown) else usual

    def require_one_convention(self) -> None:
        shown, ending = list(self.midnights.values()), self.evident_ending()
        changed = self.known.get("hour_ending", ending) != ending
        disagree = changed or ({0} in shown and {24} in shown)
        if disagree and self.options["hour_ending"] is None and not self.options["cumulative"]:
            raise InputError(
                "Some files count hours from 0, and others up to 24. Add them one at a time, and "
                "say which end of its step a time marks: --hour-starting or --hour-ending."
            )

    @cached_property
    def _date_orders(self) -> dict[Table, str | None]:
        return {table: times.evident_date_order() for table, times in self._times.items()}

    def _date_order(self, table: Table, example: str) -> str:
        order = self.options["date_order"] or self._date_orders[table]
        if order is None:
            others = set(filter(None, self._date_orders.values()))
            if len(others) <= 1:
                order = others.pop() if others else self.known.get("date_order")
        if order is None:
            raise ambiguous_dates(table.name, example)
        self.log.conventions["date_order"] = order
        return order

    def read(self, spill: Spill, labels: CarriedLabels) -> None:
        for number, table in enumerate(self.tables):
            for ms, ids, values in self._readings(table, labels, number):
                spill.add(ms, ids, values, number)
                announce("Reading tables", number, len(self.tables))
        announce("Reading tables", len(self.tables), len(self.tables))

    def _value_columns(self, table: Table) -> dict[str, list[int]]:
        options, axis = self.options, [i for each in self._times[table].matches for i in each]
        if not _by_columns(options):
            return {n: find_columns(n, table.columns, table.name) for n in options["value"]}
        columns = Columns(table, options)
        meters = columns.series(axis, self.log)
        if options["id"] is not None or not meters or columns.mostly_repeats(axis):
            raise InputError(
                "Name the column of readings with --value, or count the rows with --agg count. "
                + suggest("", table.columns)
            )
        return {name: [place] for name, place in meters.items()}

    def _cells(
        self, table: Table, wanted: list[list[int]], values: list[int]
    ) -> Iterator[dict[int, pa.Array]]:
        """The rows of data, by column. Columns that share a wanted name must agree."""
        places = list(dict.fromkeys(place for matches in wanted for place in matches))
        for batch in table.batches(places, self.log):
            batch = data_rows(batch, [table.columns[i] for i in places], self.log)
            numeric = [n for n, place in enumerate(places) if place in values]
            batch = without_remarks(batch, numeric, table.name, self.log)
            cells = dict(zip(places, batch, strict=True))
            for first, *twins in wanted:
                if not all(as_text(cells[first]).equals(as_text(cells[twin])) for twin in twins):
                    raise same_name_error(table.columns[first], [first, *twins], table.name)
            yield cells

    def _readings(
        self, table: Table, labels: CarriedLabels, number: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Times, id codes, and values with a column for each channel. Labels go aside."""
        options, log, times = self.options, self.log, self._times[table]
        named, id_name = self._value_columns(table), options["id"]
        ids = [] if id_name is None else [find_columns(id_name, table.columns, table.name)]
        carried = [find_columns(n, table.columns, table.name) for n in labels.columns.values()]
        numeric = [place for places in named.values() for place in places]
        table.expect(numbers=numeric, dates=times.places[:1])
        numbers = NumberReader(table.name, options, table.separator, self.known.get("decimal"), log)
        for cells in self._cells(table, [*times.matches, *ids, *carried, *named.values()], numeric):
            ms = self._milliseconds(table, [cells[place] for place in times.places])
            read = numbers.read({name: cells[places[0]] for name, places in named.items()})
            values = np.stack(read, axis=1) if read else np.ones((len(ms), 1))
            codes = self._id_codes(cells[ids[0][0]]) if ids else np.zeros(len(ms), np.int32)
            log.count("rows", len(ms))
            log.count("empty_values", np.isnan(values).sum())
            if not (timed := ms != NO_TIME).all():
                log.count("rows_without_time", (~timed).sum())
                log.warn(f"Rows of {table.name} that have no time were left out.")
                ms, codes, values = ms[timed], codes[timed], values[timed]
            ms = self._on_time(ms)
            if carried:
                coded = labels.coded([cells[places[0]] for places in carried])
                labels.add(ms - bool(self.ending), codes, coded[timed], number)
            if _by_columns(options):
                warn_of_codes(values, table.name, log)
                rows, meters = np.nonzero(~np.isnan(values))
                ms, values = ms[rows], values[rows, meters, None]
                codes = self._id_codes(pa.array(list(named)))[meters]
            else:
                for name, column in zip(named, read, strict=True):
                    warn_of_codes(column, f"Column {name!r} of {table.name}", log)
            yield ms - 1 if self.ending else ms, codes, values

    def _milliseconds(self, table: Table, cells: list[pa.Array]) -> np.ndarray:
        stamps = self._times[table].read(cells)
        self.midnights[table] |= stamps.midnights
        if self.ending is None:
            self.ending = bool(self.evident_ending())
        return stamps.ms

    def _on_time(self, ms: np.ndarray) -> np.ndarray:
        known = self.log.conventions.get("pace_ms", self.known.get("pace_ms", 0))
        if self.options["agg"] == "count" or not (pace := unsteady_pace(ms, known)):
            return ms
        moved = on_time(ms, pace, Timing.of(self.options).step_ms, ending=bool(self.ending))
        self.log.conventions["pace_ms"] = pace
        self.log.count("stamps_moved", (moved != ms).sum())
        return moved

    def _id_codes(self, column: pa.Array) -> np.ndarray:
        codes = self.ids.codes(column)
        if "" in self.ids:
            self.log.warn("Some rows have no id. They form curves of their own, with an empty id.")
        return codes


def read_long(
    tables: Sequence[Table], options: ReadingOptions, known: Conventions, log: ReadingLog
) -> Iterator[Block]:
    """Blocks in order of date, then id. ``known`` holds the conventions of earlier files."""
    timing, channels, ending = Timing.of(options), max(1, len(options["value"])), None
    with ExitStack() as stack:
        while True:
            spill = stack.enter_context(
                Spill(BY_DAY if options["cumulative"] else timing, channels)
            )
            labels = stack.enter_context(CarriedLabels(options))
            scan = _Scan(tables, options, known, ending)
            scan.read(spill, labels)
            if bool(scan.ending) == bool(ending := scan.evident_ending()):
                break
            ending = bool(ending)  # The first rows gave the wrong idea.
            stack.close()
        scan.require_one_convention()
        log.absorb(scan.log)
        if ending is not None:
            log.conventions["hour_ending"] = ending
        if options["cumulative"]:
            registers, spill = spill, stack.enter_context(Spill(timing, channels))
            for amounts in step_amounts(
                registers, list(scan.ids) or [""], options, log.registers, log
            ):
                spill.add(*amounts, 0)
            if sum(registers.sizes.values()) > 2 * max(1, len(scan.ids)) and not spill.sizes:
                log.warn("No step lies between two readings of a register. Use a longer --step.")
        yield from fold(spill, list(scan.ids), labels, options, log)
