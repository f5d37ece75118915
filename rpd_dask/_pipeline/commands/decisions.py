"""``mute`` and ``accept``, by which people answer an incident."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._dask.resources import slices
from ..._errors import InputError
from ..._io.location import Location, PathLike
from ..._io.periods import Duration, date_text, day_number
from ..._io.store.staging import Staging
from ..._text import suggest
from ..curve_source import CurveSource
from ..driver import Appended, run_steps
from ..folder.decisions import Decisions
from ..folder.drafts import Drafts
from ..folder.layout import open_source, source_of
from ..folder.record import WHOLE_FLEET, Monitoring, id_text
from ..outputs.results import Scored
from ..scoring.ranking import Ranking
from ..scoring.rescoring import scores_are_current

_LABELS_PER_BATCH = 2**17


def mute(
    folder: PathLike,
    id: object,
    until: str | datetime.date | None = None,
    *,
    off: bool = False,
    wait: Duration = None,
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
    wait : str or timedelta, optional
        As for :func:`monitor`.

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
    last = None if until is None else date_text(day_number(until, "--until"))

    def decide(decisions: Decisions, monitoring: Monitoring, name: str) -> None:
        if not off:
            decisions.muted[name] = last
        elif decisions.muted.pop(name, False) is False:
            raise InputError(f"{name!r} is not muted. {suggest(name, decisions.muted)}")

    return _decide(folder, id, decide, wait)


def accept(folder: PathLike, id: object, *, wait: Duration = None) -> dict[str, Any]:
    """Close an id's open incidents, and take its present state as its new normal.

    That suits a new tenant, or a meter that is gone for good.

    Parameters
    ----------
    folder : path or URL
        The output of :func:`monitor`.
    id : str, or a list of them
        An empty one stands for the incidents of the whole fleet, or of a single series.
    wait : str or timedelta, optional
        As for :func:`monitor`.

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

    def decide(decisions: Decisions, monitoring: Monitoring, name: str) -> None:
        incidents = [
            incident
            for incident in monitoring.open_incidents
            if name == id_text(incident.id) or name in incident.ids
        ]
        # Repeating the command, as after a crash, is no mistake.
        if not incidents and monitoring.last_date not in decisions.accepted.get(name, ()):
            raise InputError(f"{name!r} has no open incident, so there is nothing to accept.")
        names = {name}
        if name == WHOLE_FLEET:
            names.update(member for incident in incidents for member in incident.ids)
        for member in sorted(names):
            dates = {*decisions.accepted.get(member, ()), monitoring.last_date}
            decisions.accepted[member] = sorted(dates)

    return _decide(folder, id, decide, wait)


def _decide(
    folder: PathLike,
    id: object,
    decide: Callable[[Decisions, Monitoring, str], None],
    wait: Duration,
) -> dict[str, Any]:
    """Note a decision on each id, and publish the incidents as they then are."""
    given = [id] if isinstance(id, str) or not isinstance(id, Iterable) else id
    ids = list(dict.fromkeys(map(id_text, given)))

    def append(drafts: Drafts) -> Appended:
        earlier = drafts.finished
        if earlier.monitoring is None or not scores_are_current(drafts.folder, earlier.provenance):
            raise InputError(
                f"{drafts.folder} has no current incidents. Call rpd-dask monitor on it first."
            )
        source = source_of(drafts.folder, earlier.provenance)
        archive = open_source(source, earlier.provenance)
        _require_known(ids, archive)
        decisions = Decisions.read(drafts)
        for name in ids:
            decide(decisions, earlier.monitoring, name)
        decisions.draft(drafts)
        return Appended(archive, earlier.provenance)

    def score(drafts: Drafts, archive: CurveSource) -> Scored:
        ranking = Ranking(drafts.scores(), archive)
        return Scored(ranking, drafts.finished.alert_scope, drafts.finished.update, keeps_list=True)

    with Staging.for_run(Location.parse(folder), wait) as staging:
        record = run_steps(Drafts(staging), append, score)
    return replace(record, warnings=[]).to_json()


def _require_known(ids: list[str], archive: CurveSource) -> None:
    unknown = set(ids) - {WHOLE_FLEET}
    if unknown and "id" not in archive.data.coords:
        raise InputError("This run has a single series, whose id is empty: give --id ''.")
    known: set[str] = set()
    for part in reversed(slices(len(archive.data), _LABELS_PER_BATCH)):  # Most ids are recent.
        if not unknown - known:
            return
        known.update(archive.ids_at(np.arange(part.start, part.stop)))
    for name in sorted(unknown - known):
        raise InputError(f"This run has no id {name!r}. {suggest(name, sorted(known))}")
