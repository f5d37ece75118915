"""A table, whatever its file format: column names, and batches of Arrow arrays."""

import itertools
import json
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa

from .._text import format_names
from .log import ReadingLog

TextRows = Sequence[Sequence[str]]
Batch = list[pa.Array]  # One for each column asked for.

BATCH_CELLS = 2**21
HEAD_ROWS = 200
PERIOD_TYPE = "pandas.period"


class UnsplittableError(Exception):
    """An error for a piece that cannot be sure where its rows begin and end.

    Its table must then be read whole.
    """


class Table(ABC):
    name: str
    columns: list[str]
    separator: str | None = None
    partitions: frozenset[int] = frozenset()  # The columns that come from the file's path.
    is_portable = False  # Whether another process can read it.
    _numbers: Collection[int] = ()
    _dates: Collection[int] = ()
    _notes: TextRows = ()

    @abstractmethod
    def batches(self, columns: Sequence[int], log: ReadingLog) -> Iterator[Batch]: ...

    def pieces(self) -> Sequence["Table"]:
        """Split the table into tables that hold its rows in order, and can be read side by side."""
        return [self]

    def expect(self, *, numbers: Collection[int], dates: Collection[int] = ()) -> None:
        """Say which columns are wanted as numbers or dates, for formats that type each cell."""
        self._numbers, self._dates = frozenset(numbers), frozenset(dates)

    def _warn_of_notes(self, log: ReadingLog) -> None:
        log.count("remark_rows", len(self._notes))
        for row in self._notes:
            words = format_names(dict.fromkeys(filter(None, row)), 4)
            log.warn(
                f"A row of units or notes under the header of {self.name} was left out: {words}."
            )


def batches_of_rows(
    rows: Iterable[Sequence[str | bytes]], columns: Sequence[int], kind: pa.DataType
) -> Iterator[Batch]:
    wanted = ([row[i] if i < len(row) else "" for i in columns] for row in rows)
    while batch := list(itertools.islice(wanted, max(1, BATCH_CELLS // 8 // len(columns)))):
        yield [pa.array(cells, kind) for cells in zip(*batch, strict=True)]


def cell_text(label: object) -> str:
    if not isinstance(label, bytes):
        return str(label)
    try:
        return label.decode()
    except UnicodeDecodeError:
        return label.hex() if re.search(rb"[\0-\x1f\x7f-\x9f]", label) else label.decode("latin-1")


def label_texts(labels: np.ndarray) -> np.ndarray:
    objects = labels.astype(object)
    if pd.api.types.infer_dtype(objects.ravel(), skipna=False) == "string":
        return objects
    texts = [cell_text(label) for label in labels.ravel().tolist()]
    return np.array(texts, object).reshape(labels.shape)


def period_starts(ordinals: pa.Array, parameters: bytes) -> pa.Array:
    """Return the start of each pandas Period.

    pandas stores a Period as its ordinal, and the frequency in the type's parameters.
    """
    numbers = ordinals.fill_null(pd.NaT.value).to_numpy()
    periods = pd.PeriodIndex.from_ordinals(numbers, freq=json.loads(parameters)["freq"])
    return pa.array(periods.to_timestamp())


def plain_array(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return an array as numbers, times or text. Bytes, UUIDs, lists and the like become text."""
    array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    kind = array.type
    if getattr(kind, "extension_name", None) == PERIOD_TYPE:
        return period_starts(array.storage, kind.__arrow_ext_serialize__())
    if pa.types.is_string_view(kind) or pa.types.is_large_string(kind):
        return array.cast(pa.string())
    if pa.types.is_binary(kind):
        with suppress(pa.ArrowInvalid):
            return array.cast(pa.string())
    if pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType) or "binary" in str(kind):
        return pa.array([x if x is None else cell_text(x) for x in array.to_pylist()], pa.string())
    return array
