"""Fitting an ensemble, in two passes over the ids: for their baselines, and their usual scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from itertools import compress
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ..._base.estimator import MIN_CURVES
from ..._base.scorer import DirectionPools
from ..._curves.curves import Curves
from ..._curves.grid import Grid
from ..._curves.labels import sum_counts, value_counts
from ..._dask.blocks import Array, compute_blocks, is_lazy, map_rows, reduce_blocks
from ..._dask.execution import progress_callback, progress_stage
from ..._dask.resources import memory_budget
from ..._dask.shuffle import Part, collect_rows, compute_parts, map_parts, split_by_key
from ..._depth.grouped import share_directions
from ..._depth.projection import in_sample_bias
from ..._engine.reference import uniform_hash
from ..._errors import InputError, TooFewCurvesError
from . import config
from .baselines import SeriesBaselines, grouped_medians, has_died
from .context import CurvesInContext, ObservedAndExpected, with_nearby
from .ensemble import (
    FittedEnsemble,
    FittedMeasures,
    LogScores,
    ScoreCombiner,
    to_depths,
    with_pooled,
)
from .features import NeighbourIndex
from .measures import MEASURES, ProjectionMeasure
from .tables import (
    N_DAY_KINDS,
    N_KINDS,
    N_LABELS,
    Calendar,
    FitColumns,
    LabelledCurves,
    has_readings,
    is_mostly_measured,
)


class EnsembleFit(NamedTuple):
    ensemble: FittedEnsemble
    held_out: np.ndarray  # What a sample would score as new curves.
    scores: Array | None  # Of the curves themselves.
    parts: Sequence[Part]  # If they were scored: those that have readings, as ``FitColumns``.


def fit_ensemble(
    names: list[str],
    grid: Grid,
    seed: int,
    calendar: Calendar | None,
    group: Curves,
    directions: DirectionPools,
    *,
    score: bool = False,
) -> EnsembleFit:
    """Fit these measures to a group, whose values are a packed ``FitColumns``.

    ``calendar`` is None if dates do not count. With ``score``, dated curves are scored as well,
    since the fit must score a good part of them anyway.
    """
    dated = calendar is not None
    plan = _SamplingPlan.from_table(group.values, dated, calendar or Calendar(None), grid.points)
    parts, score = split_by_key("Sorting by id", plan.assign_roles(group.values)), score and dated

    found = compute_parts("Fitting ids", partial(_first_pass, grid.n_channels, plan), parts)
    parts, first = list(compress(parts, found)), list(filter(None, found))
    of_parts = [own for own, _ in first]
    baselines, merged = SeriesBaselines.concat(of_parts), _merge_samples([own for _, own in first])
    with progress_stage("Fitting views"), progress_callback(None):
        scorers, sample = _fit_scorers(names, grid, seed, merged, directions), merged.curves

    second_pass = partial(_second_pass, scorers, plan, score)
    ids = [baselines.get_indexer(own.keys) for own in of_parts]
    size = score * len(group) * config.BYTES_PER_SCORE
    second, waiting = map_parts("Weighing views", second_pass, size, parts, of_parts, ids)
    in_sample = [part.in_sample for part in second]
    if not any(len(part.own) for part in in_sample):
        raise InputError("Nearly all of the ids are flat, so there is nothing to learn from.")
    pooled = np.median(np.concatenate([part.own for part in in_sample]), axis=0)
    offsets = _offsets(second, pooled, len(baselines.keys))
    combination = config.DATED if dated else config.UNDATED
    combiner = ScoreCombiner.fit(*_less_offsets(scorers, in_sample, offsets), names, combination)

    some = sample.take(slice(MIN_CURVES if dated else config.MAX_USUAL_EXAMPLES))
    anomaly = combiner.anomaly_score(scorers.raw_log_scores(some) - pooled, np.zeros(len(pooled)))
    examples = NeighbourIndex(some.observed[anomaly <= np.quantile(anomaly, config.USUAL_SHARE)])
    reach, spreads = plan.calendar.reach, _point_spreads(sample)
    ensemble = FittedEnsemble(
        baselines, scorers, offsets, combiner, reach, plan.last_day, spreads, examples
    )

    log_scores, nearby = _less_offsets(scorers, [part.as_latest for part in second], offsets)
    projected = np.array(
        [isinstance(measure, ProjectionMeasure) for measure in scorers.measures.values()]
    )
    bias = projected * np.log(in_sample_bias(len(sample.observed), two_sided=True))
    held_out = to_depths(combiner.anomaly_score(log_scores + bias, nearby))
    finish, own_offsets = partial(_final_scores, scorers, combiner), [offsets[each] for each in ids]
    scores = collect_rows(finish, group.values, waiting, own_offsets)[:, 0] if score else None
    return EnsembleFit(ensemble, held_out, scores, parts if score else ())


class RowRole(IntEnum):
    """What a row helps to fit, beside its id's baseline. It may have several of these bits."""

    MEASURES = 1
    OFFSETS = 2
    COMBINER = 4


