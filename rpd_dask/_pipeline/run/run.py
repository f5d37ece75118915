"""A whole run: inputs in, a folder of results out."""

from __future__ import annotations

from typing import Any, NamedTuple, Unpack

import numpy as np

from ..._base.model import Model
from ..._base.saving import require_saveable
from ..._base.scorer import outlyingness_of
from ..._curves.conversion import as_curves
from ..._curves.grouping import keys_of
from ..._curves.ids_and_dates import days_of, id_keys_of, require_region
from ..._curves.labels import encode
from ..._dask.blocks import Array
from ..._dask.execution import compute
from ..._depth.projection import ProjectionDepth
from ..._errors import InputError, StoreError
from ..._io.ingest import require_replaceable, with_implied_options, with_names, write_curves
from ..._io.location import Location, PathLike
from ..._io.options import resolve_options
from ..._io.sources import Input, Inputs, resolve_inputs
from ..._io.store.format import verify
from ..._io.store.staging import CURVES, MODEL, SCORES, Staging
from ..._options.definitions import ReadingOptions, RunOptions
from ..._options.keywords import accepts_options
from ..._options.option import select_options
from ..._outliers.base import Detector
from ..curve_source import (
    CurveSource,
    place_to_read,
    require_imputing,
    with_dim_of,
    with_gaps_for,
    with_labels_for,
)
from ..estimators import chosen_detector, model_fingerprint, work_fingerprint
from ..outputs.publish import mark_reported, publish_results
from ..outputs.ranking import Ranking
from ..outputs.summary import reproduce_run
from .checkpoints import Checkpoints
from .folder import INCIDENTS, METRICS, TRACKING, require_folder, require_run_or_empty

_ENOUGH_DAYS = 28
_NEAR = 1.2  # Times the threshold's outlyingness.
_MAX_FLAGS_CHECKED = 1000


def _ingest(
    checkpoints: Checkpoints,
    sources: list[Input],
    reading: ReadingOptions,
    in_place: Location | None,
    stamp: str,
) -> CurveSource:
    """The run's curves: an array that is read ``in_place``, or else a draft of its own store."""
    folder = checkpoints.staging.folder
    if in_place != folder / CURVES:
        require_replaceable(folder / CURVES, sources)
        if in_place and (folder / CURVES).exists():
            if not (folder / SCORES).exists():
                raise StoreError(f"{folder} already holds other curves. Choose another output.")
            checkpoints.plan[CURVES] = "remove"
    if in_place:
        return CurveSource.open(in_place, reading)
    if not checkpoints.is_done(CURVES, stamp):
        write_curves(sources, reading, checkpoints.staging.draft(CURVES), stage=stamp)
    return CurveSource.open(checkpoints.place(CURVES)[0], {})


def _varies(keys: Array) -> bool:
    """Judged by the two ends, as to read every label would slow a large run."""
    return len(np.unique(np.concatenate(compute("Reading labels", keys[:1000], keys[-1000:])))) > 1


def _other_detector(archive: CurveSource, ranking: Ranking) -> list[str]:
    curves = as_curves(archive.lazy())
    has_dates = days_of(curves) is not None
    has_ids = (keys := id_keys_of(curves)) is not None and _varies(keys)
    is_daily = ranking.days is not None and np.timedelta64(1, "D") in np.diff(ranking.days.index)
    if has_dates and has_ids and is_daily:
        advice = "are days of several ids, so rpd-dask monitor suits them better"
    elif has_dates or has_ids:
        has = "dates" if has_dates else "several ids"
        advice = f"have {has}, so --detector multiview is likely to find more"
    else:
        return []
    return [f"These curves {advice}."]


def _refinement(model: Model, ranking: Ranking) -> list[str]:
    """Suggest --refine where random directions leave some flags to chance."""
    depth = model.innermost
    if type(depth) is not ProjectionDepth or depth.refine or depth.scale != "mad":
        return []
    # Those nearest the threshold are enough to tell, and a group's label is slow to read.
    scores = ranking.summary
    nearest = np.sort(np.argsort(-scores.depths)[:_MAX_FLAGS_CHECKED])
    codes = np.zeros(len(nearest), np.intp)
    if model.groups.named:
        labels = ranking.archive.group_labels(model, scores.flagged[nearest])
        codes = encode(labels, model.groups.names)
    thresholds = np.array([each.depth for each in model.thresholds])[codes]
    if not (outlyingness_of(scores.depths[nearest]) < _NEAR * outlyingness_of(thresholds)).any():
        return []
    return [
        "Some flags are near the threshold, so another seed would change the list. "
        "With --refine it would not."
    ]


