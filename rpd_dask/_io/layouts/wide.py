"""Curves that are given whole: one a row or one a column of a table, or as an array."""

import math
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from ..._dask.resources import slices
from ..._errors import InputError
from ..._options.definitions import ReadingOptions
from ..._validation import MAX_POINTS
from ..arrays.cf import descriptive_attrs
from ..arrays.dimensions import is_cftime
from ..arrays.open_curves import READINGS
from ..curve_block import RESERVED_NAMES, CurveBlock, block_from_rows
from ..log import InferredConventions, ReadingLog
from ..options import id_columns
from ..parsing.cells import as_text, data_batches, joined_id, variable_name
from ..parsing.columns import DATE_NAME, ColumnRoles, name_template
from ..parsing.header import find_column, find_columns, is_comment
from ..parsing.numbers import (
    NumberParser,
    guess_number,
    mask_na_codes,
    numeric_codes,
    warn_of_codes_in_series,
    warn_of_na_codes,
)
from ..parsing.times import TimeParser, ambiguous_dates, infer_date_order
from ..periods import HOUR_MS, weekdays
from ..table import BATCH_CELLS, Batch, Table, label_texts
from .wide_diagnostics import warn_if_transposed, warn_of_column_order, warn_of_label_columns

_SAME_POINTS = 5  # So many in a row are no coincidence.
_TOTALS = ("total", "totals", "grand total", "sum")
_LIKE_DATE = re.compile(r"\d{1,4}[-/. ]+\w{1,9}[-/., ]+\d{1,4}.*|.*[a-z]{3}.* \d\d?,? \d{4}")


def _grid(names: Sequence[str]) -> np.ndarray | None:
    """Return the positions that a header gives as numbers, clock times or dates; else its text."""
    if not any(names):
        return None
    numbers = np.array([guess_number(name) for name in names])
    if np.isfinite(numbers).all():
        return numbers if (numbers % 1).any() else numbers.astype(np.int64)
    texts = pa.array(names)
    reader = TimeParser("", None, lambda _: infer_date_order([texts]) or "ymd")
    with suppress(InputError):
        if all(re.fullmatch(r"\d\d?:\d\d(:\d\d)?", name) for name in names):
            return reader.clocks(texts).ms / HOUR_MS
        if all(re.match(r"\d{4}-\d+-", name) for name in names) or infer_date_order([texts]):
            return reader.stamps(texts).ms.astype("datetime64[ms]").astype("datetime64[s]")
    return np.array(names, object)


def _date_label(columns: ColumnRoles, labels: dict[str, int]) -> str | None:
    """Return the name of the label that holds dates, if there is just one, or one named date."""
    dated = []
    for name, place in labels.items():
        texts = [text.lower() for text in columns.texts(place) if text]
        compact = r"(19|20)\d{6}|[2-7]\d{4}" if re.search(r"(?i)dat[eu]|day", name) else "$^"
        like = sum(bool(_LIKE_DATE.fullmatch(t) or re.fullmatch(compact, t)) for t in texts)
        dated += [name] * (like > len(texts) / 2)
    dated = [name for name in dated if name.casefold() == "date"] or dated
    return dated[0] if len(dated) == 1 and "weekday" not in map(str.casefold, labels) else None


def _date_reader(
    table: Table, place: int, options: ReadingOptions, known: InferredConventions, log: ReadingLog
) -> TimeParser:
    def date_order(example: str) -> str:
        found = options["date_order"] or log.conventions.get("date_order")
        found = found or infer_date_order(
            batch[0] for batch in table.batches([place], ReadingLog())
        )
        if not (order := found or known.get("date_order")):
            raise ambiguous_dates(table.name, example)
        log.conventions["date_order"] = order
        return order

    return TimeParser(f"Column {table.columns[place]!r} of {table.name}", None, date_order)


