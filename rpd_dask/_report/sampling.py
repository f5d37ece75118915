"""Reducing any number of curves to what a picture can show."""

import numpy as np
import pandas as pd

from .._curves.ids_and_dates import run_starts
from .._io.curve_block import interpolate_gaps

_SHARES = [0.05, 0.25, 0.5, 0.75, 0.95]


def subsample(positions: np.ndarray, most: int) -> np.ndarray:
    """Return all of the positions, or a repeatable random sample of them, in order."""
    if len(positions) <= most:
        return positions
    return np.sort(np.random.default_rng(0).choice(positions, most, replace=False))


def sample_size(points: int, most: int) -> int:
    return int(np.clip(2**22 // points, 20, most))


def bands(rows: np.ndarray) -> np.ndarray:
    """Return the 5%, 25%, 50%, 75% and 95% quantiles of the readings at each point."""
    present = np.isfinite(rows)
    is_read = present.any(axis=0)
    quantiles = np.full((len(_SHARES), rows.shape[1]), np.nan)
    readings = np.where(present, rows, np.nan)[:, is_read]
    quantile = np.quantile if present.all() else np.nanquantile
    quantiles[:, is_read] = quantile(readings, _SHARES, axis=0)
    return quantiles if is_read.all() else interpolate_gaps(quantiles)


def daily(dates: np.ndarray, depths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the days that have a scored curve, and the least depth on each."""
    runs = run_starts(dates)
    least = (
        pd.Series(np.fmin.reduceat(depths, runs))
        .groupby(dates[runs].astype("datetime64[D]"))
        .min()
        .dropna()
    )
    return least.index.to_numpy("datetime64[D]"), least.to_numpy()
