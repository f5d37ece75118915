"""Adding new data to a run, and scoring only what is new."""

from __future__ import annotations

from functools import partial
from typing import Any, Unpack, cast

import numpy as np
from scipy.special import bdtrc

from ..._io.ingest import write_curves
from ..._io.location import Location, PathLike
from ..._io.periods import HOUR_MS, ResampleSpec, weekday_numbers, when_clocks_go_back
from ..._io.sources import Input, Inputs, resolve_inputs
from ..._io.store.format import open_store, store_attributes
from ..._io.store.staging import CURVES, SCORES, Staging
from ..._options.definitions import ReadingOptions, ThresholdOptions, UpdateOptions
from ..._options.keywords import accepts_options
from ..._options.option import select_options
from ..._outliers.multiview.updates import require_incidents
from ..curve_source import CurveSource
from ..estimators import work_fingerprint
from ..outputs.publish import has_unreported_alerts, mark_reported, publish_results
from ..outputs.ranking import Ranking, patched_outlier_list
from ..outputs.summary import reproduce_update
from ..run.checkpoints import Checkpoints
from ..run.folder import (
    OUTLIERS,
    alert_scope_of,
    finished_summary,
    open_source,
    outlier_list_checksum,
    own_store,
)
from .latest_data import AlertScope, merge_scopes
from .rescoring import (
    changed_since,
    refit,
    require_same_method,
    require_window_has_refit,
    score_stale,
    scores_are_current,
    with_method,
)

_DAYS_AFTER_CLOCK_CHANGE = 21
_MIN_CURVES_FOR_DRIFT = 30
_MIN_USUAL_SHARE = 0.01  # The usual flagged share is taken to be at least this.
_DRIFT_SIGNIFICANCE = 1e-3


@accepts_options(UpdateOptions, config=True)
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
    sources = resolve_inputs(inputs, allow_empty=bool(options.get("allow_empty")))
    with Staging.for_run(Location.parse(folder)) as staging:
        checkpoints = Checkpoints.of_finished_run(staging)
        summary, may_fail = update_stages(checkpoints, sources, options, ThresholdOptions)
        return mark_reported(staging, summary, fail=may_fail and options.get("fail_on_alerts"))


def update_stages(
    checkpoints: Checkpoints, sources: list[Input], options: UpdateOptions, method: type
) -> tuple[dict[str, Any], bool]:
    """Everything up to publishing, for a caller that holds the folder's lock.

    ``method`` is the table of the options that change the model. Returns the summary, and whether
    its alerts may fail the call.
    """
    staging, place = checkpoints.staging, checkpoints.staging.folder
    summary, renews = finished_summary(place), bool(options.get("refit"))
    if checkpoints.finds_incidents:
        require_incidents(checkpoints.model)
    if not renews:
        require_same_method(checkpoints, method, options)
    archive = _append_inputs(checkpoints, summary, sources, select_options(ReadingOptions, options))
    archive = archive.with_labels_in_memory() if checkpoints.plan else archive
    scored, rows = store_attributes(place / SCORES), np.empty(0, np.intp)
    if renews:
        detector = with_method(checkpoints.model.estimator, method, options)
        refit(checkpoints, detector, archive, options.get("window"))
    else:
        rows = score_stale(checkpoints, archive, scored)
    done = {"curves_scored": 0, "outliers": 0, "refit": False, "drift": False}
    unreported = has_unreported_alerts(staging, summary)
    if (
        not checkpoints.plan
        and ("incidents" if checkpoints.finds_incidents else "alerts") in summary
    ):
        if is_empty := bool(not sources and options.get("allow_empty")):
            summary |= {"warnings": ["There are no files. The alerts are the earlier ones."]}
        return summary | {"update": done}, unreported or not is_empty
    ranking = Ranking(checkpoints.scores(), archive)
    is_of_few = checkpoints.finds_incidents and _few_ids_are_flagged(ranking, rows)
    drift = [] if renews or is_of_few else _drift_warnings(ranking, rows)
    done |= {"curves_scored": len(rows), "outliers": int(ranking.is_flagged(rows).sum())}
    if renews and checkpoints.plan:
        done |= {"curves_scored": ranking.n, "outliers": len(ranking.outliers())}
    done |= {"refit": renews, "drift": bool(drift)}
    source = CURVES if CURVES in checkpoints.plan else summary["source"]
    details = {key: summary[key] for key in ("ingested", "options")} | {"source": source}
    tampered = not scores_are_current(place, summary)
    details |= reproduce_update(summary, sources, options, tampered) | {"update": done}
    scope, patch_list = _alert_scope(summary, scored, archive, unreported), None
    if checkpoints.plan.get(SCORES) == "patch" and not tampered:
        listed = Ranking(open_store(place / SCORES, "scores"), archive).outliers()
        patch_list = partial(
            patched_outlier_list, place / OUTLIERS, outlier_list_checksum(summary), listed, rows
        )
    return publish_results(
        checkpoints, ranking, details, scope, drift, patch_list=patch_list, rescored=rows
    ), True


