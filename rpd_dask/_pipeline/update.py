"""Adding new data to a run, and scoring only what is new."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np

from .._io.ingest import Input, Inputs, inputs_from, write_curves
from .._io.location import Location, PathLike
from .._io.stores import open_store, store_attributes
from .._io.workspace import CURVES, SCORES, Workspace
from .._options.keywords import takes
from .._options.option import given
from .._options.table import ReadingOptions, UpdateOptions
from . import reproducing
from .drift import drift_warnings
from .fingerprints import work_fingerprint
from .folder import (
    OUTLIERS,
    announced,
    checksum_of_list,
    finish,
    finished_summary,
    is_unannounced,
    open_source,
    own_store,
    scope_of,
)
from .inputs import Archive
from .latest import Scope, joined
from .outlier_list import EarlierList
from .ranking import Ranking
from .rescoring import (
    changed_since,
    refit,
    require_window_has_refit,
    score_stale,
    scores_are_current,
)
from .stages import Stages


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
        rows = np.empty(0, np.intp)
        if renews:
            refit(stages, stages.model, archive, options.get("window"))
        else:
            rows = score_stale(stages, archive, scored)
        done = {"curves_scored": 0, "outliers": 0, "refit": False, "drift": False}
        fail, unannounced = options.get("fail_on_alerts"), is_unannounced(work, summary)
        if not stages.plan and "alerts" in summary:
            summary |= {"update": done}
            if not sources and options.get("allow_empty"):
                summary |= {"warnings": ["There are no files. The alerts are the earlier ones."]}
                fail = fail and unannounced
            return announced(work, summary, fail=fail)
        ranking = Ranking(stages.scores(), archive)
        drift = [] if renews else drift_warnings(ranking, rows)
        done |= {"curves_scored": len(rows), "outliers": int(ranking.is_flagged(rows).sum())}
        if renews and stages.plan:
            done |= {"curves_scored": ranking.n, "outliers": len(ranking.outliers())}
        done |= {"refit": renews, "drift": bool(drift)}
        source = CURVES if CURVES in stages.plan else summary["source"]
        details = {key: summary[key] for key in ("ingested", "options")} | {"source": source}
        tampered = not scores_are_current(place, summary)
        details |= reproducing.of_update(summary, sources, options, tampered) | {"update": done}
        scope = _scope(summary, scored, archive, unannounced)
        earlier = None
        if stages.plan.get(SCORES) == "patch" and not tampered:
            listed = Ranking(open_store(place / SCORES, "scores"), archive).outliers()
            earlier = EarlierList(place / OUTLIERS, checksum_of_list(summary), listed, rows)
        summary = finish(stages, ranking, details, scope, drift, earlier=earlier)
        return announced(work, summary, fail=fail)


def _scope(
    summary: dict[str, Any], scored: dict[str, Any], archive: Archive, unannounced: bool
) -> Scope | None:
    """The new curves, and any whose alerts are still owed; with none, the same as before."""
    if scored.get("origin") != archive.attributes["origin"]:
        return None
    earlier = scope_of(summary)
    if not len(changed_since(archive.store, scored)):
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
