"""What ingestion read, repaired and left out."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import SupportsInt, TypedDict

from .._errors import InputError

_ALWAYS = ("rows", "readings", "duplicate_timestamps", "blank_rows")


class InferredConventions(TypedDict, total=False):
    """The conventions of the input, such as its decimal mark, that were decided from the data."""

    date_order: str
    hour_ending: bool
    late_midnight: bool  # Whether 00:00 ends its date. Each call finds this out afresh.
    decimal: str
    label_columns: list[str]
    slots: tuple[int, int]  # Of a column of settlement periods: how many a day, and the first.
    pace_ms: int  # Of stamps that are seconds off.
    units: dict[str, str]  # By column, where every cell names one.
    spacings: list[float]  # Under --argument: between readings, around each point of the grid.
    iso_dates: bool  # Whether a wide table's dates are stored year first.


@dataclass
class ReadingLog:
    """The counts, warnings and conventions that are noted while the inputs are read.

    They are stored with the curves.
    """

    counts: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)
    conventions: InferredConventions = field(default_factory=InferredConventions)
    topics: dict[str, str] = field(default_factory=dict)  # By message.
    # A piece's log puts off costly messages, by topic, since only the first piece's is kept.
    deferred_warnings: dict[str, Callable[[], str]] | None = None

    def warn(self, message: str, topic: str | None = None) -> None:
        """Note a warning once. Of several messages on one ``topic``, only the first is kept."""
        if message not in self.warnings and topic not in self.topics.values():
            self.warnings.append(message)
            self.topics |= {message: topic} if topic else {}

    def warn_once(self, topic: str, message: Callable[[], str]) -> None:
        if self.deferred_warnings is not None:
            self.deferred_warnings.setdefault(topic, message)
        elif topic not in self.topics.values():
            self.warn(message(), topic)

    def count(self, what: str, number: SupportsInt) -> None:
        self.counts[what] += int(number)

    def note_unit(self, column: str, unit: str) -> None:
        if (known := self.conventions.setdefault("units", {}).setdefault(column, unit)) != unit:
            raise InputError(
                f"Column {column!r} has readings in {known} and in {unit}. Convert them to one."
            )

    def merge(self, other: "ReadingLog") -> None:
        self.counts.update(other.counts)
        for column, unit in other.conventions.pop("units", {}).items():
            self.note_unit(column, unit)
        self.conventions |= other.conventions
        for topic, wording in (other.deferred_warnings or {}).items():
            self.warn_once(topic, wording)
        for message in other.warnings:
            self.warn(message, other.topics.get(message))

    def as_dict(self) -> dict[str, object]:
        counts = dict.fromkeys(_ALWAYS, 0) | {k: n for k, n in sorted(self.counts.items()) if n}
        return {**counts, **self.conventions, "warnings": self.warnings}


def report_bad_cells(
    log: ReadingLog | None,
    where: str,
    example: object,
    expected: str,
    count: int,
    *,
    every: bool,
    hint: str = "",
) -> None:
    """Raise an error for cells that cannot be read; or, with a log, warn and count them as gaps.

    ``every`` says that nothing else was read either, so the fault is not one row's.
    """
    finding = f"{where} holds {example!r}, which is not {expected}"
    if every:
        raise InputError(f"{finding}; nor is any other cell. Is it the right column?{hint}")
    if log is None:
        raise InputError(
            f"{finding}. Correct the cell, or make such cells gaps with --bad-cells gap.{hint}"
        )
    log.warn(f"Cells that could not be read became gaps. {finding}.", "bad cells")
    log.count("bad_cells", count)
