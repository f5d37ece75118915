"""Dates and clock times, in any common spelling, as local milliseconds since 1970."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..._errors import InputError
from ..log import ReadingLog, report_bad_cells
from ..periods import DAY_MS, fast_divmod
from .numbers import NA_STRINGS, is_string

NO_TIME = np.iinfo(np.int64).min
FIRST_YEAR, LAST_YEAR = 1678, 2261  # What xarray decodes by default.
_FIRST_MS, _END_MS = np.array([str(FIRST_YEAR), str(LAST_YEAR + 1)], "M8[ms]").astype(np.int64)
_GLANCE = 64

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"({'|'.join(_MONTHS)})[a-z]*\.?"
_CLOCK = (
    r"(?P<hour>\d{1,2})(?:[:.h]?(?P<minute>\d{2})(?:[:.]?(?P<second>\d{2}(?:[.,]\d+)?))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?|h)?"
)
_STAMP = (
    r"^(?P<a>\d{1,4})[-/. ] ?(?P<b>\d{1,2})[-/. ] ?(?P<c>\d{4}|\d{1,2})\.?(?P<named>!)?"
    rf"(?:(?:t|_|:|,? +(?:at )?){_CLOCK})?"
    r" ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[+-])(?P<zone_hour>\d{1,2}):?(?P<zone_minute>\d{2})?)?$"
)
_MARK = r"(?:dst|mes?z|(?:[cew]es?|[aceimnphjk][sd]|a[cekw][sd]|nz[sd]|bs)t)"
_UNTIL = r"(?: - | ?[\x{2013}\x{2014}~] ?| to | bis )"
# What marks the doubled hour of a clock change goes: 02:00 DST, 02:00*, 2B:00.
_UNMARKED = (
    (rf" ?\(?{_MARK}\)?( |$)| ?\*$", r"\1"),
    (r"(^| )(\d\d?)[abx](:|$)", r"\1\2\3"),
    (r"(:\d\d) ?[abx]$", r"\1"),
)
_CLOCK_REWRITES = (
    *_UNMARKED,
    (r"^(?:he|hour|h) ?(\d)", r"\1"),
    (rf"^(\d[\d:.]*(?: ?[ap]m|h)?)(?:{_UNTIL}|-)\d[\d:.]*(?: ?[ap]m|h)?$", r"\1"),
)
# An interval stands for its start. Month names become year-month-day,
# which "!" marks; compact dates get their dashes.
_REWRITES = (
    (r"[\s\x{a0}\x{202f}]+", " "),
    (r"\((utc|gmt)\)", r"\1"),
    # Beside an offset, the zone's name adds nothing: CEST+0200, +02:00[Europe/Prague], +0000 UTC.
    (rf" ?\(?{_MARK}\)? ?([+-]\d\d(:?\d\d)?)$", r"\1"),
    (
        r"(:\d\d[\d.]* ?(?:gmt|utc)?(?:[+-]\d\d:?\d\d|z)) ?(\[[\w/+-]+\]|\([a-z ]+\)| [a-z]+)$",
        r"\1",
    ),
    *_UNMARKED,
    (
        rf"^(.*?\d:\d\d\S*?(?: [ap]m| utc)?)(?:{_UNTIL}|/)"
        r"(?:\d.*\d:|\d\d?:|pt?\d|[a-z]{3}).*$",
        r"\1",
    ),
    (rf"^(\d+[-/.]\d+[-/.]\d+)(?:{_UNTIL}|/)\d+[-/.]\d+[-/.]\d+$", r"\1"),
    (r"^(\d+[-/.]\d+[-/.]\d+) - ", r"\1 "),
    (r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", ""),
    (r"(\d)(st|nd|rd|th)\b", r"\1"),
    (rf"^(\d{{4}})[-/ ]{_MONTH}[-/ ](\d{{1,2}})", r"\1-\2-\3!"),
    (rf"^(\d{{1,2}})\.?[-/ ]?{_MONTH},?[-/ ]?(\d{{4}}|\d{{2}})\b(!?)", r"\3-\2-\1!"),
    (rf"^{_MONTH}[-/ ](\d{{1,2}}),?[-/ ](\d{{4}}|\d{{2}})\b", r"\3-\1-\2!"),
    (rf"^{_MONTH}[-/ ](\d{{4}})$", r"\2-\1-1"),
    *((f"-{name}-", f"-{number + 1}-") for number, name in enumerate(_MONTHS)),
    (r"^((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:[t _:-]?([0-2]\d))", r"\1-\2-\3 \4"),
    (r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3"),
    (r"^(\d{4})[-/m](\d\d?)$", r"\1-\2-1"),
    (r"^((?:19|20)\d\d)(0[1-9]|1[0-2])$", r"\1-\2-1"),
    (r"^(\d\d?)[-/](\d{4})$", r"\2-\1-1"),
)


@dataclass
class Timestamps:
    """Parsed times. ``midnights`` holds 0 and 24 if 00:00 and 24:00 were written."""

    ms: np.ndarray
    midnights: set[int]
    bare: np.ndarray | np.bool_ = np.True_  # Which of them name no zone.


class _RegexFields:
    """The named groups of a pattern, for each text."""

    def __init__(self, texts: pa.Array, pattern: str) -> None:
        self._groups = pc.extract_regex(texts, pattern)
        self.matched = self._groups.is_valid().to_numpy(zero_copy_only=False)

    def text(self, name: str) -> pa.Array:
        return pc.struct_field(self._groups, name).fill_null("")

    def length(self, name: str) -> np.ndarray:
        return np.asarray(pc.utf8_length(self.text(name)))

    def equals(self, name: str, value: str) -> np.ndarray:
        return np.asarray(pc.equal(self.text(name), value))

    def number(self, name: str) -> np.ndarray:
        digits = pc.utf8_lpad(pc.replace_substring(self.text(name), ",", "."), 1, "0")
        return np.asarray(digits.cast(pa.float64()))

    def clock(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each text's milliseconds since midnight, and whether that is a time of day."""
        hour, minute, second = (self.number(name) for name in ("hour", "minute", "second"))
        halved = self.length("half") > 0
        valid = self.matched & (minute < 60) & (second < 61) & ~(halved & (hour > 12))
        hour = np.where(halved, hour % 12 + 12 * self.equals("half", "p"), hour)
        ms = (hour * 3_600_000 + minute * 60_000 + np.minimum(second, 59.999) * 1000 + 1e-6).astype(
            np.int64
        )
        return ms, valid & (ms <= DAY_MS)


