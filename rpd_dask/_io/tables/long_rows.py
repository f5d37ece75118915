"""The rows of one piece of a table with a time column, as readings in a spill."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pyarrow as pa

from ..._errors import InputError
from ..._options.table import ReadingOptions
from ..._text import suggest
from ..location import Location
from .cadence import on_time, unsteady_pace
from .carried import CarriedLabels
from .cells import Codebook, as_text, data_rows, without_remarks
from .codes import warn_of_codes
from .columns import Columns
from .layout import find_columns, same_name_error
from .log import Conventions, ReadingLog
from .numbers import NumberReader
from .registers import BY_DAY
from .row_times import RowTimes
from .spill import Spill
from .table import Table
from .times import NO_TIME
from .timing import Timing


def _by_columns(options: ReadingOptions) -> bool:
    return not options["value"] and options["agg"] != "count"


def spill_for(options: ReadingOptions, folder: Location) -> Spill:
    timing = BY_DAY if options["cumulative"] else Timing.of(options)
    return Spill(folder, timing, max(1, len(options["value"])))


@dataclass(frozen=True)
class Dialect:
    """What earlier rows have settled for those that follow."""

    ending: bool | None  # Whether a time marks the end of its step.
    pace_ms: int
    # The others are of one file.
    decimal: str | None
    slots: tuple[int, int] | None
    any_times: bool = False
    any_numbers: bool = False


@dataclass
class Piece:
    """What was read."""

    assumed: Dialect
    dialect: Dialect  # After its last row.
    spill: Spill
    labels: CarriedLabels
    ids: Codebook
    midnights: set[int]
    log: ReadingLog
    leans_on_pace: bool = False  # Whether it had too few stamps to show a pace of its own.

    def holds_after(self, before: Dialect) -> bool:
        """Whether to know what the rows before it settled would have changed nothing."""
        assumed, own = self.assumed, self.dialect
        return (
            (before.decimal is None or own.decimal in (None, before.decimal))
            and (before.slots is None or own.slots == before.slots)
            and (assumed.pace_ms == before.pace_ms or not self.leans_on_pace)
        )

    def dialect_after(self, before: Dialect) -> Dialect:
        own = self.dialect
        return Dialect(
            own.ending if before.ending is None else before.ending,
            self.log.conventions.get("pace_ms", before.pace_ms),
            before.decimal or own.decimal,
            before.slots or own.slots,
            before.any_times or own.any_times,
            before.any_numbers or own.any_numbers,
        )


def evident_ending(shown: set[int], options: ReadingOptions, known: Conventions) -> bool | None:
    """Readings are labelled by the end of their step if there is an hour 24 and no hour 0."""
    if options["cumulative"]:  # A register is read at an instant.
        return False
    if options["hour_ending"] is not None:
        return options["hour_ending"]
    return shown == {24} if shown else known.get("hour_ending")


class PieceReader:
    """``date_order`` gets an example, and is asked only if the dates need it."""

    def __init__(
        self,
        table: Table,
        options: ReadingOptions,
        known: Conventions,
        dialect: Dialect,
        date_order: Callable[[str], str],
        folder: Location,
    ) -> None:
        self.table, self.options, self.known = table, options, known
        self.log = ReadingLog(put_off={})
        spill, labels = spill_for(options, folder), CarriedLabels(folder, options)
        self.piece = Piece(dialect, dialect, spill, labels, Codebook(), set(), self.log)
        self._ask_date_order, self.ending = date_order, dialect.ending
        slots: Conventions = {"slots": dialect.slots} if dialect.slots else {}
        self._times = RowTimes(table, options, slots, self.log, self._date_order, dialect.any_times)
        marked = cast("ReadingOptions", options | {"decimal": dialect.decimal})
        self._numbers = NumberReader(
            table.name, marked, table.separator, known.get("decimal"), self.log, dialect.any_numbers
        )

    def read(self) -> Piece:
        piece, any_times = self.piece, False
        for ms, ids, values in self._readings(self.table, piece.labels):
            piece.spill.add(ms, ids, values)
            any_times |= bool(len(ms))
        found = Dialect(
            self.ending,
            0,
            self._numbers.decimal,
            self._times.slots,
            any_times,
            self._numbers.any_read,
        )
        return replace(piece, dialect=found)

    def _date_order(self, example: str) -> str:
        self.log.conventions["date_order"] = order = self._ask_date_order(example)
        return order

    def _value_columns(self, table: Table) -> dict[str, list[int]]:
        options, axis = self.options, [i for each in self._times.matches for i in each]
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
        self, table: Table, labels: CarriedLabels
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Times, id codes, and values with a column for each channel. Labels go aside."""
        options, log, times = self.options, self.log, self._times
        named, id_name = self._value_columns(table), options["id"]
        ids = [] if id_name is None else [find_columns(id_name, table.columns, table.name)]
        carried = [find_columns(n, table.columns, table.name) for n in labels.columns.values()]
        numeric = [place for places in named.values() for place in places]
        table.expect(numbers=numeric, dates=times.places[:1])
        for cells in self._cells(table, [*times.matches, *ids, *carried, *named.values()], numeric):
            ms = self._milliseconds([cells[place] for place in times.places])
            read = self._numbers.read({name: cells[places[0]] for name, places in named.items()})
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
                labels.add(ms - bool(self.ending), codes, coded[timed])
            if _by_columns(options):
                warn_of_codes(values, table.name, log)
                rows, meters = np.nonzero(~np.isnan(values))
                ms, values = ms[rows], values[rows, meters, None]
                codes = self._id_codes(pa.array(list(named)))[meters]
            else:
                for name, column in zip(named, read, strict=True):
                    warn_of_codes(column, f"Column {name!r} of {table.name}", log)
            yield ms - 1 if self.ending else ms, codes, values

    def _milliseconds(self, cells: list[pa.Array]) -> np.ndarray:
        stamps = self._times.read(cells)
        self.piece.midnights |= stamps.midnights
        if self.ending is None:
            self.ending = bool(evident_ending(self.piece.midnights, self.options, self.known))
        return stamps.ms

    def _on_time(self, ms: np.ndarray) -> np.ndarray:
        if (pace := 0 if self.options["agg"] == "count" else unsteady_pace(ms)) is None:
            self.piece.leans_on_pace = True
            pace = self.log.conventions.get("pace_ms", self.piece.assumed.pace_ms)
        if not pace:
            return ms
        moved = on_time(ms, pace, Timing.of(self.options).step_ms, ending=bool(self.ending))
        self.log.conventions["pace_ms"] = pace
        self.log.count("stamps_moved", (moved != ms).sum())
        return moved

    def _id_codes(self, column: pa.Array) -> np.ndarray:
        codes = self.piece.ids.codes(column)
        if "" in self.piece.ids:
            self.log.warn("Some rows have no id. They form curves of their own, with an empty id.")
        return codes
