"""Gathering what the report shows."""

from typing import Any

import numpy as np
import pandas as pd

from .._chunked.execute import compute, step
from .._models.interface import Model
from .._report.fleet import HISTORY, Fleet, State
from .._report.page import LEAST_LISTED, MOST_LISTED, Findings, Reasons, render
from .latest import Latest
from .scoring import amid_context

_PICTURED_IN_AN_UPDATE = 2**16


def report_page(
    summary: dict[str, Any], model: Model, latest: Latest, alerts: pd.DataFrame
) -> bytes:
    ranking, archive, n = latest.ranking, latest.archive, len(latest.ranking.depths)
    urgent = ranking.ordered(latest.rows[ranking.flagged[latest.rows]])[: MOST_LISTED // 2]
    # To read the whole archive would take an update longer than all its other work.
    start = max(0, n - _PICTURED_IN_AN_UPDATE) if "update" in summary else 0
    pictured = np.union1d(np.arange(start, n), urgent) if start else None
    outliers = ranking.outliers()
    extra = ranking.least_deep(LEAST_LISTED, start)
    worst = outliers[outliers >= start][:MOST_LISTED]
    listed = pd.unique(np.concatenate([urgent, worst, extra[~ranking.flagged[extra]]]))
    listed = ranking.ordered(
        np.sort(listed[: int(np.clip(len(outliers), LEAST_LISTED, MOST_LISTED))])
    )
    with step("Writing the report"):
        findings = Findings(
            summary,
            model,
            model.prepare(archive.lazy() if pictured is None else archive.some(pictured)),
            pictured,
            ranking.points,
            ranking.depths,
            ranking.flagged,
            listed,
            reasons=_reasons(model, latest, listed, some=pictured is not None),
            odd_points=ranking.column("odd_point", outliers),
            dates=ranking.dates,
            table=ranking.table,
            fleet=_fleet(latest, alerts),
        )
        return render(findings).encode(errors="replace")


def _reasons(model: Model, latest: Latest, listed: np.ndarray, *, some: bool) -> Reasons:
    if not model.explains or not len(listed):
        return Reasons(None, None, None)
    if some:
        curves, wanted = amid_context(model, latest.archive, np.sort(listed))
    else:
        curves = model.prepare(latest.archive.lazy())
        wanted = np.zeros(len(curves), bool)
        wanted[listed] = True
    why, order = model.explain(curves, wanted=wanted), np.argsort(np.argsort(listed))
    parts = compute("Explaining", why.contribution, why.expected, why.view)
    return Reasons(*(None if part is None else np.nan_to_num(part[order]) for part in parts))


def _fleet(latest: Latest, alerts: pd.DataFrame) -> Fleet | None:
    attendance, periods, ranking = latest.attendance, latest.periods, latest.ranking
    if attendance is None or periods is None:
        return None
    shown = range(max(latest.due.stop - HISTORY, attendance.periods.min()), latest.due.stop)
    states = np.full((len(attendance.ids), len(shown)), State.ABSENT, np.uint8)
    silences = attendance.silences(shown.start, shown.stop - 1)
    states[silences.code, silences.period - shown.start] = State.SILENT
    within = (attendance.periods >= shown.start) & (attendance.periods < shown.stop)
    rows = attendance.rows[within]
    found = np.where(np.isnan(ranking.depths[rows]), State.UNSCORED, State.USUAL)
    states[attendance.codes[within], attendance.periods[within] - shown.start] = np.where(
        ranking.flagged[rows], State.OUTLIER, found
    )
    dates = periods.dates(np.array(shown)).astype(str).tolist()
    return Fleet(alerts, attendance.ids, dates, states, periods.timing.period)
