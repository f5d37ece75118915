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

_FORMULA = re.compile(r"(?![+-]?\d+\.?\d*$)(\s*[=+\-@]|[\t\r])")


def rows_of(dataset: xr.Dataset, positions: np.ndarray, like: str) -> pd.DataFrame:
    """The curves at these flat positions of the variable ``like``: labels first, then values."""
    dims, order = dataset[like].dims, np.argsort(positions)
    places = dict(zip(dims, np.unravel_index(positions[order], dataset[like].shape), strict=True))
    columns: dict[Hashable, np.ndarray] = {
        dim: place for dim, place in places.items() if dim not in dataset.coords
    }
    for name in (*dataset.coords, *dataset.data_vars):
        variable = dataset[name].variable
        indexers = {dim: xr.Variable("row", places[dim]) for dim in variable.dims if dim in places}
        if len(indexers) == variable.ndim:
            values = (
                variable.isel(indexers).to_numpy()
                if len(positions)
                else np.empty(0, variable.dtype)
            )
            values = values.astype(object) if values.dtype.kind in "TU" else values
            columns[name] = np.broadcast_to(values, len(positions))
    return pd.DataFrame(columns).iloc[np.argsort(order)].reset_index(drop=True)


def _as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _csv(frame: pd.DataFrame, header: bool) -> bytes:
    text = {name: frame[name].map(_as_text) for name in frame if frame[name].dtype.kind in "OT"}
    safe = frame.copy()
    for name, cells in text.items():
        safe[name] = cells
    return str(
        safe.rename(columns=_as_text).to_csv(index=False, header=header, lineterminator="\r\n")
    ).encode()


def write_table(frames: Iterable[pd.DataFrame], location: Location) -> None:
    with location.open("wb") as file:
        if location.name.endswith(".csv"):
            for number, frame in enumerate(frames):
                file.write(_csv(frame, header=not number))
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
                columns = next(csv.reader(io.StringIO(file.readline(2**20).decode())), [column])
            else:
                columns = parquet.read_schema(file).names
    except (OSError, ValueError, csv.Error):
        columns = []
    if column not in columns:
        raise StoreError(
            f"{location} already holds something else. Choose another output, or remove it."
        )
