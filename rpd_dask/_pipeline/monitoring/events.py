"""events.jsonl: the log of what has happened to each incident, which only grows.

The log is also what gives incidents their keys. Each command finds the incidents as they now
stand, and ``EventLog.revise`` adds the events that bring the log to that state.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

from ..._errors import StoreError
from ..._io.location import Location
from ..folder.record import Incident, from_json, id_text

OPENED, CHANGED, CLOSED, WITHDRAWN = "opened", "changed", "closed", "withdrawn"
NEVER = "9999-12-31"


@dataclass(frozen=True)
class Event:
    sequence: int
    event: str
    date: str  # How far the data had come.
    historical: bool  # Whether it only revises the past, and so is never told.
    incident: Incident  # As it stood then.

    def to_line(self) -> bytes:
        head = {"sequence": self.sequence, "incident": self.incident.incident, "event": self.event}
        tail = {"date": self.date, "historical": self.historical}
        return json.dumps(head | vars(self.incident) | tail, allow_nan=False).encode() + b"\n"

    @classmethod
    def from_line(cls, line: bytes) -> Self:
        row = json.loads(line)
        incident = from_json(Incident, row)
        return cls(row["sequence"], row["event"], row["date"], row["historical"], incident)


@dataclass(frozen=True)
class Revision:
    """The incidents as a command has found them, and what tells their news from their past."""

    incidents: Sequence[Incident]
    date: str  # How far the data has come,
    earlier_date: str = NEVER  # and how far it had.
    since: str = NEVER  # The first day that is new, or whose readings are.
    worsened: Sequence[str | None] = ()  # For each incident, the day when it last grew much worse.


class EventLog:
    """The events in order. ``last`` is the sequence of the latest."""

    def __init__(self, content: bytes = b"", last: int = 0) -> None:
        self.lines = content.splitlines(keepends=True)
        self.events = list(map(Event.from_line, self.lines))
        self.last = self.events[-1].sequence if self.events else last

    @classmethod
    def read(cls, place: Location) -> Self:
        try:
            return cls(place.read())
        except (ValueError, KeyError, TypeError):
            raise damaged_error(place) from None

    def write(self, place: Location) -> None:
        place.write(b"".join(self.lines))

    def append(self, event: str, incident: Incident, date: str, *, historical: bool) -> None:
        self.last += 1
        if historical:  # So that one key tells a program what is kept out of messages.
            incident = replace(incident, muted=True)
        self.events.append(Event(self.last, event, date, historical, incident))
        self.lines.append(self.events[-1].to_line())

    def replay(self) -> list[Event]:
        """Return the latest event of each incident that has not been withdrawn."""
        latest = {event.incident.incident: event for event in self.events}
        return [event for event in latest.values() if event.event != WITHDRAWN]

    def revise(self, revision: Revision) -> list[Incident]:
        """Add the events that lead to these incidents, and return them with their keys."""
        standing = self.replay()
        matches = _match(standing, revision)
        matched = {event.sequence for event in matches.values()}
        for event in standing:
            if event.sequence not in matched:
                is_past = event.incident.closed is not None
                self.append(WITHDRAWN, event.incident, revision.date, historical=is_past)
        incidents = list(revision.incidents)
        worsened = revision.worsened or [None] * len(incidents)
        numbers = self._highest_numbers()
        for place in sorted(range(len(incidents)), key=lambda place: _order(incidents[place])):
            before = matches.get(place)
            if before is not None:
                key = before.incident.incident
            else:
                key = _new_key(incidents[place], numbers)
            incident = incidents[place] = replace(incidents[place], incident=key)
            is_past = _was_over(incident, revision.since)
            is_past &= before is None or before.incident.closed is not None
            for name in _changes(before, incident, worsened[place]):
                self.append(name, incident, revision.date, historical=is_past)
        return incidents

    def _highest_numbers(self) -> Counter[str]:
        numbers: Counter[str] = Counter()
        for event in self.events:
            day, _, number = event.incident.incident.partition("-")
            numbers[day] = max(numbers[day], int(number))
        return numbers

    def forget(self, ids: set[str], date: str) -> None:
        """Withdraw the incidents of these ids, and blank whatever an event says of them."""
        for event in self.replay():
            if id_text(event.incident.id) in ids:
                self.append(WITHDRAWN, event.incident, date, historical=True)
        for place, event in enumerate(self.events):
            if not ids.isdisjoint(event.incident.members):
                self.events[place] = _without_ids(event, ids)
                self.lines[place] = self.events[place].to_line()


def damaged_error(place: Location) -> StoreError:
    return StoreError(
        f"{place} is not the log that this run wrote. Restore it; or remove it, and the next "
        "call starts a new one from the incidents as they stand."
    )


def _order(incident: Incident) -> tuple[str, list[str], str]:
    return incident.opened, incident.members, incident.kind


def _new_key(incident: Incident, numbers: Counter[str]) -> str:
    """Return the day of opening and a running number, which say nothing of a forgotten id."""
    day = incident.opened.replace("-", "")
    numbers[day] += 1
    return f"{day}-{numbers[day]}"


def _was_over(incident: Incident, date: str) -> bool:
    return incident.closed is not None and incident.closed < date


def _changes(before: Event | None, incident: Incident, worsened: str | None) -> Iterator[str]:
    """Yield the events that lead from an incident's latest one to its present state."""
    is_open = incident.closed is None
    if before is None or (is_open and before.incident.closed is not None):
        yield OPENED
    elif incident.kind != before.incident.kind or (
        is_open and _is_worse(before, incident, worsened)
    ):
        yield CHANGED
    elif before.incident.closed is not None:
        return
    if not is_open:
        yield CLOSED


