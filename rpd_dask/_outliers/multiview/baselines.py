"""What is usual for each id: its size, its curve on each kind of day, and its nearby days.

A curve is judged in *normalized* form, of twice its length. The first half is the curve scaled to
its id's own centre and size. The second is its shape: that, less its mean, over its deviation.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import pandas as pd

from ..._kernels.multiview import find_nearby, medians_of_rows, pad_rows
from . import config
from .tables import N_DAY_KINDS, LabelledCurves


def scaled_half(normalized: np.ndarray) -> np.ndarray:
    return normalized[:, : normalized.shape[1] // 2]


def shape_half(normalized: np.ndarray) -> np.ndarray:
    return normalized[:, normalized.shape[1] // 2 :]


def grouped_medians(
    values: np.ndarray, codes: np.ndarray, count: int, least: int = 1
) -> np.ndarray:
    """From (rows, columns) to (count, columns); NaN where under ``least`` rows have the code."""
    frame = pd.DataFrame(values, copy=False)
    medians = frame.groupby(codes, sort=False).median().reindex(range(count))
    enough = np.bincount(codes + 1, minlength=count + 1)[1:, None] >= least
    return np.where(enough, medians.to_numpy(values.dtype), np.nan)


@dataclass(frozen=True)
class SeriesBaselines:
    """Each array has a row for each id, in the order of their keys."""

    keys: np.ndarray  # (ids,)
    centres: np.ndarray  # (ids, channels)
    sizes: np.ndarray  # (ids, channels)
    deviations: np.ndarray  # (ids, channels): of a usual curve about its mean, in sizes
    idle_levels: np.ndarray  # (ids, kinds, channels): where it is often flat; else NaN
    profiles: np.ndarray  # (ids, kinds, 2 x length): normalized medians; NaN for a short history

    @classmethod
    def fit(cls, curves: LabelledCurves, channels: int) -> Self:
        """The curves must include all that are to count for their ids."""
        keys, ids = np.unique(curves.keys, return_inverse=True)
        values = curves.values.reshape(len(ids), channels, -1)
        count, cells = len(keys), ids * N_DAY_KINDS + curves.kinds
        idle_levels = _idle_levels(values, cells, count * N_DAY_KINDS)
        active = ~(values == idle_levels[cells, :, None]).all(axis=(1, 2))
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
        profiles = grouped_medians(
            _with_shapes(scaled, deviations[ids]),
            np.where(active, cells, -1),
            count * N_DAY_KINDS,
            config.MIN_CURVES_FOR_PROFILE,
        )
        by_kind = (each.reshape(count, N_DAY_KINDS, -1) for each in (idle_levels, profiles))
        return cls(keys, centres, sizes, deviations, *by_kind)

    @classmethod
    def concat(cls, parts: list["SeriesBaselines"]) -> Self:
        order = np.argsort(np.concatenate([part.keys for part in parts]))
        columns = ([getattr(part, field.name) for part in parts] for field in fields(cls))
        return cls(*(np.concatenate(column)[order] for column in columns))

    def take(self, ids: np.ndarray) -> "SeriesBaselines":
        return SeriesBaselines(*(getattr(self, field.name)[ids] for field in fields(self)))

    def get_indexer(self, keys: np.ndarray) -> np.ndarray:
        """Each key's row, or -1."""
        places = np.searchsorted(self.keys, keys)
        return np.where(np.append(self.keys, np.nan)[places] == keys, places, -1)

    def for_curves(self, curves: LabelledCurves) -> "SeriesBaselines":
        """Those of these curves' ids. That of a new id is fitted to the curves themselves."""
        ids = self.get_indexer(curves.keys)
        parts = [self.take(np.unique(ids[ids >= 0]))]
        if (ids < 0).any():
            parts.append(SeriesBaselines.fit(curves.take(ids < 0), self.centres.shape[1]))
        return SeriesBaselines.concat(parts)

    def normalize(self, values: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """From (curves, length) to (curves, 2 x length)."""
        scaled = _scale(self._by_channel(values), self.centres[ids], self.sizes[ids])
        return _with_shapes(scaled, self.deviations[ids])

    def unscale(self, scaled: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """(curves, length), back in the units of the readings."""
        values = self._by_channel(scaled) * self.sizes[ids, :, None] + self.centres[ids, :, None]
        return values.reshape(scaled.shape)

    def is_idle(self, curves: LabelledCurves, ids: np.ndarray) -> np.ndarray:
        """Whether each curve is flat at a level where its id often rests on that kind of day."""
        levels = self.idle_levels[ids, curves.kinds, :, None]
        return np.asarray((self._by_channel(curves.values) == levels).all(axis=(1, 2)))

    def _by_channel(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), self.centres.shape[1], -1)


def _idle_levels(values: np.ndarray, cells: np.ndarray, count: int) -> np.ndarray:
    """From (curves, channels, points) to (count, channels). A cell is an id on a kind of day."""
    is_flat = (values == values[:, :, :1]).all(axis=(1, 2))
    flat = np.where(is_flat[:, None], values[:, :, 0], np.nan)
    levels = grouped_medians(flat, cells, count)
    resting = np.bincount(cells, (flat == levels[cells]).all(axis=1), count)
    needed = np.maximum(config.MIN_IDLE_DAYS, config.IDLE_SHARE * np.bincount(cells, None, count))
    return np.where((resting >= needed)[:, None], levels, np.nan)


def _scale(values: np.ndarray, centres: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(curves, channels, points), by a centre and a size of shape (curves, channels)."""
    with np.errstate(over="ignore"):
        scaled = np.subtract(values, centres[:, :, None], order="C")
        scaled /= sizes[:, :, None]
    return scaled.clip(-config.MAX_SCALED, config.MAX_SCALED, out=scaled)


def _with_shapes(scaled: np.ndarray, usual_deviations: np.ndarray) -> np.ndarray:
    """From (curves, channels, points) and (curves, channels) to (curves, 2 x length)."""
    normalized = np.empty((len(scaled), 2, *scaled.shape[1:]), np.float32)
    normalized[:, 0] = scaled
    centred = scaled - scaled.mean(axis=2, keepdims=True)
    deviations = np.sqrt(np.square(centred).mean(axis=2)) + config.SHAPE_FLOOR * usual_deviations
    normalized[:, 1] = centred / np.maximum(deviations, 1e-9)[:, :, None]
    return normalized.reshape(len(scaled), -1)


@dataclass(frozen=True)
class CurvesInContext:
    """Normalized curves, each with its id's baseline and its nearby days.

    If they are dated, they are all that there are of their ids.
    """

    baselines: SeriesBaselines
    ids: np.ndarray  # (curves,): rows of the baselines
    kinds: np.ndarray  # (curves,)
    normalized: np.ndarray  # (curves, 2 x length), and the rows that ``pad_rows`` adds
    idle: np.ndarray  # (curves,)
    nearby: np.ndarray  # (curves, 24 or 0): the rows of its nearest days of that kind, up to a -1

    @classmethod
    def from_curves(
        cls,
        curves: LabelledCurves,
        baselines: SeriesBaselines,
        last_day: float,
        wanted: np.ndarray | None = None,
    ) -> Self:
        """Days after ``last_day`` look only back, so that later data never changes a score.

        With the mask ``wanted``, only the curves that it needs are normalized.
        """
        ids, kinds = baselines.get_indexer(curves.keys), curves.kinds
        idle = baselines.is_idle(curves, ids)
        nearby = _nearby_days(curves, ids, ~idle, last_day)
        if wanted is None or (needed := with_nearby(nearby, with_nearby(nearby, wanted))).all():
            normalized = baselines.normalize(curves.values, ids)
        else:
            normalized = np.zeros((len(ids), 2 * curves.values.shape[1]), np.float32)
            normalized[needed] = baselines.normalize(curves.values[needed], ids[needed])
        return cls(baselines, ids, kinds, pad_rows(normalized), idle, nearby)

    def profiles(self, rows: np.ndarray) -> np.ndarray:
        """The usual curve of each one's id on its kind of day; NaN for a short history."""
        return self.baselines.profiles[self.ids[rows], self.kinds[rows]]

    def nearby_curves(self, rows: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """The median curve of each one's nearby days, where there are enough."""
        return _nearby_medians(self.normalized, self.nearby[rows], otherwise)

    def nearby_scores(self, log_scores: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The same of scores, (curves, measures); NaN where there are too few days."""
        return _nearby_medians(pad_rows(log_scores), self.nearby[rows], log_scores[rows] * np.nan)


def _nearby_days(
    curves: LabelledCurves, ids: np.ndarray, usable: np.ndarray, last_day: float
) -> np.ndarray:
    days, counts = np.ascontiguousarray(curves.days), np.array(config.NEARBY_DAYS)
    (dated,) = np.nonzero(usable & ~np.isnan(days))
    nearby = np.full((len(ids), counts.max() if len(dated) else 0), -1, np.int32)
    if len(dated):
        series, reach = ids * N_DAY_KINDS + curves.kinds, float(config.NEARBY_REACH)
        order = dated[np.lexsort([days[dated], series[dated]])]
        find_nearby(order, series, days, counts[curves.kinds], reach, last_day, nearby)
    return nearby


def _nearby_medians(padded: np.ndarray, nearby: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    medians = np.array(otherwise, np.float32)
    if nearby.size:
        medians_of_rows(padded, nearby, config.MIN_NEARBY_DAYS, medians)
    return medians


def with_nearby(nearby: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The mask, with the days that the wanted ones are compared with."""
    if wanted.all():
        return wanted
    needed = np.append(wanted, False)
    needed[nearby[wanted]] = True
    return needed[:-1]
