"""Bringing a run's model and scores up to date with its curves."""

from functools import partial
from typing import Any, cast

import numpy as np
import xarray as xr

from .._errors import InputError
from .._io.editor import Editor
from .._io.location import Location
from .._io.scans import positions_where
from .._io.stores import open_store, storable, store_attributes
from .._io.tables.timing import DAY_MS, duration_ms
from .._io.workspace import MODEL, SCORES
from .._models.interface import Model
from .._options.table import RefitOptions
from .._outliers.detector import Detector
from .fingerprints import model_fingerprint, unseen_code, work_fingerprint
from .folder import (
    source_of,
)
from .inputs import Archive
from .newcomers import Unfitted, fit_newcomers, ready_groups, unfitted_groups
from .scoring import score_new
from .stages import Stages, counts_of_fit, provenance

_STRAY_SHARE = 0.02


def require_window_has_refit(options: RefitOptions) -> None:
    if options.get("window") is not None and not options.get("refit"):
        raise InputError("--window is the span to refit on, and needs --refit.")


def refit(stages: Stages, model: Model, archive: Archive, window: str | None) -> None:
    detector = archive.adapt(model.estimator)
    stamp = model_fingerprint(archive.state, detector, window)
    stages.fit_and_score(cast("Detector", detector), archive, stamp, _latest(archive, window))


def _latest(archive: Archive, window: str | None) -> np.ndarray | None:
    if window is None:
        return None
    if "date" not in archive.data.coords or archive.data.date.dtype.kind != "M":
        raise InputError("--window needs curves with dates, from a table with --time.")
    dates = archive.data.date.to_numpy().astype("datetime64[D]").astype(np.int64)
    # A few curves that lie years after the rest have a mistyped date.
    days = np.unique(dates)
    ends = [*days[:-1][np.diff(days) > 366], days[-1]]
    last = next(end for end in ends if (dates > end).mean() < _STRAY_SHARE)
    return np.asarray((dates > last - duration_ms(window, "--window") / DAY_MS) & (dates <= last))


def scores_are_current(folder: Location, summary: dict[str, Any]) -> bool:
    """Whether the published scores are of the published curves and model."""
    scored = store_attributes(folder / SCORES)
    curves = open_store(source_of(folder, summary), "curves")
    return _same_basis(folder, curves, scored) and not len(changed_since(curves, scored))


def _same_basis(folder: Location, curves: xr.Dataset, scored: dict[str, Any]) -> bool:
    """Whether the scores came from the published model, and from an earlier state of the curves."""
    model = store_attributes(folder / MODEL)["fingerprint"]
    return (scored.get("model"), scored.get("origin")) == (model, curves.attrs["origin"])


def changed_since(curves: xr.Dataset, scored: dict[str, Any]) -> np.ndarray:
    """The positions of the curves that were added or changed after they were scored."""
    return positions_where(partial(np.less, scored["revision"]), curves.revision.variable)


def score_stale(stages: Stages, archive: Archive, scored: dict[str, Any]) -> np.ndarray:
    """Draft scores for the rows that have none, or outdated ones, and return those rows."""
    work, model_stamp = stages.work, store_attributes(stages.work.folder / MODEL)["fingerprint"]
    same_basis = _same_basis(work.folder, archive.store, scored)
    if same_basis and not len(rows := changed_since(archive.store, scored)):
        return np.empty(0, np.intp)
    model = stages.model
    stamp = work_fingerprint(archive.state, model_stamp, unseen_code(model.estimator))
    n = archive.data.sizes["curve"]
    if not model.is_detector:
        raise InputError(f"{work.folder / MODEL} is not a detector, so it has no threshold.")
    if not same_basis:
        scores = score_new(model, archive, stages.parts(stamp))
        fit = counts_of_fit(n, scores.depth.data, scores.outlier.data)
        stages.write_scores(scores, archive, stamp, model_stamp, fit)
        return np.arange(n)
    if newcomers := _admit_newcomers(stages, archive, rows, stamp):
        model_stamp = stamp
        fitted = stages.model.groups.names
        rows = np.unique(np.concatenate([rows, *(g.rows for g in newcomers if g.name in fitted)]))
    if not stages.is_done(SCORES, stamp, "patch"):
        scores = storable(score_new(stages.model, archive, stages.parts(stamp), rows).compute())
        editor = Editor(work.draft(SCORES), work.folder / SCORES)
        changed = rows < editor.length
        if changed.any():
            editor.replace(rows[changed], scores.isel(curve=changed))
        if not changed.all():
            editor.append(scores.isel(curve=~changed))
        editor.finish("scores", provenance(archive, stamp, model_stamp))
    return rows


def _admit_newcomers(
    stages: Stages, archive: Archive, stale: np.ndarray, stamp: str
) -> list[Unfitted]:
    """Draft a model that also has the groups which are now ready for a fit, if there are any."""
    model = stages.model
    if not model.groups.named:
        return []
    depths = open_store(stages.work.folder / SCORES, "scores").depth.variable
    unscored = np.union1d(stale, positions_where(np.isnan, depths))
    if ready := ready_groups(model, unfitted_groups(model, archive, unscored, stale)):
        if stages.is_done(MODEL, stamp):
            stages.reload_model()
        else:
            fit_newcomers(model, archive, ready)
            stages.write_model(model, stamp)
    return ready
