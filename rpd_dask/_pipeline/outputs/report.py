"""Gathering what the report shows."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from ..._base.model import Model
from ..._curves.curves import Curves
from ..._curves.grouping import are_too_many_to_hold
from ..._curves.labels import group_indices
from ..._curves.measured import measured_values, with_daily_readings
from ..._dask.blocks import Array, flatnonzero, map_rows, rows_at, take_rows
from ..._dask.execution import compute, progress_stage
from ..._engine.reference import uniform_hash
from ..._report import charts
from ..._report.fleet import HISTORY, FleetOverview, PeriodStatus
from ..._report.incidents import PICTURED_INCIDENTS, days_around, pictures
from ..._report.page import MAX_LISTED, MIN_LISTED, Reasons, ReportData, TypeExamples, render
from ..alerts.latest_data import LatestData
from ..curve_source import CurveSource
from ..folder.record import Monitoring, RunRecord, id_text
from ..scoring.ranking import Ranking
from ..scoring.scores import explain_measured, with_context

_PICTURED_IN_AN_UPDATE = 2**16
_EXAMPLES_OF_A_TYPE = 8
_SAMPLED, _SAMPLED_FROM_GROUPS, _MIN_OF_A_GROUP = 2**12, 2**18, 256


def _listed(latest: LatestData, start: int) -> np.ndarray:
    """Return the positions of the curves to show, least deep first.

    They are the latest outliers, and the worst curves from ``start`` on.
    """
    ranking = latest.ranking
    outliers, extra = ranking.outliers(), ranking.least_deep(MIN_LISTED, start)
    urgent = ranking.outliers(latest.rows)[: MAX_LISTED // 2]
    worst = outliers[outliers >= start][:MAX_LISTED]
    listed = pd.unique(np.concatenate([urgent, worst, extra[~ranking.is_flagged(extra)]]))
    listed = np.sort(listed[: int(np.clip(len(outliers), MIN_LISTED, MAX_LISTED))])
    return listed[np.argsort(ranking.column("depth", listed), kind="stable")]


def _pictured(
    model: Model, latest: LatestData, listed: np.ndarray, start: int
) -> tuple[np.ndarray, Curves, Array]:
    """Return the positions of the curves that pictures may use, those curves, and their groups."""
    ranking, archive, groups = latest.ranking, latest.archive, model.groups
    if start:
        pictured = np.union1d(
            np.arange(start, min(start + _PICTURED_IN_AN_UPDATE, ranking.n)), listed
        )
        curves = model.prepare(archive.some(pictured))
        return pictured, curves, groups.codes(curves)
    curves = archive.curves(model)
    if ranking.n <= _SAMPLED or (groups.named and not are_too_many_to_hold(ranking.n, len(groups))):
        return np.arange(ranking.n), curves, groups.codes(curves)
    if not groups.named:
        pictured = np.union1d(ranking.sample(_SAMPLED), listed)
        return pictured, curves.subset(pictured), np.zeros(len(pictured), np.int8)
    sizes = np.array(model.reference_sizes or [ranking.n / len(groups)] * len(groups))
    rates = np.append(np.maximum(_SAMPLED_FROM_GROUPS / ranking.n, _MIN_OF_A_GROUP / sizes), 0)
    codes = groups.codes(curves)[:, None]
    drawn = flatnonzero(map_rows(partial(_drawn, rates), codes, cost=1, dtype=bool))
    pictured = np.union1d(drawn, listed)
    return pictured, curves.subset(pictured), take_rows(codes, pictured)[:, 0]


def _drawn(rates: np.ndarray, codes: np.ndarray, start: int) -> np.ndarray:
    return uniform_hash(start + np.arange(len(codes))) < rates[codes[:, 0]]


def _source(pictured: int, n: int, start: int, model: Model) -> str | None:
    """Say which curves are pictured if a group's deepest may not be among them, or return None."""
    if start:
        return f"the latest {pictured:,}"
    return f"a random sample of {pictured:,}" if model.groups.named and pictured < n else None


def report_page(record: RunRecord, model: Model, latest: LatestData, alerts: pd.DataFrame) -> bytes:
    ranking = latest.ranking
    # To read the whole archive would take an update longer than all its other work.
    start = 0
    if record.update:
        start = max(0, ranking.n - len(ranking.archive.held_back) - _PICTURED_IN_AN_UPDATE)
    listed = _listed(latest, start)
    types = _types(ranking)
    needed = np.concatenate([listed, *(each.examples for each in types)])
    with progress_stage("Writing the report"):
        pictured, curves, codes = _pictured(model, latest, needed, start)
        findings = ReportData(
            record.to_json(),
            model,
            curves,
            np.asarray(compute("Reading labels", codes)[0]),
            pictured,
            among=_source(len(pictured), ranking.n, start, model),
            points=ranking.points,
            depths=ranking.column("depth", pictured),
            flagged=ranking.is_flagged(pictured),
            listed=listed,
            reasons=_reasons(model, latest, listed, some=bool(start)),
            types=types,
            overviews=_overviews(ranking),
            table=ranking.table,
            measured=partial(_measured, model, latest.archive),
            filled=partial(_rows_of, model.filled, model, latest.archive)
            if model.imputes
            else None,
            fleet=_fleet(latest, alerts),
            incidents=_open_incidents(record.monitoring, model, ranking),
        )
        return render(findings).encode(errors="replace")


