"""The search through a table of days: first the fleet's index, and then the ids, in parts.

It can leave a *checkpoint*, from which a later search needs only the days after it.
"""

import io
import zipfile
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ..._curves.ids_and_dates import SUNDAY, day_kinds
from ..._curves.last_date import last_reached
from ..._dask.all_to_all import concat_pieces
from ..._dask.blocks import Array, is_lazy, shared, task
from ..._dask.execution import compute, progress_stage
from ..._dask.resources import thread_map
from ..._dask.shuffle import shuffle
from ..._errors import StoreError
from ..._io.location import Location
from ..._io.periods import weekday_numbers
from . import config
from .features import ABSENT, Days, n_features
from .peers import FleetDay, Peers, read_panel
from .tracker import Today, Tracker, blank_states, incident_dtype

_SUNDAY = 6
_SHARED = "fleet.npz"


def _save(place: Location, **arrays: np.ndarray) -> None:
    np.savez(buffer := io.BytesIO(), allow_pickle=False, **arrays)
    place.write(buffer.getvalue())


def _load(place: Location) -> dict[str, np.ndarray]:
    try:
        return dict(np.load(io.BytesIO(place.read())))
    except (FileNotFoundError, zipfile.BadZipFile, ValueError, EOFError) as error:
        raise StoreError(f"{place} is missing or damaged.") from error


@dataclass(frozen=True)
class Checkpoint:
    """All that is known after one day. The ids' records stay in the folder, a file to a part."""

    folder: Location
    day: int
    n_parts: int
    peers: Peers
    closed: np.ndarray  # The incidents that had ended.

    def save(self) -> None:
        numbers = np.array([self.day, self.n_parts])
        _save(self.folder / _SHARED, numbers=numbers, closed=self.closed, **asdict(self.peers))

    @classmethod
    def load(cls, folder: Location) -> Self:
        found = _load(folder / _SHARED)
        peers = Peers(*(found[field.name] for field in fields(Peers)))
        day, n_parts = found["numbers"].tolist()
        return cls(folder, day, n_parts, peers, found["closed"])


class Search(NamedTuple):
    holidays: str | None = None
    unfinished: int | None = None  # A day that is judged only so far.
    accepted: Sequence[tuple[float, int]] = ()  # The key of an id, and the day.
    since: Checkpoint | None = None  # Then the table has only the days after it.
    folder: Location | None = None  # For the next checkpoint,
    replayed: int = 0  # which is so many days before the last.
    last: int | None = None  # The last day, if more is known of it than the table shows.


def find_incidents(table: Array, search: Search) -> tuple[np.ndarray, int]:
    """The ids' incidents, as records of ``incident_dtype``; and the last day of the fleet."""
    since, features = search.since, n_features(table)
    panel, counts = read_panel(table)
    if since is None and not len(counts):
        return np.empty(0, incident_dtype(features)), 0
    last = last_reached(counts) if search.last is None else search.last
    assert last is not None
    if since is None:
        # What lies over a year before the rest has a mistyped date.
        reached = np.append(counts.index[counts.index < last].to_numpy(np.int64), last)
        first = int(reached[np.diff(reached, prepend=-(2**31)) > 366][-1])
        n_parts = 1 + max(len(table) // config.ROWS_PER_PART, counts.max() // config.IDS_PER_PART)
    else:
        first = since.day + 1
        n_parts = since.n_parts
    days, keep = range(first, last + 1), max(last - search.replayed, first - 1)
    peers = Peers.blank(features) if since is None else since.peers
    fleet, kept = peers.follow(panel, counts, days, _weekdays(days, search.holidays), keep)
    # The workers need none of the closed incidents.
    follow = partial(
        _follow_part, fleet, keep, search._replace(since=None), since.folder if since else None
    )
    settled, later = zip(*_map_parts(follow, table, int(n_parts)), strict=True)
    closed = np.concatenate([*([since.closed] if since else []), *settled])
    if search.folder is not None:
        Checkpoint(search.folder, keep, n_parts, kept, closed).save()
    return np.concatenate([closed, *later]), last


def _weekdays(days: range, holidays: str | None) -> np.ndarray:
    numbers = np.array(days, np.int64)
    weekdays, is_off = weekday_numbers(numbers), day_kinds(numbers * 1.0, holidays) == SUNDAY
    return np.where(is_off, _SUNDAY, weekdays) if holidays else weekdays


def _map_parts(follow: partial, table: Array, count: int) -> Sequence[tuple[np.ndarray, ...]]:
    """Every part is followed, even without a row, as its ids may have fallen silent."""
    if not is_lazy(table):
        parts = table[:, 0] % count
        with progress_stage("Finding incidents"):
            return thread_map(lambda k: follow(k, table[parts == k]), range(count))
    common, pieces = shared(follow), shuffle(table, count=count)
    return compute("Finding incidents", *(task(_call, common, *job) for job in enumerate(pieces)))


def _call(follow: partial, number: int, pieces: list[np.ndarray]) -> object:
    return follow(number, concat_pieces(pieces))


def _follow_part(
    fleet: list[FleetDay],
    keep: int,
    search: Search,
    earlier: Location | None,
    number: int,
    block: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The incidents that had closed by the day ``keep``, and all later ones."""
    keys, name = np.unique(Days.unpack(block).keys), f"ids-{number}.npz"
    states = blank_states(keys[:0], n_features(block))
    if earlier is not None:
        states = _load(earlier / name)["states"].astype(states.dtype)
    new = blank_states(np.setdiff1d(keys, states["key"]), n_features(block))
    states = np.concatenate([states, new], dtype=new.dtype)
    tracker = Tracker(states[np.argsort(states["key"])])
    order = np.argsort(Days.unpack(block).days, kind="stable")  # A sorted copy would be large.
    _follow(tracker, [each for each in fleet if each.day <= keep], block, order, search)
    if search.folder is not None:
        _save(search.folder / name, states=tracker.records())
    settled, tracker.closed = tracker.incidents(with_open=False), []
    _follow(tracker, [each for each in fleet if each.day > keep], block, order, search)
    return settled, tracker.incidents(with_open=True)


def _follow(
    tracker: Tracker, fleet: list[FleetDay], block: np.ndarray, order: np.ndarray, search: Search
) -> None:
    """``order`` sorts the block by day."""
    keys, days = tracker.states["key"], Days.unpack(block).days[order]
    accepted = np.reshape(search.accepted, (-1, 2))
    for each in fleet if len(keys) else ():
        rows = block[order[slice(*days.searchsorted([each.day, each.day + 1]))]]
        dense = np.full((len(keys), block.shape[1]), np.nan)
        dense[keys.searchsorted(Days.unpack(rows).keys)] = rows
        own = Days.unpack(dense)
        statuses = np.nan_to_num(own.statuses, nan=ABSENT).astype(np.int8)
        today = Today(statuses, own.digests, own.margins, own.oddest, own.features)
        (tracker.step_so_far if each.day == search.unfinished else tracker.step)(each, today)
        if len(todays := accepted[accepted[:, 1] == each.day, 0]):
            tracker.accept(np.flatnonzero(np.isin(keys, todays)), each.day)
