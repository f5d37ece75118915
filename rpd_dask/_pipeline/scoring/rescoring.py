"""Bringing a run's model and scores up to date with its curves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._base.model import Model
from ..._errors import InputError
from ..._io.location import Location
from ..._io.store.editor import StoreEditor
from ..._io.store.format import (
    concat_curves,
    open_store,
    store_attributes,
    to_storable,
    write_store,
)
from ..._io.store.read import rows_changed_since
from ..._io.store.staging import MODEL, SCORES
from ..._io.writing.restating import Removal, removed_rows
from ..._outliers.multiview.updates import add_ids, context_days, has_new_id, last_fitted_day
from ..curve_source import CurveSource
from ..estimators import user_code_nonce, work_fingerprint
from ..folder.drafts import Drafts
from ..folder.layout import source_of
from ..folder.record import Provenance
from .fitting import counts_of_fit, score_attributes
from .new_groups import add_new_groups
from .scores import blank_scores, score_rows, score_with_saved_model

_NEW_ID_BREAK = 28  # Days without a curve, beyond which a new id's past is not searched.


@dataclass(frozen=True)
class Changes:
    """What has happened to the curves since the published scores were made."""

    rows: np.ndarray  # Those that were added or changed.
    removal: Removal | None = None

    def __bool__(self) -> bool:
        return bool(len(self.rows) or self.removal)

    def first_day(self, archive: CurveSource) -> float:
        """Return the first day whose readings have changed, or infinity."""
        days = archive.days_at(self.rows) if archive.periods else np.empty(0)
        return float(np.nanmin(days, initial=self.removal["days"][0] if self.removal else np.inf))


def changes_since(curves: xr.Dataset, scored: dict[str, Any]) -> Changes:
    """Return the changes to the curves since the scores with these attributes were made.

    If those are of another store, no changes are known.
    """
    if scored.get("origin") != curves.attrs["origin"]:
        return Changes(np.empty(0, np.intp))
    removal = curves.attrs.get("removal")
    is_new = removal and removal["revision"] > scored["revision"]
    return Changes(rows_changed_since(curves, scored["revision"]), removal if is_new else None)


def scores_are_current(folder: Location, provenance: Provenance) -> bool:
    """Tell whether the published scores are of the published curves and model."""
    scored = store_attributes(folder / SCORES)
    curves = open_store(source_of(folder, provenance), "curves")
    return _same_basis(folder, curves, scored) and not changes_since(curves, scored)


def _same_basis(folder: Location, curves: xr.Dataset, scored: dict[str, Any]) -> bool:
    """Tell whether the scores are of the published model, and can follow the curves' changes."""
    model = store_attributes(folder / MODEL)["fingerprint"]
    if (scored.get("model"), scored.get("origin")) != (model, curves.attrs["origin"]):
        return False
    removal = curves.attrs.get("removal")
    return not removal or bool(removal["earlier_revision"] <= scored["revision"])


def score_stale(
    drafts: Drafts, archive: CurveSource, scored: dict[str, Any], changes: Changes
) -> np.ndarray:
    """Draft scores for the rows that have none, or outdated ones, and return those rows.

    ``scored`` has the attributes of the published scores.
    """
    same_basis = _same_basis(drafts.folder, archive.store, scored)
    due = _now_due(archive, scored)
    if same_basis and not changes and not len(due):
        return due
    model = drafts.model
    if not model.is_detector:
        raise InputError(f"{drafts.folder / MODEL} is not a detector, so it has no threshold.")
    model_stamp = store_attributes(drafts.folder / MODEL)["fingerprint"]
    nonce = user_code_nonce(model.estimator)
    stamp = work_fingerprint(archive.state, model_stamp, nonce, archive.as_of, archive.holds_back)
    if not same_basis:
        n = archive.data.sizes["curve"]
        scores = score_with_saved_model(model, archive, drafts.parts(stamp))
        fit = counts_of_fit(n, scores.depth.data, scores.outlier.data)
        attributes = score_attributes(archive, stamp, model_stamp, model)
        write_store(scores, drafts.new(SCORES), "scores", attributes | {"fit": fit})
        return np.arange(n)
    removed = removed_rows(changes.removal) if changes.removal else np.empty(0, np.intp)
    rows = np.setdiff1d(np.union1d(changes.rows, due), archive.held_back)
    if scored.get("interim"):  # Even without a new reading, more of that period has now passed.
        rows = np.union1d(rows, archive.rows_with_gaps_on(scored["interim"]))
    if drafts.monitored:  # Incidents must not depend on the order in which the days came.
        rows = _with_dependent_days(model, archive, rows, changes.removal)
    if new_groups := add_new_groups(drafts, archive, rows, removed, stamp):
        model_stamp = stamp
        fitted = [group.rows for group in new_groups if group.name in drafts.model.groups.names]
        rows = np.unique(np.concatenate([rows, *fitted]))
    parts = []
    if is_due := not drafts.is_done(SCORES, stamp, "patch"):
        if len(rows):
            parts.append((rows, score_rows(drafts.model, archive, drafts.parts(stamp), rows)))
        if len(waiting := np.intersect1d(changes.rows, archive.held_back)):
            parts.append((waiting, blank_scores(model, archive, waiting)))
        parts = [(places, to_storable(scores.compute())) for places, scores in parts]
    if _add_new_ids(drafts, archive, rows, stamp):  # After its first days have their scores.
        model_stamp = stamp
    if is_due:
        _patch_scores(drafts, removed, parts, score_attributes(archive, stamp, model_stamp, model))
    return rows


