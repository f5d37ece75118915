"""What is remembered of each id: its last eight weeks by the day, and its last year by the week.

Every array has the ids along its last axis. A *ring* keeps a day or a week at the place that is
its number modulo the ring's length, so nothing moves as time goes on.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from ..._kernels.short_rows import nan_medians
from . import config
from .features import AMOUNTS, BASE_LOAD, LEVEL, N_FEATURES, PEAK, ROUGHNESS, SIGN, ZERO


@dataclass
class ById:
    """Arrays that have a column for each id, in the order of the keys."""

    keys: np.ndarray

    def take(self, ids: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[..., ids] for field in fields(self)))

    def joined(self, other: Self) -> Self:
        """Return these ids together with others."""
        if not len(other.keys):
            return self
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        both = type(self)(*(np.concatenate(pair, axis=-1) for pair in pairs))
        return both.take(np.argsort(both.keys))


def medians(values: np.ndarray, least: int = 1) -> np.ndarray:
    """Return the medians along the first axis, and NaN where fewer than ``least`` are known."""
    return nan_medians(np.moveaxis(values, 0, -1), least)


def quantiles(values: np.ndarray, share: float) -> np.ndarray:
    """Return a quantile along the first axis, of the values that are known."""
    counts = (~np.isnan(values)).sum(axis=0, keepdims=True)
    places = (share * counts).astype(np.intp).clip(max=len(values) - 1)
    return np.take_along_axis(np.sort(values, axis=0), places, axis=0)[0]


def days_back(day: int | np.ndarray, ages: np.ndarray | range) -> np.ndarray:
    """Return the places in a ring of days that lie so far back."""
    return np.asarray((day - np.asarray(ages)) % config.DAYS)


def weeks_back(day: int, ages: np.ndarray | range) -> np.ndarray:
    """Return the places in a ring of weeks. The last that ended before this day has the age 1."""
    return np.asarray((day // 7 - np.asarray(ages)) % config.WEEKS)


LAST_YEAR = np.arange(config.YEAR - config.SEASON, config.YEAR + config.SEASON + 1)


def by_channel(values: np.ndarray) -> np.ndarray:
    """Return a view of (..., features, ids) as (..., channels, features of one, ids)."""
    *leading, features, ids = values.shape
    return values.reshape(*leading, features // N_FEATURES, N_FEATURES, ids)


def levels(values: np.ndarray) -> np.ndarray:
    return values[..., LEVEL::N_FEATURES, :]


def _log_of_sum(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return log(exp(first) + exp(second)), as ``np.logaddexp`` has no vectorized loop."""
    return np.asarray(np.maximum(first, second) + np.log(1 + np.exp(-np.abs(first - second))))


