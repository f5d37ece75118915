"""The private hooks of every depth and detector, and the values that they return."""

import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr
from sklearn import get_config
from sklearn.utils.validation import check_is_fitted

from .._curves import containers
from .._curves.conversion import with_hints
from .._curves.curves import Curves, CurvesLike, Labels
from .._curves.grid import Grid
from .._curves.grouping import FittedGroups, ReferenceGroups
from .._dask.blocks import Array, hstack, is_lazy, map_rows, rows_at, shared
from .._dask.execution import compute
from .._dask.resources import memory_budget
from .._errors import InputError
from .._exports import is_built_in
from .._io.interop import is_dask_frame

DirectionPools = dict[int, np.ndarray]  # By seed.
_BYTES_A_GROUP = 30_000  # A quarter of its model.

_Method = TypeVar("_Method", bound=Callable[..., Any])


@dataclass(frozen=True)
class Threshold:
    """Curves that score below ``depth`` are outliers."""

    depth: float
    rule: str
    reason: str


@dataclass(frozen=True)
class FenceScale:
    """A decreasing map of depths, under which those of ordinary curves are about Gaussian."""

    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[float], float]


def outlyingness_of(depths: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return 1 / depths - 1


ON_DEPTH = FenceScale(np.negative, np.negative)
ON_OUTLYINGNESS = FenceScale(outlyingness_of, lambda outlyingness: 1 / (1 + outlyingness))


@dataclass(frozen=True)
class Explanation:
    """What makes each curve odd, a row each. Its contributions add up to its outlyingness."""

    direction: Array
    contribution: Array
    expected: Array | None = None
    view: Array | None = None  # A place in ``view_names``, or NaN.
    view_names: tuple[str, ...] = ()

    @classmethod
    def from_columns(cls, columns: Array) -> "Explanation":
        """Make an explanation from directions and contributions that stand side by side.

        That is how one task returns them.
        """
        length = columns.shape[1] // 2
        return cls(columns[:, :length], columns[:, length:])

    def oddest(self, observed: Array) -> Array:
        """Return each curve's point that contributes most, its view, reading and expected value.

        The result is (curves, 4).
        """
        assert self.view is not None
        assert self.expected is not None
        parts = [self.view[:, None], self.contribution, observed, self.expected]
        return map_rows(_oddest_in, hstack(parts), cost=1, columns=4)

    def labelled(self, curves: Curves) -> xr.Dataset:
        template = curves.template()
        of_points = {"direction": self.direction, "contribution": self.contribution}
        of_curves = {"outlyingness": self.contribution.sum(1)}
        if self.expected is not None and self.view is not None:
            names = np.array([*self.view_names, ""])
            name = partial(_named, names)
            of_points["expected"] = self.expected
            of_curves["view"] = (
                self.view.map_blocks(name, meta=names[:0])
                if is_lazy(self.view)
                else name(self.view)
            )
        taken = {*of_points, *of_curves} & {*template.dims, *template.coords}
        template = template.rename({name: f"{name}_" for name in taken})
        leading = template.dims[: len(curves.shape)]
        variables = {
            k: (template.dims, curves.in_shape(v, *curves.point_shape))
            for k, v in of_points.items()
        }
        variables |= {k: (leading, curves.in_shape(v)) for k, v in of_curves.items()}
        found = xr.Dataset(variables, template.coords, containers.result_attrs("", template.attrs))
        for key in variables:
            found[key].attrs = containers.result_attrs(key, {})
        if "expected" in found:
            found["expected"].attrs = containers.curve_attrs(template.attrs)
        return found


def largest_points(contributions: np.ndarray, start: int = 0) -> np.ndarray:
    return np.nan_to_num(contributions, nan=-np.inf).argmax(axis=1)


def _oddest_in(block: np.ndarray, start: int) -> np.ndarray:
    shares, observed, expected = np.split(block[:, 1:], 3, axis=1)
    rows, points = np.arange(len(block)), largest_points(shares)
    return np.column_stack([points, block[:, 0], observed[rows, points], expected[rows, points]])


def _named(names: np.ndarray, places: np.ndarray) -> np.ndarray:
    return names[np.nan_to_num(places, nan=-1).astype(np.intp)]


class ScorerMixin(ABC):
    """The private hooks of a depth or detector, three of which are required.

    ``Model`` says what each is for. One that wraps others lists them in ``_inner``, and then
    answers as they do by default.
    """

    _IS_DETECTOR: ClassVar[bool] = False
    _thresholds: Sequence[Threshold] = ()

    @abstractmethod
    def _prepare(self, X: CurvesLike) -> Curves: ...

    @abstractmethod
    def _learn(self, curves: Curves, groups: Labels | None, *, score: bool) -> Array | None: ...

    @abstractmethod
    def _score(self, curves: Curves, groups: Labels | None) -> Array: ...

    def _own_dim(self) -> Hashable | None:
        """Return the estimator's ``dim``, if that is the dimension along which curves run.

        A number counts only if we took it: a user's class may mean something else by ``dim``.
        """
        dim = getattr(self, "dim", None)
        return dim if isinstance(dim, str) or is_built_in(type(self).__init__) else None

    def _fitted_grid(self) -> Grid | None:
        return first._fitted_grid() if (first := self._first()) else None

    def _prepare_query(self, X: CurvesLike) -> Curves:
        return self._prepare(with_hints(X, onto=self._fitted_grid()))

    def _validate_query(self, X: CurvesLike) -> Curves:
        check_is_fitted(self)
        return self._prepare_query(X)

    def _inner(self) -> Iterator["ScorerMixin"]:
        yield from ()

    def _first(self) -> "ScorerMixin | None":
        return next(self._inner(), None)

    def _innermost(self) -> "ScorerMixin":
        return first._innermost() if (first := self._first()) else self

    def _estimator(self) -> object:
        return self

    def _transformed(self, curves: Curves) -> Curves:
        return first._transformed(curves) if (first := self._first()) else curves

    def _check_reference(self, curves: Curves) -> None:
        return None

    def _check_query(self, curves: Curves) -> None:
        if first := self._first():
            first._check_query(curves)

    def _refuses_gaps(self) -> bool:
        return first._refuses_gaps() if (first := self._first()) else False

    def _imputes(self) -> bool:
        return first._imputes() if (first := self._first()) else False

    def _filled(self, curves: Curves, groups: Labels | None) -> Array:
        return first._filled(curves, groups) if (first := self._first()) else curves.values

    def _tolerate_gaps(self) -> None:
        for inner in self._inner():
            inner._tolerate_gaps()

    def _groups(self) -> ReferenceGroups:
        return first._groups() if (first := self._first()) else ReferenceGroups()

    def _fence_scale(self) -> FenceScale:
        return first._fence_scale() if (first := self._first()) else ON_DEPTH

    def _calibrate(self, curves: Curves, scores: Array, groups: Labels | None) -> Array:
        raise InputError(f"{type(self).__name__} is not a detector, so it has no threshold.")

    def _reference_sizes(self) -> list[int]:
        return []

    def _scores_curves_alone(self) -> bool:
        return True

    def _explains(self) -> bool:
        return first._explains() if (first := self._first()) else False

    def _explain(self, curves: Curves, groups: Labels | None) -> Explanation:
        return next(self._inner())._explain(curves, groups)

    def _explain_subset(
        self, curves: Curves, groups: Labels | None, wanted: np.ndarray
    ) -> Explanation:
        known, subset = self._groups(), curves.subset(wanted)
        labels = known.labels(curves, groups)[wanted] if known.named else None
        # A few curves come to the model, which may be far larger than they are.
        room = max(memory_budget() // 16, _BYTES_A_GROUP * len(known))
        if is_lazy(subset.values) and subset.values.nbytes <= room:
            values, labels = compute("Reading curves", subset.values, labels)
            subset = Curves.from_matrix(values, curves.grid)
        return self._explain(subset, labels)

    def _is_refined(self) -> bool:
        return first._is_refined() if (first := self._first()) else False

    def _whitened(self, curves: Curves, groups: Labels | None) -> Array:
        return next(self._inner())._whitened(curves, groups)

    def _outlyingness(self, curves: Curves, groups: Labels | None) -> Array:
        return next(self._inner())._outlyingness(curves, groups)

    def _without_self(self, depths: np.ndarray, own: np.ndarray) -> np.ndarray:
        return first._without_self(depths, own) if (first := self._first()) else depths

    def _held_out(self, scores: np.ndarray, n: int) -> np.ndarray | None:
        return first._held_out(scores, n) if (first := self._first()) else None

    def _maximiser(self, curves: Curves, depths: np.ndarray) -> np.ndarray:
        return rows_at(curves.values, [int(np.nanargmax(depths))])[0]

    def _add_groups(self, other: Any) -> None:
        if first := self._first():
            first._add_groups(other._first())

    def _drop_groups(self, names: Collection[Hashable]) -> None:
        if first := self._first():
            first._drop_groups(names)

    def _fitted_groups(self) -> FittedGroups:
        return next(self._inner())._fitted_groups()


def _call(part: object, estimator: Any, method: str) -> object:
    return getattr(estimator, method)(part)


def over_partitions(method: _Method) -> _Method:
    """Make a method score a Dask DataFrame one partition at a time.

    It is for a method that scores each curve on its own, and has no effect if the model looks at
    nearby days.
    """

    @functools.wraps(method)
    def scoring(self: Any, X: Any, *args: object, **keywords: object) -> object:
        is_own = getattr(type(self), method.__name__).__module__ == method.__module__
        alone = not args and all(value is None for value in keywords.values())
        if not (is_dask_frame(X) and is_own and alone):
            return method(self, X, *args, **keywords)
        meta = method(self, X._meta)  # Also refuses a wrong grid at once.
        if not self._scores_curves_alone():
            return method(self, X)
        return X.map_partitions(
            _call, shared(self), method.__name__, meta=meta, enforce_metadata=False
        )

    return cast("_Method", scoring)


def for_set_output(method: _Method) -> _Method:
    """Make a method return what scikit-learn can make a table of, if ``set_output`` asks so."""

    @functools.wraps(method)
    def transforming(self: Any, X: Any, *args: object, **keywords: object) -> object:
        asked = getattr(self, "_sklearn_output_config", {})
        if asked.get("transform", get_config()["transform_output"]) == "default":
            return method(self, X, *args, **keywords)
        result = inspect.unwrap(method)(self, X, *args, **keywords)  # Not by partition.
        (result,) = compute("Scoring", result)
        if isinstance(result, pd.DataFrame):
            return result
        return np.asarray(result).reshape(-1, result.shape[-1])

    return cast("_Method", transforming)
