"""Tables with a time column: a reading a row, an event a row, or a column for each meter.

Their pieces are read side by side, each on what the rows before its wave have settled. A piece that
fails, or that assumed wrongly, is read again in its turn. So the result is that of one reader.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..._chunked.execute import announce
from ..._errors import InputError
from ..._options.table import ReadingOptions
from ..crew import Crew
from .carried import CarriedLabels
from .cells import Codebook
from .fold import Folding
from .log import Conventions, ReadingLog
from .long_rows import Dialect, Piece, PieceReader, evident_ending, spill_for
from .registers import step_amounts
from .row_times import RowTimes
from .spill import Spill
from .table import NotInPiecesError, Table
from .times import ambiguous_dates
from .timing import Timing

_LONGEST_WAVE = 32  # Pieces for each thread. Waves start short, so that a fault shows early.


def _evident_date_order(table: Table, options: ReadingOptions) -> str | None:
    return RowTimes(table, options, {}, ReadingLog(), str).evident_date_order()


def _given_order(order: str | None, table: str, example: str) -> str:
    if order is None:
        raise ambiguous_dates(table, example)
    return order


def _tried(reader: Callable[[], PieceReader]) -> Piece | None:
    try:
        return reader().read()
    except (InputError, NotInPiecesError):
        return None


class _Scan:
    """One read of all the tables into a spill."""

    def __init__(
        self, tables: Sequence[Table], options: ReadingOptions, known: Conventions, crew: Crew
    ) -> None:
        self.tables, self.options, self.known, self.crew = tables, options, known, crew
        self._date_orders: list[str | None] | None = None
        self._whole: set[int] = set()  # The tables that cannot be read in pieces.

    def read(self) -> None:
        ending = None
        while True:
            try:
                endings = self._read(ending)
            except NotInPiecesError:
                continue
            if endings <= {ending := bool(self.evident_ending())}:
                return  # Or else some rows gave the wrong idea.

    def evident_ending(self) -> bool | None:
        return evident_ending(set().union(*self.midnights), self.options, self.known)

    def require_one_convention(self) -> None:
        shown, ending = self.midnights, self.evident_ending()
        changed = self.known.get("hour_ending", ending) != ending
        disagree = changed or ({0} in shown and {24} in shown)
        if disagree and self.options["hour_ending"] is None and not self.options["cumulative"]:
            raise InputError(
                "Some files count hours from 0, and others up to 24. Add them one at a time, and "
                "say which end of its step a time marks: --hour-starting or --hour-ending."
            )

    def _date_order(self, number: int) -> str | None:
        """Of this table, as far as that is known yet."""
        if self.options["date_order"] or self._date_orders is None:
            return self.options["date_order"]
        others = set(filter(None, self._date_orders))
        if self._date_orders[number] or len(others) > 1:
            return self._date_orders[number]
        return others.pop() if others else self.known.get("date_order")

    def _found_date_order(self, number: int, example: str) -> str:
        if self._date_orders is None and not self.options["date_order"]:
            jobs = [partial(_evident_date_order, table, self.options) for table in self.tables]
            self._date_orders = self.crew.run(jobs)
        return _given_order(self._date_order(number), self.tables[number].name, example)

    def _reader(
        self, piece: Table, dialect: Dialect, date_order: Callable[[str], str]
    ) -> Callable[[], PieceReader]:
        settings = self.options, self.known, dialect, date_order, self.crew.scratch
        return partial(PieceReader, piece, *settings)

    def _ahead(
        self, wave: list[tuple[int, Table]], current: int, dialect: Dialect
    ) -> list[Piece | None]:
        if len(wave) < 2:
            return [None]
        jobs = []
        for number, piece in wave:
            own = dialect if number == current else self._for_next_file(dialect)
            order = partial(_given_order, self._date_order(number), piece.name)
            jobs.append(partial(_tried, self._reader(piece, own, order)))
        return self.crew.run(jobs)

    def _for_next_file(self, dialect: Dialect) -> Dialect:
        slots = self.known.get("slots")
        return Dialect(
            dialect.ending, dialect.pace_ms, self.options["decimal"], slots and (slots[0], slots[1])
        )

    def _read(self, ending: bool | None) -> set[bool]:
        """Returns what the pieces took the times to mark."""
        for name in self.crew.scratch.children():  # Of a read that was given up.
            (self.crew.scratch / name).remove()
        self.log, self.ids, endings = ReadingLog(), Codebook(), set()
        self.spill = spill_for(self.options, self.crew.scratch)
        self.labels = CarriedLabels(self.crew.scratch, self.options)
        self.midnights: list[set[int]] = [set() for _ in self.tables]
        pieces = [
            (number, piece)
            for number, table in enumerate(self.tables)
            for piece in ([table] if number in self._whole else table.pieces())
        ]
        dialect, current, done = Dialect(ending, self.known.get("pace_ms", 0), None, None), -1, 0
        while done < len(pieces):
            announce("Reading tables", done, len(pieces))
            size = int(np.clip(3 * done, self.crew.threads, _LONGEST_WAVE * self.crew.threads))
            wave, done = pieces[done : done + size], done + size
            for (number, table), piece in zip(
                wave, self._ahead(wave, current, dialect), strict=True
            ):
                if number != current:
                    current, dialect = number, self._for_next_file(dialect)
                if piece is None or not piece.holds_after(dialect):
                    piece = self._in_turn(number, table, dialect)
                dialect = piece.dialect_after(dialect)
                endings |= {piece.dialect.ending}
                self._take_over(number, piece)
        announce("Reading tables", len(pieces), len(pieces))
        return {each for each in endings if each is not None}

    def _in_turn(self, number: int, piece: Table, dialect: Dialect) -> Piece:
        try:
            return self._reader(piece, dialect, partial(self._found_date_order, number))().read()
        except NotInPiecesError:
            # Each restart reads all tables again, so a second such table speaks for the rest.
            self._whole = set(range(len(self.tables))) if self._whole else {number}
            raise

    def _take_over(self, number: int, piece: Piece) -> None:
        ids = self.ids.codes_of(piece.ids)
        self.spill.take_over(piece.spill, number, ids)
        self.labels.take_over_labels(piece.labels, number, ids)
        self.midnights[number] |= piece.midnights
        self.log.absorb(piece.log)


def read_long(
    tables: Sequence[Table],
    options: ReadingOptions,
    known: Conventions,
    log: ReadingLog,
    crew: Crew,
) -> Folding:
    """``known`` holds the conventions of earlier files."""
    scan = _Scan(tables, options, known, crew)
    scan.read()
    scan.require_one_convention()
    log.absorb(scan.log)
    if (ending := scan.evident_ending()) is not None:
        log.conventions["hour_ending"] = ending
    spill = scan.spill
    if options["cumulative"]:
        spill = Spill(crew.scratch, Timing.of(options), spill.channels)
        for amounts in step_amounts(
            scan.spill, list(scan.ids) or [""], options, log.registers, log
        ):
            spill.add(*amounts)
        if scan.spill.sizes().total() > 2 * max(1, len(scan.ids)) and not spill.runs:
            log.warn("No step lies between two readings of a register. Use a longer --step.")
    return Folding(spill, list(scan.ids), scan.labels, options, log)
