"""Folders of tables: columns that are kept in the path, and formats that keep a log."""

import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from urllib.parse import unquote

import pyarrow as pa

from ..._errors import InputError
from ..location import Location
from ..log import ReadingLog
from ..table import Batch, Table
from .text import repair_text

_PARTITION = re.compile(r"([^=?]+)=([^=]*)")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def partitions_of(file: Location) -> dict[str, str]:
    """Return the keys and values of the folders named ``key=value`` right above a file.

    Hive and Spark write such folders.
    """
    path = repair_text(file.posix_path if file.is_local else file.url)
    folders = map(_PARTITION.fullmatch, reversed(path.split("/")[:-1]))
    found = list(filter(None, itertools.takewhile(bool, folders)))[::-1]
    return {unquote(each[1]): unquote(each[2]).replace(_NO_VALUE, "") for each in found}


def refuse_lakehouse_table(folder: Location) -> None:
    """Refuse a folder that is part of a Delta Lake, Hudi or Iceberg table.

    Such a table keeps files of rows that it has since replaced or deleted.
    """
    while _PARTITION.fullmatch(folder.name):
        folder = folder.parent
    roots = [folder, folder.parent] if folder.name == "data" else [folder]
    marks = {
        "a Delta Lake": (folder / "_delta_log").is_folder(),
        "a Hudi": (folder / ".hoodie").is_folder(),
        "an Iceberg": any(
            name.endswith("metadata.json")
            for root in roots
            for name in (root / "metadata").children()
        ),
    }
    for kind in filter(marks.get, marks):
        raise InputError(
            f"{folder} is part of {kind} table, whose files may hold replaced and deleted rows. "
            "Read it with that format's own library, and pass the DataFrame or export Parquet."
        )


class PartitionedTable(Table):
    """A table, with the columns that its path adds."""

    def __init__(self, table: Table, values: dict[str, str]) -> None:
        added = {key: value for key, value in values.items() if key not in table.columns}
        self._table, self.name, self.separator = table, table.name, table.separator
        self._given, self.is_portable = values, table.is_portable
        self._values = dict(enumerate(added.values(), len(table.columns)))
        self.columns, self.partitions = [*table.columns, *added], frozenset(self._values)

    def pieces(self) -> Sequence[Table]:
        return [PartitionedTable(piece, self._given) for piece in self._table.pieces()]

    def expect(self, *, numbers: Collection[int], dates: Collection[int] = ()) -> None:
        self._table.expect(numbers=numbers, dates=dates)

    def batches(self, columns: Sequence[int], log: ReadingLog) -> Iterator[Batch]:
        own = [i for i in columns if i not in self._values] or [0]
        for batch in self._table.batches(own, log):
            cells = dict(zip(own, batch, strict=True))
            yield [
                cells[i] if i in cells else pa.repeat(self._values[i], len(batch[0]))
                for i in columns
            ]
