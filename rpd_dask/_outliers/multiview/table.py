"""Curves with their labels in one matrix, so that both go through a shuffle or a split."""

from typing import NamedTuple

import dask.array as da
import numpy as np

from ..._chunked.blocks import Array, chunked_like, is_lazy, side_by_side
from ..._curves.calendar import day_kinds

KEY, DAY, GROUP, MARK, LABELS = range(5)
KINDS = 3  # Of day: workday, Saturday and Sunday.


class Rows(NamedTuple):
    keys: np.ndarray
    days: np.ndarray
    kinds: np.ndarray
    marks: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray, holidays: str | None) -> "Rows":
        values = np.ascontiguousarray(table[:, LABELS:])  # So that sums run in one order.
        days, marks = table[:, DAY], table[:, MARK].astype(np.int8)
        return cls(table[:, KEY], days, day_kinds(days, holidays), marks, values)


def _column(like: Array, values: Array | float) -> Array:
    if not is_lazy(like):
        return np.broadcast_to(np.asarray(values, np.float64), len(like))[:, None]
    if isinstance(values, float):
        return da.full(len(like), values, chunks=like.chunks[:1])[:, None]
    return chunked_like(like, values).astype(np.float64)[:, None]


def columns_like(values: Array, *labels: Array | float) -> Array:
    """Each label is given for each row of the values, or once for all."""
    return side_by_side([_column(values, each) for each in labels])


def table_of(values: Array, *labels: Array | float) -> Array:
    """``labels`` holds the key, day, group and mark."""
    return side_by_side([*(_column(values, each) for each in labels), values])
