"""Tables with a time column: a reading a row, an event a row, or a column for each meter.

Their pieces are read side by side, each on what the rows before its wave have settled. A piece that
fails, or that assumed wrongly, is read again in its turn. So the result is that of one reader.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
import pyarrow as pa

from ..._dask.execution import report_progress
from ..._errors import InputError
from ..._options.definitions import ReadingOptions
from ..._text import suggest
from ..executor import IngestExecutor
from ..frequency import jittered_pace, snap_to_steps
from ..location import Location
from ..log import InferredConventions, ReadingLog
from ..options import has_column_for_each_id, id_columns, uses_intervals
from ..parsing.cells import Codebook, as_text, data_batches, drop_remark_rows, joined_id
from ..parsing.columns import ColumnRoles
from ..parsing.header import find_columns, same_name_error
from ..parsing.numbers import NumberParser, warn_of_codes_in_series, warn_of_na_codes
from ..parsing.time_columns import (
    COUNTED_HOURS,
    Hour25Error,
    LateMidnightError,
    TimeColumnsParser,
    place_of_midnight,
)
from ..parsing.times import NO_TIME, Timestamps, ambiguous_dates
from ..periods import DAY_MS, ResampleSpec
from ..resample.aggregate import Resampler
from ..resample.diagnostics import check_series_apart, warn_of_hour_ending
from ..resample.intervals import BY_DAY, steps_from_intervals
from ..resample.spill import LabelSpill, ReadingSpill
from ..resample.stored_readings import StoredReadings
from ..restatement import Restatement
from ..table import Table, UnsplittableError

_LONGEST_WAVE = 32  # Pieces for each thread. Waves start short, so that a fault shows early.


def _new_spill(options: ReadingOptions, folder: Location) -> ReadingSpill:
    spec = BY_DAY if uses_intervals(options) else ResampleSpec.from_options(options)
    return ReadingSpill(folder, spec, max(1, len(options["value"])))


@dataclass(frozen=True)
class _ParserState:
    """What earlier rows have settled for those that follow."""

    ending: bool | None  # Whether a time marks the end of its step.
    pace_ms: int
    # The others are of one file.
    decimal: str | None
    slots: tuple[int, int] | None
    any_times: bool = False
    any_numbers: bool = False


@dataclass
class _PieceResult:
    """The readings of one piece of a table, and what its reader assumed and found."""

    assumed: _ParserState
    state: _ParserState  # After its last row.
    spill: ReadingSpill
    labels: LabelSpill
    ids: Codebook
    midnights: set[int]
    log: ReadingLog
    used_assumed_pace: bool = False  # Whether it had too few stamps to show a pace of its own.

    def is_valid_after(self, before: _ParserState) -> bool:
        """Tell whether this piece would be read the same, given what the rows before it settled."""
        assumed, own = self.assumed, self.state
        return (
            (before.decimal is None or own.decimal in (None, before.decimal))
            and (before.slots is None or own.slots == before.slots)
            and (assumed.pace_ms == before.pace_ms or not self.used_assumed_pace)
        )

    def state_after(self, before: _ParserState) -> _ParserState:
        own = self.state
        return _ParserState(
            own.ending if before.ending is None else before.ending,
            self.log.conventions.get("pace_ms", before.pace_ms),
            before.decimal or own.decimal,
            before.slots or own.slots,
            before.any_times or own.any_times,
            before.any_numbers or own.any_numbers,
        )


def _infer_hour_ending(
    shown: set[int], options: ReadingOptions, known: InferredConventions
) -> bool | None:
    """Tell whether a time marks the end of its step, or return None if nothing shows that.

    Unless an option says otherwise, it does if there is an hour 24 and no hour 0.
    """
    if uses_intervals(options):  # Such readings are of an instant.
        return False
    if options["hour_ending"] is not None:
        return options["hour_ending"]
    return shown == {24} if shown else known.get("hour_ending")


class _PieceReader:
    """A reader of one piece of a table into a spill.

    ``date_order`` gets an example, and is asked only if the dates need it.
    """

    def __init__(
        self,
        table: Table,
        options: ReadingOptions,
        known: InferredConventions,
        appends: bool,
        state: _ParserState,
        date_order: Callable[[str], str],
        folder: Location,
    ) -> None:
        self.table, self.options, self.known = table, options, known
        self._appends = appends
        self.log = ReadingLog(deferred_warnings={})
        spill, labels = _new_spill(options, folder), LabelSpill(folder, options)
        self.piece = _PieceResult(state, state, spill, labels, Codebook(), set(), self.log)
        self._ask_date_order, self.ending = date_order, state.ending
        slots: InferredConventions = {"slots": state.slots} if state.slots else {}
        self._times = TimeColumnsParser(
            table, options, slots, self.log, self._date_order, state.any_times
        )
        marked = cast("ReadingOptions", options | {"decimal": state.decimal})
        self._numbers = NumberParser(
            table.name, marked, table.separator, known.get("decimal"), self.log, state.any_numbers
        )

    def read(self) -> _PieceResult:
        piece, any_times = self.piece, False
        for ms, ids, values in self._readings(self.table, piece.labels):
            piece.spill.add(ms, ids, values)
            any_times |= bool(len(ms))
        found = _ParserState(
            self.ending,
            0,
            self._numbers.decimal,
            self._times.slots,
            any_times,
            self._numbers.any_read,
        )
        return replace(piece, state=found)

    def _date_order(self, example: str) -> str:
        self.log.conventions["date_order"] = order = self._ask_date_order(example)
        return order

    def _value_columns(self, table: Table) -> dict[str, list[int]]:
        options, axis = self.options, [i for each in self._times.matches for i in each]
        if not has_column_for_each_id(options):
            return {n: find_columns(n, table.columns, table.name) for n in options["value"]}
        columns = ColumnRoles(table, options)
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
        """Yield batches of the rows of data, by column. Columns of one wanted name must agree."""
        places = list(dict.fromkeys(place for matches in wanted for place in matches))
        for batch in data_batches(table, places, self.log):
            numeric = [n for n, place in enumerate(places) if place in values]
            batch = drop_remark_rows(batch, numeric, table.name, self.log)
            cells = dict(zip(places, batch, strict=True))
            for first, *twins in wanted:
                if not all(as_text(cells[first]).equals(as_text(cells[twin])) for twin in twins):
                    raise same_name_error(table.columns[first], [first, *twins], table.name)
            yield cells

    def _readings(
        self, table: Table, labels: LabelSpill
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield each batch's times, id codes and values, and add its labels to ``labels``.

        The values have a column for each channel.
        """
        options, log, times = self.options, self.log, self._times
        named = self._value_columns(table)
        ids = [find_columns(name, table.columns, table.name) for name in id_columns(options)]
        ids = [] if has_column_for_each_id(options) else ids
        carried = [find_columns(n, table.columns, table.name) for n in labels.columns.values()]
        numeric = [place for places in named.values() for place in places]
        table.expect(numbers=numeric, dates=times.places[:1])
        for cells in self._cells(table, [*times.matches, *ids, *carried, *named.values()], numeric):
            stamps = times.read([cells[place] for place in times.places])
            read = self._numbers.read({name: cells[places[0]] for name, places in named.items()})
            count = len(stamps.ms)
            values = np.stack(read, axis=1) if read else np.ones((count, 1))
            parts = [cells[places[0]] for places in ids]
            codes = self._id_codes(joined_id(parts, log)) if ids else np.zeros(count, np.int32)
            ms = self._milliseconds(self._with_midnight_in_place(stamps, codes))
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
            if has_column_for_each_id(options):
                warn_of_codes_in_series(values.T, table.name, log)
                kept = ~np.isnan(values)
                may_keep = self._appends and not uses_intervals(options)
                # An empty cell may withdraw a reading, and an empty export shows that time passes.
                if may_keep and (options["overlap"] == "replace" or not kept.any()):
                    kept[:] = True
                rows, meters = np.nonzero(kept)
                ms, values = ms[rows], values[rows, meters, None]
                codes = self._id_codes(pa.array(list(named)))[meters]
            else:
                for name, column in zip(named, read, strict=True):
                    warn_of_na_codes(column, f"Column {name!r} of {table.name}", log)
            yield ms - 1 if self.ending else ms, codes, values

    def _with_midnight_in_place(self, stamps: Timestamps, ids: np.ndarray) -> Timestamps:
        """Return the stamps with 00:00 as 24:00, where each date runs from 00:15 to 00:00."""
        if stamps.midnights != {0}:
            return stamps
        place = place_of_midnight(stamps.ms, ids)
        if not self.known.get("late_midnight"):
            if place == "last":
                raise LateMidnightError
            return stamps
        if place == "first":
            raise InputError(
                f"Some dates end with 00:00, but in {self.table.name} some begin with it. "
                "Write 24:00 for the end of a day."
            )
        self.log.warn("Each date ends with 00:00, which was read as 24:00 of that date.")
        is_midnight = (stamps.ms != NO_TIME) & (stamps.ms % DAY_MS == 0)
        return Timestamps(stamps.ms + is_midnight * DAY_MS, {24}, stamps.bare)

    def _milliseconds(self, stamps: Timestamps) -> np.ndarray:
        self.piece.midnights |= stamps.midnights
        if self.ending is None:
            self.ending = bool(_infer_hour_ending(self.piece.midnights, self.options, self.known))
        return stamps.ms

    def _on_time(self, ms: np.ndarray) -> np.ndarray:
        if (pace := 0 if self.options["agg"] == "count" else jittered_pace(ms)) is None:
            self.piece.used_assumed_pace = True
            pace = self.log.conventions.get("pace_ms", self.piece.assumed.pace_ms)
        if not pace:
            return ms
        moved = snap_to_steps(
            ms, pace, ResampleSpec.from_options(self.options).step_ms, ending=bool(self.ending)
        )
        self.log.conventions["pace_ms"] = pace
        self.log.count("stamps_moved", (moved != ms).sum())
        return moved

    def _id_codes(self, column: pa.Array) -> np.ndarray:
        codes = self.piece.ids.codes(column)
        if "" in self.piece.ids:
            self.log.warn("Some rows have no id. They form curves of their own, with an empty id.")
        return codes


