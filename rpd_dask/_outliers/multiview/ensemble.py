"""The fitted model of one reference group: from its measures to one score for each curve.

All ids are pooled. ``docs/multi-view.md`` gives the steps in words, under "One score".
"""

from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, Self

import numpy as np

from ..._base.saving import State
from ..._base.scorer import Threshold
from ..._curves.gaps import gap_shares
from ..._curves.ids_and_dates import WORKDAY
from ..._dask.resources import slices, thread_map
from ..._dask.sorting import SortedValues
from . import config
from .baselines import SeriesBaselines, scaled_half
from .context import CurvesInContext, ObservedAndExpected, with_nearby
from .features import NeighbourIndex
from .measures import MEASURES, Measure, ReadingMeasure
from .tables import N_DAY_KINDS, N_KINDS, LabelledCurves


def to_depths(anomaly_scores: np.ndarray) -> np.ndarray:
    """Return the depth 1 / (1 + e^z) of each anomaly score z. It is 0.5 for a middling curve."""
    return 1 / (1 + np.exp(np.minimum(anomaly_scores, config.MAX_ANOMALY_SCORE)))


def default_threshold(depths: SortedValues, combination: config.Combination) -> Threshold:
    clear, borderline = to_depths(np.array([combination.clear, combination.borderline]))
    level = np.clip(depths.quantiles([combination.max_share])[0], clear, borderline)
    reason = (
        f"A middling curve scores 0.5. Those below {clear:.3f} are flagged, and those below "
        f"{borderline:.3f} too while flags stay under {combination.max_share:.0%}."
    )
    return Threshold(float(level), "multi-view", reason)


def with_pooled(profiles: np.ndarray, kinds: np.ndarray, pooled: np.ndarray) -> np.ndarray:
    """Return the curves' profiles, with the profile of all ids where a curve's own is NaN.

    ``pooled`` is (kinds of day, 2 x length).
    """
    return np.where(
        np.isnan(profiles), pooled[np.where(kinds < N_DAY_KINDS, kinds, WORKDAY)], profiles
    )


class LogScores(NamedTuple):
    ids: np.ndarray  # (curves,)
    kinds: np.ndarray  # (curves,)
    gap_shares: np.ndarray  # (curves,)
    own: np.ndarray  # (curves, measures)
    nearby: np.ndarray  # (curves, measures): NaN where there are too few nearby days

    @classmethod
    def select(cls, context: CurvesInContext, log_scores: np.ndarray, rows: np.ndarray) -> Self:
        shares = gap_shares(context.gaps)[rows].astype(np.float32)
        nearby = context.nearby_scores(log_scores, rows)
        return cls(context.ids[rows], context.kinds[rows], shares, log_scores[rows], nearby)


