"""What people have decided about a run's ids: the muted, the accepted, and the closures."""

from dataclasses import asdict, dataclass, field
from typing import Self

from ..._io.closures import Closure
from .drafts import Drafts
from .layout import DECISIONS, json_bytes, read_json


@dataclass
class Decisions:
    """The muted ids, the accepted ids and the closures of a run.

    Ids are text, and dates are those of the data, such as 2024-03-11.
    """

    muted: dict[str, str | None] = field(default_factory=dict)  # Up to a date, or for good.
    accepted: dict[str, list[str]] = field(default_factory=dict)  # After each of these days.
    closures: list[Closure] = field(default_factory=list)

    @classmethod
    def read(cls, drafts: Drafts) -> Self:
        content = read_json(drafts.place(DECISIONS)[0])
        closures = list(map(Closure._make, content.get("closures", [])))
        return cls(content.get("muted", {}), content.get("accepted", {}), closures)

    def draft(self, drafts: Drafts) -> None:
        drafts.new(DECISIONS).write(json_bytes(asdict(self)))


def muted_on(muted: dict[str, str | None], date: str) -> set[str]:
    return {name for name, until in muted.items() if until is None or date <= until}
