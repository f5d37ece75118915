"""The time of each row of a table, from one column or several."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..._errors import InputError
from ..._options.definitions import ReadingOptions
from ..log import InferredConventions, ReadingLog
from ..options import time_and_hour_columns, time_columns
from ..periods import (
    DAY_MS,
    HOUR_MS,
    ResampleSpec,
    duration_text,
    fast_divmod,
    month_numbers,
    weekday_numbers,
    when_clocks_go_back,
)
from ..table import Batch, Table
from .cells import as_text
from .header import find_columns
from .times import NO_TIME, TimeParser, Timestamps, infer_date_order, to_local, to_utc

_PARTS = (
    re.compile(r"(?i)\W*(y+|yr|year|jahr|ann[ée]e|a[ñn]o|rok)\W*"),
    re.compile(r"(?i)\W*(mm?|mo|mon|month|monat|mois|m[eê]s)\W*"),
    re.compile(r"(?i)\W*(dd?|da|dy|day|tag|jour|d[ií]a)\W*"),
)
_SLOT_NAME = re.compile(r"(?i)period|interval|slot|^[si]s?p$|half|quarter")
_SLOTS_A_DAY = (48, 96, 144, 288, 1440)
COUNTED_HOURS = (24, 1)  # As slots: a day has 23, 24 or 25.


class Hour25Error(InputError):
    """An error for an hour 25, which shows that hours count from midnight, not by the clock."""


class LateMidnightError(InputError):
    """An error for a table that has 00:00 as the last time of its date, and not as the first."""


def place_of_midnight(ms: np.ndarray, ids: np.ndarray) -> str | None:
    """Tell whether a series has 00:00 "first" or "last" in its date, if the order of rows shows.

    It must follow two rows of that date at their own pace, and have none on its other side.
    """
    (midnights,) = np.nonzero(fast_divmod(ms, DAY_MS)[1] == 0)
    if not len(midnights):
        return None
    own = ms[ids == ids[midnights[0]]]
    for times in (own, own[::-1]):
        beyond = np.append(times[3:], NO_TIME)
        is_end = (times[2:] % DAY_MS == 0) & (beyond // DAY_MS != times[2:] // DAY_MS)
        farther = (times[:-2] - times[2:])[is_end]
        nearer = (times[1:-1] - times[2:])[is_end]
        is_same_date = (np.minimum(nearer, farther) > 0) & (np.maximum(nearer, farther) < DAY_MS)
        if (is_same_date & (farther == 2 * nearer) & (nearer < DAY_MS / 3)).any():
            return "first"
        if (is_same_date & (DAY_MS - farther == 2 * (DAY_MS - nearer))).any():
            return "last"
    return None


def _whole_numbers(column: pa.Array) -> np.ndarray | None:
    """Return a column's distinct values in order, if all are small whole numbers; or else None."""
    if pa.types.is_temporal(column.type):
        return None
    texts = [text for text in as_text(pc.unique(column)).to_pylist() if text]
    digits = texts and all(re.fullmatch(r"[0-9]{1,4}", text) for text in texts)
    return np.unique(list(map(int, texts))) if digits else None


def _join_texts(parts: Sequence[pa.Array], separator: str) -> pa.Array:
    texts = [as_text(part) for part in parts]
    texts = [pc.if_else(pc.equal(text, ""), None, text) for text in texts]
    return pc.binary_join_element_wise(*texts, separator)


def _with_late_midnights(stamps: Timestamps) -> Timestamps:
    """Return the stamps with 23:59 as 24:00, if all the other times are round."""
    clock = np.where(stamps.ms == NO_TIME, 0, stamps.ms % DAY_MS)
    late = (clock == DAY_MS - 60_000) | (clock == DAY_MS - 1000)
    if not late.any() or (clock[~late] % 300_000).any() or len(np.unique(clock)) < 12:
        return stamps
    return Timestamps(stamps.ms + late * (DAY_MS - clock), {24}, stamps.bare)


def _short_spring_day(dates: np.ndarray, ends: np.ndarray) -> np.datetime64 | None:
    """Return a Sunday when clocks may go forward, and whose readings end at 23:00; or else None."""
    short = np.setdiff1d(dates[ends == DAY_MS - HOUR_MS], dates[ends == DAY_MS]).astype("M8[ms]")
    spring = np.isin(month_numbers(short), (3, 4, 9, 10)) & (weekday_numbers(short) == 6)
    return short[spring][0].astype("M8[D]") if spring.any() else None


