"""The tasks that give each row of a ``QueryColumns`` to the ensemble of its group."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ..._curves.gaps import incomplete_error
from ..._curves.labels import group_indices
from ..._dask.shuffle import PartFunction
from . import config
from .ensemble import FittedEnsemble
from .tables import (
    N_DAY_KINDS,
    Calendar,
    FitColumns,
    LabelledCurves,
    QueryColumns,
    has_readings,
    keys_and_days,
)

EnsembleMethod = Callable[[FittedEnsemble, LabelledCurves, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class ContextRows:
    """Finds the rows that some dated curves depend on.

    Those are of their ids: on their kinds of day, or on the day before such a one.
    """

    keys: pd.Index
    kinds: np.ndarray  # (ids, kinds): a mask for each id
    calendar: Calendar

    @classmethod
    def from_labels(cls, wanted: np.ndarray, known: np.ndarray, calendar: Calendar) -> Self:
        """Make the filter for the curves with these keys and days.

        An id that is not ``known`` gets its baseline from days of all kinds.
        """
        each_key, days = keys_and_days(wanted)
        ids, keys = pd.factorize(each_key)
        kinds = np.zeros((len(keys), N_DAY_KINDS), bool)
        kinds[ids, calendar.kinds(days)] = True
        kinds[~np.isin(keys, known)] = True
        return cls(pd.Index(keys), kinds, calendar)

    def mask(self, labels: np.ndarray, start: int = 0) -> np.ndarray:
        keys, days = keys_and_days(labels)
        ids = self.keys.get_indexer(keys)
        mask = ids >= 0
        ids = ids[mask]
        days = days[mask]
        own, following = (self.kinds[ids, self.calendar.kinds(days + k)] for k in (0, 1))
        mask[mask] = own | following
        return np.asarray(mask)


def _id_and_day(block: np.ndarray) -> pd.Index:
    keys, days = keys_and_days(block)
    return pd.Index(keys + 1j * days)


def _with_past(block: np.ndarray, past: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return the block, followed by those days of these ids that only the model has."""
    past = past[pd.Index(QueryColumns.unpack(past).keys).isin(keys)]
    if len(past):
        past = past[~_id_and_day(past).isin(_id_and_day(block))]
    return np.concatenate([block, past]) if len(past) else block


def predict_rows(
    ensembles: Sequence[FittedEnsemble],
    past: np.ndarray,
    calendar: Calendar,
    method: EnsembleMethod,
    columns: int,
    block: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Apply ``method`` to the wanted rows, each with the ensemble of its group.

    Returns the mask of those rows, and their results as (wanted rows, columns).
    """
    table = QueryColumns.unpack(block)
    wanted = table.wanted > 0
    (places,) = np.nonzero(wanted)
    results = np.full((len(places), columns), np.nan)
    table = QueryColumns.unpack(block := _with_past(block, past, table.keys[wanted]))
    groups = np.where(has_readings(table.values), table.groups, -1).astype(np.intp)
    for ensemble, rows in zip(ensembles, group_indices(groups, len(ensembles)), strict=True):
        if (own := table.wanted[rows] > 0).any():
            part = table if len(rows) == len(block) else QueryColumns.unpack(block[rows])
            curves = LabelledCurves.from_table(part, calendar)
            for fitted, some, asked in _by_baseline(ensemble, curves, own):
                found = method(fitted, curves if some.all() else curves.take(some), asked[some])
                results[np.searchsorted(places, rows[asked])] = found
    return wanted, results


def predict_in_fit(predict: PartFunction, wanted: np.ndarray, part: np.ndarray) -> np.ndarray:
    """Return the results at the wanted positions in a part of a fit's ``FitColumns``.

    Each row of them ends with its position.
    """
    fitted = FitColumns.unpack(part)
    is_wanted = np.isin(fitted.positions.astype(np.intp), wanted)
    table = QueryColumns.pack(
        fitted.values, keys=fitted.keys, days=fitted.days, groups=0.0, wanted=is_wanted
    )
    mask, results = predict(np.asarray(table))
    return np.column_stack([results, fitted.positions[mask]])


def ordinals(curves: LabelledCurves) -> np.ndarray:
    """Return each curve's number among those of its id, from 1, by date; 1 for an undated one."""
    ranks = pd.Series(curves.days).groupby(curves.keys).rank(method="min")
    return ranks.fillna(1).to_numpy()


def _by_baseline(
    ensemble: FittedEnsemble, curves: LabelledCurves, wanted: np.ndarray
) -> Iterator[tuple[FittedEnsemble, np.ndarray, np.ndarray]]:
    """Yield ensembles, each with a mask of rows whose ids it knows, and a mask of the wanted ones.

    A new id's baseline comes from its first days, so that neither later days nor a fault enter it.
    """
    known = ensemble.baselines.get_indexer(curves.keys) >= 0
    if (wanted & known).any():
        yield ensemble, known, wanted & known
    if not (wanted := wanted & ~known).any():
        return
    numbers, stages = ordinals(curves), np.array(config.NEW_ID_STAGES)
    reached = stages[stages.searchsorted(numbers, "right") - 1]
    for stage in np.unique(reached[wanted]):
        asked = wanted & (reached == stage)
        some = np.isin(curves.keys, curves.keys[asked]) & (reached <= stage)
        yield ensemble.for_new_ids(curves.take(some & (numbers <= stage))), some, asked


def predict_undated(
    predict: PartFunction, known: np.ndarray, block: np.ndarray, start: int
) -> np.ndarray:
    """Return the results for a block of undated curves.

    A curve of a new id is an id of its own, or the chunks would matter.
    """
    keys = QueryColumns.unpack(block := block.copy()).keys
    (new,) = np.nonzero(~np.isin(keys, known))
    keys[new] = -1.0 - np.arange(len(new))
    return predict(block)[1]


def checked_table(block: np.ndarray, start: int) -> np.ndarray:
    if not (scorable := has_readings(QueryColumns.unpack(block).values)).all():
        raise incomplete_error(f"curve {start + int(np.argmin(scorable))}")
    return block
