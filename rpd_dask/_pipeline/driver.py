"""The steps of every command that changes a run, in their one order."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from .alerts.unreported import mark_reported, mark_unreported
from .curve_source import CurveSource
from .folder.drafts import Drafts
from .folder.record import (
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
    appended = append(drafts)
    scored = score(drafts, appended.archive)
    if scored is None:
        record = replace(drafts.finished, update=UpdateCounts())
    else:
        monitoring = None
        if drafts.monitored:
            monitoring = draft_incidents(drafts, scored.ranking, scored.rescored, scored.changed)
        record = draft_outputs(drafts, appended.provenance, scored, monitoring)
        if notify:
            mark_unreported(drafts.staging, record)
        drafts.publish()
    if notify:
        mark_reported(drafts.staging)
        notify(drafts, record)
    return record
