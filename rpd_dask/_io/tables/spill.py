"""Sorting readings by period on disk, so that rows may come in any order and any number."""

import tempfile
from collections import Counter
from collections.abc import Iterator
from types import TracebackType
from typing import Self

import numpy as np

from .timing import LEFT_OUT, Timing


class Spill:
    """Takes batches of records, and gives them back a few whole periods at a time."""

    def __init__(self, timing: Timing, channels: int) -> None:
        self.timing, self.left_out = timing, 0
        self.dtype = np.dtype(
            [
                ("period", "i4"),
                ("ms", "i4" if timing.length_ms < 2**31 else "i8"),
                ("id", "i4"),
                ("file", "i4"),
                ("values", "f8", (channels,)),
            ]
        )
        self.sizes: Counter[int] = Counter()
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 Closed on exit.
        self._runs: list[tuple[np.ndarray, np.ndarray]] = []  # Periods, and where each starts.
        self._length = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._file.close()

    def add(self, ms: np.ndarray, ids: np.ndarray, values: np.ndarray, file: int) -> None:
        records = np.empty(len(ms), self.dtype)
        records["period"], records["ms"] = self.timing.place(ms)
        records["id"], records["file"], records["values"] = ids, file, values
        if self.timing.days > 7:
            records = records[records["ms"] != LEFT_OUT]
            self.left_out += len(ms) - len(records)
        if not len(records):
            return
        first = records["period"].min()
        offsets = records["period"] - first
        counts = np.bincount(offsets)
        # Narrow keys get NumPy's radix sort.
        order = np.argsort(offsets.astype(np.min_scalar_type(len(counts))), kind="stable")
        self._file.write(records.take(order).view(np.uint8).data)
        (present,) = counts.nonzero()
        self._runs.append((first + present, self._length + np.cumsum([0, *counts[present]])))
        self.sizes.update(
            dict(zip((first + present).tolist(), counts[present].tolist(), strict=True))
        )
        self._length += len(records)

    def drain(self, most_records: int, most_periods: int) -> Iterator[np.ndarray]:
        batch: list[int] = []
        size = 0
        for period in sorted(self.sizes):
            if batch and (size + self.sizes[period] > most_records or len(batch) >= most_periods):
                yield self.between(batch[0], batch[-1])
                batch, size = [], 0
            batch.append(period)
            size += self.sizes[period]
        if batch:
            yield self.between(batch[0], batch[-1])

    def between(self, first: int, last: int) -> np.ndarray:
        """The records of these periods, and of those between them."""
        size = sum(count for period, count in self.sizes.items() if first <= period <= last)
        records, done = np.empty(size, self.dtype), 0
        for periods, starts in self._runs:
            start, stop = starts[np.searchsorted(periods, [first, last + 1])]
            self._file.seek(start * self.dtype.itemsize)
            self._file.readinto(records[done : done + stop - start].view(np.uint8).data)
            done += stop - start
        return records
