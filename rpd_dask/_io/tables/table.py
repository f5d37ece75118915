"""A table, whatever its file format: column names, and batches of Arrow arrays."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import pandas as pd
import pyarrow as pa

from ..._errors import InputError
from ..._options.table import ReadingOptions
from ..location import Location
from .layout import Rows, filled, first_full_row, row_with, starts_with_header
from .log import ReadingLog

if TYPE_CHECKING:
    from pyarrow.parquet import ParquetFile

Batch = list[pa.Array]  # One for each column asked for.

BATCH_CELLS = 2**21
HEAD_ROWS = 200


class Table(ABC):
    name: str
    columns: list[str]
    separator: str | None = None

    @abstractmethod
    def batches(self, columns: Sequence[int], log: ReadingLog) -> Iterator[Batch]: ...


def named_columns(options: ReadingOptions) -> list[str]:
    return [
        name
        for name in (options["time"], options["hour"], options["id"], *options["value"])
        if name
    ]


def find_header(head: Rows, options: ReadingOptions, name: str) -> tuple[list[str], int]:
    """The column names, and how many rows come before the data."""
    if not any(map(filled, head)):
        raise InputError(f"{name} is empty.")
    place = row_with(named_columns(options), head)
    has_header = place is not None or options["time"] is not None or options["header"]
    place = first_full_row(head) if place is None else place
    if has_header or (options["header"] is None and starts_with_header(head[place:], name)):
        return [cell.strip() for cell in head[place]], place + 1
    return [""] * max(map(len, head[place:])), place


def batches_of_rows(
    rows: Iterable[Sequence[str | bytes]], columns: Sequence[int], kind: pa.DataType
) -> Iterator[Batch]:
    wanted = ([row[i] if i < len(row) else "" for i in columns] for row in rows)
    while batch := list(itertools.islice(wanted, max(1, BATCH_CELLS // 8 // len(columns)))):
        yield [pa.array(cells, kind) for cells in zip(*batch, strict=True)]


def _plain(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    text = pa.types.is_binary(array.type) or pa.types.is_string_view(array.type)
    return array.cast(pa.string()) if text or pa.types.is_large_string(array.type) else array


class ParquetTable(Table):
    def __init__(self, location: Location) -> None:
        self._location, self.name = location, str(location)
        with self._opened() as file:
            self.columns = file.schema_arrow.names

    @contextmanager
    def _opened(self) -> Iterator["ParquetFile"]:
        from pyarrow import parquet

        with self._location.open() as file:
            try:
                yield parquet.ParquetFile(file)
            except pa.ArrowException as error:
                raise InputError(f"{self.name} is not a whole Parquet file: {error}") from None

    def batches(self, columns: Sequence[int], log: ReadingLog) -> Iterator[Batch]:
        names = [self.columns[i] for i in columns]
        with self._opened() as file:
            for batch in file.iter_batches(max(1, BATCH_CELLS // len(names)), columns=names):
                yield [_plain(batch.column(name)) for name in names]


class FrameTable(Table):
    name = "the DataFrame"

    def __init__(self, frame: pd.DataFrame) -> None:
        numbered = frame.index.name is None and pd.api.types.is_integer_dtype(frame.index)
        self._frame = frame if numbered else frame.reset_index()
        self.columns = [str(name) for name in self._frame.columns]

    def batches(self, columns: Sequence[int], log: ReadingLog) -> Iterator[Batch]:
        size = max(1, BATCH_CELLS // len(columns))
        for start in range(0, len(self._frame), size):
            series = (self._frame.iloc[start : start + size, i] for i in columns)
            yield [_plain(pa.array(s.astype("string") if s.dtype == object else s)) for s in series]
