"""Which incidents are news, and one message about them through Apprise."""

from __future__ import annotations

import logging
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from ..._errors import InputError
from ..._outliers.incidents.table import OUTAGES
from ..._text import pluralize, printable
from .incidents import id_text

if TYPE_CHECKING:
    from apprise import Apprise

Row = dict[str, Any]  # Of the summary's incidents. Its dates are text, which sorts as they do.

ENVIRONMENT_VARIABLE = "RPD_DASK_NOTIFY"
_MAX_LINES = 20  # Of each list in a message.
_MAX_LINE = 1000
# What chat services take for a mention or a link, even in plain text.
_MARKUP = re.compile(r"<(?=[ \t]*(?:[!@#]|\w+:))|(?<!\w)@(?=\w)")


class News(NamedTuple):
    """Since the last call, and not muted."""

    opened: list[Row]
    closed: list[Row]
    unmuted: list[Row]  # Still open, and never told of.
    ledger: dict[str, Any]  # For the next call, once these are told.


def _family(row: Row) -> str:
    return "silent" if row["kind"] == "silent" else "outage" if row["kind"] in OUTAGES else "change"


def _is_same(known: Row, row: Row, known_on: str) -> bool:
    """Late readings may move an incident's days, and odd days may prove to be an outage."""
    overlaps = row["start"] <= known_on and (
        row["closed"] is None or row["closed"] >= known["opened"]
    )
    return row["opened"] == known["opened"] or (overlaps and _family(row) == _family(known))


def find_news(summary: dict[str, Any], ledger: dict[str, Any]) -> News:
    """The ledger has the incidents that were open at the last call, and that call's last date.

    With none, the news is whatever is open.
    """
    known_on, known = ledger.get("date", summary["last_date"]), defaultdict(list)
    for entry in ledger.get("open", ()):
        known[id_text(entry["id"])].append(entry)
    news = News([], [], [], {"date": summary["last_date"], "open": []})
    news.ledger["interim"] = summary.get("interim")
    for row in sorted(summary["incidents"], key=lambda row: row["closed"] is not None):
        own, is_open = known[id_text(row["id"])], row["closed"] is None
        if (
            entry := next((each for each in own if _is_same(each, row, known_on)), None)
        ) is not None:
            own.remove(entry)
        was_told = entry is not None and entry["told"]
        if is_open:
            news.ledger["open"].append(row | {"ids": [], "told": was_told or not row["muted"]})
        if row["muted"]:
            continue
        is_recent = row["opened"] > known_on or row["opened"] == ledger.get("interim")
        if entry is None and (is_open or is_recent):
            news.opened.append(row)
        elif is_open and not was_told:
            news.unmuted.append(row)
        elif was_told and not is_open:
            news.closed.append(row)
    for entry in (each for entries in known.values() for each in entries):
        if entry.pop("told") and not entry["muted"]:
            reason = f"Later readings have withdrawn this: {entry['reason']}"
            news.closed.append(entry | {"closed": summary["last_date"], "reason": reason})
    return news


def open_services(urls: Sequence[str] | str | None) -> Apprise | None:
    """Checked before any work. No error quotes a URL, as it holds a secret."""
    urls = [urls] if isinstance(urls, str) else urls or [os.environ.get(ENVIRONMENT_VARIABLE, "")]
    if not (urls := [url for url in urls if url.strip()]):
        return None
    try:
        import apprise
    except ImportError:
        raise InputError("--notify needs Apprise: pip install 'rpd-dask[notify]'.") from None
    logging.getLogger("apprise").disabled = True  # It would log parts of the URL.
    services = apprise.Apprise()
    if not all(services.add(url) for url in urls):
        raise InputError(
            "Apprise does not know the URL for --notify. Give one such as mailtos://…, slack://… "
            "or, for a plain webhook, jsons://host/path."
        )
    return services


def _line(row: Row) -> str:
    whose = f"{id_text(row['id'])}: " if row["id"] is not None else ""
    ending = f" (closed on {row['closed']})" if row["closed"] else ""
    text = printable(f"{whose}{row['kind']}. {row['reason']}")[:_MAX_LINE].replace("\n", "\\n")
    return "- " + _MARKUP.sub("\\g<0>\N{ZERO WIDTH SPACE}", text) + ending


def send(services: Apprise, news: News, name: str, last_date: str) -> bool:
    """Whether nothing is left to deliver. ``name`` is the run's."""
    lists = {"Opened": news.opened, "Closed": news.closed, "No longer muted": news.unmuted}
    lines, counts = [], []
    for title, rows in lists.items():
        if rows:
            more = [f"- and {len(rows) - _MAX_LINES:,} more in incidents.csv"] * (
                len(rows) > _MAX_LINES
            )
            lines += [f"{title}:", *map(_line, rows[:_MAX_LINES]), *more, ""]
            counts.append(f"{pluralize(len(rows), 'incident')} {title.lower()}")
    if not lines:
        return True
    body = "\n".join([*lines, f"The data reaches {last_date}."])
    kind = "warning" if news.opened or news.unmuted else "success"
    title = f"{name}: {', '.join(counts)}"
    return bool(services.notify(body, title, notify_type=kind, body_format="text"))
