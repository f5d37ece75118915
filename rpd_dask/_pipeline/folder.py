"""The folder that a run writes."""

import json
from collections.abc import Sequence
from typing import Any

from .._errors import AlertsError, InputError, StoreError
from .._io.location import Location
from .._io.results import require_free_table, write_table
from .._io.stores import open_store, require_free, store_kind
from .._io.workspace import CURVES, MODEL, SCORES, Workspace
from .._models.interface import Model
from .._models.saving import open_model
from .._text import listing
from .alerts import KINDS, alert_warnings, alerts_of
from .inputs import Archive
from .latest import Latest, Scope
from .outlier_list import EarlierList, write_outliers
from .ranking import Ranking
from .reporting import report_page
from .stages import Stages
from .summary import records, summarize, unscored_warnings

OUTLIERS, REPORT, SUMMARY = "outliers.csv", "report.html", "summary.json"
ALERTS, _UNANNOUNCED = "alerts.csv", "unannounced.json"
_MOST_ALERTS_IN_JSON = 100_000
SUMMARY_FORMAT = 1
_FORMAT = "rpd_dask_format"


def read_summary(folder: Location) -> dict[str, Any]:
    """The summary of a finished run; empty if there is none."""
    try:
        summary = json.loads((folder / SUMMARY).read())
        version = summary[_FORMAT]
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return {}
    if version > SUMMARY_FORMAT:
        raise StoreError(
            f"{folder} has format version {version}, from a newer release. Upgrade rpd-dask."
        )
    return dict(summary)


def finished_summary(folder: Location) -> dict[str, Any]:
    if not (summary := read_summary(folder)):
        raise StoreError(f"{folder} holds no finished run. Make or resume one with rpd-dask run.")
    return summary


def source_of(folder: Location, summary: dict[str, Any]) -> Location:
    return folder / CURVES if summary["source"] == CURVES else Location.of(summary["source"])


def own_store(folder: Location, summary: dict[str, Any]) -> Location:
    """Where the run's curves are, for a command that changes them."""
    source = source_of(folder, summary)
    if not (source.is_folder() and store_kind(source)):
        raise InputError(
            f"This run reads {source} in place, and cannot change it. Copy it with "
            "'rpd-dask ingest', and run on that store; or use 'rpd-dask score' for new curves."
        )
    return source


def open_source(place: Location, summary: dict[str, Any], base: Location | None = None) -> Archive:
    """Options that served to ingest the curves do not apply to their store."""
    return Archive.open(place, {} if summary["ingested"] else summary["options"], base)


def require_ours(folder: Location) -> None:
    """A run may go into an empty folder, or over an earlier run, and nowhere else."""
    if not read_summary(folder):
        if others := [name for name in folder.children() if name[0] != "." and name != CURVES]:
            raise StoreError(
                f"{folder} already holds something else than a run: {listing(others, 4)}. "
                "Choose another output, or empty it."
            )
    for name, kind in ((CURVES, "curves"), (MODEL, "model"), (SCORES, "scores")):
        require_free(folder / name, kind)
    require_free_table(folder / OUTLIERS, "outlyingness")


def scope_of(summary: dict[str, Any]) -> Scope | None:
    """None for a run from before there were alerts."""
    return summary.get("latest", {}).get("scope")


def checksum_of_list(summary: dict[str, Any]) -> int | None:
    return summary.get("latest", {}).get("checksum")


def finish(
    stages: Stages,
    ranking: Ranking,
    details: dict[str, Any],
    scope: Scope | None = None,
    warnings: Sequence[str] = (),
    *,
    announce: bool = True,
    earlier: EarlierList | None = None,
) -> dict[str, Any]:
    """Draft what people read, and publish everything, the summary last."""
    work, model, archive = stages.work, stages.model, ranking.archive
    require_free_table(work.folder / ALERTS, "reason")
    checksum = write_outliers(ranking, work.draft(OUTLIERS), earlier)
    latest = Latest(ranking, archive, scope)
    alerts = alerts_of(latest, model)
    write_table([alerts], work.draft(ALERTS))
    summary = {_FORMAT: SUMMARY_FORMAT, **summarize(ranking, archive, model), **details}
    summary["warnings"] += warnings
    if "update" in details:
        summary["warnings"] += alert_warnings(alerts)
    if "update" not in details or details["update"]["refit"]:
        summary["warnings"] += unscored_warnings(summary, ranking, archive, model)
    summary |= {
        "latest": {"scope": latest.scope, "put_off": latest.put_off, "checksum": checksum},
        "n_alerts": len(alerts),
        "alert_counts": {kind: int((alerts.kind == kind).sum()) for kind in KINDS},
        "alerts": records(alerts[:_MOST_ALERTS_IN_JSON]),
    }
    work.draft(REPORT).write(report_page(summary, model, latest, alerts))
    work.draft(SUMMARY).write(json.dumps(summary, indent=2, allow_nan=False).encode())
    if announce:
        (work.hidden / _UNANNOUNCED).write(json.dumps([*_unannounced(work), latest.scope]).encode())
    written = dict.fromkeys((OUTLIERS, ALERTS, REPORT, SUMMARY), "replace")
    work.publish(stages.plan | written, last_is_mark=True)
    return summary


def is_unannounced(work: Workspace, summary: dict[str, Any]) -> bool:
    """Whether the command that published these alerts died before it could tell of them."""
    return scope_of(summary) in _unannounced(work)


def _unannounced(work: Workspace) -> list[Scope]:
    mark = work.hidden / _UNANNOUNCED
    return json.loads(mark.read()) if mark.exists() else []


def announced(work: Workspace, summary: dict[str, Any], *, fail: bool | None) -> dict[str, Any]:
    """The last step of a run or an update."""
    (work.hidden / _UNANNOUNCED).remove()
    if fail and summary["n_alerts"]:
        raise AlertsError(summary)
    return summary


def report(folder: Location) -> Location:
    """Write a finished run's report again."""
    with Workspace.of_run(folder) as work:
        summary = finished_summary(folder)
        archive = open_source(source_of(folder, summary), summary)
        scores = open_store(folder / SCORES, "scores")
        if any(archive.data.sizes.get(dim) != size for dim, size in scores.depth.sizes.items()):
            raise StoreError(
                f"The curves have changed since {folder} was scored. Update it, or run it again."
            )
        model = Model(open_model(folder / MODEL))
        latest = Latest(Ranking(scores, archive), archive, scope_of(summary))
        work.draft(REPORT).write(report_page(summary, model, latest, alerts_of(latest, model)))
        work.publish({REPORT: "replace"})
    return folder / REPORT
