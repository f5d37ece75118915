"""Fitting a pool, in two passes over the ids: one for their habits, one for their usual scores."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._chunked.blocks import is_lazy, map_rows, take_rows
from ..._chunked.execute import compute, listening, step
from ..._chunked.resources import memory_budget
from ..._chunked.shuffle import collect_by_key
from ..._curves.calendar import day_kinds
from ..._curves.curves import Curves
from ..._curves.gaps import complete_rows
from ..._curves.grid import Grid
from ..._depths.projection import optimism
from ..._engine.survey import priorities
from ..._errors import InputError, TooFewCurvesError
from ..._kernels.nearby_days import with_slack
from ..._models.estimator import LEAST_CURVES
from ..._models.interface import Model
from ..._models.scorer import DirectionPools
from .combination import Combination, depths_of
from .context import Context, nearby_medians, with_nearby
from .habits import LEAST_FOR_PROFILE, Habits, grouped_medians
from .measures import MEASURES, Compared, Projected
from .patterns import Examples
from .pool import Pool, Yardsticks
from .table import DAY, GROUP, KEY, KINDS, LABELS, Rows, marked

_SAMPLED, _FOR_OFFSETS, _FOR_COMBINATION = 1, 2, 4  # The bits of a row's mark.
_MOST_SAMPLED, _LEAST_SAMPLED, _SAMPLED_VALUES = 2**14, 512, 2**22
_PER_ID_UNDATED, _PER_CELL = 500, 24
_MOST_SHOWN, _USUAL_SHARE = 1024, 0.9
_FLOOR = 0.01  # Of a measure's median.


def _labels(block: np.ndarray, start: int) -> np.ndarray:
    """The key and the day; the key is NaN for a curve with gaps."""
    keys = np.where(complete_rows(block[:, LABELS:]), block[:, KEY], np.nan)
    return np.column_stack([keys, block[:, DAY]])


class _Plan(NamedTuple):
    rows: np.ndarray  # The mask of those that the fit reads.
    marks: np.ndarray
    ranks: np.ndarray  # Of the sampled rows, at random.


def _plan(keys: np.ndarray, kinds: np.ndarray, length: int, dated: bool) -> _Plan:
    """Whether a curve is sampled depends on its position and labels, never on the chunks."""
    ids, distinct = pd.factorize(keys, sort=True)
    complete, chance = ids >= 0, priorities(np.arange(len(ids)))
    if (n := int(complete.sum())) < LEAST_CURVES:
        raise TooFewCurvesError(
            f"Too few curves: the detector needs at least {LEAST_CURVES} complete ones, "
            f"and got {n} (n_samples = {n})."
        )
    size = int(np.clip(_SAMPLED_VALUES // length, _LEAST_SAMPLED, _MOST_SAMPLED))
    sampled = complete & (chance < size / n)
    counts = np.bincount(ids[complete], minlength=len(distinct))
    cells = np.where(complete, ids * KINDS + kinds, 0)
    cell_counts = np.bincount(cells, complete)
    # With one id, the sample comes free, and its offsets are then as good as they can be.
    for_offsets = sampled | (complete & (chance * cell_counts[cells] < _PER_CELL))
    # Dated curves are scored with their nearby days, so whole ids are taken. Keys are random.
    whole = (np.cumsum(counts) - counts < size)[ids] & complete if dated else sampled
    marks = sampled * _SAMPLED + for_offsets * _FOR_OFFSETS + whole * _FOR_COMBINATION
    rows = complete & (dated | (marks > 0) | (chance * counts[ids] < _PER_ID_UNDATED))
    return _Plan(rows, marks[rows].astype(np.int8), np.argsort(np.argsort(chance[sampled])))


class _Sampled(NamedTuple):
    ranks: np.ndarray
    kinds: np.ndarray
    forms: np.ndarray
    profiles: np.ndarray
    recent: np.ndarray


def _first_pass(
    channels: int, last_day: float, holidays: str | None, table: np.ndarray
) -> tuple[Habits, _Sampled]:
    rows = Rows.of(table, holidays)
    habits = Habits.of(rows, channels)
    context = Context.of(rows, habits, last_day)
    (chosen,) = np.nonzero((rows.marks & _SAMPLED > 0) & ~context.idle)
    profiles = context.profiles(chosen)
    recent = context.recent(chosen, profiles)
    return habits, _Sampled(
        table[chosen, GROUP], context.kinds[chosen], context.forms[chosen], profiles, recent
    )


def _sample(parts: list[_Sampled]) -> tuple[Compared, np.ndarray, np.ndarray]:
    """The sample in random order, its kinds of day, and the profiles that pool all ids."""
    joined = _Sampled(*map(np.concatenate, zip(*parts, strict=True)))
    _, kinds, forms, profiles, recent = (each[np.argsort(joined.ranks)] for each in joined)
    if len(forms) < LEAST_CURVES:
        raise InputError("Nearly all of the curves are flat, so there is nothing to learn from.")
    pooled = grouped_medians(forms, kinds, KINDS, LEAST_FOR_PROFILE)
    pooled = np.where(np.isnan(pooled), np.median(forms, axis=0), pooled)
    filled = (np.where(np.isnan(each), pooled[kinds], each) for each in (profiles, recent))
    return Compared(forms, *filled), kinds, pooled


class _Scores(NamedTuple):
    """Log scores of some curves, with those of their nearby days; NaN where there are too few."""

    ids: np.ndarray
    kinds: np.ndarray
    logs: np.ndarray
    nearby: np.ndarray


def _scores(context: Context, logs: np.ndarray, wanted: np.ndarray, ids: np.ndarray) -> _Scores:
    nearby = nearby_medians(with_slack(logs), context.nearby[wanted], logs[wanted] * np.nan)
    return _Scores(ids[wanted], context.kinds[wanted], logs[wanted], nearby)


class _Usual(NamedTuple):
    cells: np.ndarray
    counts: np.ndarray
    medians: np.ndarray


def _second_pass(
    habits: Habits, yardsticks: Yardsticks, last_day: float, holidays: str | None, table: np.ndarray
) -> tuple[_Usual, _Scores, _Scores]:
    """Each id's usual log scores; then a sample's, as fitted and as if each day were the latest."""
    rows = Rows.of(table, holidays)
    context, ids = Context.of(rows, habits, last_day), habits.places(rows.keys)
    usual, whole = (
        (rows.marks & bit > 0) & ~context.idle for bit in (_FOR_OFFSETS, _FOR_COMBINATION)
    )
    logs = yardsticks.logs(context, usual | whole)
    cells, codes, counts = np.unique(
        (ids * KINDS + context.kinds)[usual], return_inverse=True, return_counts=True
    )
    own = latest = _scores(context, logs, whole, ids)
    if context.nearby.size and whole.any():
        context = Context.of(rows, habits, -np.inf)
        latest = _scores(
            context, yardsticks.logs(context, with_nearby(context.nearby, whole)), whole, ids
        )
    return _Usual(cells, counts, grouped_medians(logs[usual], codes, len(cells))), own, latest


def _offsets(usual: _Usual, pooled: np.ndarray, ids: int) -> np.ndarray:
    """Drawn toward the pool's where an id has few curves. A last row serves any new id."""
    offsets = np.tile(pooled, ((ids + 1) * KINDS, 1))
    trust = np.where(usual.counts >= LEAST_FOR_PROFILE, usual.counts / (usual.counts + 1), 0)
    offsets[usual.cells] += trust[:, None] * (usual.medians - pooled)
    return offsets.reshape(ids + 1, KINDS, -1).astype(np.float32)