def _is_worse(before: Event, incident: Incident, worsened: str | None) -> bool:
    """Tell whether the fault has grown. Its severity rises anyway, as the days add up."""
    has_spread = len(incident.ids) >= 2 * len(before.incident.ids) > 0
    return has_spread or (worsened is not None and worsened > before.date)


def _match(standing: list[Event], revision: Revision) -> dict[int, Event]:
    """Return the latest event of each incident that the log knows, by its place in the revision."""
    unchanged = {_identity(event.incident): event for event in standing}
    matches = {}
    for place, incident in enumerate(revision.incidents):
        if event := unchanged.pop(_identity(incident), None):
            matches[place] = event
    taken = {event.sequence for event in matches.values()}
    by_id = defaultdict(list)
    for event in standing:
        if event.sequence not in taken:
            by_id[id_text(event.incident.id)].append(event)
    pairs = [
        (likeness, place, event)
        for place, incident in enumerate(revision.incidents)
        if place not in matches
        for event in by_id[id_text(incident.id)]
        if (likeness := _likeness(event.incident, incident, revision.earlier_date))
    ]
    for _, place, event in sorted(pairs, key=lambda pair: pair[0], reverse=True):
        if place not in matches and event.sequence not in taken:
            matches[place] = event
            taken.add(event.sequence)
    return matches


def _identity(incident: Incident) -> tuple[object, ...]:
    return id_text(incident.id), *incident.ids, incident.kind, incident.opened, incident.closed


def _likeness(old: Incident, new: Incident, earlier_date: str) -> tuple[float, ...]:
    """Rank two incidents of one id as the same fault. Without a day and an id in common, never."""
    first = max(old.start, new.start)
    if not (_covers(old, first) and _covers(new, first)):
        return ()
    if old.closed is None and new.start > earlier_date:  # It was only known to last so long.
        return ()
    members = set(old.ids or new.members)  # Before 0.7, those of a fleet were not always kept.
    share = len(members.intersection(new.members)) / len(members.union(new.members))
    if not share or (share < 0.5 and old.kind != new.kind):
        return ()
    same_state = (old.closed is None) == (new.closed is None)
    return share, old.kind == new.kind and same_state, old.opened == new.opened, same_state


def _covers(incident: Incident, date: str) -> bool:
    """Tell whether an incident that has begun by this date still lasts on it."""
    return incident.closed is None or date < incident.closed or date == incident.start


def _without_ids(event: Event, ids: set[str]) -> Event:
    incident = event.incident
    if incident.id is None:  # The reason of the fleet's incident ends with its ids.
        kept = [name for name in incident.ids if name not in ids]
        reason = incident.reason.partition(": ")[0]
        return replace(event, incident=replace(incident, ids=kept, reason=reason))
    blank = from_json(Incident, {"incident": incident.incident, "muted": True, "ids": []})
    return replace(event, incident=blank, historical=True)
