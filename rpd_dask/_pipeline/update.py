"""Adding new data to a run, and scoring only what is new."""

from __future__ import annotations

from typing import Any, Unpack, cast

import numpy as np
import xarray as xr
from scipy.special import bdtrc

from .._errors import InputError
from .._io.editor import Editor
from .._io.ingest import Input, Inputs, inputs_from, write_curves
from .._io.location import Location, PathLike
from .._io.stores import open_store, storable, store_attributes
from .._io.tables.timing import DAY_MS, duration_ms
from .._io.workspace import Workspace
from .._models.interface import Model
from .._options.keywords import takes
from .._options.option import given
from .._options.table import ReadingOptions, RefitOptions, UpdateOptions
from .._outliers.detector import Detector
from . import reproducing
from .fingerprints import model_fingerprint, unseen_code, work_fingerprint
from .folder import (
    announced,
    finish,
    finished_summary,
    is_unannounced,
    open_source,
    own_store,
    scope_of,
    source_of,
)
from .inputs import Archive
from .latest import Scope, joined
from .newcomers import Unfitted, fit_newcomers, ready_groups, unfitted_groups
from .scoring import score_new
from .stages import CURVES, MODEL, SCORES, Stages, provenance

_DRIFT_LEAST_CURVES = 30
_DRIFT_LEAST_SHARE = 0.01  # The usual flagged share is taken to be at least this.
_DRIFT_LEVEL = 1e-3
_STRAY_SHARE = 0.02


@takes(UpdateOptions, config=True)
def update(
    folder: PathLike, inputs: Inputs = (), **options: Unpack[UpdateOptions]
) -> dict[str, Any]:
    """Add inputs to a run, and score the new or changed curves against its model and threshold.

    A new group, such as a new meter, is fitted once it has enough curves. Repeating a call
    changes nothing, and gives the same alerts. Give reading options only where these inputs
    differ from the run's, such as in ``date_order``.

    Parameters
    ----------
    folder : path or URL
        The output of :func:`run`.
    inputs : path, URL, glob, DataFrame or xarray object, or a list of them, optional
        Read with the run's own options. Without inputs, curves that were appended to the
        run's store are scored.
    **options

    Returns
    -------
    dict
        The content of ``summary.json``, in which ``update`` tells what this call did, and
        ``alerts`` lists the outliers, the silent ids and the unscored curves of the latest data.

    Raises
    ------
    AlertsError
        With ``fail_on_alerts``, if there are alerts.

    Examples
    --------
    >>> import tempfile, rpd_dask as rpd
    >>> curves = rpd.datasets.bike_network(n_stations=2, n_days=60)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     first = rpd.run(curves[:-2], folder)
    ...     rpd.update(folder, curves[-2:])["update"]["curves_scored"]
    2
    """
    require_window_has_refit(options)
    sources = inputs_from(inputs, allow_empty=bool(options.get("allow_empty")))
    with Workspace.of_run(place := Location.of(folder)) as work:
        summary, stages = finished_summary(place), Stages(work)
        archive = _extended(stages, summary, sources, given(ReadingOptions, options))
        archive = archive.with_labels_in_memory() if stages.plan else archive
        scored, renews = store_attributes(place / SCORES), bool(options.get("refit"))
        if renews:
            refit(stages, stages.model, archive, options.get("window"))
            rows = np.arange(archive.data.sizes["curve"] if stages.plan else 0)
        else:
            rows = _score_stale(stages, archive, scored)
        done = {"curves_scored": len(rows), "outliers": 0, "refit": False, "drift": False}
        fail, unannounced = options.get("fail_on_alerts"), is_unannounced(work, summary)
        if not stages.plan and "alerts" in summary:
            summary |= {"update": done}
            if not sources and options.get("allow_empty"):
                summary |= {"warnings": ["There are no files. The alerts are the earlier ones."]}
                fail = fail and unannounced
            return announced(work, summary, fail=fail)
        scores = open_store(stages.place(SCORES)[0], "scores", stages.place(SCORES)[1])
        flagged = scores.outlier.to_numpy()
        drift = [] if renews else _drift(scores, flagged, rows)
        done |= {"outliers": int(flagged[rows].sum()), "refit": renews, "drift": bool(drift)}
        source = CURVES if CURVES in stages.plan else summary["source"]
        details = {key: summary[key] for key in ("ingested", "options")} | {"source": source}
        tampered = not scores_are_current(place, summary)
        details |= reproducing.of_update(summary, sources, options, tampered) | {"update": done}
        scope = _scope(summary, scored, archive, unannounced)
        return announced(work, finish(stages, archive, details, scope, drift), fail=fail)


def require_window_has_refit(options: RefitOptions) -> None:
    if options.get("window") is not None and not options.get("refit"):
        raise InputError("--window is the span to refit on, and needs --refit.")


def refit(stages: Stages, model: Model, archive: Archive, window: str | None) -> None:
    detector = archive.adapt(model.estimator)
    stamp = model_fingerprint(archive.state, detector, window)
    stages.fit_and_score(cast("Detector", detector), archive, stamp, _latest(archive, window))


