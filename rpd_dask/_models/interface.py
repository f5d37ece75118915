"""The one way in which the analyses, the pipeline, the report and the plots use a model."""

from collections.abc import Collection, Hashable, Mapping, Sequence

import numpy as np

from .._chunked.blocks import Array, is_lazy
from .._chunked.deferred import Shelf
from .._chunked.execute import compute, persist
from .._chunked.ordering import most_scores_held
from .._curves.curves import Curves, CurvesLike, Labels
from .._errors import InputError
from .adapters import DepthLike, scorer_of
from .parts import Explanation, ReferenceGroups, Threshold
from .scorer import DirectionPools


def _held(scores: Array) -> Array:
    if is_lazy(scores) and len(scores) > most_scores_held():
        return persist("Scoring", scores)[0]
    return np.asarray(compute("Scoring", scores)[0])


class Model:
    """Any depth or detector: ours, a user's, another library's, or a pipeline.

    It holds nothing but the estimator, which ``learn`` and ``calibrate`` fit in place. Scores
    are flat, low for odd curves, NaN where there is none, and lazy if the curves are. Where a
    method takes ``groups``, None stands for the model's own ``by``.
    """

    def __init__(self, estimator: DepthLike, *, as_depth: bool = False) -> None:
        self.estimator, self._scorer = estimator, scorer_of(estimator, as_depth=as_depth)

    @property
    def innermost(self) -> object:
        """The estimator that does the scoring, inside any detector, groups or pipeline."""
        return self._scorer._innermost()._estimator()

    def prepare(self, X: CurvesLike) -> Curves:
        """Read any input as this model does, with its grid and channels."""
        return self._scorer._prepare(X)

    def query(self, X: CurvesLike) -> Curves:
        """The same for curves to score, which are brought onto the fitted grid if they can be."""
        return self._scorer._prepare_query(X)

    def transformed(self, curves: Curves) -> Curves:
        """The curves as they reach ``innermost``."""
        return self._scorer._transformed(curves)

    def check_reference(self, curves: Curves) -> None:
        """Refuse bad parameters and gaps now, so that no part of the curves gets the blame."""
        self._scorer._check_reference(curves)

    def tolerate_gaps(self) -> None:
        """From now on, give NaN for a curve with gaps, however the fit treated those."""
        self._scorer._tolerate_gaps()

    def learn(self, curves: Curves, groups: Labels | None = None) -> None:
        """Fit what scoring needs. A detector then has no threshold until ``calibrate``."""
        self._learn(curves, groups, score=False)

    def score(
        self, curves: Curves, groups: Labels | None = None, *, wanted: np.ndarray | None = None
    ) -> Array:
        """Score every curve; or those that the mask ``wanted`` selects, amid the others."""
        if wanted is None:
            return self._scorer._score(curves, groups)
        return self._scorer._score_some(curves, groups, wanted)

    @property
    def context_days(self) -> int:
        """A curve's score may depend on the curves up to this many days from it."""
        return self._scorer._context_days()

    def context(self, curves: Curves, wanted: np.ndarray) -> np.ndarray:
        """The mask of the wanted curves, and of those that their scores may depend on."""
        return self._scorer._context(curves, wanted)

    @property
    def view_names(self) -> tuple[str, ...]:
        """Of a model whose explanations name a view, and give the expected curve."""
        return self._scorer._view_names()

    def fit(self, curves: Curves, groups: Labels | None = None) -> None:
        """Learn and, if this is a detector, calibrate."""
        if self.is_detector:
            self.fit_flag(curves, groups)
        else:
            self.learn(curves, groups)

    def fit_score(self, curves: Curves, groups: Labels | None = None) -> np.ndarray:
        """Fit, and give the curves' own scores, in memory."""
        return np.asarray(compute("Scoring", self.fit_held(curves, groups))[0])

    def fit_held(self, curves: Curves, groups: Labels | None = None) -> Array:
        """The same; but many scores stay in chunks, where they were computed."""
        scores = _held(self.learn_scoring(curves, groups))
        if self.is_detector:
            self.calibrate(curves, scores, groups)
        return scores

    def fit_flag(self, curves: Curves, groups: Labels | None = None) -> Array:
        """Fit a detector, and tell which of the curves are outliers; lazily, if they are many."""
        return self.calibrate(curves, _held(self.learn_scoring(curves, groups)), groups)

    def learn_scoring(self, curves: Curves, groups: Labels | None = None) -> Array:
        """``learn``, and give the curves' own scores: in memory if the fit found them, or lazy."""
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
        return self._scorer._FLAGS

    def calibrate(self, curves: Curves, scores: Array, groups: Labels | None = None) -> Array:
        """Set the thresholds from the reference's own scores, and tell which of it is flagged."""
        return self._scorer._calibrate(curves, scores, groups)

    @property
    def thresholds(self) -> Sequence[Threshold]:
        """One for each of ``groups``; none for a depth."""
        return self._scorer._thresholds

    @property
    def reference_sizes(self) -> list[int]:
        """How many curves set each threshold; none for a model from format 1."""
        return self._scorer._reference_sizes()

    def margins(self, curves: Curves, scores: Array, groups: Labels | None = None) -> Array:
        """Each score minus the threshold of its curve's group; lazy if the scores are."""
        levels = np.array([*(threshold.depth for threshold in self.thresholds), np.nan])
        if not (known := self.groups).named:
            return scores - levels[0]
        codes = known.codes(curves, groups)
        if is_lazy(scores) and is_lazy(chunked := curves.like_values(codes)):
            return scores - chunked.map_blocks(levels.take, meta=levels[:0])
        return scores - levels[compute("Reading labels", codes)[0]]

    def flag(self, curves: Curves, scores: Array, groups: Labels | None = None) -> Array:
        """Which of these scored curves are outliers, by the fitted thresholds."""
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
        return self._scorer._explain_some(curves, groups, wanted)

    def outlyingness(self, curves: Curves, groups: Labels | None = None) -> Array:
        self._require_explanations("outlyingness")
        return self._scorer._outlyingness(curves, groups)

    def _require_explanations(self, what: str) -> None:
        if not self.explains:
            raise InputError(f"{type(self.innermost).__name__} has no {what}; ProjectionDepth has.")

    def without_self(self, depths: np.ndarray, own: np.ndarray) -> np.ndarray:
        """The depths, if those that ``own`` marks as the reference did not count themselves."""
        return self._scorer._without_self(depths, own)

    def held_out(self, scores: np.ndarray, n: int) -> np.ndarray | None:
        """What some of the reference's n scores would be on new curves; None if that is unknown."""
        return self._scorer._held_out(scores, n)

    def maximiser(self, curves: Curves, depths: np.ndarray) -> np.ndarray:
        """The deepest curve that can be found, given the reference and its depths."""
        return self._scorer._maximiser(curves, depths)

    def adopt(self, other: "Model") -> None:
        """Take over the groups of a copy that was fitted to groups which this model lacks."""
        self._scorer._adopt(other._scorer)
        self.share({})

    def skip(self, reasons: Mapping[Hashable, str]) -> None:
        """Note groups that could not be fitted."""
        self._scorer._skip(reasons)

    def forget(self, groups: Collection[Hashable], id_keys: np.ndarray) -> None:
        """Drop these groups, and whatever is kept under these ids."""
        self._scorer._forget(groups, id_keys)

    def share(self, pools: DirectionPools) -> None:
        """Give up any directions that the pools can hold once for many models."""
        self._scorer._share(pools)

    def shelve(self, shelf: Shelf) -> None:
        """Put the larger arrays on the shelf, from which they are read when they are used."""
        self._scorer._shelve(shelf)
