"""Curves with their labels in one matrix, so that both go through a shuffle or a split."""

from typing import NamedTuple

import dask.array as da
import numpy as np

from ..._chunked.blocks import Array, chunked_like, is_lazy, side_by_side, whole_rows
from ..._curves.calendar import day_kinds
from ..._curves.curves import Curves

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


def table_of(curves: Curves, *labels: Array | float) -> Array:
    """``labels`` holds the key, day, group and mark: of each curve, or one for all."""
    values = whole_rows(curves.values) if is_lazy(curves.values) else curves.values
    return side_by_side([*(_column(values, each) for each in labels), values])


def marked(table: Array, ranks: np.ndarray, marks: np.ndarray) -> Array:
    """Within one group's fit, the column of groups is free to hold the sample's order."""
    columns = [_column(table, ranks), _column(table, marks)]
    return side_by_side([table[:, :GROUP], *columns, table[:, LABELS:]])
