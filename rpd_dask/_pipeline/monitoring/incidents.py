"""Bringing incidents.csv and the log of events up to date with a run's scores."""

import json
from dataclasses import replace

import numpy as np

from ..._io.export import records, require_free_table, write_table
from ..._outliers.multiview.updates import require_incidents
from ..folder.decisions import Decisions, muted_on
from ..folder.drafts import Drafts
from ..folder.layout import EVENTS, INCIDENTS
from ..folder.record import Incident, Monitoring, from_json, id_text
from ..scoring.ranking import Ranking
from .events import NEVER, Revision
from .migration import day_after, open_log
from .tracking import track_incidents

_MAX_IN_JSON = 100_000


def draft_incidents(
    drafts: Drafts, ranking: Ranking, rescored: np.ndarray, changed: np.ndarray
) -> Monitoring:
    """Find the incidents, and log their events. ``changed`` has the rows with new readings."""
    require_incidents(drafts.model)
    require_free_table(drafts.folder / INCIDENTS, "severity")
    log = open_log(drafts)
    assert ranking.archive.periods is not None
    last_day = ranking.archive.periods.last_day
    last_date = str(np.datetime64(last_day, "D"))
    table = track_incidents(drafts, ranking, rescored, last_day)

    decisions = Decisions.read(drafts)
    muted = muted_on(decisions.muted, last_date)
    members = [list(map(id_text, ids)) for ids in table.pop("ids")]
    rows = records(table)
    incidents = [
        from_json(Incident, row | {"ids": ids}) for row, ids in zip(rows, members, strict=True)
    ]
    incidents = [replace(incident, muted=incident.is_muted_by(muted)) for incident in incidents]
    revision = Revision(incidents, last_date, worsened=[row["worsened"] for row in rows])
    if drafts.earlier and drafts.earlier.monitoring:
        earlier_date = drafts.earlier.monitoring.last_date
        since = _first_new_date(earlier_date, ranking.archive.days_at(changed))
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


def _first_new_date(earlier_date: str, changed_days: np.ndarray) -> str:
    """Return the first day that is judged for the first time, or whose readings have changed."""
    days = changed_days[~np.isnan(changed_days)]
    first_changed = str(np.datetime64(int(days.min()), "D")) if len(days) else NEVER
    return min(day_after(earlier_date), first_changed)


def _latest(incidents: list[Incident]) -> list[Incident]:
    """Return as many as the summary holds, in their order: the open, and the latest to close."""
    places = sorted(range(len(incidents)), key=lambda place: incidents[place].closed or NEVER)
    return [incidents[place] for place in sorted(places[-_MAX_IN_JSON:])]
