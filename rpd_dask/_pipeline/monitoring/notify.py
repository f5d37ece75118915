"""Delivering the news through Apprise, and moving the cursor once it has arrived."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ..._errors import InputError
from ..._io.store.format import fingerprint
from ..folder.drafts import Drafts
from ..folder.layout import EVENTS, METRICS, NOTIFIED
from ..folder.record import RunRecord
from .events import EventLog
from .message import bodies_of, title_of
from .metrics import CallGauges, metrics_text
from .news import News, NewsFilter, Notified, find_news

if TYPE_CHECKING:
    from apprise import NotifyBase

ENVIRONMENT_VARIABLE = "RPD_DASK_NOTIFY"
_READ_TIMEOUT = 30.0  # Seconds. After Apprise's 4, a slow service would get every message again.
_MARGIN = 20  # Characters that a service may put between the title and the body.
_MAX_FAILURES = 2  # Calls after which the message itself is suspected, whatever the answer.
_STATUS = re.compile(r"\b(?:error|status|code)[=: ]+([45]\d\d)\b", re.IGNORECASE)
_UNAUTHORIZED = 401
_BUSY = (408, 425, 429)


@dataclass(frozen=True)
class Delivery:
    """The news of a call, and how its messages fared."""

    news: News
    failures: list[str] = field(default_factory=list)  # A sentence for each service.
    warnings: list[str] = field(default_factory=list)


@contextmanager
def _quiet_apprise() -> Iterator[None]:
    """Keep Apprise's log, which quotes parts of URLs, from the program's own handlers."""
    logger = logging.getLogger("apprise")
    propagates = logger.propagate
    logger.propagate = False
    try:
        yield
    finally:
        logger.propagate = propagates


def open_services(urls: Sequence[str] | str | None) -> dict[str, NotifyBase]:
    """Return the services, each under a name that may be stored. No error quotes a URL."""
    if not urls:
        urls = os.environ.get(ENVIRONMENT_VARIABLE, "")
    if isinstance(urls, str):
        urls = [urls]
    if not (urls := [url for url in urls if url.strip()]):
        return {}
    try:
        import apprise
    except ImportError:
        raise InputError("--notify needs Apprise: pip install 'rpd-dask[notify]'.") from None
    loaded = apprise.Apprise()
    with _quiet_apprise():
        if not all(loaded.add(url) for url in urls):
            raise InputError(
                "Apprise does not know the URL for --notify. Give one such as mailtos://…, "
                "slack://… or, for a plain webhook, jsons://host/path."
            )
    services: dict[str, NotifyBase] = {}
    for service in loaded:
        if not any("rto=" in url for url in urls):
            service.socket_read_timeout = max(service.socket_read_timeout, _READ_TIMEOUT)
        name = fingerprint(service.url(privacy=True))[:8]
        while name in services:  # They differ only in their secrets.
            name += "+"
        services[name] = service
    return services


def deliver(
    drafts: Drafts, record: RunRecord, services: dict[str, NotifyBase], wanted: NewsFilter
) -> Delivery:
    """Tell each service the published events after its cursor, and note how far each has come."""
    assert record.monitoring is not None
    folder = drafts.folder
    log = EventLog.read(folder / EVENTS)
    notified = Notified.read(folder / NOTIFIED)
    delivery = Delivery(find_news(log, notified.cursor, record.monitoring, wanted))
    for name, service in services.items():
        news = find_news(log, notified.ahead.get(name, notified.cursor), record.monitoring, wanted)
        if (title := title_of(news, folder.name)) is None:
            continue
        bodies = list(bodies_of(news, record.monitoring.last_date))
        if _send(service, title, bodies, news, notified.failures, delivery):
            notified.ahead[name] = news.cursor
            drafts.staging.lock.confirm()
            notified.write(folder / NOTIFIED)
    if delivery.failures:
        notified.failures += 1
    elif services or not notified.failures:  # Else it is left to the next call that has a URL.
        notified = Notified(delivery.news.cursor)
    notified.date = record.monitoring.last_date
    drafts.staging.lock.confirm()
    notified.write(folder / NOTIFIED)
    gauges = CallGauges.of_call(delivery.news, undelivered=bool(notified.failures))
    (folder / METRICS).write(metrics_text(folder, record, gauges))
    return delivery


def _send(
    service: NotifyBase,
    title: str,
    bodies: list[str],
    news: News,
    failures: int,
    delivery: Delivery,
) -> bool:
    """Send the fullest body that fits, or the shortest if that is refused. Tell if one arrived."""
    kind = "warning" if news.is_alarming or news.unmuted else "success"
    body = next((body for body in bodies if _fits(service, title, body)), bodies[-1])
    is_sent, status = _post(service, title, body, kind)
    if is_sent:
        return True
    is_refused = 400 <= status < 500 and status not in _BUSY
    if is_refused:
        problem = f"The {service.service_name} service refused the message, with status {status}."
    elif status:
        problem = f"The {service.service_name} service is down or busy, with status {status}."
    else:
        problem = f"The {service.service_name} service could not be reached, or did not take it."
    suspects_message = (is_refused and status != _UNAUTHORIZED) or failures >= _MAX_FAILURES
    if suspects_message and body != bodies[-1] and _post(service, title, bodies[-1], kind)[0]:
        delivery.warnings.append(f"{problem} It took a short one, which only counts the news.")
        return True
    delivery.failures.append(f"{problem} Check its URL and token." if is_refused else problem)
    return False


def _fits(service: NotifyBase, title: str, body: str) -> bool:
    from apprise.conversion import convert_between

    if service.overflow_mode == "split":  # The user has asked for several messages.
        return True
    sent = convert_between("text", service.resolve_format("text"), body)
    has_lines = not 0 < service.body_max_line_count < len(body.splitlines()) + 1
    return has_lines and len(title) + len(sent) + _MARGIN <= service.body_maxlen


def _post(service: NotifyBase, title: str, body: str, kind: str) -> tuple[bool, int]:
    """Return whether the message arrived and, if not, the HTTP status, or 0 for none."""
    import apprise

    with _quiet_apprise():
        result = apprise.Apprise(service).notify(body, title, notify_type=kind, body_format="text")
    statuses = [match[1] for entry in result.logs() if (match := _STATUS.search(entry.message))]
    return bool(result), int(statuses[-1]) if statuses else 0