def _has_role(table: FitColumns, role: RowRole) -> np.ndarray:
    return table.roles.astype(np.int8) & role > 0


@dataclass(frozen=True)
class _SamplingPlan:
    """Which rows a fit uses, and for what. That depends on positions and labels, not on chunks."""

    keys: np.ndarray  # (ids,): in order
    counts: np.ndarray  # (ids, kinds of day): of the curves that have readings
    sample_size: int
    dated: bool
    last_day: float
    calendar: Calendar

    @classmethod
    def from_table(cls, table: Array, dated: bool, calendar: Calendar, points: int) -> Self:
        count = partial(_count_cells, calendar, points)
        cells, days = reduce_blocks("Reading labels", count, _merge_cell_counts, table)
        if (n := int(cells.sum())) < MIN_CURVES:
            raise TooFewCurvesError(
                f"Too few curves: the detector needs at least {MIN_CURVES} complete ones, "
                f"and got {n} (n_samples = {n})."
            )
        each_key, kinds = np.divmod(cells.index.to_numpy(), N_DAY_KINDS)
        keys, ids = np.unique(each_key.astype(np.float64), return_inverse=True)
        counts = np.zeros((len(keys), N_DAY_KINDS), np.int64)
        counts[ids, kinds] = cells
        size = config.SAMPLE_VALUES // (table.shape[1] - N_LABELS)
        size = int(np.clip(size, config.MIN_SAMPLE, config.MAX_SAMPLE))
        return cls(keys, counts, size, dated, _last_day(days, calendar.spacing), calendar)

    def assign_roles(self, table: Array) -> Array:
        """Return the table with each row's roles and position filled in.

        Unused rows are left out, or lose their keys.
        """
        totals = self.counts.sum(axis=1)
        undated = self.sample_size + totals.clip(max=config.UNDATED_CURVES_PER_ID).sum()
        used = totals.sum() if self.dated else undated
        if not is_lazy(table):  # It was packed for this fit, and need not be copied.
            compute_blocks("Reading curves", self._set_roles, table)
            return table
        if used * table[:1].nbytes > memory_budget() // 4:
            return map_rows(self._with_roles, table, cost=1, columns=table.shape[1])
        return np.concatenate(compute_blocks("Reading curves", self._used_rows, table))

    def _used_rows(self, block: np.ndarray, start: int) -> np.ndarray:
        block = self._with_roles(block, start)
        return block[~np.isnan(FitColumns.unpack(block).keys)]

    def _with_roles(self, block: np.ndarray, start: int) -> np.ndarray:
        self._set_roles(block := block.copy(), start)
        return block

    def _set_roles(self, block: np.ndarray, start: int) -> None:
        table = FitColumns.unpack(block)
        ids, totals = pd.Index(self.keys).get_indexer(table.keys), self.counts.sum(axis=1)
        positions = start + np.arange(len(block))
        chance, kinds = uniform_hash(positions), self.calendar.kinds(table.days)
        sampled = chance < self.sample_size / totals.sum()
        # With one id, the sample comes free, and its offsets are then as good as they can be.
        for_offsets = sampled | (chance * self.counts[ids, kinds] < config.CURVES_PER_OFFSET)
        # Dated curves are scored with their nearby days, so whole ids are taken. Keys are random.
        for_combiner = (totals.cumsum() - totals < self.sample_size)[ids] if self.dated else sampled
        roles = (
            sampled * RowRole.MEASURES
            + for_offsets * RowRole.OFFSETS
            + for_combiner * RowRole.COMBINER
        )
        used = self.dated | (roles > 0) | (chance * totals[ids] < config.UNDATED_CURVES_PER_ID)
        table.positions[:], table.roles[:] = positions, roles * is_mostly_measured(table.values)
        table.keys[~(used & has_readings(table.values))] = np.nan


def _count_cells(
    calendar: Calendar, points: int, block: np.ndarray, start: int
) -> tuple[pd.Series, pd.Series]:
    """Count the curves of each id on each kind of day, and those that have ended by each day."""
    table = FitColumns.unpack(block)
    cells = table.keys.astype(np.int64) * N_DAY_KINDS + calendar.kinds(table.days)
    counted, is_unfinished = has_readings(table.values), np.isnan(table.values[:, points - 1])
    return value_counts(cells[counted]), value_counts((table.days - is_unfinished)[counted])


def _merge_cell_counts(parts: list[tuple[pd.Series, pd.Series]]) -> tuple[pd.Series, pd.Series]:
    return sum_counts([cells for cells, _ in parts]), sum_counts([days for _, days in parts])


