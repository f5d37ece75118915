"""Other libraries' objects. They are known by what they offer, so none has to be installed."""

import sys
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from .._errors import InputError


def is_dask_frame(data: object) -> bool:
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame)


def is_arrow_table(data: object) -> bool:
    """Tell whether this is a table for Arrow to read, such as one of pyarrow, polars or DuckDB."""
    if isinstance(data, pd.DataFrame) or is_dask_frame(data):
        return False
    kind = type(data)
    streams = hasattr(kind, "__arrow_c_stream__") or hasattr(kind, "collect_schema")
    return streams and (hasattr(kind, "columns") or hasattr(kind, "schema"))


def _for_pandas(kind: pa.DataType) -> pa.DataType:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return pa.large_string() if pa.types.is_string_view(kind) else kind


def _narrowed(data: Any) -> Any:
    """Cast a polars table's integers of 128 bits, which Arrow lacks, to 64 bits.

    A column that 64 bits cannot hold becomes text, with every digit.
    """
    polars = sys.modules.get("polars")
    if polars is None or not isinstance(data, polars.DataFrame):
        return data
    for name in [name for name, kind in data.schema.items() if str(kind).endswith("Int128")]:
        narrow = data[name].cast(polars.Int64, strict=False)
        fits = narrow.null_count() == data[name].null_count()
        data = data.with_columns(narrow if fits else data[name].cast(polars.String))
    return data


def arrow_frame(data: Any, *, keep_types: bool = False) -> pd.DataFrame:
    """Convert a table that Arrow can read to a pandas DataFrame.

    ``keep_types`` keeps Arrow's own types, in which a long id beside a null loses no digit.
    """
    table = pa.table(_narrowed(data if hasattr(data, "__arrow_c_stream__") else data.collect()))
    for place, column in enumerate(table.columns):
        if pa.types.is_dictionary(column.type):  # Arrow cannot decode one of string views.
            column = column.cast(pa.dictionary(pa.int32(), _for_pandas(column.type)))
        as_float = pa.types.is_decimal(column.type) and not keep_types
        column = column.cast(pa.float64() if as_float else _for_pandas(column.type))
        table = table.set_column(place, table.column_names[place], column)
    if keep_types:  # pandas' own notes on the table would bring its types back.
        return table.to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True)
    return table.to_pandas(date_as_object=False)


def is_functional_data(data: object) -> bool:
    """Tell whether this is one of scikit-fda's samples of functions."""
    return hasattr(type(data), "dim_codomain") and hasattr(type(data), "dim_domain")


def require_curves(data: Any) -> None:
    name = type(data).__name__
    if data.dim_domain != 1:
        raise InputError(f"The {name} holds functions of {data.dim_domain} arguments, not curves.")


def functional_array(data: Any) -> xr.DataArray:
    """Convert an ``FDataGrid`` to an array on (curve, t), or on (curve, channel, t)."""
    require_curves(data)
    if not hasattr(data, "data_matrix"):
        raise InputError(f"An {type(data).__name__} has no grid. Convert it with .to_grid().")
    argument, names = data.argument_names[0], data.coordinate_names
    t = ("t", data.grid_points[0], {"long_name": argument} if argument else {})
    array = xr.DataArray(np.moveaxis(data.data_matrix, 2, 1), {"t": t}, ("curve", "channel", "t"))
    if any(name is not None for name in data.sample_names):
        array.coords["label"] = ("curve", np.array(list(map(str, data.sample_names)), object))
    if len(names) == 1:
        return array.squeeze("channel").rename(names[0])
    return array.assign_coords(channel=list(names)) if all(names) else array
