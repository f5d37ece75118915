"""Keeping a run's incidents up to date, at a cost that follows the latest days."""

import json
import uuid
from collections.abc import Hashable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._curves.curves import Curves
from ..._curves.ids_and_dates import id_keys
from ..._dask.blocks import Array, is_lazy
from ..._dask.execution import persist
from ..._dask.resources import can_persist
from ..._errors import StoreError
from ..._io.export import require_free_table, write_table
from ..._io.location import ROOT
from ..._io.store.format import store_attributes
from ..._io.store.read import values_at
from ..._io.store.staging import SCORES
from ..._outliers.incidents.inputs import id_names, scored_days, unfinished_day, wording_of
from ..._outliers.incidents.search import Checkpoint, Search, find_incidents
from ..._outliers.incidents.table import incident_table
from ..._outliers.multiview.updates import require_incidents
from ..._text import label_text
from ..estimators import work_fingerprint
from ..outputs.ranking import Ranking
from ..outputs.summary import records
from ..run.checkpoints import Checkpoints
from ..run.folder import INCIDENTS, TRACKING
from .decisions import WHOLE_FLEET, Decisions, read_json

REPLAYED_DAYS = 14  # Each night goes through these again, so that late readings cost nothing more.
_MAX_IN_JSON = 100_000


def id_text(name: object) -> str:
    return WHOLE_FLEET if name is None else label_text(name)


def _plain(name: Hashable) -> int | str | None:
    return name if name is None or isinstance(name, int) else label_text(name)


class _Start(NamedTuple):
    checkpoint: Checkpoint
    names: dict[float, Hashable]  # Of the ids that had incidents.


def draft_incidents(
    checkpoints: Checkpoints, ranking: Ranking, rescored: np.ndarray
) -> dict[str, Any]:
    """Draft incidents.csv and the next checkpoint, and return the summary's keys."""
    staging = checkpoints.staging
    require_incidents(checkpoints.model)
    require_free_table(staging.folder / INCIDENTS, "severity")
    decisions, table = Decisions.read(checkpoints), None
    with suppress(StoreError):  # All that a checkpoint holds can be found again.
        if start := _earlier_checkpoint(checkpoints, ranking, rescored):
            table, last_date = _search(checkpoints, ranking, decisions, start)
    if table is None:
        table, last_date = _search(checkpoints, ranking, decisions, None)
    muted, members = decisions.muted_on(last_date), table.pop("ids")
    table["muted"] = [
        id_text(name) in muted or bool(ids and muted.issuperset(map(id_text, ids)))
        for name, ids in zip(table.id, members, strict=True)
    ]
    table["ids"] = [
        json.dumps([*map(id_text, ids)], ensure_ascii=False) if ids else None for ids in members
    ]
    write_table([table], staging.draft(INCIDENTS))
    checkpoints.plan |= {TRACKING: "replace", INCIDENTS: "replace"}
    is_open = table.closed.isna()
    latest = table.closed.fillna(pd.Timestamp.max.floor("D")).nlargest(_MAX_IN_JSON).index
    rows = records(table.loc[latest.sort_values()])
    return {
        "last_date": last_date,
        "muted": decisions.muted,
        "n_incidents": len(table),
        "n_open_incidents": int(is_open.sum()),
        "incidents": [row | {"ids": json.loads(str(row["ids"] or "[]"))} for row in rows],
    }


def _basis(scores: dict[str, Any]) -> str:
    """Of the attributes of scores. Another release finds the incidents afresh."""
    return work_fingerprint(scores["fingerprint"])


def _earlier_checkpoint(
    checkpoints: Checkpoints, ranking: Ranking, rescored: np.ndarray
) -> _Start | None:
    """The published one, if nothing that came before it has changed."""
    folder = checkpoints.staging.folder
    about = read_json(folder / TRACKING / ROOT).get("attributes")
    if not about or checkpoints.plan.get(SCORES) == "replace":
        return None
    if about["basis"] != _basis(store_attributes(folder / SCORES)):
        return None
    checkpoint = Checkpoint.load(folder / TRACKING)
    if (ranking.archive.days_at(rescored) <= checkpoint.day).any():
        return None
    return _Start(checkpoint, {float(key): name for key, name in about["names"]})


def _search(
    checkpoints: Checkpoints, ranking: Ranking, decisions: Decisions, start: _Start | None
) -> tuple[pd.DataFrame, str]:
    """The table, and the last date of the fleet."""
    model, archive, draft = checkpoints.model, ranking.archive, checkpoints.staging.draft(TRACKING)
    rows = archive.rows_after(start.checkpoint.day) if start else None
    curves = archive.curves(model) if rows is None else model.prepare(archive.some(rows))
    id_name = getattr(model.estimator, "id", None)
    depths, points, *readings = (
        _column(ranking, name, rows, curves)
        for name in ("depth", "odd_point", "odd_value", "odd_expected")
    )
    days = scored_days(model, curves, None, id_name, depths, [points, *readings])
    if is_lazy(days) and can_persist(days.nbytes):  # It is gone through twice.
        (days,) = persist("Describing days", days)
    has_ids = id_name is not None or "id" in curves.coordinates()
    accepted = [
        (id_keys(np.array([name], object))[0] * has_ids, int(np.datetime64(date, "D").astype(int)))
        for name, dates in decisions.accepted.items()
        for date in dates
    ]
    draft.remove()  # Of a command that was killed.
    holidays, since = (
        getattr(model.estimator, "holidays", None),
        start.checkpoint if start else None,
    )
    search = Search(holidays, unfinished_day(curves), accepted, since, draft, REPLAYED_DAYS)
    found, last_day = find_incidents(days, search)
    names = (start.names if start else {}) | id_names(curves, id_name, found["key"])
    if not np.isin(found["key"], [*names]).all():  # One that has been silent for a while.
        names = id_names(archive.curves(model), id_name, found["key"])
    # As JSON will give them back.
    names = {key: _plain(name) for key, name in names.items()}
    about = {"basis": _basis(ranking.scores.attrs), "names": list(names.items())}
    # As the root of a group, which is how a folder is marked as complete.
    root = {"zarr_format": 3, "node_type": "group", "attributes": about}
    (draft / ROOT).write(json.dumps(root).encode())
    table = incident_table(found, last_day, names, wording_of(curves))
    return table, str(np.datetime64(last_day, "D"))


def _column(ranking: Ranking, name: str, rows: np.ndarray | None, curves: Curves) -> Array:
    """Of the scores, for these rows or for all; in the chunks of the curves."""
    column = ranking.scores[name].reset_coords(drop=True)
    if rows is not None:
        return curves.like_values(values_at(column.variable, rows))
    assert is_lazy(curves.values)
    return column.chunk({"curve": curves.values.chunks[0]}, token=uuid.uuid4().hex).data
