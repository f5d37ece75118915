"""A day as a few numbers, which depend on that day alone.

Most are logarithms, so that a change in one is a ratio, whatever the size of the id.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ..._curves.gaps import gap_shares, is_flat
from ..._dask.blocks import Array, map_rows, prepend_columns
from ..._dask.resources import slices
from ..._io.curve_block import interpolate_gaps
from ..._kernels.jit import writable
from ..._kernels.multiview.days import fill_day_sums, fill_digests
from . import config

_N_LABELS = 9
_ROWS_IN_CACHE = 2048

ABSENT, FLAT, REPEATED, GAPPY, USUAL, UNKNOWN = range(6)  # A day's status.

N_FEATURES = len(config.FEATURES)  # Of each channel.
LEVEL, SIGN, BASE_LOAD, PEAK, BASE_SHARE, ROUGHNESS, WAVES = range(7)  # Four waves follow.


class Days(NamedTuple):
    """The columns of a matrix with a row for each curve, as views."""

    keys: np.ndarray
    days: np.ndarray
    statuses: np.ndarray
    digests: np.ndarray  # Equal for curves with the same readings.
    scores: np.ndarray  # The detector's anomaly score,
    margins: np.ndarray  # and that less its threshold.
    oddest: np.ndarray  # (curves, 3): of a flagged one, the point, its reading and the expected
    features: np.ndarray  # (curves, channels x features)

    @classmethod
    def unpack(cls, matrix: np.ndarray) -> Self:
        return cls._make([*matrix[:, :6].T, matrix[:, 6:_N_LABELS], matrix[:, _N_LABELS:]])


def day_table(
    values: Array,
    channels: int,
    keys: Array | float,
    days: Array | float,
    scores: Sequence[Array | float],
) -> Array:
    """A packed ``Days``. ``values`` has NaN where there was no reading.

    ``scores`` are each curve's depth and threshold, and the three columns of ``oddest``.
    """
    table, columns = prepend_columns(values, keys, days, *scores), channels * N_FEATURES
    return map_rows(partial(_describe, channels), table, cost=1000, columns=_N_LABELS + columns)


def n_features(table: Array) -> int:
    return table.shape[1] - _N_LABELS


def _describe(channels: int, block: np.ndarray, start: int) -> np.ndarray:
    if len(block) > 2 * _ROWS_IN_CACHE:
        parts = slices(len(block), _ROWS_IN_CACHE)
        return np.concatenate([_describe(channels, block[part], 0) for part in parts])
    labels, depths, oddest, values = np.split(block, [2, 4, 7], axis=1)
    with np.errstate(divide="ignore"):
        scores, thresholds = np.log(1 / depths - 1).T
    statuses, digests, features = describe_days(values, channels)
    return np.column_stack(
        [labels, statuses, digests, scores, scores - thresholds, oddest, features]
    )


def _binned(values: np.ndarray) -> np.ndarray:
    """The means of the readings in up to 24 stretches of the last axis; NaN for none."""
    if values.shape[-1] <= config.BINS:
        return values
    starts = np.arange(config.BINS) * values.shape[-1] // config.BINS
    sums = np.add.reduceat(np.nan_to_num(values), starts, axis=-1)
    counts = np.add.reduceat(~np.isnan(values), starts, axis=-1, dtype=np.int32)
    return np.where(counts > 0, sums / counts.clip(1), np.nan)


def _digests(values: np.ndarray) -> np.ndarray:
    """Equal for equal rows, and exact in a float64; NaN for one that may recur by chance."""
    digests = np.empty(len(values))
    fill_digests(values, min(config.MIN_STEPS, values.shape[1] - 1), digests)
    return digests


def describe_days(values: np.ndarray, channels: int) -> tuple[np.ndarray, ...]:
    """Each curve's status and digest, and its (curves, channels x features).

    ``values`` is (curves, length), with NaN where there was no reading.
    """
    values = writable(np.asarray(values, np.float64))  # So that sums run in one order.
    by_channel = values.reshape(len(values), channels, values.shape[1] // channels)
    bins = _binned(by_channel)
    gaps = gap_shares(np.isnan(bins).reshape(-1, bins.shape[2])).reshape(-1, channels).max(axis=1)
    flat = is_flat(values, channels)
    flat[flat] = (~np.isnan(by_channel[flat])).sum(axis=2).min(axis=1) > 2
    status = np.select([gaps == 1, flat, gaps > config.MAX_GAPS], [ABSENT, FLAT, GAPPY], USUAL)
    bins = np.where((gaps == 1)[:, None, None], 0, bins)
    if (some := (gaps > 0) & (gaps < 1)).any():
        bins[some] = interpolate_gaps(bins[some])
    features = _features(bins).reshape(len(values), channels * N_FEATURES)
    return status, _digests(values), features


def _features(bins: np.ndarray) -> np.ndarray:
    """From (curves, channels, bins) to (curves, channels, features)."""
    rows, count = writable(bins.reshape(-1, bins.shape[2])), bins.shape[2]
    angles = 2 * np.pi * (np.arange(count) + 0.5) / count
    waves = np.array([f(k * angles) / count for k in (1, 2) for f in (np.cos, np.sin)])
    sums = np.empty((5 + len(waves), len(rows)))
    fill_day_sums(rows, np.sort(np.abs(rows)), waves, sums)
    level, sign, base, peak, bends, *shapes = sums.reshape(len(sums), *bins.shape[:2])
    base, peak = np.log(base + config.LEAST_BASE), np.log(peak + config.LEAST_BASE)
    level, roughness = np.log(level), np.log(bends + config.LEAST_ROUGHNESS)
    return np.stack([level, sign, level + base, level + peak, base, roughness, *shapes], axis=2)


def push(ring: np.ndarray, today: np.ndarray | float) -> None:
    """Along the last axis, a ring has today first, and then the days before."""
    by_age = np.moveaxis(ring, -1, 0)
    if by_age.flags.c_contiguous:  # NumPy moves a flat array in place, and copies any other first.
        flat, step = by_age.reshape(-1), by_age[0].size
        flat[step:] = flat[: len(flat) - step]
    else:
        by_age[1:] = by_age[:-1]
    ring[..., 0] = today
