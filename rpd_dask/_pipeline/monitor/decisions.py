"""What people have decided about a run's ids: which are muted, and which have a new normal."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from ..._errors import StoreError
from ..._io.location import Location
from ..run.checkpoints import Checkpoints
from ..run.folder import DECISIONS

WHOLE_FLEET = ""  # As an id, which is also that of a single series.


def read_json(place: Location) -> dict[str, Any]:
    """Empty if there is no such file."""
    try:
        return dict(json.loads(place.read()))
    except FileNotFoundError:
        return {}
    except (ValueError, TypeError) as error:
        raise StoreError(f"{place} is damaged: {error}. Restore it, or remove it.") from None


def draft_json(checkpoints: Checkpoints, name: str, content: dict[str, Any]) -> None:
    checkpoints.staging.draft(name).write(json.dumps(content, indent=2).encode())
    checkpoints.plan[name] = "replace"


@dataclass
class Decisions:
    """Ids are text, and dates are those of the data, such as 2024-03-11."""

    muted: dict[str, str | None] = field(default_factory=dict)  # Up to a date, or for good.
    accepted: dict[str, list[str]] = field(default_factory=dict)  # After each of these days.

    @classmethod
    def read(cls, checkpoints: Checkpoints) -> Self:
        found = read_json(checkpoints.place(DECISIONS)[0])
        return cls(found.get("muted", {}), found.get("accepted", {}))

    def draft(self, checkpoints: Checkpoints) -> None:
        draft_json(checkpoints, DECISIONS, asdict(self))

    def muted_on(self, date: str) -> set[str]:
        return {name for name, until in self.muted.items() if until is None or date <= until}