def _evident_date_order(table: Table, options: ReadingOptions) -> str | None:
    return TimeColumnsParser(table, options, {}, ReadingLog(), str).infer_date_order()


def _given_order(order: str | None, table: str, example: str) -> str:
    if order is None:
        raise ambiguous_dates(table, example)
    return order


def _try_read(reader: Callable[[], _PieceReader]) -> _PieceResult | None:
    try:
        return reader().read()
    except (InputError, UnsplittableError):
        return None


class _ParallelReader:
    """One read of all the tables into a spill."""

    def __init__(
        self,
        tables: Sequence[Table],
        options: ReadingOptions,
        known: InferredConventions,
        executor: IngestExecutor,
        appends: bool,
    ) -> None:
        self.tables, self.options, self.known, self.executor = tables, options, known, executor
        self._appends = appends
        self._date_orders: list[str | None] | None = None
        self._whole: set[int] = set()  # The tables that cannot be read in pieces.

    def read(self) -> None:
        ending = None
        while True:
            try:
                endings = self._read(ending)
            except UnsplittableError:
                continue
            except LateMidnightError:
                self.known = self.known | {"late_midnight": True}
                continue
            except Hour25Error:
                if self.known.get("slots") or not self.options["tz"]:
                    raise
                self.known = self.known | {"slots": COUNTED_HOURS}
                continue
            if endings <= {ending := bool(self.hour_ending())}:
                return  # Or else some rows gave the wrong idea.

    def hour_ending(self) -> bool | None:
        return _infer_hour_ending(set().union(*self.midnights), self.options, self.known)

    def require_one_convention(self) -> None:
        shown, ending = self.midnights, self.hour_ending()
        changed = self.known.get("hour_ending", ending) != ending
        disagree = changed or ({0} in shown and {24} in shown)
        if disagree and self.options["hour_ending"] is None and not uses_intervals(self.options):
            raise InputError(
                "Some files count hours from 0, and others up to 24. Add them one at a time, and "
                "say which end of its step a time marks: --hour-starting or --hour-ending."
            )

    def _date_order(self, number: int) -> str | None:
        """Return the order of day and month in this table's dates, as far as that is known yet."""
        if self.options["date_order"] or self._date_orders is None:
            return self.options["date_order"]
        others = set(filter(None, self._date_orders))
        if self._date_orders[number] or len(others) > 1:
            return self._date_orders[number]
        return others.pop() if others else self.known.get("date_order")

    def _found_date_order(self, number: int, example: str) -> str:
        if self._date_orders is None and not self.options["date_order"]:
            jobs = [partial(_evident_date_order, table, self.options) for table in self.tables]
            self._date_orders = self.executor.run(jobs)
        return _given_order(self._date_order(number), self.tables[number].name, example)

    def _reader(
        self, piece: Table, state: _ParserState, date_order: Callable[[str], str]
    ) -> Callable[[], _PieceReader]:
        settings = self.options, self.known, self._appends, state, date_order, self.executor.scratch
        return partial(_PieceReader, piece, *settings)

    def _read_in_parallel(
        self, wave: list[tuple[int, Table]], current: int, state: _ParserState
    ) -> list[_PieceResult | None]:
        if len(wave) < 2:
            return [None]
        jobs = []
        for number, piece in wave:
            own = state if number == current else self._for_next_file(state)
            order = partial(_given_order, self._date_order(number), piece.name)
            jobs.append(partial(_try_read, self._reader(piece, own, order)))
        return self.executor.run(jobs)

    def _for_next_file(self, state: _ParserState) -> _ParserState:
        slots = self.known.get("slots")
        return _ParserState(
            state.ending, state.pace_ms, self.options["decimal"], slots and (slots[0], slots[1])
        )

    def _read(self, ending: bool | None) -> set[bool]:
        """Read all tables once, and return whether the pieces took the times for ends of steps."""
        for name in self.executor.scratch.children():  # Of a read that was given up.
            (self.executor.scratch / name).remove()
        self.log, self.ids, endings = ReadingLog(), Codebook(), set()
        self.spill = _new_spill(self.options, self.executor.scratch)
        self.labels = LabelSpill(self.executor.scratch, self.options)
        self.midnights: list[set[int]] = [set() for _ in self.tables]
        pieces = [
            (number, piece)
            for number, table in enumerate(self.tables)
            for piece in ([table] if number in self._whole else table.pieces())
        ]
        state, current, done = (
            _ParserState(ending, self.known.get("pace_ms", 0), None, None),
            -1,
            0,
        )
        while done < len(pieces):
            report_progress("Reading tables", done, len(pieces))
            size = int(
                np.clip(3 * done, self.executor.threads, _LONGEST_WAVE * self.executor.threads)
            )
            wave, done = pieces[done : done + size], done + size
            for (number, table), piece in zip(
                wave, self._read_in_parallel(wave, current, state), strict=True
            ):
                if number != current:
                    current, state = number, self._for_next_file(state)
                if piece is None or not piece.is_valid_after(state):
                    piece = self._read_in_order(number, table, state)
                state = piece.state_after(state)
                endings |= {piece.state.ending}
                self._add_result(number, piece)
        report_progress("Reading tables", len(pieces), len(pieces))
        return {each for each in endings if each is not None}

    def _read_in_order(self, number: int, piece: Table, state: _ParserState) -> _PieceResult:
        try:
            return self._reader(piece, state, partial(self._found_date_order, number))().read()
        except UnsplittableError:
            # Each restart reads all tables again, so a second such table speaks for the rest.
            self._whole = set(range(len(self.tables))) if self._whole else {number}
            raise

    def _add_result(self, number: int, piece: _PieceResult) -> None:
        ids = self.ids.codes_of(piece.ids)
        self.spill.extend(piece.spill, number, ids)
        self.labels.extend_labels(piece.labels, number, ids)
        self.midnights[number] |= piece.midnights
        self.log.merge(piece.log)


