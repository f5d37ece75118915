"""Each curve beside what it is compared with: its id's profile, and its nearby days."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..._curves.gaps import gap_shares, is_flat
from ..._curves.ids_and_dates import WORKDAY
from ..._kernels.multiview.nearby_days import mean_distances_of_rows, pad_rows, padded_rows
from ..._kernels.multiview.readings import fill_steps
from . import config
from .baselines import (
    SeriesBaselines,
    grouped_medians,
    nearby_medians,
    nearest_days,
    scaled_half,
    shape_half,
)
from .tables import N_KINDS, LabelledCurves, is_mostly_measured


class Readings(NamedTuple):
    """Dated curves reading by reading, in scaled units. Each is (curves, channels, points).

    A step leads to its point from the one before, which for the first is yesterday's last. Values
    and steps are NaN without their readings, and the last three without enough nearby days.
    """

    values: np.ndarray  # Less the median of the nearby days.
    steps: np.ndarray  # The same.
    repeats: np.ndarray  # 1 for a step of exactly 0, and else 0.
    earlier_repeats: np.ndarray  # (curves, channels): how many ended the day before.
    value_noise: np.ndarray  # The nearby days' mean distance from their median,
    step_noise: np.ndarray  # the same of their steps,
    repeat_rates: np.ndarray  # and the mean of their repeats.

    @classmethod
    def from_departures(cls, values: np.ndarray) -> Self:
        """Make the readings of curves that have no other day near them, from their departures."""
        steps, unknown = np.diff(values, prepend=np.nan), np.full_like(values, np.nan)
        return cls(values, steps, unknown, np.zeros(values.shape[:2]), unknown, unknown, unknown)


class ObservedAndExpected(NamedTuple):
    """Curves, and what they are compared with. The first three are (curves, 2 x length)."""

    observed: np.ndarray  # Normalized, with gaps imputed.
    profiles: np.ndarray  # The id's median on that kind of day.
    nearby: np.ndarray  # The median of the nearby days; the profile if there are too few.
    gaps: np.ndarray  # (curves, length)
    readings: Readings | None = None

    def take(self, rows: np.ndarray | slice) -> "ObservedAndExpected":
        readings = self.readings and Readings._make(each[rows] for each in self.readings)
        return ObservedAndExpected._make([*(each[rows] for each in self[:-1]), readings])


@dataclass(frozen=True)
class CurvesInContext:
    """Normalized curves, each with its id's baseline and its nearby days.

    If they are dated, they are all that there are of their ids.
    """

    baselines: SeriesBaselines
    ids: np.ndarray  # (curves,): rows of the baselines
    kinds: np.ndarray  # (curves,)
    normalized: np.ndarray  # (curves, 2 x length), and the rows that ``pad_rows`` adds
    gaps: np.ndarray  # (curves, length)
    idle: np.ndarray  # (curves,)
    nearby: np.ndarray  # (curves, 24 or 0): the rows of its nearest days of that kind, up to a -1
    previous: np.ndarray  # (curves,): the row of the day before, or -1

    @classmethod
    def from_curves(
        cls,
        curves: LabelledCurves,
        baselines: SeriesBaselines,
        reach: float,
        last_day: float,
        wanted: np.ndarray | None = None,
    ) -> Self:
        """Normalize the curves, and find the nearby days of each.

        Days after ``last_day`` look only back, so that later data never changes their scores. With
        the mask ``wanted``, only the curves that it needs are normalized.
        """
        values, ids = curves.values, baselines.get_indexer(curves.keys)
        kinds = baselines.kinds(curves, ids)
        idle, previous = baselines.is_idle(values, ids, kinds), _previous_days(curves.days, ids)
        counts = np.where(kinds == WORKDAY, config.NEARBY_WORKDAYS, config.NEARBY_WEEKLY)
        # The days of a dead meter must not become what is expected of it.
        is_dead = is_flat(values, baselines.centres.shape[1]) & baselines.deviations[ids].any(
            axis=1
        )
        usable = ~idle & ~is_dead & is_mostly_measured(values)
        nearby = nearest_days(
            curves.days, ids * N_KINDS + kinds, ~idle, usable, counts, reach, last_day
        )
        needed = np.ones(len(ids), bool) if wanted is None else wanted
        needed = with_nearby(previous[:, None], with_nearby(nearby, with_nearby(nearby, needed)))
        if needed.all():
            normalized = baselines.normalize(values, ids, kinds)
        else:
            normalized = np.zeros((len(ids), 2 * values.shape[1]), np.float32)
            normalized[needed] = baselines.normalize(values[needed], ids[needed], kinds[needed])
        gaps = np.isnan(values)
        return cls(baselines, ids, kinds, pad_rows(normalized), gaps, idle, nearby, previous)

    def profiles(self, rows: np.ndarray) -> np.ndarray:
        """Return the usual curve of each row's id on its kind of day; NaN for a short history."""
        return self.baselines.profiles[self.ids[rows], self.kinds[rows]]

    def with_expected(self, rows: np.ndarray, profiles: np.ndarray) -> ObservedAndExpected:
        """Return the curves of these rows beside what they are compared with.

        ``profiles`` are those of these rows, or what stands in for them.
        """
        observed, gaps = self.normalized[rows], self.gaps[rows]
        nearby = nearby_medians(self.normalized, self.nearby[rows], profiles)
        # The nearby days know the season, and so fill a gap better than the profile did.
        if (some := (gap_shares(gaps) > 0) & ~np.isnan(nearby[:, 0])).any():
            scaled = np.where(gaps[some], np.nan, scaled_half(observed[some]))
            expected = scaled_half(nearby[some])
            observed[some] = self.baselines.impute(scaled, expected, self.ids[rows][some])
        return ObservedAndExpected(observed, profiles, nearby, gaps)

    def nearby_scores(self, log_scores: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the medians of the nearby days' scores, (curves, measures); NaN if too few."""
        return nearby_medians(pad_rows(log_scores), self.nearby[rows], log_scores[rows] * np.nan)

    def is_typical(self) -> np.ndarray:
        """Tell which curves are like their own id's others, and so may be examples for all ids.

        Otherwise the weeks for which one meter was dead would excuse any other that dies.
        """
        if not self.nearby.size:  # One profile cannot stand for curves of several kinds.
            return np.ones(len(self.ids), bool)
        rows, cells = np.arange(len(self.ids)), self.ids * N_KINDS + self.kinds
        shapes = shape_half(self.normalized[rows])
        distances = np.abs(shapes - shape_half(self.profiles(rows))).mean(axis=1, keepdims=True)
        codes = np.where(self.idle, -1, cells)
        usual = grouped_medians(distances, codes, len(self.baselines.keys) * N_KINDS)[cells]
        deviations = self._by_channel(scaled_half(self.normalized[rows])).std(axis=2)
        is_still = deviations < config.EXAMPLE_MIN_DEVIATION * self.baselines.deviations[self.ids]
        is_far = distances > config.EXAMPLE_MAX_DISTANCE * usual
        return np.asarray(~(is_far | is_still).any(axis=1))

    def readings(self, rows: np.ndarray, expected: np.ndarray) -> Readings:
        """Compare these rows with their nearby days, reading by reading.

        ``expected`` is (rows, length): the scaled half of the medians of their nearby days.
        """
        whole_steps, measured, final_repeats = self._steps
        expected = self._by_channel(expected)
        otherwise = (expected - np.roll(expected, 1, axis=2)).reshape(len(rows), -1)
        usual_steps = nearby_medians(whole_steps, self.nearby[rows], otherwise)
        centres = np.hstack([expected.reshape(len(rows), -1), usual_steps, 0 * usual_steps])
        noise = np.full_like(centres, np.nan)
        if self.nearby.size:
            limits = config.MIN_NEARBY_DAYS, config.MAX_NOISE_DISTANCE
            mean_distances_of_rows(measured, self.nearby[rows], centres, *limits, noise)
        own, usual = (
            map(self._by_channel, np.split(each, 3, axis=1))
            for each in (measured[rows] - centres, noise)
        )
        return Readings._make([*own, final_repeats[self.previous[rows]], *usual])

    @cached_property
    def _steps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What ``readings`` draws on, for every curve.

        These are the steps with gaps imputed, padded; the values, steps and repeats that were
        measured, side by side; and the repeats that end each curve, then a row of zeros.
        """
        gaps, length = self._by_channel(self.gaps), self.gaps.shape[1]
        whole, final = padded_rows(len(gaps), length), np.zeros((len(gaps) + 1, gaps.shape[1]), int)
        measured = np.empty((len(gaps), 3, *gaps.shape[1:]), np.float32)
        fill_steps(self.normalized, gaps, self.previous, whole, measured, final)
        return whole, measured.reshape(len(gaps), -1), final

    def _by_channel(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), self.baselines.centres.shape[1], -1)


def _previous_days(days: np.ndarray, ids: np.ndarray) -> np.ndarray:
    previous, order = np.full(len(ids), -1), np.lexsort([days, ids])
    follows = (np.diff(ids[order]) == 0) & (np.diff(days[order]) == 1)
    previous[order[1:][follows]] = order[:-1][follows]
    return previous


def with_nearby(nearby: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the mask of the wanted curves and of the days that they are compared with."""
    if wanted.all():
        return wanted
    needed = np.append(wanted, False)
    needed[nearby[wanted]] = True
    return needed[:-1]
