"""The search through a table of days: the ids are followed in parts, each beside the panel.

It can leave a *checkpoint*, from which a later search needs only the days after it.
"""

import io
import zipfile
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ..._curves.ids_and_dates import SUNDAY, WORKDAY, day_kinds
from ..._curves.last_date import last_reached
from ..._dask.all_to_all import concat_pieces
from ..._dask.blocks import Array, is_lazy, shared, task
from ..._dask.execution import compute, progress_stage
from ..._dask.resources import thread_map
from ..._dask.shuffle import shuffle
from ..._errors import StoreError
from ..._io.location import Location
from . import config
from .features import ABSENT, FLAT, Days, mean_readings, n_features
from .history import History
from .peers import Panel, read_panel
from .records import incident_dtype
from .tracker import Today, Tracker

_SHARED = "fleet.npz"


def _save(place: Location, **arrays: np.ndarray) -> None:
    np.savez(buffer := io.BytesIO(), **arrays)  # type: ignore[arg-type]
    place.write(buffer.getvalue())


def _load(place: Location) -> dict[str, np.ndarray]:
    try:
        return dict(np.load(io.BytesIO(place.read())))
    except (FileNotFoundError, zipfile.BadZipFile, ValueError, EOFError) as error:
        raise StoreError(f"{place} is missing or damaged.") from error


@dataclass(frozen=True)
class Checkpoint:
    """All that is known after one day. The ids' arrays stay in the folder, a file to a part."""

    folder: Location
    day: int
    n_parts: int
    panel: Panel
    closed: np.ndarray  # The incidents that had ended.

    def save(self) -> None:
        numbers = np.array([self.day, self.n_parts])
        panel = {"spreads": self.panel.spreads, "counts": self.panel.counts}
        history = vars(self.panel.history)
        _save(self.folder / _SHARED, numbers=numbers, closed=self.closed, **panel, **history)

    @classmethod
    def load(cls, folder: Location) -> Self:
        arrays = _load(folder / _SHARED)
        day, n_parts = arrays.pop("numbers").tolist()
        closed, spreads, counts = (arrays.pop(name) for name in ("closed", "spreads", "counts"))
        history = History(**arrays)
        return cls(folder, day, n_parts, Panel(history, spreads, counts, history.recent), closed)


class Search(NamedTuple):
    holidays: str | None = None
    unfinished: int | None = None  # A day that is judged only so far.
    accepted: Sequence[tuple[float, int]] = ()  # The key of an id, and the day.
    # The key of an id, or NaN for all; and the first and last day.
    closures: Sequence[tuple[float, int, int]] = ()
    since: Checkpoint | None = None  # Then the table has only the days after it.
    folder: Location | None = None  # For the next checkpoint,
    replayed: int = 0  # which is so many days before the last.
    last: int | None = None  # The last day, if more is known of it than the table shows.


