"""The tasks that give each row of a table to the pool of its group."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._curves.calendar import day_kinds
from ..._curves.gaps import complete_rows, require_complete_block
from ..._curves.labels import members
from .pool import Pool
from .table import DAY, GROUP, KEY, KINDS, MARK, VALUES, Rows

PoolMethod = Callable[[Pool, Rows, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Related:
    """What some dated curves depend on: their ids, on their kinds of day."""

    keys: pd.Index
    kinds: np.ndarray  # A mask for each id, and an empty one for all others.
    holidays: str | None

    @classmethod
    def of(cls, wanted: np.ndarray, known: np.ndarray, holidays: str | None) -> "Related":
        """An id that is not ``known`` learns its habits from all its days."""
        ids, keys = pd.factorize(wanted[:, KEY])
        kinds = np.zeros((len(keys) + 1, KINDS), bool)
        kinds[ids, day_kinds(wanted[:, DAY], holidays)] = True
        kinds[:-1][~np.isin(keys, known)] = True
        return cls(pd.Index(keys), kinds, holidays)

    def among(self, table: np.ndarray, start: int = 0) -> np.ndarray:
        ids = self.keys.get_indexer(table[:, KEY])
        return np.asarray(self.kinds[ids, day_kinds(table[:, DAY], self.holidays)])


def _pairs(table: np.ndarray) -> pd.Index:
    return pd.Index(table[:, KEY] + 1j * table[:, DAY])


def answer_rows(
    pools: Sequence[Pool],
    past: np.ndarray,
    holidays: str | None,
    method: PoolMethod,
    columns: int,
    table: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Results for the marked rows. ``past`` adds the days of their ids that the table lacks."""
    wanted = table[:, MARK] > 0
    (places,) = np.nonzero(wanted)
    results = np.full((len(places), columns), np.nan)
    past = past[pd.Index(past[:, KEY]).isin(table[wanted, KEY])]
    if len(past := past[~_pairs(past).isin(_pairs(table))] if len(past) else past):
        table = np.concatenate([table, past])
    groups = np.where(complete_rows(table[:, VALUES:]), table[:, GROUP], -1).astype(np.intp)
    for pool, rows in zip(pools, members(groups, len(pools)), strict=True):
        if (own := table[rows, MARK] > 0).any():
            part = table if len(rows) == len(table) else table[rows]
            results[np.searchsorted(places, rows[own])] = method(pool, Rows.of(part, holidays), own)
    return wanted, results


def answer_alone(
    answer: Callable[..., tuple], known: np.ndarray, block: np.ndarray, start: int
) -> np.ndarray:
    """Without dates, a curve of a new id is an id of its own, or the chunks would matter."""
    block = block.copy()
    (new,) = np.nonzero(~np.isin(block[:, KEY], known))
    block[new, KEY] = -1.0 - np.arange(len(new))
    return answer(block)[1]


def checked(block: np.ndarray, start: int) -> np.ndarray:
    require_complete_block(block[:, VALUES:], start)
    return block
