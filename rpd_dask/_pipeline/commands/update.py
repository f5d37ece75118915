"""``update``: adding new data to a run, and scoring only what is new."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from ..._io.arrays.files import Source, name_of
from ..._io.ingest import write_curves
from ..._io.location import Location, PathLike
from ..._io.restatement import Restatement
from ..._io.sources import Input, Inputs, list_sources, with_digests
from ..._io.store.format import store_attributes
from ..._io.store.staging import CURVES, SCORES, Staging
from ..._io.writing.seen_inputs import has_changed_file
from ..._options.definitions import ReadingOptions, ThresholdOptions, UpdateOptions
from ..._options.keywords import accepts_options
from ..._options.option import select_options
from ..._outliers.multiview.updates import require_incidents
from ..alerts.latest_data import merge_scopes
from ..alerts.unreported import has_unreported_alerts
from ..curve_source import CurveSource
from ..driver import Appended, run_steps
from ..estimators import work_fingerprint
from ..folder.drafts import Drafts
from ..folder.layout import EVENTS, open_source, own_store
from ..folder.record import AlertScope, RunRecord, UpdateCounts
from ..outputs.advice import far_ahead_warnings, holidays_warnings
from ..outputs.reproduce import not_reproducible, with_update_command
from ..outputs.results import Scored
from ..scoring.drift import drift_warnings, few_ids_are_flagged
from ..scoring.fitting import refit, require_same_method, require_window_has_refit, with_method
from ..scoring.ranking import Ranking
from ..scoring.rescoring import Changes, changes_since, score_stale, scores_are_current
from .as_of import as_of_day, with_as_of
from .run import fail_on_alerts

_NO_FILES = "There are no files. The alerts are the earlier ones."


@accepts_options(UpdateOptions, config=True)
def update(
    folder: PathLike, inputs: Inputs = (), **options: Unpack[UpdateOptions]
) -> dict[str, Any]:
    """Add inputs to a run, and score the new or changed curves against its model and threshold.

    A new group, such as a new meter, is fitted once it has enough curves. Repeating a call
    changes nothing, and gives the same alerts. Give reading options only where these inputs
    differ from the run's, such as in ``date_order``.

    Parameters
    ----------
    folder : path or URL
        The output of :func:`run`.
    inputs : path, URL, glob, DataFrame or xarray object, or a list of them, optional
        Read with the run's own options. Without inputs, curves that were appended to the
        run's store are scored.
    **options

    Returns
    -------
    dict
        The content of ``summary.json``, in which ``update`` tells what this call did, and
        ``alerts`` lists the outliers, the silent ids and the unscored curves of the latest data.

    Raises
    ------
    AlertsError
        With ``fail_on_alerts``, if there are alerts.

    Examples
    --------
    >>> import tempfile, rpd_dask as rpd
    >>> curves = rpd.datasets.bike_network(n_stations=2, n_days=60)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     first = rpd.run(curves[:-2], folder)
    ...     rpd.update(folder, curves[-2:])["update"]["curves_scored"]
    2
    """
    steps = plan_update(inputs, options, ThresholdOptions)
    with Staging.for_run(Location.parse(folder), options.get("wait")) as staging:
        drafts = Drafts(staging)
        is_owed = has_unreported_alerts(drafts)

        def notify(drafts: Drafts, record: RunRecord) -> None:
            may_fail = is_owed or not steps.found_no_files(drafts)
            fail_on_alerts(may_fail and bool(options.get("fail_on_alerts")), drafts, record)

        return steps.summary(drafts, run_steps(drafts, steps.append, steps.score, notify))


def plan_update(inputs: Inputs, options: UpdateOptions, method: type) -> Update:
    """Refuse bad options and absent files, before anything waits or is written."""
    require_window_has_refit(options)
    as_of_day(options)
    sources = list_sources(inputs, allow_empty=bool(options.get("allow_empty")))
    if restated := Restatement.from_options(options):
        restated.require_rows(len(sources))
    return Update(sources, options, method)


@dataclass(frozen=True)
class Update:
    """The steps that add to a finished run."""

    sources: list[Source]
    options: UpdateOptions
    method: type  # The table of the options that change the model.

    def append(self, drafts: Drafts) -> Appended:
        """Return the run's curves with the inputs added, as a draft if that changes them."""
        provenance = drafts.finished.provenance
        if drafts.monitored:
            require_incidents(drafts.model)
        if not self.options.get("refit"):
            require_same_method(drafts, self.method, self.options)
        base = own_store(drafts.folder, provenance)
        stored = store_attributes(base)
        inputs = with_digests(self.sources, stored)
        read = []
        if self._write_patch(drafts, base, inputs):
            archive = open_source(drafts.staging.draft(CURVES), provenance, base)
            names = set(archive.attributes["input"]["files"])
            read = [item for item in inputs if name_of(item.source) in names]
        else:
            archive = open_source(base, provenance)
        if not scores_are_current(drafts.folder, provenance):
            reason = "Its curves or its model were changed outside run and update."
            provenance = not_reproducible(provenance, reason)
        if any(has_changed_file(stored, item) for item in read):
            provenance = not_reproducible(provenance, "A file has changed since it was read.")
        if CURVES in drafts.plan:
            provenance = replace(provenance, source=CURVES)
        provenance = with_update_command(provenance, read, self.options, drafts.monitored)
        return with_as_of(drafts, archive, provenance, self.options)

    def _write_patch(self, drafts: Drafts, base: Location, inputs: list[Input]) -> bool:
        """Draft what the inputs add to the store, and tell whether they add anything."""
        reading = select_options(ReadingOptions, self.options)
        stored = store_attributes(base)
        draft = drafts.staging.draft(CURVES)
        digests = [item.digest for item in inputs]
        restated = Restatement.from_options(self.options)
        stamp = work_fingerprint(stored["origin"], stored["digests"], digests, reading, restated)
        is_drafted = store_attributes(draft).get("fingerprint") == stamp
        if not is_drafted and not write_curves(inputs, reading, draft, base, stamp, restated):
            return False
        drafts.plan[CURVES] = "patch"
        if base != drafts.folder / CURVES:  # Copy, and leave the original as it is.
            for name in set(base.files()) - set(draft.files()):
                (draft / name).write((base / name).read())
            drafts.plan[CURVES] = "replace"
        return True

    def score(self, drafts: Drafts, archive: CurveSource) -> Scored | None:
        published = store_attributes(drafts.folder / SCORES)
        is_same_store = published.get("origin") == archive.attributes["origin"]
        changes = changes_since(archive.store, published)
        rows = np.empty(0, np.intp)
        refits = bool(self.options.get("refit"))
        advice = []
        if refits:
            detector = with_method(drafts.model.estimator, self.method, self.options)
            refit(drafts, detector, archive, self.options.get("window"))
            if self.options.get("holidays"):
                advice = holidays_warnings(detector)
        else:
            rows = score_stale(drafts, archive, published, changes)
        if not drafts.plan and _is_up_to_date(drafts, archive):
            return None
        ranking = Ranking(drafts.scores(), archive)
        drift = []
        if len(rows) and not (drafts.monitored and few_ids_are_flagged(ranking, rows)):
            drift = drift_warnings(ranking, rows)
        counts = UpdateCounts(len(rows), int(ranking.is_flagged(rows).sum()), refits, bool(drift))
        if refits and drafts.plan:
            counts = UpdateCounts(ranking.n, len(ranking.outliers()), refit=True)
        is_patch = drafts.plan.get(SCORES) == "patch" and not changes.removal
        return Scored(
            ranking,
            scope=_alert_scope(drafts, archive, published, changes) if is_same_store else None,
            update=counts,
            first_changed=changes.first_day(archive),
            rescored=rows,
            keeps_list=is_patch and scores_are_current(drafts.folder, drafts.finished.provenance),
            warnings=[*advice, *drift, *far_ahead_warnings(archive, changes.rows)],
        )

    def found_no_files(self, drafts: Drafts) -> bool:
        """Tell whether this was a night without files, which the options allow."""
        return not self.sources and not drafts.plan and bool(self.options.get("allow_empty"))

    def summary(self, drafts: Drafts, record: RunRecord) -> dict[str, Any]:
        if self.found_no_files(drafts):
            record = replace(record, warnings=[_NO_FILES])
        return record.to_json()


