"""Estimators from elsewhere, and pipelines that end in one of ours, as scorers."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from sklearn.pipeline import Pipeline

from .._chunked.blocks import Array
from .._curves.conversion import as_curves, stated
from .._curves.curves import Curves, CurvesLike, Labels
from .._errors import InputError
from .parts import Explanation
from .registry import is_built_in
from .scorer import Scorer

_SCORING_METHODS = ("fit", "fit_score", "score_samples")


class DepthLike(Protocol):
    """Anything that can serve as a depth: it scores odd curves low."""

    def fit(self, X: Any, /) -> object: ...

    def score_samples(self, X: Any, /) -> Any: ...


def scorer_of(estimator: DepthLike, *, as_depth: bool = False) -> Scorer:
    """``as_depth`` is for what stands in a ``depth=``, which may even be a detector."""
    if isinstance(estimator, Scorer):
        redefined = any(_redefines(estimator, name) for name in _SCORING_METHODS)
        return (
            _Subclassed(estimator)
            if redefined and (as_depth or not estimator._FLAGS)
            else estimator
        )
    if isinstance(estimator, Pipeline):
        last = scorer_of(estimator[-1])
        if not (last._FLAGS or isinstance(last, _Foreign)):
            return _Piped(estimator)
    return _Foreign(estimator)


def _redefines(estimator: Scorer, method: str) -> bool:
    return hasattr(estimator, method) and not is_built_in(getattr(type(estimator), method))


class _Foreign(Scorer):
    """Known by ``fit`` and ``score_samples`` alone."""

    def __init__(self, estimator: DepthLike) -> None:
        self.estimator = estimator

    def _estimator(self) -> object:
        return self.estimator

    def _prepare(self, X: CurvesLike) -> Curves:
        return as_curves(X)

    def _learn(self, curves: Curves, groups: Labels | None, *, score: bool) -> None:
        self.estimator.fit(curves.values)

    def _score(self, curves: Curves, groups: Labels | None) -> Array:
        return curves.flat(self.estimator.score_samples(curves.values))


class _Subclassed(Scorer):
    """One of ours whose public methods a user redefined, so that the hooks would bypass them."""

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def _inner(self) -> Iterator[Scorer]:
        yield self.estimator

    def _prepare(self, X: CurvesLike) -> Curves:
        return self.estimator._prepare(X)

    def _learn(self, curves: Curves, groups: Labels | None, *, score: bool) -> Array | None:
        if score and _redefines(self.estimator, "fit_score"):
            return curves.flat(self.estimator.fit_score(curves, **group_keyword(groups)))
        self.estimator.fit(curves, **group_keyword(groups))
        return None

    def _score(self, curves: Curves, groups: Labels | None) -> Array:
        return curves.flat(self.estimator.score_samples(curves, **group_keyword(groups)))

    def _held_out(self, scores: np.ndarray, n: int) -> None:
        return None

    def _maximiser(self, curves: Curves, depths: np.ndarray) -> np.ndarray:
        return self.estimator._maximiser(curves, depths)


def group_keyword(groups: Labels | None) -> dict[str, Labels]:
    return {} if groups is None else {"groups": groups}


class _Piped(Scorer):
    """Behaves as the last step does, on what the others make of the curves."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.pipeline, self.last = pipeline, scorer_of(pipeline[-1])

    def _estimator(self) -> object:
        return self.pipeline

    def _inner(self) -> Iterator[Scorer]:
        yield self.last

    def _prepare(self, X: CurvesLike) -> Curves:
        last = self._innermost()
        return as_curves(stated(X, last._own_dim()), channel=getattr(last, "channel", None))

    def _fitted_grid(self) -> None:
        return None

    # An earlier step may fill the gaps or change the grid, so only the last can tell.
    def _check_query(self, curves: Curves) -> None:
        return None

    def _refuses_gaps(self) -> bool:
        return False

    def _transformed(self, curves: Curves) -> Curves:
        return self.last._transformed(self._through_steps(curves))

    def _through_steps(self, curves: Curves, *, fit: bool = False) -> Curves:
        head, values = self.pipeline[:-1], curves.values
        if len(head):
            values = head.fit_transform(values) if fit else head.transform(values)
            self.pipeline.steps[:-1] = head.steps  # With memory=, the slice fits copies.
        on_same_points = np.shape(values) == curves.values.shape
        if on_same_points and getattr(self._innermost(), "grid", None) is None:
            return replace(curves, values=as_curves(values).values)
        values = np.reshape(values, (-1, *curves.point_shape)) if on_same_points else values
        return self.last._prepare(stated(values, "t"))

    def _learn(self, curves: Curves, groups: Labels | None, *, score: bool) -> Array | None:
        return self.last._learn(self._through_steps(curves, fit=True), groups, score=score)

    def _score(self, curves: Curves, groups: Labels | None) -> Array:
        return curves.like_values(self.last._score(self._through_steps(curves), groups))

    def _outlyingness(self, curves: Curves, groups: Labels | None) -> Array:
        return curves.like_values(self.last._outlyingness(self._through_steps(curves), groups))

    def _explain(self, curves: Curves, groups: Labels | None) -> Explanation:
        transformed = self._through_steps(curves)
        if transformed.values.shape != curves.values.shape:
            raise InputError(
                "The pipeline changes the number of points, so it cannot tell when a curve is odd."
            )
        return self.last._explain(transformed, groups)
