"""The folder that a run writes."""

import json
from typing import Any

import numpy as np

from .._chunked.execute import step
from .._errors import StoreError
from .._io.location import Location
from .._io.results import require_free_table, write_table
from .._io.stores import open_store, require_free
from .._io.workspace import Workspace
from .._models.interface import Model
from .._models.saving import load_model
from .._report.page import LEAST_LISTED, MOST_LISTED, Findings, render
from .._text import listing
from .inputs import Archive
from .stages import CURVES, MODEL, SCORES, Stages
from .summary import Ranking, summarize

OUTLIERS, REPORT, SUMMARY = "outliers.csv", "report.html", "summary.json"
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


def _draft_report(
    work: Workspace, summary: dict[str, Any], model: Model, archive: Archive, ranking: Ranking
) -> None:
    scores, curves = ranking.scores, model.prepare(archive.lazy())
    outliers = ranking.outliers()
    extra = ranking.least_deep(LEAST_LISTED)
    listed = np.concatenate([outliers[:MOST_LISTED], extra[~ranking.flagged[extra]]])
    listed = listed[: int(np.clip(len(outliers), LEAST_LISTED, MOST_LISTED))]
    dated = "date" in scores.coords and scores.date.dtype.kind == "M"
    with step("Writing the report"):
        findings = Findings(
            summary,
            model,
            curves,
            ranking.points,
            ranking.depths,
            ranking.flagged,
            listed,
            odd_points=scores.odd_point.to_numpy().ravel()[outliers],
            dates=scores.date.variable.set_dims(scores.depth.sizes).to_numpy().ravel()
            if dated
            else None,
            table=ranking.table,
        )
        work.draft(REPORT).write(render(findings).encode(errors="replace"))


def finish(
    stages: Stages, archive: Archive, details: dict[str, object], warnings: list[str]
) -> dict[str, Any]:
    """Draft what people read, and publish everything, the summary last."""
    work, (place, base) = stages.work, stages.place(SCORES)
    model = Model(load_model(stages.place(MODEL)[0]))
    ranking = Ranking(open_store(place, "scores", base), archive)
    summary = {_FORMAT: SUMMARY_FORMAT, **summarize(ranking, archive, model), **details}
    summary["warnings"] += warnings
    write_table(ranking.outlier_tables(), work.draft(OUTLIERS))
    _draft_report(work, summary, model, archive, ranking)
    work.draft(SUMMARY).write(json.dumps(summary, indent=2, allow_nan=False).encode())
    work.publish(
        stages.plan | dict.fromkeys((OUTLIERS, REPORT, SUMMARY), "replace"), last_is_mark=True
    )
    return summary


def report(folder: Location) -> Location:
    """Write a finished run's report again."""
    if not folder.is_folder():
        raise FileNotFoundError(f"{folder} does not exist.")
    with Workspace.inside(folder) as work:
        summary = finished_summary(folder)
        archive = open_source(source_of(folder, summary), summary)
        scores = open_store(folder / SCORES, "scores")
        if any(archive.data.sizes.get(dim) != size for dim, size in scores.depth.sizes.items()):
            raise StoreError(
                f"The curves have changed since {folder} was scored. Update it, or run it again."
            )
        model = Model(load_model(folder / MODEL))
        _draft_report(work, summary, model, archive, Ranking(scores, archive))
        work.publish({REPORT: "replace"})
    return folder / REPORT
