"""The fitted model of one reference group, in which all ids are pooled."""

from dataclasses import dataclass, replace

import numpy as np

from ..._chunked.resources import slices, thread_map
from ..._kernels.nearby_days import with_slack
from ..._models.state import State
from .combination import Combination, depths_of
from .context import Context, nearby_medians, with_nearby
from .habits import Habits
from .measures import MEASURES, VIEWS, Compared, Measure, units_of
from .patterns import Examples
from .table import Rows

_ROWS_AT_ONCE = 1024
_VALUES_AT_ONCE = 2**20


@dataclass(frozen=True)
class Yardsticks:
    """What a sample of all ids teaches: enough to give any curve its log scores."""

    measures: dict[str, Measure]
    floors: np.ndarray  # Added to each measure's scores, so that none has a logarithm of -inf.
    profiles: np.ndarray  # By kind of day, for an id with a short history.
    handicaps: np.ndarray  # What using those, and not its own, adds to each log score.

    def compared(self, context: Context, rows: np.ndarray) -> Compared:
        profiles = context.profiles(rows)
        profiles = np.where(np.isnan(profiles), self.profiles[context.kinds[rows]], profiles)
        return Compared(context.forms[rows], profiles, context.recent(rows, profiles))

    def plain_logs(self, curves: Compared) -> np.ndarray:
        scores = np.column_stack([each.score(curves) for each in self.measures.values()])
        return np.asarray(np.log(scores + self.floors))

    def logs(self, context: Context, wanted: np.ndarray) -> np.ndarray:
        """A row for each curve of the context; NaN for those that the mask does not want."""
        logs = np.full((len(wanted), len(self.measures)), np.nan, np.float32)

        def fill(rows: np.ndarray) -> None:
            short = np.isnan(context.profiles(rows)[:, :1])
            logs[rows] = self.plain_logs(self.compared(context, rows)) - short * self.handicaps

        (rows,), most = np.nonzero(wanted), _VALUES_AT_ONCE // context.forms.shape[1]
        thread_map(fill, [rows[part] for part in slices(len(rows), min(_ROWS_AT_ONCE, most), 64)])
        return logs


@dataclass(frozen=True)
class Pool:
    habits: Habits
    yardsticks: Yardsticks
    offsets: np.ndarray  # (ids, kinds, measures): each id's usual log scores
    combination: Combination
    last_day: float
    spreads: np.ndarray  # Of the forms about the expected, at each point.
    examples: Examples  # The forms of usual curves, to show what was expected of undated ones.

    def _scored(self, rows: Rows, wanted: np.ndarray) -> tuple[Context, np.ndarray, np.ndarray]:
        """The log scores of the wanted curves and of their nearby days; 0 for an idle curve."""
        context = Context.of(rows, self.habits.covering(rows), self.last_day, wanted)
        logs = self.yardsticks.logs(context, with_nearby(context.nearby, wanted & ~context.idle))
        # The last row of offsets, for a new id, is the pool's.
        usual = self.offsets[self.habits.places(rows.keys[wanted]), context.kinds[wanted]]
        nearby = nearby_medians(with_slack(logs), context.nearby[wanted], usual * np.nan)
        return context, np.nan_to_num(logs[wanted] - usual), np.nan_to_num(nearby - usual)

    def _oddness(self, idle: np.ndarray, logs: np.ndarray, nearby: np.ndarray) -> np.ndarray:
        return np.where(idle, 0, self.combination.oddness(logs, nearby))

    def score(self, rows: Rows, wanted: np.ndarray) -> np.ndarray:
        context, logs, nearby = self._scored(rows, wanted)
        return depths_of(self._oddness(context.idle[wanted], logs, nearby))[:, None]

    def explain(self, rows: Rows, wanted: np.ndarray) -> np.ndarray:
        """Side by side: the view, then the direction, contribution and expected of each point."""
        context, logs, nearby = self._scored(rows, wanted)
        (places,), measures = np.nonzero(wanted), list(self.yardsticks.measures.values())
        worst, idle = self.combination.each(logs, nearby).argmax(axis=1), context.idle[places]
        views = np.array([VIEWS.index(measure.VIEW) for measure in measures])[worst]
        forms, _, expected = self.yardsticks.compared(context, places)
        if not context.nearby.size:  # One profile cannot stand for curves of several kinds.
            expected = np.median(self.examples.rows[self.examples.nearest(forms)[1]], axis=1)
        expected[idle] = forms[idle]
        departures = np.empty(units_of(forms).shape)
        for number in np.unique(worst):
            own = worst == number
            departures[own] = measures[number].departures(forms[own], expected[own], self.spreads)
        departures[~departures.any(axis=1)] = 1
        directions = departures / np.linalg.norm(departures, axis=1, keepdims=True)
        outlyingness = 1 / depths_of(self._oddness(idle, logs, nearby)) - 1
        in_units = context.habits.original(units_of(expected), context.ids[places])
        return np.column_stack([views, directions, directions**2 * outlyingness[:, None], in_units])

    def without(self, keys: np.ndarray) -> "Pool":
        kept = ~np.isin(self.habits.keys, keys)
        return replace(self, habits=self.habits.take(kept), offsets=self.offsets[[*kept, True]])

    def state(self) -> State:
        habits, yardsticks, combination = self.habits, self.yardsticks, self.combination
        return {
            "keys": habits.keys,
            "centres": habits.centres,
            "sizes": habits.sizes,
            "deviations": habits.deviations,
            "idle_levels": habits.idle_levels,
            "profiles": habits.profiles,
            "measure_names": list(yardsticks.measures),
            "measures": [measure.state() for measure in yardsticks.measures.values()],
            "floors": yardsticks.floors,
            "pooled_profiles": yardsticks.profiles,
            "handicaps": yardsticks.handicaps,
            "offsets": self.offsets,
            "limits": combination.limits,
            "measure_centres": combination.centres,
            "factors": combination.factors,
            "centre": combination.centre,
            "spread": combination.spread,
            "last_day": self.last_day,
            "spreads": self.spreads,
            "examples": self.examples.rows,
        }

    @classmethod
    def restored(cls, state: State) -> "Pool":
        def these(*keys: str) -> list:
            return [state[key] for key in keys]

        named = zip(state["measure_names"], state["measures"], strict=True)
        measures = {name: MEASURES[name].restored(own) for name, own in named}
        return cls(
            Habits(*these("keys", "centres", "sizes", "deviations", "idle_levels", "profiles")),
            Yardsticks(measures, *these("floors", "pooled_profiles", "handicaps")),
            state["offsets"],
            Combination(*these("limits", "measure_centres", "factors", "centre", "spread")),
            state["last_day"],
            state["spreads"],
            Examples(state["examples"]),
        )
