"""Drafting all the files that people and programs read, from the scores of a run."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..._io.export import records, require_free_table, write_table
from ..alerts.latest_data import LatestData
from ..alerts.table import KINDS, alert_warnings, alerts_of
from ..folder.drafts import Drafts
from ..folder.layout import ALERTS, METRICS, REPORT, SUMMARY, json_bytes
from ..folder.record import (
    Alerts,
    AlertScope,
    Latest,
    Monitoring,
    Provenance,
    RunRecord,
    UpdateCounts,
)
from ..monitoring.metrics import CallGauges, metrics_text
from ..scoring.ranking import Ranking, with_short_scores
from .outlier_list import draft_outlier_list
from .report import report_page
from .summary import summarize, unscored_warnings

_MAX_ALERTS_IN_JSON = 100_000


def _no_rows() -> np.ndarray:
    return np.empty(0, np.intp)


@dataclass(frozen=True)
class Scored:
    """A run's scores, once they are up to date, and what the outputs should say of them."""

    ranking: Ranking
    scope: AlertScope | None = None  # By default, the last period.
    update: UpdateCounts | None = None
    first_changed: float = np.inf  # The first day whose readings have changed.
    rescored: np.ndarray = field(default_factory=_no_rows)  # The rows in a patch of the scores.
    keeps_list: bool = False  # Whether outliers.csv holds for all other rows.
    warnings: Sequence[str] = ()
    suggestion: str | None = None


def draft_outputs(
    drafts: Drafts, provenance: Provenance, scored: Scored, monitoring: Monitoring | None
) -> RunRecord:
    """Draft the lists, the report and the metrics, and last of all the summary."""
    ranking = scored.ranking
    model = drafts.model
    require_free_table(drafts.folder / ALERTS, "reason")
    ranking.sort_outliers(model)
    checksum = draft_outlier_list(drafts, ranking, scored.rescored if scored.keeps_list else None)
    latest = LatestData(ranking, scored.scope, monitoring)
    table = alerts_of(latest, model)
    write_table([with_short_scores(table)], drafts.new(ALERTS))
    for_next = Latest(scope=latest.scope, put_off=latest.postponed, checksum=checksum)
    if latest.periods:
        for_next["period"] = latest.periods.last
    alerts = Alerts(
        latest=for_next,
        n_alerts=len(table),
        alert_counts={kind: int((table.kind == kind).sum()) for kind in KINDS},
        alerts=records(table[:_MAX_ALERTS_IN_JSON]),
    )
    findings = summarize(ranking, model)
    warnings = [*ranking.archive.warnings, *scored.warnings]
    if scored.update:
        warnings += alert_warnings(table)
    if scored.update is None or scored.update.refit:
        warnings += unscored_warnings(findings, ranking, model)
    record = RunRecord(
        findings, provenance, alerts, monitoring, scored.update, scored.suggestion, warnings
    )
    drafts.new(REPORT).write(report_page(record, model, latest, table))
    if monitoring:
        metrics = metrics_text(drafts.folder, record, CallGauges.read(drafts.folder))
        drafts.new(METRICS).write(metrics)
    drafts.new(SUMMARY).write(json_bytes(record.to_json()))
    return record
