"""``run``: inputs in, a folder of results out."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any, Unpack

from ..._base.saving import require_saveable
from ..._curves.ids_and_dates import require_region
from ..._errors import AlertsError, InputError, StoreError
from ..._io.ingest import require_replaceable, with_implied_options, with_names, write_curves
from ..._io.location import Location, PathLike
from ..._io.options import resolve_options
from ..._io.restatement import Restatement
from ..._io.sources import Input, Inputs, resolve_inputs
from ..._io.store.format import verify
from ..._io.store.staging import CURVES, MODEL, SCORES, Staging
from ..._options.definitions import ReadingOptions, RunOptions, UpdateOptions
from ..._options.keywords import accepts_options
from ..._options.option import select_options
from ..._outliers.base import Detector
from ..curve_source import (
    CurveSource,
    place_to_read,
    require_imputing,
    with_dim_of,
    with_gaps_for,
    with_labels_for,
)
from ..driver import Appended, run_steps
from ..estimators import chosen_detector, model_fingerprint, work_fingerprint
from ..folder.drafts import Drafts
from ..folder.layout import INCIDENTS, METRICS, TRACKING, require_folder, require_run_or_empty
from ..folder.record import Provenance, RunRecord
from ..outputs.advice import (
    holidays_warnings,
    short_history_warnings,
    suggest_detector,
    suggest_refinement,
)
from ..outputs.reproduce import with_run_command, with_update_command
from ..outputs.results import Scored
from ..scoring.fitting import fit_and_score
from ..scoring.ranking import Ranking
from .as_of import with_as_of


@accepts_options(RunOptions, config=True)
def run(
    inputs: Inputs, output: PathLike, model: Detector | None = None, **options: Unpack[RunOptions]
) -> dict[str, Any]:
    """Read curves, fit, score and flag them, and write the results to a folder.

    Repeating a call resumes it, and redoes only what its inputs, its parameters or a new
    version of rpd-dask have changed. A class of your own is always fitted again.

    Parameters
    ----------
    inputs : path, URL, glob, DataFrame or xarray object, or a list of them
        As for :func:`ingest`.
    output : path or URL
        The folder for the results.
    model : detector, optional
        By default, the one that the options from ``detector`` on describe.
    **options

    Returns
    -------
    dict
        The content of ``summary.json``.

    Raises
    ------
    AlertsError
        With ``fail_on_alerts``, if the latest period has alerts.

    Examples
    --------
    >>> import tempfile, rpd_dask as rpd
    >>> curves = rpd.datasets.simulate("D1", n=100, m=2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rpd.run(curves, folder)["n_outliers"]
    2
    """
    detector = chosen_detector(model, options)
    require_saveable(detector)
    sources = resolve_inputs(inputs)
    folder = Location.parse(output)
    is_default = model is None and not options.get("detector")
    reading = select_options(ReadingOptions, options)
    first = plan_run(sources, folder, detector, reading, suggests_detector=is_default)
    notify = partial(fail_on_alerts, bool(options.get("fail_on_alerts")))
    with Staging.inside(folder, options.get("wait")) as staging:
        drafts = Drafts(staging, monitored=False)
        return run_steps(drafts, first.append, first.score, notify).to_json()


def fail_on_alerts(is_asked: bool, drafts: Drafts, record: RunRecord) -> None:
    if is_asked and record.alerts and record.alerts.n_alerts:
        raise AlertsError(record.to_json())


@dataclass(frozen=True)
class FirstRun:
    """The steps that begin a run afresh."""

    sources: list[Input]
    reading: ReadingOptions
    detector: Detector
    in_place: Location | None  # An array that is read where it lies.
    stamp: str  # Of the curves.
    suggests_detector: bool = False
    nightly: UpdateOptions = field(default_factory=UpdateOptions)  # For ``monitor``.

    def append(self, drafts: Drafts) -> Appended:
        require_run_or_empty(drafts.folder)
        archive = self._ingest(drafts).with_labels_in_memory()
        is_own = self.in_place in (None, drafts.folder / CURVES)
        source = CURVES if is_own else str(self.in_place)
        provenance = Provenance(source, not self.in_place, self.reading, [])
        detector = archive.adapt(self.detector)
        provenance = with_run_command(provenance, self.sources, drafts.folder, archive, detector)
        further = {key: self.nightly.get(key) for key in ("window", "as_of", "closures")}
        if any(value is not None for value in further.values()):
            further["refit"] = bool(further["window"] or further["as_of"])
            provenance = with_update_command(provenance, [], further, drafts.monitored)
        return with_as_of(drafts, archive, provenance, self.nightly)

    def _ingest(self, drafts: Drafts) -> CurveSource:
        """Return the array that is read in place, or else a draft of the run's own store."""
        store = drafts.folder / CURVES
        if self.in_place != store:
            require_replaceable(store, self.sources)
            if self.in_place and store.exists():
                if not (drafts.folder / SCORES).exists():
                    raise StoreError(
                        f"{drafts.folder} already holds other curves. Choose another output."
                    )
                drafts.plan[CURVES] = "remove"
        if self.in_place:
            return CurveSource.open(self.in_place, self.reading)
        if not drafts.is_done(CURVES, self.stamp):
            restated = Restatement.from_options(self.nightly)
            draft = drafts.staging.draft(CURVES)
            write_curves(self.sources, self.reading, draft, None, self.stamp, restated)
        return CurveSource.open(drafts.place(CURVES)[0], {})

    def score(self, drafts: Drafts, archive: CurveSource) -> Scored:
        detector = archive.adapt(self.detector)
        window = self.nightly.get("window")
        stamp = model_fingerprint(self.stamp, detector, window, len(archive.held_back))
        fit_and_score(drafts, detector, archive, stamp, window)
        for name in {CURVES, MODEL, SCORES} - set(drafts.plan):  # Kept from an earlier run.
            if (drafts.folder / name).exists():
                verify(drafts.folder / name)
        ranking = Ranking(drafts.scores(), archive)
        suggestions = suggest_refinement(drafts.model, ranking)
        if self.suggests_detector and not archive.imputes:
            suggestions = suggest_detector(ranking) + suggestions
        warnings = holidays_warnings(detector)
        if drafts.monitored:
            warnings += short_history_warnings(ranking)
        elif (drafts.folder / TRACKING).exists():  # They would be stale.
            drafts.plan |= dict.fromkeys((TRACKING, INCIDENTS, METRICS), "remove")
        return Scored(ranking, warnings=warnings, suggestion=" ".join(suggestions) or None)


def plan_run(
    sources: list[Input],
    folder: Location,
    detector: Detector,
    reading: ReadingOptions,
    *,
    suggests_detector: bool = False,
) -> FirstRun:
    """Settle the options, and refuse bad ones before anything is written."""
    params = detector.get_params(deep=False)
    reading = with_gaps_for(detector, with_dim_of(detector, reading, sources))
    if reading.get("missing") == "impute":
        require_imputing(detector)
    require_region(params.get("holidays"))
    reading = with_labels_for(params.get("by"), with_implied_options(reading, sources), sources)
    settled = resolve_options(reading)
    if not sources:
        raise InputError("A run needs an input.")
    require_folder(folder)
    digests = [item.digest for item in with_names(sources, settled)]
    stamp = work_fingerprint(digests, settled, reading.get("missing"))
    in_place = place_to_read(sources, reading)
    return FirstRun(sources, reading, detector, in_place, stamp, suggests_detector)