def _short_history(checkpoints: Checkpoints, ranking: Ranking) -> list[str]:
    if not checkpoints.finds_incidents or ranking.days is None or len(ranking.days) >= _ENOUGH_DAYS:
        return []
    return ["The history is short. Once there are four weeks or more, add --refit to one call."]


def _unused_holidays(detector: Detector) -> list[str]:
    params = detector.get_params(deep=False)
    if not params.get("holidays") or "views" in params or "daytype" in keys_of(params.get("by")):
        return []
    return ["--holidays has no effect without --by daytype or --detector multiview."]


@accepts_options(RunOptions, config=True)
def run(
    inputs: Inputs, output: PathLike, model: Detector | None = None, **options: Unpack[RunOptions]
) -> dict[str, Any]:
    """Read curves, fit, score and flag them, and write the results to a folder.

    Repeating a call resumes it, and redoes only what its inputs, its parameters or a new
    version of rpd-dask have changed. A class of your own is always fitted again.

    Parameters
    ----------
    inputs : path, URL, glob, DataFrame or xarray object, or a list of them
        As for :func:`ingest`.
    output : path or URL
        The folder for the results.
    model : detector, optional
        By default, the one that the options from ``detector`` on describe.
    **options

    Returns
    -------
    dict
        The content of ``summary.json``.

    Raises
    ------
    AlertsError
        With ``fail_on_alerts``, if the latest period has alerts.

    Examples
    --------
    >>> import tempfile, rpd_dask as rpd
    >>> curves = rpd.datasets.simulate("D1", n=100, m=2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rpd.run(curves, folder)["n_outliers"]
    2
    """
    detector, reading = chosen_detector(model, options), select_options(ReadingOptions, options)
    require_saveable(detector)
    plan = plan_run(resolve_inputs(inputs), folder := Location.parse(output), detector, reading)
    with Staging.inside(folder) as staging:
        suggests = model is None and not options.get("detector")
        summary = run_stages(Checkpoints(staging), plan, suggests=suggests)
        return mark_reported(staging, summary, fail=options.get("fail_on_alerts"))


class RunPlan(NamedTuple):
    sources: list[Input]
    reading: ReadingOptions
    detector: Detector
    in_place: Location | None  # An array that is read where it lies.
    stamp: str  # Of the curves.


def plan_run(
    sources: list[Input], folder: Location, detector: Detector, reading: ReadingOptions
) -> RunPlan:
    """Settle the options, and refuse bad ones before anything is written."""
    params = detector.get_params(deep=False)
    reading = with_gaps_for(detector, with_dim_of(detector, reading, sources))
    if reading.get("missing") == "impute":
        require_imputing(detector)
    require_region(params.get("holidays"))
    reading = with_labels_for(params.get("by"), with_implied_options(reading, sources), sources)
    settled = resolve_options(reading)
    if not sources:
        raise InputError("A run needs an input.")
    require_folder(folder)
    digests = [each.digest for each in with_names(sources, settled)]
    stamp = work_fingerprint(digests, settled, reading.get("missing"))
    return RunPlan(sources, reading, detector, place_to_read(sources, reading), stamp)


def run_stages(
    checkpoints: Checkpoints, plan: RunPlan, *, suggests: bool = False
) -> dict[str, Any]:
    """Everything up to publishing, for a caller that holds the folder's lock."""
    folder, (sources, reading, detector, place, stamp) = checkpoints.staging.folder, plan
    require_run_or_empty(folder)
    archive = _ingest(checkpoints, sources, reading, place, stamp).with_labels_in_memory()
    detector = archive.adapt(detector)
    checkpoints.fit_and_score(detector, archive, model_fingerprint(stamp, detector))
    for name in {CURVES, MODEL, SCORES} - set(checkpoints.plan):  # Kept from an earlier run.
        if (folder / name).exists():
            verify(folder / name)
    ranking = Ranking(checkpoints.scores(), archive)
    details: dict[str, object] = {
        "source": CURVES if place in (None, folder / CURVES) else str(place),
        "ingested": not place,
        "options": reading,
        **reproduce_run(sources, folder, reading, archive, detector),
    }
    suggestions = _other_detector(archive, ranking) if suggests and not archive.imputes else []
    if suggestions := suggestions + _refinement(checkpoints.model, ranking):
        details["suggestion"] = " ".join(suggestions)
    if not checkpoints.finds_incidents and (folder / TRACKING).exists():  # They would be stale.
        checkpoints.plan |= dict.fromkeys((TRACKING, INCIDENTS, METRICS), "remove")
    warnings = [*_unused_holidays(detector), *_short_history(checkpoints, ranking)]
    return publish_results(checkpoints, ranking, details, warnings=warnings)
