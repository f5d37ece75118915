"""Excel workbooks."""

import datetime
import itertools
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import pyarrow as pa

from ..._errors import InputError
from ..._options.definitions import ReadingOptions
from ..._text import suggest
from ..location import Location
from ..log import ReadingLog
from ..parsing.header import count_filled, find_header, named_columns, row_with
from ..parsing.numbers import to_exponent_notation
from ..table import HEAD_ROWS, Batch, Table, batches_of_rows

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import EmptyCell, ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_DAYS_TO_1904 = 1462
# A formula's end, and then the cell's, with no value between. Text results may be empty.
_UNCALCULATED = re.compile(
    rb'<c (?![^>]*t="str")[^>]*><f(?:[^>]*/>|[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


# XlsxWriter stores 0 for every formula, and asks that the workbook be calculated on opening.
_ZERO_RESULT = re.compile(rb"(?:</f>|<f [^>]*/>)<v>0</v>")
_RECALCULATES = re.compile(rb'fullCalcOnLoad="(1|true)"')


def _cell_text(cell: "ReadOnlyCell | EmptyCell") -> str:
    value = cell.value
    if isinstance(value, datetime.datetime):  # Times that were filled down fall just short.
        value = (value + datetime.timedelta(seconds=0.5)).replace(microsecond=0)
    if isinstance(value, datetime.timedelta):  # How 24:00 is stored.
        return "{:02d}:{:02d}".format(*divmod(round(value.total_seconds() / 60), 60))
    if isinstance(value, datetime.datetime) and (
        value.year < 1901 or value.date() == datetime.date(1904, 1, 2)
    ):  # A time with no date, in either of Excel's calendars.
        return "24:00" if value.time() == datetime.time() else value.time().isoformat()
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, int) and set(cell.number_format) == {"0"}:  # 7, shown as 007.
        return str(value).zfill(len(cell.number_format))
    return "" if value is None else str(value)


def _rows(sheet: "ReadOnlyWorksheet") -> Iterator[Sequence["ReadOnlyCell | EmptyCell"]]:
    sheet.reset_dimensions()  # Some writers state too few rows.
    yield from sheet.iter_rows()


class ExcelTable(Table):
    """One sheet of a workbook: the one named, or else the only one that has the columns."""

    def __init__(self, location: Location, options: ReadingOptions) -> None:
        self._location, self.name = location, str(location)
        self._lenient = options["bad_cells"] == "gap"
        with self._opened() as book:
            heads = {
                s.title: [
                    list(map(_cell_text, row)) for row in itertools.islice(_rows(s), HEAD_ROWS)
                ]
                for s in book.worksheets
            }
        if options["sheet"] is not None and options["sheet"] not in heads:
            raise InputError(
                f"{self.name} has no sheet {options['sheet']!r}. {suggest(options['sheet'], heads)}"
            )
        wanted = named_columns(options)
        tables = [
            title for title, head in heads.items() if sum(count_filled(row) > 1 for row in head) > 1
        ]
        fitting = [title for title, head in heads.items() if row_with(wanted, head) is not None]
        sheets = [options["sheet"]] if options["sheet"] else fitting or tables or list(heads)[:1]
        if len(sheets) > 1:
            raise InputError(
                f"{self.name} has several tables. Choose with --sheet. {suggest('', sheets)}"
            )
        self._sheet = sheets[0]
        self.columns, self._skip, self._notes = find_header(heads[self._sheet], options, self.name)

    @contextmanager
    def _opened(self, *, formulas: bool = False) -> Iterator["Workbook"]:
        import openpyxl

        with self._location.open() as file:
            try:
                book = openpyxl.load_workbook(file, read_only=True, data_only=not formulas)
            except (zipfile.BadZipFile, KeyError, SyntaxError) as error:
                raise InputError(f"{self.name} is not a whole xlsx file: {error}") from None
            yield book

    def _false_results(self) -> list[int | None]:
        """Return what this workbook stores for formulas that were never calculated."""
        with self._location.open() as file, zipfile.ZipFile(file) as archive:
            patterns: dict[int | None, re.Pattern[bytes]] = {None: _UNCALCULATED}
            if _RECALCULATES.search(archive.read("xl/workbook.xml")):
                patterns[0] = _ZERO_RESULT
            sheets = [name for name in archive.namelist() if name.startswith("xl/worksheets/")]
            return [
                result
                for result, pattern in patterns.items()
                if any(pattern.search(archive.read(name)) for name in sheets)
            ]

    def _without_result(self, columns: Sequence[int], log: ReadingLog) -> set[tuple[int, int]]:
        """Report the formulas that were never calculated, and return the row and column of each.

        A workbook that a program wrote may hold such formulas.
        """
        if not (false := self._false_results()):
            return set()
        suspects, calculated = {}, set()
        with self._opened() as values, self._opened(formulas=True) as formulas:
            rows = zip(_rows(values[self._sheet]), _rows(formulas[self._sheet]), strict=True)
            for row, (results, cells) in enumerate(itertools.islice(rows, self._skip, None)):
                own = [i for i in columns if i < len(cells)]
                computed = [i for i in own if cells[i].data_type == "f"]
                empty = [i for i in computed if results[i].value in false]
                calculated |= {*computed} - {*empty}
                # A row of totals has nothing else, and is left out anyway.
                has_data = any(
                    results[i].value is not None and results[i].data_type in "nd"
                    for i in {*own} - {*empty}
                ) or any(re.match(r"\d", str(results[i].value)) for i in {*own} - {*computed})
                for i in empty:
                    if results[i].data_type != "str":
                        suspects[row, i] = results[i].value, cells[i].coordinate, has_data
        # Beside other results, a 0 is one too.
        found = {k: v for k, v in suspects.items() if v[0] is None or k[1] not in calculated}
        for (_, place), (_, cell, has_data) in found.items():
            self._uncalculated(cell, has_data and place in self._numbers, log)
        return set(found)

    def _uncalculated(self, cell: str, is_reading: bool, log: ReadingLog) -> None:
        finding = f"{self.name} has formulas with no stored result"
        if is_reading and not self._lenient:
            raise InputError(
                f"{finding}, as in {cell}. Open and save it in a spreadsheet program, "
                "or give --bad-cells gap."
            )
        log.count("bad_cells", is_reading)
        log.warn(f"{finding}, which were read as empty.")

    def _text(self, cell: "ReadOnlyCell | EmptyCell", place: int, day_offset: int) -> str:
        if type(value := cell.value) in (int, float):
            if place in self._numbers:
                return to_exponent_notation(value)
            if place in self._dates and 2e4 < value + day_offset < 8e4:
                return str(value + day_offset)
        return _cell_text(cell)

    def batches(self, columns: Sequence[int], log: ReadingLog) -> Iterator[Batch]:
        self._warn_of_notes(log)
        empty = self._without_result(columns, log)
        with self._opened() as book:
            offset = _DAYS_TO_1904 * (book.epoch.year == 1904)
            rows = (
                [
                    self._text(row[i], i, offset) if i < len(row) and (n, i) not in empty else ""
                    for i in columns
                ]
                for n, row in enumerate(
                    itertools.islice(_rows(book[self._sheet]), self._skip, None)
                )
            )
            yield from batches_of_rows(rows, range(len(columns)), pa.string())
