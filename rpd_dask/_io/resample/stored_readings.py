"""The readings that a store keeps beside its curves, where later ones can change what they mean."""

import bisect
from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import InputError
from ..location import Location
from ..parsing.cells import Codebook
from ..periods import DAY_MS
from ..store.editor import StoreEditor
from ..store.format import open_store, store_attributes
from .duplicates import without_corrected
from .spill import batch_periods

READINGS_GROUP = "_readings"  # No label's name starts so.
COLUMNS = {"series": np.int64, "ms": np.int64, "value": np.float64}
READINGS_PER_BATCH = 2**20


class StoredReadings:
    """The readings that a store keeps, as rows of ``COLUMNS``.

    A series is one channel of one id. Appends only add rows.
    """

    def __init__(self, base: Location | None, channels: int) -> None:
        self.ids, self.channels = Codebook(), channels
        self.pending: Iterable[pd.DataFrame] = ()  # For ``write``, each in order of day.
        before = store_attributes(base) if base else {}
        self._place = base / READINGS_GROUP if base and before.get("keeps_readings") else None
        self._store = open_store(self._place, "readings") if self._place else xr.Dataset()
        self.ids.codes_of(self._store.attrs.get("ids", ()))
        # Each append's day, first row and end.
        self._spans = np.array(self._store.attrs.get("spans", ()), np.int64).reshape(-1, 3)
        self._discarded = self._spans[:0]
        held = [  # All that format versions 2 and 3 kept.
            (self.ids.codes_of([name])[0] * channels + channel, ms, value)
            for name, last in before.get("registers", {}).items()
            for channel, ms, value in last
        ]
        self._held = pd.DataFrame(held, columns=list(COLUMNS)).astype(COLUMNS)
        self.days = np.union1d(self._spans[:, 0], self._held["ms"] // DAY_MS)

    def discard(self, first: int, last: int) -> np.ndarray:
        """Drop the readings of these days, and return the series that had any."""
        if len(self._held):
            raise InputError(
                "This store began under a release that did not keep a register's readings, so "
                "--replace-dates cannot make its steps afresh. Ingest all files into a new one."
            )
        series = [np.unique(rows["series"]) for rows in self.batches(first, last)]
        is_dropped = (self._spans[:, 0] >= first) & (self._spans[:, 0] <= last)
        self._discarded = self._spans[is_dropped]
        self._spans = self._spans[~is_dropped]
        self.days = np.unique(self._spans[:, 0])
        return np.unique(np.concatenate([np.empty(0, np.int64), *series]))

    def read(self, first: int, last: int) -> pd.DataFrame:
        """Return the stored readings of the days from ``first`` to ``last``."""
        spans = self._spans[(self._spans[:, 0] >= first) & (self._spans[:, 0] <= last)]
        parts = [self._held[(self._held["ms"] // DAY_MS).between(first, last)].assign(append=-1)]
        for run in np.split(spans, np.flatnonzero(spans[1:, 1] != spans[:-1, 2]) + 1):
            if len(run):
                rows = self._store.isel(curve=slice(run[0, 1], run[-1, 2]))
                columns = {name: rows[name].to_numpy() for name in COLUMNS}
                appends = run[:, 1].repeat(run[:, 2] - run[:, 1])
                parts.append(pd.DataFrame(columns | {"append": appends}))
        return without_corrected(pd.concat(parts, ignore_index=True))

    def batches(self, first: float, last: float) -> Iterator[pd.DataFrame]:
        days = self.days[(self.days >= first) & (self.days <= last)]
        counts = pd.Series(self._spans[:, 2] - self._spans[:, 1]).groupby(self._spans[:, 0]).sum()
        sizes = counts.reindex(days, fill_value=0).items()
        for span in batch_periods(sizes, READINGS_PER_BATCH, len(days)):
            yield self.read(*span)

    def nearest_day(self, day: int, way: int, series: np.ndarray) -> int:
        """Return the nearest day before (-1) or after (1) ``day`` by which all series are met.

        A series that has no reading on that side is passed over.
        """
        lacking = series
        for other in self.days[self.days * way > day * way][::way].tolist():
            if not len(lacking):
                break
            if (met := np.isin(lacking, self.read(other, other)["series"])).any():
                day, lacking = other, lacking[~met]
        return day

    def days_after_breaks(self, new_days: np.ndarray, longest: int) -> np.ndarray:
        """Return the days that came, with those that are new, after a longer break than this.

        Each is judged by the days that had come before it, so later readings change nothing.
        """
        days = pd.unique(np.concatenate([self._held["ms"] // DAY_MS, self._spans[:, 0], new_days]))
        known: list[int] = []
        after_breaks = []
        for day in days.tolist():
            place = bisect.bisect(known, day)
            if place and day - known[place - 1] > longest:
                after_breaks.append(day)
            known.insert(place, day)
        return np.sort(np.array(after_breaks, np.int64))

    @property
    def has_changes(self) -> bool:
        return bool(self.pending) or bool(len(self._discarded))

    def write(self, draft: Location) -> bool:
        """Add the pending rows to the draft of a store, and return whether it has any rows."""
        editor = StoreEditor(draft / READINGS_GROUP, self._place)
        ranges = (np.arange(start, stop) for _, start, stop in self._discarded)
        gone = np.concatenate([np.empty(0, np.int64), *ranges])
        editor.remove(gone)
        spans = self._spans.copy()
        spans[:, 1:] -= gone.searchsorted(spans[:, 1:2])
        return _write(editor, self.pending, spans.tolist(), list(self.ids))

    def write_without(self, ids: Collection[str], draft: Location) -> bool:
        kept = np.array([name not in ids for name in self.ids], bool).repeat(self.channels)
        numbers = kept.cumsum() - 1
        batches = (
            rows.assign(series=numbers[rows["series"]])[kept[rows["series"]]].sort_values("ms")
            for rows in self.batches(-np.inf, np.inf)
        )
        editor = StoreEditor(draft / READINGS_GROUP)
        return _write(editor, batches, [], [name for name in self.ids if name not in ids])


def _write(
    editor: StoreEditor,
    batches: Iterable[pd.DataFrame],
    spans: list[list[int]],
    ids: list[str],
) -> bool:
    for rows in filter(len, batches):
        days, counts = np.unique(rows["ms"] // DAY_MS, return_counts=True)
        ends = editor.length + counts.cumsum()
        spans = spans + np.column_stack([days, ends - counts, ends]).tolist()
        editor.append(xr.Dataset({name: ("curve", rows[name].to_numpy()) for name in COLUMNS}))
    if spans:
        editor.finish("readings", {"ids": ids, "spans": spans})
    return bool(spans)


def days_with_readings(places: Sequence[Location]) -> np.ndarray:
    """Return the days of the readings that a store keeps. A patch comes before its base."""
    groups = (store_attributes(place / READINGS_GROUP) for place in places)
    spans = next(filter(None, groups))["spans"]
    return np.unique([day for day, _, _ in spans]).astype("M8[D]")
