"""The one way in which the analyses, the pipeline, the report and the plots use an estimator."""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from sklearn.pipeline import Pipeline

from .._curves.conversion import as_curves, with_hints
from .._curves.curves import Curves, CurvesLike, Labels
from .._curves.grouping import ReferenceGroups
from .._dask.blocks import Array, is_lazy
from .._dask.execution import compute, persist
from .._dask.sorting import max_scores_in_memory
from .._errors import InputError
from .._exports import is_built_in
from .scorer import Explanation, ScorerMixin, Threshold

_SCORING_METHODS = ("fit", "fit_score", "score_samples")


class DepthLike(Protocol):
    """Anything that can serve as a depth: it scores odd curves low."""

    def fit(self, X: Any, /) -> object: ...

    def score_samples(self, X: Any, /) -> Any: ...


def _persist_or_compute(scores: Array) -> Array:
    if is_lazy(scores) and len(scores) > max_scores_in_memory():
        return persist("Scoring", scores)[0]
    return np.asarray(compute("Scoring", scores)[0])


class Model:
    """Any depth or detector: ours, a user's, another library's, or a pipeline.

    An estimator's public methods are promised to users for good, so the steps that only the
    library needs are here. They call the private hooks of ``ScorerMixin``, and an adapter below
    supplies those for an estimator that lacks them.

    It holds nothing but the estimator, which ``learn`` and ``calibrate`` fit in place. Scores
    are flat, low for odd curves, NaN where there is none, and lazy if the curves are. Where a
    method takes ``groups``, None stands for the model's own ``by``.
    """

    def __init__(self, estimator: DepthLike, *, as_depth: bool = False) -> None:
        self.estimator, self._scorer = estimator, as_scorer(estimator, as_depth=as_depth)

    @property
    def innermost(self) -> object:
        """The estimator that does the scoring, inside any detector, groups or pipeline."""
        return self._scorer._innermost()._estimator()

    def parts(self) -> Iterator[object]:
        """Yield the estimator, and every fitted one within it."""
        waiting = [self._scorer]
        while waiting:
            scorer = waiting.pop()
            waiting.extend(reversed(list(scorer._inner())))
            yield scorer._estimator()

    def prepare(self, X: CurvesLike) -> Curves:
        """Read any input as this model does, with its grid and channels."""
        return self._scorer._prepare(X)

    def query(self, X: CurvesLike) -> Curves:
        """Read curves that are to be scored, and bring them onto the fitted grid if possible."""
        return self._scorer._prepare_query(X)

    def transformed(self, curves: Curves) -> Curves:
        """Return the curves as they reach ``innermost``."""
        return self._scorer._transformed(curves)

    def check_reference(self, curves: Curves) -> None:
        """Refuse bad parameters and gaps now, so that no part of the curves gets the blame."""
        self._scorer._check_reference(curves)

    @property
    def imputes(self) -> bool:
        """Tell whether the model scores a partial curve on what it has."""
        return self._scorer._imputes()

    def filled(self, curves: Curves, groups: Labels | None = None) -> Array:
        """Return the curves with whatever the model puts in their gaps."""
        return self._scorer._filled(curves, groups)

    def tolerate_gaps(self) -> None:
        """From now on, give NaN for a curve with gaps, however the fit treated those."""
        self._scorer._tolerate_gaps()

    def learn(self, curves: Curves, groups: Labels | None = None) -> None:
        """Fit what scoring needs. A detector then has no threshold until ``calibrate``."""
        self._learn(curves, groups, score=False)

    def score(self, curves: Curves, groups: Labels | None = None) -> Array:
        return self._scorer._score(curves, groups)

    def fit(self, curves: Curves, groups: Labels | None = None) -> None:
        """Fit what scoring needs and, if this is a detector, set its thresholds."""
        if self.is_detector:
            self.fit_flag(curves, groups)
        else:
            self.learn(curves, groups)

    def fit_score(self, curves: Curves, groups: Labels | None = None) -> np.ndarray:
        """Fit, and give the curves' own scores, in memory."""
        return np.asarray(compute("Scoring", self.fit_score_persisted(curves, groups))[0])

    def fit_score_persisted(self, curves: Curves, groups: Labels | None = None) -> Array:
        """Fit, and return the curves' own scores.

        Many scores stay in chunks, where they were computed.
        """
        scores = _persist_or_compute(self.learn_and_score(curves, groups))
        if self.is_detector:
            self.calibrate(curves, scores, groups)
        return scores

    def fit_flag(self, curves: Curves, groups: Labels | None = None) -> Array:
        """Fit a detector, and tell which of the curves are outliers; lazily, if they are many."""
        return self.calibrate(
            curves, _persist_or_compute(self.learn_and_score(curves, groups)), groups
        )

    def learn_and_score(self, curves: Curves, groups: Labels | None = None) -> Array:
        """Fit what scoring needs, and return the curves' own scores.

        They are in memory if the fit found them, and may otherwise be lazy.
        """
        scores = self._learn(curves, groups, score=True)
        return self.score(curves, groups) if scores is None else scores

    def _learn(self, curves: Curves, groups: Labels | None, *, score: bool) -> Array | None:
        if self.is_detector:
            self._scorer._thresholds = ()
        return self._scorer._learn(curves, groups, score=score)

    @property
    def groups(self) -> ReferenceGroups:
        return self._scorer._groups()

    @property
    def is_detector(self) -> bool:
        return self._scorer._IS_DETECTOR

    def calibrate(self, curves: Curves, scores: Array, groups: Labels | None = None) -> Array:
        """Set the thresholds from the reference's own scores, and tell which of it is flagged."""
        return self._scorer._calibrate(curves, scores, groups)

    @property
    def thresholds(self) -> Sequence[Threshold]:
        """The threshold of each of ``groups``; none for a depth."""
        return self._scorer._thresholds

    @property
    def reference_sizes(self) -> list[int]:
        """The number of curves that set each threshold; none for a model from format 1."""
        return self._scorer._reference_sizes()

    def margins(self, curves: Curves, scores: Array, groups: Labels | None = None) -> Array:
        """Return each score minus the threshold of its curve's group; lazy if the scores are."""
        levels = np.array([*(threshold.depth for threshold in self.thresholds), np.nan])
        if not (known := self.groups).named:
            return scores - levels[0]
        codes = known.codes(curves, groups)
        if is_lazy(scores) and is_lazy(chunked := curves.like_values(codes)):
            return scores - chunked.map_blocks(levels.take, meta=levels[:0])
        return scores - levels[compute("Reading labels", codes)[0]]

    def flag(self, curves: Curves, scores: Array, groups: Labels | None = None) -> Array:
        """Tell which of these scored curves are outliers, by the fitted thresholds."""
        return self.margins(curves, scores, groups) < 0

    @property
    def explains(self) -> bool:
        return self._scorer._explains()

    def explain(
        self, curves: Curves, groups: Labels | None = None, *, wanted: np.ndarray | None = None
    ) -> Explanation:
        """Explain every curve, or those of ``wanted``: a mask, or ascending positions."""
        self._require_explanations("explain")
        if wanted is None:
            return self._scorer._explain(curves, groups)
        return self._scorer._explain_subset(curves, groups, wanted)

    def outlyingness(self, curves: Curves, groups: Labels | None = None) -> Array:
        self._require_explanations("outlyingness")
        return self._scorer._outlyingness(curves, groups)

    @property
    def is_refined(self) -> bool:
        """Tell whether the fitted depth rests on a scatter, and not on random directions."""
        return self._scorer._is_refined()

    def whitened(self, curves: Curves, groups: Labels | None = None) -> Array:
        """Return the unit vector along which each curve departs, in a refined depth's own units."""
        return self._scorer._whitened(curves, groups)

    def _require_explanations(self, what: str) -> None:
        if not self.explains:
            raise InputError(f"{type(self.innermost).__name__} has no {what}; ProjectionDepth has.")

    def without_self(self, depths: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Return the depths as they would be if the reference curves did not count themselves.

        ``own`` marks the curves that are the reference.
        """
        return self._scorer._without_self(depths, own)

    def held_out(self, scores: np.ndarray, n: int) -> np.ndarray | None:
        """Return what some of the reference's n scores would be on new curves; None if unknown."""
        return self._scorer._held_out(scores, n)

    def maximiser(self, curves: Curves, depths: np.ndarray) -> np.ndarray:
        """Return the deepest curve that can be found, given the reference and its depths."""
        return self._scorer._maximiser(curves, depths)

    def add_groups(self, other: "Model") -> None:
        """Take over the groups of a copy that was fitted to groups which this model lacks."""
        self._scorer._add_groups(other._scorer)

    def skip_groups(self, reasons: Mapping[Hashable, str]) -> None:
        """Note groups that could not be fitted."""
        self._scorer._fitted_groups().skip(reasons)

    def drop_groups(self, names: Collection[Hashable]) -> None:
        self._scorer._drop_groups(names)


def as_scorer(estimator: DepthLike, *, as_depth: bool = False) -> ScorerMixin:
    """Return the estimator, or an adapter that gives it the hooks of ``ScorerMixin``.

    ``as_depth`` is for what stands in a ``depth=``, which may even be a detector.
    """
    if isinstance(estimator, ScorerMixin):
        redefined = any(_redefines(estimator, name) for name in _SCORING_METHODS)
        return (
            _SubclassAdapter(estimator)
            if redefined and (as_depth or not estimator._IS_DETECTOR)
            else estimator
        )
    if isinstance(estimator, Pipeline):
        last = as_scorer(estimator[-1])
        if not (last._IS_DETECTOR or isinstance(last, _ForeignAdapter)):
            return _PipelineAdapter(estimator)
    return _ForeignAdapter(estimator)


def _redefines(estimator: ScorerMixin, method: str) -> bool:
    return hasattr(estimator, method) and not is_built_in(getattr(type(estimator), method))


class _ForeignAdapter(ScorerMixin):
    """An adapter for an estimator that is known by ``fit`` and ``score_samples`` alone."""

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


class _SubclassAdapter(ScorerMixin):
    """An adapter for one of our estimators whose public methods a user redefined.

    Its own hooks would bypass them.
    """

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def _inner(self) -> Iterator[ScorerMixin]:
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


class _PipelineAdapter(ScorerMixin):
    """An adapter that behaves as a pipeline's last step, on what the others make of the curves."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.pipeline, self.last = pipeline, as_scorer(pipeline[-1])

    def _estimator(self) -> object:
        return self.pipeline

    def _inner(self) -> Iterator[ScorerMixin]:
        yield self.last

    def _prepare(self, X: CurvesLike) -> Curves:
        last = self._innermost()
        return as_curves(with_hints(X, last._own_dim()), channel=getattr(last, "channel", None))

    def _fitted_grid(self) -> None:
        return None

    # An earlier step may fill the gaps or change the grid, so only the last can tell.
    def _check_query(self, curves: Curves) -> None:
        return None

    def _refuses_gaps(self) -> bool:
        return False

    def _filled(self, curves: Curves, groups: Labels | None) -> Array:
        return curves.values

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
        return self.last._prepare(with_hints(values, "t"))

    def _learn(self, curves: Curves, groups: Labels | None, *, score: bool) -> Array | None:
        return self.last._learn(self._through_steps(curves, fit=True), groups, score=score)

    def _score(self, curves: Curves, groups: Labels | None) -> Array:
        return curves.like_values(self.last._score(self._through_steps(curves), groups))

    def _outlyingness(self, curves: Curves, groups: Labels | None) -> Array:
        return curves.like_values(self.last._outlyingness(self._through_steps(curves), groups))

    def _whitened(self, curves: Curves, groups: Labels | None) -> Array:
        return self.last._whitened(self._through_steps(curves), groups)

    def _explain(self, curves: Curves, groups: Labels | None) -> Explanation:
        transformed = self._through_steps(curves)
        if transformed.values.shape != curves.values.shape:
            raise InputError(
                "The pipeline changes the number of points, so it cannot tell when a curve is odd."
            )
        return self.last._explain(transformed, groups)
