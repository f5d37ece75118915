"""Lists of curves that do not share one grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError, warn_of_input
from .._io.interop import is_functional_data, require_curves
from .._io.layouts.own_grids import IrregularCurves, report_losses

RaggedCurves = tuple[list[np.ndarray] | None, list[np.ndarray]]  # Positions, if known, and values.


def _flat_numbers(values: object) -> np.ndarray | None:
    try:
        array = np.asarray(values, np.float64)
    except (TypeError, ValueError):
        return None
    return array if array.ndim == 1 else None


def _all_flat(items: Sequence[object]) -> list[np.ndarray] | None:
    arrays = [array for array in map(_flat_numbers, items) if array is not None]
    return arrays if len(arrays) == len(items) else None


def _from_pairs(items: Sequence[Any]) -> RaggedCurves | None:
    """Read each item as ``(positions, values)``, or return None if they are not such pairs.

    Those that make one array may be two channels instead.
    """
    positions, values = (_all_flat([item[side] for item in items]) for side in (0, 1))
    if positions is None or values is None or list(map(len, positions)) != list(map(len, values)):
        return None
    rising = all((np.diff(each) > 0).all() for each in positions)
    return (positions, values) if rising or len(set(map(len, values))) > 1 else None


def _own_positions(items: Sequence[Any], *, equally_long: bool) -> list[np.ndarray] | None:
    """Return the positions of each curve's points, from its index.

    Return None if that only numbers rows, or if the curves are in step anyway.
    """
    indexes = [
        each.index if isinstance(each, pd.Series) else each.get_index(each.dims[0])
        for each in items
    ]
    if all(index.equals(indexes[0]) for index in indexes) or not all(map(len, indexes)):
        return None
    if all(index.name is None or isinstance(index, pd.RangeIndex) for index in indexes):
        counts = all(index.equals(pd.RangeIndex(len(index))) for index in indexes)
        rows = indexes[0].append(indexes[1:])
        if counts or (rows.dtype.kind in "iu" and rows.is_unique):
            return None
    kinds = {index.dtype.kind for index in indexes}
    if kinds <= set("fiu"):
        positions = [index.to_numpy(np.float64) for index in indexes]
    elif kinds in ({"M"}, {"m"}):
        origin = indexes[0].min() if kinds == {"M"} else pd.Timedelta(0)
        positions = [((index - origin) / pd.Timedelta("1h")).to_numpy() for index in indexes]
    else:
        return None
    if np.median([each.min() for each in positions]) < min(each.max() for each in positions):
        if kinds <= set("iu") and all(index.name is None for index in indexes):
            warn_of_input(
                "Each Series was aligned by its index, as the positions of its values. If that "
                "holds leftover row numbers, pass .to_numpy(); if not, give the index a name."
            )
        return positions
    # Pieces of one long series follow each other.
    if equally_long:
        return None
    return [each - each.min() for each in positions] if kinds == {"M"} else positions


def as_ragged(data: Any, *, pairs: bool) -> RaggedCurves | None:
    """Return the positions and values of a list of curves on different grids, or else None."""
    if is_functional_data(data) and hasattr(data, "start_indices"):
        require_curves(data)
        if data.dim_codomain != 1:
            raise InputError("An FDataIrregular must have one value at each point.")
        cuts = data.start_indices[1:]
        return np.split(data.points[:, 0], cuts), np.split(data.values[:, 0], cuts)
    holds_objects = isinstance(data, np.ndarray | pd.Series) and data.dtype == object
    if not (isinstance(data, list | tuple) or (holds_objects and data.ndim == 1)):
        return None
    items = list(data)
    if not items or not all(hasattr(item, "__len__") for item in items):
        return None
    if pairs and all(isinstance(item, tuple) and len(item) == 2 for item in items):
        return _from_pairs(items)
    if pairs and all(isinstance(item, list | np.ndarray) and len(item) == 2 for item in items):
        if (found := _from_pairs(items)) is not None:
            if len(set(map(len, found[1]))) > 1:
                return found
            warn_of_input(
                "Each item has two rows, of which the first rises, and both were read as curves. "
                "If that row holds positions, pass each item as a tuple (positions, values)."
            )
    indexed = all(isinstance(item, pd.Series | xr.DataArray) and item.ndim == 1 for item in items)
    equally_long = len(set(map(len, items))) == 1
    positions = _own_positions(items, equally_long=equally_long) if indexed else None
    if positions is None and equally_long and not holds_objects:
        return None
    if (values := _all_flat(items)) is None and not equally_long:
        raise InputError(
            "The items of the list differ in length, and not all are plain runs of numbers. "
            "Give each curve as its values, as a tuple (positions, values), or as a Series."
        )
    return None if values is None else (positions, values)


def on_one_grid(
    curves: RaggedCurves, grid: np.ndarray | None, points: int | None, imputes: bool
) -> xr.DataArray:
    """Put the curves on ``grid``, or else on a common one.

    ``points`` is for curves without positions.
    """
    positions, values = curves
    lengths = list(map(len, values))
    if positions is None:
        return xr.DataArray(_stretched(values, points), dims=("curve", "t"))
    rows = np.arange(len(values)).repeat(lengths)
    readings = IrregularCurves.from_readings(
        rows, np.concatenate(positions), np.concatenate(values), len(values)
    )
    if grid is None and points is not None:
        raise InputError("These curves have positions of their own, but the model's have none.")
    grid = readings.common_grid(imputes) if grid is None else grid
    report_losses(readings.losses(grid), grid, imputes, warn_of_input)
    spacings = readings.usual_spacings(grid) if imputes else None
    return xr.DataArray(readings.on(grid, slice(None), spacings), {"t": grid}, ("curve", "t"))


def _stretched(values: Sequence[np.ndarray], points: int | None) -> np.ndarray:
    lengths = [len(each) for each in values]
    points = points or int(np.ceil(np.median(lengths)))
    if set(lengths) != {points}:
        warn_of_input(
            f"The curves have from {min(lengths)} to {max(lengths)} points, and no positions. Each "
            f"was stretched over the same span, at {points} points. If they end at different "
            "places, pass (positions, values) for each."
        )
    grid, rows = np.linspace(0, 1, points), np.full((len(values), points), np.nan)
    for row, own in zip(rows, values, strict=True):
        if len(own) > 1 or len(own) == points:
            row[:] = np.interp(grid, np.linspace(0, 1, len(own)), own)
    return rows
