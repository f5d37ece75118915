"""Curves with their labels in one matrix, so that both go through a shuffle or a split."""

from typing import NamedTuple

import numpy as np

from ..._curves.calendar import day_kinds

KEY, DAY, GROUP, MARK, VALUES = range(5)
KINDS = 3  # Of day: workday, Saturday and Sunday.


class Rows(NamedTuple):
    keys: np.ndarray
    days: np.ndarray
    kinds: np.ndarray
    marks: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray, holidays: str | None) -> "Rows":
        values = np.ascontiguousarray(table[:, VALUES:])  # So that sums run in one order.
        days, marks = table[:, DAY], table[:, MARK].astype(np.int8)
        return cls(table[:, KEY], days, day_kinds(days, holidays), marks, values)