def _alert_scope(
    summary: dict[str, Any], scored: dict[str, Any], archive: CurveSource, unreported: bool
) -> AlertScope | None:
    """The new curves, and any whose alerts are still owed; with none, the same as before."""
    if scored.get("origin") != archive.attributes["origin"]:
        return None
    earlier = alert_scope_of(summary)
    if not len(changed_since(archive.store, scored)):
        return earlier
    owed = {*summary.get("latest", {}).get("put_off", []), scored.get("interim")}
    scope = AlertScope(
        after_revision=scored["revision"], dates=sorted(filter(None, owed)), first=False
    )
    return merge_scopes(earlier, scope) if earlier and unreported else scope


def _append_inputs(
    checkpoints: Checkpoints, summary: dict[str, Any], sources: list[Input], options: ReadingOptions
) -> CurveSource:
    """The run's curves with the inputs added, as a draft if that changes them."""
    staging, base = checkpoints.staging, own_store(checkpoints.staging.folder, summary)
    held, draft = store_attributes(base), staging.draft(CURVES)
    stamp = work_fingerprint(
        held["origin"], held["digests"], [each.digest for each in sources], options
    )
    if store_attributes(draft).get("fingerprint") != stamp and not write_curves(
        sources, options, draft, base, stamp
    ):
        return open_source(base, summary)
    checkpoints.plan[CURVES] = "patch"
    if base != staging.folder / CURVES:  # Copy, and leave the original as it is.
        for name in set(base.files()) - set(draft.files()):
            (draft / name).write((base / name).read())
        checkpoints.plan[CURVES] = "replace"
    return open_source(draft, summary, base)


def _few_ids_are_flagged(ranking: Ranking, rows: np.ndarray) -> bool:
    """Then the flags are those ids' incidents, and a refit would only learn their faults."""
    ids = ranking.archive.ids_at(rows)
    return len(set(ids[ranking.is_flagged(rows)])) <= max(1, len(set(ids)) // 2)


def _drift_warnings(ranking: Ranking, rows: np.ndarray) -> list[str]:
    """A warning if recent curves are flagged at over twice the usual rate, beyond chance."""
    fit, n = ranking.scores.attrs["fit"], ranking.n
    if len(rows) < _MIN_CURVES_FOR_DRIFT:
        rows = np.union1d(rows, np.arange(max(fit["curves"], n - _MIN_CURVES_FOR_DRIFT), n))
    size, count = int((~np.isin(rows, ranking.unscored)).sum()), int(ranking.is_flagged(rows).sum())
    usual = fit["outliers"] / max(1, fit["scored"])
    if bdtrc(count - 1, size, min(1, 2 * max(usual, _MIN_USUAL_SHARE))) >= _DRIFT_SIGNIFICANCE:
        return []
    advice = "If the change is here to stay, update with --refit."
    if (change := _shifted_with_the_clocks(ranking.archive, rows)) is not None:
        advice = (
            f"They have shifted by an hour since about {change}, when clocks may have changed. If "
            "the times are in UTC, start a new run with --source-tz UTC and your zone as --tz."
        )
    return [
        f"Possible drift: {count / size:.0%} of the {size:,} latest curves are flagged, against "
        f"{usual:.1%} in the fit. {advice}"
    ]


def _shifted_with_the_clocks(archive: CurveSource, rows: np.ndarray) -> np.datetime64 | None:
    """The day of a clock change, if these curves have since run an hour early or late."""
    recipe = archive.recipe
    if not recipe.get("time") or recipe["period"] != "day":
        return None
    days = archive.days_at(rows)
    step_ms = ResampleSpec.from_options(cast("ReadingOptions", recipe)).step_ms
    recent = np.datetime64(int(np.nanmax(days)), "D") - np.arange(_DAYS_AFTER_CLOCK_CHANGE)
    sundays = recent[when_clocks_go_back(recent.astype("M8[ms]")) & (weekday_numbers(recent) == 6)]
    for change in sundays.astype(np.int64) if step_ms <= HOUR_MS else ():
        earlier = archive.rows_after(change - 29)
        before, since = archive.days_at(earlier), days >= change
        earlier = earlier[(before < change) & np.isin(before % 7, days[since] % 7)]
        if len(earlier):
            old, new = (_mean_shape(archive, each) for each in (earlier, rows[since]))
            lags = np.array([0, -1, 1]) * (HOUR_MS // step_ms)
            still, *moved = (np.square(np.roll(old, lag, -1) - new).sum() for lag in lags)
            if min(moved) < still / 2:
                return np.datetime64(int(change), "D")
    return None


def _mean_shape(archive: CurveSource, rows: np.ndarray) -> np.ndarray:
    values = archive.some(rows[:: -(-len(rows) // 2000)]).to_numpy()
    values = values - values.mean(axis=-1, keepdims=True)
    shapes = np.nan_to_num(values / np.maximum(values.std(axis=-1, keepdims=True), 1e-300))
    return np.asarray(shapes.mean(axis=0))
