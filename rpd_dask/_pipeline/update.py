"""Adding new data to a run, and scoring only what is new."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np
import xarray as xr
from scipy.stats import binom

from .._errors import InputError
from .._io.editor import Editor
from .._io.ingest import Input, Inputs, inputs_from, write_curves
from .._io.location import Location, PathLike
from .._io.stores import fingerprint, open_store, storable, store_attributes, store_kind
from .._io.tables.timing import DAY_MS, duration_ms
from .._io.workspace import Workspace
from .._models.interface import Model
from .._models.saving import load_model
from .._options.keywords import takes
from .._options.option import given
from .._options.table import ReadingOptions, UpdateOptions
from . import reproducing
from .fingerprints import model_fingerprint, unseen_code, work_fingerprint
from .folder import finish, finished_summary, open_source, source_of
from .inputs import Archive
from .scoring import score_new
from .stages import CURVES, MODEL, SCORES, Stages, provenance

_DRIFT_LEAST_CURVES = 30
_DRIFT_LEAST_SHARE = 0.01  # The usual flagged share is taken to be at least this.
_DRIFT_LEVEL = 1e-3
_STRAY_SHARE = 0.02


@takes(UpdateOptions)
def update(
    folder: PathLike, inputs: Inputs = (), **options: Unpack[UpdateOptions]
) -> dict[str, Any]:
    """Add inputs to a run, and score the new or changed curves against its model and threshold.

    Repeating a call changes nothing. Give reading options only where these inputs differ from
    the run's, such as in ``date_order``.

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
        The content of ``summary.json``, in which ``update`` tells what this call did.

    Examples
    --------
    >>> import tempfile, rpd_dask as rpd
    >>> curves = rpd.datasets.bike_network(n_stations=2, n_days=60)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     first = rpd.run(curves[:-2], folder)
    ...     rpd.update(folder, curves[-2:])["update"]["curves_scored"]
    2
    """
    refit, window = bool(options.get("refit")), options.get("window")
    if window is not None and not refit:
        raise InputError("--window is the span to refit on, and needs --refit.")
    place, sources = Location.of(folder), inputs_from(inputs)
    if not place.is_folder():
        raise FileNotFoundError(f"{place} does not exist. Make it with rpd-dask run.")
    with Workspace.inside(place) as work:
        summary, stages = finished_summary(place), Stages(work)
        archive = _extended(stages, summary, sources, given(ReadingOptions, options))
        model, scored = load_model(place / MODEL), store_attributes(place / SCORES)
        state = fingerprint(*(archive.attributes[key] for key in ("origin", "digests")))
        if refit:
            stages.fit_and_score(
                archive.adapt(model),
                archive,
                model_fingerprint(state, model, window),
                _latest(archive, window),
            )
            rows = np.arange(archive.data.sizes["curve"] if stages.plan else 0)
        else:
            rows = _score_stale(stages, Model(model), archive, scored, state)
        if not stages.plan:
            return summary | {
                "update": {"curves_scored": 0, "outliers": 0, "refit": False, "drift": False}
            }
        draft, base = stages.place(SCORES)
        scores = open_store(draft, "scores", base)
        flagged = scores.outlier.to_numpy()
        drift = [] if refit else _drift(scores, flagged, rows)
        done = {
            "curves_scored": len(rows),
            "outliers": int(flagged[rows].sum()),
            "refit": refit,
            "drift": bool(drift),
        }
        source = CURVES if CURVES in stages.plan else summary["source"]
        details = {key: summary[key] for key in ("ingested", "options")} | {"source": source}
        details |= reproducing.of_update(summary, sources, options, _tampered(place, summary))
        details["update"] = done
        return finish(stages, archive, details, drift)


def _extended(
    stages: Stages, summary: dict[str, Any], sources: list[Input], options: ReadingOptions
) -> Archive:
    """The run's curves with the inputs added, as a draft if that changes them."""
    work, base = stages.work, source_of(stages.work.folder, summary)
    if not (base.is_folder() and store_kind(base)):
        raise InputError(
            f"This run reads {base} in place, and cannot add to it. Copy it with "
            "'rpd-dask ingest', and run on that store; or use 'rpd-dask score' for the new curves."
        )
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


def _tampered(folder: Location, summary: dict[str, Any]) -> bool:
    """Whether the published scores are of other curves or another model than the published."""
    scores, curves = store_attributes(folder / SCORES), store_attributes(source_of(folder, summary))
    same_curves = all(scores.get(key) == curves.get(key) for key in ("origin", "revision"))
    return not same_curves or scores["model"] != store_attributes(folder / MODEL)["fingerprint"]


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


def _score_stale(
    stages: Stages, model: Model, archive: Archive, scored: dict[str, Any], state: str
) -> np.ndarray:
    """Draft scores for the rows that have none, or outdated ones, and return those rows."""
    work = stages.work
    model_stamp = store_attributes(work.folder / MODEL)["fingerprint"]
    stamp = work_fingerprint(state, model_stamp, unseen_code(model.estimator))
    n = archive.data.sizes["curve"]
    if not model.is_detector:
        raise InputError(f"{work.folder / MODEL} is not a detector, so it has no threshold.")
    if (scored.get("model"), scored.get("origin")) != (model_stamp, archive.attributes["origin"]):
        scores = score_new(model, archive, stages.parts(stamp))
        fit = {
            "curves": n,
            "scored": int(scores.depth.count()),
            "outliers": int(scores.outlier.sum()),
        }
        stages.write_scores(scores, archive, stamp, model_stamp, fit)
        return np.arange(n)
    rows = np.flatnonzero(archive.store.revision.to_numpy() > scored["revision"])
    if len(rows) and not stages.is_done(SCORES, stamp, "patch"):
        scores = storable(score_new(model, archive, stages.parts(stamp), rows).compute())
        editor = Editor(work.draft(SCORES), work.folder / SCORES)
        changed = rows < editor.length
        if changed.any():
            editor.replace(rows[changed], scores.isel(curve=changed))
        if not changed.all():
            editor.append(scores.isel(curve=~changed))
        editor.finish("scores", provenance(archive, stamp, model_stamp))
    return rows


def _drift(scores: xr.Dataset, flagged: np.ndarray, rows: np.ndarray) -> list[str]:
    """A warning if recent curves are flagged at over twice the usual rate, beyond chance."""
    fit, n = scores.attrs["fit"], len(flagged)
    if len(rows) < _DRIFT_LEAST_CURVES:
        rows = np.union1d(rows, np.arange(max(fit["curves"], n - _DRIFT_LEAST_CURVES), n))
    size, count = int(scores.depth[rows].count()), int(flagged[rows].sum())
    usual = fit["outliers"] / max(1, fit["scored"])
    if binom.sf(count - 1, size, min(1, 2 * max(usual, _DRIFT_LEAST_SHARE))) >= _DRIFT_LEVEL:
        return []
    return [
        f"Possible drift: {count / size:.0%} of the {size:,} latest curves are flagged, against "
        f"{usual:.1%} in the fit. If the change is here to stay, update with --refit."
    ]
