"""Warnings about curves that were read as asked, but probably not as meant."""

import itertools
import re
import shlex
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from .._errors import InputError
from .._options.definitions import ReadingOptions
from .._text import format_names
from .curve_block import CurveBlock
from .formats.base import Table
from .log import ReadingLog
from .options import FILE_COLUMN, id_columns, time_columns, uses_intervals
from .parsing.cells import as_text
from .parsing.columns import ColumnRoles, is_label_name, name_template
from .parsing.header import find_columns
from .parsing.numbers import guess_number
from .resample.spec import DAY_MS, ResampleSpec, duration_text
from .resample.spill import Readings, ReadingSpill

_SAMPLE = 2000
_AXIS_NAME = re.compile(
    r"(?i)^\W*(wave|wv?l\b|wn\b|lambda|λ|nm\b|freq|hz\b|cm.?-?1|raman|m/?z\b|ppm\b|energy|2.?theta|[xt]$)"
)
_END_NAME = re.compile(
    r"(?i)(?<![a-z])(end(ing|e|time|date)?|he|until|to|bis|fin)(?![a-z])"
    r"|(hour|hr|interval|period|time).?end"
)
_EDGE_COLUMNS = 3
_MOST_READINGS, _MOST_BATCHES = 20_000, 32  # For the search for several series.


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


def _roughness(values: np.ndarray, axis: int) -> float:
    steps = np.abs(np.diff(values[:_SAMPLE], axis=axis))
    return float(np.nansum(steps) / max(1, np.isfinite(steps).sum()))


def warn_if_transposed(
    table: Table, columns: ColumnRoles, values: np.ndarray, log: ReadingLog
) -> bool:
    """An axis runs down one of the first columns: by its name, its steps, or the curves' flow.

    Returns whether that is more likely than a column of labels.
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
    """Such as h0, h1, h10, h2, or h2, h1, h0. Falling numbers, or one new start, are meant so."""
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


def warn_of_hour_ending(
    table: Table, midnights: set[int], options: ReadingOptions, log: ReadingLog
) -> None:
    """For times that were read as the starts of their steps."""
    if options["hour_ending"] is not None or options["agg"] == "count" or uses_intervals(options):
        return
    names = [table.columns[place] for place in _places(table, _time_and_hour(options))]
    if ending := next(filter(_END_NAME.search, names), None):
        finding = f"Column {ending!r} is named like the end of a step"
    elif midnights == {0, 24}:
        finding = "The hours include both 0 and 24"
    else:
        return
    log.warn(
        f"{finding}, but each time was read as a start. If a time marks the end of its step, "
        "give --hour-ending; otherwise --hour-starting."
    )


def _time_and_hour(options: ReadingOptions) -> list[str]:
    return [*time_columns(options), *filter(None, [options["hour"]])]


def _places(table: Table, names: Sequence[str]) -> list[int]:
    return [find_columns(name, table.columns, table.name)[0] for name in names]


def _repeats_times(spill: ReadingSpill) -> bool:
    """Whether many times of an id have several different readings, in some sampled periods."""
    periods = sorted(spill.sizes())
    for period in {periods[i * (len(periods) - 1) // 2] for i in range(3)} if periods else ():
        records = spill.part(period, period).records()
        records = records[records.id % -(-len(records) // _MOST_READINGS) == 0]
        rows = pd.DataFrame(records.values).assign(id=records.id, ms=records.ms)
        repeats = rows.dropna().drop_duplicates().duplicated(["id", "ms"])
        if repeats.sum() > 2 and repeats.mean() > 0.1:
            return True
    return False


def _telling_column(table: Table, options: ReadingOptions) -> tuple[str, list[str]] | None:
    """A column, with its values, whose rows agree in time and id but hardly ever in it too."""
    keys = _places(table, [*_time_and_hour(options), *id_columns(options)])
    rows, others = pd.DataFrame(), set(range(len(table.columns)))
    others -= {*keys, *_places(table, options["value"])}
    batches = table.batches(range(len(table.columns)), ReadingLog()) if others else iter(())
    for batch in itertools.islice(batches, _MOST_BATCHES):
        texts = pa.table({str(i): as_text(column) for i, column in enumerate(batch)})
        texts = texts.to_pandas().rename(columns=int)
        times = (rows if len(rows) else texts)[keys[0]].unique()[:50]
        rows = pd.concat([rows, texts[texts[keys[0]].isin(times)]]).drop_duplicates()
        if (repeats := rows.duplicated(keys).sum()) > len(rows) / 10:
            left = {i: rows.duplicated([*keys, i]).sum() for i in sorted(others)}
            kinds = {i: rows[i].nunique() for i in left if left[i] <= repeats / 10}
            best = min(kinds, key=kinds.__getitem__, default=None)
            if best is not None and kinds[best] <= 2 * rows.groupby(keys).size().max():
                return table.columns[best], list(rows[best].unique())
            break
    return None


def check_series_apart(
    tables: Sequence[Table], spill: ReadingSpill, options: ReadingOptions, log: ReadingLog
) -> None:
    """Several series that are taken for one get a warning; registers get an error."""
    is_meant = options["duplicates"] == "keep" and not uses_intervals(options)
    if not options["value"] or options["agg"] == "count" or is_meant or not _repeats_times(spill):
        return
    if found := _telling_column(tables[0], options):
        ids = [name for name in (*id_columns(options), found[0]) if name != FILE_COLUMN]
        flags = " ".join(f"--id {shlex.quote(name)}" for name in ids)
        finding = (
            f"{tables[0].name} has several readings at each time, which column {found[0]!r} tells "
            f"apart: {format_names(found[1], 4)}. To keep the series apart, give {flags}"
        )
        if uses_intervals(options):
            raise InputError(f"{finding}.")
        log.warn(f"{finding}; to combine them by {options['agg']}, as now, --duplicates keep.")
    elif uses_intervals(options):
        log.warn(
            "Many times have several different readings. If they are of several meters, give "
            "--id; or --id-from-file, if each file is one."
        )


def warn_of_change_log(records: Readings, step_ms: int, log: ReadingLog) -> None:
    """For a plain mean. In a log of changes, how long a value holds goes with what it is."""
    for code in pd.unique(records.id[:_SAMPLE])[:5]:
        own = records[(records.id == code) & ~np.isnan(records.values[:, 0])]
        order = np.lexsort([own.ms, own.period])
        within = np.diff(own.period[order]) == 0
        held = np.diff(own.ms[order])[within].astype(np.float64)
        values, following = (own.values[order, 0][each][within] for each in np.s_[:-1, 1:])
        if len(values) < 20 or not held.all() or held.std() < held.mean() / 2:
            continue
        weights = np.minimum(held, step_ms) / np.minimum(held, step_ms).sum()
        bias = abs(weights @ values - values.mean())
        is_biased = bias > values.std() * max(0.25, 4 * np.sqrt(weights @ weights))
        shares = np.unique(values, return_counts=True)[1] / len(values)
        never_repeats = len(values) * (shares @ shares) > 10 and (values != following).all()
        if values.std() and (is_biased or never_repeats):
            log.warn(
                "The readings seem to be written only when they change, and a plain mean ignores "
                "how long each held. If so, give --agg time-mean."
            )
            return
