"""The user's own calendar: a table of the days on which low use is expected."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from .._errors import InputError, warn_of_input
from .._options.definitions import ReadingOptions
from .arrays.files import Source
from .formats.detect import open_table
from .log import ReadingLog
from .options import id_columns, resolve_options
from .parsing.cells import as_text, data_batches, joined_id
from .parsing.header import find_column, normalize_name
from .parsing.times import NO_TIME, TimeParser, ambiguous_dates, infer_date_order
from .periods import DAY_MS, date_text
from .sources import list_sources
from .table import Table

_NO_ID = re.compile("|start|end|(note|reason|comment|description|remark)s?")


class Closure(NamedTuple):
    """The first and last day of a closure, as in 2024-12-24, and its id, which is empty for all."""

    start: str
    end: str
    id: str


def read_closures(given: object, options: ReadingOptions) -> list[Closure]:
    """Read the closures in a file or a DataFrame.

    The run's options may name its ids, and settle its dates.
    """
    sources = list_sources(given)
    return sorted({closure for source in sources for closure in _read(source, options)})


def _id_names(table: Table, options: ReadingOptions) -> list[str]:
    """Return the names of the columns that make the id: "id", or else those of the readings."""
    columns = set(map(normalize_name, table.columns))
    for names in (["id"], id_columns(options)):
        if names and columns.issuperset(map(normalize_name, names)):
            return names
    if others := [name for name in table.columns if not _NO_ID.fullmatch(normalize_name(name))]:
        warn_of_input(
            f"{table.name} has no column id, so its closures hold for all ids. "
            f"If {others[0]!r} has the ids, rename it."
        )
    return []


def _read(source: Source, options: ReadingOptions) -> list[Closure]:
    table = open_table(source, resolve_options(ReadingOptions(header=True, label=["start", "end"])))
    names = ["start", "end", *_id_names(table, options)]
    places = [find_column(name, table.columns, table.name) for name in names]
    table.expect(numbers=(), dates=places[:2])
    batches = list(data_batches(table, places, ReadingLog()))

    def order(example: str) -> str:
        evident = infer_date_order(column for batch in batches for column in batch[:2])
        if not (chosen := evident or options.get("date_order")):
            raise ambiguous_dates(table.name, example)
        return chosen

    def days(column: pa.Array, name: str) -> np.ndarray:
        ms = TimeParser(f"Column {name!r} of {table.name}", None, order).stamps(column).ms
        if (ms == NO_TIME).any():
            raise InputError(f"A row of {table.name} has no {name}. Give both, even for one day.")
        return ms // DAY_MS

    closures = []
    for starts, ends, *ids in batches:
        texts = as_text(joined_id(ids, ReadingLog())).to_pylist() if ids else [""] * len(starts)
        for first, last, text in zip(days(starts, "start"), days(ends, "end"), texts, strict=True):
            closures.append(Closure(date_text(first), date_text(last), text))
    for start, end, _ in closures:
        if end < start:
            raise InputError(f"A closure in {table.name} ends on {end}, before its start, {start}.")
    return closures
