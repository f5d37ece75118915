"""Fitting an ensemble, in two passes over the ids: for their baselines, and their usual scores."""

from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ..._base.estimator import MIN_CURVES
from ..._base.model import Model
from ..._base.scorer import DirectionPools
from ..._curves.curves import Curves
from ..._curves.gaps import complete_rows
from ..._curves.grid import Grid
from ..._curves.ids_and_dates import day_kinds
from ..._dask.blocks import Array, compute_blocks, is_lazy, map_rows, reduce_blocks
from ..._dask.execution import progress_callback, progress_stage
from ..._dask.resources import memory_budget, thread_map
from ..._dask.shuffle import compute_by_key
from ..._depth.projection import in_sample_bias
from ..._engine.reference import uniform_hash
from ..._errors import InputError, TooFewCurvesError
from . import config
from .baselines import CurvesInContext, SeriesBaselines, grouped_medians, with_nearby
from .ensemble import FittedEnsemble, FittedMeasures, ScoreCombiner, to_depths
from .features import NeighbourIndex
from .measures import MEASURES, ObservedAndExpected, ProjectionMeasure
from .tables import N_DAY_KINDS, N_LABELS, FitColumns, LabelledCurves, sum_counts, value_counts


class EnsembleFit(NamedTuple):
    ensemble: FittedEnsemble
    held_out: np.ndarray  # What a sample would score as new curves.
    scores: np.ndarray | None  # Of the curves themselves.


def fit_ensemble(
    names: list[str],
    grid: Grid,
    seed: int,
    holidays: str | None,
    group: Curves,
    directions: DirectionPools,
    *,
    score: bool = False,
) -> EnsembleFit:
    """Fit these measures to a group, whose values are a packed ``FitColumns``.

    With ``score``, dated curves that are few enough to hold are scored as well, since the fit must
    score a good part of them anyway.
    """
    dated = any(MEASURES[name].VIEW == "calendar" for name in names)
    plan = _SamplingPlan.from_table(group.values, dated, holidays)
    table = plan.assign_roles(group.values)
    score = score and dated and len(group) * config.BYTES_PER_SCORE <= memory_budget()

    first = compute_by_key("Fitting ids", partial(_first_pass, grid.n_channels, plan), table)
    baselines = SeriesBaselines.concat([own for own, _ in first])
    sample, kinds, profiles = _merge_samples([own for _, own in first])
    with progress_stage("Fitting views"), progress_callback(None):
        scorers = _fit_scorers(names, grid, seed, sample, kinds, profiles, directions)

    second_pass = partial(_second_pass, baselines, scorers, plan, score)
    second = compute_by_key("Weighing views", second_pass, table)
    in_sample = [part.in_sample for part in second]
    if not any(len(part.own) for part in in_sample):
        raise InputError("Nearly all of the ids are flat, so there is nothing to learn from.")
    pooled = np.median(np.concatenate([part.own for part in in_sample]), axis=0)
    offsets = _offsets(second, pooled, len(baselines.keys))
    measures = scorers.measures.values()
    weights = np.array([measure.WEIGHT for measure in measures])
    combiner = ScoreCombiner.fit(*_less_offsets(in_sample, offsets), weights)

    some = sample.head(MIN_CURVES if dated else config.MAX_USUAL_EXAMPLES)
    anomaly = combiner.anomaly_score(scorers.raw_log_scores(some) - pooled, np.zeros(len(pooled)))
    examples = NeighbourIndex(some.observed[anomaly <= np.quantile(anomaly, config.USUAL_SHARE)])
    ensemble = FittedEnsemble(
        baselines, scorers, offsets, combiner, plan.last_day, _point_spreads(sample), examples
    )

    log_scores, nearby = _less_offsets([part.as_latest for part in second], offsets)
    projected = np.array([isinstance(measure, ProjectionMeasure) for measure in measures])
    bias = projected * np.log(in_sample_bias(len(sample.observed), two_sided=True))
    held_out = to_depths(combiner.anomaly_score(log_scores + bias, nearby))
    scores = _reference_scores(ensemble, second, len(group)) if score else None
    return EnsembleFit(ensemble, held_out, scores)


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
    counts: np.ndarray  # (ids, kinds): of complete curves
    sample_size: int
    dated: bool
    last_day: float
    holidays: str | None

    @classmethod
    def from_table(cls, table: Array, dated: bool, holidays: str | None) -> Self:
        count = partial(_count_cells, holidays)
        cells, last_day = reduce_blocks("Reading labels", count, _merge_cell_counts, table)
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
        return cls(keys, counts, size, dated, last_day if dated else -np.inf, holidays)

    def assign_roles(self, table: Array) -> Array:
        """The rows get their roles and positions. Unused ones are left out, or lose their keys."""
        totals = self.counts.sum(axis=1)
        undated = self.sample_size + totals.clip(max=config.UNDATED_CURVES_PER_ID).sum()
        used = totals.sum() if self.dated else undated
        if is_lazy(table) and used * table[:1].nbytes > memory_budget() // 4:
            return map_rows(self._with_roles, table, cost=1, columns=table.shape[1])
        return np.concatenate(compute_blocks("Reading curves", self._used_rows, table))

    def _used_rows(self, block: np.ndarray, start: int) -> np.ndarray:
        block = self._with_roles(block, start)
        return block[~np.isnan(FitColumns.unpack(block).keys)]

    def _with_roles(self, block: np.ndarray, start: int) -> np.ndarray:
        table = FitColumns.unpack(block := block.copy())
        ids, totals = pd.Index(self.keys).get_indexer(table.keys), self.counts.sum(axis=1)
        positions = start + np.arange(len(block))
        chance, kinds = uniform_hash(positions), day_kinds(table.days, self.holidays)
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
        table.positions[:], table.roles[:] = positions, roles
        table.keys[~(used & complete_rows(table.values))] = np.nan
        return block


