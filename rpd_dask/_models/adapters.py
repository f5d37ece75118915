"""Estimators from elsewhere, and pipelines that end in one of ours, as scorers."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from sklearn.pipeline import Pipeline

from .._chunked.blocks import Array
from .._curves.conversion import as_curves
from .._curves.curves import Curves, CurvesLike, Labels
from .._errors import InputError
from .parts import Explanation
from .registry import is_built_in
from .scorer import Scorer


class DepthLike(Protocol):
    """Anything that can serve as a depth: it scores odd curves low."""

    def fit(self, X: Any, /) -> object: ...

    def score_samples(self, X: Any, /) -> Any: ...


def scorer_of(estimator: DepthLike) -> Scorer:
    kind = type(estimator)
    if isinstance(estimator, Scorer):
        # A subclass that redefines these must not be bypassed through the hooks.
        intact = is_built_in(kind.fit) and is_built_in(kind.score_samples)
        return estimator if intact or estimator._FLAGS else _Opaque(estimator)
    if isinstance(estimator, Pipeline) and _is_our_depth(scorer_of(estimator[-1])):
        return _Piped(estimator)
    return _Opaque(estimator)


def _is_our_depth(scorer: Scorer) -> bool:
    return not (scorer._FLAGS or isinstance(scorer, _Opaque))


class _Opaque(Scorer):
    """Known by ``fit`` and ``score_samples`` alone."""

    def __init__(self, estimator: DepthLike) -> None:
        self.estimator = estimator

    def _estimator(self) -> object:
        return self.estimator

    def _inner(self) -> Iterator[Scorer]:
        if isinstance(self.estimator, Scorer):
            yield self.estimator

    def _explains(self) -> bool:
        return False

    def _prepare(self, X: CurvesLike) -> Curves:
        return first._prepare(X) if (first := self._first()) else as_curves(X)

    def _learn(self, curves: Curves, groups: Labels | None, *, score: bool) -> None:
        self.estimator.fit(curves if self._first() else curves.values, **_keyword(groups))

    def _score(self, curves: Curves, groups: Labels | None) -> Array:
        given = curves if self._first() else curves.values
        return curves.flat(self.estimator.score_samples(given, **_keyword(groups)))


def _keyword(groups: Labels | None) -> dict[str, Labels]:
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
        return as_curves(X, channel=getattr(self._innermost(), "channel", None))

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
        return self.last._prepare(
            np.reshape(values, (-1, *curves.point_shape)) if on_same_points else values
        )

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
