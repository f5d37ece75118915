"""The files of a run's folder, and how to read them."""

import json
from dataclasses import replace

from ..._errors import InputError, StoreError
from ..._io.export import require_free_table
from ..._io.location import Location
from ..._io.periods import day_number
from ..._io.store.format import require_free_store, store_kind
from ..._io.store.staging import CURVES, MODEL, SCORES
from ..._text import format_names
from ..curve_source import CurveSource
from .record import FORMAT_KEY, SUMMARY_FORMAT, Json, Provenance, RunRecord

OUTLIERS = "outliers.csv"
ALERTS = "alerts.csv"
REPORT = "report.html"
SUMMARY = "summary.json"
INCIDENTS = "incidents.csv"
EVENTS = "events.jsonl"
METRICS = "metrics.prom"
DECISIONS = "decisions.json"
NOTIFIED = "notified.json"
TRACKING = "tracking"


def read_json(place: Location) -> Json:
    """Return the content of a file, which is empty if there is no such file."""
    try:
        return dict(json.loads(place.read()))
    except FileNotFoundError:
        return {}
    except (ValueError, TypeError) as error:
        raise StoreError(f"{place} is damaged: {error}. Restore it, or remove it.") from None


def json_bytes(content: Json) -> bytes:
    return json.dumps(content, indent=2, allow_nan=False).encode()


def read_summary(folder: Location) -> Json:
    """Return the summary of a finished run, which is empty if there is none."""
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


def read_record(folder: Location) -> RunRecord | None:
    summary = read_summary(folder)
    return RunRecord.from_json(summary) if summary else None


def unfinished_error(folder: Location) -> StoreError:
    return StoreError(f"{folder} holds no finished run. Make or resume one with rpd-dask run.")


def source_of(folder: Location, provenance: Provenance) -> Location:
    return folder / CURVES if provenance.source == CURVES else Location.parse(provenance.source)


def own_store(folder: Location, provenance: Provenance) -> Location:
    """Return where the run's curves are, for a command that changes them."""
    source = source_of(folder, provenance)
    if not (source.is_folder() and store_kind(source)):
        raise InputError(
            f"This run reads {source} in place, and cannot change it. Copy it with "
            "'rpd-dask ingest', and run on that store; or use 'rpd-dask score' for new curves."
        )
    return source


def open_source(
    place: Location, provenance: Provenance, base: Location | None = None
) -> CurveSource:
    """Open the run's curves. Options that served to ingest them do not apply to their store."""
    archive = CurveSource.open(place, {} if provenance.ingested else provenance.options, base)
    return as_of_source(archive, provenance)


def as_of_source(archive: CurveSource, provenance: Provenance) -> CurveSource:
    as_of = None if provenance.as_of is None else day_number(provenance.as_of, "as_of")
    return replace(archive, as_of=as_of, holds_back=bool(provenance.holds_back))


def require_folder(folder: Location) -> None:
    if folder.exists() and not folder.is_folder():
        raise StoreError(f"{folder} already holds something else: it is a file, not a folder.")


def require_run_or_empty(folder: Location) -> None:
    """Let a run go into an empty folder, or over an earlier run, and nowhere else."""
    if not read_summary(folder):
        if others := [name for name in folder.children() if name[0] != "." and name != CURVES]:
            raise StoreError(
                f"{folder} already holds something else than a run: {format_names(others, 4)}. "
                "Choose another output, or empty it."
            )
    for name, kind in ((CURVES, "curves"), (MODEL, "model"), (SCORES, "scores")):
        require_free_store(folder / name, kind)
    require_free_table(folder / OUTLIERS, "outlyingness")
