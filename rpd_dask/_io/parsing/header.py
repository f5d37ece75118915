"""Finding the header in the first rows of a table."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..._errors import InputError
from ..._options.definitions import ReadingOptions
from ..._text import suggest
from ..options import FILE_COLUMN, id_columns, time_and_hour_columns, time_columns
from ..table import TextRows
from .numbers import guess_number, is_text

_LIKE_TIME = re.compile(
    r"\d[-/.:]\d+[-/.:]\d|\d:\d\d|^\d{4}-\d\d|\d[- ]?[a-z]{3,9}[- ]?\d\d|\d, \d{4}", re.I
)
_DIGITS = re.compile(r"[-\d.:]+")
_MAX_NOTE_ROWS = 6


def normalize_name(name: str) -> str:
    name = unicodedata.normalize("NFKC", name).casefold().lstrip("# ")
    return " ".join(name.replace("_", " ").split())


def is_position(name: str) -> bool:
    return name.isascii() and name.isdigit()


def find_columns(name: str, columns: Sequence[str], table: str) -> list[int]:
    """Return the places of the columns with this name, or else of the one at this position from 1.

    Letter case and stray spaces do not matter, unless they tell two columns apart.
    """
    matches = [i for i, column in enumerate(columns) if column == name]
    matches = matches or [
        i for i, column in enumerate(columns) if normalize_name(column) == normalize_name(name)
    ]
    if not matches and is_position(name) and 1 <= int(name) <= len(columns):
        return [int(name) - 1]
    if not matches:
        named = suggest(name, filter(None, columns))
        advice = named if any(columns) else f"Give a position from 1 to {len(columns)}."
        raise InputError(f"{table} has no column {name!r}. {advice}")
    return matches if name else matches[:1]  # Trailing separators make further nameless ones.


def same_name_error(name: str, places: Sequence[int], table: str) -> InputError:
    return InputError(
        f"{table} has {len(places)} columns named {name!r}. "
        f"Give the position of the one you mean: {' or '.join(str(i + 1) for i in places)}."
    )


def find_column(name: str, columns: Sequence[str], table: str) -> int:
    if len(matches := find_columns(name, columns, table)) > 1:
        raise same_name_error(name, matches, table)
    return matches[0]


def count_filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def usual_width(rows: TextRows) -> tuple[int, int]:
    """Return the commonest number of cells in a row, and how many rows have it."""
    widths = Counter(len(row) for row in rows if count_filled(row))
    return max(widths.items(), key=lambda pair: pair[::-1], default=(0, 0))


def row_with(names: Sequence[str], rows: TextRows) -> int | None:
    wanted = {normalize_name(name) for name in names}
    return next(
        (i for i, row in enumerate(rows) if wanted and wanted <= set(map(normalize_name, row))),
        None,
    )


def first_full_row(rows: TextRows) -> int:
    """Return the place of the first row that has over half as many filled cells as the fullest.

    Titles and notes above a table fill few of its columns.
    """
    widest = max(map(count_filled, rows), default=0)
    return next((i for i, row in enumerate(rows) if count_filled(row) > widest / 2), 0)


def is_comment(row: Sequence[str]) -> bool:
    return bool(row and re.match(r"#+(\D|$)", row[0]))


def leading_comments(rows: TextRows) -> int:
    """Return how many rows at the top are comments, such as an instrument's settings.

    The last one is left if it may be the header, as it alone is as wide as the data.
    """
    count = next((i for i, row in enumerate(rows) if count_filled(row) and not is_comment(row)), 0)
    width = usual_width(rows[count:])[0]
    for place, row in enumerate(rows[:count]):
        is_setting = bool(row and re.search("[=:]", row[0]))
        if len(row) == width > 1 and not is_setting and not any(map(is_text, row[1:])):
            return place  # An id such as #A1, or points that are named by numbers.
    wide = [place for place, row in enumerate(rows[:count]) if len(row) == width]
    names = rows[wide[-1]] if wide else [":"]
    may_be_header = wide[-1:] == [count - 1] and not re.search("[=:]", names[0])
    if may_be_header and any(map(looks_like_data, rows[count])):
        return count - 1
    return count


def _has_titles_of_pairs(rows: TextRows) -> bool:
    """Tell whether the first row has a title for each repeat of the header that is the second."""
    if len(rows) < 2 or len(rows[1]) < 4 or count_filled(rows[0][:2]) != 1:
        return False
    first, second, *others = rows[1]
    return is_text(first) and is_text(second) and first != second and first in others


def _with_titles(names: list[str], above: Sequence[str], along: str) -> list[str]:
    """Name the columns of a header that repeats, such as x, y, x, y, by the titles above it.

    The first of each group keeps its name.
    """
    starts = [place for place, name in enumerate(names) if name == names[0]]
    size = starts[1] if len(starts) > 1 else 0
    if size < 2 or any(names[start : start + size] != names[:size] for start in starts):
        return names
    titled = list(names)
    for number, start in enumerate(starts, 1):
        title = next(filter(None, map(str.strip, above[start : start + size])), "")
        if title in ("", along):  # A position must not be taken for this name.
            title = f"{names[1]} {title or number}"
        for place in range(start + 1, start + size):
            titled[place] = title if size == 2 else f"{title}/{names[place]}"
    return titled


def looks_like_time(cell: str) -> bool:
    return bool(_LIKE_TIME.search(cell))


def looks_like_data(cell: str) -> bool:
    return looks_like_time(cell) or not np.isnan(guess_number(cell))


def leading_notes(rows: TextRows) -> int:
    """Return how many rows under a header give units or formats: words, where data follows."""
    if not rows or not any(is_text(cell) and not looks_like_time(cell) for cell in rows[0]):
        return 0
    later = [row for row in rows[1:30] if count_filled(row)][-10:]
    places = [
        i
        for i in range(max(map(len, later), default=0))
        if sum(i < len(row) and looks_like_data(row[i]) for row in later) > len(later) / 2
    ]
    for count, row in enumerate(rows[:_MAX_NOTE_ROWS]):
        cells = [row[i] for i in places if i < len(row)]
        words = sum(is_text(cell) and not re.match(r"\W*\d\d*[.,]\d", cell) for cell in cells)
        if any(map(looks_like_time, cells)) or words <= 3 * sum(map(looks_like_data, cells)):
            return count
    return 0


def starts_with_header(rows: TextRows, table: str) -> bool:
    """Tell whether the first row of a wide table names the points, and is not yet a curve."""
    rows = [row for row in rows if count_filled(row)][:50]
    width = max(map(len, rows))
    numbers = np.array([[*map(guess_number, row), *[np.nan] * (width - len(row))] for row in rows])
    numeric = np.isfinite(numbers[1:]).any(axis=0)
    named = [i for i in np.flatnonzero(numeric & np.isnan(numbers[0])).tolist() if i < len(rows[0])]
    if len(rows) == 1 or any(is_text(rows[0][i]) for i in named):
        return True

    def monotone(row: np.ndarray) -> bool:
        steps = np.diff(row[numeric & np.isfinite(numbers[0])])
        return bool((steps > 0).all() or (steps < 0).all())

    first = numbers[0][numeric & np.isfinite(numbers[0])]
    if len(first) > 5 and (np.diff(np.sort(first)) == 1).all():  # Such as 1, 2, ..., 23, 0.
        return True
    if not monotone(numbers[0]):
        return False
    steps = np.diff(first)
    if len(steps) > 2 and np.allclose(steps, steps[0], rtol=0.01):
        return True
    if len(steps) > 4 and not any(map(monotone, numbers[1:])):
        return True
    raise InputError(
        f"It is ambiguous whether the first row of {table} is a header or a curve. "
        "Say so with --header or --no-header."
    )


def named_columns(options: ReadingOptions) -> list[str]:
    """Return the column names in the options, which mark the header's row."""
    names = (
        *time_and_hour_columns(options),
        *(name for name in id_columns(options) if name != FILE_COLUMN),
        *(options["along"], options["argument"]),
        *(*options["value"], *options["label"]),
    )
    return [name for name in names if name and not is_position(name)]


