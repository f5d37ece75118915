"""What ingestion read, repaired and left out."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import SupportsInt, TypedDict

_ALWAYS = ("rows", "readings", "duplicate_timestamps", "blank_rows")


class Conventions(TypedDict, total=False):
    """What was decided from the data."""

    date_order: str
    hour_ending: bool
    decimal: str
    label_columns: list[str]
    slots: tuple[int, int]  # Of a column of settlement periods: how many a day, and the first.
    pace_ms: int  # Of stamps that are seconds off.


Registers = dict[str, list[tuple[int, int, float]]]  # By id: channel, time and reading.


@dataclass
class ReadingLog:
    """Filled in while the inputs are read, and stored with the curves."""

    counts: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)
    conventions: Conventions = field(default_factory=Conventions)
    registers: Registers = field(default_factory=dict)
    topics: dict[str, str] = field(default_factory=dict)  # By message.
    # A piece's log puts off costly messages, by topic, since only the first piece's is kept.
    put_off: dict[str, Callable[[], str]] | None = None

    def warn(self, message: str, topic: str | None = None) -> None:
        """Of several messages on one ``topic``, only the first is kept."""
        if message not in self.warnings and topic not in self.topics.values():
            self.warnings.append(message)
            self.topics |= {message: topic} if topic else {}

    def warn_once(self, topic: str, message: Callable[[], str]) -> None:
        if self.put_off is not None:
            self.put_off.setdefault(topic, message)
        elif topic not in self.topics.values():
            self.warn(message(), topic)

    def count(self, what: str, number: SupportsInt) -> None:
        self.counts[what] += int(number)

    def absorb(self, other: "ReadingLog") -> None:
        self.counts.update(other.counts)
        self.conventions |= other.conventions
        for topic, wording in (other.put_off or {}).items():
            self.warn_once(topic, wording)
        for message in other.warnings:
            self.warn(message, other.topics.get(message))

    def as_dict(self) -> dict[str, object]:
        counts = dict.fromkeys(_ALWAYS, 0) | {k: n for k, n in sorted(self.counts.items()) if n}
        return {**counts, **self.conventions, "warnings": self.warnings}