def _count_cells(holidays: str | None, block: np.ndarray, start: int) -> tuple[pd.Series, float]:
    """The complete curves of each id on each kind of day; and the last day."""
    table = FitColumns.unpack(block)
    cells = table.keys.astype(np.int64) * N_DAY_KINDS + day_kinds(table.days, holidays)
    last_day = np.fmax.reduce(table.days, initial=-np.inf)
    return value_counts(cells[complete_rows(table.values)]), float(last_day)


def _merge_cell_counts(parts: list[tuple[pd.Series, float]]) -> tuple[pd.Series, float]:
    return sum_counts([cells for cells, _ in parts]), max(day for _, day in parts)


class _SamplePart(NamedTuple):
    """The sampled curves of some ids. The last three are those of ``ObservedAndExpected``."""

    positions: np.ndarray
    kinds: np.ndarray
    observed: np.ndarray
    profiles: np.ndarray  # NaN for a short history.
    nearby: np.ndarray


def _first_pass(
    channels: int, plan: _SamplingPlan, block: np.ndarray
) -> tuple[SeriesBaselines, _SamplePart]:
    table = FitColumns.unpack(block)
    curves = LabelledCurves.from_table(table, plan.holidays)
    baselines = SeriesBaselines.fit(curves, channels)
    context = CurvesInContext.from_curves(curves, baselines, plan.last_day)
    (rows,) = np.nonzero(_has_role(table, RowRole.MEASURES) & ~context.idle)
    profiles = context.profiles(rows)
    nearby = context.nearby_curves(rows, profiles)
    return baselines, _SamplePart(
        table.positions[rows], context.kinds[rows], context.normalized[rows], profiles, nearby
    )


