"""The days for which an input is the whole truth, as ``--replace-dates`` names them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._errors import InputError
from .._options.definitions import AppendOptions
from .periods import DAY_MS, LEFT_OUT, ResampleSpec, date_text, day_number

_FLAG = "--replace-dates"


@dataclass(frozen=True)
class Restatement:
    """The days whose stored readings an input replaces, counted from 1970, including the last."""

    first: int
    last: int
    allow_empty: bool = False
    ids: frozenset[str] | None = None  # If it holds only for these.

    @classmethod
    def from_options(cls, options: AppendOptions) -> Self | None:
        if (text := options.get("replace_dates")) is None:
            return None
        parts = text.split("/") if isinstance(text, str) else ()
        if len(parts) != 2 or any(len(part.strip()) != len("2024-03-01") for part in parts):
            raise InputError(f"{_FLAG} takes two dates, as in 2024-03-01/2024-03-07, not {text!r}.")
        first, last = (day_number(part.strip(), _FLAG) for part in parts)
        if last < first:
            raise InputError(f"{_FLAG} {text} ends before it begins.")
        return cls(first, last, bool(options.get("allow_empty")))

    def __str__(self) -> str:
        return f"{date_text(self.first)}/{date_text(self.last)}"

    @property
    def days(self) -> np.ndarray:
        return np.arange(self.first, self.last + 1)

    def for_steps(self, days: tuple[int, int], ids: frozenset[str]) -> Self:
        """Return the days and ids whose steps are made afresh, as the readings near them change."""
        return replace(self, first=days[0], last=days[1], ids=ids)

    def require_rows(self, count: int) -> None:
        if not count and not self.allow_empty:
            raise InputError(
                f"The input has no rows, so {_FLAG} would remove all readings of {self}. "
                "If that is meant, give --allow-empty."
            )

    def require_within(self, days: np.ndarray, allowed: np.ndarray | None = None) -> None:
        """Refuse rows on days that are not restated, or not among the ``allowed`` if given."""
        outside = np.setdiff1d(days, self.days if allowed is None else allowed)
        if len(outside):
            raise self.outside_error(f"on {date_text(outside[0])}")

    def outside_error(self, when: str) -> InputError:
        return InputError(
            f"The input has rows {when}, outside {_FLAG} {self}. Leave them out, or widen it."
        )

    def period_starts(self, spec: ResampleSpec) -> np.ndarray:
        """Return the first day of each period that the restated days touch."""
        periods = np.unique(spec.periods_of(self.days.astype("M8[D]")))
        return spec.dates(periods).astype("M8[D]").astype(np.int64)

    def points(self, dates: np.ndarray, spec: ResampleSpec) -> np.ndarray:
        """Return the mask of the restated points, for curves that start on these dates."""
        periods, rows = np.unique(spec.periods_of(dates.astype("M8[D]")), return_inverse=True)
        masks = np.zeros((len(periods), spec.points), bool)
        for mask, period in zip(masks, periods, strict=True):
            start, end = spec.dates(period + np.arange(2)).astype("M8[D]").astype(np.int64)
            days = np.arange(max(start, self.first), min(end, self.last + 1))
            if len(days) == end - start:
                mask[:] = True
            elif len(days) and DAY_MS % spec.step_ms:
                raise InputError(f"With such steps, {_FLAG} must cover whole {spec.period}s.")
            else:
                within = spec.place(days * DAY_MS)[1]
                steps = within[within != LEFT_OUT, None] // spec.step_ms
                mask[steps + np.arange(DAY_MS // spec.step_ms)] = True
        return np.asarray(masks[rows])
