"""Bringing a run's model and scores up to date with its curves."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import InputError
from ..._io.location import Location
from ..._io.store.editor import StoreEditor
from ..._io.store.format import open_store, store_attributes, to_storable, write_store
from ..._io.store.read import positions_where
from ..._io.store.staging import MODEL, SCORES
from ..._outliers.multiview.updates import add_ids, context_days, has_new_id
from ..curve_source import CurveSource
from ..estimators import user_code_nonce, work_fingerprint
from ..folder.drafts import Drafts
from ..folder.layout import source_of
from ..folder.record import Provenance
from .fitting import counts_of_fit, score_attributes
from .new_groups import add_new_groups
from .scores import score_with_saved_model


def scores_are_current(folder: Location, provenance: Provenance) -> bool:
    """Tell whether the published scores are of the published curves and model."""
    scored = store_attributes(folder / SCORES)
    curves = open_store(source_of(folder, provenance), "curves")
    return _same_basis(folder, curves, scored) and not len(changed_since(curves, scored))


def _same_basis(folder: Location, curves: xr.Dataset, scored: dict[str, Any]) -> bool:
    """Tell whether the scores came from the published model and an earlier state of the curves."""
    model = store_attributes(folder / MODEL)["fingerprint"]
    return (scored.get("model"), scored.get("origin")) == (model, curves.attrs["origin"])


def changed_since(curves: xr.Dataset, scored: dict[str, Any]) -> np.ndarray:
    """Return the positions of the curves that were added or changed after they were scored."""
    return positions_where(partial(np.less, scored["revision"]), curves.revision.variable)


def score_stale(
    drafts: Drafts, archive: CurveSource, scored: dict[str, Any], changed: np.ndarray
) -> np.ndarray:
    """Draft scores for the rows that have none, or outdated ones, and return those rows.

    ``scored`` has the attributes of the published scores, since which these rows have changed.
    """
    same_basis = _same_basis(drafts.folder, archive.store, scored)
    if same_basis and not len(changed):
        return changed
    model = drafts.model
    if not model.is_detector:
        raise InputError(f"{drafts.folder / MODEL} is not a detector, so it has no threshold.")
    model_stamp = store_attributes(drafts.folder / MODEL)["fingerprint"]
    stamp = work_fingerprint(archive.state, model_stamp, user_code_nonce(model.estimator))
    if not same_basis:
        n = archive.data.sizes["curve"]
        scores = score_with_saved_model(model, archive, drafts.parts(stamp))
        fit = counts_of_fit(n, scores.depth.data, scores.outlier.data)
        attributes = score_attributes(archive, scores, stamp, model_stamp)
        write_store(scores, drafts.new(SCORES), "scores", attributes | {"fit": fit})
        return np.arange(n)
    rows = changed
    if scored.get("interim"):  # Even without a new reading, more of that period has now passed.
        rows = np.union1d(rows, archive.rows_with_gaps_on(scored["interim"]))
    if drafts.monitored:  # Incidents must not depend on the order in which the days came.
        rows = _with_later_days(archive, rows, context_days(model))
    if new_groups := add_new_groups(drafts, archive, rows, stamp):
        model_stamp = stamp
        fitted = [group.rows for group in new_groups if group.name in drafts.model.groups.names]
        rows = np.unique(np.concatenate([rows, *fitted]))
    if is_due := not drafts.is_done(SCORES, stamp, "patch"):
        scores = score_with_saved_model(drafts.model, archive, drafts.parts(stamp), rows)
        scores = to_storable(scores.compute())
    if _add_new_ids(drafts, archive, rows, stamp):  # After its first days have their scores.
        model_stamp = stamp
    if is_due:
        _patch_scores(drafts, rows, scores, score_attributes(archive, scores, stamp, model_stamp))
    return rows


def _patch_scores(
    drafts: Drafts, rows: np.ndarray, scores: xr.Dataset, attributes: dict[str, object]
) -> None:
    editor = StoreEditor(drafts.staging.draft(SCORES), drafts.folder / SCORES)
    is_stored = rows < editor.length
    if is_stored.any():
        editor.replace(rows[is_stored], scores.isel(curve=is_stored))
    if not is_stored.all():
        editor.append(scores.isel(curve=~is_stored))
    editor.finish("scores", attributes)


def _with_later_days(archive: CurveSource, rows: np.ndarray, reach: int) -> np.ndarray:
    dates = archive.days_at(rows)
    later = np.setdiff1d(archive.rows_after(np.fmin.reduce(dates)), rows)
    if not len(later):
        return rows
    earliest = pd.Series(dates).groupby(archive.ids_at(rows)).min()
    apart = archive.days_at(later) - earliest.reindex(archive.ids_at(later)).to_numpy()
    return np.union1d(rows, later[(apart > 0) & (apart <= reach)])


def _add_new_ids(drafts: Drafts, archive: CurveSource, stale: np.ndarray, stamp: str) -> bool:
    """Draft a model that also has the baselines of the ids which now have the history for one."""
    model = drafts.model
    if not (is_new := has_new_id(model, model.prepare(archive.lazy(stale)))).any():
        return False
    rows = archive.rows_of_ids(pd.unique(archive.ids_at(stale[is_new])))
    if is_added := add_ids(model, model.prepare(archive.some(rows))):
        drafts.write_model(model, stamp)
    return is_added