def find_incidents(table: Array, search: Search) -> tuple[np.ndarray, int]:
    """Return the ids' incidents, as records of ``incident_dtype``, and the fleet's last day."""
    since = search.since
    panel_rows, counts = read_panel(table)
    if since is None and not len(counts):
        return np.empty(0, incident_dtype(n_features(table))), 0
    last = last_reached(counts) if search.last is None else search.last
    assert last is not None
    if since is None:
        # What lies over a year before the rest has a mistyped date.
        reached = np.append(counts.index[counts.index < last].to_numpy(np.int64), last)
        first = int(reached[np.diff(reached, prepend=-(2**31)) > 366][-1])
        n_parts = 1 + max(len(table) // config.ROWS_PER_PART, counts.max() // config.IDS_PER_PART)
        panel = Panel.blank(n_features(table))
    else:
        first = since.day + 1
        n_parts = since.n_parts
        panel = since.panel
    keep = max(last - search.replayed, first - 1)
    # The workers need none of the closed incidents.
    fleet = _Fleet(
        range(first, last + 1), keep, panel, panel_rows, counts, search._replace(since=None)
    )
    follow = partial(_follow_part, fleet, since.folder if since else None)
    settled, later, panels = zip(*_map_parts(follow, table, int(n_parts)), strict=True)
    closed = np.concatenate([*([since.closed] if since else []), *settled])
    if search.folder is not None:
        Checkpoint(search.folder, keep, n_parts, panels[0], closed).save()
    return np.concatenate([closed, *later]), last


class _Fleet(NamedTuple):
    """What every part needs. Each follows the panel for itself, which costs less than to send."""

    days: range
    keep: int  # The day of the next checkpoint.
    panel: Panel
    panel_rows: np.ndarray
    counts: pd.Series
    search: Search


def _map_parts(follow: partial, table: Array, count: int) -> Sequence[tuple]:
    """Follow every part, even without a row, as its ids may have fallen silent."""
    if not is_lazy(table):
        parts = table[:, 0] % count
        with progress_stage("Finding incidents"):
            return thread_map(lambda k: follow(k, table[parts == k]), range(count))
    common, pieces = shared(follow), shuffle(table, count=count)
    return compute("Finding incidents", *(task(_call, common, *job) for job in enumerate(pieces)))


def _call(follow: partial, number: int, pieces: list[np.ndarray]) -> object:
    return follow(number, concat_pieces(pieces))


def _follow_part(
    fleet: _Fleet, earlier: Location | None, number: int, block: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Panel | None]:
    """Return the incidents that had closed by the checkpoint, the later ones, and its panel."""
    name = f"ids-{number}.npz"
    saved = _load(earlier / name) if earlier else {}
    tracker = Tracker(np.unique(Days.unpack(block).keys), deepcopy(fleet.panel), saved)
    order = np.argsort(Days.unpack(block).days, kind="stable")  # A sorted copy would be large.
    _follow(tracker, range(fleet.days.start, fleet.keep + 1), block, order, fleet)
    if fleet.search.folder is not None:
        _save(fleet.search.folder / name, **tracker.arrays())
    panel = None if number else deepcopy(tracker.panel)
    settled = tracker.incidents(with_open=False)
    tracker.closed = []
    _follow(tracker, range(fleet.keep + 1, fleet.days.stop), block, order, fleet)
    return settled, tracker.incidents(with_open=True), panel


def _follow(
    tracker: Tracker, days: range, block: np.ndarray, order: np.ndarray, fleet: _Fleet
) -> None:
    """Take the tracker through these days. ``order`` sorts the block by day."""
    search = fleet.search
    keys = tracker.keys
    edges = [*days, days.stop]
    ends = Days.unpack(block).days[order].searchsorted(edges)
    panel_ends = Days.unpack(fleet.panel_rows).days.searchsorted(edges)
    counts = fleet.counts.reindex(days, fill_value=0).to_numpy()
    accepted = np.reshape(search.accepted, (-1, 2))
    closures = np.reshape(search.closures, (-1, 3))
    holidays = _are_holidays(days, search.holidays)
    for k, day in enumerate(days):
        closed = closures[(closures[:, 1] <= day) & (day <= closures[:, 2]), 0]
        all_closed = holidays[k] or np.isnan(closed).any()
        rows = Days.unpack(block[order[ends[k] : ends[k + 1]]])
        today = _today(keys, rows, np.isin(keys, closed) | all_closed)
        panel_rows = Days.unpack(fleet.panel_rows[panel_ends[k] : panel_ends[k + 1]])
        if day == search.unfinished:
            tracker.panel.excuse(panel_rows.scores)
            tracker.step_so_far(day, today)
        else:
            is_stuck = (panel_rows.statuses == FLAT) & (
                mean_readings(panel_rows.features.T)[0] != 0
            )
            is_open = ~(np.isin(panel_rows.keys, closed) | all_closed)
            tracker.panel.step(day, panel_rows, counts[k], is_open & ~is_stuck)
            tracker.step(day, today)
        if len(accepted_today := accepted[accepted[:, 1] == day, 0]):
            tracker.accept(np.flatnonzero(np.isin(keys, accepted_today)), day)


def _are_holidays(days: range, region: str | None) -> np.ndarray:
    """Tell which days are a public holiday, on what would otherwise be a workday."""
    numbers = np.array(days, np.float64)
    return np.asarray(
        (day_kinds(numbers, region) == SUNDAY) & (day_kinds(numbers, None) == WORKDAY)
    )


def _today(keys: np.ndarray, rows: Days, is_closed: np.ndarray) -> Today:
    places = keys.searchsorted(rows.keys)

    def spread(column: np.ndarray, blank: float = np.nan) -> np.ndarray:
        values = np.full((*column.shape[1:], len(keys)), blank)
        values[..., places] = column.T
        return values

    statuses = spread(rows.statuses, ABSENT).astype(np.int8)
    features = np.where(statuses == ABSENT, np.nan, spread(rows.features))
    columns = map(spread, (rows.digests, rows.margins, rows.oddest, rows.readings))
    return Today._make([statuses, *columns, features, is_closed])
