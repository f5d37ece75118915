"""Bringing a run's model and scores up to date with its curves, and fitting new groups."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import clone

from ..._base.model import Model
from ..._curves.labels import encode, factorize_block, group_indices
from ..._errors import InputError, ignore_skipped_groups
from ..._io.curve_block import UNSCORED
from ..._io.location import Location
from ..._io.periods import DAY_MS, duration_ms
from ..._io.store.editor import StoreEditor
from ..._io.store.format import open_store, store_attributes, to_storable
from ..._io.store.read import positions_where, values_at
from ..._io.store.staging import MODEL, SCORES
from ..._options.definitions import RefitOptions, ThresholdOptions
from ..._options.option import option_fields, select_options
from ..._outliers.base import Detector
from ..._outliers.depth_detector import OutlierDetector
from ..._outliers.multiview.updates import add_ids, context_days, has_new_id
from ..curve_source import CurveSource
from ..estimators import model_fingerprint, user_code_nonce, work_fingerprint
from ..run.checkpoints import Checkpoints, counts_of_fit, provenance
from ..run.folder import source_of
from ..run.scoring import score_with_saved_model

_STRAY_SHARE = 0.02

_ENOUGH_CURVES = 28


@dataclass(frozen=True)
class UnfittedGroup:
    """One that has no reference yet, such as a new meter's."""

    name: Hashable
    rows: np.ndarray  # Its curves that could be scored.
    earlier: int  # How many of those came before the latest data.


def require_window_has_refit(options: RefitOptions) -> None:
    if options.get("window") is not None and not options.get("refit"):
        raise InputError("--window is the span to refit on, and needs --refit.")


def require_same_method(
    checkpoints: Checkpoints, table: type, options: Mapping[str, object]
) -> None:
    """Without a refit. A scheduler's command or a config file may well repeat the run's choice."""
    asked: dict[str, object] = select_options(table, options)
    for key, value in asked.items():
        if value != getattr(checkpoints.model.estimator, key, None):
            flag = option_fields(table)[key].flag
            raise InputError(f"{flag} changes the run's model, and needs --refit.")


def with_method(detector: Any, table: type, options: Mapping[str, object]) -> Any:
    """A copy with these options. A new way to set the threshold replaces the old."""
    asked: dict[str, object] = select_options(table, options)
    params = detector.get_params(deep=False)
    if lacking := [option_fields(table)[key].flag for key in asked if key not in params]:
        raise InputError(f"{lacking[0]} does not apply to {type(detector).__name__}.")
    if select_options(ThresholdOptions, options):
        asked = {key: None for key in option_fields(ThresholdOptions) if key in params} | asked
        asked |= {"rule": "auto"} if isinstance(detector, OutlierDetector) else {}
    return clone(detector).set_params(**asked)


def refit(
    checkpoints: Checkpoints, estimator: Any, archive: CurveSource, window: str | None
) -> None:
    detector = archive.adapt(estimator)
    stamp = model_fingerprint(archive.state, detector, window)
    checkpoints.fit_and_score(cast("Detector", detector), archive, stamp, _latest(archive, window))


def _latest(archive: CurveSource, window: str | None) -> np.ndarray | None:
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


def score_stale(
    checkpoints: Checkpoints, archive: CurveSource, scored: dict[str, Any]
) -> np.ndarray:
    """Draft scores for the rows that have none, or outdated ones, and return those rows."""
    staging, model_stamp = (
        checkpoints.staging,
        store_attributes(checkpoints.staging.folder / MODEL)["fingerprint"],
    )
    same_basis = _same_basis(staging.folder, archive.store, scored)
    if same_basis and not len(rows := changed_since(archive.store, scored)):
        return np.empty(0, np.intp)
    model = checkpoints.model
    stamp = work_fingerprint(archive.state, model_stamp, user_code_nonce(model.estimator))
    n = archive.data.sizes["curve"]
    if not model.is_detector:
        raise InputError(f"{staging.folder / MODEL} is not a detector, so it has no threshold.")
    if not same_basis:
        scores = score_with_saved_model(model, archive, checkpoints.parts(stamp))
        fit = counts_of_fit(n, scores.depth.data, scores.outlier.data)
        checkpoints.write_scores(scores, archive, stamp, model_stamp, fit)
        return np.arange(n)
    if scored.get("interim"):  # Even without a new reading, more of that period has now passed.
        rows = np.union1d(rows, archive.rows_with_gaps_on(scored["interim"]))
    if checkpoints.finds_incidents:  # They must not depend on the order in which the days came.
        rows = _with_later_days(archive, rows, context_days(model))
    if new_groups := _add_new_groups(checkpoints, archive, rows, stamp):
        model_stamp = stamp
        fitted = checkpoints.model.groups.names
        rows = np.unique(np.concatenate([rows, *(g.rows for g in new_groups if g.name in fitted)]))
    if is_due := not checkpoints.is_done(SCORES, stamp, "patch"):
        parts = checkpoints.parts(stamp)
        scores = to_storable(
            score_with_saved_model(checkpoints.model, archive, parts, rows).compute()
        )
    if _add_new_ids(checkpoints, archive, rows, stamp):  # After its first days have their scores.
        model_stamp = stamp
    if is_due:
        editor = StoreEditor(staging.draft(SCORES), staging.folder / SCORES)
        changed = rows < editor.length
        if changed.any():
            editor.replace(rows[changed], scores.isel(curve=changed))
        if not changed.all():
            editor.append(scores.isel(curve=~changed))
        editor.finish("scores", provenance(archive, scores, stamp, model_stamp))
    return rows


