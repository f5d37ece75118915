"""Wide tables and arrays: one curve a row."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import xarray as xr

from ..._chunked.resources import slices
from ..._errors import InputError
from ..._options.table import ReadingOptions
from ..._parameters import MOST_POINTS
from ..._text import listing
from .block import Block
from .cells import as_text, data_rows, variable_name
from .layout import find_column
from .log import Conventions, ReadingLog
from .numbers import NOTHING, NumberReader, is_string, is_text, loose_number
from .table import BATCH_CELLS, Table
from .times import TimeReader, date_order_of

_OUR_NAMES = (
    *("curve", "t", "channel", "value", "readings", "first", "last", "status", "revision", "gaps"),
    *("depth", "outlyingness", "outlier", "odd_point", "odd_at", "rank", "zarr.json", "dropped"),
    *("odd_view", "odd_value", "odd_expected"),
)
_LABEL_NAME = re.compile(
    r"(?i)^(|unnamed.*|__index.*|index|no|nr|code|year|class|label|group"
    r"|total|sum|lat|lon|latitude|longitude|.*\bid|.*_id)$"
)
_CALENDAR_WORD = re.compile(
    r"\b(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?"
    r"|(nov|dec)(ember)?|(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?)\b|(?<=0) ?[ap]m\b"
)
_SAMPLE = 500
_TOTALS = ("total", "totals", "grand total", "sum")


def _form(name: str) -> str | None:
    """What stays of a header like ``h07``, ``1950`` or ``08:30`` without its numbers."""
    if not np.isnan(loose_number(name)):
        return "0"
    form = _CALENDAR_WORD.sub("0", re.sub(r"\d+([.,]\d+)?", "0", name.casefold()))
    return form if "0" in form else None


def _holds_numbers(name: str, column: pa.Array) -> bool:
    if _LABEL_NAME.match(name):
        return False
    if not is_string(column):
        return not (pa.types.is_temporal(column.type) or pa.types.is_boolean(column.type))
    cells = [cell for cell in as_text(column).to_pylist() if cell.lower() not in NOTHING]
    return (
        not any(re.fullmatch(r"0\d+", cell) for cell in cells)
        and sum(map(is_text, cells)) <= len(cells) / 2
    )


def _split_columns(
    table: Table, options: ReadingOptions, log: ReadingLog
) -> tuple[list[int], list[int]]:
    """The columns that are points of the curves, and those that are labels."""
    names, everything = table.columns, range(len(table.columns))
    if len(names) > MOST_POINTS + 100:
        raise InputError(
            f"{table.name} has {len(names):,} columns; the limit is {MOST_POINTS:,} points."
        )
    batch = next(table.batches(everything, ReadingLog()), [pa.array([], pa.string())] * len(names))
    sample = [column[:_SAMPLE] for column in data_rows(batch, names, ReadingLog())]
    unused = {i for i in everything if not names[i] and not any(as_text(sample[i]).to_pylist())}
    unused = unused if any(names) else {i for i in unused if set(range(i, len(names))) <= unused}
    numeric = [
        i
        for i in everything
        if i not in unused and _holds_numbers(names[i] if any(names) else "x", sample[i])
    ]
    forms = Counter(_form(name) for name in names if _form(name))
    common = {form for form, count in forms.items() if count > 1}
    # Where the header spells out a grid, a column such as "elevation" is a label, not a point.
    if sum(forms[form] for form in common) > max(2, len(numeric) / 2):
        numeric = [i for i in numeric if _form(names[i]) in common]
        stray = [
            i
            for i in range(min(numeric, default=0), max(numeric, default=0))
            if _form(names[i]) in common
        ]
        numeric = sorted({*numeric, *stray})
    id_column = find_column(options["id"], names, table.name) if options["id"] else None
    points = [i for i in numeric if i != id_column]
    if len(points) < 2:
        raise InputError(
            f"{table.name} has under two columns of numbers, so its rows are not curves. For "
            f"one reading a row, give --time and --value. Its columns are {listing(names)}."
        )
    labels = sorted(set(everything) - set(points) - unused)
    doubtful = [i for i in labels if i not in (0, id_column) and _holds_numbers("x", sample[i])]
    if doubtful:
        listed = listing(names[i] for i in doubtful)
        log.warn(f"These columns of {table.name} hold numbers, but were read as labels: {listed}.")
    return points, labels


def _grid(names: Sequence[str]) -> np.ndarray | None:
    """Positions where the header gives them: numbers, clock times or dates. Else its text."""
    if not any(names):
        return None
    numbers = np.array([loose_number(name) for name in names])
    if np.isfinite(numbers).all():
        return numbers if (numbers % 1).any() else numbers.astype(np.int64)
    texts = pa.array(names)
    reader = TimeReader("", None, lambda _: date_order_of([texts]) or "ymd")
    try:
        if all(re.fullmatch(r"\d\d?:\d\d(:\d\d)?", name) for name in names):
            return reader.clocks(texts).ms / 3_600_000
        if all(re.match(r"\d{4}-", name) for name in names) or date_order_of([texts]):
            return reader.stamps(texts).ms.astype("datetime64[ms]").astype("datetime64[s]")
    except InputError:
        pass
    return np.array(names, object)


def _block(
    values: np.ndarray, labels: dict[str, np.ndarray], grid: np.ndarray | None, log: ReadingLog
) -> Block:
    present = ~np.isnan(values)
    log.count("rows", len(values))
    log.count("readings", present.sum())
    return Block(
        labels, {"value": values[:, None], "readings": present[:, None].astype(np.int32)}, grid
    )


def read_wide(
    table: Table, options: ReadingOptions, known: Conventions, log: ReadingLog
) -> Iterator[Block]:
    points, labels = _split_columns(table, options, log)
    header = [table.columns[i] for i in points]
    if any(header) and len(set(header)) < len(header):
        raise InputError(
            f"{table.name} has two columns named {Counter(header).most_common(1)[0][0]!r}."
        )
    id_column = find_column(options["id"], table.columns, table.name) if options["id"] else None
    names: list[str] = []
    for i in labels:
        taken = [*_OUR_NAMES, *names, *(["id"] if options["id"] else [])]
        names.append("id" if i == id_column else variable_name(table.columns[i], taken))
    log.conventions["label_columns"] = [table.columns[i] for i in labels]
    grid = _grid(header)
    numbers = NumberReader(table.name, options["decimal"], table.separator, known.get("decimal"))
    timed = any(re.search(r"(?i)date|time", name) for name in table.columns)
    if grid is not None and grid.dtype == object and (timed or not any(map(_form, header))):
        log.warn(
            f"Each row of {table.name} was read as a curve. If rows are readings, "
            "give --time and --value."
        )
    for batch in table.batches(points + labels, log):
        batch = data_rows(batch, [table.columns[i] for i in points + labels], log)
        keys = header if any(header) else [f"number {i + 1}" for i in points]
        values = np.stack(numbers.read(dict(zip(keys, batch, strict=False))), axis=1)
        texts = (as_text(column).to_numpy(zero_copy_only=False) for column in batch[len(points) :])
        block = _block(values, dict(zip(names, texts, strict=True)), grid, log)
        block = _without_footer(block, table.name, log)
        if numbers.decimal:
            log.conventions["decimal"] = numbers.decimal
        if len(block):
            yield block


def _without_footer(block: Block, table: str, log: ReadingLog) -> Block:
    """Drop, with a warning, the last rows if they are totals, or sentences with no numbers."""
    end = len(block)
    while end:
        text = next(filter(None, (labels[end - 1] for labels in block.labels.values())), "")
        empty = not block.cells["readings"][end - 1].any()
        if not (text.lower() in _TOTALS or (empty and re.search(r":|^[#`*]|( \w+){2}", text))):
            break
        log.count("remark_rows", 1)
        log.warn(f"Totals or notes in {table} were left out, such as {text!r}.")
        end -= 1
    return block.take(slice(end))


def read_array(curves: xr.DataArray, log: ReadingLog) -> Iterator[Block]:
    """Curves from ``open_curves``; several leading dimensions become labels."""
    *leading, _ = curves.dims
    coordinates = [n for n, c in curves.coords.items() if "t" not in c.dims and n != "gaps"]
    coordinates += [dim for dim in leading if len(leading) > 1 and dim not in coordinates]
    curves = curves.assign_coords({name: curves[name] for name in coordinates})
    grid = curves.t.to_numpy() if "t" in curves.coords else None
    for part in slices(len(curves), 2 * BATCH_CELLS // math.prod(curves.shape[1:])):
        piece, labels = curves[part].compute(), {}
        for name in coordinates:
            column = (
                piece[name]
                .variable.set_dims(dict(zip(leading, piece.shape, strict=False)))
                .to_numpy()
                .ravel()
            )
            labels[variable_name(str(name), _OUR_NAMES)] = (
                column.astype(object).astype(str).astype(object)
                if column.dtype.kind in "OSTU"
                else column
            )
        values = piece.to_numpy().reshape(-1, piece.shape[-1]).astype(np.float64)
        yield _block(np.where(np.isfinite(values), values, np.nan), labels, grid, log)
