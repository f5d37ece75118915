"""Curves that were each observed at positions of their own, such as ages, put on one grid."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._dask.resources import slices
from ..._errors import InputError
from ..._options.definitions import ReadingOptions
from ..._validation import MAX_POINTS
from ..curve_block import CurveBlock
from ..formats.base import BATCH_CELLS, Table
from ..log import InferredConventions, ReadingLog
from ..options import id_columns
from ..parsing.cells import Codebook, data_batches, drop_remark_rows, joined_id
from ..parsing.header import find_column
from ..parsing.numbers import NumberParser, warn_of_na_codes
from ..resample.spill import label_columns

_SLACK = 0.25  # Of the usual span: how much one curve may take off each end of the grid.


@dataclass(frozen=True)
class IrregularCurves:
    """In order of curve, then position, with no position twice in a curve."""

    curves: np.ndarray  # From 0 up to ``count``.
    positions: np.ndarray
    values: np.ndarray
    count: int
    repeats: int = 0

    @classmethod
    def from_readings(
        cls, curves: np.ndarray, positions: np.ndarray, values: np.ndarray, count: int
    ) -> "IrregularCurves":
        """Gaps are left out, and the readings that share a position are averaged."""
        (kept,) = np.nonzero(np.isfinite(positions) & np.isfinite(values))
        kept = kept[np.lexsort([positions[kept], curves[kept]])]
        curves, positions = curves[kept], positions[kept]
        first = (np.diff(curves, prepend=-1) != 0) | (np.diff(positions, prepend=-np.inf) != 0)
        slots = first.cumsum() - 1
        means = np.bincount(slots, values[kept]) / np.bincount(slots)
        return cls(curves[first], positions[first], means, count, int((~first).sum()))

    @cached_property
    def _edges(self) -> np.ndarray:
        return np.searchsorted(self.curves, np.arange(self.count + 1))

    def common_grid(self) -> np.ndarray:
        """It spans what all curves cover, but for those that are far shorter than is usual."""
        (present,) = np.nonzero(np.diff(self._edges) > 1)
        starts = self.positions[self._edges[present]]
        ends = self.positions[self._edges[present + 1] - 1]
        if not len(present) or (slack := _SLACK * (np.median(ends) - np.median(starts))) <= 0:
            raise InputError("No curve has readings at two positions, so there is no grid.")
        usual = (starts <= np.median(starts) + slack) & (ends >= np.median(ends) - slack)
        if usual.mean() < 0.25:
            raise InputError(
                "The curves cover different ranges, and have too little in common for one grid. "
                "Measure each one's positions from its own start."
            )
        start, end = starts[usual].max(), ends[usual].min()
        within = (self.positions >= start) & (self.positions <= end)
        points = np.median(np.bincount(self.curves[within], minlength=self.count)[present[usual]])
        if len(shared := np.unique(self.positions[within])) <= min(2 * points, MAX_POINTS):
            return shared
        return np.linspace(start, end, int(np.clip(np.ceil(points), 2, MAX_POINTS)))

    def on(self, grid: np.ndarray, rows: slice) -> np.ndarray:
        """These curves by straight lines between their readings, and NaN beyond their ends."""
        wanted = range(self.count)[rows]
        values = np.full((len(wanted), len(grid)), np.nan)
        for row, curve in zip(values, wanted, strict=True):
            own = slice(self._edges[curve], self._edges[curve + 1])
            if own.stop > own.start:
                row[:] = np.interp(grid, self.positions[own], self.values[own], np.nan, np.nan)
        return values

    def report(self, grid: np.ndarray, warn: Callable[[str], None]) -> None:
        """Tell what the grid costs."""
        low, high = grid.min(), grid.max()
        reach = [self.curves[side] for side in (self.positions <= low, self.positions >= high)]
        span = f"The common grid runs from {low:.6g} to {high:.6g}"
        if short := self.count - len(np.intersect1d(*reach)):
            gaps = "Curves that do not cover it have gaps, and cannot be scored"
            warn(f"{span}. {gaps}: {short:,} of {self.count:,}.")
        if (outside := ((self.positions < low) | (self.positions > high)).mean()) > _SLACK:
            warn(f"{span}, which leaves out {outside:.0%} of the readings.")
        if self.repeats:
            warn(f"Readings that repeat a position in their curve were averaged: {self.repeats:,}.")


def _columns(
    table: Table,
    books: Sequence[Codebook],
    options: ReadingOptions,
    known: InferredConventions,
    log: ReadingLog,
) -> Iterator[list[np.ndarray]]:
    """The positions and the readings; then the codes of the id and of each label."""
    numeric = [str(options["argument"]), *options["value"]]
    ids = id_columns(options)
    names = [*numeric, *ids, *label_columns(options).values()]
    places, count = [find_column(name, table.columns, table.name) for name in names], len(numeric)
    if len(set(places)) < len(places):
        raise InputError("--argument, --value, --id and --label each need a column of their own.")
    table.expect(numbers=places[:count])
    numbers = NumberParser(table.name, options, table.separator, known.get("decimal"), log)
    for batch in data_batches(table, places, log):
        batch = drop_remark_rows(batch, range(1, count), table.name, log)
        read = numbers.read(dict(zip(numeric, batch, strict=False)))
        for name, column in zip(numeric, read, strict=True):
            warn_of_na_codes(column, f"Column {name!r} of {table.name}", log)
        log.count("rows", len(read[0]))
        if not (placed := ~np.isnan(read[0])).all():
            log.warn(f"Rows of {table.name} that have no {numeric[0]!r} were left out.")
            read, batch = [each[placed] for each in read], [each.filter(placed) for each in batch]
        log.count("empty_values", np.isnan(read[1:]).sum())
        texts = [joined_id(batch[count : count + len(ids)], log), *batch[count + len(ids) :]]
        yield [*read, *(book.codes(cells) for book, cells in zip(books, texts, strict=True))]


def read_irregular(
    tables: Sequence[Table],
    options: ReadingOptions,
    known: InferredConventions,
    stored_grid: np.ndarray | None,
    log: ReadingLog,
) -> Iterator[CurveBlock]:
    """Curves in the order in which their ids first occur."""
    carried, channels = label_columns(options), len(options["value"])
    ids, *books = (Codebook() for _ in range(1 + len(carried)))
    parts = [p for table in tables for p in _columns(table, [ids, *books], options, known, log)]
    if not ids:
        return
    if "" in ids:
        log.warn("Some rows have no id. They form a curve of their own, with an empty id.")
    positions, *columns = map(np.concatenate, zip(*parts, strict=True))
    rows, order = columns[channels], np.argsort(positions, kind="stable")
    labels = {"id": np.array(list(ids), object)}
    for name, book, codes in zip(carried, books, columns[channels + 1 :], strict=True):
        labels[name] = book.first_labels(rows[order], codes[order], rows.max() + 1, name, log)
    readings = [
        IrregularCurves.from_readings(rows, positions, values, len(ids))
        for values in columns[:channels]
    ]
    grid = _grid_of(readings) if stored_grid is None else stored_grid
    for each in readings:
        each.report(grid, log.warn)
        log.count("readings", len(each.values) + each.repeats)
    described = {"t": {"long_name": str(options["argument"])}}
    described |= {"value": {"long_name": options["value"][0]}} if channels == 1 else {}
    for part in slices(len(ids), BATCH_CELLS // (channels * len(grid))):
        values = np.stack([each.on(grid, part) for each in readings], axis=1)
        yield CurveBlock(
            {name: column[part] for name, column in labels.items()},
            {"value": values, "readings": (~np.isnan(values)).astype(np.int32)},
            grid,
            tuple(options["value"]),
            attributes=described,
            interpolated=True,
        )


def _grid_of(channels: Sequence[IrregularCurves]) -> np.ndarray:
    """The first channel's, as far as the others reach."""
    grid, *others = (each.common_grid() for each in channels)
    for other in others:
        grid = grid[(grid >= other[0]) & (grid <= other[-1])]
    if len(grid) < 2:
        raise InputError("The columns of --value cover different ranges of --argument.")
    return grid
