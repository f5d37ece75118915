"""The multi-view detector."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from functools import partial
from typing import NamedTuple, Self, cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..._base.estimator import ReferenceMixin
from ..._base.groupby import fit_groups
from ..._base.model import Model
from ..._base.saving import State
from ..._base.scorer import Explanation, Threshold
from ..._curves.curves import Curves, CurvesLike, Labels
from ..._curves.gaps import mask_incomplete
from ..._curves.grid import Grid
from ..._curves.grouping import By, FittedGroups, GroupCodes, ReferenceGroups
from ..._curves.ids_and_dates import days_of, id_keys_of, require_region
from ..._curves.measured import measured_values
from ..._dask.blocks import (
    Array,
    columns_like,
    is_lazy,
    map_rows,
    rows_at,
    sparse_vector,
    take_rows,
)
from ..._dask.execution import compute, persist
from ..._dask.shuffle import collect_rows, map_by_key
from ..._dask.sorting import SortedValues, max_scores_in_memory
from ..._errors import InputError, warn_of_input
from ..._text import format_names
from ..._validation import Seed, check_choice, seed_from
from ..base import Detector, Ranker
from ..incidents.features import day_table
from ..incidents.inputs import id_names, oddest_readings, scored_days, unfinished_day, wording_of
from ..incidents.search import Search, find_incidents
from ..incidents.table import COLUMNS, incident_table
from ..p_values import RankedScores, check_flag_control, requested_threshold
from . import config
from .ensemble import FittedEnsemble, default_threshold
from .fit import fit_ensemble
from .measures import MEASURES
from .predict import (
    ContextRows,
    EnsembleMethod,
    checked_table,
    predict_in_fit,
    predict_rows,
    predict_undated,
)
from .tables import (
    N_LABELS,
    Calendar,
    FitColumns,
    LabelCounts,
    QueryColumns,
)


class _GroupFit(NamedTuple):
    ensemble: FittedEnsemble
    held_out: np.ndarray  # The scores that p-values rank among.


class MultiViewDetector(Detector, ReferenceMixin):
    """Flags the curves that are odd in level, shape or pattern, or for their date.

    It needs no tuning. With a coordinate or index level ``id``, each id is judged by its own
    size and history. With dates, one curve a day for each id, a curve is also compared with its
    id's nearest workdays, Saturdays or Sundays, reading by reading. Points that :func:`ingest`
    filled in add no evidence.

    Parameters
    ----------
    views : "auto", str or list of str, default "auto"
        Any of ``"level"``, ``"shape"``, ``"pattern"`` and ``"calendar"``. By default all, the
        last if the curves have dates.
    contamination : float in (0, 0.5], optional
        Flag this share of the reference. By default, clear outliers are flagged, and borderline
        ones too while the flags stay under 3% of the curves, or 1% of dated ones.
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
    threshold : float in [0, 1], optional
        In place of ``contamination``: flag the curves that score below this.
    id : str, optional
        The coordinate or index level that holds the ids, if it is not named ``id``.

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

    id: str | None = None  # Also for a subclass whose ``__init__`` lacks it.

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
        threshold: float | None = None,
        id: str | None = None,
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
        self.threshold = threshold
        self.id = id

    def explain(self, X: CurvesLike, *, groups: Labels | None = None) -> xr.Dataset:
        """Show in which view each curve is oddest, when, and what was expected; lazy if ``X`` is.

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
        curves = self._validate_query(X, groups)
        return self._explain(curves, groups).labelled(curves)

    def incidents(self, X: CurvesLike, *, groups: Labels | None = None) -> pd.DataFrame:
        """List the faults in a history of days, each as one row, the most severe first.

        It follows each id from day to day, so it also finds a change that is too small on any one
        day, such as a leak. Give it all the days that you have: an id needs some three weeks
        before a change can show. This computes, even if ``X`` is lazy.

        Parameters
        ----------
        X, groups
            As for :meth:`fit`, with one curve a day for each id. If ``X`` begins later than the
            curves of the fit, the latest of those serve as its past.

        Returns
        -------
        pandas.DataFrame
            ``id`` is missing for an incident of the whole fleet, which has its ``ids``. ``kind``
            and ``reason`` say what happened. ``start`` is the first day that it affects, ``opened``
            the day on which it is raised, and ``closed`` the day on which it is found to be over.
            ``excess`` is the total of the readings less the expected ones, or their mean for a unit
            such as l/s. A higher ``severity`` needs a look sooner.

        Examples
        --------
        >>> import rpd_dask as rpd
        >>> curves = rpd.datasets.bike_network(n_stations=3, n_days=100, n_faults=0)
        >>> detector = rpd.MultiViewDetector().fit(curves[:240])
        >>> curves[240::3] = 0
        >>> detector.incidents(curves).loc[0, ["id", "kind"]].tolist()
        ['S001', 'dead']
        """
        curves = self._validate_query(X, groups).persist_if_small()
        model = Model(self)
        self._require_days()
        (depths,) = persist("Scoring", self._score(curves, groups))
        id_name = self._id_in(curves)
        oddest = oddest_readings(model, curves, groups, depths)
        table, first_day = self._with_past(
            scored_days(model, curves, groups, id_name, depths, oddest)
        )
        records, last_day = find_incidents(table, Search(self.holidays, unfinished_day(curves)))
        names = id_names(curves, id_name, records["key"])
        records = records[records["closed"] > first_day]
        return incident_table(records, last_day, names, wording_of(curves))[list(COLUMNS)]

    def _require_days(self) -> None:
        if self._spacing != 1:
            raise InputError(
                "Incidents need one curve a day for each id, but the detector was not fitted to "
                "such curves. It needs three days or more with their dates, as from a table with "
                "--time and no --period, and the calendar view."
            )

    def _with_past(self, table: Array) -> tuple[Array, float]:
        """Put the earlier days that the model has of these ids before the table, and return it.

        Also returns the first day of the table as it was given.
        """
        (table,) = persist("Describing days", table)
        counts, past = LabelCounts.from_labels(table[:, :2]), QueryColumns.unpack(self._past)
        keys = past.keys if counts.keys.index.any() else 0 * past.keys  # For curves without ids.
        first_day = counts.days.index.min()
        if not (rows := (past.days < first_day) & np.isin(keys, counts.keys.index)).any():
            return table, first_day
        unscored = [np.nan] * 5
        earlier = day_table(
            past.values[rows], self._grid.n_channels, keys[rows], past.days[rows], unscored
        )
        return np.concatenate([earlier, table]), first_day

    @property
    def skipped_(self) -> dict[Hashable, str]:
        """The reason why each skipped group could not be fitted."""
        return dict(self._fitted.skipped)

    def _fit_summary(self) -> list[str]:
        return [*super()._fit_summary(), f"views {', '.join(self.views_)}"]

    def _asked_views(self) -> list[str] | None:
        given = self.views if isinstance(self.views, list | tuple) else [self.views]
        views = [check_choice("views", view, "auto", *config.VIEWS) for view in given]
        if not views or ("auto" in views and len(views) > 1):
            raise InputError(f"views takes 'auto' or the names of some views, not {self.views!r}.")
        return None if views == ["auto"] else [view for view in config.VIEWS if view in views]

    def _check_parameters(self, curves: Curves) -> None:
        super()._check_parameters(curves)
        check_flag_control(self.contamination, self.false_alarm_rate, self._asked_threshold())
        require_region(self.holidays)
        self._asked_views()

    def _learn(self, curves: Curves, groups: Labels | None, *, score: bool) -> Array | None:
        curves = curves.persist_if_small()
        self.n_curves_ = self._begin_fit(curves).scan.n_complete
        keys, days, counts = self._choose_views(curves)
        names = [name for name in self._combination().weights if MEASURES[name].VIEW in self.views_]
        names = [name for name in names if name != "textured" or curves.grid.points > 2]
        calendar, values = self._calendar() if self._is_dated() else None, measured_values(curves)
        fit = partial(fit_ensemble, names, curves.grid, seed_from(self.random_state), calendar)
        table = FitColumns.pack(values, keys=keys, days=days)
        whole = Curves.from_matrix(table, Grid(table.shape[1]))
        self._is_grouped = self.by is not None or groups is not None
        if self._is_grouped:
            labels = ReferenceGroups(by=self.by, holidays=self.holidays).labels(curves, groups)
            fitted = fit_groups(fit, whole, GroupCodes.from_labels(labels))
        else:
            only = fit(whole, {}, score=score)
            curves.held_parts[:] = [(only.ensemble, only.parts)]
            fitted = FittedGroups({"": only})
        kept = {name: _GroupFit(fit.ensemble, fit.held_out) for name, fit in fitted.fits.items()}
        self._fitted = FittedGroups(kept, fitted.skipped)
        self._past = np.empty((0, table.shape[1]))
        if not isinstance(days, float):
            codes = self._codes(curves, groups)
            table = QueryColumns.pack(values, keys=keys, days=days, groups=codes, wanted=0.0)
            latest = days > counts.day_before_latest(config.MAX_PAST_VALUES // table.shape[1])
            (self._past,) = compute("Reading curves", take_rows(table, latest))
        return next(iter(fitted.fits.values())).scores

    def _choose_views(self, curves: Curves) -> tuple[Array | float, Array | float, LabelCounts]:
        """Decide whether ids and dates count, and return the keys, the days and their counts.

        Keys or days that do not count are returned as one constant.
        """
        keys, days, n = id_keys_of(curves, self.id, hold=True), days_of(curves), len(curves)
        if n <= max_scores_in_memory():  # Each pass would decode them again.
            keys, days = compute("Reading labels", keys, days)
        labels = columns_like(
            curves.values, 0.0 if keys is None else keys, np.nan if days is None else days
        )
        counts = LabelCounts.from_labels(labels)
        self._by_id = (
            keys is not None and counts.keys[counts.keys >= config.MIN_CURVES_PER_ID].sum() >= n / 2
        )
        self._only_key = counts.first_key if len(counts.keys) == 1 or not self._by_id else None
        spacing = None if days is None else counts.spacing(labels, by_id=self._only_key is None)
        asked = self._asked_views()
        if asked and "calendar" in asked and spacing is None:
            raise InputError(
                "The calendar view needs a date for each curve, and one curve a day for each id. "
                "Name those coordinates date and id."
            )
        self.views_ = asked or [view for view in config.VIEWS if spacing or view != "calendar"]
        self._spacing = spacing if "calendar" in self.views_ or self.holidays else None
        self._warn_of_ignored(curves, has_dates=days is not None)
        return (
            keys if keys is not None and self._by_id else counts.first_key,
            days if days is not None and self._is_dated() else np.nan,
            counts,
        )

    def _warn_of_ignored(self, curves: Curves, *, has_dates: bool) -> None:
        if self.id is not None and not self._by_id:
            warn_of_input(f"id={self.id!r} is ignored, as most of its ids have one or two curves.")
        if has_dates and not self._is_dated() and (self.holidays or not self._asked_views()):
            taken = ("date", "weekday", "gaps", "curve", self.id or "id")
            others = [name for name in curves.coordinates() if name not in taken]
            hint = f" If {format_names(others)} tells the series apart, pass it as id=."
            warn_of_input(
                "The dates are ignored, as they do not give each id one curve a day."
                + hint * bool(others)
            )
        elif self.holidays and not self._calendar().is_daily:
            warn_of_input("holidays is ignored, as these curves are not days.")
        elif self.holidays and not has_dates:
            warn_of_input("holidays is ignored, as these curves have no dates.")

    def _is_dated(self) -> bool:
        return self._spacing is not None

    def _calendar(self) -> Calendar:
        return Calendar(self.holidays, self._spacing or 1.0)

    def _combination(self) -> config.Combination:
        return config.DATED if self._is_dated() else config.UNDATED

    @property
    def _ensembles(self) -> list[FittedEnsemble]:
        return [fit.ensemble for fit in self._fitted.fits.values()]

    def _groups(self) -> ReferenceGroups:
        if not self._is_grouped:
            return ReferenceGroups()
        return ReferenceGroups(self._fitted.names, True, self.by, self.skipped_, self.holidays)

    def _fitted_groups(self) -> FittedGroups[_GroupFit]:
        return self._fitted

    def _add_groups(self, other: Self) -> None:
        super()._add_groups(other)
        past = other._past.copy()
        codes = QueryColumns.unpack(past).groups
        codes[codes >= 0] += len(self._fitted.fits)
        self._past = np.concatenate([self._past[QueryColumns.unpack(self._past).groups >= 0], past])
        self._fitted.add(other._fitted)

    def _drop_groups(self, names: Collection[Hashable]) -> None:
        super()._drop_groups(names)
        kept = ~self._fitted.names.isin(names)
        new_codes = np.append(np.where(kept, kept.cumsum() - 1, -1), -1)
        self._past = self._past.copy()
        codes = QueryColumns.unpack(self._past).groups
        codes[:] = new_codes[codes.astype(np.intp)]
        self._fitted.drop(names)

    def _codes(self, curves: Curves, groups: Labels | None) -> Array | float:
        return self._groups().codes(curves, groups) if self._groups().named else 0.0

    def _context_days(self) -> int:
        """Return how many days away another curve may lie, and still bear on a curve's score.

        The nearby days have theirs, and each of those has the day before.
        """
        return int(2 * self._calendar().reach) + 1 if self._is_dated() else 0

    def _scores_curves_alone(self) -> bool:
        return not self._is_dated()

    def _context_filter(self, wanted: np.ndarray) -> ContextRows:
        """Return the filter for the rows that the wanted curves depend on.

        ``wanted`` has keys and days. In a group, any id may be new.
        """
        known = np.empty(0) if self._groups().named else self._ensembles[0].baselines.keys
        return ContextRows.from_labels(wanted, known, self._calendar())

    def _id_in(self, curves: Curves) -> str | None:
        """Return the parameter ``id`` if the curves have a coordinate of that name, or else None.

        Our stores call the coordinate ``id``, whatever it was in the fit.
        """
        return self.id if self.id in curves.coordinates() else None

    def _keys_and_days(self, curves: Curves) -> tuple[Array | float, Array | float]:
        """Return each curve's key and day, as far as they count."""
        keys = id_keys_of(curves, self._id_in(curves)) if self._by_id else None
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
        """Return a packed ``QueryColumns`` of the rows that those at the wanted positions need.

        Also returns the positions of the wanted rows among these.
        """
        self._check_query(curves)
        values, (keys, days) = measured_values(curves), self._keys_and_days(curves)
        codes, is_wanted = self._codes(curves, groups), cast("Array | float", 1.0)
        if wanted is not None:
            labels, needed = columns_like(values, keys, days, codes), cast("Array", wanted)
            if self._context_days():
                context = self._context_filter(rows_at(labels, wanted))
                mask = map_rows(context.mask, labels, cost=1, dtype=bool)
                (needed,) = persist("Reading labels", mask)
                wanted = rows_at(needed.cumsum(axis=0)[:, None], wanted)[:, 0].astype(np.intp) - 1
            else:
                wanted = np.arange(len(wanted))
            values, (keys, days, codes) = take_rows(values, needed), take_rows(labels, needed).T
            is_wanted = sparse_vector(np.ones(len(wanted)), wanted, np.float64(0), values)
        table = QueryColumns.pack(values, keys=keys, days=days, groups=codes, wanted=is_wanted)
        if is_lazy(table) and self._refuses_gaps():
            table = map_rows(checked_table, table, cost=1, columns=table.shape[1])
        return table, wanted

    def _apply(
        self,
        method: EnsembleMethod,
        columns: int,
        curves: Curves,
        groups: Labels | None,
        wanted: np.ndarray | None,
    ) -> Array:
        if wanted is not None and wanted.dtype == bool:
            wanted = np.flatnonzero(wanted)
        calendar = self._calendar()
        predict = partial(predict_rows, self._ensembles, self._past, calendar, method, columns)
        for ensemble, parts in curves.held_parts:  # They spare a shuffle.
            if ensemble is self._ensembles[0] and parts and wanted is not None:
                of_part = partial(predict_in_fit, predict, wanted)
                return collect_rows(of_part, curves.values, parts, wanted=wanted, columns=columns)
        table, wanted = self._table(curves, groups, wanted)
        if self._context_days():
            return map_by_key(predict, table, wanted, columns)
        known = np.concatenate([ensemble.baselines.keys for ensemble in self._ensembles])
        return map_rows(
            partial(predict_undated, predict, known), table, cost=10**4, columns=columns
        )

    def _score(self, curves: Curves, groups: Labels | None) -> Array:
        return curves.like_values(self._apply(FittedEnsemble.score, 1, curves, groups, None)[:, 0])

    def _explains(self) -> bool:
        return True

    def _explain(self, curves: Curves, groups: Labels | None) -> Explanation:
        return self._explain_subset(curves, groups, None)

    def _explain_subset(
        self, curves: Curves, groups: Labels | None, wanted: np.ndarray | None
    ) -> Explanation:
        length = curves.values.shape[1]
        found = self._apply(FittedEnsemble.explain, 1 + 3 * length, curves, groups, wanted)
        direction, shares, expected = (found[:, 1 + k * length :][:, :length] for k in range(3))
        return Explanation(direction, shares, expected, found[:, 0], config.VIEWS)

    def _outlyingness(self, curves: Curves, groups: Labels | None) -> Array:
        return 1 / self._score(curves, groups) - 1

    def _ranker(self, curves: Curves, groups: Labels | None) -> Ranker:
        fits = list(self._fitted.fits.values())

        def rank(code: int, own: SortedValues) -> RankedScores:
            held_out = fits[code].held_out
            # Beyond the sample, nearly no curve helped to fit. But no day had only earlier ones.
            beyond = (
                len(held_out) > config.OWN_RANKS_MIN_SAMPLE
                and len(own) > config.OWN_RANKS_RATIO * len(held_out)
                and not self._context_days()
            )
            return RankedScores.from_sorted(own if beyond else SortedValues.from_values(held_out))

        return rank

    def _choose_threshold(
        self, scores: SortedValues, ranked: RankedScores, group: Hashable
    ) -> Threshold:
        asked = requested_threshold(self.contamination, self.false_alarm_rate, scores, ranked)
        return asked or default_threshold(scores, self._combination())

    def _state(self) -> State:
        ensembles = [ensemble.state() for ensemble in self._ensembles]
        groups = self._fitted.state()
        if not self._is_grouped:
            groups["groups"] = None
        return (
            super()._state()
            | {f"pool_{key}": [ensemble[key] for ensemble in ensembles] for key in ensembles[0]}
            | {
                "views": self.views_,
                "spacing": self._spacing,
                "by_id": self._by_id,
                "only_key": self._only_key,
                "past": self._past if len(self._past) else None,
                "held_out": [fit.held_out for fit in self._fitted.fits.values()],
            }
            | groups
        )

    def _restore(self, state: State) -> None:
        super()._restore(state)
        columns = {
            key.removeprefix("pool_"): state[key] for key in state if key.startswith("pool_")
        }
        ensembles = [
            FittedEnsemble.from_state(dict(zip(columns, row, strict=True)))
            for row in zip(*columns.values(), strict=True)
        ]
        self.views_, self._by_id, self._only_key = state["views"], state["by_id"], state["only_key"]
        nothing = np.empty((0, N_LABELS + self._grid.points * self._grid.n_channels))
        self._past = nothing if state["past"] is None else state["past"]
        self._spacing = state.get("spacing", 1.0 if "calendar" in self.views_ else None)
        if "spacing" not in state:  # In format 3, a curve with a gap counted for nothing.
            self._past = self._past.copy()
            values = QueryColumns.unpack(self._past).values
            values[:] = mask_incomplete(values)
        fits = list(map(_GroupFit, ensembles, state["held_out"]))
        self._is_grouped = state["groups"] is not None
        if self._is_grouped:
            self._fitted = FittedGroups.from_state(state, fits)
        else:
            self._fitted = FittedGroups({"": fits[0]})
