"""Warnings about a wide table whose columns were probably not read as meant."""

import re
import shlex
from collections.abc import Sequence

import numpy as np

from ..._text import format_names
from ..log import ReadingLog
from ..parsing.columns import ColumnRoles, is_label_name, name_template
from ..parsing.numbers import guess_number
from ..table import Table

_AXIS_NAME = re.compile(
    r"(?i)^\W*(wave|wv?l\b|wn\b|lambda|λ|nm\b|freq|hz\b|cm.?-?1|raman|m/?z\b|ppm\b|energy|2.?theta|[xt]$)"
)
_EDGE_COLUMNS = 3
_SAMPLE = 2000


def _like_label(column: np.ndarray, inner: np.ndarray) -> bool:
    """Tell whether a column looks like a class, a counter or a stamp.

    It then holds whole numbers, while the curves go on in another manner in ``inner``.
    """
    column, inner = column[~np.isnan(column)], inner[~np.isnan(inner)]
    if len(column) < 4 or not len(inner) or (column % 1).any() or not column.any():
        return False
    counter = (np.diff(column) == 1).all() and not (np.diff(inner) == 1).all()
    stamp = np.abs(column).min() > max(1e5, 1000 * np.abs(inner).max())
    few = len(np.unique(column)) <= len(np.unique(inner)) / 4
    return bool(counter or stamp or few or (inner % 1 != 0).mean() > 0.5)


def warn_of_label_columns(
    values: np.ndarray, columns: Sequence[tuple[int, str]], table: str, log: ReadingLog
) -> None:
    """Warn of the points at either end of the curves that look like labels.

    ``columns`` has the place and the name of each point.
    """
    values, places = values[:_SAMPLE], list(range(len(columns)))
    for edge in (places, places[::-1]) if len(places) > _EDGE_COLUMNS + 1 else ():
        outer = edge[:_EDGE_COLUMNS]
        # Counts are few and whole at night; a label differs from its very neighbour.
        breaks = [
            n for n, i in enumerate(outer) if _like_label(values[:, i], values[:, edge[n + 1]])
        ]
        for i in outer[: max(breaks, default=-1) + 1]:
            place, name = columns[i]
            if _like_label(values[:, i], values[:, edge[max(breaks) + 1]]):
                log.warn(
                    f"Column {name or place + 1} of {table} looks like a class or a stamp, but "
                    f"was read as a point. If it is no reading, give --label {place + 1}."
                )


def _roughness(values: np.ndarray, axis: int) -> float:
    steps = np.abs(np.diff(values[:_SAMPLE], axis=axis))
    return float(np.nansum(steps) / max(1, np.isfinite(steps).sum()))


def warn_if_transposed(
    table: Table, columns: ColumnRoles, values: np.ndarray, log: ReadingLog
) -> bool:
    """Warn if an axis seems to run down one of the first columns.

    The signs are its name, its steps, and the curves' flow. Return whether an axis is more likely
    than a column of labels.
    """
    flows_down = _roughness(values[:, 1:], 0) < _roughness(values[:, 1:], 1) / 4
    for place, name in enumerate(table.columns[:_EDGE_COLUMNS]):
        column = np.array([guess_number(text) for text in columns.texts(place)])
        steps = np.diff(column)
        if len(steps) < 4 or not ((steps > 0).all() or (steps < 0).all()):
            continue
        free = not place and place not in columns.stated and not is_label_name(name)
        even = np.allclose(steps, steps[0], rtol=0.05)
        counts_rows = even and steps[0] == 1 and (column[0] in (0, 1) or is_label_name(name))
        if _AXIS_NAME.match(name) or (
            even and ((free and abs(steps[0]) != 1) or (flows_down and not counts_rows))
        ):
            log.warn(
                f"Each row of {table.name} was read as a curve, but column {name or place + 1} "
                f"looks like an axis. If each column is a curve, give --along "
                f"{shlex.quote(name) if name else place + 1}."
            )
            return flows_down or bool(_AXIS_NAME.match(name))
    return False


def warn_of_column_order(header: Sequence[str], table: str, log: ReadingLog) -> None:
    """Warn if the numbers in a header are out of order, as in h0, h1, h10, h2, or h2, h1, h0.

    Plain numbers that fall, or one new start, are meant so.
    """
    templates = set(map(name_template, header))
    pattern = r"-?\d+(?:[.,]\d+)?" if templates == {"0"} else r"\d+"
    numbers = [re.findall(pattern, name) for name in header]
    if len(templates) > 1 or any(len(found) != 1 for found in numbers):
        return
    positions = [guess_number(found[0]) for found in numbers]
    falls = (np.diff(positions, append=positions[0]) < 0).sum()
    is_reversed = falls == len(header) - 1
    if falls > 1 and not (is_reversed and templates == {"0"}):
        log.warn(
            f"The points of {table} were read in the order of its columns, which seems "
            f"{'reversed' if is_reversed else 'scrambled'}: {format_names(header, 5)}. "
            "If so, sort the columns."
        )