def _merge_samples(parts: list[_SamplePart]) -> tuple[ObservedAndExpected, np.ndarray, np.ndarray]:
    """The sample in random order, its kinds of day, and the profiles that pool all ids."""
    whole = _SamplePart(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.argsort(uniform_hash(whole.positions))
    _, kinds, observed, profiles, nearby = (each[order] for each in whole)
    if len(observed) < MIN_CURVES:
        raise InputError("Nearly all of the curves are flat, so there is nothing to learn from.")
    pooled = grouped_medians(observed, kinds, N_DAY_KINDS, config.MIN_CURVES_FOR_PROFILE)
    pooled = np.where(np.isnan(pooled), np.median(observed, axis=0), pooled)
    expected = (np.where(np.isnan(each), pooled[kinds], each) for each in (profiles, nearby))
    return ObservedAndExpected(observed, *expected), kinds, pooled


def _fit_scorers(
    names: list[str],
    grid: Grid,
    seed: int,
    sample: ObservedAndExpected,
    kinds: np.ndarray,
    pooled_profiles: np.ndarray,
    directions: DirectionPools,
) -> FittedMeasures:
    measures = {name: MEASURES[name].fit(sample, grid, seed) for name in names}
    for measure in measures.values():
        if isinstance(measure, ProjectionMeasure):
            Model(measure.depth).share_directions(directions)
    some = sample.head(config.CURVES_FOR_FLOORS)
    pooled = pooled_profiles[kinds[: len(some.observed)]]
    by_own, by_pooled = (
        np.array([np.median(measure.score(curves)) for measure in measures.values()])
        for curves in (some, ObservedAndExpected(some.observed, pooled, pooled))
    )
    floors = config.MEASURE_FLOOR * by_own + 1e-6
    pooled_bias = np.log((by_pooled + floors) / (by_own + floors)).clip(0)
    return FittedMeasures(measures, floors, pooled_profiles, pooled_bias)


class _LogScores(NamedTuple):
    ids: np.ndarray  # (curves,)
    kinds: np.ndarray  # (curves,)
    own: np.ndarray  # (curves, measures)
    nearby: np.ndarray  # (curves, measures): NaN where there are too few nearby days

    @classmethod
    def select(cls, context: CurvesInContext, log_scores: np.ndarray, rows: np.ndarray) -> Self:
        nearby = context.nearby_scores(log_scores, rows)
        return cls(context.ids[rows], context.kinds[rows], log_scores[rows], nearby)


class _SecondPassPart(NamedTuple):
    """What the second pass finds for some ids."""

    cells: np.ndarray  # (cells,): each is an id on a kind of day
    counts: np.ndarray  # (cells,): of the curves that give
    medians: np.ndarray  # (cells, measures): its usual log scores
    in_sample: _LogScores  # Of the curves that the combiner is fitted to.
    as_latest: _LogScores  # Of the same, as if each day were the latest.
    every: _LogScores  # If all are to be scored: of those that are not idle,
    positions: np.ndarray  # their positions,
    idle: np.ndarray  # and those of the others.


def _second_pass(
    baselines: SeriesBaselines,
    scorers: FittedMeasures,
    plan: _SamplingPlan,
    score: bool,
    block: np.ndarray,
) -> _SecondPassPart:
    table = FitColumns.unpack(block)
    curves = LabelledCurves.from_table(table, plan.holidays)
    context = CurvesInContext.from_curves(curves, baselines, plan.last_day)
    for_offsets = _has_role(table, RowRole.OFFSETS) & ~context.idle
    for_combiner = _has_role(table, RowRole.COMBINER) & ~context.idle
    scored = score & ~context.idle
    log_scores = scorers.log_scores(context, for_offsets | for_combiner | scored)
    each_cell = (context.ids * N_DAY_KINDS + context.kinds)[for_offsets]
    cells, codes, counts = np.unique(each_cell, return_inverse=True, return_counts=True)
    medians = grouped_medians(log_scores[for_offsets], codes, len(cells))
    in_sample = as_latest = _LogScores.select(context, log_scores, for_combiner)
    every = _LogScores.select(context, log_scores, scored)
    if context.nearby.size and for_combiner.any():
        context = CurvesInContext.from_curves(curves, baselines, -np.inf, for_combiner)
        log_scores = scorers.log_scores(context, with_nearby(context.nearby, for_combiner))
        as_latest = _LogScores.select(context, log_scores, for_combiner)
    positions = (table.positions[some].astype(np.intp) for some in (scored, score & ~scored))
    return _SecondPassPart(cells, counts, medians, in_sample, as_latest, every, *positions)


def _offsets(parts: list[_SecondPassPart], pooled: np.ndarray, n_ids: int) -> np.ndarray:
    """(ids + 1, kinds, measures), shrunk toward the pooled scores where an id has few curves."""
    offsets = np.tile(pooled, ((n_ids + 1) * N_DAY_KINDS, 1))
    for part in parts:
        enough = part.counts >= config.MIN_CURVES_FOR_PROFILE
        weights = np.where(enough, part.counts / (part.counts + 1), 0)
        offsets[part.cells] += weights[:, None] * (part.medians - pooled)
    return offsets.reshape(n_ids + 1, N_DAY_KINDS, -1).astype(np.float32)


def _less_offsets(parts: list[_LogScores], offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What ``ScoreCombiner`` takes."""
    ids, kinds, own, nearby = map(np.concatenate, zip(*parts, strict=True))
    return own - offsets[ids, kinds], np.nan_to_num(nearby - offsets[ids, kinds])


def _point_spreads(sample: ObservedAndExpected) -> np.ndarray:
    distances = np.abs(sample.observed - sample.nearby)
    spreads = np.quantile(distances, config.POINT_SPREAD_QUANTILE, axis=0)
    return (spreads + config.POINT_SPREAD_FLOOR * spreads.mean() + 1e-9).astype(np.float32)


def _reference_scores(ensemble: FittedEnsemble, parts: list[_SecondPassPart], n: int) -> np.ndarray:
    scores = np.full(n, np.nan)

    def fill(part: _SecondPassPart) -> None:
        scores[part.idle] = to_depths(np.zeros(1))
        relative = _less_offsets([part.every], ensemble.offsets)
        scores[part.positions] = to_depths(ensemble.combiner.anomaly_score(*relative))

    thread_map(fill, parts)
    return scores
