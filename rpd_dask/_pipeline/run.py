"""A whole run: inputs in, a folder of results out."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np

from .._chunked.blocks import Array
from .._chunked.execute import compute
from .._curves.calendar import require_region
from .._curves.conversion import as_curves
from .._curves.grouping import keys_of
from .._curves.origins import days_of, id_keys_of
from .._errors import InputError, StoreError
from .._io.ingest import Inputs, inputs_from, require_replaceable, with_implied, write_curves
from .._io.location import Location, PathLike
from .._io.stores import verify
from .._io.tables.options import completed
from .._io.workspace import CURVES, MODEL, SCORES, Workspace
from .._models.saving import require_saveable
from .._options.keywords import takes
from .._options.option import given
from .._options.table import ReadingOptions, RunOptions
from .._outliers.detector import Detector
from . import reproducing
from .fingerprints import model_fingerprint, work_fingerprint
from .folder import announced, finish, require_ours
from .inputs import Archive, place_to_read, with_dim_of
from .keys import with_labels_for
from .method import chosen_detector
from .ranking import Ranking
from .stages import Stages


def _varies(keys: Array) -> bool:
    """Judged by the two ends, as to read every label would slow a large run."""
    return len(np.unique(np.concatenate(compute("Reading labels", keys[:1000], keys[-1000:])))) > 1


def _suggestion(archive: Archive) -> dict[str, str]:
    curves = as_curves(archive.lazy())
    if days_of(curves) is not None:
        has = "dates"
    elif (keys := id_keys_of(curves)) is not None and _varies(keys):
        has = "several ids"
    else:
        return {}
    return {
        "suggestion": f"These curves have {has}, so --detector multiview is likely to find more."
    }


def _idle_holidays(detector: Detector) -> list[str]:
    params = detector.get_params(deep=False)
    if not params.get("holidays") or "views" in params or "daytype" in keys_of(params.get("by")):
        return []
    return ["--holidays has no effect without --by daytype or --detector multiview."]


@takes(RunOptions, config=True)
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
    detector, reading = chosen_detector(model, options), given(ReadingOptions, options)
    require_saveable(detector)
    sources, folder = inputs_from(inputs), Location.of(output)
    params = detector.get_params(deep=False)
    reading = with_dim_of(detector, reading, sources)
    require_region(params.get("holidays"))
    reading = with_labels_for(params.get("by"), with_implied(reading, sources), sources)
    settled = completed(reading)
    if not sources:
        raise InputError("A run needs an input.")
    if folder.exists() and not folder.is_folder():
        raise StoreError(f"{folder} already holds something else: it is a file, not a folder.")
    stamp = work_fingerprint([each.digest for each in sources], settled, reading.get("missing"))
    with Workspace.inside(folder) as work:
        require_ours(folder)
        stages, place = Stages(work), place_to_read(sources, reading)
        if place != folder / CURVES:
            require_replaceable(folder / CURVES, sources)
            if place and (folder / CURVES).exists():
                if not (folder / SCORES).exists():
                    raise StoreError(f"{folder} already holds other curves. Choose another output.")
                stages.plan[CURVES] = "remove"
        if place:
            archive = Archive.open(place, reading)
        else:
            if not stages.is_done(CURVES, stamp):
                write_curves(sources, reading, work.draft(CURVES), stage=stamp)
            archive = Archive.open(stages.place(CURVES)[0], {})
        archive = archive.with_labels_in_memory()
        detector = archive.adapt(detector)
        stages.fit_and_score(detector, archive, model_fingerprint(stamp, detector))
        for name in {CURVES, MODEL, SCORES} - set(stages.plan):  # Kept from an earlier run.
            if (folder / name).exists():
                verify(folder / name)
        details: dict[str, object] = {
            "source": CURVES if place in (None, folder / CURVES) else str(place),
            "ingested": not place,
            "options": reading,
            **reproducing.of_run(sources, folder, reading, archive, detector),
        }
        if model is None and not options.get("detector"):
            details |= _suggestion(archive)
        summary = finish(
            stages, Ranking(stages.scores(), archive), details, None, _idle_holidays(detector)
        )
        return announced(work, summary, fail=options.get("fail_on_alerts"))
