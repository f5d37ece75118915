"""Outages: runs of days that are absent, flat or copies, beyond what is usual for the id."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from . import config
from .features import ABSENT, FLAT, GAPPY, REPEATED, SINGLE, UNKNOWN, USUAL, is_any
from .history import LAST_YEAR, ById, days_back, weeks_back

_AGES = np.arange(config.DAYS)


@dataclass
class Statuses(ById):
    days: np.ndarray  # (days, ids): a ring
    digests: np.ndarray  # (7, ids): a ring
    run: np.ndarray  # Of days with today's status,
    surprise: np.ndarray  # and how unlikely that is.
    flat_days: np.ndarray  # (weeks, ids): a ring of their number
    has_curves: np.ndarray  # Whether it has ever had more than one reading a day.

    @classmethod
    def blank(cls, keys: np.ndarray, features: int) -> Self:
        return cls(
            keys,
            days=np.full((config.DAYS, len(keys)), UNKNOWN, np.int8),
            digests=np.full((7, len(keys)), np.nan),
            run=np.zeros(len(keys), np.int32),
            surprise=np.zeros(len(keys)),
            flat_days=np.zeros((config.WEEKS, len(keys)), np.int8),
            has_curves=np.zeros(len(keys), bool),
        )

    def add(
        self, day: int, given: np.ndarray, digests: np.ndarray, is_zero: np.ndarray
    ) -> np.ndarray:
        """Note a day, and return each id's status in the light of its past."""
        before = self.days[(day - 1) % config.DAYS]
        is_copy = (self.digests == digests).any(axis=0)
        statuses = np.where((given == USUAL) & is_copy, REPEATED, given)
        self.has_curves |= is_any(given, USUAL, FLAT, GAPPY)
        is_single = given == SINGLE
        statuses[is_single] = np.select([self.has_curves, is_zero], [ABSENT, FLAT], USUAL)[
            is_single
        ]
        statuses[(statuses == ABSENT) & (before == UNKNOWN)] = UNKNOWN  # It has not begun.
        self.run = np.where(statuses == before, self.run + 1, 1).astype(np.int32)
        self.surprise[self.run == 1] = 0
        self.days[day % config.DAYS] = statuses
        self.digests[day % 7] = np.where(statuses == ABSENT, self.digests[(day - 1) % 7], digests)
        if day % 7 == 0:
            self.flat_days[day // 7 % config.WEEKS] = 0
        self.flat_days[day // 7 % config.WEEKS] += statuses == FLAT
        return statuses

    def has_been_known(self, day: int, days: int) -> np.ndarray:
        """Tell which ids had a status at least so many days ago."""
        return np.asarray((self.days[days_back(day, _AGES[days:])] != UNKNOWN).any(axis=0))

    def beginning(self, day: int, ids: np.ndarray, is_odd: np.ndarray) -> np.ndarray:
        """Return those of these ids, whose day is not sound, for which an outage now opens."""
        statuses = self.days[:, ids][days_back(day, _AGES)]
        chances = _chances(statuses, self.run[ids])
        self.surprise[ids] -= np.log(chances)
        # A flag is enough, unless such days are known to be common.
        is_young = (statuses != UNKNOWN).sum(axis=0) <= max(config.LEAST_CHANCES)
        is_flagged = is_odd[ids] & (is_young | (chances < config.COMMON_CHANCE))
        # As a boiler is each summer. A week of that is no accident of one day.
        flat_days = self.flat_days[:, ids][weeks_back(day, LAST_YEAR)].sum(axis=0)
        is_season = (statuses[0] == FLAT) & (flat_days >= config.MIN_DAYS)
        is_season &= self.run[ids] < 7 * LAST_YEAR[0]
        return ids[((self.surprise[ids] > config.SURPRISE) | is_flagged) & ~is_season]

    def forget_outage(self, day: int, id: int, start: int) -> None:
        """Keep a long outage from making the next one less surprising."""
        if day - start > config.SHORT_OUTAGE:
            self.days[days_back(day, _AGES[1 : day - start + 1]), id] = UNKNOWN

    def take_as_usual(self, ids: np.ndarray, statuses: np.ndarray) -> None:
        self.days[:, ids] = statuses
        self.surprise[ids] = 0


def has_ended(causes: np.ndarray, statuses: np.ndarray) -> np.ndarray:
    """Tell which outages these days end. A day that is absent does not bring a dead meter back."""
    tells_nothing = (statuses == ABSENT) | ((statuses == GAPPY) & (causes == REPEATED))
    return np.asarray((statuses != causes) & ~tells_nothing)


def _chances(statuses: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Return the chance of today's status, by the days before its run: all, or this weekday's."""
    known = (statuses != UNKNOWN) & (runs <= _AGES[:, None])
    same = known & (statuses == statuses[0])
    days = known.sum(axis=0)
    weeks = known[::7].sum(axis=0)
    same_weeks = same[::7].sum(axis=0)
    weekly = np.where(same_weeks >= weeks.clip(1, 2), same_weeks / weeks.clip(1), 0)
    least = np.select([days >= n for n in config.LEAST_CHANCES], [*config.LEAST_CHANCES.values()])
    # A meter that was accepted as dead is not missed once it is taken away.
    is_gone = (statuses[0] == ABSENT) & (~known | (statuses <= FLAT)).all(axis=0)
    return np.asarray(np.max([same.sum(axis=0) / days.clip(1), weekly, least, is_gone], axis=0))