def softened(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return features in which an amount counts for little if it is small beside the id's size.

    Otherwise a boiler's summer, at a hundredth of its winter, would be full of large changes.
    """
    result = np.empty(values.shape, np.float32)
    given = by_channel(values)
    soft = by_channel(result)
    sizes = sizes[:, None]
    with np.errstate(invalid="ignore"):
        small = sizes + np.float32(np.log(config.SMALL_AMOUNT))
        soft[..., AMOUNTS, :] = _log_of_sum(given[..., AMOUNTS, :], small)
        small = sizes[:, 0] + np.float32(np.log(config.SMALL_ROUGHNESS))
        soft[..., ROUGHNESS, :] = _log_of_sum(given[..., ROUGHNESS, :], small)
    weights = np.exp(given[..., LEVEL, :] - soft[..., LEVEL, :])
    soft[..., SIGN, :] = (given[..., SIGN, :] - 1) * weights
    soft[..., SIGN + 1 :, :] = given[..., SIGN + 1 :, :] * weights[..., None, :]
    return result


def contrasts(states: np.ndarray) -> np.ndarray:
    """Return how far each id's amounts swing within a day, from almost 0 to a full 1."""
    states = by_channel(states)
    swings = np.nan_to_num(states[:, PEAK] - states[:, BASE_LOAD], nan=np.inf)
    swings[swings == 0] = np.inf  # It has one reading a day, or is idle.
    return np.asarray((swings / config.FULL_CONTRAST).clip(config.LEAST_CONTRAST, 1))


@dataclass
class History(ById):
    days: np.ndarray  # (days, features, ids): a ring, with NaN for a day that is no evidence
    weekdays: np.ndarray  # (7, features, ids): the part of each
    weeks: np.ndarray  # (weeks, features, ids): a ring of medians, less the weekdays' parts
    recent: np.ndarray  # (features, ids): the same of the weeks that the last is compared with
    sizes: np.ndarray  # (channels, ids): the logarithm of the usual level

    @classmethod
    def blank(cls, keys: np.ndarray, features: int) -> Self:
        def unknown(*shape: int) -> np.ndarray:
            return np.full((*shape, len(keys)), np.nan, np.float32)

        return cls(
            keys,
            days=unknown(config.DAYS, features),
            weekdays=np.zeros((7, features, len(keys)), np.float32),
            weeks=unknown(config.WEEKS, features),
            recent=unknown(features),
            sizes=unknown(features // N_FEATURES),
        )

    def add(self, day: int, features: np.ndarray, was_closed: np.ndarray | bool) -> None:
        """Note a day. On the first of a week, the week before is summed up.

        However long a closure is, its id is then compared with the weeks before it.
        """
        if day % 7 == 0:
            earlier = self.recent
            self._end_week(day)
            self.recent = np.where(np.isnan(self.recent) & was_closed, earlier, self.recent)
        self.days[day % config.DAYS] = features

    def adjusted(self, day: int, ages: range, ids: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the days that lie so far back, less the parts of their weekdays."""
        places = days_back(day, ages)
        return np.asarray(self.days[..., ids][places] - self.weekdays[..., ids][places % 7])

    def last_week(self, day: int) -> np.ndarray:
        return medians(self.adjusted(day, range(7)), config.MIN_DAYS)

    def _end_week(self, day: int) -> None:
        by_week = self.days.reshape(config.DAYS // 7, 7, *self.days.shape[1:])
        middles = medians(by_week.swapaxes(0, 1), config.MIN_DAYS + 1)
        # A week at 0 tells nothing of the weekdays.
        middles[(levels(middles) < np.log(ZERO)).repeat(N_FEATURES, axis=1)] = np.nan
        limit = config.MAX_WEEKDAY_PART
        parts = medians(by_week - middles[:, None], 2).clip(-limit, limit)
        self.weekdays = np.where(np.isnan(parts), self.weekdays, parts)
        self.weeks[weeks_back(day, range(1, 2))] = self.last_week(day - 1)
        near, far = config.RECENT
        self.recent = medians(self.adjusted(day - 1, range(near, far)), config.MIN_RECENT)
        young = np.flatnonzero(np.isnan(self.recent[0]))
        self.recent[:, young] = medians(
            self.adjusted(day - 1, range(7, near), young), config.MIN_RECENT
        )
        weekly = levels(self.weeks).astype(np.float64)
        amounts = np.exp(np.minimum(weekly, quantiles(weekly, config.MOVE_QUANTILE)))
        with np.errstate(divide="ignore", invalid="ignore"):
            means = np.nansum(amounts, axis=0) / (~np.isnan(amounts)).sum(axis=0)
            self.sizes = np.log(means).astype(np.float32)

    def replace(self, day: int, ids: np.ndarray, ages: np.ndarray, state: object = np.nan) -> None:
        """Replace the days that this mask of (ages, ids) selects by a state, or by nothing."""
        places = days_back(day, range(config.DAYS))
        days = self.days[..., ids]
        filled = self.weekdays[..., ids][places % 7] + np.asarray(state)
        days[places] = np.where(ages[:, None], filled, days[places])
        self.days[..., ids] = days