def _last_day(counts: pd.Series, spacing: float) -> float:
    """Return the last of the counted days, but for a few curves that lie far ahead of the rest."""
    counts = counts.sort_index()
    days, later = counts.index.to_numpy(np.float64), counts.sum() - counts.cumsum().to_numpy()
    is_end = np.diff(days, append=np.inf) > config.STRAY_GAP * spacing
    is_last = is_end & (later <= max(2, config.STRAY_SHARE * counts.sum()))
    return float(days[is_last][0]) if len(days) else -np.inf


class _SamplePart(NamedTuple):
    """The sampled curves of some ids. The last four are those of ``ObservedAndExpected``."""

    positions: np.ndarray
    day_kinds: np.ndarray
    typical: np.ndarray
    observed: np.ndarray
    profiles: np.ndarray  # NaN for a short history.
    nearby: np.ndarray
    gaps: np.ndarray


def _first_pass(
    channels: int, plan: _SamplingPlan, block: np.ndarray
) -> tuple[SeriesBaselines, _SamplePart] | None:
    if not len(block):
        return None
    table = FitColumns.unpack(block)
    curves = LabelledCurves.from_table(table, plan.calendar)
    baselines = SeriesBaselines.fit(curves, channels)
    context = CurvesInContext.from_curves(curves, baselines, plan.calendar.reach, plan.last_day)
    sound = ~context.idle & ~has_died(curves, channels)
    (rows,) = np.nonzero(_has_role(table, RowRole.MEASURES) & sound)
    labels = table.positions[rows], curves.kinds[rows], context.is_typical()[rows]
    return baselines, _SamplePart(
        *labels, *context.with_expected(rows, context.profiles(rows))[:-1]
    )


class _Sample(NamedTuple):
    """The sampled curves of all ids, in random order."""

    curves: ObservedAndExpected
    day_kinds: np.ndarray  # (curves,)
    typical: np.ndarray  # (curves,): which may serve as examples
    pooled_profiles: np.ndarray  # (kinds of day, 2 x length): of all ids


