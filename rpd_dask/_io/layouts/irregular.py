"""Reading curves that have positions of their own, such as ages, from long tables."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._dask.resources import slices
from ..._errors import InputError
from ..._options.definitions import ReadingOptions
from ..curve_block import CurveBlock
from ..log import InferredConventions, ReadingLog
from ..options import id_columns
from ..parsing.cells import Codebook, data_batches, drop_remark_rows, joined_id
from ..parsing.header import find_column
from ..parsing.numbers import NumberParser, warn_of_na_codes
from ..resample.spill import label_columns
from ..table import BATCH_CELLS, Table
from .own_grids import IrregularCurves, report_losses, stored_spacings


def _columns(
    table: Table,
    books: Sequence[Codebook],
    options: ReadingOptions,
    known: InferredConventions,
    log: ReadingLog,
) -> Iterator[list[np.ndarray]]:
    """Yield each batch's positions and readings, and then the codes of its id and of each label."""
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
    """Yield blocks of the curves on one grid, in the order in which their ids first occur."""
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
    imputes = options["missing"] == "impute"
    grid = _grid_of(readings, imputes) if stored_grid is None else stored_grid
    spacings = stored_spacings(readings[0], grid, known)
    for each in readings:
        report_losses(each.losses(grid), grid, imputes, log.warn)
        log.count("readings", len(each.values) + each.repeats)
    described = {"t": {"long_name": str(options["argument"])}}
    described |= {"value": {"long_name": options["value"][0]}} if channels == 1 else {}
    for part in slices(len(ids), BATCH_CELLS // (channels * len(grid))):
        values = np.stack([each.on(grid, part, spacings) for each in readings], axis=1)
        yield CurveBlock(
            {name: column[part] for name, column in labels.items()},
            {"value": values, "readings": (~np.isnan(values)).astype(np.int32)},
            grid,
            tuple(options["value"]),
            attributes=described,
            interpolated=True,
        )


def _grid_of(channels: Sequence[IrregularCurves], imputes: bool) -> np.ndarray:
    """Return the first channel's grid, cut to where the others reach unless gaps are imputed."""
    grid, *others = (each.common_grid(imputes) for each in channels)
    for other in [] if imputes else others:
        grid = grid[(grid >= other[0]) & (grid <= other[-1])]
    if len(grid) < 2:
        raise InputError("The columns of --value cover different ranges of --argument.")
    return grid
