"""The multi-view detector."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import partial
from itertools import compress
from typing import Self, cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..._chunked.blocks import (
    Array,
    columns_like,
    is_lazy,
    map_rows,
    rows_at,
    take_rows,
    with_columns,
)
from ..._chunked.execute import compute, persist
from ..._chunked.ordering import Ordered, most_scores_held
from ..._chunked.shuffle import map_by_key
from ..._chunked.sparse import scattered
from ..._curves.calendar import require_region
from ..._curves.curves import Curves, CurvesLike, Labels
from ..._curves.grid import Grid
from ..._curves.grouping import By
from ..._curves.origins import days_of, id_keys_of
from ..._errors import InputError
from ..._models.each_group import Grouping
from ..._models.group_fits import fit_groups
from ..._models.parts import Explanation, ReferenceGroups, Threshold
from ..._models.state import State
from ..._parameters import Seed, choice, seed_from
from ..detector import ControlledDetector, CurveDetector, Ranker
from ..ranks import RankedScores, check_flag_control
from .answering import PoolMethod, Related, answer_alone, answer_rows, checked
from .census import Census
from .combination import default_threshold
from .context import REACH_DAYS
from .fitting import fit_pool
from .measures import MEASURES, VIEWS
from .pool import Pool
from .table import GROUP, KEY, VALUES

_MOST_REMEMBERED = 2**22  # Values of the latest curves, kept as the context of new ones.
_LEAST_PER_ID = 3
_ONE_A_DAY = 0.9


class MultiViewDetector(ControlledDetector, CurveDetector):
    """Flags the curves that are odd in level, shape or pattern, or for their date.

    It needs no tuning. With a coordinate or index level ``id``, each id is judged by its own
    size and history. With dates, one curve a day for each id, a curve is also compared with its
    id's nearest workdays, Saturdays or Sundays.

    Parameters
    ----------
    views : "auto", str or list of str, default "auto"
        Any of ``"level"``, ``"shape"``, ``"pattern"`` and ``"calendar"``. By default all, the
        last if the curves have dates.
    contamination : float in (0, 0.5], optional
        Flag this share of the reference. By default, clear outliers are flagged, and borderline
        ones too while the flags stay under 3% of the curves.
    false_alarm_rate : float in (0, 0.5], optional
        Or flag this share of new curves that are like the reference.
    by : str or list of str, optional
        Keys, as for :class:`GroupedDepth`. Each group gets its own reference and threshold.
        Ids need none.
    random_state : int, RandomState, Generator or None, default 0
        Seeds the directions and the filters.
    missing, grid, channel, dim : optional
        As for :class:`ProjectionDepth`.
    holidays : str, optional
        A region, such as ``"US"`` or ``"DE-BY"``, whose public holidays count as Sundays.

    Attributes
    ----------
    views_ : list of str
        The views that are in use.
    skipped_ : dict
        For each group that could not be fitted, the reason.
    threshold_, rule_, reason_
        As for :class:`OutlierDetector`. A middling curve scores 0.5.

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> curves = rpd.datasets.bike_network(n_stations=3, n_days=200, n_faults=1)
    >>> detector = rpd.MultiViewDetector()
    >>> oddest = int(detector.fit_score(curves).argmin("curve"))
    >>> curves.fault[oddest].item(), detector.views_
    ('clock six hours off', ['level', 'shape', 'pattern', 'calendar'])
    """

    def __init__(
        self,
        views: str | Sequence[str] = "auto",
        contamination: float | None = None,
        false_alarm_rate: float | None = None,
        by: By | None = None,
        random_state: Seed = 0,
        *,
        missing: str = "raise",
        grid: ArrayLike | None = None,
        channel: Hashable | None = None,
        dim: Hashable | None = None,
        holidays: str | None = None,
    ) -> None:
        self.views = views
        self.contamination = contamination
        self.false_alarm_rate = false_alarm_rate
        self.by = by
        self.random_state = random_state
        self.missing = missing
        self.grid = grid
        self.channel = channel
        self.dim = dim
        self.holidays = holidays

    def explain(self, X: CurvesLike, *, groups: Labels | None = None) -> xr.Dataset:
        """In which view each curve is oddest, when, and what was expected; lazy if ``X`` is.

        Parameters
        ----------
        X, groups
            As for :meth:`fit`.

        Returns
        -------
        xarray.Dataset
            ``view`` is the view's name, and ``expected`` the usual curve for that id and date.
            ``contribution`` is each point's share of ``outlyingness``, which is
            ``1 / score - 1``; the largest shows when the curve is odd. ``direction`` is the
            departure from the expected, as a unit vector.
        """
        curves = self._query(X, groups)
        return self._explain(curves, groups).labelled(curves)

    @property
    def skipped_(self) -> dict[Hashable, str]:
        """For each group that could not be fitted, the reason."""
        return dict(self._reference_groups.skipped)

    def _learned(self) -> list[str]:
        return [*super()._learned(), f"views {', '.join(self.views_)}"]

    def _asked_views(self) -> list[str] | None:
        given = self.views if isinstance(self.views, list | tuple) else [self.views]
        views = [choice("views", view, "auto", *VIEWS) for view in given]
        if not views or ("auto" in views and len(views) > 1):
            raise InputError(f"views takes 'auto' or the names of some views, not {self.views!r}.")
        return None if views == ["auto"] else [view for view in VIEWS if view in views]

    def _check_parameters(self, curves: Curves) -> None:
        super()._check_parameters(curves)
        check_flag_control(self.contamination, self.false_alarm_rate)
        require_region(self.holidays)
        self._asked_views()

    def _learn(self, curves: Curves, groups: Labels | None, *, score: bool) -> Array | None:
        curves = curves.held()
        self._begin_fit(curves)
        keys, days, census = self._choose_views(curves)
        names = [name for name, kind in MEASURES.items() if kind.VIEW in self.views_]
        names = [name for name in names if name != "textured" or curves.grid.points > 2]
        fit = partial(fit_pool, names, curves.grid, seed_from(self.random_state), self.holidays)
        table = with_columns(curves.values, keys, days, 0.0, 0.0)
        whole = Curves.bare(table, Grid(table.shape[1]))
        if self.by is None and groups is None:
            self._reference_groups, fits = ReferenceGroups(), [fit(whole, {}, score=score)]
        else:
            labels = ReferenceGroups(by=self.by, holidays=self.holidays).labels(curves, groups)
            fitted, skipped = fit_groups(fit, whole, Grouping.of(labels))
            self._name_groups(list(fitted), skipped)
            fits = list(fitted.values())
        self._pools, self._held_out_scores = [f.pool for f in fits], [f.held_out for f in fits]
        self._past = np.empty((0, table.shape[1]))
        if not isinstance(days, float):
            table = with_columns(curves.values, keys, days, self._codes(curves, groups), 0.0)
            latest = days > census.day_before_latest(_MOST_REMEMBERED // table.shape[1])
            (self._past,) = compute("Reading curves", take_rows(table, latest))
        return fits[0].scores

    def _choose_views(self, curves: Curves) -> tuple[Array | float, Array | float, Census]:
        """Decide whether ids and dates count, and return them as they then do."""
        keys, days, n = id_keys_of(curves), days_of(curves), len(curves)
        if n <= most_scores_held():  # Each pass would decode them again.
            keys, days = compute("Reading labels", keys, days)
        labels = columns_like(
            curves.values, 0.0 if keys is None else keys, np.nan if days is None else days
        )
        census = Census.of(labels)
        self._by_id = keys is not None and census.keys[census.keys >= _LEAST_PER_ID].sum() >= n / 2
        self._only_key = census.first_key if len(census.keys) == 1 or not self._by_id else None
        if days is None or self._only_key is not None:
            dated = len(census.days) >= _ONE_A_DAY * n
        else:
            dated = census.share_with_own_day(labels) >= _ONE_A_DAY
        asked = self._asked_views()
        if asked and "calendar" in asked and not dated:
            raise InputError(
                "The calendar view needs a date for each curve, and one curve a day for each id. "
                "Name those coordinates date and id."
            )
        self.views_ = asked or [view for view in VIEWS if dated or view != "calendar"]
        return (
            keys if keys is not None and self._by_id else census.first_key,
            days if days is not None and "calendar" in self.views_ else np.nan,
            census,
        )

    def _groups(self) -> ReferenceGroups:
        return self._reference_groups

    def _name_groups(self, names: Sequence[Hashable], skipped: Mapping[Hashable, str]) -> None:
        index = pd.Index(names)
        skipped = {name: why for name, why in skipped.items() if name not in index}
        self._reference_groups = ReferenceGroups(index, True, self.by, skipped, self.holidays)

    def _adopt(self, other: Self) -> None:
        super()._adopt(other)
        ours, theirs, past = self._groups(), other._groups(), other._past.copy()
        past[past[:, GROUP] >= 0, GROUP] += len(ours)
        self._past = np.concatenate([self._past[self._past[:, GROUP] >= 0], past])
        self._pools += other._pools
        self._held_out_scores += other._held_out_scores
        self._name_groups([*ours.names, *theirs.names], {**ours.skipped, **theirs.skipped})

    def _skip(self, reasons: Mapping[Hashable, str]) -> None:
        self._name_groups(list(self._groups().names), {**self._groups().skipped, **reasons})

    def _forget(self, groups: Collection[Hashable], id_keys: np.ndarray) -> None:
        super()._forget(groups, id_keys)
        known = self._groups()
        kept = ~known.names.isin(groups)
        self._pools = [pool.without(id_keys) for pool in compress(self._pools, kept)]
        self._held_out_scores = list(compress(self._held_out_scores, kept))
        self._past = self._past[~np.isin(self._past[:, KEY], id_keys)]
        codes = np.append(np.where(kept, kept.cumsum() - 1, -1), -1)
        self._past[:, GROUP] = codes[self._past[:, GROUP].astype(np.intp)]
        if known.named:
            skipped = {name: why for name, why in known.skipped.items() if name not in groups}
            self._name_groups(list(known.names[kept]), skipped)

    def _codes(self, curves: Curves, groups: Labels | None) -> Array | float:
        return self._groups().codes(curves, groups) if self._groups().named else 0.0

    def _context_days(self) -> int:
        return 2 * REACH_DAYS if "calendar" in self.views_ else 0

    def _context(self, curves: Curves, wanted: np.ndarray) -> np.ndarray:
        if not self._context_days():
            return wanted
        (labels,) = compute("Reading labels", columns_like(curves.values, *self._origins(curves)))
        return self._related(labels[wanted]).among(labels)

    def _related(self, wanted: np.ndarray) -> Related:
        """``wanted`` has the first columns of a table. In a group, any id may be new."""
        known = np.empty(0) if self._groups().named else self._pools[0].habits.keys
        return Related.of(wanted, known, self.holidays)

    def _origins(self, curves: Curves) -> tuple[Array | float, Array | float]:
        """Each curve's key and day, as far as they count."""
        keys = id_keys_of(curves) if self._by_id else None
        days = days_of(curves) if self._context_days() else np.nan
        if days is None or (keys is None and self._only_key is None):
            raise InputError(
                f"The detector was fitted to curves with {'dates' if days is None else 'ids'}, "
                "but these have none. Give them the same coordinates."
            )
        return self._only_key or 0.0 if keys is None else keys, days

    def _table(
        self, curves: Curves, groups: Labels | None, wanted: np.ndarray | None
    ) -> tuple[Array, np.ndarray | None]:
        """The rows that those at the wanted positions need, and their positions among these."""
        self._check_query(curves)
        values, labels = curves.values, (*self._origins(curves), self._codes(curves, groups))
        if wanted is None:
            table = with_columns(values, *labels, 1.0)
        else:
            columns, needed = columns_like(values, *labels), cast("Array", wanted)
            if self._context_days():
                related = self._related(rows_at(columns, wanted))
                (needed,) = persist(
                    "Reading labels", map_rows(related.among, columns, cost=1, dtype=bool)
                )
                wanted = rows_at(needed.cumsum(axis=0)[:, None], wanted)[:, 0].astype(np.intp) - 1
            else:
                wanted = np.arange(len(wanted))
            values, columns = take_rows(values, needed), take_rows(columns, needed)
            marks = scattered(np.ones(len(wanted)), wanted, np.float64(0), values)
            table = with_columns(values, *columns.T, marks)
        if is_lazy(table) and self._refuses_gaps():
            table = map_rows(checked, table, cost=1, columns=table.shape[1])
        return table, wanted

    def _apply(
        self,
        method: PoolMethod,
        columns: int,
        curves: Curves,
        groups: Labels | None,
        wanted: np.ndarray | None,
    ) -> Array:
        if wanted is not None and wanted.dtype == bool:
            wanted = np.flatnonzero(wanted)
        table, wanted = self._table(curves, groups, wanted)
        answer = partial(answer_rows, self._pools, self._past, self.holidays, method, columns)
        if self._context_days():
            return map_by_key(answer, table, wanted, columns)
        known = np.concatenate([pool.habits.keys for pool in self._pools])
        return map_rows(partial(answer_alone, answer, known), table, cost=10**4, columns=columns)

    def _score(self, curves: Curves, groups: Labels | None) -> Array:
        return curves.like_values(self._apply(Pool.score, 1, curves, groups, None)[:, 0])

    def _score_some(self, curves: Curves, groups: Labels | None, wanted: np.ndarray) -> Array:
        return self._apply(Pool.score, 1, curves, groups, wanted)[:, 0]

    def _explains(self) -> bool:
        return True

    def _view_names(self) -> tuple[str, ...]:
        return VIEWS

    def _explain(self, curves: Curves, groups: Labels | None) -> Explanation:
        return self._explain_some(curves, groups, None)

    def _explain_some(
        self, curves: Curves, groups: Labels | None, wanted: np.ndarray | None
    ) -> Explanation:
        length = curves.values.shape[1]
        found = self._apply(Pool.explain, 1 + 3 * length, curves, groups, wanted)
        direction, shares, expected = (found[:, 1 + k * length :][:, :length] for k in range(3))
        return Explanation(direction, shares, expected, found[:, 0], VIEWS)

    def _outlyingness(self, curves: Curves, groups: Labels | None) -> Array:
        return 1 / self._score(curves, groups) - 1

    def _ranker(self, curves: Curves, groups: Labels | None) -> Ranker:
        def rank(code: int, own: Ordered) -> RankedScores:
            held_out = self._held_out_scores[code]
            # Beyond the sample, nearly no curve helped to fit. But no day had only earlier ones.
            beyond = len(own) > 4 * len(held_out) > 4000 and not self._context_days()
            return RankedScores.of(own if beyond else Ordered.of(held_out))

        return rank

    def _choose_threshold(self, scores: Ordered, group: Hashable) -> Threshold:
        return default_threshold(scores)

    def _state(self) -> State:
        groups, pools = self._groups(), [pool.state() for pool in self._pools]
        return (
            super()._state()
            | {f"pool_{key}": [pool[key] for pool in pools] for key in pools[0]}
            | {
                "views": self.views_,
                "by_id": self._by_id,
                "only_key": self._only_key,
                "past": self._past if len(self._past) else None,
                "held_out": self._held_out_scores,
                "groups": groups.names if groups.named else None,
                "skipped": pd.Index(list(groups.skipped)) if groups.skipped else [],
                "reasons": list(groups.skipped.values()),
            }
        )

    def _restore(self, state: State) -> None:
        super()._restore(state)
        columns = {
            key.removeprefix("pool_"): state[key] for key in state if key.startswith("pool_")
        }
        self._pools = [
            Pool.restored(dict(zip(columns, row, strict=True)))
            for row in zip(*columns.values(), strict=True)
        ]
        self.views_, self._by_id, self._only_key = state["views"], state["by_id"], state["only_key"]
        nothing = np.empty((0, VALUES + self._grid.points * self._grid.n_channels))
        self._past = nothing if state["past"] is None else state["past"]
        self._held_out_scores, self._reference_groups = state["held_out"], ReferenceGroups()
        if state["groups"] is not None:
            skipped = dict(zip(pd.Index(state["skipped"]), state["reasons"], strict=True))
            self._name_groups(state["groups"], skipped)
