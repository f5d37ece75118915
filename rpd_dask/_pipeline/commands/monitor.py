"""``monitor``, the one command for a scheduler."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Unpack

from ..._errors import AlertsError, DeliveryError, InputError
from ..._io.location import Location, PathLike
from ..._io.sources import Input, Inputs, with_digests
from ..._io.store.staging import Staging
from ..._logging import logged_stage
from ..._options.definitions import MonitorMethodOptions, MonitorOptions, ReadingOptions
from ..._options.keywords import accepts_options
from ..._options.option import select_options
from ..._outliers.multiview.detector import MultiViewDetector
from ..curve_source import CurveSource
from ..driver import run_steps
from ..folder.drafts import Drafts
from ..folder.layout import require_folder
from ..folder.record import RunRecord
from ..monitoring.news import NewsFilter
from ..monitoring.notify import deliver, open_services
from ..outputs.results import Scored
from .decisions import draft_closures, unknown_closure_warnings
from .run import FirstRun, plan_run
from .update import plan_update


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
        :meth:`MultiViewDetector.incidents`. ``opened`` and ``closed`` have the news of this call;
        the first also has the incidents that have changed their kind, or grown much worse.

    Raises
    ------
    AlertsError
        With ``fail_on_alerts``, if an incident has opened or changed that is not muted.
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
    update = plan_update(inputs, options, MonitorMethodOptions)
    services = open_services(options.get("notify"))
    wanted = NewsFilter.from_options(options)
    place = Location.parse(folder)
    require_folder(place)
    if not update.sources and not place.exists():
        raise InputError(f"{place} holds no run yet, so the first call needs the history as input.")
    summary: dict[str, Any] = {}

    def notify(drafts: Drafts, record: RunRecord) -> None:
        with logged_stage("Notified") as counts:
            delivery = deliver(drafts, record, services, wanted)
            counts |= delivery.news.counts
            counts |= {"services": len(services), "services that failed": len(delivery.failures)}
        summary.update(update.summary(drafts, record), **delivery.news.to_json())
        summary["warnings"] = [*summary["warnings"], *delivery.warnings]
        if delivery.failures:
            raise DeliveryError(" ".join(delivery.failures), summary)
        if options.get("fail_on_alerts") and delivery.news.is_alarming:
            raise AlertsError(summary)

    with Staging.inside(place, options.get("wait")) as staging:
        drafts = Drafts(staging, monitored=True)
        steps = (
            update if drafts.earlier else _first_night(place, with_digests(update.sources), options)
        )
        closed_ids = draft_closures(drafts, options)

        def score(drafts: Drafts, archive: CurveSource) -> Scored | None:
            if (scored := steps.score(drafts, archive)) is None:
                return None
            warnings = unknown_closure_warnings(closed_ids, archive)
            return replace(scored, warnings=[*scored.warnings, *warnings])

        run_steps(drafts, steps.append, score, notify)
    return summary


def _first_night(folder: Location, sources: list[Input], options: MonitorOptions) -> FirstRun:
    detector = MultiViewDetector(**select_options(MonitorMethodOptions, options))
    first = plan_run(sources, folder, detector, select_options(ReadingOptions, options))
    return replace(first, in_place=None, nightly=options)
