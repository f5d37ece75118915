"""Counts of a table's ids and days, which are small however many its rows are."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._chunked.blocks import Array, reduce_blocks, take_rows
from ..._chunked.execute import compute
from .table import DAY, KEY

_MOST_COMPARED = 2**22


def counts_of(values: np.ndarray) -> pd.Series:
    """How often each value but NaN occurs."""
    return pd.Series(values).value_counts(sort=False)


def summed(counts: list[pd.Series]) -> pd.Series:
    """In order of the values."""
    return pd.concat(counts).groupby(level=0).sum()


@dataclass(frozen=True)
class Census:
    keys: pd.Series  # The number of rows of each, in order.
    days: pd.Series
    first_key: float

    @classmethod
    def of(cls, labels: Array) -> "Census":
        """``labels`` has the first columns of a table."""
        return reduce_blocks("Reading labels", cls._of_block, cls._merged, labels)

    @classmethod
    def _of_block(cls, block: np.ndarray, start: int) -> "Census":
        return cls(counts_of(block[:, KEY]), counts_of(block[:, DAY]), float(block[0, KEY]))

    @classmethod
    def _merged(cls, parts: list["Census"]) -> "Census":
        keys, days = summed([part.keys for part in parts]), summed([part.days for part in parts])
        return cls(keys, days, parts[0].first_key)

    def share_with_own_day(self, labels: Array) -> float:
        """The distinct pairs of id and day, over the rows. Some ids speak for a large fleet."""
        some = self.keys[self.keys.cumsum() - self.keys < _MOST_COMPARED]  # Keys are random.
        if len(some) < len(self.keys):
            labels = take_rows(labels, labels[:, KEY] <= some.index[-1])
        keys, days = compute("Reading labels", labels)[0].T
        known = ~np.isnan(days)
        slots = pd.factorize(keys)[0][known] * 2**32 + days[known].astype(np.int64)
        return len(pd.unique(slots)) / len(keys)

    def day_before_latest(self, most: int) -> float:
        """At most so many rows come after this day."""
        too_many = self.days[::-1].cumsum() > most
        return float(too_many.idxmax()) if too_many.any() else -np.inf
