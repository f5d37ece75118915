"""The user's own calendar: a table of the days on which low use is expected."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from .._errors import InputError
from .._options.definitions import ReadingOptions
from .arrays.files import Source
from .formats.detect import open_table
from .log import ReadingLog
from .options import resolve_options
from .parsing.cells import as_text, data_batches
from .parsing.header import find_column, normalize_name
from .parsing.times import NO_TIME, TimeParser, ambiguous_dates, infer_date_order
from .periods import DAY_MS, date_text
from .sources import list_sources


class Closure(NamedTuple):
    """Its first and its last day, as in 2024-12-24, and an id, which is empty for all."""

    start: str
    end: str
    id: str


def read_closures(given: object, date_order: str | None) -> list[Closure]:
    """Read a file or a DataFrame. ``date_order`` serves if its own dates do not tell."""
    sources = list_sources(given)
    return sorted({closure for source in sources for closure in _read(source, date_order)})


def _read(source: Source, date_order: str | None) -> list[Closure]:
    table = open_table(source, resolve_options(ReadingOptions(header=True, label=["start", "end"])))
    names = ["start", "end"]
    if "id" in map(normalize_name, table.columns):
        names.append("id")
    places = [find_column(name, table.columns, table.name) for name in names]
    table.expect(numbers=(), dates=places[:2])
    batches = list(data_batches(table, places, ReadingLog()))

    def order(example: str) -> str:
        evident = infer_date_order(column for batch in batches for column in batch[:2])
        if not (chosen := evident or date_order):
            raise ambiguous_dates(table.name, example)
        return chosen

    def days(column: pa.Array, name: str) -> np.ndarray:
        ms = TimeParser(f"Column {name!r} of {table.name}", None, order).stamps(column).ms
        if (ms == NO_TIME).any():
            raise InputError(f"A row of {table.name} has no {name}. Give both, even for one day.")
        return ms // DAY_MS

    closures = []
    for starts, ends, *ids in batches:
        texts = as_text(ids[0]).to_pylist() if ids else [""] * len(starts)
        for first, last, text in zip(days(starts, "start"), days(ends, "end"), texts, strict=True):
            closures.append(Closure(date_text(first), date_text(last), text))
    for start, end, _ in closures:
        if end < start:
            raise InputError(f"A closure in {table.name} ends on {end}, before its start, {start}.")
    return closures
