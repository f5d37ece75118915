"""Tables of results, as CSV that a spreadsheet will not run, or as Parquet."""

import csv
import io
import re
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr
from pyarrow import parquet

from .._errors import StoreError
from .location import Location

_STRETCH = 2**19
_FORMULA = re.compile(r"(?![+-]?\d+\.?\d*$)(\s*[=+\-@]|[\t\r])")


def values_at(variable: xr.Variable, rows: np.ndarray) -> np.ndarray:
    """Rows in any order. Zarr reads stretches of them much faster than it picks single ones."""
    if not len(rows):
        return np.empty((0, *variable.shape[1:]), variable.dtype)
    if (np.diff(rows) < 0).any():
        ordered, places = np.unique(rows, return_inverse=True)
        return values_at(variable, ordered)[places]
    chunk = variable.encoding.get("chunks", (_STRETCH,))[0]
    starts = np.flatnonzero((np.diff(rows // chunk) > 1) | (np.diff(rows // _STRETCH) > 0)) + 1
    parts = [
        variable[some[0] : some[-1] + 1].to_numpy()[some - some[0]]
        for some in np.split(rows, starts)
    ]
    return np.concatenate([p.astype(object) if p.dtype.kind in "TU" else p for p in parts])


def column_of(dataset: xr.Dataset, name: Hashable, positions: np.ndarray, like: str) -> np.ndarray:
    """A label or a value, at these flat positions of the variable ``like``."""
    places = np.unravel_index(positions, dataset[like].shape)
    by_dim, variable = dict(zip(dataset[like].dims, places, strict=True)), dataset[name].variable
    if variable.ndim == 1:
        return values_at(variable, by_dim[variable.dims[0]])
    if not len(positions):
        return np.empty(0, object if variable.dtype.kind in "TU" else variable.dtype)
    values = variable.isel({dim: xr.Variable("row", by_dim[dim]) for dim in variable.dims}).data
    values = np.broadcast_to(values, len(positions))
    return values.astype(object) if values.dtype.kind in "TU" else values


def rows_of(dataset: xr.Dataset, positions: np.ndarray, like: str) -> pd.DataFrame:
    """The curves at these flat positions of the variable ``like``: labels first, then values."""
    dims = dataset[like].dims
    names = [*(dim for dim in dims if dim not in dataset.coords), *dataset.coords, *dataset]
    names = [name for name in names if set(dataset[name].dims) <= set(dims)]
    return pd.DataFrame({name: column_of(dataset, name, positions, like) for name in names})


def _as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def csv_of(frame: pd.DataFrame, *, header: bool) -> bytes:
    safe = frame.copy()
    for name in (name for name in frame if frame[name].dtype.kind in "OT"):
        cells = frame[name].to_numpy(object)
        formulas = {cell: text for cell in set(cells) if (text := _as_text(cell)) is not cell}
        if formulas:
            safe[name] = pd.Series(
                [formulas.get(cell, cell) for cell in cells], frame.index, object
            )
    return str(
        safe.rename(columns=_as_text).to_csv(index=False, header=header, lineterminator="\r\n")
    ).encode()


def write_table(frames: Iterable[pd.DataFrame], location: Location) -> None:
    with location.open("wb") as file:
        if location.name.endswith(".csv"):
            for number, frame in enumerate(frames):
                file.write(csv_of(frame, header=not number))
            return
        tables = (pa.Table.from_pandas(frame, preserve_index=False) for frame in frames)
        first = next(tables)
        with parquet.ParquetWriter(file, first.schema) as writer:
            writer.write_table(first)
            for table in tables:
                writer.write_table(table.cast(first.schema))


def require_free_table(location: Location, column: str) -> None:
    """Refuse to overwrite anything but an earlier table of results, known by a column."""
    if not location.exists():
        return
    try:
        with location.open() as file:
            if location.name.endswith(".csv"):
                header = file.read(2**20).partition(b"\n")[0].decode()
                columns = next(csv.reader(io.StringIO(header)), [column])
            else:
                columns = parquet.read_schema(file).names
    except (IsADirectoryError, ValueError, csv.Error):
        columns = []
    if column not in columns:
        raise StoreError(
            f"{location} already holds something else. Choose another output, or remove it."
        )
