"""Fitting a pool, in two passes over the ids: one for their habits, one for their usual scores."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._chunked.execute import listening, step
from ..._chunked.resources import memory_budget, thread_map
from ..._chunked.shuffle import collect_by_key
from ..._curves.curves import Curves
from ..._curves.grid import Grid
from ..._depths.projection import optimism
from ..._engine.survey import priorities
from ..._errors import InputError
from ..._kernels.nearby_days import with_slack
from ..._models.estimator import LEAST_CURVES
from ..._models.interface import Model
from ..._models.scorer import DirectionPools
from .combination import Combination, depths_of
from .context import Context, nearby_medians, with_nearby
from .habits import LEAST_FOR_PROFILE, Habits, grouped_medians
from .measures import MEASURES, Compared, Projected
from .patterns import Examples
from .plan import FOR_COMBINATION, FOR_OFFSETS, POSITION, SAMPLED, Plan
from .pool import Pool, Yardsticks
from .table import KINDS, Rows

_MOST_SHOWN, _USUAL_SHARE = 1024, 0.9
_BYTES_A_SCORE = 100  # What the client holds of each curve that a fit scores.
_FLOOR = 0.01  # Of a measure's median.


class _Sampled(NamedTuple):
    positions: np.ndarray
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
    (chosen,) = np.nonzero((rows.marks & SAMPLED > 0) & ~context.idle)
    profiles = context.profiles(chosen)
    recent = context.recent(chosen, profiles)
    return habits, _Sampled(
        table[chosen, POSITION], context.kinds[chosen], context.forms[chosen], profiles, recent
    )


def _sample(parts: list[_Sampled]) -> tuple[Compared, np.ndarray, np.ndarray]:
    """The sample in random order, its kinds of day, and the profiles that pool all ids."""
    joined = _Sampled(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.argsort(priorities(joined.positions))
    _, kinds, forms, profiles, recent = (each[order] for each in joined)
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


class _Weighed(NamedTuple):
    usual: _Usual  # Each id's usual log scores.
    own: _Scores  # A sample's, as fitted,
    latest: _Scores  # and as if each day were the latest.
    every: _Scores  # If all are to be scored: of those that are not idle,
    positions: np.ndarray  # their positions,
    idle: np.ndarray  # and those of the others.


def _second_pass(
    habits: Habits, yardsticks: Yardsticks, plan: Plan, score: bool, table: np.ndarray
) -> _Weighed:
    rows = Rows.of(table, plan.holidays)
    context, ids = Context.of(rows, habits, plan.last_day), habits.places(rows.keys)
    usual, whole = (
        (rows.marks & bit > 0) & ~context.idle for bit in (FOR_OFFSETS, FOR_COMBINATION)
    )
    scored = score & ~context.idle
    logs = yardsticks.logs(context, usual | whole | scored)
    cells, codes, counts = np.unique(
        (ids * KINDS + context.kinds)[usual], return_inverse=True, return_counts=True
    )
    own = latest = _scores(context, logs, whole, ids)
    every = _scores(context, logs, scored, ids)
    if context.nearby.size and whole.any():
        context = Context.of(rows, habits, -np.inf, whole)
        latest = _scores(
            context, yardsticks.logs(context, with_nearby(context.nearby, whole)), whole, ids
        )
    medians = grouped_medians(logs[usual], codes, len(cells))
    positions = (table[some, POSITION].astype(np.intp) for some in (scored, score & ~scored))
    return _Weighed(_Usual(cells, counts, medians), own, latest, every, *positions)


def _offsets(usual: _Usual, pooled: np.ndarray, ids: int) -> np.ndarray:
    """Drawn toward the pool's where an id has few curves. A last row serves any new id."""
    offsets = np.tile(pooled, ((ids + 1) * KINDS, 1))
    trust = np.where(usual.counts >= LEAST_FOR_PROFILE, usual.counts / (usual.counts + 1), 0)
    offsets[usual.cells] += trust[:, None] * (usual.medians - pooled)
    return offsets.reshape(ids + 1, KINDS, -1).astype(np.float32)


def _relative(parts: list[_Scores], offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ids, kinds, logs, nearby = map(np.concatenate, zip(*parts, strict=True))
    return logs - offsets[ids, kinds], np.nan_to_num(nearby - offsets[ids, kinds])


def _own_scores(pool: Pool, parts: list[_Weighed], n: int) -> np.ndarray:
    scores = np.full(n, np.nan)

    def fill(part: _Weighed) -> None:
        scores[part.idle] = depths_of(np.zeros(1))
        oddness = pool.combination.oddness(*_relative([part.every], pool.offsets))
        scores[part.positions] = depths_of(oddness)

    thread_map(fill, parts)
    return scores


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


class PoolFit(NamedTuple):
    pool: Pool
    held_out: np.ndarray  # What a sample would score as new curves.
    scores: np.ndarray | None  # Of the curves themselves.


def fit_pool(
    names: list[str],
    grid: Grid,
    seed: int,
    holidays: str | None,
    group: Curves,
    directions: DirectionPools,
    *,
    score: bool = False,
) -> PoolFit:
    """Fit these measures to a group's table. With ``score``, dated curves that are few enough to
    hold are scored as well, since the fit must score a good part of them anyway.
    """
    dated = any(MEASURES[name].VIEW == "calendar" for name in names)
    plan = Plan.of(group.values, dated, holidays)
    table, last_day = plan.marked(group.values), plan.last_day
    score = score and dated and len(group) * _BYTES_A_SCORE <= memory_budget()

    first = partial(_first_pass, grid.n_channels, last_day, holidays)
    each_habits, each_sample = zip(*collect_by_key("Fitting ids", first, table), strict=True)
    habits, (sample, kinds, profiles) = Habits.joined(list(each_habits)), _sample(list(each_sample))
    with step("Fitting views"), listening(None):
        yardsticks = _yardsticks(names, grid, seed, sample, kinds, profiles, directions)

    second = partial(_second_pass, habits, yardsticks, plan, score)
    weighed = collect_by_key("Weighing views", second, table)
    usual, own, latest, *_ = zip(*weighed, strict=True)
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
    held_out = depths_of(combination.oddness(logs, nearby))
    return PoolFit(pool, held_out, _own_scores(pool, weighed, len(group)) if score else None)
