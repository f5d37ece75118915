"""How a table becomes curves. A store keeps its recipe, so that an append needs no options."""

import re
import zoneinfo
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._parameters import MOST_POINTS, choice

DAY_MS = 86_400_000
_UNITS_MS = {
    "s": 1000,
    "sec": 1000,
    "m": 60_000,
    "min": 60_000,
    "h": 3_600_000,
    "d": DAY_MS,
    "w": 7 * DAY_MS,
}
_CHOICES = {
    "period": ("day", "week"),
    "agg": ("mean", "sum", "count"),
    "missing": ("interpolate", "zero", "drop", "error"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "overlap": ("auto", "add", "replace"),
}
# These shape the stored curves. The other options describe one file.
_FIXED = ("period", "step", "tz", "agg", "missing")


def duration_ms(text: str, option: str) -> int:
    found = re.fullmatch(r"(\d*\.?\d*) *([a-z]+)", str(text).strip().lower())
    unit = found and re.sub(r"^(s|min|h|d|w)(econd|ute|our|r|ay|eek)?s?$", r"\1", found[2])
    if not found or unit not in _UNITS_MS or found[1] == ".":
        raise InputError(f"{option} takes a duration such as 30s, 15min, 1h or 90d, not {text!r}.")
    return round(float(found[1] or 1) * _UNITS_MS[unit])


@dataclass(frozen=True)
class Recipe:
    time: str | None = None
    hour: str | None = None
    value: tuple[str, ...] = ()
    id: str | None = None
    period: str = "day"
    step: str = "1h"
    tz: str | None = None
    agg: str = "mean"
    missing: str = "interpolate"
    date_order: str | None = None
    hour_ending: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    separator: str | None = None
    header: bool | None = None
    sheet: str | None = None
    variable: str | None = None
    along: str | None = None
    overlap: str = "auto"

    @classmethod
    def of(cls, options: dict[str, Any], stored: dict[str, Any] | None = None) -> "Recipe":
        """Options that are None take the stored recipe's value, or else the default."""
        given = {
            name: value for name, value in options.items() if value is not None and value != ()
        }
        if unknown := set(given) - set(cls.__dataclass_fields__):
            raise TypeError(f"Unknown options: {', '.join(sorted(unknown))}.")
        merged: dict[str, Any] = (stored or {}) | {"overlap": "auto"} | given
        if merged.get("agg") == "count":
            merged.setdefault("missing", "zero")  # No event is a count of 0, not a gap.
        value = merged.get("value", ())
        recipe = replace(cls(**merged), value=(value,) if isinstance(value, str) else tuple(value))
        recipe._check(given)
        if stored:
            recipe._require_compatible(cls(**stored))
        return recipe

    def stored(self) -> dict[str, Any]:
        return asdict(self) | {"value": list(self.value)}

    @property
    def period_days(self) -> int:
        return 7 if self.period == "week" else 1

    @property
    def step_ms(self) -> int:
        return duration_ms(self.step, "--step")

    @property
    def points(self) -> int:
        return self.period_days * DAY_MS // self.step_ms

    def hours(self) -> np.ndarray:
        """When each point starts, in hours since the start of its period."""
        hours = np.arange(self.points) * self.step_ms / 3_600_000
        return hours if self.step_ms % 3_600_000 else hours.astype(np.int64)

    def _check(self, given: dict[str, Any]) -> None:
        for name, options in _CHOICES.items():
            if getattr(self, name) is not None:
                choice(f"--{name.replace('_', '-')}", getattr(self, name), *options)
        if self.time is None:
            for name in sorted({"hour", "value", "period", "step", "tz", "agg"} & set(given)):
                raise InputError(
                    f"--{name} is for tables with a time column. Name that with --time."
                )
            return
        if not self.step_ms or self.period_days * DAY_MS % self.step_ms or self.points < 2:
            raise InputError(
                f"--step {self.step} does not divide a {self.period} into equal parts."
            )
        if (length := self.points * max(1, len(self.value))) > MOST_POINTS:
            raise InputError(
                f"--step {self.step} gives a curve {length:,} points; "
                f"the limit is {MOST_POINTS:,}. Use a longer step."
            )
        if len({name.casefold() for name in self.value}) < len(self.value):
            raise InputError("--value names a column twice.")
        if self.tz is not None:
            try:
                zoneinfo.ZoneInfo(self.tz)
            except (KeyError, ValueError, OSError):
                raise InputError(
                    f"--tz takes a zone such as Europe/Prague, not {self.tz!r}."
                ) from None

    def _require_compatible(self, stored: "Recipe") -> None:
        for name in _FIXED:
            key = "step_ms" if name == "step" else name
            if getattr(self, key) != getattr(stored, key):
                raise InputError(
                    f"The store was made with --{name} {getattr(stored, name)}, and cannot take "
                    f"curves made with {getattr(self, name)}. Leave the option out."
                )
        for name in ("time", "id"):
            if (getattr(self, name) is None) != (getattr(stored, name) is None):
                raise InputError(f"The store was made without --{name}. Leave the option out.")