def _scope(
    summary: dict[str, Any], scored: dict[str, Any], archive: Archive, unannounced: bool
) -> Scope | None:
    """The new curves, and any whose alerts are still owed; with none, the same as before."""
    if scored.get("origin") != archive.attributes["origin"]:
        return None
    earlier = scope_of(summary)
    if not _changed(archive.store, scored).any():
        return earlier
    put_off = summary.get("latest", {}).get("put_off", [])
    scope = Scope(after_revision=scored["revision"], dates=put_off, first=False)
    return joined(earlier, scope) if earlier and unannounced else scope


def _extended(
    stages: Stages, summary: dict[str, Any], sources: list[Input], options: ReadingOptions
) -> Archive:
    """The run's curves with the inputs added, as a draft if that changes them."""
    work, base = stages.work, own_store(stages.work.folder, summary)
    held, draft = store_attributes(base), work.draft(CURVES)
    stamp = work_fingerprint(
        held["origin"], held["digests"], [each.digest for each in sources], options
    )
    if store_attributes(draft).get("fingerprint") != stamp and not write_curves(
        sources, options, draft, base, stamp
    ):
        return open_source(base, summary)
    stages.plan[CURVES] = "patch"
    if base != work.folder / CURVES:  # Copy, and leave the original as it is.
        for name in set(base.files()) - set(draft.files()):
            (draft / name).write((base / name).read())
        stages.plan[CURVES] = "replace"
    return open_source(draft, summary, base)


def scores_are_current(folder: Location, summary: dict[str, Any]) -> bool:
    """Whether the published scores are of the published curves and model."""
    scored = store_attributes(folder / SCORES)
    curves = open_store(source_of(folder, summary), "curves")
    return _same_basis(folder, curves, scored) and not _changed(curves, scored).any()


def _same_basis(folder: Location, curves: xr.Dataset, scored: dict[str, Any]) -> bool:
    """Whether the scores came from the published model, and from an earlier state of the curves."""
    model = store_attributes(folder / MODEL)["fingerprint"]
    return (scored.get("model"), scored.get("origin")) == (model, curves.attrs["origin"])


def _changed(curves: xr.Dataset, scored: dict[str, Any]) -> np.ndarray:
    return np.asarray(curves.revision.to_numpy() > scored["revision"])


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


def _score_stale(stages: Stages, archive: Archive, scored: dict[str, Any]) -> np.ndarray:
    """Draft scores for the rows that have none, or outdated ones, and return those rows."""
    work, model_stamp = stages.work, store_attributes(stages.work.folder / MODEL)["fingerprint"]
    same_basis = _same_basis(work.folder, archive.store, scored)
    if same_basis and not (stale := _changed(archive.store, scored)).any():
        return np.empty(0, np.intp)
    model = stages.model
    stamp = work_fingerprint(archive.state, model_stamp, unseen_code(model.estimator))
    n = archive.data.sizes["curve"]
    if not model.is_detector:
        raise InputError(f"{work.folder / MODEL} is not a detector, so it has no threshold.")
    if not same_basis:
        scores = score_new(model, archive, stages.parts(stamp))
        fit = {
            "curves": n,
            "scored": int(scores.depth.count()),
            "outliers": int(scores.outlier.sum()),
        }
        stages.write_scores(scores, archive, stamp, model_stamp, fit)
        return np.arange(n)
    if newcomers := _admit_newcomers(stages, archive, stale, stamp):
        model_stamp = stamp
        fitted = stages.model.groups.names
        for group in newcomers:
            stale[group.rows] |= group.name in fitted
    rows = np.flatnonzero(stale)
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
    model, unscored = stages.model, stale.copy()
    if not model.groups.named:
        return []
    depths = open_store(stages.work.folder / SCORES, "scores").depth.to_numpy()
    unscored[: len(depths)] |= np.isnan(depths)
    if ready := ready_groups(model, unfitted_groups(model, archive, unscored, stale)):
        if stages.is_done(MODEL, stamp):
            stages.reload_model()
        else:
            fit_newcomers(model, archive, ready)
            stages.write_model(model, stamp)
    return ready


def _drift(scores: xr.Dataset, flagged: np.ndarray, rows: np.ndarray) -> list[str]:
    """A warning if recent curves are flagged at over twice the usual rate, beyond chance."""
    fit, n = scores.attrs["fit"], len(flagged)
    if len(rows) < _DRIFT_LEAST_CURVES:
        rows = np.union1d(rows, np.arange(max(fit["curves"], n - _DRIFT_LEAST_CURVES), n))
    size, count = int(scores.depth[rows].count()), int(flagged[rows].sum())
    usual = fit["outliers"] / max(1, fit["scored"])
    if bdtrc(count - 1, size, min(1, 2 * max(usual, _DRIFT_LEAST_SHARE))) >= _DRIFT_LEVEL:
        return []
    return [
        f"Possible drift: {count / size:.0%} of the {size:,} latest curves are flagged, against "
        f"{usual:.1%} in the fit. If the change is here to stay, update with --refit."
    ]
