"""Text for messages: lists of names, suggestions, and URLs without their credentials.

Standard library only, so that the command starts fast.
"""

import difflib
import re
from collections.abc import Iterable
from urllib.parse import unquote

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)

_CREDENTIALS = re.compile(r"(?<=://)(?:[^\s/:@]*:(?!\d+/)[^\s]*|[^\s/]*)@")
_QUERY = re.compile(r"(://[^\s?]*)\?([^\s'\"=]*=[^\s'\"]*)")
_secrets: set[str] = set()


def label_text(label: object) -> str:
    """Return a label as text, so that 7, 7.0 and "7" are one label.

    Saved models depend on this, so it never changes.
    """
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def type_name(value: object) -> str:
    package = type(value).__module__.partition(".")[0]
    return ("" if package == "builtins" else f"{package}.") + type(value).__name__


def format_names(names: Iterable[object], most: int = 12) -> str:
    quoted = [repr(str(name)) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more if quoted else "none"


def suggest(name: object, names: Iterable[object]) -> str:
    """Return a sentence that offers the closest name, or else lists them all."""
    known = {str(other).casefold(): str(other) for other in names}
    close = difflib.get_close_matches(str(name).casefold(), known, n=1) if name else []
    return (
        f"Did you mean {known[close[0]]!r}?"
        if close
        else f"There are: {format_names(known.values())}."
    )


def printable(text: str) -> str:
    """Spell out control characters, so that a label cannot steer the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)


def remember_secrets(url: str) -> None:
    """Note the password and the query values of a URL, for ``redact`` to hide.

    Libraries quote parts of a URL in their errors, where the patterns would miss them.
    """
    found = [match[0][:-1].partition(":")[2] for match in _CREDENTIALS.finditer(url)]
    found += [
        pair.partition("=")[2] for match in _QUERY.finditer(url) for pair in match[2].split("&")
    ]
    _secrets.update(form for secret in found for form in (secret, unquote(secret)) if len(form) > 5)


def redact(text: str) -> str:
    """Hide the user, password and query string of every URL in the text."""
    text = _QUERY.sub(r"\1?***", _CREDENTIALS.sub("***@", text))
    for secret in _secrets:
        text = text.replace(secret, "***")
    return text


def pluralize(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith('s') else 's'}"
