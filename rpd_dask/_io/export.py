"""Results as files for others: CSV that a spreadsheet will not run, Parquet, or NetCDF."""

import csv
import io
import re
import shutil
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr
from pyarrow import parquet

from .._dask.scratch_folder import ScratchFolder
from .._errors import InputError, StoreError
from .location import Location
from .store.format import require_free_store, to_storable, write_store

TABLE_SUFFIXES = (".csv", ".parquet")
_FORMULA = re.compile(r"(?![+-]?\d+\.?\d*$)(\s*[=+\-@]|[\t\r])")

_MARK = "rpd_dask_results"


def require_free_output(target: Location, kind: str, column: str) -> None:
    """Refuse to overwrite anything but earlier results: of this kind, or with this column."""
    if target.name.endswith(".zarr"):
        require_free_store(target, kind)
    elif target.name.endswith(".nc"):
        _require_free_netcdf(target, kind)
    elif target.name.endswith(TABLE_SUFFIXES):
        require_free_table(target, column)
    else:
        raise InputError(
            f"The output must end in .zarr, .nc, .csv or .parquet, unlike {target.name!r}."
        )


def write_dataset(results: xr.Dataset, location: Location, kind: str) -> None:
    """Write results as NetCDF or Zarr, according to the name of the location."""
    write = _write_netcdf if location.name.endswith(".nc") else write_store
    write(results, location, kind)


def _as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def widen_floats(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with each float32 or float16 as the decimal that it stands for.

    A plain cast makes 0.5895 0.5895000100135803.
    """
    wide = frame.copy()
    for name in frame.select_dtypes(["float16", "float32"]):
        wide[name] = frame[name].to_numpy().astype(str).astype(float)
    return wide


def to_safe_csv(frame: pd.DataFrame, *, header: bool) -> bytes:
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
                file.write(to_safe_csv(frame, header=not number))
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


def _write_netcdf(dataset: xr.Dataset, location: Location, kind: str) -> None:
    dataset = to_storable(dataset).compute().assign_attrs({"Conventions": "CF-1.8", _MARK: kind})
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind == "T":
            dataset[name] = variable.astype(object)
    # HDF5 seeks, which a remote file cannot; and xarray would ask a cluster for a lock.
    with ScratchFolder() as folder, dask.config.set(scheduler="threads"):
        dataset.to_netcdf(f"{folder}/file.nc", engine="h5netcdf")
        with open(f"{folder}/file.nc", "rb") as written, location.open("wb") as file:
            shutil.copyfileobj(written, file)


def _require_free_netcdf(location: Location, kind: str) -> None:
    """Refuse to overwrite anything but earlier results of this kind."""
    if not location.exists():
        return
    with (
        suppress(IsADirectoryError, ValueError),
        location.open() as file,
        xr.open_dataset(file, engine="h5netcdf", decode_cf=False) as earlier,
    ):
        if earlier.attrs.get(_MARK) == kind:
            return
    raise StoreError(
        f"{location} already holds something else. Choose another output, or remove it."
    )


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Return rows as JSON values: dates as text, and null for what is missing or infinite."""
    columns = {}
    for name, column in widen_floats(table).items():
        if column.dtype == object:  # Numbers with gaps among them.
            kind = pd.api.types.infer_dtype(column)
            column = (
                column.convert_dtypes() if kind in ("integer", "floating", "boolean") else column
            )
        plain = column if column.dtype.kind in "biuf" else column.astype(str)
        known = column.notna() & (
            ~column.isin([np.inf, -np.inf]) if column.dtype.kind == "f" else True
        )
        columns[str(name)] = plain.astype(object).where(known, None)
    return list(pd.DataFrame(columns).to_dict("records"))
