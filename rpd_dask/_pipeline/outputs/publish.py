"""Writing a run's lists, summary and report, and publishing them with its stores."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._base.model import Model
from ..._base.saving import open_model
from ..._errors import AlertsError, StoreError
from ..._io.export import require_free_table, write_table
from ..._io.location import Location
from ..._io.store.format import open_store
from ..._io.store.staging import MODEL, SCORES, Staging
from ..monitor.alerts import KINDS, alert_warnings, alerts_of
from ..monitor.incidents import draft_incidents
from ..monitor.latest_data import AlertScope, LatestData
from ..run.checkpoints import Checkpoints
from ..run.folder import (
    ALERTS,
    FORMAT_KEY,
    OUTLIERS,
    REPORT,
    SUMMARY,
    SUMMARY_FORMAT,
    alert_scope_of,
    finished_summary,
    open_source,
    source_of,
)
from .ranking import Ranking, with_short_scores, write_outliers
from .report import report_page
from .summary import records, summarize, unscored_warnings

_UNREPORTED = "unannounced.json"
_MAX_ALERTS_IN_JSON = 100_000


def publish_results(
    checkpoints: Checkpoints,
    ranking: Ranking,
    details: dict[str, Any],
    scope: AlertScope | None = None,
    warnings: Sequence[str] = (),
    *,
    mark_unreported: bool = True,
    patch_list: Callable[[Ranking], bytes | None] | None = None,
    rescored: np.ndarray | None = None,
) -> dict[str, Any]:
    """Draft what people read, and publish everything, the summary last.

    ``patch_list`` may make outliers.csv from the earlier one. ``rescored`` has the rows that a
    patch of the scores changes.
    """
    staging, model, archive = checkpoints.staging, checkpoints.model, ranking.archive
    require_free_table(staging.folder / ALERTS, "reason")
    ranking.sort_outliers(model)
    checksum = write_outliers(
        ranking, staging.draft(OUTLIERS), patch_list(ranking) if patch_list else None
    )
    latest = LatestData(ranking, archive, scope)
    alerts = alerts_of(latest, model)
    write_table([with_short_scores(alerts)], staging.draft(ALERTS))
    summary = {FORMAT_KEY: SUMMARY_FORMAT, **summarize(ranking, archive, model), **details}
    summary["warnings"] += warnings
    if "update" in details:
        summary["warnings"] += alert_warnings(alerts)
    if "update" not in details or details["update"]["refit"]:
        summary["warnings"] += unscored_warnings(summary, ranking, archive, model)
    summary |= {
        "latest": {"scope": latest.scope, "put_off": latest.postponed, "checksum": checksum},
        "n_alerts": len(alerts),
        "alert_counts": {kind: int((alerts.kind == kind).sum()) for kind in KINDS},
        "alerts": records(alerts[:_MAX_ALERTS_IN_JSON]),
    }
    if checkpoints.finds_incidents:
        rescored = np.empty(0, np.intp) if rescored is None else rescored
        summary |= draft_incidents(checkpoints, ranking, rescored)
    staging.draft(REPORT).write(report_page(summary, model, latest, alerts))
    staging.draft(SUMMARY).write(json.dumps(summary, indent=2, allow_nan=False).encode())
    if mark_unreported:
        (staging.hidden / _UNREPORTED).write(
            json.dumps([*_unreported_scopes(staging), latest.scope]).encode()
        )
    written = dict.fromkeys((OUTLIERS, ALERTS, REPORT, SUMMARY), "replace")
    staging.publish(checkpoints.plan | written, last_is_mark=True)
    return summary


def has_unreported_alerts(staging: Staging, summary: dict[str, Any]) -> bool:
    """Whether the command that published these alerts died before it could tell of them."""
    return alert_scope_of(summary) in _unreported_scopes(staging)


def _unreported_scopes(staging: Staging) -> list[AlertScope]:
    mark = staging.hidden / _UNREPORTED
    return json.loads(mark.read()) if mark.exists() else []


def mark_reported(
    staging: Staging, summary: dict[str, Any], *, fail: bool | None
) -> dict[str, Any]:
    """The last step of a run or an update."""
    (staging.hidden / _UNREPORTED).remove()
    if fail and summary["n_alerts"]:
        raise AlertsError(summary)
    return summary


def rewrite_report(folder: Location) -> Location:
    """Write a finished run's report again."""
    with Staging.for_run(folder) as staging:
        summary = finished_summary(folder)
        archive = open_source(source_of(folder, summary), summary)
        scores = open_store(folder / SCORES, "scores")
        if any(archive.data.sizes.get(dim) != size for dim, size in scores.depth.sizes.items()):
            raise StoreError(
                f"The curves have changed since {folder} was scored. Update it, or run it again."
            )
        model = Model(open_model(folder / MODEL))
        ranking = Ranking(scores, archive)
        ranking.sort_outliers(model)
        latest = LatestData(ranking, archive, alert_scope_of(summary))
        staging.draft(REPORT).write(report_page(summary, model, latest, alerts_of(latest, model)))
        staging.publish({REPORT: "replace"})
    return folder / REPORT
