"""Which of the detector's flags are news: those that the id does not have again and again."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from . import config
from .history import ById, weeks_back

NEVER = -(2**30)  # As a day.


@dataclass
class Flags(ById):
    """The past margins of each id, by the day and by the week.

    A *margin* is how far a day's anomaly score lies above the detector's threshold.
    """

    days: np.ndarray  # (days, ids): a ring of margins
    weeks: np.ndarray  # (weeks, ids): a ring of the largest, of the days outside lasting faults
    settles: np.ndarray  # The day up to which a flag only shows how a new state scores.

    @classmethod
    def blank(cls, keys: np.ndarray, features: int) -> Self:
        days = np.full((config.SCORE_DAYS, len(keys)), np.nan, np.float32)
        weeks = np.full((config.WEEKS, len(keys)), -np.inf, np.float32)
        return cls(keys, days, weeks, np.full(len(keys), NEVER, np.int32))

    def are_news(self, day: int, margins: np.ndarray, is_running: np.ndarray) -> np.ndarray:
        """Tell which margins pass the id's usual ones. A run of odd days is no such habit."""
        ids = np.flatnonzero((margins > config.ODD_MARGIN) & (day > self.settles))
        lately = self.days[:, ids]
        is_often = (lately >= 0).sum(axis=0) >= config.OFTEN_FLAGGED
        weeks = self.weeks[:, ids]
        usual = [
            np.where(is_often, np.fmax.reduce(lately), -np.inf),
            np.sort(weeks, axis=0)[-config.ODD_WEEKS],
            weeks[weeks_back(day, config.YEAR + np.arange(-1, 2))].max(axis=0),
        ]
        is_news = np.zeros(len(margins), bool)
        is_news[ids] = is_running[ids] | (margins[ids] > np.max(usual, 0) + config.OFTEN_MARGIN)
        return is_news

    def add(self, day: int, margins: np.ndarray, is_sound: np.ndarray) -> None:
        self.days[day % config.SCORE_DAYS] = margins
        week = self.weeks[day // 7 % config.WEEKS]
        if day % 7 == 0:
            week[:] = -np.inf
        np.fmax(week, np.where(is_sound & (margins > 0), margins, np.nan), out=week)

    def forget(self, day: int, ids: np.ndarray, starts: np.ndarray) -> None:
        """Take back the flags since these days, which have proved to be of a lasting fault."""
        ages = np.arange(config.WEEKS)
        weeks = self.weeks[:, ids]
        places = weeks_back(day, ages)
        weeks[places] = np.where(ages[:, None] <= day // 7 - starts // 7, -np.inf, weeks[places])
        self.weeks[:, ids] = weeks

    def expect(self, ids: np.ndarray, margins: np.ndarray) -> None:
        """Note that the detector, which looks at the days before, will flag a new state a while."""
        self.days[:, ids] = np.fmax(margins, 0)
