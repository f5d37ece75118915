"""Finding a run's incidents, at a cost that follows the latest days."""

import json
import uuid
from collections.abc import Hashable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._curves.curves import Curves
from ..._curves.ids_and_dates import id_keys
from ..._dask.blocks import Array, is_lazy
from ..._dask.execution import persist
from ..._dask.resources import can_persist
from ..._errors import StoreError
from ..._io.arrays.open_curves import READINGS
from ..._io.location import ROOT
from ..._io.periods import DAY_MS, day_number
from ..._io.store.format import store_attributes
from ..._io.store.read import values_at
from ..._io.store.staging import SCORES
from ..._outliers.incidents.inputs import id_names, scored_days, unfinished_day, wording_of
from ..._outliers.incidents.search import Checkpoint, Search, find_incidents
from ..._outliers.incidents.table import incident_table
from ..._text import label_text
from ..curve_source import CurveSource
from ..estimators import work_fingerprint
from ..folder.decisions import Decisions
from ..folder.drafts import Drafts
from ..folder.layout import TRACKING, read_json
from ..scoring.ranking import Ranking

REPLAYED_DAYS = 14  # Each night goes through these again, so that late readings cost nothing more.


class _Start(NamedTuple):
    checkpoint: Checkpoint
    names: dict[float, Hashable]  # Of the ids that had incidents.


def track_incidents(
    drafts: Drafts, ranking: Ranking, first_day: float, last_day: int
) -> pd.DataFrame:
    """Return the table of all incidents up to the last day, and draft the next checkpoint.

    No curve or score has changed before the first day.
    """
    with suppress(StoreError):  # All that a checkpoint holds can be found again.
        if start := _earlier_checkpoint(drafts, first_day, last_day):
            return _search(drafts, ranking, last_day, start)
    return _search(drafts, ranking, last_day, None)


def _basis(drafts: Drafts, scores: dict[str, Any]) -> str:
    """Return what a checkpoint rests on. Another release finds the incidents afresh."""
    return work_fingerprint(scores["fingerprint"], Decisions.read(drafts).closures)


def _earlier_checkpoint(drafts: Drafts, first_day: float, last_day: int) -> _Start | None:
    """Return the published checkpoint, if nothing that came before it has changed."""
    about = read_json(drafts.folder / TRACKING / ROOT).get("attributes")
    if not about or drafts.plan.get(SCORES) == "replace":
        return None
    if about["basis"] != _basis(drafts, store_attributes(drafts.folder / SCORES)):
        return None
    checkpoint = Checkpoint.load(drafts.folder / TRACKING)
    if min(first_day, last_day) <= checkpoint.day:
        return None
    return _Start(checkpoint, {float(key): name for key, name in about["names"]})


def _search(drafts: Drafts, ranking: Ranking, last_day: int, start: _Start | None) -> pd.DataFrame:
    model = drafts.model
    archive = ranking.archive
    if start:
        rows = archive.rows_between(start.checkpoint.day + 1, last_day)
        if not len(rows):  # Nothing has come for weeks. A day before the checkpoint is ignored.
            rows = archive.rows_between(-np.inf, last_day)[-1:]
        curves = archive.curves_at(model, rows)
    else:
        rows = None
        curves = archive.curves(model)
    id_name = getattr(model.estimator, "id", None)
    depths, *oddest = (
        _column(ranking, name, rows, curves)
        for name in ("depth", "odd_point", "odd_value", "odd_expected")
    )
    days = scored_days(
        model, curves, None, id_name, depths, oddest, partial(_counts, archive, rows)
    )
    if is_lazy(days) and can_persist(days.nbytes):  # It is gone through twice.
        (days,) = persist("Describing days", days)
    has_ids = id_name is not None or "id" in curves.coordinates()
    decisions = Decisions.read(drafts)
    accepted = [
        (_key(name) * has_ids, day_number(date, "accepted"))
        for name, dates in decisions.accepted.items()
        for date in dates
    ]
    closures = [
        (_key(name) if name else np.nan, day_number(start, "start"), day_number(end, "end"))
        for start, end, name in decisions.closures
    ]
    draft = drafts.new(TRACKING)
    draft.remove()  # Of a command that was killed.
    search = Search(
        holidays=getattr(model.estimator, "holidays", None),
        unfinished=unfinished_day(curves),
        accepted=accepted,
        closures=closures,
        since=start.checkpoint if start else None,
        folder=draft,
        replayed=REPLAYED_DAYS,
        last=last_day,
    )
    records, _ = find_incidents(days, search)
    names = id_names(curves, id_name, records["key"])
    if start:
        names = start.names | names
    if not np.isin(records["key"], [*names]).all():  # One has been silent for a while.
        names = id_names(archive.curves(model), id_name, records["key"])
    names = {key: _as_in_json(name) for key, name in names.items()}
    about = {"basis": _basis(drafts, ranking.scores.attrs), "names": list(names.items())}
    # As the root of a group, which is how a folder is marked as complete.
    root = {"zarr_format": 3, "node_type": "group", "attributes": about}
    (draft / ROOT).write(json.dumps(root).encode())
    return incident_table(records, last_day, names, wording_of(curves), set(accepted))


def _counts(archive: CurveSource, rows: np.ndarray | None, curves: Curves) -> Array | None:
    """Return how many readings each value has come from. A repeated row counts once."""
    if "first" not in archive.store:
        return None

    def read(name: str) -> Array:
        variable = archive.store[name].variable
        if not is_lazy(curves.values):
            assert rows is not None
            return values_at(variable, rows).reshape(curves.values.shape)
        if rows is not None:
            variable = variable.isel(curve=rows)
        lazy = variable.chunk({"curve": curves.values.chunks[0]}, name=uuid.uuid4().hex).data
        return lazy.reshape(curves.values.shape).rechunk(curves.values.chunks)

    step = DAY_MS / curves.grid.points
    spacings = step - (read("last") - read("first")).clip(0, step - 1)
    return np.minimum(read(READINGS), np.round(step / spacings))


def _key(name: str) -> float:
    return float(id_keys(np.array([name], object))[0])


def _as_in_json(name: Hashable) -> int | str | None:
    return name if name is None or isinstance(name, int) else label_text(name)


def _column(ranking: Ranking, name: str, rows: np.ndarray | None, curves: Curves) -> Array:
    """Return a column of the scores, for these rows or for all, in the chunks of the curves."""
    column = ranking.scores[name].reset_coords(drop=True)
    if rows is not None:
        return curves.like_values(values_at(column.variable, rows))
    assert is_lazy(curves.values)
    return column.chunk({"curve": curves.values.chunks[0]}, token=uuid.uuid4().hex).data
