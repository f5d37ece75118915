"""``mute``, ``accept`` and ``--closures``, by which people tell what they know of their ids."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from ..._dask.resources import slices
from ..._errors import InputError
from ..._io.closures import read_closures
from ..._io.location import Location, PathLike
from ..._io.periods import Duration, date_text, day_number
from ..._io.store.staging import Staging
from ..._options.definitions import MonitorOptions, ReadingOptions
from ..._options.option import select_options
from ..._text import format_names, suggest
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
    id: object = (),
    until: str | datetime.date | None = None,
    *,
    match: str | Sequence[str] | None = None,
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
    match : str, or a list of them, optional
        A pattern such as ``"gas-*"``, for all the ids that match it now.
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

    def concerns(decisions: Decisions, monitoring: Monitoring, archive: CurveSource) -> set[str]:
        return set(decisions.muted) if off else _known_ids(archive)

    among = "muted id" if off else "id"
    return _decide(folder, _Chosen(id, match, concerns, among), decide, wait)


def accept(
    folder: PathLike,
    id: object = (),
    *,
    match: str | Sequence[str] | None = None,
    wait: Duration = None,
) -> dict[str, Any]:
    """Close an id's open incidents, and take its present state as its new normal.

    That suits a new tenant, or a meter that is gone for good.

    Parameters
    ----------
    folder : path or URL
        The output of :func:`monitor`.
    id : str, or a list of them
        An empty one stands for the incidents of the whole fleet, or of a single series.
    match : str, or a list of them, optional
        A pattern such as ``"gas-*"``, for all the ids that match it and have an open incident.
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

    def concerns(decisions: Decisions, monitoring: Monitoring, archive: CurveSource) -> set[str]:
        done = {name for name, days in decisions.accepted.items() if monitoring.last_date in days}
        return done.union(*(incident.members for incident in monitoring.open_incidents))

    return _decide(folder, _Chosen(id, match, concerns, "id with an open incident"), decide, wait)


@dataclass(frozen=True)
class _Chosen:
    """The ids that a command names, and its patterns with the ids that those may match."""

    id: object
    match: str | Sequence[str] | None
    candidates: Callable[[Decisions, Monitoring, CurveSource], set[str]]
    words: str  # For one of the candidates.

    def ids(self, decisions: Decisions, monitoring: Monitoring, archive: CurveSource) -> list[str]:
        ids = list(map(id_text, _as_list(self.id)))
        _require_known(ids, archive)
        patterns = _as_list(() if self.match is None else self.match)
        candidates = self.candidates(decisions, monitoring, archive) if patterns else set()
        for pattern in map(str, patterns):
            matches = [name for name in candidates - {WHOLE_FLEET} if fnmatchcase(name, pattern)]
            if not matches:
                raise InputError(f"No {self.words} matches {pattern!r}. Letter case counts.")
            ids += sorted(matches)
        return list(dict.fromkeys(ids))


def _as_list(given: object) -> list[object]:
    return [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)


def _decide(
    folder: PathLike,
    chosen: _Chosen,
    decide: Callable[[Decisions, Monitoring, str], None],
    wait: Duration,
) -> dict[str, Any]:
    """Note a decision on each id, and publish the incidents as they then are."""
    if isinstance(chosen.id, tuple) and not chosen.id and not chosen.match:
        raise InputError("Name the ids, with --id or with --match.")

    def append(drafts: Drafts) -> Appended:
        earlier = drafts.finished
        if earlier.monitoring is None or not scores_are_current(drafts.folder, earlier.provenance):
            raise InputError(
                f"{drafts.folder} has no current incidents. Call rpd-dask monitor on it first."
            )
        source = source_of(drafts.folder, earlier.provenance)
        archive = open_source(source, earlier.provenance)
        decisions = Decisions.read(drafts)
        for name in chosen.ids(decisions, earlier.monitoring, archive):
            decide(decisions, earlier.monitoring, name)
        decisions.draft(drafts)
        return Appended(archive, earlier.provenance)

    def score(drafts: Drafts, archive: CurveSource) -> Scored:
        ranking = Ranking(drafts.scores(), archive)
        return Scored(ranking, drafts.finished.alert_scope, drafts.finished.update, keeps_list=True)

    with Staging.for_run(Location.parse(folder), wait) as staging:
        record = run_steps(Drafts(staging), append, score)
    return replace(record, warnings=[]).to_json()


def _known_ids(archive: CurveSource, wanted: set[str] | None = None) -> set[str]:
    """Return the ids of a run; or, as soon as they include the wanted ones, those found so far."""
    known: set[str] = set()
    for part in reversed(slices(len(archive.data), _LABELS_PER_BATCH)):  # Most ids are recent.
        if wanted is not None and wanted <= known:
            break
        known.update(archive.ids_at(np.arange(part.start, part.stop)))
    return known


def _require_known(ids: list[str], archive: CurveSource) -> None:
    wanted = set(ids) - {WHOLE_FLEET}
    if wanted and "id" not in archive.data.coords:
        raise InputError("This run has a single series, whose id is empty: give --id ''.")
    known = _known_ids(archive, wanted)
    for name in sorted(wanted - known):
        raise InputError(f"This run has no id {name!r}. {suggest(name, sorted(known))}")


def draft_closures(drafts: Drafts, options: MonitorOptions) -> set[str]:
    """Remember the closures of this call, if they are new, and then return the ids in them."""
    if (given := options.get("closures")) is None:
        return set()
    stored = drafts.earlier.provenance.options if drafts.earlier else ReadingOptions()
    closures = read_closures(given, stored | select_options(ReadingOptions, options))
    decisions = Decisions.read(drafts)
    if closures == decisions.closures:
        return set()
    replace(decisions, closures=closures).draft(drafts)
    return {closure.id for closure in closures} - {WHOLE_FLEET}


def unknown_closure_warnings(ids: set[str], archive: CurveSource) -> list[str]:
    if not (unknown := ids - _known_ids(archive, ids)):
        return []
    return [f"--closures names ids that this run does not have: {format_names(sorted(unknown))}."]
