"""Sorting readings by period on disk, so that rows may come in any order and any number."""

import copy
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..location import Location
from .timing import LEFT_OUT, Timing


@dataclass(frozen=True)
class Run:
    """A file of records in order of period, with the codes that one reader gave."""

    file: Location
    periods: np.ndarray
    starts: np.ndarray  # Of each period's records, and the end of the last.
    table: int = 0
    ids: np.ndarray | None = None  # The common code for each of its own.
    labels: Sequence[np.ndarray] = ()  # The same for each column, if the values are codes too.


@dataclass(frozen=True)
class Records:
    """Readings, as columns."""

    period: np.ndarray
    ms: np.ndarray  # Into the period.
    id: np.ndarray
    file: np.ndarray
    values: np.ndarray  # A column for each channel.

    def __len__(self) -> int:
        return len(self.ms)

    def __getitem__(self, rows: np.ndarray) -> "Records":
        return Records(*(column[rows] for column in vars(self).values()))


class Spill:
    """Takes batches of records, and gives them back a few whole periods at a time."""

    def __init__(self, folder: Location, timing: Timing, channels: int) -> None:
        self.folder, self.timing, self.channels, self.left_out = folder, timing, channels, 0
        self.dtype = np.dtype(
            [
                ("ms", "i4" if timing.length_ms < 2**31 else "i8"),
                ("id", "i4"),
                ("values", "f8", (channels,)),
            ]
        )
        self.runs: list[Run] = []

    def sizes(self) -> Counter[int]:
        """The number of records in each period."""
        if not self.runs:
            return Counter()
        periods, places = np.unique(
            np.concatenate([r.periods for r in self.runs]), return_inverse=True
        )
        counts = np.bincount(places, np.concatenate([np.diff(run.starts) for run in self.runs]))
        return Counter(dict(zip(periods.tolist(), counts.astype(np.int64).tolist(), strict=True)))

    def add(self, ms: np.ndarray, ids: np.ndarray, values: np.ndarray) -> None:
        records = np.empty(len(ms), self.dtype)
        periods, within = self.timing.place(ms)
        records["ms"], records["id"], records["values"] = within, ids, values
        if self.timing.days > 7:
            records, periods = records[within != LEFT_OUT], periods[within != LEFT_OUT]
            self.left_out += len(ms) - len(records)
        if not len(records):
            return
        offsets = periods - (first := periods.min())
        counts = np.bincount(offsets)
        if (offsets[1:] < offsets[:-1]).any():
            # Narrow keys get NumPy's radix sort.
            narrow = offsets.astype(np.min_scalar_type(len(counts)))
            records = records.take(np.argsort(narrow, kind="stable"))
        (present,), file = counts.nonzero(), self.folder / uuid.uuid4().hex
        with file.open("wb") as stream:
            stream.write(records.view(np.uint8).data)
        self.runs.append(Run(file, first + present, np.append(0, counts[present].cumsum())))

    def take_over(
        self, other: "Spill", table: int, ids: np.ndarray, labels: Sequence[np.ndarray] = ()
    ) -> None:
        """Add the records of one reader, and what its codes stand for."""
        self.left_out += other.left_out
        self.runs += [replace(run, table=table, ids=ids, labels=labels) for run in other.runs]

    def part(self, first: int, last: int) -> Self:
        """With only the runs that hold these periods, or those between them."""
        part = copy.copy(self)
        part.runs = []
        for run in self.runs:
            if run.periods[0] <= last and run.periods[-1] >= first:
                start, stop = np.searchsorted(run.periods, [first, last + 1])
                if start < stop:
                    periods, starts = run.periods[start:stop], run.starts[start : stop + 1]
                    part.runs.append(replace(run, periods=periods, starts=starts))
        return part

    def records(self) -> Records:
        sizes = [int(run.starts[-1] - run.starts[0]) for run in self.runs]
        stored, ids, done = np.empty(sum(sizes), self.dtype), np.empty(sum(sizes), np.int32), 0
        for run, size in zip(self.runs, sizes, strict=True):
            rows, done = slice(done, done + size), done + size
            own = stored[rows]
            run.file.read_into(own.view(np.uint8).data, int(run.starts[0]) * self.dtype.itemsize)
            ids[rows] = own["id"] if run.ids is None else run.ids.take(own["id"])
            for column, codes in zip(own["values"].T, run.labels, strict=False):
                column[:] = codes[column.astype(np.intp)]
        none = np.empty(0, np.int32)
        periods = np.concatenate([none, *(run.periods.astype(np.int32) for run in self.runs)])
        counts = np.concatenate([none, *(np.diff(run.starts) for run in self.runs)])
        files = np.array([run.table for run in self.runs], np.int32).repeat(sizes)
        return Records(periods.repeat(counts), stored["ms"], ids, files, stored["values"])

    def drain(self, most_records: int) -> Iterator[Records]:
        for first, last in spans_of(sorted(self.sizes().items()), most_records, most_records):
            yield self.part(first, last).records()


def spans_of(
    sizes: Iterable[tuple[int, int]], most_records: int, most_periods: int
) -> Iterator[tuple[int, int]]:
    """The first and last of each batch of periods, given each period and its size in order."""
    batch: list[int] = []
    total = 0
    for period, size in sizes:
        if batch and (total + size > most_records or len(batch) >= most_periods):
            yield batch[0], batch[-1]
            batch, total = [], 0
        batch.append(period)
        total += size
    if batch:
        yield batch[0], batch[-1]
