"""The measures of oddness that make up the views. Each gives a curve one positive number."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..._curves.curves import Curves
from ..._curves.grid import Grid
from ..._depths.projection import ProjectionDepth
from ..._models.interface import Model
from .patterns import Examples, Filters, Texture, coarse

VIEWS = ("level", "shape", "pattern", "calendar")
_DIRECTIONS = 2000
_MOST_EXAMPLES, _FILTERS = 2048, 96
_LARGE_SAMPLE = 10_000  # From here on, time matters: half the examples and filters are used.
_JITTER = 1e-6  # Gives every direction a scale, even where most curves are identical.


class Compared(NamedTuple):
    """Curves and what they are compared with, each as forms: in their id's units, then as shape."""

    forms: np.ndarray
    profiles: np.ndarray
    recent: np.ndarray

    def first(self, count: int) -> "Compared":
        return Compared(*(each[:count] for each in self))


def units_of(forms: np.ndarray) -> np.ndarray:
    return forms[:, : forms.shape[1] // 2]


def shapes_of(forms: np.ndarray) -> np.ndarray:
    return forms[:, forms.shape[1] // 2 :]


class Measure(ABC):
    VIEW: ClassVar[str]
    WEIGHT: ClassVar[float] = 1.0
    ON_SHAPE: ClassVar[bool] = True

    @classmethod
    @abstractmethod
    def fit(cls, sample: Compared, grid: Grid, seed: int) -> Self:
        """The sample is in random order."""

    @abstractmethod
    def score(self, curves: Compared) -> np.ndarray: ...

    @abstractmethod
    def state(self) -> list[object]:
        """What ``restored`` needs. Its order is part of the format."""

    @classmethod
    @abstractmethod
    def restored(cls, state: list) -> Self: ...

    def departures(
        self, forms: np.ndarray, expected: np.ndarray, spreads: np.ndarray
    ) -> np.ndarray:
        """How far each point lies from what was expected.

        A pattern has no one point, so it goes by the plain difference, which a reader can see.
        """
        by_shape = self.ON_SHAPE and self.VIEW != "pattern"
        return (shapes_of if by_shape else units_of)((forms - expected) / spreads)


@dataclass(frozen=True)
class Projected(Measure):
    """Two-sided projection outlyingness, of what is left once the expected is taken away."""

    depth: ProjectionDepth
    BY_CALENDAR: ClassVar[bool] = False

    @classmethod
    def _residuals(cls, curves: Compared) -> np.ndarray:
        half = shapes_of if cls.ON_SHAPE else units_of
        return half(curves.forms) - half(curves.recent if cls.BY_CALENDAR else curves.profiles)

    @classmethod
    def fit(cls, sample: Compared, grid: Grid, seed: int) -> Self:
        residuals = cls._residuals(sample)
        residuals = residuals + _JITTER * np.random.default_rng(seed).normal(size=residuals.shape)
        depth = ProjectionDepth(
            0, None, _DIRECTIONS, 64, missing="omit", random_state=seed, scale="two-sided"
        )
        Model(depth).fit(Curves.bare(residuals, grid))
        return cls(depth)

    def score(self, curves: Compared) -> np.ndarray:
        residuals = Curves.bare(self._residuals(curves), self.depth._grid)
        return np.asarray(Model(self.depth).outlyingness(residuals))

    def state(self) -> list[object]:
        return [self.depth]

    @classmethod
    def restored(cls, state: list) -> Self:
        return cls(*state)


class Level(Projected):
    VIEW, ON_SHAPE = "level", False


class CalendarLevel(Projected):
    VIEW, ON_SHAPE, BY_CALENDAR = "calendar", False, True


class CalendarShape(Projected):
    VIEW, BY_CALENDAR = "calendar", True


@dataclass(frozen=True)
class Filtered(Measure):
    """The distance from the nearest examples, in features that ignore shifts in time."""

    filters: Filters
    examples: Examples
    VIEW = "pattern"
    WEIGHT = 1.4  # Alone, it finds more on most real data than any other.

    @classmethod
    def fit(cls, sample: Compared, grid: Grid, seed: int) -> Self:
        thrift = 2 if len(sample.forms) > _LARGE_SAMPLE else 1
        forms, count = sample.forms[: _MOST_EXAMPLES // thrift], _FILTERS // thrift
        filters = Filters.fit(forms, grid.points, count, np.random.default_rng(seed))
        return cls(filters, Examples(filters.features(forms)))

    def score(self, curves: Compared) -> np.ndarray:
        panels = self.filters.panels(curves.forms)
        return np.asarray(
            self.examples.nearest_to_panels(panels, len(curves.forms))[0].mean(axis=1)
        )

    def state(self) -> list[object]:
        own = self.filters
        arrays = [own.starts, own.dilations, own.taps, own.levels, own.centres, own.scales]
        return [self.examples.rows, own.points, *arrays]

    @classmethod
    def restored(cls, state: list) -> Self:
        return cls(Filters(*state[1:]), Examples(state[0]))


@dataclass(frozen=True)
class _Crowd:
    """Examples whose own distances partly excuse their neighbours', as sparse kinds need."""

    examples: Examples
    crowding: np.ndarray

    @classmethod
    def of(cls, features: np.ndarray) -> Self:
        examples = Examples(features)
        own = examples.nearest(features)[0].mean(axis=1)
        return cls(examples, own + 0.05 * np.median(own) + 1e-6)

    def distances(self, features: np.ndarray, excuse: float) -> np.ndarray:
        distances, places = self.examples.nearest(features)
        return np.asarray(distances.mean(axis=1) / self.crowding[places].mean(axis=1) ** excuse)


@dataclass(frozen=True)
class Shape(Measure):
    """The distance from the nearest shapes, so that curves may be of several usual kinds."""

    weights: np.ndarray
    crowd: _Crowd
    VIEW = "shape"

    @classmethod
    def fit(cls, sample: Compared, grid: Grid, seed: int) -> Self:
        weights = np.sqrt(grid.quadrature()).astype(np.float32)
        return cls(weights, _Crowd.of(coarse(shapes_of(sample.forms[:_MOST_EXAMPLES]) * weights)))

    def score(self, curves: Compared) -> np.ndarray:
        return self.crowd.distances(coarse(shapes_of(curves.forms) * self.weights), 0.5)

    def state(self) -> list[object]:
        return [self.crowd.examples.rows, self.crowd.crowding, self.weights]

    @classmethod
    def restored(cls, state: list) -> Self:
        return cls(state[2], _Crowd(Examples(state[0]), state[1]))


@dataclass(frozen=True)
class Textured(Measure):
    """The distance from the nearest examples, in how rough the curve is at each time."""

    texture: Texture
    crowd: _Crowd
    VIEW = "pattern"

    @classmethod
    def fit(cls, sample: Compared, grid: Grid, seed: int) -> Self:
        shapes = shapes_of(sample.forms[:_MOST_EXAMPLES])
        texture = Texture.fit(shapes, grid.points)
        return cls(texture, _Crowd.of(texture.features(shapes)))

    def score(self, curves: Compared) -> np.ndarray:
        return self.crowd.distances(self.texture.features(shapes_of(curves.forms)), 0.3)

    def state(self) -> list[object]:
        crowd, texture = self.crowd, self.texture
        return [crowd.examples.rows, crowd.crowding, texture.points, texture.floors]

    @classmethod
    def restored(cls, state: list) -> Self:
        return cls(Texture(*state[2:]), _Crowd(Examples(state[0]), state[1]))


# By the name under which each is saved.
MEASURES: dict[str, type[Measure]] = {
    "level": Level,
    "shape": Shape,
    "filtered": Filtered,
    "textured": Textured,
    "calendar level": CalendarLevel,
    "calendar shape": CalendarShape,
}
