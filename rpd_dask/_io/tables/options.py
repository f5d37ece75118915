"""Completing and checking the reading options. A store keeps them, so an append needs none."""

import re
import zoneinfo
from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..._errors import InputError
from ..._options.option import given, rows
from ..._options.table import ReadingOptions
from ..._parameters import MOST_POINTS, choice

DAY_MS = 86_400_000
EPOCH_WEEKDAY = 3  # 1970-01-01 was a Thursday, and weeks start on Monday.
_UNITS_MS = {
    "s": 1000,
    "sec": 1000,
    "m": 60_000,
    "min": 60_000,
    "h": 3_600_000,
    "d": DAY_MS,
    "w": 7 * DAY_MS,
}
# These shape the stored curves. The other options describe one file.
_FIXED = ("period", "step", "tz", "agg", "missing")
_NEED_TIME = ("agg", "hour", "period", "step", "tz", "value")


def duration_ms(text: str, option: str) -> int:
    found = re.fullmatch(r"(\d*\.?\d*) *([a-z]+)", str(text).strip().lower())
    unit = found and re.sub(r"^(s|min|h|d|w)(econd|ute|our|r|ay|eek)?s?$", r"\1", found[2])
    if not found or unit not in _UNITS_MS or found[1] == ".":
        raise InputError(f"{option} takes a duration such as 30s, 15min, 1h or 90d, not {text!r}.")
    return round(float(found[1] or 1) * _UNITS_MS[unit])


@dataclass(frozen=True)
class Timing:
    """The span of a curve that is folded from timestamps, and the spacing of its points."""

    period_days: int
    step_ms: int

    @classmethod
    def of(cls, options: ReadingOptions) -> "Timing":
        return cls(7 if options["period"] == "week" else 1, duration_ms(options["step"], "--step"))

    @property
    def points(self) -> int:
        return self.period_days * DAY_MS // self.step_ms

    @property
    def lead_days(self) -> int:
        """How long before 1970 the period that is numbered 0 starts."""
        return EPOCH_WEEKDAY if self.period_days == 7 else 0

    def hours(self) -> np.ndarray:
        """When each point starts, in hours since the start of its period."""
        hours = np.arange(self.points) * self.step_ms / 3_600_000
        return hours if self.step_ms % 3_600_000 else hours.astype(np.int64)


def completed(
    options: Mapping[str, object], stored: Mapping[str, object] | None = None
) -> ReadingOptions:
    """Every option: as given, or else as stored, or else its default."""
    stated = given(ReadingOptions, options)
    merged = {**(stored or {}), "overlap": "auto", **stated}
    if merged.get("agg") == "count":
        merged.setdefault("missing", "zero")  # No event is a count of 0, not a gap.
    for keyword, option in rows(ReadingOptions).items():
        value = merged.setdefault(keyword, option.default)
        if option.choices and value is not None:
            choice(option.flag, value, *option.choices)
        if option.repeatable:
            several = () if value is None else [value] if isinstance(value, str) else value
            merged[keyword] = list(cast("list[str]", several))
    result = cast("ReadingOptions", merged)
    if result["time"] is not None:
        _check_timed(result)
    elif misplaced := [name for name in _NEED_TIME if name in stated]:
        raise InputError(
            f"--{misplaced[0]} is for tables with a time column. Name that with --time."
        )
    if stored:
        _require_compatible(result, cast("ReadingOptions", stored))
    return result


def _check_timed(options: ReadingOptions) -> None:
    timing, step, values = Timing.of(options), options["step"], options["value"]
    if not timing.step_ms or timing.period_days * DAY_MS % timing.step_ms or timing.points < 2:
        raise InputError(f"--step {step} does not divide a {options['period']} into equal parts.")
    if (length := timing.points * max(1, len(values))) > MOST_POINTS:
        raise InputError(
            f"--step {step} gives a curve {length:,} points; "
            f"the limit is {MOST_POINTS:,}. Use a longer step."
        )
    if len({name.casefold() for name in values}) < len(values):
        raise InputError("--value names a column twice.")
    if (zone := options["tz"]) is not None:
        try:
            zoneinfo.ZoneInfo(zone)
        except (KeyError, ValueError, OSError):
            raise InputError(f"--tz takes a zone such as Europe/Prague, not {zone!r}.") from None


def _require_compatible(options: ReadingOptions, stored: ReadingOptions) -> None:
    same_step = Timing.of(options).step_ms == Timing.of(stored).step_ms
    for name in _FIXED:
        if options.get(name) != stored.get(name) and not (name == "step" and same_step):
            raise InputError(
                f"The store was made with --{name} {stored.get(name)}, and cannot take "
                f"curves made with {options.get(name)}. Leave the option out."
            )
    for name in ("time", "id"):
        if (options.get(name) is None) != (stored.get(name) is None):
            raise InputError(f"The store was made without --{name}. Leave the option out.")
