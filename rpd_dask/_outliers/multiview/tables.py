"""Curves with their labels in one float matrix, so that both go through a shuffle together.

Only this module knows the order of the columns. A *key* is the number that stands for an id, and a
*day* is counted from 1970, or NaN. The key comes first, as the shuffle requires. A value is NaN
where there was no reading, and a curve that gets no score has no values at all.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ..._curves.gaps import gap_shares
from ..._curves.ids_and_dates import WORKDAY, day_kinds
from ..._curves.labels import sum_counts, value_counts
from ..._dask.blocks import Array, SameArray, prepend_columns, reduce_blocks, take_rows
from ..._dask.execution import compute
from ..._io.periods import weekday_numbers
from . import config

N_LABELS = 4  # Columns before the values.
N_DAY_KINDS = 3  # Workday, Saturday and Sunday.
N_KINDS = N_DAY_KINDS + 4  # And the weekdays on which an id has a routine of its own.


class FitColumns(NamedTuple):
    """The columns of a matrix that is fitted to, as views: to set one changes the matrix."""

    keys: np.ndarray  # NaN for a row that the fit leaves out.
    days: np.ndarray
    positions: np.ndarray  # Within the group.
    roles: np.ndarray  # What the fit uses the row for, as the bits of ``fit.RowRole``.
    values: np.ndarray  # (curves, length)

    @staticmethod
    def pack(values: Array, *, keys: Array | float, days: Array | float) -> Array:
        """Return the matrix of labels and values.

        Positions and roles are set later, within each group.
        """
        return prepend_columns(values, keys, days, 0.0, 0.0)

    @classmethod
    def unpack(cls, matrix: np.ndarray) -> Self:
        return cls._make([*matrix[:, :N_LABELS].T, matrix[:, N_LABELS:]])


class QueryColumns(NamedTuple):
    """The columns of a matrix that is scored, as views.

    Saved models hold such a matrix, so the order is a format.
    """

    keys: np.ndarray
    days: np.ndarray
    groups: np.ndarray  # Each one's place among the fitted groups, or -1.
    wanted: np.ndarray  # 1 if the row gets a result, and 0 if it is only the context of others.
    values: np.ndarray  # (curves, length)

    @staticmethod
    def pack(
        values: Array,
        *,
        keys: Array | float,
        days: Array | float,
        groups: Array | float,
        wanted: Array | float,
    ) -> Array:
        return prepend_columns(values, keys, days, groups, wanted)

    @classmethod
    def unpack(cls, matrix: np.ndarray) -> Self:
        return cls._make([*matrix[:, :N_LABELS].T, matrix[:, N_LABELS:]])


def keys_and_days(matrix: SameArray) -> tuple[SameArray, SameArray]:
    """Return the keys and the days of either table, or of a matrix of only their first labels."""
    return matrix[:, 0], matrix[:, 1]


def has_readings(values: np.ndarray) -> np.ndarray:
    found = ~np.isnan(values[:, 0])
    found[~found] = ~np.isnan(values[~found]).all(axis=1)
    return np.asarray(found)


def is_mostly_measured(values: np.ndarray) -> np.ndarray:
    return np.asarray(gap_shares(np.isnan(values)) <= 1 - config.MIN_MEASURED_SHARE)


class Calendar(NamedTuple):
    """What a curve's date means."""

    holidays: str | None
    spacing: float = 1.0  # The usual number of days from one curve of an id to its next.

    @property
    def is_daily(self) -> bool:
        return self.spacing < config.MIN_SPACING_OF_PERIODS

    @property
    def reach(self) -> float:
        """The most days by which a nearby day may lie from its curve."""
        return float(max(config.NEARBY_REACH, config.NEARBY_WEEKLY * self.spacing))

    def kinds(self, days: np.ndarray) -> np.ndarray:
        return day_kinds(days, self.holidays) if self.is_daily else np.full(len(days), WORKDAY)


class LabelledCurves(NamedTuple):
    """Curves in memory, as the baselines take them."""

    keys: np.ndarray  # (curves,)
    days: np.ndarray  # (curves,)
    kinds: np.ndarray  # (curves,): of day
    weekdays: np.ndarray  # (curves,): of a workday, and else -1
    values: np.ndarray  # (curves, length), with the channels end to end

    @classmethod
    def from_table(cls, table: FitColumns | QueryColumns, calendar: Calendar) -> Self:
        values = np.ascontiguousarray(table.values)  # So that sums run in one order.
        kinds = calendar.kinds(table.days)
        is_workday = (kinds == WORKDAY) & ~np.isnan(table.days) & calendar.is_daily
        weekdays = weekday_numbers(np.nan_to_num(table.days).astype(np.int64))
        return cls(table.keys, table.days, kinds, np.where(is_workday, weekdays, -1), values)

    def take(self, rows: np.ndarray) -> "LabelledCurves":
        return LabelledCurves(*(column[rows] for column in self))


@dataclass(frozen=True)
class LabelCounts:
    """The number of rows of each key and of each day: small, however many rows there are."""

    keys: pd.Series
    days: pd.Series
    first_key: float

    @classmethod
    def from_labels(cls, labels: Array) -> "LabelCounts":
        """Count the rows of each key and of each day. ``labels`` is (curves, 2): keys and days."""
        return reduce_blocks("Reading labels", cls._from_block, cls._merge, labels)

    @classmethod
    def _from_block(cls, block: np.ndarray, start: int) -> "LabelCounts":
        keys, days = keys_and_days(block)
        return cls(value_counts(keys), value_counts(days), float(keys[0]))

    @classmethod
    def _merge(cls, parts: list["LabelCounts"]) -> "LabelCounts":
        keys = sum_counts([part.keys for part in parts])
        days = sum_counts([part.days for part in parts])
        return cls(keys, days, parts[0].first_key)

    def spacing(self, labels: Array, *, by_id: bool) -> float | None:
        """Return the usual days from one curve of an id to its next; None if curves share days."""
        if by_id:
            slots, n = self._ids_and_days(labels)
        else:
            slots, n = self.days.index.to_numpy(np.int64), int(self.keys.sum())
        if len(slots) < config.MIN_DISTINCT_DAYS * n:
            return None
        steps = np.diff(np.sort(slots))
        return float(np.median(steps)) if len(steps := steps[steps < 2**31]) else 1.0

    def _ids_and_days(self, labels: Array) -> tuple[np.ndarray, int]:
        """Return the distinct pairs of id and day, as numbers, and how many rows they came from.

        Some ids speak for a large fleet.
        """
        # Keys are random, so the first ones are a sample.
        some = self.keys[self.keys.cumsum() - self.keys < config.MAX_ROWS_FOR_DISTINCT_DAYS]
        if len(some) < len(self.keys):
            labels = take_rows(labels, keys_and_days(labels)[0] <= some.index[-1])
        keys, days = keys_and_days(compute("Reading labels", labels)[0])
        known = ~np.isnan(days)
        slots = pd.factorize(keys)[0][known] * 2**32 + days[known].astype(np.int64)
        return pd.unique(slots), len(keys)

    def day_before_latest(self, most: int) -> float:
        """Return the earliest day after which at most ``most`` rows come; -inf if all may."""
        too_many = self.days[::-1].cumsum() > most
        return float(too_many.idxmax()) if too_many.any() else -np.inf
