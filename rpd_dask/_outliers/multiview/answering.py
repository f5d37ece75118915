"""The tasks that give each row of a table to the pool of its group."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ..._curves.gaps import complete_rows, require_complete_block
from ..._curves.labels import members
from .pool import Pool
from .table import DAY, GROUP, KEY, LABELS, MARK, Rows

PoolMethod = Callable[[Pool, Rows, np.ndarray], np.ndarray]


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
    groups = np.where(complete_rows(table[:, LABELS:]), table[:, GROUP], -1).astype(np.intp)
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
    require_complete_block(block[:, LABELS:], start)
    return block
