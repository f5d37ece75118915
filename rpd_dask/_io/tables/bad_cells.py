"""Cells that cannot be read: an error, or a gap that is counted."""

from dataclasses import dataclass

from ..._errors import InputError
from .log import ReadingLog


@dataclass(frozen=True)
class BadCells:
    log: ReadingLog | None = None  # With a log they become gaps.

    @classmethod
    def of(cls, rule: str, log: ReadingLog) -> "BadCells":
        return cls(log if rule == "gap" else None)

    def found(
        self, where: str, example: object, expected: str, count: int, *, every: bool, hint: str = ""
    ) -> None:
        """``every`` says that nothing else was read either, so the fault is not one row's."""
        finding = f"{where} holds {example!r}, which is not {expected}"
        if every:
            raise InputError(f"{finding}; nor is any other cell. Is it the right column?{hint}")
        if self.log is None:
            raise InputError(
                f"{finding}. Correct the cell, or make such cells gaps with --bad-cells gap.{hint}"
            )
        self.log.warn(f"Cells that could not be read became gaps. {finding}.", "bad cells")
        self.log.count("bad_cells", count)
