"""What ingestion read, repaired and left out."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

_ALWAYS = ("rows", "readings", "duplicate_timestamps", "blank_rows")


@dataclass
class ReadingLog:
    counts: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)
    conventions: dict[str, Any] = field(default_factory=dict)  # Decided from the data.

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def count(self, what: str, number: Any) -> None:
        self.counts[what] += int(number)

    def absorb(self, other: "ReadingLog") -> None:
        self.counts.update(other.counts)
        self.conventions |= other.conventions
        for message in other.warnings:
            self.warn(message)

    def as_dict(self) -> dict[str, Any]:
        counts = dict.fromkeys(_ALWAYS, 0) | {k: n for k, n in sorted(self.counts.items()) if n}
        return {**counts, **self.conventions, "warnings": self.warnings}
