"""Opening a folder's log, which is begun from what else the folder knows if it has none."""

import datetime

from ..folder.drafts import Drafts
from ..folder.layout import EVENTS, NOTIFIED, read_json
from ..folder.record import Incident, Json, Monitoring, from_json
from .events import CLOSED, OPENED, EventLog, Revision, damaged_error
from .news import Cursor, Notified


def day_after(date: str) -> str:
    return (datetime.date.fromisoformat(date) + datetime.timedelta(1)).isoformat()


def open_log(drafts: Drafts) -> EventLog:
    """Return the drafted or the published log, or else one that stands where the folder does."""
    place = drafts.place(EVENTS)[0]
    earlier = drafts.earlier.monitoring if drafts.earlier else None
    if place.exists():
        log = EventLog.read(place)
        if earlier and log.last < (earlier.n_events or 0):
            raise damaged_error(place)
        return log
    ledger = read_json(drafts.folder / NOTIFIED)
    if "open" in ledger:
        return _from_ledger(drafts, ledger, earlier)
    return _after_removal(Notified.read(drafts.folder / NOTIFIED).cursor, earlier)


def _from_ledger(drafts: Drafts, ledger: Json, earlier: Monitoring | None) -> EventLog:
    """Begin a log from the notified.json of a release before 0.7.

    That file has the incidents that were open at its last call.
    """
    incidents = earlier.incidents if earlier else []
    # The ledger lacks the members of the fleet's incidents.
    members = {row.opened: row.ids for row in incidents if row.ids}
    known = [
        from_json(Incident, row | {"ids": [] if row["id"] else members.get(row["opened"], [])})
        for row in ledger["open"]
    ]
    log = EventLog()
    known = log.revise(Revision(known, ledger["date"]))
    untold = {
        new.incident for new, row in zip(known, ledger["open"], strict=True) if not row["told"]
    }
    delayed = [event.sequence for event in log.events if event.incident.incident in untold]
    failures = int(bool(ledger.get("undelivered")))
    Notified(Cursor(log.last, delayed), {}, failures, ledger["date"]).write(drafts.new(NOTIFIED))
    if earlier:  # Other commands may have moved on since that call.
        since = day_after(ledger["date"])
        log.revise(Revision(incidents, earlier.last_date, ledger["date"], since))
    return log


def _after_removal(cursor: Cursor, earlier: Monitoring | None) -> EventLog:
    """Go on with the sequence and the keys of a log that has been removed, if there was one."""
    if earlier is None or earlier.n_events is None:
        return EventLog(last=cursor.sequence)
    log = EventLog(last=earlier.n_events)
    all_told = cursor == Cursor(earlier.n_events)
    for incident in earlier.incidents:
        is_past = all_told or incident.closed is not None
        for name in [OPENED] if incident.closed is None else [OPENED, CLOSED]:
            log.append(name, incident, earlier.last_date, historical=is_past)
    return log
