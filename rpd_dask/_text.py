"""Small helpers for messages. Standard library only, so that the command starts fast."""

import difflib
import re
from collections.abc import Iterable


def redact(text: str) -> str:
    """Hide the user, password and query string of every URL in the text."""
    text = re.sub(r"(://)(?:[^\s/]*|[^\s/:@]*:[^\s@]*)@", r"\1***@", text)
    return re.sub(r"(://[^\s?]*)\?[^\s'\"=]*=[^\s'\"]*", r"\1?***", text)


def listing(names: Iterable[object], most: int = 12) -> str:
    quoted = [repr(str(name)) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more if quoted else "none"


def suggest(name: object, names: Iterable[object]) -> str:
    """A sentence that offers the closest name, or else lists them all."""
    known = {str(other).casefold(): str(other) for other in names}
    close = difflib.get_close_matches(str(name).casefold(), known, n=1)
    return (
        f"Did you mean {known[close[0]]!r}?" if close else f"There are: {listing(known.values())}."
    )


def printable(text: str) -> str:
    """Spell out control characters, so that a label cannot steer the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)
