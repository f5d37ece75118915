"""Which inputs a store has read already, and which it must read although it has seen them."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..location import Location
from ..sources import FileState, Input, name_key

Attributes = Mapping[str, Any]  # Of a store of curves.


def _earlier_state(stored: Attributes, item: Input) -> FileState | None:
    state = isinstance(item.source, Location) and stored.get("files", {}).get(name_key(item.source))
    return FileState(*state) if state else None


def has_changed_file(stored: Attributes, item: Input) -> bool:
    """Tell whether the store has read a file of this name, which held something else then."""
    earlier = _earlier_state(stored, item)
    return bool(earlier and item.state and earlier.digest != item.state.digest)


def unread_inputs(inputs: Sequence[Input], stored: Attributes, overlap: str) -> list[Input]:
    """Return the inputs whose content is new, or restores what a later input had corrected."""
    places = {digest: place for place, digest in enumerate(stored.get("digests", ()))}
    given = {item.digest for item in inputs}
    # A correction that is among the inputs still stands.
    corrections = [
        places[digest] for digest in stored.get("corrections", ()) if digest not in given
    ]
    last_correction = max(corrections, default=-1)

    def is_unread(item: Input) -> bool:
        if item.digest not in places:
            return True
        if overlap == "add" or places[item.digest] > last_correction:
            return False
        if _earlier_state(stored, item):
            return has_changed_file(stored, item)
        return overlap == "replace"  # Otherwise it is more likely a repeat than a rollback.

    return list({item.digest: item for item in inputs if is_unread(item)}.values())


def after_reading(
    stored: Attributes, inputs: Sequence[Input], digests: Sequence[str], *, corrected: bool
) -> dict[str, object]:
    """Return the attributes that note these inputs, and the digests of those that were read."""
    files = {name_key(x.source): x.state for x in inputs if isinstance(x.source, Location)}
    return {
        "digests": [*stored.get("digests", ()), *digests],
        "files": {**stored.get("files", {}), **files},
        "corrections": [*stored.get("corrections", ()), *(digests if corrected else ())],
    }