def _with_dates(
    block: CurveBlock, source: str, reader: TimeParser, known: InferredConventions, log: ReadingLog
) -> CurveBlock:
    """Return the block with a ``weekday`` label, from the dates in the label ``source``.

    If that label is named like a date, it also gives ``date``, year first.
    """
    texts = block.labels[source]
    try:
        dates = reader.stamps(pa.array(texts, pa.string())).ms.astype("M8[ms]")
    except InputError as error:
        log.warn(f"Some curves have an empty weekday. {error}")
        dates = np.full(len(block), "NaT", "M8[ms]")
    labels = block.labels | {"weekday": weekdays(dates)}
    if known.get("iso_dates") and DATE_NAME.fullmatch(source):
        own = np.asarray(pc.match_substring_regex(pa.array(texts), r"^\d{4}-\d\d-\d\d"))
        spelled = np.char.replace(dates.astype("M8[s]").astype(str), "T00:00:00", "")
        name = next((name for name in labels if name.casefold() == "date"), "date")
        if name == source or name not in labels:
            labels[name] = np.where(own | np.isnat(dates), texts, spelled.astype(object))
    added = [name for name in labels if name not in block.labels]
    return replace(block, labels=labels, derived=(*block.derived, *added))


def _may_be_long(
    columns: ColumnRoles, names: Sequence[str], header: Sequence[str], options: ReadingOptions
) -> bool:
    """Tell whether the rows of a table whose header gives no positions may be readings."""
    timed = [i for i, name in enumerate(names) if re.search(r"(?i)date|time", name)]
    if not any(map(name_template, header)):
        return bool(timed) or not id_columns(options)
    clocks = {
        text.partition(":")[0][-2:] for i in timed for text in columns.texts(i) if ":" in text
    }
    return len(clocks) > 1 if id_columns(options) else bool(timed)


def read_wide(
    table: Table,
    options: ReadingOptions,
    known: InferredConventions,
    log: ReadingLog,
    *,
    sets_order: bool,
) -> Iterator[CurveBlock]:
    columns = ColumnRoles(table, options)
    points, labels = columns.points_and_labels(log)
    header = [table.columns[i] for i in points]
    if any(header) and len(set(header)) < len(header):
        raise InputError(
            f"{table.name} has two columns named {Counter(header).most_common(1)[0][0]!r}."
        )
    names = dict[str, int]()
    ids = [find_column(name, table.columns, table.name) for name in id_columns(options)]
    for i in labels:
        taken = [*RESERVED_NAMES, *names, *(["id"] if ids else [])]
        names["id" if i in ids[:1] else variable_name(table.columns[i], taken)] = i
    log.conventions["label_columns"] = [table.columns[i] for i in labels]
    grid, dated = _grid(header), _date_label(columns, names)
    numbers = NumberParser(table.name, options, table.separator, known.get("decimal"), log)
    unplaced = grid is not None and grid.dtype == object
    if unplaced and _may_be_long(columns, table.columns, header, options):
        log.warn(
            f"Each row of {table.name} was read as a curve. If rows are readings, "
            "give --time and --value."
        )
    if sets_order:  # A store takes later files by their names.
        warn_of_column_order(header, table.name, log)
    table.expect(numbers=points)
    for number, batch in enumerate(data_batches(table, points + labels, log)):
        keys = header if any(header) else [f"number {i + 1}" for i in points]
        values = np.stack(numbers.read(dict(zip(keys, batch, strict=False))), axis=1)
        warn_of_na_codes(values, table.name, log)
        if not number and not warn_if_transposed(table, columns, values, log):
            warn_of_label_columns(values, list(zip(points, header, strict=True)), table.name, log)
        cells = dict(zip(labels, batch[len(points) :], strict=True))
        cells |= {ids[0]: joined_id([cells[i] for i in ids], log)} if ids else {}
        texts = (as_text(column).to_numpy(zero_copy_only=False) for column in cells.values())
        block = block_from_rows(values, dict(zip(names, texts, strict=True)), grid, log)
        derived = tuple(name for name, i in names.items() if i in table.partitions)
        block = _without_notes(replace(block, derived=derived), table.name, log)
        if len(block) and dated:
            reader = _date_reader(table, names[dated], options, known, log)
            block = _with_dates(block, dated, reader, known, log)
        if len(block):
            yield block


