"""What the fleet does in common on each day, from a panel of its ids.

The *index* of a feature is the panel's median departure from its own same weekdays, as in Tukey's
median polish. It depends on no incident, so the ids can then be followed apart from each other.
"""

from copy import deepcopy
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ..._curves.labels import sum_counts, value_counts
from ..._dask.blocks import Array, reduce_blocks
from ..._kernels.short_rows import nan_medians
from . import config
from .features import ABSENT, LEVEL, N_FEATURES, USUAL, Days, push


class FleetDay(NamedTuple):
    day: int
    weekday: int  # A public holiday has Sunday's.
    drift: np.ndarray  # (features,): of the season, a slow mean of the index, since yesterday
    weather: np.ndarray  # (features,): the index less the season
    change: np.ndarray  # (features,): the index less that of the earlier weeks
    excused: float  # Of each anomaly score.
    n_ids: int  # That have lately reported on one day.
    size: np.ndarray  # (channels,): the mean reading of a typical id
    is_young: bool  # Whether the data began under two weeks ago.


def read_panel(table: Array) -> tuple[np.ndarray, pd.Series]:
    """The rows of each day's panel, in order of days; and how many ids reported on each day."""
    return reduce_blocks("Comparing ids", _panel_of_block, _merge_panels, table)


def _panel_of_block(block: np.ndarray, start: int) -> tuple[np.ndarray, pd.Series]:
    rows = Days.unpack(block)
    reported = (rows.statuses != ABSENT) & ~np.isnan(rows.days)
    usable = block[reported & (rows.statuses == USUAL)]
    return _first_keys(usable), value_counts(rows.days[reported])


def _merge_panels(parts: list[tuple[np.ndarray, pd.Series]]) -> tuple[np.ndarray, pd.Series]:
    panels, counts = zip(*parts, strict=True)
    return _first_keys(np.concatenate(panels)), sum_counts(list(counts))


def _first_keys(block: np.ndarray) -> np.ndarray:
    """Keys are random, so each day's first ones are a sample that hardly changes."""
    keys, days = (np.ascontiguousarray(column) for column in Days.unpack(block)[:2])
    days = days[order := np.lexsort([keys, days])]
    return block[order[np.arange(len(days)) - days.searchsorted(days) < config.PANEL_SIZE]]


@dataclass
class Peers:
    """What the panel's past tells. Each ring has the latest day first."""

    keys: np.ndarray  # (ids,)
    own: np.ndarray  # (ids, features, days): a ring of their features, less the index
    index: np.ndarray  # (features, days): a ring
    season: np.ndarray  # (features,)
    mean_move: np.ndarray  # (features,): of the index, from its last week
    n_moves: np.ndarray  # ()
    counts: np.ndarray  # (days,): a ring of the ids that reported
    size: np.ndarray  # (channels,)

    @classmethod
    def blank(cls, features: int) -> Self:
        own, index = (
            np.empty((0, features, 7 * config.PANEL_WEEKS)),
            np.zeros((features, config.REFERENCE_DAYS)),
        )
        zeros = (
            np.zeros(features),
            np.zeros(features),
            np.zeros(()),
            np.zeros(config.REFERENCE_DAYS),
        )
        return cls(np.empty(0), own, index, *zeros, np.ones(features // N_FEATURES))

    def follow(
        self, panel: np.ndarray, counts: pd.Series, days: range, weekdays: np.ndarray, keep: int
    ) -> tuple[list[FleetDay], "Peers"]:
        """Go through the days. Also returns a copy as it was after the day ``keep``."""
        ends = Days.unpack(panel).days.searchsorted([*days, days.stop])
        reported, kept, fleet = counts.reindex(days, fill_value=0).to_numpy(), deepcopy(self), []
        for k, day in enumerate(days):
            push(self.counts, reported[k])
            rows = Days.unpack(panel[ends[k] : ends[k + 1]])
            fleet.append(self._step(day, int(weekdays[k]), rows))
            kept = deepcopy(self) if day == keep else kept
        return fleet, kept

    def _step(self, day: int, weekday: int, rows: Days) -> FleetDay:
        keys = np.union1d(self.keys[~np.isnan(self.own[:, 0]).all(axis=1)], rows.keys)
        if not np.array_equal(keys, self.keys):
            places = pd.Index(self.keys).get_indexer(keys)
            self.own = np.pad(self.own, ((0, 1), (0, 0), (0, 0)), constant_values=np.nan)[places]
            self.keys = keys
        today = np.full(self.own.shape[:2], np.nan)
        today[keys.searchsorted(rows.keys)] = rows.features
        found, excused = self._index(today), 0.0
        if found is not None:
            score = np.nan_to_num(nan_medians(rows.scores))
            excused = 2 * max(0.0, float(score) - config.USUAL_FLEET_SCORE)
        push(self.index, self.index[:, 0].copy() if found is None else found)
        drift = (self.index[:, 0] - self.season) / config.SEASON_DAYS
        self.season = self.season + drift
        push(self.own, today - self.index[:, 0])
        if len(rows.keys):
            self.size = np.exp(nan_medians(rows.features[:, LEVEL::N_FEATURES].T))
        change = self.index[:, 0] - np.median(self.index[:, config.WINDOWS[0][0] :], axis=1)
        weather, n_ids = self.index[:, 0] - self.season, int(self.counts.max())
        is_young = not self.counts[2 * config.SETTLING_DAYS :].any()
        return FleetDay(day, weekday, drift, weather, change, excused, n_ids, self.size, is_young)

    def _index(self, today: np.ndarray) -> np.ndarray | None:
        """None if the peers are too few, or have all gone wrong at once."""
        departures = today - nan_medians(self.own[:, :, 6::7])
        if np.isfinite(departures[:, 0]).sum() < config.MIN_PEERS:
            return None
        index, lately = nan_medians(departures.T), np.median(self.index[:, :7], axis=1)
        limits = [each.fleet_limit for each in config.FEATURES.values()] * len(self.size)
        limits = np.maximum(limits, config.FLEET_JUMP * self.mean_move)
        move = np.abs(index - lately)
        self.n_moves = np.minimum(self.n_moves + 1, config.FLEET_DAYS)
        self.mean_move += (np.minimum(move, limits) - self.mean_move) / self.n_moves
        is_usual = (move <= limits).all() or self._is_holiday(today - lately, departures - lately)
        return index if is_usual else None

    def _is_holiday(self, today: np.ndarray, departures: np.ndarray) -> bool:
        """Whether the day is much more like some other weekday than like its own."""

        def distance(differences: np.ndarray) -> float:
            return float(nan_medians(np.abs(differences).mean(axis=1)))

        others = (today - nan_medians(self.own[:, :, age::7]) for age in range(6))
        return any(distance(each) < distance(departures) / 2 for each in others)