def _stamp_fields(texts: pa.Array) -> _RegexFields:
    texts = pc.utf8_lower(texts)
    fields = _RegexFields(texts, _STAMP)
    if not fields.matched.all():
        for pattern, replacement in _REWRITES:
            texts = pc.replace_substring_regex(texts, pattern, replacement)
        fields = _RegexFields(texts, _STAMP)
    return fields


def _order_unstated(fields: _RegexFields) -> np.ndarray:
    return np.asarray(fields.matched & (fields.length("a") <= 2) & (fields.length("named") == 0))


def _distinct(column: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Return the distinct trimmed texts that are not empty, and each cell's place in them or -1."""
    encoded = pc.dictionary_encode(column.cast(pa.string()).fill_null(""))
    texts = pc.utf8_trim_whitespace(pc.utf8_normalize(encoded.dictionary, "NFKC"))
    present = ~np.asarray(pc.is_in(pc.utf8_lower(texts), pa.array(NA_STRINGS)))
    places = np.where(present, np.cumsum(present) - 1, -1)
    return texts.filter(present), places[np.asarray(encoded.indices)]


def infer_date_order(batches: Iterable[pa.Array]) -> str | None:
    """Return "dmy" or "mdy" if a column's dates can only be day first or month first; else None."""
    seen: list[set[float]] = [set(), set(), set()]
    for column in filter(is_string, batches):
        fields = _stamp_fields(_distinct(column)[0])
        unstated = _order_unstated(fields)
        for values, name in zip(seen, "abc", strict=True):
            values.update(np.unique(fields.number(name)[unstated]))
        if unstated.any() and max(seen[2]) > 31 and max(seen[0] | seen[1]) > 12:
            break
    first, second, last = seen
    # A two-digit last field that changes fastest may well be the day.
    if not last or (max(last) <= 31 and len(last) > max(len(first), len(second))):
        return None
    return "dmy" if max(first) > 12 else "mdy" if max(second) > 12 else None


def ambiguous_dates(table: str, example: str) -> InputError:
    return InputError(
        f"The dates in {table}, such as {example!r}, are ambiguous: they could be day "
        "first or month first. Settle it with --date-order dmy, mdy or ymd."
    )


def _midnights(clock: np.ndarray) -> set[int]:
    return {hour for hour in (0, 24) if (clock == hour * 3_600_000).any()}


def _plain_stamps(column: pa.Array) -> Timestamps | None:
    """Parse a column of ISO stamps that seldom repeat, or return None for any other column.

    Such stamps are parsed sooner than their distinct ones are found.
    """
    if not is_string(column) or column.null_count or len(column) < _GLANCE:
        return None
    if len(pc.unique(column[:_GLANCE])) < _GLANCE / 4:
        return None
    try:
        column[:1].cast(pa.timestamp("ms"))  # A failure takes as long as the column is.
        ms = np.asarray(column.cast(pa.timestamp("ms")).cast(pa.int64()))
    except pa.ArrowInvalid:
        return None
    if ms.min() < _FIRST_MS or ms.max() >= _END_MS:
        return None
    return Timestamps(ms, _midnights(fast_divmod(ms, DAY_MS)[1]), np.True_)


class TimeParser:
    """A parser for the times in one column of one file.

    ``date_order`` is asked only if the dates need it.
    With a ``gap_log``, a cell that cannot be read is a gap, and not an error.
    """

    def __init__(
        self,
        where: str,
        tz: str | None,
        date_order: Callable[[str], str],
        gap_log: ReadingLog | None = None,
        any_read: bool = False,
    ) -> None:
        self._where, self._tz, self._date_order = where, tz, date_order
        self._gap_log, self._any_read = gap_log, any_read

    def stamps(self, column: pa.Array) -> Timestamps:
        if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
            return self._typed(column)
        if pa.types.is_floating(column.type):
            column = pa.array(column.to_pandas().map("{:.15g}".format), pa.string())
        if (plain := _plain_stamps(column)) is not None:
            self._any_read = True
            return plain
        texts, places = _distinct(column)
        self._begin(len(texts), places)
        parsed = self._texts(texts) if len(texts) else Timestamps(np.empty(0, np.int64), set())
        bare = np.append(parsed.bare, False)[places] if parsed.bare.ndim else parsed.bare
        return Timestamps(self._spread(parsed.ms), parsed.midnights, bare)

    def clocks(self, column: pa.Array) -> Timestamps:
        """Parse hours, given as numbers or as clock times, into milliseconds since midnight."""
        if pa.types.is_duration(column.type):
            column = pa.array(column.to_pandas() / pd.Timedelta(hours=1))
        written, places = _distinct(column)
        self._begin(len(written), places)
        texts = pc.utf8_lower(written)
        for pattern, replacement in _CLOCK_REWRITES:
            texts = pc.replace_substring_regex(texts, pattern, replacement)
        # In a column of hours, "8.30" could be either 8:30 or 8:18, unless others tell.
        hours = pd.to_numeric(
            pc.replace_substring(texts, ",", ".").to_pandas(), errors="coerce"
        ).to_numpy()
        dotted = np.asarray(pc.match_substring_regex(texts, r"^\d+[.,](00|15|30|45)$"))
        military = np.asarray(pc.match_substring_regex(texts, r"^\d{1,2}[0-5]\d$")).any()
        if military:
            texts = pc.utf8_lpad(texts, 4, "0")
        if np.isnan(hours).any() or military or (dotted.all() and (hours % 1).any()):
            ms, valid = _RegexFields(texts, f"^{_CLOCK}$").clock()
        else:
            ms = np.round(hours.clip(-1, 25) * 3_600_000).astype(np.int64)
            valid = (hours >= 0) & (hours <= 24)
        self._require(valid, written, "an hour from 0 to 24, or a time such as 13:30")
        return Timestamps(self._spread(ms), _midnights(ms[self._good]))

    def _begin(self, count: int, places: np.ndarray) -> None:
        self._good, self._places = np.ones(count, bool), places

    def _spread(self, ms: np.ndarray) -> np.ndarray:
        """Return the time of each cell, given the times of the distinct texts."""
        self._any_read |= bool(self._good.any())
        return np.append(np.where(self._good, ms, NO_TIME), NO_TIME)[self._places]

    def _require(self, valid: np.ndarray, texts: pa.Array, expected: str) -> None:
        if (wrong := self._good & ~valid).any():
            self._good &= valid
            count = int(np.append(wrong, False)[self._places].sum())
            every = count > 1 and not (self._any_read or self._good.any())
            report_bad_cells(
                self._gap_log,
                self._where,
                str(texts[int(wrong.argmax())]),
                expected,
                count,
                every=every,
            )

    def _require_years(self, ms: np.ndarray, texts: pa.Array) -> np.ndarray:
        valid = (ms == NO_TIME) | ((ms >= _FIRST_MS) & (ms < _END_MS))
        self._require(valid, texts, f"within the limits of the years {FIRST_YEAR} to {LAST_YEAR}")
        return ms if self._good.all() else np.where(self._good, ms, NO_TIME)

    def _typed(self, column: pa.Array) -> Timestamps:
        zone = getattr(column.type, "tz", None)
        stamps = column.cast(pa.timestamp("ms", zone), safe=False)
        self._begin(len(column), np.arange(len(column)))
        ms = self._require_years(np.asarray(stamps.cast(pa.int64()).fill_null(NO_TIME)), column)
        ms = to_local(ms, self._tz or zone) if zone else ms
        return Timestamps(ms, _midnights(ms[ms != NO_TIME] % DAY_MS), np.bool_(not zone))

    def _texts(self, texts: pa.Array) -> Timestamps:
        try:
            ms, bare = np.asarray(texts.cast(pa.timestamp("ms")).cast(pa.int64())), True
        except pa.ArrowInvalid:
            fields = _stamp_fields(texts)
            counted = None if fields.matched.mean() > 0.5 else self._counted(texts)
            if counted is None:
                return self._spelled(fields, texts)
            ms, bare = counted
        ms = self._require_years(ms, texts)
        return Timestamps(ms, _midnights(ms[self._good] % DAY_MS), np.bool_(bare))

    def _counted(self, texts: pa.Array) -> tuple[np.ndarray, bool] | None:
        """Parse spreadsheet day numbers, or Unix times in seconds or finer; or else return None.

        The second result tells whether the times name no zone, as day numbers do not.
        """
        dotted = pc.replace_substring(texts, ",", ".")
        numeric = pc.match_substring_regex(dotted, r"^\d+(\.\d*)?([eE]\+?\d+)?$")
        numbers = np.asarray(pc.if_else(numeric, dotted, "0").cast(pa.float64()))
        if (valid := (numbers > 2e4) & (numbers < 8e4)).mean() > 0.5:
            self._require(valid, texts, "a spreadsheet's day number, as the others are")
            return np.round((numbers * valid - 25_569) * 86_400).astype(np.int64) * 1000, True
        for per_ms in (1e-3, 1, 1e3, 1e6):
            if (valid := (numbers > 3e11 * per_ms) & (numbers < 4e12 * per_ms)).mean() > 0.5:
                self._require(valid, texts, "a Unix time, as the others are")
                return to_local(
                    (numbers * valid / per_ms).astype(np.int64), self._tz or "UTC"
                ), False
        return None

    def _spelled(self, fields: _RegexFields, texts: pa.Array) -> Timestamps:
        self._require(
            fields.matched, texts, "a date in a spelling that can be read, such as 2011-08-23 13:00"
        )
        a, b, c = (fields.number(name).astype(np.int64) for name in "abc")
        year, month, day, digits = a, b, c, fields.length("a")
        unstated = _order_unstated(fields)
        order = self._date_order(texts[int(unstated.argmax())].as_py()) if unstated.any() else "ymd"
        if order != "ymd":
            year, digits = np.where(unstated, c, a), np.where(unstated, fields.length("c"), digits)
            day = np.where(unstated, a if order == "dmy" else b, c)
            month = np.where(unstated & (order == "mdy"), a, b)
        year = np.where(digits <= 2, year + np.where(year < 69, 2000, 1900), year)
        months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
        days = months.astype("datetime64[D]") + (day - 1)
        clock, valid = fields.clock()
        valid &= (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
        self._require(valid, texts, f"a real date and time in the order {order}")
        ms = self._require_years(days.astype(np.int64) * DAY_MS + clock, texts)
        zoned = ((fields.length("utc") > 0) | (fields.length("sign") > 0)) & self._good
        if self._tz and zoned.any():
            minutes = (60 * fields.number("zone_hour") + fields.number("zone_minute")).astype(
                np.int64
            )
            offsets = np.where(fields.equals("sign", "-"), -60_000, 60_000) * minutes
            ms = np.where(zoned, to_local((ms - offsets) * zoned, self._tz), ms)
        return Timestamps(ms, _midnights(clock[self._good]), ~zoned)


def _milliseconds(stamps: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray(stamps.tz_localize(None).to_numpy("M8[ms]").view(np.int64))


def to_local(utc_ms: np.ndarray, zone: str) -> np.ndarray:
    return _milliseconds(pd.DatetimeIndex(utc_ms.astype("M8[ms]"), tz="UTC").tz_convert(zone))


def to_utc(local_ms: np.ndarray, zone: str) -> np.ndarray:
    """Convert local times in a zone to UTC.

    A time in the doubled hour of a clock change is taken as the first of the two.
    """
    stamps = pd.DatetimeIndex(local_ms.astype("M8[ms]")).tz_localize(
        zone, ambiguous=np.ones(len(local_ms), bool), nonexistent="shift_forward"
    )
    return _milliseconds(stamps.tz_convert("UTC"))
