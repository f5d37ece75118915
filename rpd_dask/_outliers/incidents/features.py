"""A day as a few numbers, which depend on that day alone.

Most are logarithms, so that a change in one is a ratio, whatever the size of the id.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple, Self

import numpy as np

from ..._curves.gaps import gap_shares, is_flat
from ..._dask.blocks import Array, map_rows, prepend_columns
from ..._dask.resources import slices
from ..._io.curve_block import interpolate_gaps
from ..._kernels.jit import writable
from ..._kernels.multiview.days import fill_day_sums, fill_digests
from . import config

_N_LABELS = 10
ZERO = 1e-29  # The level of a day of zeros is just below this.
_ROWS_IN_CACHE = 2048

# A day's status. A single reading is usual for a meter that is read once a day.
ABSENT, FLAT, REPEATED, GAPPY, USUAL, UNKNOWN, SINGLE = range(7)

# The features of each channel. Four stand from QUARTERS on, for the level in each quarter of the
# day, and four from WAVES on, for its broad shape. Those before SIGN are logarithms.
LEVEL, BASE_LOAD, PEAK, QUARTERS = range(4)
ROUGHNESS, SIGN, WAVES = range(QUARTERS + 4, QUARTERS + 7)
N_FEATURES = WAVES + 4
AMOUNTS = slice(ROUGHNESS)


class Days(NamedTuple):
    """The columns of a matrix with a row for each curve, as views."""

    keys: np.ndarray
    days: np.ndarray
    statuses: np.ndarray
    digests: np.ndarray  # Equal for curves with the same readings.
    scores: np.ndarray  # The detector's anomaly score,
    margins: np.ndarray  # and that less its threshold.
    oddest: np.ndarray  # (curves, 3): of a flagged one, the point, its reading and the expected
    readings: np.ndarray  # How many readings a point is the mean of, if they add up; else 1.
    features: np.ndarray  # (curves, channels x features)

    @classmethod
    def unpack(cls, matrix: np.ndarray) -> Self:
        return cls._make([*matrix[:, :6].T, matrix[:, 6:9], matrix[:, 9], matrix[:, _N_LABELS:]])


def is_any(codes: np.ndarray, *choices: int) -> np.ndarray:
    """Tell which codes are among the choices, as ``np.isin`` does, which is slow to start."""
    return np.asarray(reduce(np.logical_or, [codes == choice for choice in choices]))


def day_table(
    values: Array,
    channels: int,
    keys: Array | float,
    days: Array | float,
    scores: Sequence[Array | float],
    readings: Array | float = 1.0,
) -> Array:
    """Describe each curve as a row of a packed ``Days``.

    ``values`` has NaN where there was no reading. ``scores`` are each curve's depth and threshold,
    and the three columns of ``oddest``.
    """
    table = prepend_columns(values, keys, days, *scores, readings)
    columns = _N_LABELS + channels * N_FEATURES
    return map_rows(partial(_describe, channels), table, cost=1000, columns=columns)


def n_features(table: Array) -> int:
    return table.shape[1] - _N_LABELS


def _describe(channels: int, block: np.ndarray, start: int) -> np.ndarray:
    if len(block) > 2 * _ROWS_IN_CACHE:
        parts = slices(len(block), _ROWS_IN_CACHE)
        return np.concatenate([_describe(channels, block[part], 0) for part in parts])
    labels, depths, details, values = np.split(block, [2, 4, 8], axis=1)
    with np.errstate(divide="ignore"):
        scores, thresholds = np.log(1 / depths - 1).T
    statuses, digests, features = describe_days(values, channels)
    return np.column_stack(
        [labels, statuses, digests, scores, scores - thresholds, details, features]
    )


def _binned(values: np.ndarray) -> np.ndarray:
    """Return the means of the readings in up to 24 stretches of the last axis; NaN for none."""
    if values.shape[-1] <= config.BINS:
        return values
    starts = np.arange(config.BINS) * values.shape[-1] // config.BINS
    sums = np.add.reduceat(np.nan_to_num(values), starts, axis=-1)
    counts = np.add.reduceat(~np.isnan(values), starts, axis=-1, dtype=np.int32)
    return np.where(counts > 0, sums / counts.clip(1), np.nan)


def _digests(values: np.ndarray) -> np.ndarray:
    """Return a hash of each row, or NaN for a row that may recur by chance.

    Hashes are equal for equal rows, and exact in a float64.
    """
    digests = np.empty(len(values))
    fill_digests(values, min(config.MIN_STEPS, values.shape[1] - 1), digests)
    return digests


def describe_days(values: np.ndarray, channels: int) -> tuple[np.ndarray, ...]:
    """Return each curve's status, digest and features, the last as (curves, channels x features).

    ``values`` is (curves, length), with NaN where there was no reading.
    """
    values = writable(np.asarray(values, np.float64))  # So that sums run in one order.
    by_channel = values.reshape(len(values), channels, values.shape[1] // channels)
    bins = _binned(by_channel)
    gaps = gap_shares(np.isnan(bins).reshape(-1, bins.shape[2])).reshape(-1, channels).max(axis=1)
    flat = is_flat(values, channels)
    flat[flat] = (~np.isnan(by_channel[flat])).sum(axis=2).min(axis=1) > 2
    is_single = ((~np.isnan(by_channel)).sum(axis=2) == 1).all(axis=1)
    conditions = [gaps == 1, is_single, flat, gaps > config.MAX_GAPS]
    status = np.select(conditions, [ABSENT, SINGLE, FLAT, GAPPY], USUAL)
    bins = np.where((gaps == 1)[:, None, None], 0, bins)
    if (some := (gaps > 0) & (gaps < 1)).any():
        bins[some] = interpolate_gaps(bins[some])
    features = _features(bins).reshape(len(values), channels * N_FEATURES)
    return status, _digests(values), features


def _features(bins: np.ndarray) -> np.ndarray:
    """Return the features of (curves, channels, bins), as (curves, channels, features)."""
    count = bins.shape[2]
    rows = writable(bins.reshape(-1, count))
    angles = 2 * np.pi * (np.arange(count) + 0.5) / count
    waves = np.array([f(k * angles) / count for k in (1, 2) for f in (np.cos, np.sin)])
    sums = np.empty((5 + len(waves), len(rows)))
    fill_day_sums(rows, np.sort(np.abs(rows)), waves, sums)
    level, sign, base, peak, bends, *shapes = sums.reshape(len(sums), *bins.shape[:2])
    starts = np.arange(4) * count // 4
    quarters = np.add.reduceat(np.abs(bins), starts, axis=2) / np.diff(starts, append=count).clip(1)
    shares = [base, peak, *np.moveaxis(quarters, 2, 0) / level]
    amounts = [np.log(level * (share + config.LEAST_BASE)) for share in shares]
    roughness = np.log(level * (bends + config.LEAST_ROUGHNESS))
    sign = np.where(bins.any(axis=2), sign, 1)
    return np.stack([np.log(level), *amounts, roughness, sign, *shapes], axis=2)


def mean_readings(features: np.ndarray) -> np.ndarray:
    """Return the mean readings, as (channels, ids), that these (features, ids) stand for."""
    means = np.exp(features[LEVEL::N_FEATURES].astype(np.float64)) * features[SIGN::N_FEATURES]
    return np.asarray(np.where(np.abs(means) < ZERO, 0, means))