def _without_notes(block: CurveBlock, table: str, log: ReadingLog) -> CurveBlock:
    """Drop, with a warning, comments; and the last rows if they are totals, or mere sentences."""

    def text(row: int) -> str:
        return next(filter(None, (labels[row] for labels in block.labels.values())), "")

    empty, end = block.cells["readings"].sum(axis=(1, 2)) == 0, len(block)
    while end and (
        text(end - 1).lower() in _TOTALS
        or (empty[end - 1] and re.search(r":|^[#`*]|( \w+){2}", text(end - 1)))
    ):
        end -= 1
    rows = np.flatnonzero(empty[:end]).tolist() if block.labels else []
    comments = [row for row in rows if re.match(r"#+\D|-?$", text(row))]
    for row in (notes := [*comments, *range(end, len(block))])[-3:]:
        log.warn(f"Totals or notes in {table} were left out, such as {text(row) or '-'!r}.")
    log.count("remark_rows", len(notes))
    return block.take(np.delete(np.arange(len(block)), notes)) if notes else block


def _further_axes(table: Table, roles: ColumnRoles, axis: int) -> list[int]:
    """Return the columns that repeat the points, where each curve has its own pair of columns."""
    name = table.columns[axis]
    points = roles.texts(axis)[:_SAME_POINTS]
    return [
        place
        for place in roles.used
        if place > axis + 1
        if (name and table.columns[place] == name)
        or (len(points) == _SAME_POINTS and roles.texts(place)[:_SAME_POINTS] == points)
    ]


def _rows_of_points(table: Table, places: list[int], log: ReadingLog) -> Batch:
    """Return these columns whole, without comments and a footer. The first has the points."""
    batches = []
    for batch in data_batches(table, places, log):
        batches.append(batch)
        if sum(len(batch[0]) for batch in batches) > MAX_POINTS:
            raise InputError(f"{table.name} has more rows than the limit of {MAX_POINTS:,} points.")
    if not batches:
        return [pa.array([], pa.string())] * len(places)
    columns = [pa.concat_arrays(parts) for parts in zip(*batches, strict=True)]
    points = as_text(columns[0]).to_pylist()
    is_kept = np.array([not is_comment([point]) for point in points], bool)
    is_number = np.array([not np.isnan(guess_number(point)) for point in points], bool)
    end = len(points) - int(is_number[::-1].argmax()) if is_number.any() else 0
    if end < _SAME_POINTS or not is_number[:end][is_kept[:end]].all():
        return columns  # Its points have names.
    if footer := [point for point in points[end:] if point and not is_comment([point])]:
        log.warn(f"Totals or notes below {table.name} were left out, such as {footer[0]!r}.")
    if footer or not is_kept[end:].any():
        is_kept[end:] = False
    log.count("remark_rows", (~is_kept).sum())
    return [column.filter(is_kept) for column in columns]