def find_header(
    head: TextRows, options: ReadingOptions, name: str
) -> tuple[list[str], int, TextRows]:
    """Return the column names, the number of rows before the data, and notes under the header."""
    if not any(map(count_filled, head)):
        raise InputError(f"{name} is empty.")
    names, times = named_columns(options), time_columns(options)
    place = row_with(names, head)
    has_header = place is not None or options["header"]
    if place is None:
        place = leading_comments(head)
        place += first_full_row(head[place:])
        place += options["along"] is not None and _has_titles_of_pairs(head[place : place + 2])
    if not has_header and options["header"] is None:
        first = head[place]
        axis = times[0] if times else options["along"] or options["argument"]
        if axis is not None and is_position(axis) and 0 < int(axis) <= len(first):
            has_header = not looks_like_data(first[int(axis) - 1])
        else:
            has_header = axis is not None or starts_with_header(head[place:], name)
    if not has_header:
        return [""] * max(map(len, head[place:])), place, ()
    end = place + 1 + leading_notes(head[place + 1 :])
    columns = [cell.strip() for cell in head[place]]
    # As in "# 400, 405" or "# h0, h1", where the mark is no part of the first point's name.
    first = columns[0].lstrip("# ") if columns else ""
    if first and len(columns) > 1 and _DIGITS.sub("", first) == _DIGITS.sub("", columns[1]):
        columns[0] = first
    if options["along"] is not None:
        columns = _with_titles(columns, head[place - 1] if place else (), options["along"])
    return columns, end, head[place + 1 : end]
