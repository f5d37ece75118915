"""The fitted model of one reference group: from its measures to one score for each curve.

All ids are pooled. ``docs/multi-view.md`` gives the steps in words, under "One score".
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._base.estimator import State
from ..._base.scorer import Threshold
from ..._dask.resources import slices, thread_map
from ..._dask.sorting import SortedValues
from . import config
from .baselines import CurvesInContext, SeriesBaselines, scaled_half, with_nearby
from .features import NeighbourIndex
from .measures import MEASURES, Measure, ObservedAndExpected
from .tables import LabelledCurves


def to_depths(anomaly_scores: np.ndarray) -> np.ndarray:
    """1 / (1 + e^z), which is 0.5 for a middling curve."""
    return 1 / (1 + np.exp(np.minimum(anomaly_scores, config.MAX_ANOMALY_SCORE)))


def default_threshold(depths: SortedValues) -> Threshold:
    clear, borderline = to_depths(np.array([config.CLEAR_OUTLIER, config.BORDERLINE_OUTLIER]))
    level = np.clip(depths.quantiles([config.MAX_FLAGGED_SHARE])[0], clear, borderline)
    reason = (
        f"A middling curve scores 0.5. Those below {clear:.3f} are flagged, and those below "
        f"{borderline:.3f} too while flags stay under {config.MAX_FLAGGED_SHARE:.0%}."
    )
    return Threshold(float(level), "multi-view", reason)


@dataclass(frozen=True)
class FittedMeasures:
    """What a sample of all ids teaches: enough to give any curve its log score in each measure."""

    measures: dict[str, Measure]
    floors: np.ndarray  # (measures,): added to the scores, so that no logarithm is -inf
    pooled_profiles: np.ndarray  # (kinds, 2 x length): for an id with a short history
    pooled_bias: np.ndarray  # (measures,): what using those, and not its own, adds to a log score

    def with_expected(self, context: CurvesInContext, rows: np.ndarray) -> ObservedAndExpected:
        own = context.profiles(rows)
        profiles = np.where(np.isnan(own), self.pooled_profiles[context.kinds[rows]], own)
        nearby = context.nearby_curves(rows, profiles)
        return ObservedAndExpected(context.normalized[rows], profiles, nearby)

    def raw_log_scores(self, curves: ObservedAndExpected) -> np.ndarray:
        """(curves, measures)"""
        scores = np.column_stack([each.score(curves) for each in self.measures.values()])
        return np.asarray(np.log(scores + self.floors))

    def log_scores(self, context: CurvesInContext, wanted: np.ndarray) -> np.ndarray:
        """(curves of the context, measures); NaN for those that the mask does not want."""
        scores = np.full((len(wanted), len(self.measures)), np.nan, np.float32)

        def fill(rows: np.ndarray) -> None:
            is_pooled = np.isnan(context.profiles(rows)[:, :1])
            raw = self.raw_log_scores(self.with_expected(context, rows))
            scores[rows] = raw - is_pooled * self.pooled_bias

        (rows,) = np.nonzero(wanted)
        size = min(config.ROWS_PER_BATCH, config.VALUES_PER_BATCH // context.normalized.shape[1])
        thread_map(fill, [rows[part] for part in slices(len(rows), size, 64)])
        return scores


def _centre_and_spread(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each column."""
    median, high = np.quantile(values, [0.5, config.SPREAD_QUANTILE], axis=0)
    return median, np.maximum(high - median, config.MIN_SPREAD)


@dataclass(frozen=True)
class ScoreCombiner:
    """Puts the measures on one scale, and makes one anomaly score of them.

    Its methods take the curves' log scores, and the medians of those of their nearby days. Both are
    (curves, measures), less each id's usual ones.
    """

    limits: np.ndarray  # (measures,): the most that the nearby days excuse
    centres: np.ndarray  # (measures,)
    factors: np.ndarray  # (measures,)
    centre: float = 0.0  # Of the soft maximum.
    spread: float = 1.0

    @classmethod
    def fit(cls, log_scores: np.ndarray, nearby: np.ndarray, weights: np.ndarray) -> Self:
        limits = config.SEASONAL_LIMIT * _centre_and_spread(log_scores)[1]
        adjusted = log_scores - nearby.clip(-limits, limits)
        centres, spreads = _centre_and_spread(adjusted)
        # A measure in which some curves stand well clear of the rest counts for more.
        n_top = max(2, int(config.TOP_SHARE * len(log_scores)))
        top = np.sort((adjusted - centres) / spreads, axis=0)[-n_top:]
        tail_weights = top.clip(1, config.TOP_CAP).mean(axis=0) / config.USUAL_TOP
        factors = weights * tail_weights / np.hypot(spreads, config.SOFT_MIN_SPREAD)
        unscaled = cls(limits, centres, factors)
        centre, spread = _centre_and_spread(unscaled.anomaly_score(log_scores, nearby))
        return replace(unscaled, centre=float(centre), spread=max(float(spread), 1.0))

    def standardize(self, log_scores: np.ndarray, nearby: np.ndarray) -> np.ndarray:
        """(curves, measures)"""
        return (log_scores - nearby.clip(-self.limits, self.limits) - self.centres) * self.factors

    def anomaly_score(self, log_scores: np.ndarray, nearby: np.ndarray) -> np.ndarray:
        """A soft maximum of the measures: 0 for a middling curve, and up to 1 for most."""
        each = config.SHARPNESS * self.standardize(log_scores, nearby)
        soft = np.logaddexp.reduce(each, axis=1) / config.SHARPNESS
        return np.asarray((soft - self.centre) / self.spread)