def _relative(parts: list[_Scores], offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ids, kinds, logs, nearby = map(np.concatenate, zip(*parts, strict=True))
    return logs - offsets[ids, kinds], np.nan_to_num(nearby - offsets[ids, kinds])


def _yardsticks(
    names: list[str],
    grid: Grid,
    seed: int,
    sample: Compared,
    kinds: np.ndarray,
    profiles: np.ndarray,
    directions: DirectionPools,
) -> Yardsticks:
    measures = {name: MEASURES[name].fit(sample, grid, seed) for name in names}
    for measure in measures.values():
        if isinstance(measure, Projected):
            Model(measure.depth).share(directions)
    some = sample.first(256)
    pooled = profiles[kinds[: len(some.forms)]]
    own, borrowed = (
        np.array([np.median(measure.score(curves)) for measure in measures.values()])
        for curves in (some, Compared(some.forms, pooled, pooled))
    )
    floors = _FLOOR * own + 1e-6
    return Yardsticks(
        measures, floors, profiles, np.log((borrowed + floors) / (own + floors)).clip(0)
    )


def fit_pool(
    names: list[str],
    grid: Grid,
    seed: int,
    holidays: str | None,
    group: Curves,
    directions: DirectionPools,
) -> tuple[Pool, np.ndarray]:
    """Fit these measures to a group's table. Also give what a sample would score as new curves."""
    table, dated = group.values, any(MEASURES[name].VIEW == "calendar" for name in names)
    (labels,) = compute("Reading labels", map_rows(_labels, table, cost=1, columns=2))
    last_day = float(np.nanmax(labels[:, 1], initial=-np.inf)) if dated else -np.inf
    plan = _plan(labels[:, 0], day_kinds(labels[:, 1], holidays), table.shape[1] - LABELS, dated)
    del labels
    ranks = np.zeros(len(plan.marks), np.uint16)
    ranks[plan.marks & _SAMPLED > 0] = plan.ranks
    table = marked(table if plan.rows.all() else take_rows(table, plan.rows), ranks, plan.marks)
    if is_lazy(table) and table.nbytes <= memory_budget() // 4:
        (table,) = compute("Reading curves", table)

    first = partial(_first_pass, grid.n_channels, last_day, holidays)
    each_habits, each_sample = zip(*collect_by_key("Fitting ids", first, table), strict=True)
    habits, (sample, kinds, profiles) = Habits.joined(list(each_habits)), _sample(list(each_sample))
    with step("Fitting views"), listening(None):
        yardsticks = _yardsticks(names, grid, seed, sample, kinds, profiles, directions)

    second = partial(_second_pass, habits, yardsticks, last_day, holidays)
    usual, own, latest = zip(*collect_by_key("Weighing views", second, table), strict=True)
    if not any(len(part.logs) for part in own):
        raise InputError("Nearly all of the ids are flat, so there is nothing to learn from.")
    pooled = np.median(np.concatenate([part.logs for part in own]), axis=0)
    joined = _Usual(*map(np.concatenate, zip(*usual, strict=True)))
    offsets, measures = _offsets(joined, pooled, len(habits.keys)), yardsticks.measures.values()
    weights = np.array([measure.WEIGHT for measure in measures])
    combination = Combination.fit(*_relative(list(own), offsets), weights)

    spreads = np.quantile(np.abs(sample.forms - sample.recent), 0.7, axis=0)
    spreads = (spreads + 0.5 * spreads.mean() + 1e-9).astype(np.float32)
    some = sample.first(LEAST_CURVES if dated else _MOST_SHOWN)
    oddness = combination.oddness(yardsticks.plain_logs(some) - pooled, np.zeros(len(pooled)))
    shown = Examples(some.forms[oddness <= np.quantile(oddness, _USUAL_SHARE)])
    pool = Pool(habits, yardsticks, offsets, combination, last_day, spreads, shown)
    logs, nearby = _relative(list(latest), offsets)
    projected = np.array([isinstance(measure, Projected) for measure in measures])
    logs = logs + projected * np.log(optimism(len(sample.forms), two_sided=True))
    return pool, depths_of(combination.oddness(logs, nearby))
