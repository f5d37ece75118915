"""The kind of container that results come in, and the attributes of those that are DataArrays."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from .._dask.blocks import Array, is_lazy, task
from .._io.arrays.open_curves import RECIPE_ATTRIBUTE

# These describe the readings, and would be false of a score.
_OF_READINGS = {
    *("units", "long_name", "standard_name", "cell_methods", "positive", "ancillary_variables"),
    *("valid_min", "valid_max", "valid_range", "actual_range", "_FillValue", "missing_value"),
    *("scale_factor", "add_offset", "flag_values", "flag_masks", "flag_meanings", "_Unsigned"),
    *("units_metadata", "GRIB_units", "coordinates", "calendar", "dtype"),
}
_LONG_NAMES = {
    "depth": "depth of the curve",
    "outlyingness": "outlyingness of the curve",
    "margin": "depth minus the outlier threshold",
    "p_value": "chance that an ordinary curve is as odd",
    "score": "strength of membership in the class",
    "direction": "direction in which the curve is most outlying",
    "contribution": "share of the outlyingness",
    "mei": "modified epigraph index",
    "mbd": "modified band depth",
    "mo": "mean directional outlyingness",
    "vo": "variation of directional outlyingness",
}
_WITHOUT_UNITS: dict[str, dict[Hashable, object]] = {
    "label": {
        "long_name": "outlier label",
        "flag_values": np.array([-1, 1]),
        "flag_meanings": "outlier ordinary",
    },
    "outlier": {"long_name": "whether the curve is an outlier"},
    "type": {"long_name": "type of outlier, or -1 for a curve that is not flagged"},
    "class": {"long_name": "class of the curve"},
    "view": {"long_name": "view in which the curve is oddest"},
    "odd_point": {"long_name": "index of the point that contributes most to an outlier"},
}


@dataclass(frozen=True)
class ArrayContainer:
    """Plain arrays, as for a table that has no index."""

    columns: pd.Index | None = None  # The names of the points, in a table.

    def per_curve(self, flat: Array, name: str) -> Any:
        return flat

    def per_column(self, values: Array, names: np.ndarray) -> Any:
        return values

    def one_curve(self, row: np.ndarray, name: Hashable) -> Any:
        return row

    def several_curves(self, rows: np.ndarray, index: pd.Index) -> Any:
        return rows


@dataclass(frozen=True)
class PandasContainer(ArrayContainer):
    index: pd.Index | None = None

    def per_curve(self, flat: Array, name: str) -> Any:
        return pd.Series(flat, self.index, name=name)

    def per_column(self, values: Array, names: np.ndarray) -> Any:
        return pd.DataFrame(values, self.index, names)

    def one_curve(self, row: np.ndarray, name: Hashable) -> Any:
        return pd.Series(row, self.columns, name=name)

    def several_curves(self, rows: np.ndarray, index: pd.Index) -> Any:
        return pd.DataFrame(rows, index, self.columns)


def _indexed(values: np.ndarray, part: pd.DataFrame, names: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(values, part.index, names)


@dataclass(frozen=True)
class DaskContainer(PandasContainer):
    """Results as Dask Series and DataFrames. ``index`` is empty, with only its type and name."""

    parts: Sequence[Delayed] = ()
    lengths: tuple[int, ...] = ()
    divisions: tuple[object, ...] = ()

    def per_curve(self, flat: Array, name: str) -> Any:
        return self.per_column(flat[:, None], np.array([name], object))[name]

    def per_column(self, values: Array, names: np.ndarray) -> Any:
        import dask.dataframe as dd

        lazy = values if is_lazy(values) else da.from_array(values, name=False)
        blocks = lazy.rechunk((self.lengths, -1)).to_delayed().ravel()
        parts = [task(_indexed, *pair, names) for pair in zip(blocks, self.parts, strict=True)]
        meta = pd.DataFrame(np.empty((0, len(names)), values.dtype), self.index, names)
        return dd.from_delayed(parts, meta, self.divisions, verify_meta=False)


@dataclass(frozen=True)
class FDataContainer(ArrayContainer):
    """Curves as scikit-fda's objects. Scores are plain arrays, as they are in scikit-fda."""

    sample: Any = None

    def one_curve(self, row: np.ndarray, name: Hashable) -> Any:
        return self.several_curves(row[None], pd.Index([name], tupleize_cols=False))

    def several_curves(self, rows: np.ndarray, index: pd.Index) -> Any:
        matrix = rows.reshape(len(rows), self.sample.dim_codomain, -1).swapaxes(1, 2)
        return self.sample.copy(data_matrix=matrix, sample_names=tuple(index))


def curve_attrs(source: Mapping[Hashable, object]) -> dict[Hashable, object]:
    """Return the attributes for a result in the units of the readings.

    What tells of their ingestion is left out.
    """
    return {k: v for k, v in source.items() if k != RECIPE_ATTRIBUTE and not isinstance(v, dict)}


def result_attrs(name: str, source: Mapping[Hashable, object]) -> dict[Hashable, object]:
    """Return the source's attributes, such as title or history, with a result's name and units."""
    kept = {key: value for key, value in curve_attrs(source).items() if key not in _OF_READINGS}
    if name in _LONG_NAMES:
        return {**kept, "long_name": _LONG_NAMES[name], "units": "1"}
    return {**kept, **_WITHOUT_UNITS.get(name, {})}
