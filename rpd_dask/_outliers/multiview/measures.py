"""The measures that make up the views. Each gives a curve one positive number, high if it is odd.

To add one, subclass ``Measure``, list it in ``MEASURES``, and give it a weight in ``config``. A new
view also goes at the end of ``config.VIEWS``, and among the choices of the option ``views``.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from ..._base.model import Model
from ..._curves.curves import Curves
from ..._curves.grid import Grid
from ..._depth.projection import ProjectionDepth
from ..._kernels.multiview.readings import fill_relative_noise, fill_surprises
from ..._kernels.short_rows import row_maxima
from . import config
from .baselines import scaled_half, shape_half
from .context import ObservedAndExpected, Readings
from .features import NeighbourIndex, RandomFilters, coarsen, roughness, smoothing_width


class Measure(ABC):
    VIEW: ClassVar[str]
    BY_EXAMPLES: ClassVar[bool] = False  # Then its sample holds only typical curves.
    NEEDS_HISTORY: ClassVar[bool] = True  # Whether it counts for less among few dated curves.
    ON_SHAPE: ClassVar[bool] = True  # Or else on the scaled curve.

    @classmethod
    @abstractmethod
    def fit(cls, sample: ObservedAndExpected, grid: Grid, seed: int) -> Self:
        """Fit the measure to a sample, which is in random order."""

    @abstractmethod
    def score(self, curves: ObservedAndExpected) -> np.ndarray:
        """Return each curve's score, as (curves,). It must not depend on the other curves."""

    @abstractmethod
    def state(self) -> list[object]:
        """Return what ``from_state`` needs. Its order is part of the format."""

    @classmethod
    @abstractmethod
    def from_state(cls, state: list) -> Self: ...

    def departures(self, curves: ObservedAndExpected, spreads: np.ndarray) -> np.ndarray:
        """Return how far each point lies from what was expected, as (curves, length).

        A pattern has no one point, so it goes by the plain difference, which a reader can see.
        """
        by_shape = self.ON_SHAPE and self.VIEW != "pattern"
        return (shape_half if by_shape else scaled_half)(
            (curves.observed - curves.nearby) / spreads
        )


@dataclass(frozen=True)
class ProjectionMeasure(Measure):
    """Two-sided projection outlyingness, of what is left once the expected is taken away."""

    depth: ProjectionDepth

    @classmethod
    def _residuals(cls, curves: ObservedAndExpected) -> np.ndarray:
        half = shape_half if cls.ON_SHAPE else scaled_half
        expected = curves.nearby if cls.VIEW == "calendar" else curves.profiles
        return half(curves.observed) - half(expected)

    @classmethod
    def fit(cls, sample: ObservedAndExpected, grid: Grid, seed: int) -> Self:
        residuals = cls._residuals(sample)
        noise = np.random.default_rng(seed).normal(size=residuals.shape)
        depth = ProjectionDepth(
            u=0,
            n_directions=config.N_DIRECTIONS,
            n_pilot=config.N_PILOT,
            missing="omit",
            random_state=seed,
            scale="two-sided",
        )
        Model(depth).fit(Curves.from_matrix(residuals + config.JITTER * noise, grid))
        return cls(depth)

    def score(self, curves: ObservedAndExpected) -> np.ndarray:
        residuals = Curves.from_matrix(self._residuals(curves), self.depth._grid)
        return np.asarray(Model(self.depth).outlyingness(residuals))

    def state(self) -> list[object]:
        return [self.depth]

    @classmethod
    def from_state(cls, state: list) -> Self:
        return cls(*state)


class LevelMeasure(ProjectionMeasure):
    VIEW, ON_SHAPE, NEEDS_HISTORY = "level", False, False


class CalendarLevelMeasure(ProjectionMeasure):
    """The level's departure from the nearby days, which only models of format 3 have."""

    VIEW, ON_SHAPE = "calendar", False


class CalendarShapeMeasure(ProjectionMeasure):
    VIEW = "calendar"


@dataclass(frozen=True)
class ShapeMeasure(Measure):
    """The distance from the nearest shapes, so that curves may be of several usual kinds."""

    examples: NeighbourIndex
    local_scales: np.ndarray  # (examples,)
    weights: np.ndarray  # (length,): for an unequal grid
    VIEW, BY_EXAMPLES = "shape", True

    @classmethod
    def fit(cls, sample: ObservedAndExpected, grid: Grid, seed: int) -> Self:
        weights = np.sqrt(grid.quadrature()).astype(np.float32)
        shapes = shape_half(sample.observed[: config.MAX_EXAMPLES])
        examples = NeighbourIndex(coarsen(shapes * weights))
        return cls(examples, examples.local_scales(), weights)

    def score(self, curves: ObservedAndExpected) -> np.ndarray:
        features = coarsen(shape_half(curves.observed) * self.weights)
        return self.examples.relative_distances(features, self.local_scales, config.SHAPE_EXPONENT)

    def state(self) -> list[object]:
        return [self.examples.rows, self.local_scales, self.weights]

    @classmethod
    def from_state(cls, state: list) -> Self:
        return cls(NeighbourIndex(state[0]), *state[1:])


