"""What an id's closest peers explain: the few ids of a panel that have moved most like it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ..._curves.labels import sum_counts, value_counts
from ..._dask.blocks import Array, reduce_blocks
from . import config
from .features import ABSENT, AMOUNTS, FLAT, ROUGHNESS, SINGLE, USUAL, Days
from .history import (
    ById,
    History,
    by_channel,
    days_back,
    levels,
    medians,
    quantiles,
    softened,
    weeks_back,
)


def read_panel(table: Array) -> tuple[np.ndarray, pd.Series]:
    """Return the rows of each day's panel, in order of days, and how many ids reported on each."""
    return reduce_blocks("Comparing ids", _panel_of_block, _merge_panels, table)


def _panel_of_block(block: np.ndarray, start: int) -> tuple[np.ndarray, pd.Series]:
    rows = Days.unpack(block)
    reported = (rows.statuses != ABSENT) & ~np.isnan(rows.days)
    usable = block[reported & np.isin(rows.statuses, (USUAL, SINGLE, FLAT))]
    return _first_keys(usable), value_counts(rows.days[reported])


def _merge_panels(parts: list[tuple[np.ndarray, pd.Series]]) -> tuple[np.ndarray, pd.Series]:
    panels, counts = zip(*parts, strict=True)
    return _first_keys(np.concatenate(panels)), sum_counts(list(counts))


def _first_keys(block: np.ndarray) -> np.ndarray:
    """Return the rows of each day's lowest keys.

    Keys are random, so these are a sample that hardly changes.
    """
    keys, days = (np.ascontiguousarray(column) for column in Days.unpack(block)[:2])
    days = days[order := np.lexsort([keys, days])]
    return block[order[np.arange(len(days)) - days.searchsorted(days) < config.PANEL_SIZE]]


def monthly_moves(history: History, day: int) -> np.ndarray:
    """Return each week's change from some weeks before, as (weeks, features, ids)."""
    weeks = softened(history.weeks[weeks_back(day, range(1, config.WEEKS + 1))], history.sizes)
    return np.asarray(weeks[: -config.MOVE_WEEKS] - weeks[config.MOVE_WEEKS :])


@dataclass
class Peers(ById):
    """Each id's peers in each feature, and how much of its change they usually leave over."""

    others: np.ndarray  # (peers, features, ids): their keys, or NaN
    slopes: np.ndarray  # (peers, features, ids): how far the id follows each
    spreads: np.ndarray  # (features, ids)

    @classmethod
    def blank(cls, keys: np.ndarray, features: int) -> Self:
        shape = (config.N_PEERS, features, len(keys))
        spreads = np.full(shape[1:], np.nan, np.float32)
        return cls(keys, np.full(shape, np.nan), np.zeros(shape, np.float32), spreads)

    @classmethod
    def choose(cls, history: History, panel: History, day: int) -> Self:
        """Choose each id's peers by the past year, at a cost that is linear in the ids."""
        peers = cls.blank(history.keys, len(history.recent))
        moves = monthly_moves(history, day)
        panel_moves = monthly_moves(panel, day)
        # A young fleet chooses every week, and most of its year is still blank.
        is_blank = np.isnan(moves).all(axis=(1, 2)) & np.isnan(panel_moves).all(axis=(1, 2))
        if is_blank.all():
            is_blank[0] = False
        moves = moves[~is_blank]
        panel_moves = panel_moves[~is_blank]
        has_history = ~np.isnan(panel.recent[0])
        if has_history.sum() > config.MIN_PEERS:
            peers._regress(moves, panel_moves[..., has_history], panel.keys[has_history])
        left = moves - explained(panel_moves, peers.places(panel.keys), peers.slopes)
        is_known = (~np.isnan(left)).sum(axis=0) >= config.MIN_MOVES
        peers.spreads = np.where(is_known, quantiles(np.abs(left), config.SCALE_QUANTILE), np.nan)
        return peers

    def _regress(self, moves: np.ndarray, panel_moves: np.ndarray, panel_keys: np.ndarray) -> None:
        count = min(config.N_PEERS, len(panel_keys))
        is_self = self.keys[:, None] == panel_keys
        pairs = zip(
            _rounded(moves).swapaxes(0, 1), _rounded(panel_moves).swapaxes(0, 1), strict=True
        )
        for feature, (own, theirs) in enumerate(pairs):
            products = own.T @ theirs
            squares = np.square(theirs).sum(axis=0)
            likeness = products / np.sqrt(squares + 1e-9)
            likeness[is_self] = np.finfo(likeness.dtype).min
            best = _pop_largest(likeness, count)
            products = np.take_along_axis(products, best, 1)
            slopes = (products + config.SLOPE_PRIOR) / (squares[best] + config.SLOPE_PRIOR)
            is_own = np.take_along_axis(is_self, best, 1)
            self.others[:count, feature] = np.where(is_own, np.nan, panel_keys[best]).T
            self.slopes[:count, feature] = slopes.clip(0, config.MAX_SLOPE).T

    def places(self, panel_keys: np.ndarray) -> np.ndarray:
        return panel_places(self.others, panel_keys)


