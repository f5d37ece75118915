"""What is news: the events after a cursor on the log, less those that are muted for now."""

import re
from collections.abc import Collection
from dataclasses import asdict, dataclass, field, replace
from numbers import Real
from typing import Self

from ..._errors import InputError
from ..._io.location import Location
from ..._options.definitions import NewsOptions
from ..._outliers.incidents.wording import KINDS, OUTAGES
from ..folder.decisions import muted_on
from ..folder.layout import json_bytes, read_json
from ..folder.record import Incident, Json, Monitoring, id_text
from .events import CHANGED, NEVER, OPENED, WITHDRAWN, Event, EventLog


@dataclass(frozen=True)
class Cursor:
    """Every event up to ``sequence`` has been told, except those in the two lists."""

    sequence: int = 0
    delayed: list[int] = field(default_factory=list)  # By muting.
    filtered: list[int] = field(default_factory=list)  # Of open incidents, which may yet pass.


@dataclass(frozen=True)
class NewsFilter:
    """Which incidents a call tells of, by ``--kinds`` and ``--min-excess``."""

    kinds: Collection[str] = KINDS
    min_excess: float = 0

    @classmethod
    def from_options(cls, options: NewsOptions) -> Self:
        given = options.get("kinds") or KINDS
        if not isinstance(given, str):
            given = ",".join(given)
        kinds = {re.sub("[-_]", " ", kind).strip().lower() for kind in given.split(",")}
        for kind in sorted(kinds - set(KINDS)):
            raise InputError(f"--kinds has no {kind!r}. The kinds are {', '.join(KINDS)}.")
        least = options.get("min_excess") or 0
        if not (isinstance(least, Real) and least >= 0):
            raise InputError(f"--min-excess takes a number from 0 up, not {least!r}.")
        return cls(kinds, least)

    def passes(self, incident: Incident) -> bool:
        is_large = incident.kind in OUTAGES or abs(incident.excess or 0) >= self.min_excess
        return is_large and incident.kind in self.kinds


@dataclass
class Notified:
    """The content of notified.json."""

    cursor: Cursor = field(default_factory=Cursor)
    # While one service fails, the cursors of those that have had their message.
    ahead: dict[str, Cursor] = field(default_factory=dict)
    failures: int = 0  # Calls in a row that could not deliver.
    date: str | None = None  # How far the data had come at the last call.

    @classmethod
    def read(cls, place: Location) -> Self:
        content = read_json(place)
        ahead = {name: Cursor(**cursor) for name, cursor in content.get("ahead", {}).items()}
        cursor = Cursor(**content.get("cursor", {}))
        return cls(cursor, ahead, content.get("failures", 0), content.get("date"))

    def write(self, place: Location) -> None:
        place.write(json_bytes(asdict(self)))


@dataclass(frozen=True)
class News:
    """The incidents that have events to tell. Each stands in one list, the most severe first."""

    cursor: Cursor  # Once these are told.
    opened: list[Incident] = field(default_factory=list)
    changed: list[Incident] = field(default_factory=list)
    closed: list[Incident] = field(default_factory=list)  # Or withdrawn.
    unmuted: list[Incident] = field(default_factory=list)  # Opened or changed while it was muted.

    @property
    def is_alarming(self) -> bool:
        return bool(self.opened or self.changed)

    @property
    def counts(self) -> dict[str, int]:
        lists = ("opened", "changed", "closed", "unmuted")
        return {name: len(getattr(self, name)) for name in lists}

    def to_json(self) -> dict[str, list[Json]]:
        """Return the keys that ``monitor`` adds to the summary."""
        opened = [vars(incident) | {"event": OPENED} for incident in (*self.opened, *self.unmuted)]
        changed = [vars(incident) | {"event": CHANGED} for incident in self.changed]
        return {"opened": opened + changed, "closed": [dict(vars(row)) for row in self.closed]}


def find_news(log: EventLog, cursor: Cursor, monitoring: Monitoring, wanted: NewsFilter) -> News:
    """Return what a reader has yet to hear, who has been told the log up to this cursor."""
    delayed = set(cursor.delayed)
    waiting = delayed.union(cursor.filtered)
    untold: dict[str, list[Event]] = {}
    for event in log.events:
        if not event.historical and (event.sequence > cursor.sequence or event.sequence in waiting):
            untold.setdefault(event.incident.incident, []).append(event)
    muted = muted_on(monitoring.muted, monitoring.last_date)
    current = {incident.incident: incident for incident in monitoring.incidents}
    in_fleet = {name: fleet.start for fleet in monitoring.open_incidents for name in fleet.ids}
    news = News(Cursor(log.last))
    for key, events in untold.items():
        incident = current.get(key) or events[-1].incident
        names = {event.event for event in events}
        if incident.is_muted_by(muted):
            news.cursor.delayed.extend(event.sequence for event in events)
        elif not wanted.passes(incident) and incident.closed is None and WITHDRAWN not in names:
            news.cursor.filtered.extend(event.sequence for event in events)
        elif not wanted.passes(incident) and events[0].event == OPENED:
            continue  # It is over, and nobody has heard of it.
        elif WITHDRAWN in names:
            cause = "Later readings or a new fit have withdrawn this"
            if in_fleet.get(id_text(incident.id), NEVER) <= incident.opened:
                cause = "This is withdrawn, as an incident of the fleet now covers the id"
            reason = f"{cause}: {incident.reason}"
            news.closed.append(replace(incident, closed=events[-1].date, reason=reason))
        elif incident.closed is not None and events[0].event != OPENED:
            news.closed.append(incident)
        elif all(event.sequence in delayed or event.incident.muted for event in events):
            news.unmuted.append(incident)
        elif OPENED in names:
            news.opened.append(incident)
        else:
            news.changed.append(incident)
    for incidents in (news.opened, news.changed, news.closed, news.unmuted):
        incidents.sort(key=lambda incident: -incident.severity)
    return news
