"""``monitor``, the one command for a scheduler; and ``mute`` and ``accept``, for people."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Iterable
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ..._errors import AlertsError, InputError
from ..._io.location import Location, PathLike
from ..._io.sources import Input, Inputs, resolve_inputs
from ..._io.store.staging import Staging
from ..._options.definitions import MonitorMethodOptions, MonitorOptions, ReadingOptions
from ..._options.keywords import accepts_options
from ..._options.option import select_options
from ..._outliers.multiview.detector import MultiViewDetector
from ..._text import suggest
from ..curve_source import CurveSource
from ..outputs.publish import mark_reported, publish_results
from ..outputs.ranking import Ranking
from ..run.checkpoints import Checkpoints
from ..run.folder import (
    METRICS,
    NOTIFIED,
    alert_scope_of,
    finished_summary,
    open_source,
    read_summary,
    require_folder,
    source_of,
)
from ..run.run import plan_run, run_stages
from .decisions import WHOLE_FLEET, Decisions, draft_json, read_json
from .incidents import id_text
from .metrics import metrics_text
from .notify import find_news, open_services, send
from .rescoring import require_window_has_refit, scores_are_current
from .update import update_stages


@accepts_options(MonitorOptions, config=True)
def monitor(
    folder: PathLike, inputs: Inputs = (), **options: Unpack[MonitorOptions]
) -> dict[str, Any]:
    """Watch meters or sensors: add the new readings, and tell of each incident once.

    The first call fits the multi-view detector to the history, and each later one scores what is
    new. It also takes over a run of that detector that :func:`run` made. Files that it has seen
    are skipped, so a scheduler can repeat the same call.

    Parameters
    ----------
    folder : path or URL
        For the results, among them ``incidents.csv`` and ``report.html``.
    inputs : path, URL, glob, DataFrame or xarray object, or a list of them
        As for :func:`ingest`. They must give one curve a day for each id.
    **options

    Returns
    -------
    dict
        The content of ``summary.json``, whose ``incidents`` are as from
        :meth:`MultiViewDetector.incidents`. ``opened`` and ``closed`` have the news of this call.

    Raises
    ------
    AlertsError
        With ``fail_on_alerts``, if an incident has opened that is not muted.
    OSError
        If the message was not delivered. The results are published, and the next call sends it.

    Examples
    --------
    >>> import tempfile, rpd_dask as rpd
    >>> curves = rpd.datasets.bike_network(n_stations=2, n_days=60, n_faults=0)
    >>> curves[-1] = 0
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     first = rpd.monitor(folder, curves[:-2])
    ...     (incident,) = rpd.monitor(folder, curves[-2:])["opened"]
    >>> incident["id"], incident["kind"]
    ('S002', 'dead')
    """
    require_window_has_refit(options)
    services, place = open_services(options.get("notify")), Location.parse(folder)
    sources = resolve_inputs(inputs, allow_empty=bool(options.get("allow_empty")))
    require_folder(place)
    if not sources and not place.exists():
        raise InputError(f"{place} holds no run yet, so the first call needs the history as input.")
    with Staging.inside(place) as staging:
        checkpoints = Checkpoints(staging, finds_incidents=True)
        if read_summary(place):
            summary, _ = update_stages(checkpoints, sources, options, MonitorMethodOptions)
        else:
            summary = _first_run(checkpoints, sources, options)
        mark_reported(staging, summary, fail=False)
        ledger = read_json(place / NOTIFIED)
        news = find_news(summary, ledger)
        is_sent = services is not None and send(services, news, place.name, summary["last_date"])
        # A call without a URL leaves an undelivered message to the next that has one.
        undelivered = not is_sent and (services is not None or bool(ledger.get("undelivered")))
        last = Checkpoints(staging)
        waiting = {"date": summary["last_date"], "open": []} | ledger | {"undelivered": True}
        draft_json(last, NOTIFIED, waiting if undelivered else news.ledger)
        staging.draft(METRICS).write(metrics_text(summary, news, undelivered=undelivered))
        staging.publish(last.plan | {METRICS: "replace"})
    if undelivered and services is not None:
        raise ConnectionError(
            "the message was not delivered. The results are published, and the next call sends it."
        )
    summary |= {"opened": news.opened, "closed": news.closed}
    if options.get("fail_on_alerts") and news.opened:
        raise AlertsError(summary)
    return summary


def _first_run(
    checkpoints: Checkpoints, sources: list[Input], options: MonitorOptions
) -> dict[str, Any]:
    detector = MultiViewDetector(**select_options(MonitorMethodOptions, options))
    plan = plan_run(
        sources, checkpoints.staging.folder, detector, select_options(ReadingOptions, options)
    )
    return run_stages(checkpoints, plan._replace(in_place=None))


def mute(
    folder: PathLike,
    id: object,
    until: str | datetime.date | None = None,
    *,
    off: bool = False,
) -> dict[str, Any]:
    """Keep an id's incidents out of the messages and exit codes of :func:`monitor`.

    They are still found and listed, marked as ``muted``.

    Parameters
    ----------
    folder : path or URL
        The output of :func:`monitor`.
    id : str, or a list of them
        An empty one stands for the incidents of the whole fleet, or of a single series.
    until : date, or text such as "2024-03-31", optional
        The last day of the data for which it holds. By default, it holds for good.
    off : bool, default False
        End the muting instead.

    Returns
    -------
    dict
        The content of ``summary.json``, in which ``muted`` has each muted id and its last day.

    Examples
    --------
    >>> import tempfile, rpd_dask as rpd
    >>> curves = rpd.datasets.bike_network(n_stations=2, n_days=60)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     first = rpd.monitor(folder, curves)
    ...     rpd.mute(folder, id="S001", until="2024-03-31")["muted"]
    {'S001': '2024-03-31'}
    """
    if off and until is not None:
        raise InputError("--off ends the muting now, and takes no --until.")
    last = None if until is None else _date_text(until)

    def decide(decisions: Decisions, summary: dict[str, Any], name: str) -> None:
        if not off:
            decisions.muted[name] = last
        elif decisions.muted.pop(name, False) is False:
            raise InputError(f"{name!r} is not muted. {suggest(name, decisions.muted)}")

    return _decide(folder, id, decide)


def _date_text(until: str | datetime.date) -> str:
    try:
        if isinstance(until, str) and not re.match(r"\d{4}-\d\d-\d\d", until):
            raise ValueError(until)
        return pd.Timestamp(until).date().isoformat()
    except (ValueError, TypeError):
        raise InputError(f"--until takes a date such as 2024-03-31, not {until!r}.") from None


def accept(folder: PathLike, id: object) -> dict[str, Any]:
    """Close an id's open incidents, and take its present state as its new normal.

    That suits a new tenant, or a meter that is gone for good.

    Parameters
    ----------
    folder : path or URL
        The output of :func:`monitor`.
    id : str, or a list of them
        An empty one stands for the incidents of the whole fleet, or of a single series.

    Returns
    -------
    dict
        The content of ``summary.json``.

    Examples
    --------
    >>> import tempfile, rpd_dask as rpd
    >>> curves = rpd.datasets.bike_network(n_stations=2, n_days=60, n_faults=0)
    >>> curves[-9::2] = 0
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     before = rpd.monitor(folder, curves)["n_open_incidents"]
    ...     before, rpd.accept(folder, id="S002")["n_open_incidents"]
    (1, 0)
    """

    def decide(decisions: Decisions, summary: dict[str, Any], name: str) -> None:
        rows = [row for row in summary["incidents"] if row["closed"] is None]
        own = [row for row in rows if name == id_text(row["id"]) or name in row["ids"]]
        # Repeating the command, as after a crash, is no mistake.
        if not own and summary["last_date"] not in decisions.accepted.get(name, ()):
            raise InputError(f"{name!r} has no open incident, so there is nothing to accept.")
        members = [each for row in own for each in row["ids"]] if name == WHOLE_FLEET else []
        for each in {name, *members}:
            dates = {*decisions.accepted.get(each, ()), summary["last_date"]}
            decisions.accepted[each] = sorted(dates)

    return _decide(folder, id, decide)


def _decide(
    folder: PathLike, id: object, decide: Callable[[Decisions, dict[str, Any], str], None]
) -> dict[str, Any]:
    """Note a decision on each id, and publish the incidents as they then are."""
    ids = list(map(id_text, [id] if isinstance(id, str) or not isinstance(id, Iterable) else id))
    with Staging.for_run(place := Location.parse(folder)) as staging:
        summary, checkpoints = finished_summary(place), Checkpoints(staging, finds_incidents=True)
        if "incidents" not in summary or not scores_are_current(place, summary):
            raise InputError(
                f"{place} has no current incidents. Call rpd-dask monitor on it first."
            )
        archive = open_source(source_of(place, summary), summary).with_labels_in_memory()
        _require_known(ids, archive)
        decisions = Decisions.read(checkpoints)
        for name in dict.fromkeys(ids):
            decide(decisions, summary, name)
        decisions.draft(checkpoints)
        kept = ("ingested", "options", "update", "source", "reproduce", "not_reproducible")
        details = {key: summary[key] for key in kept if key in summary}
        ranking, scope = Ranking(checkpoints.scores(), archive), alert_scope_of(summary)
        return publish_results(checkpoints, ranking, details, scope, mark_unreported=False) | {
            "warnings": []
        }


def _require_known(ids: list[str], archive: CurveSource) -> None:
    if named := [name for name in ids if name != WHOLE_FLEET]:
        if "id" not in archive.data.coords:
            raise InputError("This run has a single series, whose id is empty: give --id ''.")
        known = set(archive.ids_at(archive.rows_of_ids(np.array(named, object))))
        for name in (name for name in named if name not in known):
            others = pd.unique(archive.ids_at(archive.rows_after(-np.inf)[-(2**18) :]))
            raise InputError(f"This run has no id {name!r}. {suggest(name, others)}")
