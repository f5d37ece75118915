"""Tables with a curve in each row, and labels in any other columns."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from .._dask.blocks import Array, task
from .._dask.execution import compute
from .._errors import InputError, warn_of_input
from .._io.formats.dataframe import series_frame, series_options
from .._io.ingest import ingest
from .._io.layouts.wide_diagnostics import warn_of_column_order
from .._io.log import ReadingLog
from .._io.parsing.cells import variable_name
from .._io.parsing.columns import find_grid_columns, is_label_name
from .._io.periods import DAY_MS, duration_text
from .._text import format_names, suggest
from .containers import ArrayContainer, DaskContainer, PandasContainer

_NAMES_AN_ID = re.compile(r"(?i)(.*[\W_])?id|_*index.*|unnamed.*|lat|lon|latitude|longitude")
_IF_LONG = "If each row is one reading, use rpd.ingest, with time= or argument=."
_FEW_COLUMNS, _HEAD_ROWS = 6, 1000
_ALONG_ROWS = (None, 1, -1, "t", "columns")


def _split_columns(frame: pd.DataFrame) -> np.ndarray:
    """Return a mask of the columns that are points; the others are labels."""
    kinds, names = list(frame.dtypes), list(map(str, frame.columns))
    numeric = np.array(list(map(pd.api.types.is_numeric_dtype, kinds)), bool)
    if numeric.all() and not any(isinstance(name, str) for name in frame.columns):
        return numeric
    pattern = find_grid_columns(names, int(numeric.sum()))
    apart = np.zeros(len(names), bool) if pattern is None else ~np.array(pattern)
    named = np.array(list(map(is_label_name, names)), bool)
    typed = [kind.kind == "M" or isinstance(kind, pd.CategoricalDtype) for kind in kinds]
    labels = np.where(numeric, apart & named, apart | named | np.array(typed, bool))
    if (unreadable := ~numeric & ~labels).any():
        raise InputError(
            f"These columns do not hold numbers: {format_names(frame.columns[unreadable])}. "
            "If each row is a curve, move labels to the index, or make them categorical. "
            + _IF_LONG
        )
    ids = np.array([bool(_NAMES_AN_ID.fullmatch(name)) for name in names], bool)
    for doubtful, verdict in (
        (numeric & labels & ~ids, "hold numbers, but were read as labels"),
        (~labels & (apart | ids), "look like labels, but were read as points of the curves"),
    ):
        if doubtful.any():
            warn_of_input(
                f"These columns {verdict}: {format_names(frame.columns[doubtful])}. Move labels to "
                "the index, or make them categorical; name points like the other columns."
            )
    log = ReadingLog()
    warn_of_column_order(
        [name for name, label in zip(names, labels, strict=True) if not label], "the table", log
    )
    for message in log.warnings:
        warn_of_input(message)
    if pattern is None and len(names) <= _FEW_COLUMNS and _is_long(frame[:_HEAD_ROWS], ~labels):
        warn_of_input(f"Each row was read as a curve, but the table looks long. {_IF_LONG}")
    return ~labels


def _is_long(head: pd.DataFrame, points: np.ndarray) -> bool:
    """Tell whether one column stays the same for runs of rows, while another rises within each."""
    rises = np.diff(_numbers(head, points), axis=0) > 0
    for place in range(head.shape[1] if len(head) > 20 else 0):
        stays = np.diff(pd.factorize(head.iloc[:, place])[0]) == 0
        if 0.6 < stays.mean() < 1 and (rises[stays].all(axis=0) & ~rises.all(axis=0)).any():
            return True
    return False


def curves_as_rows(frame: pd.DataFrame, dim: Hashable | None, *, lenient: bool) -> pd.DataFrame:
    """Return the table with a curve in each row.

    If each column is a curve, ``dim`` names the index or the column that they run along.
    """
    if dim in _ALONG_ROWS or dim == frame.columns.name:
        return frame
    if dim in (0, "index", frame.index.name):
        return frame.T
    if dim in frame.columns:
        return frame.set_index(dim).T
    if lenient:
        return frame
    names = [name for name in (frame.index.name, frame.columns.name) if name is not None]
    raise InputError(
        f"The table has no axis or column {dim!r}. {suggest(dim, [*names, 'index', 'columns'])}"
    )


def _numbers(frame: pd.DataFrame, points: np.ndarray) -> np.ndarray:
    return (frame if points.all() else frame.loc[:, points]).to_numpy(np.float64, na_value=np.nan)


def _labels(frame: pd.DataFrame, points: np.ndarray) -> dict[str, np.ndarray]:
    """Return the columns that are not points, and the index unless it only counts the rows."""
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    named = [(each.name, each) for each in levels if each.name or each.dtype.kind not in "iu"]
    found: dict[str, np.ndarray] = {}
    for name, column in [*frame.loc[:, ~points].items(), *named]:
        if is_dated := column.dtype.kind == "M":
            column = pd.DatetimeIndex(column).tz_localize(None)
        name = str(name or ("date" if is_dated else "label"))
        taken = ["curve", "t", *found]
        is_plain = isinstance(column.dtype, np.dtype)
        found[variable_name(name, taken) if name in taken else name] = column.to_numpy(
            None if is_plain else object
        )
    return found


def _labelled(values: Array, columns: pd.Index, labels: Mapping[str, Array]) -> xr.DataArray:
    coords = {name: ("curve", column) for name, column in labels.items()}
    return xr.DataArray(values, coords, ("curve", "t")).assign_coords(
        t=columns.to_flat_index().rename("t")
    )


def from_dataframe(
    frame: pd.DataFrame, *, indexed: bool
) -> tuple[np.ndarray, pd.DataFrame | xr.DataArray, ArrayContainer]:
    """Return a table's curves, what holds their labels, and the container for results."""
    frame = frame.infer_objects()
    points = _split_columns(frame)
    values, columns = _numbers(frame, points), frame.columns[points]
    columns = frame.columns if points.all() else columns.infer_objects()
    container = PandasContainer(columns, frame.index) if indexed else ArrayContainer(columns)
    source = frame if points.all() else _labelled(values, columns, _labels(frame, points))
    return values, source, container


