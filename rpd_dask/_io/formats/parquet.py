"""Parquet files."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from ..._errors import InputError
from ..._options.definitions import ReadingOptions
from ..location import Location
from ..log import ReadingLog
from ..table import BATCH_CELLS, PERIOD_TYPE, Batch, Table, period_starts, plain_array

if TYPE_CHECKING:
    from pyarrow.parquet import ParquetFile

_ROWS_A_PIECE = 2**19


def _numbers_rows(field: pa.Field) -> bool:
    return field.name == "__null_dask_index__" and pa.types.is_integer(field.type)


class ParquetTable(Table):
    is_portable = True

    def __init__(self, location: Location, options: ReadingOptions) -> None:
        self._location, self.name = location, str(location)
        self._groups: list[int] | None = None
        with self._opened() as file:
            self._sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
            self.columns = [each.name for each in file.schema_arrow if not _numbers_rows(each)]
            # Spark's timestamps are instants in UTC, though their type does not say so.
            spark = options["tz"] and not options["source_tz"]
            self._in_utc = {c.path for c in file.schema if spark and c.physical_type == "INT96"}

    @contextmanager
    def _opened(self) -> Iterator["ParquetFile"]:
        from pyarrow import parquet

        with self._location.open() as file:
            try:
                # As nanoseconds, Spark's stamps would wrap around after the year 2262.
                yield parquet.ParquetFile(file, coerce_int96_timestamp_unit="ms")
            except pa.ArrowException as error:
                raise InputError(f"{self.name} is not a whole Parquet file: {error}") from None

    def pieces(self) -> Sequence[Table]:
        """Split the file into runs of row groups."""
        numbers = np.cumsum([0, *self._sizes[:-1]]) // _ROWS_A_PIECE
        pieces = []
        for number in np.unique(numbers):
            pieces.append(piece := copy.copy(self))
            piece._groups = np.flatnonzero(numbers == number).tolist()
        return pieces if len(pieces) > 1 else [self]

    def batches(self, columns: Sequence[int], log: ReadingLog) -> Iterator[Batch]:
        names = [self.columns[i] for i in columns]
        with self._opened() as file:
            for batch in file.iter_batches(max(1, BATCH_CELLS // len(names)), self._groups, names):
                yield [self._plain(batch[name], batch.schema.field(name)) for name in names]

    def _plain(self, column: pa.Array, field: pa.Field) -> pa.Array:
        if field.name in self._in_utc and not column.type.tz:
            return column.cast(pa.timestamp(column.type.unit, "UTC"))
        notes = field.metadata or {}  # Of a type that pandas has not yet told Arrow about.
        if notes.get(b"ARROW:extension:name") == PERIOD_TYPE.encode():
            return period_starts(column.cast(pa.int64()), notes[b"ARROW:extension:metadata"])
        return plain_array(column)
