"""Sorting readings by period on disk, so that rows may come in any order and any number."""

import copy
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._options.definitions import ReadingOptions
from ..curve_block import RESERVED_NAMES
from ..location import Location
from ..log import ReadingLog
from ..options import is_long
from ..parsing.cells import Codebook, variable_name
from ..periods import LEFT_OUT, ResampleSpec


@dataclass(frozen=True)
class SpillFile:
    """A file of records in order of period, with the codes that one reader gave."""

    file: Location
    periods: np.ndarray
    starts: np.ndarray  # Of each period's records, and the end of the last.
    table: int = 0
    ids: np.ndarray | None = None  # The common code for each of its own.
    labels: Sequence[np.ndarray] = ()  # The same for each column, if the values are codes too.


@dataclass(frozen=True)
class Readings:
    """Readings, as columns."""

    period: np.ndarray
    ms: np.ndarray  # Into the period.
    id: np.ndarray
    file: np.ndarray
    values: np.ndarray  # A column for each channel.

    def __len__(self) -> int:
        return len(self.ms)

    def __getitem__(self, rows: np.ndarray) -> "Readings":
        return Readings(*(column[rows] for column in vars(self).values()))


class ReadingSpill:
    """Records on disk, which are added in batches and read back a few whole periods at a time."""

    def __init__(self, folder: Location, spec: ResampleSpec, channels: int) -> None:
        self.folder, self.spec, self.channels, self.left_out = folder, spec, channels, 0
        self.dtype = np.dtype(
            [
                ("ms", "i4" if spec.length_ms < 2**31 else "i8"),
                ("id", "i4"),
                ("values", "f8", (channels,)),
            ]
        )
        self.runs: list[SpillFile] = []

    def sizes(self) -> Counter[int]:
        """Return the number of records in each period."""
        if not self.runs:
            return Counter()
        periods, places = np.unique(
            np.concatenate([r.periods for r in self.runs]), return_inverse=True
        )
        counts = np.bincount(places, np.concatenate([np.diff(run.starts) for run in self.runs]))
        return Counter(dict(zip(periods.tolist(), counts.astype(np.int64).tolist(), strict=True)))

    def add(self, ms: np.ndarray, ids: np.ndarray, values: np.ndarray) -> None:
        periods, within = self.spec.place(ms)
        if self.spec.days > 7:
            kept = within != LEFT_OUT
            periods, within, ids, values = periods[kept], within[kept], ids[kept], values[kept]
            self.left_out += len(ms) - len(within)
        self.add_placed(periods, within, ids, values)

    def add_placed(
        self, periods: np.ndarray, within: np.ndarray, ids: np.ndarray, values: np.ndarray
    ) -> None:
        records = np.empty(len(periods), self.dtype)
        records["ms"], records["id"], records["values"] = within, ids, values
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
        self.runs.append(SpillFile(file, first + present, np.append(0, counts[present].cumsum())))

    def extend(
        self, other: "ReadingSpill", table: int, ids: np.ndarray, labels: Sequence[np.ndarray] = ()
    ) -> None:
        """Add the records of one reader, and what its codes stand for."""
        self.left_out += other.left_out
        self.runs += [replace(run, table=table, ids=ids, labels=labels) for run in other.runs]

    def part(self, first: int, last: int) -> Self:
        """Return a spill with only the records of the periods from ``first`` to ``last``."""
        part = copy.copy(self)
        part.runs = []
        for run in self.runs:
            if run.periods[0] <= last and run.periods[-1] >= first:
                start, stop = np.searchsorted(run.periods, [first, last + 1])
                if start < stop:
                    periods, starts = run.periods[start:stop], run.starts[start : stop + 1]
                    part.runs.append(replace(run, periods=periods, starts=starts))
        return part

    def records(self) -> Readings:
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
        return Readings(periods.repeat(counts), stored["ms"], ids, files, stored["values"])

    def batches(self, most_records: int) -> Iterator[Readings]:
        for first, last in batch_periods(sorted(self.sizes().items()), most_records, most_records):
            yield self.part(first, last).records()


def batch_periods(
    sizes: Iterable[tuple[int, int]], most_records: int, most_periods: int
) -> Iterator[tuple[int, int]]:
    """Yield the first and last period of each batch, given each period and its size in order."""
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


def label_columns(options: ReadingOptions) -> dict[str, str]:
    """Return the column of each label of a long table, by the label's name in the store.

    With a column for each meter there are no labels: ``label`` then only names the columns that are
    not meters.
    """
    if not is_long(options) or not (options["value"] or options["agg"] == "count"):
        return {}
    names: dict[str, str] = {}
    for column in dict.fromkeys(options["label"]):
        names[variable_name(column, [*RESERVED_NAMES, "id", "date", "weekday", *names])] = column
    return names


class LabelSpill(ReadingSpill):
    """A spill of the rows' labels, from which a curve takes that of its earliest row with one."""

    def __init__(self, folder: Location, options: ReadingOptions) -> None:
        self.columns = label_columns(options)
        self._books = [Codebook() for _ in self.columns]
        super().__init__(folder, ResampleSpec.from_options(options), len(self.columns))

    def coded(self, cells: Sequence[pa.Array]) -> np.ndarray:
        """Return the codes of these cells, with a column for each label."""
        codes = [book.codes(column) for book, column in zip(self._books, cells, strict=True)]
        return np.column_stack(codes)

    def extend_labels(self, other: "LabelSpill", table: int, ids: np.ndarray) -> None:
        pairs = zip(self._books, other._books, strict=True)
        self.extend(other, table, ids, [book.codes_of(own) for book, own in pairs])

    def first_labels(
        self, periods: np.ndarray, ids: np.ndarray, log: ReadingLog
    ) -> dict[str, np.ndarray]:
        """Return each label of these curves, from the earliest row that has one.

        Call this on the ``part`` that holds the curves.
        """
        if not self.columns:
            return {}
        records = self.records()
        records = records[np.lexsort([-records.file, records.ms])]
        curves = pd.Index((periods.astype(np.int64) << 32) + ids)
        rows = curves.get_indexer((records.period.astype(np.int64) << 32) + records.id)
        labels = {}
        for number, (name, column) in enumerate(self.columns.items()):
            book, codes = self._books[number], records.values[:, number].astype(np.intp)
            labels[name] = book.first_labels(rows, codes, len(curves), column, log)
        return labels
