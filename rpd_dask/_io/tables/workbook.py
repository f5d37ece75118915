"""Excel workbooks."""

import datetime
import itertools
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import pyarrow as pa

from ..._errors import InputError
from ..._options.table import ReadingOptions
from ..._text import suggest
from ..location import Location
from .layout import filled, row_with
from .log import ReadingLog
from .table import HEAD_ROWS, Batch, Table, batches_of_rows, find_header, named_columns

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import EmptyCell, ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet


def _cell_text(cell: "ReadOnlyCell | EmptyCell") -> str:
    value = cell.value
    if isinstance(value, datetime.datetime):  # Times that were filled down fall just short.
        value = (value + datetime.timedelta(seconds=0.5)).replace(microsecond=0)
    if isinstance(value, datetime.timedelta):  # How 24:00 is stored.
        return "{:02d}:{:02d}".format(*divmod(round(value.total_seconds() / 60), 60))
    if isinstance(value, datetime.datetime) and value.year < 1901:  # A time with no date.
        return "24:00" if value.time() == datetime.time() else value.time().isoformat()
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, int) and set(cell.number_format) == {"0"}:  # 7, shown as 007.
        return str(value).zfill(len(cell.number_format))
    return "" if value is None else str(value)


class WorkbookTable(Table):
    """One sheet: the one named, or else the only one that has the columns."""

    def __init__(self, location: Location, options: ReadingOptions) -> None:
        self._location, self.name = location, str(location)
        with self._opened() as book:
            heads = {
                s.title: list(itertools.islice(self._rows(s), HEAD_ROWS)) for s in book.worksheets
            }
        if options["sheet"] is not None and options["sheet"] not in heads:
            raise InputError(
                f"{self.name} has no sheet {options['sheet']!r}. {suggest(options['sheet'], heads)}"
            )
        wanted = named_columns(options)
        tables = [
            title for title, head in heads.items() if sum(filled(row) > 1 for row in head) > 1
        ]
        fitting = [title for title, head in heads.items() if row_with(wanted, head) is not None]
        sheets = [options["sheet"]] if options["sheet"] else fitting or tables or list(heads)[:1]
        if len(sheets) > 1:
            raise InputError(
                f"{self.name} has several tables. Choose with --sheet. {suggest('', sheets)}"
            )
        self._sheet = sheets[0]
        self.columns, self._skip = find_header(heads[self._sheet], options, self.name)

    @contextmanager
    def _opened(self) -> Iterator["Workbook"]:
        import openpyxl

        with self._location.open() as file:
            try:
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            except (zipfile.BadZipFile, KeyError, SyntaxError) as error:
                raise InputError(f"{self.name} is not a whole xlsx file: {error}") from None
            yield book

    @staticmethod
    def _rows(sheet: "ReadOnlyWorksheet") -> Iterator[list[str]]:
        sheet.reset_dimensions()  # Some writers state too few rows.
        return ([_cell_text(cell) for cell in row] for row in sheet.iter_rows())

    def batches(self, columns: Sequence[int], log: ReadingLog) -> Iterator[Batch]:
        with self._opened() as book:
            rows = itertools.islice(self._rows(book[self._sheet]), self._skip, None)
            yield from batches_of_rows(rows, columns, pa.string())
