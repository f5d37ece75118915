"""The periods that curves span, and the steps that divide them. Times are local milliseconds."""

import datetime
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._errors import InputError
from .._options.definitions import ReadingOptions
from .._text import WEEKDAYS

Duration = str | datetime.timedelta | None

HOUR_MS = 3_600_000
DAY_MS = 24 * HOUR_MS
LEFT_OUT = -1  # The place of a day that not every period has.

_UNITS_MS = {
    "s": 1000,
    "sec": 1000,
    "m": 60_000,
    "min": 60_000,
    "h": HOUR_MS,
    "d": DAY_MS,
    "w": 7 * DAY_MS,
}
_DAYS = {"day": 1, "week": 7, "month": 28, "year": 365}
_EPOCH_WEEKDAY = 3  # 1970-01-01 was a Thursday, and weeks start on Monday.
_LEAP_DAY = 59
_MONTHS_OF_CLOCK_CHANGES = (2, 3, 4, 9, 10, 11)


def duration_ms(text: str, option: str) -> int:
    found = re.fullmatch(r"(\d*\.?\d*) *([a-z]+)", str(text).strip().lower())
    unit = found and re.sub(r"^(s|min|h|d|w)(econd|ute|our|r|ay|eek)?s?$", r"\1", found[2])
    if not found or unit not in _UNITS_MS or found[1] == ".":
        raise InputError(f"{option} takes a duration such as 30s, 15min, 1h or 90d, not {text!r}.")
    if unit == "m" and option == "--window":
        raise InputError(f"--window {text} could be minutes or months. Give days, such as 180d.")
    return round(float(found[1] or 1) * _UNITS_MS[unit])


def duration_seconds(duration: Duration, option: str) -> float:
    if isinstance(duration, datetime.timedelta):
        return duration.total_seconds()
    return 0 if duration in (None, 0, "0") else duration_ms(str(duration), option) / 1000


def day_number(date: str | datetime.date, option: str) -> int:
    """Return the day, counted from 1970, of a date that a user gave."""
    try:
        if isinstance(date, str) and not re.match(r"\d{4}-\d\d-\d\d", date):
            raise ValueError(date)
        if not isinstance(date, str | datetime.date | np.datetime64):
            raise TypeError(date)
        return int(np.datetime64(pd.Timestamp(date).date(), "D").astype(np.int64))
    except (ValueError, TypeError):
        raise InputError(f"{option} takes a date such as 2024-03-31, not {date!r}.") from None


def date_text(day: float) -> str:
    return str(np.datetime64(int(day), "D"))


def duration_text(ms: int) -> str:
    unit = next((unit for unit in ("d", "h", "min") if not ms % _UNITS_MS[unit]), "s")
    return f"{ms / _UNITS_MS[unit]:g}{unit}"


def weekday_numbers(dates: np.ndarray) -> np.ndarray:
    return (dates.astype("M8[D]").astype(np.int64) + _EPOCH_WEEKDAY) % 7


def weekdays(dates: np.ndarray) -> np.ndarray:
    return np.array([*WEEKDAYS, ""], object)[np.where(np.isnat(dates), -1, weekday_numbers(dates))]


def month_numbers(dates: np.ndarray) -> np.ndarray:
    return dates.astype("M8[M]").astype(np.int64) % 12 + 1


def _since(unit: str, ms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    starts = ms.view("M8[ms]").astype(f"M8[{unit}]")
    return starts.view(np.int64), ms - starts.astype("M8[ms]").view(np.int64)


def fast_divmod(numbers: np.ndarray, divisor: int) -> tuple[np.ndarray, np.ndarray]:
    """Return quotients and remainders like ``np.divmod``, but faster.

    Only NumPy's division has a fast loop.
    """
    quotients = numbers // divisor
    wholes = quotients * divisor
    return quotients, np.subtract(numbers, wholes, out=wholes)


def grid_times(
    firsts: np.ndarray, counts: np.ndarray, grid_ms: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the reading that each grid time belongs to, and that time in milliseconds.

    Each reading has ``counts`` grid times, from number ``firsts`` on.
    """
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, (np.arange(len(owner)) - (np.cumsum(counts) - counts - firsts)[owner]) * grid_ms


@dataclass(frozen=True)
class ResampleSpec:
    """The span of a curve that is resampled from timestamps, and the spacing of its points."""

    period: str
    step_ms: int
    monthly: bool = False  # Each step is a calendar month, and has room for the longest.

    @classmethod
    def from_options(cls, options: ReadingOptions) -> "ResampleSpec":
        if re.fullmatch(r"1? *mo(n|nth)?", str(options["step"]).strip().lower()):
            return cls(options["period"], 31 * DAY_MS, monthly=True)
        return cls(options["period"], duration_ms(options["step"], "--step"))

    @property
    def days(self) -> int:
        return _DAYS[self.period]

    @property
    def points(self) -> int:
        return 12 if self.monthly else self.days * DAY_MS // self.step_ms

    @property
    def length_ms(self) -> int:
        return self.points * self.step_ms

    def divides(self) -> bool:
        if self.period == "year" and (self.monthly or self.step_ms == 7 * DAY_MS):
            return True
        whole = self.step_ms and not self.monthly and self.length_ms == self.days * DAY_MS
        return bool(whole) and (self.points > 1 or self.period == "day")

    def hours(self) -> np.ndarray:
        """Return when each point starts, in hours since the start of its period."""
        if self.monthly:
            return np.arange(12).astype("M8[M]").astype("M8[h]").astype(np.int64)
        hours = np.arange(self.points) * self.step_ms / HOUR_MS
        return hours if self.step_ms % HOUR_MS else hours.astype(np.int64)

    def place(self, ms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each time's period number, and its offset in that period or else ``LEFT_OUT``."""
        if self.period in ("day", "week"):
            return fast_divmod(ms + self._lead_days * DAY_MS, self.length_ms)
        periods, within = _since("M" if self.period == "month" or self.monthly else "Y", ms)
        if self.monthly:
            return periods // 12, periods % 12 * self.step_ms + within
        if self.period == "year":
            leap = month_numbers(self.dates(periods) + np.timedelta64(_LEAP_DAY, "D")) == 2
            day = np.where(leap, within // DAY_MS, 0)
            within = np.where(day == _LEAP_DAY, LEFT_OUT, within - DAY_MS * (day > _LEAP_DAY))
        return periods, np.where(within < self.length_ms, within, LEFT_OUT)

    def periods_of(self, days: np.ndarray) -> np.ndarray:
        """Return the number of the period that each ``datetime64[D]`` lies in."""
        if self.period in ("day", "week"):
            return (days.astype(np.int64) + self._lead_days) // self.days
        return days.astype("M8[M]" if self.period == "month" else "M8[Y]").astype(np.int64)

    def dates(self, periods: np.ndarray) -> np.ndarray:
        if self.period in ("day", "week"):
            return (periods * self.days - self._lead_days).astype("M8[D]").astype("M8[s]")
        return periods.astype("M8[M]" if self.period == "month" else "M8[Y]").astype("M8[s]")

    @property
    def _lead_days(self) -> int:
        return _EPOCH_WEEKDAY if self.period == "week" else 0


def when_clocks_go_back(stamps: np.ndarray) -> np.ndarray:
    """Tell which times lie in a weekend night of spring or autumn, as bare times have no zone."""
    night = (stamps.view(np.int64) + 2 * HOUR_MS) % DAY_MS <= 6 * HOUR_MS
    season = np.isin(month_numbers(stamps), _MONTHS_OF_CLOCK_CHANGES)
    return np.asarray(night & season & (weekday_numbers(stamps) >= 4))