def _is_up_to_date(drafts: Drafts, archive: CurveSource) -> bool:
    """Tell whether the folder has all that this release writes, and for the same last date."""
    earlier = drafts.finished
    if drafts.monitored and not (earlier.monitoring and (drafts.folder / EVENTS).exists()):
        return False
    if earlier.alerts is None:
        return False
    last = archive.periods.last if archive.periods else None
    return archive.as_of is None or earlier.alerts.latest.get("period") == last


def _alert_scope(
    drafts: Drafts, archive: CurveSource, published: dict[str, Any], changes: Changes
) -> AlertScope | None:
    """Return the new curves and days, and any whose alerts are owed; with none, as before."""
    earlier = drafts.finished.alerts
    before = earlier.latest.get("period") if earlier else None
    periods = archive.periods
    newly_due = np.arange(0)
    if periods and periods.as_of is not None and before is not None:
        newly_due = np.arange(before + 1, periods.last + 1)
    if not len(changes.rows) and not len(newly_due):
        return drafts.finished.alert_scope
    owed = set(earlier.latest["put_off"] if earlier else ())
    if published.get("interim"):
        owed.add(published["interim"])
    scope = AlertScope(after_revision=published["revision"], dates=sorted(owed), first=False)
    if periods and len(newly_due):
        scope["dates"] = sorted({*owed, *periods.dates(newly_due).astype(str).tolist()})
        scope["after"] = int(newly_due[0]) - 1 - bool(owed)
    if earlier and has_unreported_alerts(drafts):
        return merge_scopes(earlier.latest["scope"], scope)
    return scope