def _label(part: pd.DataFrame, points: np.ndarray, name: str) -> np.ndarray:
    return _labels(part, points)[name]


def from_dask_dataframe(
    frame: Any, dim: Hashable | None
) -> tuple[da.Array, xr.DataArray, ArrayContainer]:
    """Return a Dask table's curves, what holds their labels, and the container for results.

    Only the partitions' lengths are computed.
    """
    head = frame._meta
    if dim not in _ALONG_ROWS and (dim in (0, "index", head.index.name) or dim in head.columns):
        raise InputError(f"A Dask DataFrame must have a curve in each row, not along {dim!r}.")
    points, parts = _split_columns(head), frame.to_delayed(optimize_graph=False)
    lengths = compute("Counting rows", *(task(len, part) for part in parts))

    def joined(function: Any, like: np.ndarray, *more: object) -> da.Array:
        blocks = (
            da.from_delayed(task(function, part, points, *more), (n, *like.shape[1:]), like.dtype)
            for part, n in zip(parts, lengths, strict=True)
        )
        return da.concatenate(list(blocks))

    values, columns = joined(_numbers, _numbers(head, points)), head.columns[points]
    labels = {name: joined(_label, like, name) for name, like in _labels(head, points).items()}
    container = DaskContainer(columns, head.index, parts, lengths, frame.divisions)
    return values, _labelled(values, columns, labels), container


def days_of_series(series: pd.Series) -> pd.DataFrame:
    """Cut a series into a curve for each day, at the pace of the readings."""
    options = series_options(series, {})
    times = series_frame(series)[options["time"]]
    times = times.dt.to_timestamp() if isinstance(times.dtype, pd.PeriodDtype) else times
    pace = times.drop_duplicates().sort_values().diff().median()
    step = 0 if pd.isna(pace) else 1000 * round(pace.total_seconds())
    if not 0 < step < DAY_MS or DAY_MS % step:
        raise InputError(
            f"A Series is cut into days, but its readings come every {pace}, which does not divide "
            "a day. Cut it with rpd.ingest(series, period=..., step=...), and pass the result."
        )
    curves = ingest(series, step=duration_text(step))
    index = curves.date.to_index()
    if options["id"] is not None:
        index = pd.MultiIndex.from_arrays([curves.id.to_numpy().astype(object), index])
        index = index.rename(["id", "date"])
    return pd.DataFrame(curves.to_numpy(), index, curves.t.to_index())