def read_long(
    tables: Sequence[Table],
    options: ReadingOptions,
    known: InferredConventions,
    log: ReadingLog,
    executor: IngestExecutor,
    stored: StoredReadings,
    restated: Restatement | None,
    *,
    appends: bool,
) -> tuple[Resampler, Restatement | None]:
    """Read tables with a time column, and return the resampler and what its curves replace.

    ``known`` holds the conventions of the earlier files.
    """
    scan = _ParallelReader(tables, options, known, executor, appends and not restated)
    scan.read()
    scan.require_one_convention()
    log.merge(scan.log)
    if (ending := scan.hour_ending()) is not None:
        log.conventions["hour_ending"] = ending
    spill = scan.spill
    if tables:
        if not ending:
            warn_of_hour_ending(tables[0], set().union(*scan.midnights), options, log)
        check_series_apart(tables, spill, options, log)
    if restated is not None:
        restated.require_rows(log.counts["rows"])
        starts = spill.spec.dates(np.array(list(spill.sizes()), np.int64)).astype("M8[D]")
        restated.require_within(starts.astype(np.int64), restated.period_starts(spill.spec))
    elif options["cumulative"] and options["overlap"] == "replace" and log.counts["empty_values"]:
        log.warn("An empty cell withdraws no stored reading of a register. --replace-dates does.")
    ids = list(scan.ids)
    if uses_intervals(options):
        has_ids = bool(id_columns(options)) or has_column_for_each_id(options)
        series = ids if has_ids else [""]
        spill, restated = steps_from_intervals(spill, series, options, stored, log, restated)
    return Resampler(spill, ids, scan.labels, options, log), restated
