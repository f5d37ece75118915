"""The wording of a message, from its fullest form to its shortest."""

import re
from collections.abc import Iterator

from ..._text import pluralize, printable
from ..folder.layout import INCIDENTS, REPORT
from ..folder.record import Incident, id_text
from .news import News

_MAX_LINES = 20  # Of each list.
_MIN_LINES_WITH_REASONS = 5  # With less room, to name more incidents helps more.
_MAX_LINE = 1000
# What chat services take for a mention or a link, even in plain text.
_MARKUP = re.compile(r"<(?=[ \t]*(?:[!@#]|\w+:))|(?<!\w)@(?=\w)")


def _lists(news: News) -> dict[str, list[Incident]]:
    lists = {
        "Opened": news.opened,
        "Changed": news.changed,
        "Closed": news.closed,
        "No longer muted": news.unmuted,
    }
    return {heading: incidents for heading, incidents in lists.items() if incidents}


def title_of(news: News, name: str) -> str | None:
    """Return the title for the run of this name, or None if there is nothing to tell."""
    counts = [
        f"{pluralize(len(incidents), 'incident')} {heading.lower()}"
        for heading, incidents in _lists(news).items()
    ]
    return f"{name}: {', '.join(counts)}" if counts else None


def bodies_of(news: News, last_date: str) -> Iterator[str]:
    """Yield ever shorter bodies. The last one names no incident, and only points to the report."""
    for most in range(_MAX_LINES, _MIN_LINES_WITH_REASONS - 1, -1):
        yield _body(news, last_date, most, reasons=True)
    for most in range(_MAX_LINES, 0, -1):
        yield _body(news, last_date, most, reasons=False)
    yield f"See {REPORT}. The data reaches {last_date}."


def _body(news: News, last_date: str, most: int, *, reasons: bool) -> str:
    lines = []
    for heading, incidents in _lists(news).items():
        lines += [f"{heading}:", *(_line(incident, reasons) for incident in incidents[:most])]
        if len(incidents) > most:
            lines.append(f"- and {len(incidents) - most:,} more in {REPORT} and {INCIDENTS}")
        lines.append("")
    pointer = "" if reasons else f"See {REPORT}. "
    return "\n".join([*lines, f"{pointer}The data reaches {last_date}."])


def _line(incident: Incident, with_reason: bool) -> str:
    text = incident.kind
    if incident.id is not None:
        text = f"{id_text(incident.id)}: {text}"
    if with_reason:
        text += f". {incident.reason}"
    elif incident.ids:
        text = f"{len(incident.ids):,} ids: {text}"
    text = printable(text)[:_MAX_LINE].replace("\n", "\\n")
    ending = f" (closed on {incident.closed})" if incident.closed else ""
    return "- " + _MARKUP.sub("\\g<0>\N{ZERO WIDTH SPACE}", text) + ending
