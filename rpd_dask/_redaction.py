"""Keeping the passwords and tokens in URLs out of messages and outputs."""

import re
from urllib.parse import unquote

_CREDENTIALS = re.compile(r"(?<=://)(?:[^\s/:@]*:(?!\d+/)[^\s]*|[^\s/]*)@")
_QUERY = re.compile(r"(://[^\s?]*)\?([^\s'\"=]*=[^\s'\"]*)")
_secrets: set[str] = set()


def remember_secrets(url: str) -> None:
    """Libraries quote parts of a URL in their errors, where the patterns would miss them."""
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