class TimeColumnsParser:
    """A parser for the time of each row, from one column or several.

    Its methods take the cells of the columns at ``places``.
    """

    def __init__(
        self,
        table: Table,
        options: ReadingOptions,
        known: InferredConventions,
        log: ReadingLog,
        date_order: Callable[[str], str],
        any_read: bool = False,
    ) -> None:
        self._table, self._options, self._log = table, options, log
        self._dated, names = len(time_columns(options)), time_and_hour_columns(options)
        self.matches = [find_columns(name, table.columns, table.name) for name in names]
        self.places = [places[0] for places in self.matches]
        self._names = [table.columns[i] or f"number {i + 1}" for i in self.places]
        gap_log = log if options["bad_cells"] == "gap" else None
        self._dates, self._clocks = (
            TimeParser(
                f"Column {name!r} of {table.name}", options["tz"], date_order, gap_log, any_read
            )
            for name in (self._names[0], self._names[-1])
        )
        self.slots = known.get("slots")

    def infer_date_order(self) -> str | None:
        batches = self._table.batches(self.places, ReadingLog())
        return infer_date_order(self._split(batch)[0] for batch in batches)

    def _split(self, cells: Batch) -> tuple[pa.Array, Batch]:
        """Return the date as one column, and the columns that tell the hour, minute and second."""
        names = self._names[: self._dated]
        named = [next((i for i, n in enumerate(names[:3]) if p.fullmatch(n)), -1) for p in _PARTS]
        if self._dated == 1 or (max(named) < 0 and _whole_numbers(cells[0]) is None):
            return cells[0], cells[1:]
        if self._dated == 2 and sorted(named[:2]) == [0, 1]:
            return _join_texts([cells[i] for i in named[:2]], "-"), cells[2:]
        if named[1] < 0 and (self._dated == 2 or re.search(r"(?i)doy|jul|day", names[1])):
            if not re.search(r"(?i)doy|jul|day", names[1]):
                raise InputError(
                    f"It is ambiguous whether {names[1]!r} in {self._table.name} is the month or "
                    "the day of the year. Name the column month or doy."
                )
            return self._by_day_of_year(*cells[:2]), cells[2:]
        if min(named) < 0:
            return _join_texts(cells[:3], "-"), cells[3:]
        dates = _join_texts([cells[i] for i in named], "-")
        return pc.replace_substring_regex(dates, r"^(\d\d-\d+-\d+)$", r"\1!"), cells[3:]

    def _by_day_of_year(self, years: pa.Array, days: pa.Array) -> pa.Array:
        texts = _join_texts([years, days], " ").to_pandas()
        dates = pd.to_datetime(texts, format="%Y %j", errors="coerce").dt.strftime("%Y-%m-%d")
        return pa.array(dates.fillna("day " + texts), pa.string())

    def read(self, cells: Batch) -> Timestamps:
        dates, clock = self._split(cells)
        stamps, zone, source = (
            self._dates.stamps(dates),
            self._options["tz"],
            self._options["source_tz"],
        )
        if clock:
            if (stamps.ms[stamps.ms != NO_TIME] % DAY_MS).any():
                raise InputError(
                    f"Column {self._names[0]!r} of {self._table.name} has times of day already. "
                    "Leave out --hour or --tz."
                )
            stamps = self._with_clock(stamps.ms, clock)
        if 0 not in stamps.midnights:
            stamps = _with_late_midnights(stamps)
        if zone and zone != source and (bare := stamps.bare & (stamps.ms != NO_TIME)).any():
            if source:
                stamps.ms = np.where(bare, to_local(to_utc(stamps.ms, source), zone), stamps.ms)
            else:
                self._log.warn(
                    f"The times in {self._table.name} have no offset from UTC, so --tz left them "
                    "as they are. Say which zone they are in, such as --source-tz UTC."
                )
        return stamps

    def _with_clock(self, dates: np.ndarray, clock: Batch) -> Timestamps:
        if len(clock) == 1 and (slots := self._slots_of(clock[0])):
            return self._in_slots(dates, clock[0], *slots)
        self._require_clock_hours(dates, clock[0])
        minutes = [pc.utf8_lpad(as_text(part), 2, "0") for part in clock[1:]]
        clocks = self._clocks.clocks(
            _join_texts([clock[0], *minutes], ":") if minutes else clock[0]
        )
        if clocks.midnights == {24} and (day := _short_spring_day(dates, clocks.ms)) is not None:
            self._log.warn(
                f"{day} has no hour 24. If its hours are counted across a clock change, the later "
                "ones were read an hour early; export timestamps instead."
            )
        absent = (dates == NO_TIME) | (clocks.ms == NO_TIME)
        return Timestamps(np.where(absent, NO_TIME, dates + clocks.ms), clocks.midnights)

    def _require_clock_hours(self, dates: np.ndarray, hours: pa.Array) -> None:
        late = r"^\D*25([:.]00)*$"
        if not pc.any(pc.match_substring_regex(as_text(pc.unique(hours)), late)).as_py():
            return
        days = dates[np.asarray(pc.match_substring_regex(as_text(hours), late))].astype("M8[ms]")
        for day in days[when_clocks_go_back(days)][:1].astype("M8[D]"):
            raise Hour25Error(
                f"Column {self._names[-1]!r} of {self._table.name} has an hour 25 on {day}. "
                "If the clocks go back then, give --tz, and write the hours as plain numbers."
            )

    def _slots_of(self, column: pa.Array) -> tuple[int, int] | None:
        """Return how many slots make a day, and the first one's number, if a column counts slots.

        Slots are settlement periods and the like.
        """
        numbers = _whole_numbers(column)
        if numbers is None:
            return None
        if self.slots is None:
            top, by_step = numbers[-1], DAY_MS // ResampleSpec.from_options(self._options).step_ms
            counted = len(numbers) > 1 and np.median(np.diff(numbers)) == 1
            counted = counted and (top < 100 or (numbers % 100 >= 60).any())  # Not 0159, 0200.
            fitting = [n for n in _SLOTS_A_DAY if abs(top - n) <= n / 24 + 1]
            if counted and fitting:
                self.slots = fitting[0], min(1, int(numbers[0]))
            elif by_step in _SLOTS_A_DAY and top < by_step and _SLOT_NAME.search(self._names[-1]):
                self.slots = (by_step, min(1, int(numbers[0]))) if counted or top < 25 else None
        if self.slots:
            self._log.conventions["slots"] = self.slots
        return self.slots

    def _in_slots(self, dates: np.ndarray, column: pa.Array, a_day: int, base: int) -> Timestamps:
        """Return the times of numbered slots on these dates.

        Slots count from midnight, so on the day of a clock change they leave the clock.
        """
        texts, length = as_text(column), DAY_MS // a_day
        numbers = pc.if_else(pc.equal(texts, ""), "-1", texts).cast(pa.int64()).to_numpy()
        timed, elapsed = (dates != NO_TIME) & (numbers >= 0), (numbers - base) * length
        zone, dates = self._options["source_tz"] or self._options["tz"], np.where(timed, dates, 0)
        ms = to_local(to_utc(dates, zone) + elapsed, zone) if zone else dates + elapsed
        if (beyond := timed & ((ms >= dates + DAY_MS) | (elapsed < 0))).any():
            raise InputError(
                f"Column {self._names[-1]!r} of {self._table.name} counts periods of "
                f"{duration_text(length)}, but {dates[beyond][0].astype('M8[ms]').astype('M8[D]')} "
                f"has no period {numbers[beyond][0]}. If the clocks change then, give --tz."
            )
        if not zone and (day := _short_spring_day(dates, elapsed + length)) is not None:
            self._log.warn(
                f"{day} lacks an hour of periods. "
                "If the clocks change then, give --tz to put its readings in their place."
            )
        bare = np.bool_(bool(self._options["source_tz"]))
        if (a_day, base) == COUNTED_HOURS:  # By their ends, like any other hours from 1 to 24.
            return Timestamps(np.where(timed, ms + length, NO_TIME), {24}, bare)
        return Timestamps(np.where(timed, ms, NO_TIME), set(), bare)
