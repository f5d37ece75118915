"""The tasks that give each row of a ``QueryColumns`` to the ensemble of its group."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ..._curves.gaps import complete_rows, require_complete_block
from ..._curves.ids_and_dates import day_kinds
from ..._curves.labels import group_indices
from ..._dask.shuffle import PartFunction
from .ensemble import FittedEnsemble
from .tables import N_DAY_KINDS, LabelledCurves, QueryColumns, keys_and_days

EnsembleMethod = Callable[[FittedEnsemble, LabelledCurves, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class ContextRows:
    """Finds the rows that some dated curves depend on: of their ids, on their kinds of day."""

    keys: pd.Index
    kinds: np.ndarray  # (ids + 1, kinds): a mask for each id, and an empty one for all others
    holidays: str | None

    @classmethod
    def from_labels(cls, wanted: np.ndarray, known: np.ndarray, holidays: str | None) -> Self:
        """An id that is not ``known`` gets its baseline from all its days."""
        each_key, days = keys_and_days(wanted)
        ids, keys = pd.factorize(each_key)
        kinds = np.zeros((len(keys) + 1, N_DAY_KINDS), bool)
        kinds[ids, day_kinds(days, holidays)] = True
        kinds[:-1][~np.isin(keys, known)] = True
        return cls(pd.Index(keys), kinds, holidays)

    def mask(self, labels: np.ndarray, start: int = 0) -> np.ndarray:
        keys, days = keys_and_days(labels)
        return np.asarray(self.kinds[self.keys.get_indexer(keys), day_kinds(days, self.holidays)])


def _id_and_day(block: np.ndarray) -> pd.Index:
    keys, days = keys_and_days(block)
    return pd.Index(keys + 1j * days)


def _with_past(block: np.ndarray, past: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The block, and then those days of these ids that only the model has."""
    past = past[pd.Index(QueryColumns.unpack(past).keys).isin(keys)]
    if len(past):
        past = past[~_id_and_day(past).isin(_id_and_day(block))]
    return np.concatenate([block, past]) if len(past) else block


def predict_rows(
    ensembles: Sequence[FittedEnsemble],
    past: np.ndarray,
    holidays: str | None,
    method: EnsembleMethod,
    columns: int,
    block: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The mask of the wanted rows, and their results: (wanted rows, columns)."""
    table = QueryColumns.unpack(block)
    wanted = table.wanted > 0
    (places,) = np.nonzero(wanted)
    results = np.full((len(places), columns), np.nan)
    table = QueryColumns.unpack(block := _with_past(block, past, table.keys[wanted]))
    groups = np.where(complete_rows(table.values), table.groups, -1).astype(np.intp)
    for ensemble, rows in zip(ensembles, group_indices(groups, len(ensembles)), strict=True):
        if (own := table.wanted[rows] > 0).any():
            part = table if len(rows) == len(block) else QueryColumns.unpack(block[rows])
            curves = LabelledCurves.from_table(part, holidays)
            results[np.searchsorted(places, rows[own])] = method(ensemble, curves, own)
    return wanted, results


def predict_undated(
    predict: PartFunction, known: np.ndarray, block: np.ndarray, start: int
) -> np.ndarray:
    """Without dates, a curve of a new id is an id of its own, or the chunks would matter."""
    keys = QueryColumns.unpack(block := block.copy()).keys
    (new,) = np.nonzero(~np.isin(keys, known))
    keys[new] = -1.0 - np.arange(len(new))
    return predict(block)[1]


def checked_table(block: np.ndarray, start: int) -> np.ndarray:
    require_complete_block(QueryColumns.unpack(block).values, start)
    return block
