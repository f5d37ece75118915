"""DataFrames, in memory or in Dask, as tables."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any

import pandas as pd
import pyarrow as pa

from ..._dask.execution import compute
from ..._dask.resources import slices, total_threads
from ..._errors import InputError
from ..._options.definitions import ReadingOptions
from ..log import ReadingLog
from ..parsing.numbers import to_exponent_notation
from ..table import BATCH_CELLS, Batch, Table, cell_text, plain_array


def iter_partitions(frame: Any) -> Iterator[pd.DataFrame]:
    """Yield a Dask DataFrame's partitions, with few in memory at a time, or a pandas one whole."""
    if isinstance(frame, pd.DataFrame):
        yield frame
        return
    parts = frame.to_delayed()
    for some in slices(len(parts), total_threads()):
        yield from compute("Reading partitions", *parts[some])


def series_frame(series: pd.Series) -> pd.DataFrame:
    """Return the levels of the index, and then the readings, as columns that all have names."""
    index = series.index
    made_up = ("time" if _is_dated(index, level) else "id" for level in range(index.nlevels))
    names = [str(own or name) for own, name in zip(index.names, made_up, strict=True)]
    name = "value" if series.name is None else str(series.name)
    return series.rename_axis(names).rename(name).reset_index(allow_duplicates=True)


def _is_dated(index: pd.Index, level: int) -> bool:
    return isinstance(index[:0].get_level_values(level), pd.DatetimeIndex | pd.PeriodIndex)


def series_options(series: pd.Series, given: ReadingOptions) -> ReadingOptions:
    """Return the options that a Series implies: its index has the times, and perhaps the ids."""
    *levels, value = series_frame(series.iloc[:0]).columns
    dated = [name for level, name in enumerate(levels) if _is_dated(series.index, level)]
    if given.get("time") is not None or given.get("argument") is not None:
        return {"value": [value]}
    if len(dated) != 1 or len(levels) > 2:
        raise InputError(
            "A Series needs an index of times, or of ids and times, to be cut into curves. "
            "For a single curve, use .to_frame().T."
        )
    ids = [name for name in levels if name not in dated]
    return {"time": dated[0], "value": [value], "id": ids[0] if ids else None}


class DataFrameTable(Table):
    name = "the DataFrame"

    def __init__(self, frame: Any) -> None:
        self._frame, head = frame, getattr(frame, "_meta", frame).iloc[:0]
        self._numbered = head.index.name is None and pd.api.types.is_integer_dtype(head.index)
        self.columns = [str(name) for name in self._with_index(head).columns]

    def pieces(self) -> Sequence[Table]:
        if not isinstance(self._frame, pd.DataFrame):
            return [self]
        parts = slices(len(self._frame), max(1, BATCH_CELLS // max(1, len(self.columns))))
        return [DataFrameTable(self._frame.iloc[part]) for part in parts] or [self]

    def _with_index(self, part: pd.DataFrame) -> pd.DataFrame:
        return part if self._numbered else part.reset_index()

    def batches(self, columns: Sequence[int], log: ReadingLog) -> Iterator[Batch]:
        size = max(1, BATCH_CELLS // len(columns))
        for part in map(self._with_index, iter_partitions(self._frame)):
            for start in range(0, len(part), size):
                yield [self._array(part.iloc[start : start + size, i], i) for i in columns]

    def _array(self, series: pd.Series, place: int) -> pa.Array:
        if isinstance(series.dtype, pd.PeriodDtype):
            series = series.dt.to_timestamp()
        if series.dtype != object:
            return plain_array(pa.array(series))
        if pd.api.types.infer_dtype(series) != "string":
            spell = to_exponent_notation if place in self._numbers else cell_text
            series = series.map(
                lambda x: spell(x) if isinstance(x, float | Decimal) else cell_text(x), "ignore"
            )
        return plain_array(pa.array(series.astype("string")))