@dataclass(frozen=True)
class FilterMeasure(Measure):
    """The distance from the nearest examples, in features that ignore shifts in time."""

    examples: NeighbourIndex
    filters: RandomFilters
    VIEW, BY_EXAMPLES = "pattern", True

    @classmethod
    def fit(cls, sample: ObservedAndExpected, grid: Grid, seed: int) -> Self:
        divisor = 2 if len(sample.observed) > config.LARGE_SAMPLE else 1
        curves, rng = sample.observed[: config.MAX_EXAMPLES // divisor], np.random.default_rng(seed)
        filters = RandomFilters.fit(curves, grid.points, config.N_FILTERS // divisor, rng)
        return cls(NeighbourIndex(filters.features(curves)), filters)

    def score(self, curves: ObservedAndExpected) -> np.ndarray:
        panels = self.filters.panels(curves.observed)
        distances, _ = self.examples.nearest_to_panels(panels, len(curves.observed))
        return np.asarray(distances.mean(axis=1))

    def state(self) -> list[object]:
        own = self.filters
        arrays = [own.starts, own.dilations, own.taps, own.levels, own.centres, own.scales]
        return [self.examples.rows, own.points, *arrays]

    @classmethod
    def from_state(cls, state: list) -> Self:
        return cls(NeighbourIndex(state[0]), RandomFilters(*state[1:]))


@dataclass(frozen=True)
class RoughnessMeasure(Measure):
    """The distance from the nearest examples, in how rough the curve is at each time.

    By the logarithm, a stuck sensor stands out as much as a spike.
    """

    examples: NeighbourIndex
    local_scales: np.ndarray  # (examples,)
    points: int
    floors: np.ndarray  # (channels, points - 1)
    VIEW, BY_EXAMPLES = "pattern", True

    @staticmethod
    def _features(shapes: np.ndarray, points: int, floors: np.ndarray) -> np.ndarray:
        # Ten floors are about the usual roughness, so the features lie around 0.
        centred = np.log(roughness(shapes, points) + floors) - np.log(10 * floors)
        stride = -(-points // config.MAX_ROUGHNESS_FEATURES)
        return centred[:, :, ::stride].reshape(len(shapes), -1)

    @classmethod
    def fit(cls, sample: ObservedAndExpected, grid: Grid, seed: int) -> Self:
        shapes = shape_half(sample.observed[: config.MAX_EXAMPLES])
        usual = np.median(roughness(shapes, grid.points), axis=0)
        least = np.float32(config.ROUGHNESS_MEAN_FLOOR * usual.mean() + 1e-9)
        floors = config.ROUGHNESS_FLOOR * usual + least
        examples = NeighbourIndex(cls._features(shapes, grid.points, floors))
        return cls(examples, examples.local_scales(), grid.points, floors)

    def score(self, curves: ObservedAndExpected) -> np.ndarray:
        features = self._features(shape_half(curves.observed), self.points, self.floors)
        exponent = config.ROUGHNESS_EXPONENT
        return self.examples.relative_distances(features, self.local_scales, exponent)

    def state(self) -> list[object]:
        return [self.examples.rows, self.local_scales, self.points, self.floors]

    @classmethod
    def from_state(cls, state: list) -> Self:
        return cls(NeighbourIndex(state[0]), *state[1:])


@dataclass(frozen=True)
class ReadingMeasure(Measure):
    """The oddest reading of a dated curve. A maximum loses nothing to a finer grid."""

    points: int
    VIEW, NEEDS_HISTORY = "pattern", False

    @abstractmethod
    def _by_point(self, readings: Readings) -> np.ndarray:
        """Return how odd each reading is, as (curves, channels, points) and at least 0.

        A point without evidence may be NaN.
        """

    def _culprits(self, by_point: np.ndarray) -> np.ndarray:
        """Return the mask of the readings that give the score."""
        return np.asarray(by_point == by_point.max(axis=(1, 2), keepdims=True))

    def _readings(self, curves: ObservedAndExpected) -> Readings:
        if curves.readings is not None:
            return curves.readings
        values = np.where(curves.gaps, np.nan, scaled_half(curves.observed - curves.nearby))
        return Readings.from_departures(values.reshape(len(values), -1, self.points))

    @classmethod
    def fit(cls, sample: ObservedAndExpected, grid: Grid, seed: int) -> Self:
        return cls(grid.points)

    def score(self, curves: ObservedAndExpected) -> np.ndarray:
        return row_maxima(self._by_point(self._readings(curves)).reshape(len(curves.gaps), -1))

    def departures(self, curves: ObservedAndExpected, spreads: np.ndarray) -> np.ndarray:
        readings = self._readings(curves)
        culprits = self._culprits(np.nan_to_num(self._by_point(readings)))
        return np.asarray(np.nan_to_num(readings.values) * culprits).reshape(len(culprits), -1)

    def state(self) -> list[object]:
        return [self.points]

    @classmethod
    def from_state(cls, state: list) -> Self:
        return cls(*state)


def _over_noise(departures: np.ndarray, noise: np.ndarray, floor: float) -> np.ndarray:
    """Divide departures by the id's relative noise, so that they count more at its quiet times.

    All arguments but ``floor`` are 3-D.
    """
    noise, width = np.ascontiguousarray(noise, np.float32), smoothing_width(noise.shape[2])
    relative = np.empty_like(noise)
    fill_relative_noise(noise, width, floor, config.CHANNEL_NOISE_FLOOR, relative)
    return np.asarray(departures / relative)


class PeakMeasure(ReadingMeasure):
    """The largest departure from the nearby days."""

    VIEW = "calendar"

    def _by_point(self, readings: Readings) -> np.ndarray:
        return _over_noise(np.abs(readings.values), readings.value_noise, config.VALUE_NOISE_FLOOR)


class StepMeasure(ReadingMeasure):
    """The largest step that the nearby days do not take."""

    def _by_point(self, readings: Readings) -> np.ndarray:
        steps = np.abs(readings.steps)
        # The way back from a spike at yesterday's end is no fault of today's.
        steps[:, :, 0] = np.minimum(steps[:, :, 0], 2 * np.abs(readings.values[:, :, 0]))
        return _over_noise(steps, readings.step_noise, config.STEP_NOISE_FLOOR)

    def _culprits(self, by_point: np.ndarray) -> np.ndarray:
        ends = super()._culprits(by_point)
        ends[:, :, :-1] |= ends[:, :, 1:].copy()
        return ends


class SpikeMeasure(ReadingMeasure):
    """The largest step that the nearby days do not take, and that is taken back at once."""

    def _by_point(self, readings: Readings) -> np.ndarray:
        into = _over_noise(readings.steps, readings.step_noise, config.STEP_NOISE_FLOOR)
        back = -np.roll(into, -1)
        back[:, :, -1] = 0
        return np.asarray(np.maximum(np.minimum(into, back), -np.maximum(into, back)).clip(0))


class StuckMeasure(ReadingMeasure):
    """How unlikely the least likely run of equal readings is, given how often the id repeats."""

    NEEDS_HISTORY = True

    def _by_point(self, readings: Readings) -> np.ndarray:
        """Return, at each point, the surprise of the run of equal readings so far."""
        repeats, rates = (
            np.ascontiguousarray(each, np.float32).reshape(-1, self.points)
            for each in (readings.repeats, readings.repeat_rates)
        )
        earlier, runs = readings.earlier_repeats.astype(np.int64).ravel(), np.empty_like(rates)
        fill_surprises(repeats, rates, earlier, config.MIN_REPEAT_RATE, runs)
        return runs.reshape(readings.repeats.shape) / config.SURPRISE_UNIT

    def score(self, curves: ObservedAndExpected) -> np.ndarray:
        """Return the exponential of each curve's capped surprise.

        Its logarithm, which is what counts, is then the surprise.
        """
        return np.exp(super().score(curves).clip(max=config.MAX_SURPRISE))

    def _culprits(self, by_point: np.ndarray) -> np.ndarray:
        runs = (by_point == 0).cumsum(axis=2)
        worst = np.where(super()._culprits(by_point), runs, -1).max(axis=2, keepdims=True)
        return np.asarray((runs == worst) & (by_point > 0))


# By the name under which each is saved.
MEASURES: dict[str, type[Measure]] = {
    "level": LevelMeasure,
    "shape": ShapeMeasure,
    "filtered": FilterMeasure,
    "textured": RoughnessMeasure,
    "calendar level": CalendarLevelMeasure,
    "calendar shape": CalendarShapeMeasure,
    "peak": PeakMeasure,
    "step": StepMeasure,
    "spike": SpikeMeasure,
    "stuck": StuckMeasure,
}
