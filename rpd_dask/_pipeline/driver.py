"""The steps of every command that changes a run, in their one order."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._io.ingest import counts_of_input
from .._io.store.staging import CURVES, SCORES
from .._logging import logged_stage
from .alerts.unreported import mark_reported, mark_unreported
from .curve_source import CurveSource
from .folder.drafts import Drafts
from .folder.record import (
    Monitoring,
    Provenance,
    RunRecord,
    UpdateCounts,
)
from .monitoring.incidents import draft_incidents
from .outputs.results import Scored, draft_outputs


@dataclass(frozen=True)
class Appended:
    """A run's curves, once a command has made its change to them."""

    archive: CurveSource
    provenance: Provenance


def run_steps(
    drafts: Drafts,
    append: Callable[[Drafts], Appended],
    score: Callable[[Drafts, CurveSource], Scored | None],
    notify: Callable[[Drafts, RunRecord], None] | None = None,
) -> RunRecord:
    """Carry out a command, whose caller holds the folder's lock.

    ``score`` returns None if the published results are up to date. ``notify`` may raise, as on
    alerts, and the results are then published all the same.
    """
    with logged_stage("Appended") as counts:
        appended = append(drafts)
        if drafts.plan.get(CURVES) in ("patch", "replace"):
            counts |= counts_of_input(appended.archive.attributes)
    with logged_stage("Scored") as counts:
        scored = score(drafts, appended.archive)
        counts |= _counts_of_scores(drafts, scored)
    if scored is None:
        record = replace(drafts.finished, update=UpdateCounts())
    else:
        monitoring = _find_incidents(drafts, scored) if drafts.monitored else None
        with logged_stage("Drafted the outputs") as counts:
            record = draft_outputs(drafts, appended.provenance, scored, monitoring)
            counts["alerts"] = record.alerts.n_alerts if record.alerts else 0
        with logged_stage("Published"):
            if notify:
                mark_unreported(drafts.staging, record)
            drafts.publish()
    if notify:
        mark_reported(drafts.staging)
        notify(drafts, record)
    return record


def _counts_of_scores(drafts: Drafts, scored: Scored | None) -> dict[str, int]:
    if scored is None or SCORES not in drafts.plan:
        return {"curves": 0}
    if scored.update:
        return {"curves": scored.update.curves_scored, "flagged": scored.update.outliers}
    summary = scored.ranking.summary
    return {"curves": summary.n_scored, "flagged": len(summary.flagged)}


def _find_incidents(drafts: Drafts, scored: Scored) -> Monitoring:
    with logged_stage("Found the incidents") as counts:
        first_scored = np.nanmin(scored.ranking.archive.days_at(scored.rescored), initial=np.inf)
        monitoring = draft_incidents(drafts, scored.ranking, first_scored, scored.first_changed)
        counts |= {"open": monitoring.n_open_incidents, "in all": monitoring.n_incidents}
    return monitoring
