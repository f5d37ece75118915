"""Telling the columns that hold readings from those that hold labels."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

import pyarrow as pa

from ..._errors import InputError
from ..._options.definitions import ReadingOptions
from ..._text import format_names
from ..._validation import MAX_POINTS
from ..log import ReadingLog
from ..options import FILE_COLUMN, id_columns
from ..table import Batch, Table
from .cells import as_text, drop_blank_rows
from .header import find_column
from .numbers import NA_STRINGS, common_unit, guess_number, is_string, is_text

_LABEL_NAME = re.compile(
    r"(?i)^(|unnamed.*|__.*index.*|index|no|nr|code|year|class|label|group"
    r"|total|sum|lat|lon|latitude|longitude|.*\bid|.*_id)$"
)
DATE_NAME = re.compile(r"(?i)date|day|datum|data|fecha|d[ií]a|jour|tag")
_CALENDAR_NAME = re.compile(r"(?i)^(month|week|weekday|day|hour|minute|record)$")
_CALENDAR_WORD = re.compile(
    r"\b(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?"
    r"|(nov|dec)(ember)?|(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?)\b|(?<=0) ?[ap]m\b"
)
_SAMPLE = 500


def name_template(name: str) -> str | None:
    """Return a name like ``h07``, ``1950`` or ``08:30`` with 0 for each number, if it has any."""
    if (number := guess_number(name)) == number:
        return "0"
    rest = _CALENDAR_WORD.sub("0", re.sub(r"\d+([.,]\d+)?", "0", name.casefold()))
    return rest if "0" in rest else None


def is_label_name(name: str) -> bool:
    return bool(name and _LABEL_NAME.match(name))


def find_grid_columns(names: Sequence[str], n_numeric: int) -> list[bool] | None:
    """Tell which names are part of a grid that the header spells out; None if it spells none."""
    templates = list(map(name_template, names))
    counts = Counter(filter(None, templates))
    found = [each is not None and counts[each] > 1 for each in templates]
    return found if sum(found) > max(2, n_numeric / 2) else None


class ColumnRoles:
    """A table's columns, judged by its first rows."""

    def __init__(self, table: Table, options: ReadingOptions) -> None:
        self._table, self._names, self._codes = table, table.columns, options["na_value"]
        names, everything = table.columns, range(len(table.columns))
        if len(names) > MAX_POINTS + 100:
            raise InputError(
                f"{table.name} has {len(names):,} columns; the limit is {MAX_POINTS:,} points."
            )
        nothing = [pa.array([], pa.string())] * len(names)
        batch = next(table.batches(everything, ReadingLog()), nothing)
        self.sample: Batch = drop_blank_rows([c[: 2 * _SAMPLE] for c in batch], names, ReadingLog())
        self.sample = [column[:_SAMPLE] for column in self.sample]
        unused = {i for i in everything if not names[i] and not any(self.texts(i))}
        self._headed = any(name for i, name in enumerate(names) if i not in table.partitions)
        if not self._headed:
            own = len(names) - len(table.partitions)
            unused = {i for i in unused if set(range(i, own)) <= unused}
        self.used = [i for i in everything if i not in unused]
        stated = [*options["label"], *id_columns(options)]
        self.stated = {find_column(name, names, table.name) for name in stated} | table.partitions

    def texts(self, place: int) -> list[str]:
        return list(as_text(self.sample[place]).to_pylist())

    def _holds_numbers(self, place: int) -> bool:
        column = self.sample[place]
        if not is_string(column):
            return not (pa.types.is_temporal(column.type) or pa.types.is_boolean(column.type))
        cells = [
            c for c in self.texts(place) if c.lower() not in NA_STRINGS and c not in self._codes
        ]
        return (
            not any(re.fullmatch(r"0\d+", cell) for cell in cells)
            and sum(map(is_text, cells)) <= len(cells) / 2
        )

    def _numeric(self) -> list[int]:
        return [
            i
            for i in self.used
            if not (self._headed and _LABEL_NAME.match(self._names[i])) and self._holds_numbers(i)
        ]

    def points_and_labels(self, log: ReadingLog) -> tuple[list[int], list[int]]:
        """Return the places of the columns of points and of labels, where each row is a curve."""
        names, numeric, table = self._names, self._numeric(), self._table.name
        # Where the header spells out a grid, a column such as "elevation" is a label, not a point.
        if pattern := find_grid_columns(names, len(numeric)):
            numeric = [i for i in numeric if pattern[i]]
            between = range(min(numeric, default=0), max(numeric, default=-1) + 1)
            numeric = [i for i in between if pattern[i]]
        points = [i for i in numeric if i not in self.stated]
        if len(points) < 2:
            raise InputError(
                f"{table} has under two columns of numbers, so its rows are not curves. For "
                "one reading a row, give --time and --value. "
                f"Its columns are {format_names(names)}."
            )
        labels = sorted(set(self.used) - set(points))
        plain = {0, *self.stated, *(i for i in labels if DATE_NAME.fullmatch(names[i]))}
        if doubtful := [i for i in labels if i not in plain and self._holds_numbers(i)]:
            listed = format_names(names[i] for i in doubtful)
            log.warn(f"These columns of {table} hold numbers, but were read as labels: {listed}.")
        return points, labels

    def series(self, axis: Collection[int], log: ReadingLog) -> dict[str, int]:
        """Return the place of each column of readings by its id, where each column is a series."""
        names, taken = self._names, {*axis, *self.stated}
        measured = {*self._numeric(), *(i for i in self.used if common_unit(self.sample[i]))}
        places = [i for i in sorted(measured - taken) if not _CALENDAR_NAME.match(names[i])]
        if others := [names[i] or i + 1 for i in self.used if i not in {*taken, *places}]:
            log.warn(
                f"These columns of {self._table.name} do not seem to hold readings, and were left "
                f"out: {format_names(others)}. Name them with --label to say so."
            )
        ids = [names[i] or str(i + 1) for i in places]
        if len(set(ids)) < len(ids):
            twice = Counter(ids).most_common(1)[0][0]
            raise InputError(
                f"{self._table.name} has two columns named {twice!r}. "
                "Names become ids, so give each its own."
            )
        if FILE_COLUMN in names and (files := self.texts(names.index(FILE_COLUMN))):
            ids = files[:1] if len(ids) == 1 else [f"{files[0]}/{name}" for name in ids]
        return dict(zip(ids, places, strict=True))

    def mostly_repeats(self, places: Collection[int]) -> bool:
        """Tell whether most rows agree with another in these columns, like a long table's times."""
        keys = list(zip(*map(self.texts, places), strict=True))
        return len(set(keys)) <= 0.6 * len(keys) and len(keys) > 3