def read_columns(
    table: Table, options: ReadingOptions, known: InferredConventions, log: ReadingLog
) -> Iterator[CurveBlock]:
    """Yield a block with a curve for each column, whose name is its id.

    The column ``along`` holds the points.
    """
    if options["id"] is not None:
        raise InputError("With --along, the ids are the names of the columns. Leave out --id.")
    axis, *twins = find_columns(str(options["along"]), table.columns, table.name)
    roles = ColumnRoles(table, options)
    twins += _further_axes(table, roles, axis)
    curves = roles.series([axis, *twins], log)
    if not curves:
        raise InputError(f"{table.name} has no column of numbers beside {options['along']!r}.")
    table.expect(numbers=list(curves.values()))
    places = list(dict.fromkeys([axis, *twins, *curves.values()]))
    cells = dict(zip(places, _rows_of_points(table, places, log), strict=True))
    points = as_text(cells[axis]).to_pylist()
    for twin in twins:
        if as_text(cells[twin]).to_pylist() != points:
            raise InputError(
                f"Column {twin + 1} of {table.name} has other points than column {axis + 1}. Put "
                "each curve's readings one below the other, and give --id and --argument."
            )
    if odd := [point for point, count in Counter(points).items() if count > 1 or not point]:
        raise InputError(
            f"Each row of {table.name} needs a value of its own in {options['along']!r}, "
            f"but {odd[0]!r} is empty or repeated."
        )
    if points:
        numbers = NumberParser(table.name, options, table.separator, known.get("decimal"), log)
        values = np.stack(numbers.read({name: cells[place] for name, place in curves.items()}))
        grid = _grid(points)
        if grid is not None and grid.dtype.kind in "fiM":  # Rows may come in any order.
            steps = np.diff(grid).astype(np.float64)
            order = slice(None) if (steps < 0).all() else np.argsort(grid)
            values, grid = values[:, order], grid[order]
        warn_of_codes_in_series(values, table.name, log)
        yield block_from_rows(values, {"id": np.array(list(curves), object)}, grid, log)


def split_array(
    curves: xr.DataArray, options: ReadingOptions
) -> tuple[Callable[[xr.DataArray], tuple[CurveBlock, ReadingLog]], list[xr.DataArray]]:
    """Split curves from ``open_unchunked``; return a function that reads a piece, and the pieces.

    Several leading dimensions become labels.
    """
    *leading, _ = curves.dims
    coordinates = [n for n, c in curves.coords.items() if "t" not in c.dims and n != "gaps"]
    coordinates += [dim for dim in leading if len(leading) > 1 and dim not in coordinates]
    curves = curves.assign_coords({name: curves[name] for name in coordinates})
    grid = curves.t.to_numpy() if "t" in curves.coords else None
    names = {name: variable_name(str(name), RESERVED_NAMES) for name in coordinates}
    described = {names[name]: descriptive_attrs(curves[name].attrs) for name in coordinates}
    described |= {"t": descriptive_attrs(curves.t.attrs), "value": descriptive_attrs(curves.attrs)}
    if grid is not None and is_cftime(grid):  # They are stored as text.
        described["t"]["calendar"] = grid[0].calendar
    grid = label_texts(grid) if grid is not None and grid.dtype.kind in "OS" else grid
    rows = max(1, BATCH_CELLS // math.prod(curves.shape[1:]))
    unit = curves.encoding["preferred_chunks"][leading[0]]
    # On the boundaries of the stored chunks, where those are small enough.
    parts = slices(len(curves), rows // unit * unit or rows, unit if unit <= rows else 1)
    return partial(_read_piece, names, grid, described, options), [curves[part] for part in parts]


def _read_piece(
    names: Mapping[Hashable, str],
    grid: np.ndarray | None,
    described: Mapping[str, Mapping[str, str]],
    options: ReadingOptions,
    piece: xr.DataArray,
) -> tuple[CurveBlock, ReadingLog]:
    piece, labels, log = piece.compute(), {}, ReadingLog()
    sizes = dict(zip(piece.dims[:-1], piece.shape, strict=False))
    for name, stored_as in names.items():
        column = piece[name].variable.set_dims(sizes).to_numpy().ravel()
        labels[stored_as] = label_texts(column) if column.dtype.kind in "OSTU" else column
    values = piece.to_numpy().reshape(-1, piece.shape[-1]).astype(np.float64)
    values[np.isinf(values)] = np.nan
    # What an earlier ingest filled is a gap again, to be treated afresh.
    if options["missing"] in ("interpolate", "impute") and READINGS in piece.coords:
        readings = piece[READINGS].broadcast_like(piece).transpose(*piece.dims)
        values[readings.to_numpy().reshape(values.shape) == 0] = np.nan
    values = mask_na_codes(values, numeric_codes(options["na_value"]), log)
    warn_of_na_codes(values, "The array", log)
    return replace(block_from_rows(values, labels, grid, log), attributes=described), log