def _pop_largest(values: np.ndarray, count: int) -> np.ndarray:
    """Return the columns of each row's largest values, and overwrite those. Ties go in order."""
    rows = np.arange(len(values))
    columns = np.empty((len(values), count), np.intp)
    for rank in range(count):
        columns[:, rank] = values.argmax(axis=1)
        values[rows, columns[:, rank]] = -np.inf
    return columns


def panel_places(keys: np.ndarray, panel_keys: np.ndarray) -> np.ndarray:
    """Return where these keys are in the panel, or -1."""
    places = panel_keys.searchsorted(keys)
    return np.where(np.append(panel_keys, np.nan)[places] == keys, places, -1).astype(np.int16)


def of_peers(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return each peer's values as (peers, ..., features, ids).

    ``values`` are the panel's, as (..., features, ids).
    """
    padded = np.concatenate([values, np.full((*values.shape[:-1], 1), np.nan, values.dtype)], -1)
    *leading, features, width = padded.shape
    cells = np.arange(features)[:, None] * width + places % width
    flat = padded.reshape(*leading, features * width)
    return np.stack([flat.take(peer, axis=-1) for peer in cells])


def explained(changes: np.ndarray, places: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return the changes that each id would make if it followed its peers, from the panel's."""
    return followed(of_peers(changes, places), slopes)


def followed(changes: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return the changes that each id would make if it followed these changes of its own peers."""
    leading = tuple(range(1, changes.ndim - 2))
    return np.nan_to_num(medians(changes * np.expand_dims(slopes, leading), config.MIN_PEERS))


def unexplained(change: np.ndarray, by_peers: np.ndarray) -> np.ndarray:
    """Return the part of a change that the peers do not explain.

    It never has the other sign, and is not much larger.
    """
    limit = config.MAX_UNEXPLAINED * change
    return np.asarray((change - by_peers).clip(np.minimum(limit, 0), np.maximum(limit, 0)))


def _rounded(moves: np.ndarray) -> np.ndarray:
    """Return the moves on a grid, so that their products add up exactly in any order."""
    limits = quantiles(np.abs(moves), config.MOVE_QUANTILE)
    return np.round(np.nan_to_num(moves.clip(-limits, limits)).astype(np.float64) * 2**16) / 2**16


def weekly_noise(history: History, peers: Peers, panel: History, day: int) -> np.ndarray:
    """Return how far last week's days lay from those a week earlier, beyond the peers' days."""

    def changes(history: History) -> np.ndarray:
        days = softened(history.days[days_back(day, range(1, 15))], history.sizes)
        return np.asarray(days[:7] - days[7:])

    by_peers = explained(changes(panel), peers.places(panel.keys), peers.slopes)
    own = changes(history)
    noise = medians(np.abs(own - by_peers), config.MIN_DAYS)
    return np.where(
        (own == 0).all(axis=(0, 1)), np.nan, noise
    )  # It was idle, and will not stay so.


def scales_of(
    spreads: np.ndarray, noise: np.ndarray, contrasts: np.ndarray, fleet_spreads: np.ndarray
) -> np.ndarray:
    """Return the units in which a change is measured, as (features, ids)."""
    least = np.full(by_channel(noise).shape, config.LEAST_SHAPE, np.float32)
    least[:, AMOUNTS] = config.LEAST_AMOUNT * contrasts[:, None]
    least[:, ROUGHNESS] = config.LEAST_ROUGHNESS_SCALE
    spreads = np.where(np.isnan(spreads), config.NOISES_A_MOVE * noise, spreads)
    typical = np.where(np.isnan(fleet_spreads[:, None]), spreads, fleet_spreads[:, None])
    noise = np.where(np.isnan(noise), spreads, noise)
    return np.asarray(np.sqrt(spreads * typical) + noise + least.reshape(noise.shape))


@dataclass
class Panel:
    """The ids that speak for the fleet. The last four fields are of the latest day."""

    history: History
    spreads: np.ndarray  # (features,): the median of their ``Peers.spreads``
    counts: np.ndarray  # (days,): a ring of the ids that reported
    now: np.ndarray  # (features, ids): the last week, softened
    excused: float = 0.0  # Of each anomaly score.
    is_usual: bool = True  # Or else they have all gone wrong at once, and explain nothing.
    is_dipping: bool = False  # As at Christmas, when each id falls in its own way.

    @classmethod
    def blank(cls, features: int) -> Self:
        history = History.blank(np.empty(0), features)
        return cls(history, np.full(features, np.nan), np.zeros(config.DAYS), history.recent)

    @property
    def n_ids(self) -> int:
        """The largest number of ids that have lately reported on one day."""
        return int(self.counts.max())

    @property
    def n_days(self) -> int:
        """The number of recent days on which any id has reported."""
        return int(np.count_nonzero(self.counts))

    @property
    def size(self) -> np.ndarray:
        """The mean reading of a typical id, in each channel."""
        return np.nan_to_num(np.exp(medians(self.history.sizes.T.astype(np.float64))), nan=1)

    def soft(self, values: np.ndarray) -> np.ndarray:
        return softened(values, self.history.sizes)

    def chooses_peers(self, day: int) -> bool:
        weeks = int((~np.isnan(self.history.weeks[:, 0]).all(axis=1)).sum())
        return day % 7 == 0 and (weeks <= config.YOUNG_WEEKS or day // 7 % config.CHOICE_WEEKS == 0)

    def step(self, day: int, rows: Days, count: int, is_evidence: np.ndarray) -> None:
        history = self.history
        new = History.blank(np.setdiff1d(rows.keys, history.keys), len(history.recent))
        history = history.joined(new)
        today = np.full_like(history.recent, np.nan)
        today[:, history.keys.searchsorted(rows.keys[is_evidence])] = rows.features[is_evidence].T
        history.add(day, today, was_closed=False)
        if day % 7 == 0:
            history = history.take(np.flatnonzero(~np.isnan(history.days[:, 0]).all(axis=0)))
        self.history = history
        self.counts[day % config.DAYS] = count
        self.now = self.soft(history.last_week(day))
        if self.chooses_peers(day):
            self.spreads = medians(Peers.choose(history, history, day).spreads.T, config.MIN_PEERS)
        jump = np.abs(self._level_since(history.recent))
        self.is_usual = not self._is_rare(jump, config.FLEET_JUMP, config.FLEET_SCALES, day)
        dip = -self._level_since(history.weeks[weeks_back(day, range(3, 4))[0]])
        explains = self.is_usual and len(history.keys) > config.MIN_PEERS
        self.is_dipping = explains and self._is_rare(dip, config.FLEET_DIP, 1, day)
        self.excuse(rows.scores)

    def excuse(self, scores: np.ndarray) -> None:
        """Note how odd the day is for most ids, as a holiday or a storm is."""
        score = medians(scores, config.MIN_PEERS + 2) if self.is_usual else 0
        self.excused = 2 * max(0.0, float(np.nan_to_num(score)) - config.USUAL_FLEET_SCORE)

    def _level_since(self, earlier: np.ndarray) -> np.ndarray:
        return medians(levels(self.now - self.soft(earlier)).T)

    def _is_rare(self, change: np.ndarray, least: float, factor: float, day: int) -> bool:
        """Tell whether a change of the fleet's level passes so many of its usual monthly ones."""
        if not (change > least).any():
            return False
        moves = medians(np.moveaxis(levels(monthly_moves(self.history, day)), -1, 0))
        usual = np.nan_to_num(quantiles(np.abs(moves[config.DAYS // 7 :]), config.SCALE_QUANTILE))
        return bool((change > np.maximum(least, factor * usual)).any())