@dataclass(frozen=True)
class FittedEnsemble:
    baselines: SeriesBaselines
    scorers: FittedMeasures
    offsets: np.ndarray  # (ids + 1, kinds, measures): each id's usual log scores, then a new id's
    combiner: ScoreCombiner
    last_day: float
    spreads: np.ndarray  # (2 x length,): of the normalized curves about the expected
    examples: NeighbourIndex  # Usual curves, to show what was expected of undated ones.

    def _relative_scores(
        self, curves: LabelledCurves, wanted: np.ndarray
    ) -> tuple[CurvesInContext, np.ndarray, np.ndarray]:
        """What ``ScoreCombiner`` takes, for the wanted curves; 0 for an idle one."""
        baselines = self.baselines.for_curves(curves)
        context = CurvesInContext.from_curves(curves, baselines, self.last_day, wanted)
        needed = with_nearby(context.nearby, wanted & ~context.idle)
        log_scores = self.scorers.log_scores(context, needed)
        usual = self.offsets[self.baselines.get_indexer(curves.keys[wanted]), context.kinds[wanted]]
        nearby = context.nearby_scores(log_scores, wanted)
        return context, np.nan_to_num(log_scores[wanted] - usual), np.nan_to_num(nearby - usual)

    def _depths(self, idle: np.ndarray, log_scores: np.ndarray, nearby: np.ndarray) -> np.ndarray:
        return to_depths(np.where(idle, 0, self.combiner.anomaly_score(log_scores, nearby)))

    def score(self, curves: LabelledCurves, wanted: np.ndarray) -> np.ndarray:
        """(wanted curves, 1)"""
        context, log_scores, nearby = self._relative_scores(curves, wanted)
        return self._depths(context.idle[wanted], log_scores, nearby)[:, None]

    def explain(self, curves: LabelledCurves, wanted: np.ndarray) -> np.ndarray:
        """(wanted curves, 1 + 3 x length): the view, direction, contributions and expected."""
        context, log_scores, nearby = self._relative_scores(curves, wanted)
        (rows,), measures = np.nonzero(wanted), list(self.scorers.measures.values())
        highest = self.combiner.standardize(log_scores, nearby).argmax(axis=1)
        views = np.array([config.VIEWS.index(measure.VIEW) for measure in measures])[highest]
        observed, _, expected = self.scorers.with_expected(context, rows)
        if not context.nearby.size:  # One profile cannot stand for curves of several kinds.
            expected = np.median(self.examples.rows[self.examples.nearest(observed)[1]], axis=1)
        idle = context.idle[rows]
        expected[idle] = observed[idle]
        departures = np.empty(scaled_half(observed).shape)
        for k in np.unique(highest):
            own = highest == k
            departures[own] = measures[k].departures(observed[own], expected[own], self.spreads)
        departures[~departures.any(axis=1)] = 1
        directions = departures / np.linalg.norm(departures, axis=1, keepdims=True)
        outlyingness = 1 / self._depths(idle, log_scores, nearby) - 1
        expected = context.baselines.unscale(scaled_half(expected), context.ids[rows])
        return np.column_stack([views, directions, directions**2 * outlyingness[:, None], expected])

    def without_ids(self, keys: np.ndarray) -> Self:
        kept = ~np.isin(self.baselines.keys, keys)
        offsets = self.offsets[[*kept, True]]
        return replace(self, baselines=self.baselines.take(kept), offsets=offsets)

    def state(self) -> State:
        baselines, scorers, combiner = self.baselines, self.scorers, self.combiner
        return {
            "keys": baselines.keys,
            "centres": baselines.centres,
            "sizes": baselines.sizes,
            "deviations": baselines.deviations,
            "idle_levels": baselines.idle_levels,
            "profiles": baselines.profiles,
            "measure_names": list(scorers.measures),
            "measures": [measure.state() for measure in scorers.measures.values()],
            "floors": scorers.floors,
            "pooled_profiles": scorers.pooled_profiles,
            "handicaps": scorers.pooled_bias,
            "offsets": self.offsets,
            "limits": combiner.limits,
            "measure_centres": combiner.centres,
            "factors": combiner.factors,
            "centre": combiner.centre,
            "spread": combiner.spread,
            "last_day": self.last_day,
            "spreads": self.spreads,
            "examples": self.examples.rows,
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        def get(*keys: str) -> list:
            return [state[key] for key in keys]

        named = zip(state["measure_names"], state["measures"], strict=True)
        measures = {name: MEASURES[name].from_state(own) for name, own in named}
        of_ids = get("keys", "centres", "sizes", "deviations", "idle_levels", "profiles")
        return cls(
            SeriesBaselines(*of_ids),
            FittedMeasures(measures, *get("floors", "pooled_profiles", "handicaps")),
            state["offsets"],
            ScoreCombiner(*get("limits", "measure_centres", "factors", "centre", "spread")),
            state["last_day"],
            state["spreads"],
            NeighbourIndex(state["examples"]),
        )