def _now_due(archive: CurveSource, scored: dict[str, Any]) -> np.ndarray:
    """Return the rows that were held back or judged only so far, and whose day has now ended."""
    rows = np.empty(0, np.intp)
    if (first := scored.get("held_back_from")) is not None:
        rows = archive.rows_between(first)
    if scored.get("interim") not in (None, archive.unfinished_date):
        rows = np.union1d(rows, archive.rows_with_gaps_on(scored["interim"]))
    return rows


def _patch_scores(
    drafts: Drafts,
    removed: np.ndarray,
    parts: list[tuple[np.ndarray, xr.Dataset]],
    attributes: dict[str, object],
) -> None:
    """Draft the scores without the removed rows, and then with new scores at some rows."""
    editor = StoreEditor(drafts.staging.draft(SCORES), drafts.folder / SCORES)
    editor.remove(removed[removed < editor.length])
    if parts:
        rows = np.concatenate([rows for rows, _ in parts])
        scores = parts[0][1] if len(parts) == 1 else concat_curves([part for _, part in parts])
        is_stored = rows < editor.length
        if is_stored.any():
            editor.replace(rows[is_stored], scores.isel(curve=is_stored))
        if not is_stored.all():
            editor.append(scores.isel(curve=np.argsort(rows)[is_stored.sum() :]))
    editor.finish("scores", attributes)


def _with_dependent_days(
    model: Model, archive: CurveSource, rows: np.ndarray, removal: Removal | None
) -> np.ndarray:
    """Return these rows, and those whose scores depend on them or on the removed ones.

    Those are the later days within reach and, among the days of the fit, the earlier ones too.
    """
    reach = context_days(model)
    fitted = last_fitted_day(model)
    if removal:
        first, last = removal["days"]
        near = archive.rows_between(first - reach * (first <= fitted), last + reach)
        rows = np.union1d(rows, near)
    days = archive.days_at(rows)
    first = np.nanmin(days, initial=np.inf)
    others = np.setdiff1d(archive.rows_between(first - reach * (first <= fitted)), rows)
    if not len(others):
        return rows
    spans = pd.Series(days).groupby(archive.ids_at(rows)).agg(["min", "max"])
    first, last = spans.reindex(archive.ids_at(others)).to_numpy().T
    other_days = archive.days_at(others)
    is_near = (other_days >= first - reach * (first <= fitted)) & (other_days <= last + reach)
    return np.union1d(rows, others[is_near])


def _add_new_ids(drafts: Drafts, archive: CurveSource, stale: np.ndarray, stamp: str) -> bool:
    """Draft a model that also has the baselines of the ids which now have the history for one."""
    model = drafts.model
    if not len(stale) or not (is_new := has_new_id(model, archive.curves_at(model, stale))).any():
        return False
    ids = set(archive.ids_at(stale[is_new]))
    first = np.nanmin(archive.days_at(stale[is_new]), initial=np.inf)
    parts = [archive.of_ids(archive.rows_between(first), ids)]
    while len(parts[-1]):
        parts.append(archive.of_ids(archive.rows_between(first - _NEW_ID_BREAK, first - 1), ids))
        first -= _NEW_ID_BREAK
    rows = np.sort(np.concatenate(parts))
    if is_added := bool(len(rows)) and add_ids(model, archive.curves_at(model, rows)):
        drafts.write_model(model, stamp)
    return is_added
