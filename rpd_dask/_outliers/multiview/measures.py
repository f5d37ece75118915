"""The measures that make up the views. Each gives a curve one positive number, high if it is odd.

To add one, subclass ``Measure`` and list it in ``MEASURES``. A new view also goes at the end of
``config.VIEWS``, and among the choices of ``views`` in ``_options/definitions.py``.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..._base.model import Model
from ..._curves.curves import Curves
from ..._curves.grid import Grid
from ..._depth.projection import ProjectionDepth
from . import config
from .baselines import scaled_half, shape_half
from .features import NeighbourIndex, RandomFilters, coarsen, roughness


class ObservedAndExpected(NamedTuple):
    """Curves, and what they are compared with. Each is normalized: (curves, 2 x length)."""

    observed: np.ndarray
    profiles: np.ndarray  # The id's median on that kind of day.
    nearby: np.ndarray  # The median of the nearby days; the profile if there are too few.

    def head(self, count: int) -> "ObservedAndExpected":
        return ObservedAndExpected(*(each[:count] for each in self))


class Measure(ABC):
    VIEW: ClassVar[str]
    WEIGHT: ClassVar[float] = 1.0
    ON_SHAPE: ClassVar[bool] = True  # Or else on the scaled curve.

    @classmethod
    @abstractmethod
    def fit(cls, sample: ObservedAndExpected, grid: Grid, seed: int) -> Self:
        """The sample is in random order."""

    @abstractmethod
    def score(self, curves: ObservedAndExpected) -> np.ndarray:
        """(curves,). A curve's score must not depend on the others."""

    @abstractmethod
    def state(self) -> list[object]:
        """What ``from_state`` needs. Its order is part of the format."""

    @classmethod
    @abstractmethod
    def from_state(cls, state: list) -> Self: ...

    def departures(
        self, observed: np.ndarray, expected: np.ndarray, spreads: np.ndarray
    ) -> np.ndarray:
        """How far each point lies from what was expected, as (curves, length).

        A pattern has no one point, so it goes by the plain difference, which a reader can see.
        """
        by_shape = self.ON_SHAPE and self.VIEW != "pattern"
        return (shape_half if by_shape else scaled_half)((observed - expected) / spreads)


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
    VIEW, ON_SHAPE = "level", False


class CalendarLevelMeasure(ProjectionMeasure):
    VIEW, ON_SHAPE = "calendar", False


class CalendarShapeMeasure(ProjectionMeasure):
    VIEW = "calendar"


@dataclass(frozen=True)
class ShapeMeasure(Measure):
    """The distance from the nearest shapes, so that curves may be of several usual kinds."""

    examples: NeighbourIndex
    local_scales: np.ndarray  # (examples,)
    weights: np.ndarray  # (length,): for an unequal grid
    VIEW = "shape"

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
    VIEW = "pattern"
    WEIGHT = config.FILTER_WEIGHT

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
    VIEW = "pattern"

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


# By the name under which each is saved.
MEASURES: dict[str, type[Measure]] = {
    "level": LevelMeasure,
    "shape": ShapeMeasure,
    "filtered": FilterMeasure,
    "textured": RoughnessMeasure,
    "calendar level": CalendarLevelMeasure,
    "calendar shape": CalendarShapeMeasure,
}
