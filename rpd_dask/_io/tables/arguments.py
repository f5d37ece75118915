"""Long tables over an argument such as age or wavelength, in which each id is one curve."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ..._chunked.resources import slices
from ..._errors import InputError
from ..._options.table import ReadingOptions
from ..own_grids import Readings
from .block import Block
from .carried import carried_names
from .cells import Codebook, data_rows, without_remarks
from .codes import warn_of_codes
from .layout import find_column
from .log import Conventions, ReadingLog
from .numbers import NumberReader
from .table import BATCH_CELLS, Table


def _columns(
    table: Table,
    books: Sequence[Codebook],
    options: ReadingOptions,
    known: Conventions,
    log: ReadingLog,
) -> Iterator[list[np.ndarray]]:
    """The positions and the readings; then the codes of the id and of each label."""
    numeric = [str(options["argument"]), *options["value"]]
    names = [*numeric, str(options["id"]), *carried_names(options).values()]
    places, count = [find_column(name, table.columns, table.name) for name in names], len(numeric)
    if len(set(places)) < len(places):
        raise InputError("--argument, --value, --id and --label each need a column of their own.")
    table.expect(numbers=places[:count])
    numbers = NumberReader(table.name, options, table.separator, known.get("decimal"), log)
    for batch in table.batches(places, log):
        batch = data_rows(batch, [table.columns[i] for i in places], log)
        batch = without_remarks(batch, range(1, count), table.name, log)
        read = numbers.read(dict(zip(numeric, batch, strict=False)))
        for name, column in zip(numeric, read, strict=True):
            warn_of_codes(column, f"Column {name!r} of {table.name}", log)
        log.count("rows", len(read[0]))
        if not (placed := ~np.isnan(read[0])).all():
            log.warn(f"Rows of {table.name} that have no {numeric[0]!r} were left out.")
            read, batch = [each[placed] for each in read], [each.filter(placed) for each in batch]
        log.count("empty_values", np.isnan(read[1:]).sum())
        yield [*read, *(b.codes(cells) for b, cells in zip(books, batch[count:], strict=True))]


def _first_labels(
    rows: np.ndarray, codes: np.ndarray, book: Codebook, name: str, log: ReadingLog
) -> np.ndarray:
    given = pd.Series(codes, rows)[codes != book.get("", -1)].groupby(level=0)
    if (given.nunique() > 1).any():
        log.warn(f"The label {name!r} changes within some curves. Each took its first.")
    chosen = given.first().reindex(range(rows.max() + 1), fill_value=-1)
    return np.array([*book, ""], object)[chosen]


def read_by_argument(
    tables: Sequence[Table],
    options: ReadingOptions,
    known: Conventions,
    stored_grid: np.ndarray | None,
    log: ReadingLog,
) -> Iterator[Block]:
    """Curves in the order in which their ids first occur."""
    carried, channels = carried_names(options), len(options["value"])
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
        labels[name] = _first_labels(rows[order], codes[order], book, name, log)
    readings = [Readings.of(rows, positions, values, len(ids)) for values in columns[:channels]]
    grid = _grid_of(readings) if stored_grid is None else stored_grid
    for each in readings:
        each.report(grid, log.warn)
        log.count("readings", len(each.values) + each.repeats)
    described = {"t": {"long_name": str(options["argument"])}}
    described |= {"value": {"long_name": options["value"][0]}} if channels == 1 else {}
    for part in slices(len(ids), BATCH_CELLS // (channels * len(grid))):
        values = np.stack([each.on(grid, part) for each in readings], axis=1)
        yield Block(
            {name: column[part] for name, column in labels.items()},
            {"value": values, "readings": (~np.isnan(values)).astype(np.int32)},
            grid,
            tuple(options["value"]),
            attributes=described,
            interpolated=True,
        )


def _grid_of(channels: Sequence[Readings]) -> np.ndarray:
    """The first channel's, as far as the others reach."""
    grid, *others = (each.common_grid() for each in channels)
    for other in others:
        grid = grid[(grid >= other[0]) & (grid <= other[-1])]
    if len(grid) < 2:
        raise InputError("The columns of --value cover different ranges of --argument.")
    return grid
