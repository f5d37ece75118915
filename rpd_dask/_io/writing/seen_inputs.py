"""Which inputs a store has read already, and which it must read although it has seen them."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..location import Location
from ..sources import Input
from ..store.format import fingerprint

Attributes = Mapping[str, Any]  # Of a store of curves.


def _name_key(item: Input) -> str | None:
    """Return a digest of a file's name, since the name itself may hold an id that is forgotten."""
    return fingerprint(str(item.source))[:16] if isinstance(item.source, Location) else None


def has_read_file(stored: Attributes, item: Input) -> bool:
    """Tell whether the store has read a file of this name, whatever it held then."""
    return _name_key(item) in stored.get("files", {})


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
        if (key := _name_key(item)) in stored["files"]:
            return bool(stored["files"][key] != item.digest)
        return overlap == "replace"  # Otherwise it is more likely a repeat than a rollback.

    return list({item.digest: item for item in inputs if is_unread(item)}.values())


def after_reading(
    stored: Attributes, inputs: Sequence[Input], read: Sequence[Input], *, corrected: bool
) -> dict[str, object]:
    """Return the attributes that note these inputs, of which some were read and others skipped."""
    digests = [item.digest for item in read]
    files = {key: item.digest for item in inputs if (key := _name_key(item))}
    return {
        "digests": [*stored.get("digests", ()), *digests],
        "files": {**stored.get("files", {}), **files},
        "corrections": [*stored.get("corrections", ()), *(digests if corrected else ())],
    }
