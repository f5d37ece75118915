"""Fitting a run's model, and scoring all its curves, in stages that a restart resumes."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
from sklearn.base import clone

from ..._base.model import Model
from ..._base.saving import open_model, write_model
from ..._curves.curves import Curves
from ..._dask.blocks import Array, is_lazy
from ..._dask.execution import compute
from ..._dask.resources import active_client
from ..._errors import InputError, TooFewCurvesError, ignore_skipped_groups
from ..._io.executor import workers_see
from ..._io.location import Location
from ..._io.periods import DAY_MS, duration_ms
from ..._io.store.format import store_attributes, write_store
from ..._io.store.staging import MODEL, SCORES
from ..._options.definitions import RefitOptions, ThresholdOptions
from ..._options.option import option_fields, select_options
from ..._outliers.base import Detector
from ..._outliers.depth_detector import OutlierDetector
from ..._outliers.multiview.updates import view_names
from ..curve_source import CurveSource
from ..estimators import model_fingerprint
from ..folder.drafts import Drafts
from .scores import compute_resumably, scores_dataset


def fit_and_score(
    drafts: Drafts,
    detector: Detector,
    archive: CurveSource,
    fingerprint: str,
    window: str | None = None,
) -> None:
    """Draft the model and all scores. With a ``window``, fit on only the latest curves."""
    in_window = _window_mask(archive, window)
    done = [drafts.is_done(name, fingerprint) for name in (MODEL, SCORES)]
    drafts.reload_model()
    if all(done):
        return
    model = Model(detector)
    reference = curves = archive.curves(model).persist_if_small()
    if in_window is not None:
        reference = model.prepare(archive.lazy(np.flatnonzero(in_window)))
    learned = drafts.staging.draft("learned.zarr")
    scores = None
    if store_attributes(learned).get("fingerprint") == fingerprint:
        model = _reopened(learned)
    else:
        scores = _learn(model, reference, archive, score=in_window is None)
        if scores is None or is_lazy(scores):  # Scoring is long, and may be cut short.
            write_model(detector, learned, fingerprint)
            if model.groups.named:  # Then each task reads its own groups from there.
                model = _reopened(learned)
                scores = None
    if scores is None:
        scores = model.score(curves)
    depths = compute_resumably(scores, drafts.parts(fingerprint))
    del scores  # Lets the workers drop what the fit kept for them.
    if in_window is None:
        flagged = model.calibrate(reference, depths)
        fit = counts_of_fit(len(curves), depths, flagged)
    else:
        depths = np.array(compute("Scoring", depths)[0])
        depths[archive.held_back] = np.nan
        flagged_in_window = model.calibrate(reference, depths[in_window])
        fit = counts_of_fit(len(curves), depths[in_window], flagged_in_window)
        flagged = np.asarray(model.flag(curves, depths))
        flagged[in_window] = flagged_in_window
    drafts.write_model(model, fingerprint)
    dataset = scores_dataset(model, curves, depths, flagged)
    attributes = score_attributes(archive, fingerprint, fingerprint, model)
    write_store(dataset, drafts.new(SCORES), "scores", attributes | {"fit": fit})


def refit(drafts: Drafts, estimator: Any, archive: CurveSource, window: str | None) -> None:
    detector = archive.adapt(estimator)
    stamp = model_fingerprint(archive.state, detector, window, len(archive.held_back))
    fit_and_score(drafts, cast("Detector", detector), archive, stamp, window)


def _window_mask(archive: CurveSource, window: str | None) -> np.ndarray | None:
    if window is None:
        if not len(archive.held_back):
            return None
        return ~np.isin(np.arange(len(archive.data)), archive.held_back)
    has_dates = "date" in archive.data.coords and archive.data.date.dtype.kind == "M"
    if not has_dates or archive.periods is None:
        raise InputError("--window needs curves with dates, from a table with --time.")
    days = archive.data.date.to_numpy().astype("M8[D]").astype(np.int64)
    numbers = archive.periods.spec.periods_of(days.astype("M8[D]"))
    is_reached = numbers <= archive.periods.last
    length = duration_ms(window, "--window") / DAY_MS
    return np.asarray(is_reached & (days > days[is_reached].max() - length))


def _reopened(place: Location) -> Model:
    """Open a model. Only workers that see the store can be left to read from it."""
    return Model(open_model(place, defer=active_client() is None or workers_see([place])))


def score_attributes(
    archive: CurveSource, fingerprint: str, model_stamp: str, model: Model
) -> dict[str, object]:
    """Return what an update needs in order to tell which scores are out of date."""
    of_curves = {key: archive.attributes.get(key) for key in ("origin", "revision")}
    if view_names(model):  # Only the multi-view detector judges a period so far.
        of_curves["interim"] = archive.unfinished_date
    of_curves["held_back_from"] = (
        archive.periods.end_day if archive.holds_back and archive.periods else None
    )
    return {"fingerprint": fingerprint, "model": model_stamp, **of_curves}


def counts_of_fit(n: int, depths: Array, flagged: Array) -> dict[str, int]:
    scored, outliers = compute("Counting outliers", np.isfinite(depths).sum(), flagged.sum())
    return {"curves": n, "scored": int(scored), "outliers": int(outliers)}


def _learn(model: Model, curves: Curves, archive: CurveSource, *, score: bool) -> Array | None:
    try:
        with ignore_skipped_groups():  # The summary lists them.
            if score:
                return model.learn_and_score(curves)
            model.learn(curves)
            return None
    except TooFewCurvesError as error:
        if not (unscored := archive.attributes.get("curves", {}).get("unscored")):
            raise
        raise TooFewCurvesError(
            f"{error} {unscored} curves lack over a quarter of their points; "
            "check --step and --missing."
        ) from None


def require_window_has_refit(options: RefitOptions) -> None:
    if options.get("window") is not None and not options.get("refit"):
        raise InputError("--window is the span to refit on, and needs --refit.")


def require_same_method(drafts: Drafts, table: type, options: Mapping[str, object]) -> None:
    """Refuse options that change the model. A scheduler may well repeat the run's own."""
    asked: dict[str, object] = select_options(table, options)
    for key, value in asked.items():
        if value != getattr(drafts.model.estimator, key, None):
            flag = option_fields(table)[key].flag
            raise InputError(f"{flag} changes the run's model, and needs --refit.")


def with_method(detector: Any, table: type, options: Mapping[str, object]) -> Any:
    """Return a copy of the detector with these options.

    A new way to set the threshold replaces the old.
    """
    asked: dict[str, object] = select_options(table, options)
    params = detector.get_params(deep=False)
    if lacking := [option_fields(table)[key].flag for key in asked if key not in params]:
        raise InputError(f"{lacking[0]} does not apply to {type(detector).__name__}.")
    if select_options(ThresholdOptions, options):
        asked = {key: None for key in option_fields(ThresholdOptions) if key in params} | asked
        asked |= {"rule": "auto"} if isinstance(detector, OutlierDetector) else {}
    return clone(detector).set_params(**asked)
