"""What is usual for each id: its size, its weekly routines, and its curve on each kind of day.

A curve is judged in *normalized* form, of twice its length. The first half is the curve scaled to
its id's own centre and size. The second is its shape: that, less its mean, over its deviation.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ..._curves.gaps import gap_shares, is_flat
from ..._io.curve_block import interpolate_gaps, readings_around
from ..._kernels.multiview.nearby_days import find_nearby, medians_of_rows, pad_rows
from ..._kernels.multiview.readings import fill_shapes
from ..._kernels.short_rows import nan_medians
from . import config
from .tables import N_DAY_KINDS, N_KINDS, LabelledCurves


def scaled_half(normalized: np.ndarray) -> np.ndarray:
    return normalized[:, : normalized.shape[1] // 2]


def shape_half(normalized: np.ndarray) -> np.ndarray:
    return normalized[:, normalized.shape[1] // 2 :]


def grouped_medians(
    values: np.ndarray, codes: np.ndarray, count: int, least: int = 1
) -> np.ndarray:
    """Return the medians of the rows that share each code, as (count, columns).

    ``values`` is (rows, columns). A median is NaN where under ``least`` rows have the code.
    """
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes + 1, minlength=count + 1)
    starts, sizes = sizes.cumsum()[:-1], sizes[1:]
    medians = np.full((count, values.shape[1]), np.nan, values.dtype)
    for size in np.unique(sizes[sizes >= max(1, least)]):
        rows = order[starts[sizes == size, None] + np.arange(size)]
        medians[sizes == size] = nan_medians(np.moveaxis(values.take(rows.T, axis=0), 0, -1))
    return medians


@dataclass(frozen=True)
class SeriesBaselines:
    """The baselines of some ids. Each array has a row for each id, in the order of their keys."""

    keys: np.ndarray  # (ids,)
    centres: np.ndarray  # (ids, channels)
    sizes: np.ndarray  # (ids, channels)
    deviations: np.ndarray  # (ids, channels): of a usual curve about its mean, in sizes
    idle_levels: np.ndarray  # (ids, kinds, channels): where it is often flat; else NaN
    profiles: np.ndarray  # (ids, kinds, 2 x length): normalized medians; NaN for a short history
    routines: np.ndarray  # (ids, 7): the kind that a workday is on each weekday; 0 for most

    @classmethod
    def fit(cls, curves: LabelledCurves, channels: int) -> Self:
        """Fit a baseline to each id. The curves must include all that are to count for it."""
        if (dead := has_died(curves, channels)).any():
            curves = curves.take(~dead)
        keys, ids = np.unique(curves.keys, return_inverse=True)
        values, count = curves.values.reshape(len(ids), channels, -1), len(keys)
        gaps = np.isnan(values)
        if (has_gaps := gap_shares(gaps.reshape(len(ids), -1)) > 0).any():
            values = values.copy()
            values[has_gaps] = interpolate_gaps(values[has_gaps])
        idle_levels, active = _idle_levels(values, ids * N_KINDS + curves.kinds, count * N_KINDS)
        counted = np.where(active | (np.bincount(ids, active) == 0)[ids], ids, -1)
        # Dividing first keeps sums of enormous values finite.
        centres = grouped_medians((values / values.shape[2]).sum(axis=2), counted, count)
        with np.errstate(over="ignore"):
            reaches = np.abs(values - centres[ids, :, None]).mean(axis=2)
        varies = reaches > config.MIN_RELATIVE_VARIATION * np.abs(centres[ids])
        sizes = grouped_medians(np.where(varies, reaches, np.nan), counted, count)
        sizes = np.where(np.isfinite(sizes), sizes, np.abs(centres) + (centres == 0))
        scaled = _scale(values, centres[ids], sizes[ids])
        deviations = grouped_medians(scaled.std(axis=2), counted, count)
        routines = _routines(curves, ids, scaled.reshape(len(ids), -1), active)
        cells = ids * N_KINDS + _with_routines(curves, routines, ids)
        if routines.any():
            idle_levels, active = _idle_levels(values, cells, count * N_KINDS)
        normalized = _with_shapes(scaled, deviations[ids])
        profiles = _profiles(normalized, gaps, np.where(active, cells, -1), count * N_KINDS)
        idle_levels, profiles = (x.reshape(count, N_KINDS, -1) for x in (idle_levels, profiles))
        return cls(keys, centres, sizes, deviations, idle_levels, profiles, routines)

    @classmethod
    def concat(cls, parts: list["SeriesBaselines"]) -> Self:
        order = np.argsort(np.concatenate([part.keys for part in parts]))
        columns = ([getattr(part, field.name) for part in parts] for field in fields(cls))
        return cls(*(np.concatenate(column)[order] for column in columns))

    def take(self, ids: np.ndarray) -> "SeriesBaselines":
        return SeriesBaselines(*(getattr(self, field.name)[ids] for field in fields(self)))

    def get_indexer(self, keys: np.ndarray) -> np.ndarray:
        """Return the row of each key, or -1 for an unknown one."""
        places = np.searchsorted(self.keys, keys)
        return np.where(np.append(self.keys, np.nan)[places] == keys, places, -1)

    def kinds(self, curves: LabelledCurves, ids: np.ndarray) -> np.ndarray:
        """Return each curve's kind of day. A weekday with a routine is a kind of its own."""
        return _with_routines(curves, self.routines, ids)

    def normalize(self, values: np.ndarray, ids: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        """Return the normalized form of (curves, length) readings, as (curves, 2 x length).

        Gaps follow the id's profile.
        """
        scaled = _scale(self._by_channel(values), self.centres[ids], self.sizes[ids])
        if (rows := np.flatnonzero(gap_shares(np.isnan(values)))).size:
            profiles = np.nan_to_num(scaled_half(self.profiles[ids[rows], kinds[rows]]))
            scaled[rows] = _impute(scaled[rows], self._by_channel(profiles))
        return _with_shapes(scaled, self.deviations[ids])

    def impute(self, scaled: np.ndarray, expected: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """Normalize scaled curves, with gaps that follow the expected (curves, length)."""
        whole = _impute(self._by_channel(scaled), self._by_channel(expected))
        return _with_shapes(whole, self.deviations[ids])

    def unscale(self, scaled: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """Return scaled curves in the units of the readings, as (curves, length)."""
        centres = self.centres[ids, :, None]
        values = self._by_channel(scaled) * self.sizes[ids, :, None] + centres
        values[np.abs(values) < config.ROUNDING * np.abs(centres)] = 0
        return values.reshape(scaled.shape)

    def is_idle(self, values: np.ndarray, ids: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        """Tell which curves are flat at a level where their id often rests on that kind of day."""
        values, levels = self._by_channel(values), self.idle_levels[ids, kinds, :, None]
        idle = (values[:, 0, 0] == levels[:, 0, 0]) | np.isnan(values[:, 0, 0])
        idle[idle] = ((values[idle] == levels[idle]) | np.isnan(values[idle])).all(axis=(1, 2))
        return np.asarray(idle)

    def _by_channel(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), self.centres.shape[1], -1)


def has_died(curves: LabelledCurves, channels: int) -> np.ndarray:
    """Return the mask of the flat days that end the history of an id which once worked.

    However many they are, they are not what is usual for it.
    """
    if not (flat := is_flat(curves.values, channels)).any():
        return flat
    alive = pd.Series(np.where(flat, np.nan, curves.days)).groupby(curves.keys)
    has_worked = alive.transform("count") >= config.MIN_CURVES_FOR_PROFILE
    return np.asarray(has_worked & (curves.days > alive.transform("max")))


def _idle_levels(
    values: np.ndarray, cells: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the level at which each cell is often flat, and the mask of the curves not at it.

    The levels are (count, channels), and ``values`` is (curves, channels, points). A cell is an id
    on a kind of day.
    """
    flat = np.where(is_flat(values, values.shape[1])[:, None], values[:, :, 0], np.nan)
    levels = grouped_medians(flat, cells, count)
    resting = np.bincount(cells, (flat == levels[cells]).all(axis=1), count)
    needed = np.maximum(config.MIN_IDLE_DAYS, config.IDLE_SHARE * np.bincount(cells, None, count))
    levels = np.where((resting >= needed)[:, None], levels, np.nan)
    return levels, ~(flat == levels[cells]).all(axis=1)


def _profiles(
    normalized: np.ndarray, gaps: np.ndarray, cells: np.ndarray, count: int
) -> np.ndarray:
    """Return the median normalized curve of each cell, as (count, 2 x length).

    The straight lines across gaps count only at a point that no curve measured.
    """
    profiles = grouped_medians(normalized, cells, count, config.MIN_CURVES_FOR_PROFILE)
    if not gaps.any():
        return profiles
    measured = np.where(np.tile(gaps.reshape(len(gaps), -1), 2), np.nan, normalized)
    better = grouped_medians(measured, cells, count, config.MIN_CURVES_FOR_PROFILE)
    return np.where(np.isnan(better), profiles, better)


def _grouped_means(values: np.ndarray, codes: np.ndarray, count: int) -> np.ndarray:
    """Return the means of the (rows, columns) that share each code, as (count, columns)."""
    weights = 1 / np.bincount(codes, minlength=count)[codes].astype(values.dtype)
    return np.asarray(
        csr_array((weights, (codes, np.arange(len(codes)))), (count, len(codes))) @ values
    )


def _routines(
    curves: LabelledCurves, ids: np.ndarray, scaled: np.ndarray, active: np.ndarray
) -> np.ndarray:
    """Give a new kind of day to each weekday that keeps departing from the other workdays.

    The result is (ids, 7). ``scaled`` is (curves, length). The workdays around each day take the
    season out.
    """
    count, workdays = ids.max() + 1, active & (curves.weekdays >= 0)
    if not workdays.any():
        return np.zeros((count, 7), np.int8)
    counts = np.full(len(ids), config.DAYS_AROUND_ROUTINE)
    reach = float(config.NEARBY_REACH)
    around = nearest_days(curves.days, ids, workdays, workdays, counts, reach, np.inf)
    own = scaled[workdays].astype(np.float32)
    departures = own - nearby_medians(pad_rows(scaled), around[workdays], own)
    departures[np.isnan(curves.values[workdays])] = 0
    ids, cells = ids[workdays], (ids * 7 + curves.weekdays)[workdays]
    noise = _grouped_means(np.abs(departures), ids, count)
    noise += config.VALUE_NOISE_FLOOR * noise.mean(axis=1, keepdims=True) + 1e-6
    limit = config.MAX_ROUTINE_DEPARTURE
    means = _grouped_means((departures / noise[ids]).clip(-limit, limit), cells, count * 7)
    days = np.bincount(cells, minlength=count * 7)
    needed = config.ROUTINE_SIGNIFICANCE / np.sqrt(days.clip(1))
    is_routine = np.abs(means).max(axis=1) > np.maximum(config.MIN_ROUTINE_DEPARTURE, needed)
    is_routine = (is_routine & (days >= config.MIN_CURVES_FOR_PROFILE)).reshape(count, 7)
    kinds = N_DAY_KINDS - 1 + is_routine.cumsum(axis=1)
    return np.where(is_routine & (kinds < N_KINDS), kinds, 0).astype(np.int8)


def _with_routines(curves: LabelledCurves, routines: np.ndarray, ids: np.ndarray) -> np.ndarray:
    return np.where(curves.weekdays >= 0, routines[ids, curves.weekdays], curves.kinds)


def _impute(scaled: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Fill the curves' gaps with the likeliest values, which add no evidence. Both are 3-D.

    The departure from the expected runs straight across a gap. Beyond the first or the last
    reading it fades to that of the whole curve, which counts as far as the curve was measured.
    """
    departures, known = scaled - expected, ~np.isnan(scaled)
    overall = np.nanmedian(departures, axis=2, keepdims=True) * known.mean(axis=2, keepdims=True)
    points = np.arange(scaled.shape[2])
    before, after = readings_around(known)
    distances = np.where(before == after, np.abs(points - before), 0)
    weights = np.exp(-distances * config.GAP_DECAY / len(points))
    guesses = expected + overall + weights * (interpolate_gaps(departures) - overall)
    return np.where(known, scaled, guesses)


def _scale(values: np.ndarray, centres: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Centre and scale (curves, channels, points) by centres and sizes of (curves, channels)."""
    with np.errstate(over="ignore"):
        scaled = np.subtract(values, centres[:, :, None], order="C")
        scaled /= sizes[:, :, None]
    return scaled.clip(-config.MAX_SCALED, config.MAX_SCALED, out=scaled)


def _with_shapes(scaled: np.ndarray, usual_deviations: np.ndarray) -> np.ndarray:
    """Return each scaled curve followed by its shape, as (curves, 2 x length).

    ``scaled`` is (curves, channels, points), and ``usual_deviations`` is (curves, channels).
    """
    normalized = np.empty((len(scaled), 2, *scaled.shape[1:]), np.float32)
    floors = config.SHAPE_FLOOR * usual_deviations
    fill_shapes(np.ascontiguousarray(scaled, np.float64), floors, normalized)
    return normalized.reshape(len(scaled), -1)


def nearest_days(
    days: np.ndarray,
    series: np.ndarray,
    wanted: np.ndarray,
    usable: np.ndarray,
    counts: np.ndarray,
    reach: float,
    last_day: float,
) -> np.ndarray:
    """Return the nearest usable rows of each wanted curve's series, as (curves, up to 24).

    Each list goes up to a -1. All arguments but the last two are (curves,). Without dates, the
    result has no columns.
    """
    days = np.ascontiguousarray(days)
    (dated,) = np.nonzero(wanted & ~np.isnan(days))
    nearby = np.full((len(days), counts.max() if len(dated) else 0), -1, np.int32)
    if len(dated):
        order = dated[np.lexsort([days[dated], series[dated]])]
        find_nearby(order, series, days, usable, counts, reach, last_day, nearby)
    return nearby


def nearby_medians(padded: np.ndarray, nearby: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """Return the medians of the rows that each row of ``nearby`` lists.

    Where those are too few, ``otherwise`` stands in. ``padded`` comes from ``pad_rows``.
    """
    medians = np.array(otherwise, np.float32)
    if nearby.size:
        medians_of_rows(padded, nearby, config.MIN_NEARBY_DAYS, medians)
    return medians
