"""Warnings about timed readings that were read as asked, but probably not as meant."""

import itertools
import os
import re
import shlex
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._errors import InputError
from ..._options.definitions import ReadingOptions
from ..._text import format_names
from ..curve_block import CurveBlock
from ..log import ReadingLog
from ..options import FILE_COLUMN, id_columns, time_and_hour_columns, uses_intervals
from ..parsing.cells import as_text
from ..parsing.header import find_columns
from ..periods import DAY_MS, ResampleSpec, duration_text
from ..table import Table
from .spill import Readings, ReadingSpill

_SAMPLE = 2000
_END_NAME = re.compile(
    r"(?i)(?<![a-z])(end(ing|e|time|date)?|he|until|to|bis|fin)(?![a-z])"
    r"|(hour|hr|interval|period|time).?end"
)
_LEAST_READINGS = 20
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


def warn_of_hour_ending(
    table: Table, midnights: set[int], options: ReadingOptions, log: ReadingLog
) -> None:
    """Warn if times that were read as the starts of their steps may mark the ends."""
    if options["hour_ending"] is not None or options["agg"] == "count" or uses_intervals(options):
        return
    names = [table.columns[place] for place in _places(table, time_and_hour_columns(options))]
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


def _places(table: Table, names: Sequence[str]) -> list[int]:
    return [find_columns(name, table.columns, table.name)[0] for name in names]


def _readings_at_a_time(spill: ReadingSpill) -> pd.Series | None:
    """Return how many different readings each time of an id has, if many times have several.

    Some periods are sampled, together with the next few if they are small.
    """
    sizes = spill.sizes()
    periods = sorted(sizes)
    for place in {i * (len(periods) - 1) // 2 for i in range(3)} if periods else ():
        count = np.clip(_LEAST_READINGS // sizes[periods[place]], 1, _LEAST_READINGS)
        records = spill.part(periods[place], periods[place : place + count][-1]).records()
        records = records[records.id % -(-len(records) // _MOST_READINGS) == 0]
        keys = {"id": records.id, "period": records.period, "ms": records.ms}
        rows = pd.DataFrame(records.values).assign(**keys).dropna().drop_duplicates()
        repeats = rows.duplicated(list(keys))
        if repeats.sum() > 2 and repeats.mean() > 0.1:
            return rows.groupby(list(keys)).size()
    return None


def _telling_column(table: Table, options: ReadingOptions) -> tuple[str, list[str]] | None:
    """Return the name and values of a column that tells apart rows of one time and id; or None."""
    keys = _places(table, [*time_and_hour_columns(options), *id_columns(options)])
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
    """Warn if several series seem to be taken for one.

    Raise an error instead if a column tells apart registers or series under ``--agg time-mean``, or
    if files of one name get one id.
    """
    is_meant = options["duplicates"] == "keep" and not uses_intervals(options)
    if not options["value"] or options["agg"] == "count" or is_meant:
        return
    if (counts := _readings_at_a_time(spill)) is None:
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
        return
    # In a log of events, some times have several rows too, but not all of them equally many.
    is_regular = counts.mode()[0] > 1 and (counts == counts.mode()[0]).mean() > 0.75
    if is_regular and options["id_from_file"] and options["overlap"] != "replace":
        _require_own_names(tables)
    if uses_intervals(options):
        log.warn(
            "Many times have several different readings. If they are of several meters, give "
            "--id; or --id-from-file, if each file is one."
        )
    elif is_regular and (len(tables) == 1 or options["id_from_file"]):
        log.warn(
            f"Most times have several different readings, which were combined by {options['agg']}. "
            "If the table has one series below another, put each in a file of its own, and give "
            "--id-from-file. If they belong together, give --duplicates keep."
        )


def _require_own_names(tables: Sequence[Table]) -> None:
    firsts: dict[str, str] = {}
    for table in tables:
        if (first := firsts.setdefault(os.path.basename(table.name), table.name)) != table.name:
            raise InputError(
                f"{first} and {table.name} get one id from their name, but most times have several "
                "readings. If each folder is a series, name the folders like id=A, and give "
                "--id id in place of --id-from-file. To combine them, give --duplicates keep."
            )


def warn_of_change_log(records: Readings, step_ms: int, log: ReadingLog) -> None:
    """Warn if readings that get a plain mean seem to be written only when they change.

    In a log of changes, how long a value holds goes with what it is.
    """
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
