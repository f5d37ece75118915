"""Bringing incidents.csv and the log of events up to date with a run's scores."""

import json
from dataclasses import replace

from ..._io.export import records, require_free_table, write_table
from ..._io.periods import date_text
from ..._outliers.multiview.updates import require_incidents
from ..folder.decisions import Decisions, muted_on
from ..folder.drafts import Drafts
from ..folder.layout import EVENTS, INCIDENTS, NOTIFIED
from ..folder.record import Incident, Monitoring, from_json, id_text
from ..scoring.ranking import Ranking
from .events import NEVER, Revision
from .migration import day_after, open_log
from .news import Notified
from .tracking import track_incidents

_MAX_IN_JSON = 100_000


def draft_incidents(
    drafts: Drafts, ranking: Ranking, first_scored: float, first_changed: float
) -> Monitoring:
    """Find the incidents, and log their events.

    The two days are the first whose scores are new, and the first whose readings are.
    """
    require_incidents(drafts.model)
    require_free_table(drafts.folder / INCIDENTS, "severity")
    log = open_log(drafts)
    assert ranking.archive.periods is not None
    last_day = ranking.archive.periods.last_day
    last_date = date_text(last_day)
    table = track_incidents(drafts, ranking, min(first_scored, first_changed), last_day)

    decisions = Decisions.read(drafts)
    muted = muted_on(decisions.muted, last_date)
    members = [list(map(id_text, ids)) for ids in table.pop("ids")]
    rows = records(table)
    incidents = [
        from_json(Incident, row | {"ids": ids}) for row, ids in zip(rows, members, strict=True)
    ]
    incidents = [replace(incident, muted=incident.is_muted_by(muted)) for incident in incidents]
    revision = Revision(incidents, last_date, worsened=[row["worsened"] for row in rows])
    if earlier_date := _earlier_date(drafts):
        since = day_after(earlier_date)
        if first_changed <= last_day:
            since = min(since, date_text(first_changed))
        revision = replace(revision, earlier_date=earlier_date, since=since)
    incidents = log.revise(revision)
    log.write(drafts.new(EVENTS))

    table = table.drop(columns="worsened").assign(
        muted=[incident.muted for incident in incidents],
        ids=[json.dumps(ids, ensure_ascii=False) if ids else None for ids in members],
        incident=[incident.incident for incident in incidents],
    )
    write_table([table], drafts.new(INCIDENTS))
    n_open = sum(incident.closed is None for incident in incidents)
    return Monitoring(
        last_date, decisions.muted, len(incidents), n_open, _latest(incidents), log.last
    )


def _earlier_date(drafts: Drafts) -> str | None:
    """Return how far the incidents were known. A plain run in between has dropped them."""
    if drafts.earlier and drafts.earlier.monitoring:
        return drafts.earlier.monitoring.last_date
    return Notified.read(drafts.place(NOTIFIED)[0]).date


def _latest(incidents: list[Incident]) -> list[Incident]:
    """Return as many incidents as the summary holds, in order: the open, and the last to close."""
    places = sorted(range(len(incidents)), key=lambda place: incidents[place].closed or NEVER)
    return [incidents[place] for place in sorted(places[-_MAX_IN_JSON:])]
