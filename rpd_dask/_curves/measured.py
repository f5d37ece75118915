"""Which points of the curves were measured, and which were filled in or have not come yet."""

from functools import partial
from typing import TypedDict

import dask.array as da
import numpy as np
import xarray as xr

from .._dask.blocks import Array, columns_like, hstack, is_lazy, map_rows, rows_at
from .._dask.execution import compute
from .._io.arrays.open_curves import READINGS
from .._io.curve_block import MAX_FILLED
from .curves import Curves
from .gaps import complete_rows, mask_incomplete
from .ids_and_dates import days_of

UNFINISHED = "rpd_dask_unfinished"  # An attribute of the curves. Results drop it, as it is a dict.


class UnfinishedPeriod(TypedDict):
    day: int  # On which it starts, counted from 1970.
    elapsed: int  # The points that have come so far.


def reading_counts(curves: Curves) -> Array | None:
    """Return how many readings each value has come from, or None if nothing tells."""
    source = curves.source
    if not isinstance(source, xr.DataArray) or READINGS not in source.coords:
        return None
    if set((readings := source[READINGS].variable).dims) != set(source.dims):
        return None
    counts = readings.transpose(*source.dims).data.reshape(curves.values.shape)
    if not is_lazy(curves.values):
        return np.asarray(compute("Reading curves", counts)[0])
    return da.asarray(counts).rechunk(curves.values.chunks)


def filled_points(curves: Curves) -> Array | None:
    """Return a mask of the filled points, lazy if the values are; or None if nothing tells."""
    counts = reading_counts(curves)
    return None if counts is None else counts == 0


def rows_with_gaps(curves: Curves, positions: np.ndarray | list[int]) -> np.ndarray:
    """Return some curves to draw, with NaN in place of each filled point."""
    rows, filled = rows_at(curves.values, positions), filled_points(curves)
    return rows if filled is None else np.where(rows_at(filled, positions), np.nan, rows)


def measured_values(curves: Curves) -> Array:
    """Return the values in float64, with NaN at each point without a reading.

    A curve that gets no score is all NaN. That is one which holds NaN or infinity already, unless
    it is unfinished and sound so far.
    """
    values, filled = curves.values, filled_points(curves)
    unfinished = getattr(curves.source, "attrs", {}).get(UNFINISHED)
    if filled is None and unfinished is None:
        return map_rows(mask_incomplete, values, cost=1, columns=values.shape[1])
    days = days_of(curves) if unfinished else None
    parts = [columns_like(values, np.nan if days is None else days), values]
    table = hstack(parts if filled is None else [*parts, filled])
    measure = partial(_measured_block, curves.grid.n_channels, values.shape[1], unfinished)
    return map_rows(measure, table, cost=1, columns=values.shape[1])


def with_daily_readings(curves: Curves) -> Array:
    """Return the measured values, and also those of the curves that have but one reading."""
    both = hstack([measured_values(curves), curves.values])
    keep = partial(_keep_single_readings, curves.grid.n_channels)
    return map_rows(keep, both, cost=1, columns=curves.values.shape[1])


def _keep_single_readings(channels: int, block: np.ndarray, start: int) -> np.ndarray:
    measured, stored = np.split(block, 2, axis=1)
    is_read = np.isfinite(stored)
    counts = is_read.reshape(len(block), channels, stored.shape[1] // channels).sum(axis=2)
    return np.where((counts == 1).all(axis=1, keepdims=True) & is_read, stored, measured)


def _measured_block(
    channels: int, length: int, unfinished: UnfinishedPeriod | None, block: np.ndarray, start: int
) -> np.ndarray:
    """Return a block's values with NaN where unmeasured, and throughout a curve with no score.

    The block has the day, the values, and the mask of the filled points if there is one.
    """
    days, values, filled = np.split(block, [1, 1 + length], axis=1)
    scorable, shape = complete_rows(values), (len(block), channels, length // channels)
    absent = (filled > 0).reshape(shape) if filled.size else np.zeros(shape, bool)
    if unfinished is not None:
        today, elapsed = days[:, 0] == unfinished["day"], unfinished["elapsed"]
        if not filled.size:  # Then the store holds zeros for what has not come.
            absent[today, :, elapsed:] = True
        scorable |= today & (absent[:, :, :elapsed].sum(axis=2) <= MAX_FILLED * shape[2]).all(
            axis=1
        )
    absent |= (~scorable | np.any(absent.all(axis=2), axis=1))[:, None, None]
    return np.where(absent.reshape(values.shape), np.nan, values)
