"""Warnings about curves that were read as asked, but probably not as meant."""

import re
from collections.abc import Sequence

import numpy as np

from .._options.definitions import ReadingOptions
from .._text import format_names
from .curve_block import CurveBlock
from .log import ReadingLog
from .parsing.columns import name_template
from .parsing.numbers import guess_number
from .resample.spec import DAY_MS, ResampleSpec, duration_text

_SAMPLE = 2000
_AXIS_NAME = re.compile(
    r"(?i)^\W*(wave|lambda|λ|nm\b|freq|hz\b|cm.?-?1|raman|m/?z\b|ppm\b|energy|2.?theta|[xt]$)"
)
_EDGE_COLUMNS = 3


def warn_of_resampling(block: CurveBlock, options: ReadingOptions, log: ReadingLog) -> None:
    values, spec = block.cells["value"][:_SAMPLE], ResampleSpec.from_options(options)
    values = values.reshape(-1, spec.points)
    rises = np.diff(values)
    rising = ((rises > 0).sum(axis=1) >= 5) & ~(rises < 0).any(axis=1)
    if options["agg"] != "count" and not options["cumulative"] and rising.mean() > 0.5:
        log.warn(
            "Within most curves the readings never fall, like a register's. "
            "If they are running totals, give --cumulative."
        )
    known = ~np.isnan(values)
    if options["missing"] == "zero" or (known.mean(axis=1) >= 0.75).mean() > 0.5:
        return
    curves, points = np.nonzero(known)
    spacings = np.diff(points)[np.diff(curves) == 0]
    pace = int(np.median(spacings)) * spec.step_ms if len(spacings) else 0
    if pace > spec.step_ms:
        step = "1mo" if 28 * DAY_MS <= pace <= 31 * DAY_MS else duration_text(pace)
        log.warn(
            f"Readings come about every {step}, so with --step {options['step']} most points "
            f"are gaps. Give --step {step}."
        )


def _like_label(column: np.ndarray, inner: np.ndarray) -> bool:
    """Whole numbers, where the curves go on in another manner: a class, a counter or a stamp."""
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
    """``columns`` has the place and the name of each point."""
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


def warn_if_transposed(name: str, first_column: np.ndarray, table: str, log: ReadingLog) -> None:
    steps = np.diff(first_column)
    if len(steps) < 4 or not ((steps > 0).all() or (steps < 0).all()):
        return
    even = np.allclose(steps, steps[0], rtol=0.05) and abs(steps[0]) != 1
    if even or _AXIS_NAME.match(name):
        log.warn(
            f"Each row of {table} was read as a curve, but its first column looks like an axis. "
            f"If each column is a curve, give --along {name or 1}."
        )


def warn_of_column_order(header: Sequence[str], table: str, log: ReadingLog) -> None:
    """Such as h0, h1, h10, h2. A run that falls, or that starts over once, is meant so."""
    templates = set(map(name_template, header))
    pattern = r"-?\d+(?:[.,]\d+)?" if templates == {"0"} else r"\d+"
    numbers = [re.findall(pattern, name) for name in header]
    if len(templates) > 1 or any(len(found) != 1 for found in numbers):
        return
    positions = [guess_number(found[0]) for found in numbers]
    if 1 < (np.diff(positions, append=positions[0]) < 0).sum() < len(header) - 1:
        log.warn(
            f"The points of {table} were read in the order of its columns, which seems "
            f"scrambled: {format_names(header, 5)}. If so, sort the columns."
        )