@dataclass(frozen=True)
class FittedMeasures:
    """What a sample of all ids teaches: enough to give any curve its log score in each measure."""

    measures: dict[str, Measure]
    floors: np.ndarray  # (measures,): added to the scores, so that no logarithm is -inf
    pooled_profiles: np.ndarray  # (kinds of day, 2 x length): for an id with a short history
    pooled_bias: np.ndarray  # (measures,): what using those, and not its own, adds to a log score

    def with_expected(self, context: CurvesInContext, rows: np.ndarray) -> ObservedAndExpected:
        profiles = with_pooled(context.profiles(rows), context.kinds[rows], self.pooled_profiles)
        curves = context.with_expected(rows, profiles)
        if not any(isinstance(each, ReadingMeasure) for each in self.measures.values()):
            return curves
        return curves._replace(readings=context.readings(rows, scaled_half(curves.nearby)))

    def raw_log_scores(self, curves: ObservedAndExpected) -> np.ndarray:
        """Return the logarithm of each measure's score plus its floor, as (curves, measures)."""
        scores = np.column_stack([each.score(curves) for each in self.measures.values()])
        return np.asarray(np.log(scores + self.floors))

    def log_scores(self, context: CurvesInContext, wanted: np.ndarray) -> np.ndarray:
        """Return the log scores of the context's curves, as (curves, measures).

        They are NaN for the curves that the mask does not want.
        """
        scores = np.full((len(wanted), len(self.measures)), np.nan, np.float32)

        def fill(rows: np.ndarray) -> None:
            is_pooled = np.isnan(context.profiles(rows)[:, :1])
            raw = self.raw_log_scores(self.with_expected(context, rows))
            scores[rows] = raw - is_pooled * self.pooled_bias

        (rows,) = np.nonzero(wanted)
        size = min(config.ROWS_PER_BATCH, config.VALUES_PER_BATCH // context.normalized.shape[1])
        thread_map(fill, [rows[part] for part in slices(len(rows), size, 64)])
        return scores

    def less_usual(self, found: LogScores, usual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the curves' own and nearby log scores less the usual ones, for ``ScoreCombiner``.

        ``usual`` is (curves, measures). An imputed stretch is smoother than any example, so a curve
        with gaps resembles none.
        """
        own, nearby = np.nan_to_num(found.own - usual), np.nan_to_num(found.nearby - usual)
        by_examples = np.array([measure.BY_EXAMPLES for measure in self.measures.values()])
        doubts = (found.gap_shares / config.MAX_GAPS_FOR_EXAMPLES).clip(max=1)[:, None]
        return own - doubts * by_examples * own.clip(0), nearby


def _centre_and_spread(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the median of each column, and its spread from there to a high quantile."""
    median, high = np.quantile(values, [0.5, config.SPREAD_QUANTILE], axis=0)
    return median, np.maximum(high - median, config.MIN_SPREAD)


def _slopes(log_scores: np.ndarray, seasons: np.ndarray, clip: np.ndarray) -> np.ndarray:
    """Return each column's least-squares slope of the log scores on the seasons, from 0 to 1.

    Without seasons, the nearby days' scores are only noise.
    """
    # Sorted, since the order of the rows depends on the chunks.
    terms = np.sort([log_scores.clip(-clip, clip) * seasons, np.square(seasons)], axis=1)
    products, squares = terms.sum(axis=1)
    return np.asarray(products / (squares + 1e-12)).clip(0, 1)


@dataclass(frozen=True)
class ScoreCombiner:
    """Puts the measures on one scale, and makes one anomaly score of them.

    Its methods take the curves' log scores, and the medians of those of their nearby days. Both are
    (curves, measures), less each id's usual ones.
    """

    limits: np.ndarray  # (measures,): the most that the nearby days' scores count for,
    slopes: np.ndarray  # (measures,): and the share of that which they excuse.
    centres: np.ndarray  # (measures,)
    factors: np.ndarray  # (measures,)
    trust: np.ndarray  # (measures,): the part of the factors that is due to a short history.
    sharpness: float  # Of the soft maximum,
    centre: float = 0.0  # its median,
    spread: float = 1.0  # and its spread.

    @classmethod
    def fit(
        cls, log_scores: np.ndarray, nearby: np.ndarray, names: list[str], how: config.Combination
    ) -> Self:
        spreads = _centre_and_spread(log_scores)[1]
        limits = config.SEASONAL_LIMIT * spreads
        seasons = nearby.clip(-limits, limits).astype(np.float64)
        slopes = _slopes(log_scores, seasons, config.SEASONAL_CLIP * spreads)
        adjusted = log_scores - slopes * seasons
        centres, spreads = _centre_and_spread(adjusted)
        n, needs_history = len(log_scores), [MEASURES[name].NEEDS_HISTORY for name in names]
        trust = np.where(needs_history, n / (n + how.short_history), 1)
        weights = trust * [how.weights[name] for name in names]
        if how.weighs_tails:
            top = np.sort((adjusted - centres) / spreads, axis=0)[
                -max(2, int(config.TOP_SHARE * n)) :
            ]
            weights *= top.clip(1, config.TOP_CAP).mean(axis=0) / config.USUAL_TOP
        factors = weights / np.hypot(spreads, config.SOFT_MIN_SPREAD)
        unscaled = cls(limits, slopes, centres, factors, trust, how.sharpness)
        centre, spread = _centre_and_spread(unscaled.anomaly_score(log_scores, nearby))
        # The floor keeps the tail of plain noise from being flagged.
        return replace(unscaled, centre=float(centre), spread=float(max(spread, trust.mean())))

    def standardize(self, log_scores: np.ndarray, nearby: np.ndarray) -> np.ndarray:
        """Return the log scores on one weighted scale, less what the nearby days excuse.

        The result is (curves, measures).
        """
        excused = self.slopes * nearby.clip(-self.limits, self.limits)
        return np.asarray((log_scores - excused - self.centres) * self.factors)

    def anomaly_score(self, log_scores: np.ndarray, nearby: np.ndarray) -> np.ndarray:
        """Return a soft maximum of the measures: 0 for a middling curve, and up to 1 for most."""
        each = self.sharpness * self.standardize(log_scores, nearby).T
        highest = reduce(np.maximum, each)
        soft = (highest + np.log(sum(np.exp(row - highest) for row in each))) / self.sharpness
        return np.asarray((soft - self.centre) / self.spread)


@dataclass(frozen=True)
class FittedEnsemble:
    baselines: SeriesBaselines
    scorers: FittedMeasures
    offsets: np.ndarray  # (ids + 1, kinds, measures): each id's usual log scores, then a new id's
    combiner: ScoreCombiner
    reach: float  # Of the nearby days.
    last_day: float
    spreads: np.ndarray  # (2 x length,): of the normalized curves about the expected
    examples: NeighbourIndex  # Usual curves, to show what was expected of undated ones.

    def _relative_scores(
        self, curves: LabelledCurves, wanted: np.ndarray
    ) -> tuple[CurvesInContext, np.ndarray, np.ndarray]:
        """Return the context, and the wanted curves' own and nearby log scores less the usual.

        These are what ``ScoreCombiner`` takes. They are 0 for an idle curve.
        """
        baselines = self.baselines.take(np.unique(self.baselines.get_indexer(curves.keys)))
        context = CurvesInContext.from_curves(curves, baselines, self.reach, self.last_day, wanted)
        needed = with_nearby(context.nearby, wanted & ~context.idle)
        log_scores = self.scorers.log_scores(context, needed)
        usual = self.offsets[self.baselines.get_indexer(curves.keys[wanted]), context.kinds[wanted]]
        return context, *self.scorers.less_usual(
            LogScores.select(context, log_scores, wanted), usual
        )

    def _depths(self, idle: np.ndarray, log_scores: np.ndarray, nearby: np.ndarray) -> np.ndarray:
        return to_depths(np.where(idle, 0, self.combiner.anomaly_score(log_scores, nearby)))

    def score(self, curves: LabelledCurves, wanted: np.ndarray) -> np.ndarray:
        """Return the depths of the wanted curves, as (wanted curves, 1)."""
        context, log_scores, nearby = self._relative_scores(curves, wanted)
        return self._depths(context.idle[wanted], log_scores, nearby)[:, None]

    def explain(self, curves: LabelledCurves, wanted: np.ndarray) -> np.ndarray:
        """Return each wanted curve's view, direction, contributions and expected values.

        They stand side by side, as (wanted curves, 1 + 3 x length).
        """
        context, log_scores, nearby = self._relative_scores(curves, wanted)
        (rows,), measures = np.nonzero(wanted), list(self.scorers.measures.values())
        # A short history weakens a measure as evidence, but not as a description.
        highest = (self.combiner.standardize(log_scores, nearby) / self.combiner.trust).argmax(1)
        views = np.array([config.VIEWS.index(measure.VIEW) for measure in measures])[highest]
        compared, idle = self.scorers.with_expected(context, rows), context.idle[rows]
        observed, expected = compared.observed, compared.nearby
        if not context.nearby.size:  # One profile cannot stand for curves of several kinds.
            similar = self.examples.rows[self.examples.nearest(observed)[1]]
            expected[:] = np.median(similar, axis=1)
        expected[idle] = observed[idle]
        departures = np.empty(compared.gaps.shape)
        for k in np.unique(highest):
            own = highest == k
            departures[own] = measures[k].departures(compared.take(own), self.spreads)
        departures[compared.gaps | idle[:, None]] = 0
        departures = np.where(departures.any(axis=1, keepdims=True), departures, ~compared.gaps)
        directions = departures / np.linalg.norm(departures, axis=1, keepdims=True)
        outlyingness = 1 / self._depths(idle, log_scores, nearby) - 1
        expected = context.baselines.unscale(scaled_half(expected), context.ids[rows])
        return np.column_stack([views, directions, directions**2 * outlyingness[:, None], expected])

    def for_new_ids(self, curves: LabelledCurves) -> Self:
        """Return a copy with baselines that are fitted to these curves, in place of its own."""
        baselines = SeriesBaselines.fit(curves, self.baselines.centres.shape[1])
        offsets = self.offsets[np.full(len(baselines.keys) + 1, -1)]
        return replace(self, baselines=baselines, offsets=offsets)

    def with_ids(self, curves: LabelledCurves) -> Self:
        """Return a copy with baselines that are fitted to these curves, beside its own."""
        baselines = SeriesBaselines.concat([self.baselines, self.for_new_ids(curves).baselines])
        offsets = self.offsets[[*self.baselines.get_indexer(baselines.keys), -1]]
        return replace(self, baselines=baselines, offsets=offsets)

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
            "routines": baselines.routines,
            "measure_names": list(scorers.measures),
            "measures": [measure.state() for measure in scorers.measures.values()],
            "floors": scorers.floors,
            "pooled_profiles": scorers.pooled_profiles,
            "handicaps": scorers.pooled_bias,
            "offsets": self.offsets,
            "limits": combiner.limits,
            "slopes": combiner.slopes,
            "measure_centres": combiner.centres,
            "factors": combiner.factors,
            "trust": combiner.trust,
            "sharpness": combiner.sharpness,
            "centre": combiner.centre,
            "spread": combiner.spread,
            "reach": self.reach,
            "last_day": self.last_day,
            "spreads": self.spreads,
            "examples": self.examples.rows,
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        state = state if "routines" in state else _from_format_3(state)

        def get(*keys: str) -> list:
            return [state[key] for key in keys]

        named = zip(state["measure_names"], state["measures"], strict=True)
        measures = {name: MEASURES[name].from_state(own) for name, own in named}
        of_ids = get(
            "keys", "centres", "sizes", "deviations", "idle_levels", "profiles", "routines"
        )
        combining = get("limits", "slopes", "measure_centres", "factors", "trust", "sharpness")
        return cls(
            SeriesBaselines(*of_ids),
            FittedMeasures(measures, *get("floors", "pooled_profiles", "handicaps")),
            state["offsets"],
            ScoreCombiner(*combining, *get("centre", "spread")),
            state["reach"],
            state["last_day"],
            state["spreads"],
            NeighbourIndex(state["examples"]),
        )


def _from_format_3(state: State) -> State:
    """Complete a state of format 3 with the values that its scores were made by."""
    kinds = [*range(N_DAY_KINDS), *[WORKDAY] * (N_KINDS - N_DAY_KINDS)]
    return state | {
        **{key: state[key][:, kinds] for key in ("idle_levels", "profiles", "offsets")},
        "routines": np.zeros((len(state["keys"]), 7), np.int8),
        "slopes": np.ones_like(state["limits"]),
        "trust": np.ones_like(state["limits"]),
        "sharpness": 1.5,
        "reach": 84.0,
    }
