"""The folder that a run writes."""

import json
from typing import Any

from ..._errors import InputError, StoreError
from ..._io.export import require_free_table
from ..._io.location import Location
from ..._io.store.format import require_free_store, store_kind
from ..._io.store.staging import CURVES, MODEL, SCORES
from ..._text import format_names
from ..curve_source import CurveSource
from ..monitor.latest_data import AlertScope

OUTLIERS, ALERTS, REPORT, SUMMARY = "outliers.csv", "alerts.csv", "report.html", "summary.json"
INCIDENTS, METRICS = "incidents.csv", "metrics.prom"
DECISIONS, NOTIFIED, TRACKING = "decisions.json", "notified.json", "tracking"
SUMMARY_FORMAT = 1
FORMAT_KEY = "rpd_dask_format"


def read_summary(folder: Location) -> dict[str, Any]:
    """The summary of a finished run; empty if there is none."""
    try:
        summary = json.loads((folder / SUMMARY).read())
        version = summary[FORMAT_KEY]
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
    return folder / CURVES if summary["source"] == CURVES else Location.parse(summary["source"])


def own_store(folder: Location, summary: dict[str, Any]) -> Location:
    """Where the run's curves are, for a command that changes them."""
    source = source_of(folder, summary)
    if not (source.is_folder() and store_kind(source)):
        raise InputError(
            f"This run reads {source} in place, and cannot change it. Copy it with "
            "'rpd-dask ingest', and run on that store; or use 'rpd-dask score' for new curves."
        )
    return source


def open_source(
    place: Location, summary: dict[str, Any], base: Location | None = None
) -> CurveSource:
    """Options that served to ingest the curves do not apply to their store."""
    return CurveSource.open(place, {} if summary["ingested"] else summary["options"], base)


def require_folder(folder: Location) -> None:
    if folder.exists() and not folder.is_folder():
        raise StoreError(f"{folder} already holds something else: it is a file, not a folder.")


def require_run_or_empty(folder: Location) -> None:
    """A run may go into an empty folder, or over an earlier run, and nowhere else."""
    if not read_summary(folder):
        if others := [name for name in folder.children() if name[0] != "." and name != CURVES]:
            raise StoreError(
                f"{folder} already holds something else than a run: {format_names(others, 4)}. "
                "Choose another output, or empty it."
            )
    for name, kind in ((CURVES, "curves"), (MODEL, "model"), (SCORES, "scores")):
        require_free_store(folder / name, kind)
    require_free_table(folder / OUTLIERS, "outlyingness")


def alert_scope_of(summary: dict[str, Any]) -> AlertScope | None:
    """None for a run from before there were alerts."""
    return summary.get("latest", {}).get("scope")


def outlier_list_checksum(summary: dict[str, Any]) -> int | None:
    return summary.get("latest", {}).get("checksum")