def _with_later_days(archive: CurveSource, rows: np.ndarray, reach: int) -> np.ndarray:
    dates = archive.days_at(rows)
    later = np.setdiff1d(archive.rows_after(np.fmin.reduce(dates)), rows)
    if not len(later):
        return rows
    earliest = pd.Series(dates).groupby(archive.ids_at(rows)).min()
    apart = archive.days_at(later) - earliest.reindex(archive.ids_at(later)).to_numpy()
    return np.union1d(rows, later[(apart > 0) & (apart <= reach)])


def _add_new_ids(
    checkpoints: Checkpoints, archive: CurveSource, stale: np.ndarray, stamp: str
) -> bool:
    """Draft a model that also has the baselines of the ids which now have the history for one."""
    model = checkpoints.model
    if not (is_new := has_new_id(model, model.prepare(archive.lazy(stale)))).any():
        return False
    rows = archive.rows_of_ids(pd.unique(archive.ids_at(stale[is_new])))
    if is_added := add_ids(model, model.prepare(archive.some(rows))):
        checkpoints.write_model(model, stamp)
    return is_added


def _add_new_groups(
    checkpoints: Checkpoints, archive: CurveSource, stale: np.ndarray, stamp: str
) -> list[UnfittedGroup]:
    """Draft a model that also has the groups which are now ready for a fit, if there are any."""
    model = checkpoints.model
    if not model.groups.named:
        return []
    depths = open_store(checkpoints.staging.folder / SCORES, "scores").depth.variable
    unscored = np.union1d(stale, positions_where(np.isnan, depths))
    if ready := ready_groups(model, unfitted_groups(model, archive, unscored, stale)):
        if checkpoints.is_done(MODEL, stamp):
            checkpoints.reload_model()
        else:
            fit_new_groups(model, archive, ready)
            checkpoints.write_model(model, stamp)
    return ready


def enough_history(model: Model) -> int:
    """Four weeks of days; or as much as the fitted groups typically had, if that is less."""
    sizes = model.reference_sizes
    return min(_ENOUGH_CURVES, int(np.median(sizes))) if sizes else _ENOUGH_CURVES


def unfitted_groups(
    model: Model, archive: CurveSource, unscored: np.ndarray, latest: np.ndarray
) -> list[UnfittedGroup]:
    """Those that have curves in the latest data. Both arrays hold ascending positions."""
    if not model.groups.named:
        return []
    rows = unscored
    if "status" in archive.store:
        rows = rows[values_at(archive.store.status.variable, rows) != UNSCORED]
    is_latest = np.isin(rows, latest)
    fitted = model.groups.names
    recent = factorize_block(archive.group_labels(model, rows[is_latest]))[1]
    if not len(names := recent[~recent.isin(fitted)]):
        return []
    codes = encode(archive.group_labels(model, rows), names)
    return [
        UnfittedGroup(name, rows[places], int((~is_latest[places]).sum()))
        for name, places in zip(names, group_indices(codes, len(names)), strict=True)
    ]


def ready_groups(model: Model, unfitted: list[UnfittedGroup]) -> list[UnfittedGroup]:
    """A group that could not be fitted is tried again each time it has gained enough curves."""
    enough, skipped = enough_history(model), model.groups.skipped
    return [
        group
        for group in unfitted
        if len(group.rows) // enough > (group.earlier // enough if group.name in skipped else 0)
    ]


def fit_new_groups(model: Model, archive: CurveSource, groups: list[UnfittedGroup]) -> None:
    """Add these groups to the model, as fitted or as skipped. The others stay as they are."""
    other, rows = Model(clone(model.estimator)), np.concatenate([group.rows for group in groups])
    try:
        with ignore_skipped_groups():
            other.fit(other.prepare(archive.lazy(np.sort(rows))).persist_if_small())
    except InputError as error:
        model.skip_groups({group.name: str(error.__cause__ or error) for group in groups})
    else:
        model.add_groups(other)