def _types(ranking: Ranking) -> list[TypeExamples]:
    if ranking.types is None:
        return []
    flagged = ranking.summary.flagged
    odd_points = ranking.column("odd_point", flagged)
    described = []
    for members in group_indices(ranking.types.types, ranking.types.types.max(initial=-1) + 1):
        by_likeness = members[np.argsort(-ranking.types.cosines[members], kind="stable")]
        # They come from the more typical half, as a curve like no other must join some type.
        places = np.linspace(0, len(members) // 2, _EXAMPLES_OF_A_TYPE).astype(int)
        if len(members) <= _EXAMPLES_OF_A_TYPE:
            places = np.arange(len(members))
        examples = flagged[by_likeness[np.unique(places)]]
        point = int(np.bincount(odd_points[members]).argmax())
        described.append(TypeExamples(flagged[members], examples, point))
    return described


def _measured(model: Model, archive: CurveSource, rows: np.ndarray) -> np.ndarray:
    return _rows_of(
        attrgetter("values") if model.imputes else measured_values, model, archive, rows
    )


def _rows_of(
    values_of: Callable[[Curves], Array], model: Model, archive: CurveSource, rows: np.ndarray
) -> np.ndarray:
    if "curve" not in archive.data.dims or not len(rows):
        return rows_at(values_of(archive.curves(model)), rows)
    ordered, places = np.unique(rows, return_inverse=True)
    return rows_at(values_of(model.prepare(archive.some(ordered))), places)


def _open_incidents(
    monitoring: Monitoring | None, model: Model, ranking: Ranking
) -> list[dict[str, Any]] | None:
    """Return the open incidents, the muted last, and the first few with pictures of their id."""
    if monitoring is None:
        return None
    rows = [dict(vars(incident)) for incident in monitoring.open_incidents]
    rows.sort(key=lambda row: row["muted"])
    archive, pictured = ranking.archive, rows[:PICTURED_INCIDENTS]
    if not pictured:
        return rows
    ids = [row["ids"][0] if row["ids"] else id_text(row["id"]) for row in pictured]
    windows = [days_around(row["start"], monitoring.last_date) for row in pictured]
    shown = np.concatenate(windows)
    positions = archive.rows_between(shown.min(), shown.max())
    positions = archive.of_ids(positions[np.isin(archive.days_at(positions), shown)], ids)
    owners, days = archive.ids_at(positions), archive.days_at(positions)
    masks = [(owners == name) & np.isin(days, own) for name, own in zip(ids, windows, strict=True)]
    needed = np.any(masks, axis=0)
    curves = _rows_of(with_daily_readings, model, archive, positions[needed])
    for row, name, window, mask in zip(pictured, ids, windows, masks, strict=True):
        own = pd.DataFrame(curves[mask[needed]], days[mask]).groupby(level=0).last()
        row |= {"pictured": name, **pictures(own.reindex(window), row["start"], ranking.points)}
    return rows


def _overviews(ranking: Ranking) -> dict[str, charts.Chart]:
    summary = ranking.summary
    if not summary.n_scored:
        return {}
    across = charts.Axis.around(np.array([summary.least, summary.deepest[0]]))
    counts = ranking.histogram((across.low, across.high), charts.BINS)
    overviews = {"histogram": charts.histogram(across, counts)}
    if ranking.days is not None and len(days := ranking.days.dropna()):
        columns = (days[name].to_numpy() for name in ("least", "flagged"))
        overviews["timeline"] = charts.timeline(days.index.to_numpy("M8[D]"), *columns)
    odd_points = ranking.column("odd_point", summary.flagged)
    if (known := odd_points[odd_points >= 0]).size >= 10:
        when = np.bincount(known, minlength=len(ranking.points))
        overviews["when"] = charts.bar_chart(when, ranking.points)
    return overviews


def _reasons(model: Model, latest: LatestData, listed: np.ndarray, *, some: bool) -> Reasons:
    if not model.explains or not len(listed):
        return Reasons(None, None, None)
    if some:
        curves, wanted = with_context(model, latest.archive, np.sort(listed))
    else:
        curves, wanted = latest.archive.curves(model), np.sort(listed)
    why, order = explain_measured(model, curves, wanted), np.argsort(np.argsort(listed))
    parts = compute("Explaining", why.contribution, why.expected, why.view)
    return Reasons(*(None if part is None else np.nan_to_num(part[order]) for part in parts))


def _fleet(latest: LatestData, alerts: pd.DataFrame) -> FleetOverview | None:
    history, periods, ranking = latest.history, latest.periods, latest.ranking
    if history is None or periods is None:
        return None
    shown = range(max(latest.due.stop - HISTORY, history.periods.min()), latest.due.stop)
    states = np.full((len(history.ids), len(shown)), PeriodStatus.ABSENT, np.uint8)
    within = (history.periods >= shown.start) & (history.periods < shown.stop)
    rows = history.rows[within]
    found = np.where(np.isin(rows, ranking.unscored), PeriodStatus.UNSCORED, PeriodStatus.USUAL)
    states[history.codes[within], history.periods[within] - shown.start] = np.where(
        ranking.is_flagged(rows), PeriodStatus.OUTLIER, found
    )
    silences = latest.silences(shown)
    codes = history.ids.get_indexer(silences.id)
    states[codes[codes >= 0], silences.period[codes >= 0] - shown.start] = PeriodStatus.SILENT
    dates = periods.dates(np.array(shown)).astype(str).tolist()
    still_open = latest.monitoring.open_incidents if latest.monitoring else []
    troubled = [name for incident in still_open for name in incident.members]
    has_incident = history.ids.map(id_text).isin(troubled)
    return FleetOverview(alerts, history.ids, dates, states, periods.spec.period, has_incident)