def _merge_samples(parts: list[_SamplePart]) -> _Sample:
    whole = _SamplePart(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.argsort(uniform_hash(whole.positions))
    _, kinds, typical, observed, profiles, nearby, gaps = (each[order] for each in whole)
    if len(observed) < MIN_CURVES:
        raise InputError("Nearly all of the curves are flat, so there is nothing to learn from.")
    pooled = grouped_medians(observed, kinds, N_DAY_KINDS, config.MIN_CURVES_FOR_PROFILE)
    pooled = np.where(np.isnan(pooled), np.median(observed, axis=0), pooled)
    profiles, nearby = (with_pooled(each, kinds, pooled) for each in (profiles, nearby))
    typical |= typical.sum() <= config.N_NEIGHBOURS
    return _Sample(ObservedAndExpected(observed, profiles, nearby, gaps), kinds, typical, pooled)


def _fit_scorers(
    names: list[str], grid: Grid, seed: int, sample: _Sample, directions: DirectionPools
) -> FittedMeasures:
    examples = sample.curves.take(sample.typical)
    measures = {
        name: MEASURES[name].fit(
            examples if MEASURES[name].BY_EXAMPLES else sample.curves, grid, seed
        )
        for name in names
    }
    for measure in measures.values():
        if isinstance(measure, ProjectionMeasure):
            share_directions(measure.depth, directions)
    some = sample.curves.take(first := slice(config.CURVES_FOR_FLOORS))
    pooled = sample.pooled_profiles[sample.day_kinds[first]]
    by_own, by_pooled = (
        np.array([np.median(measure.score(curves)) for measure in measures.values()])
        for curves in (some, some._replace(profiles=pooled, nearby=pooled))
    )
    floors = config.MEASURE_FLOOR * by_own + 1e-6
    pooled_bias = np.log((by_pooled + floors) / (by_own + floors)).clip(0)
    return FittedMeasures(measures, floors, sample.pooled_profiles, pooled_bias)


class _SecondPassPart(NamedTuple):
    """What the second pass finds for some ids."""

    cells: np.ndarray  # (cells,): each is an id on a kind of day
    counts: np.ndarray  # (cells,): of the curves that give
    medians: np.ndarray  # (cells, measures): its usual log scores
    in_sample: LogScores  # Of the curves that the combiner is fitted to.
    as_latest: LogScores  # Of the same, as if each day were the latest.


def _second_pass(
    scorers: FittedMeasures,
    plan: _SamplingPlan,
    score: bool,
    block: np.ndarray,
    baselines: SeriesBaselines,
    ids: np.ndarray,
) -> tuple[_SecondPassPart, list[np.ndarray]]:
    """Find the usual log scores of one part's ids, and those that the combiner is fitted to.

    ``baselines`` are this part's own, and ``ids`` their places among all. Also returns what
    ``_final_scores`` takes; of no curve, unless they are to be scored.
    """
    table = FitColumns.unpack(block)
    curves, reach = LabelledCurves.from_table(table, plan.calendar), plan.calendar.reach
    context = CurvesInContext.from_curves(curves, baselines, reach, plan.last_day)
    # The sample was drawn before the routines were known, and has too few of their days.
    is_routine = (context.kinds >= N_DAY_KINDS) & is_mostly_measured(curves.values)
    sound = ~context.idle & ~has_died(curves, baselines.centres.shape[1])
    for_offsets = (_has_role(table, RowRole.OFFSETS) | is_routine) & sound
    for_combiner = _has_role(table, RowRole.COMBINER) & sound
    scored = score & ~context.idle
    log_scores = scorers.log_scores(context, for_offsets | for_combiner | scored)
    usual = _usual_scores(
        ids[context.ids[for_offsets]], context.kinds[for_offsets], log_scores[for_offsets]
    )
    in_sample = as_latest = LogScores.select(context, log_scores, for_combiner)
    every = LogScores.select(context, log_scores, scored)
    waiting = [table.positions[scored], table.positions[score & ~scored], *every]
    if context.nearby.size and for_combiner.any():
        own = np.isin(context.ids, context.ids[for_combiner])
        curves, wanted = curves.take(own), for_combiner[own]
        context = CurvesInContext.from_curves(curves, baselines, reach, -np.inf, wanted)
        log_scores = scorers.log_scores(context, with_nearby(context.nearby, wanted))
        as_latest = LogScores.select(context, log_scores, wanted)
    sampled = (each._replace(ids=ids[each.ids]) for each in (in_sample, as_latest))
    return _SecondPassPart(*usual, *sampled), waiting


def _usual_scores(
    ids: np.ndarray, kinds: np.ndarray, log_scores: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the cells of these ids, and the count and median of the scores that speak for each.

    A few weekends would give a noisy median, so the whole id speaks for them.
    """
    present, codes = np.unique(ids, return_inverse=True)
    cells, n_cells = codes * N_KINDS + kinds, len(present) * N_KINDS
    counts, each_kind = np.bincount(cells, minlength=n_cells), np.arange(n_cells) % N_KINDS
    least = np.where(
        each_kind < N_DAY_KINDS, config.MIN_CURVES_FOR_OFFSET, config.MIN_CURVES_FOR_PROFILE
    )
    is_own = counts >= least
    of_ids = grouped_medians(log_scores, codes, len(present)).repeat(N_KINDS, axis=0)
    return (
        present.repeat(N_KINDS) * N_KINDS + each_kind,
        np.where(is_own, counts, np.bincount(codes).repeat(N_KINDS)),
        np.where(is_own[:, None], grouped_medians(log_scores, cells, n_cells), of_ids),
    )


def _offsets(parts: Sequence[_SecondPassPart], pooled: np.ndarray, n_ids: int) -> np.ndarray:
    """Return each id's usual log scores, and then a new id's, as (ids + 1, kinds, measures).

    They are shrunk toward the pooled scores where an id has few curves.
    """
    offsets = np.tile(pooled, ((n_ids + 1) * N_KINDS, 1))
    for part in parts:
        enough = part.counts >= config.MIN_CURVES_FOR_PROFILE
        weights = np.where(enough, part.counts / (part.counts + 1), 0)
        offsets[part.cells] += weights[:, None] * (part.medians - pooled)
    return offsets.reshape(n_ids + 1, N_KINDS, -1).astype(np.float32)


def _less_offsets(
    scorers: FittedMeasures, parts: list[LogScores], offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the parts' own and nearby log scores less their offsets, for ``ScoreCombiner``."""
    found = LogScores(*map(np.concatenate, zip(*parts, strict=True)))
    return scorers.less_usual(found, offsets[found.ids, found.kinds])


def _point_spreads(sample: ObservedAndExpected) -> np.ndarray:
    distances = np.abs(sample.observed - sample.nearby)
    spreads = np.quantile(distances, config.POINT_SPREAD_QUANTILE, axis=0)
    return (spreads + config.POINT_SPREAD_FLOOR * spreads.mean() + 1e-9).astype(np.float32)


def _final_scores(
    scorers: FittedMeasures,
    combiner: ScoreCombiner,
    positions: np.ndarray,
    idle: np.ndarray,
    *arrays: np.ndarray,
) -> np.ndarray:
    """Return a row of score and position for each curve of a part.

    ``arrays`` are a ``LogScores``, and then the part's offsets.
    """
    relative = _less_offsets(scorers, [LogScores._make(arrays[:-1])], arrays[-1])
    anomaly = np.append(combiner.anomaly_score(*relative), np.zeros(len(idle)))
    return np.column_stack([to_depths(anomaly), np.append(positions, idle)])
