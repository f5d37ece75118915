"""A whole run: inputs in, a folder of results out."""

from typing import Any

from .._errors import InputError, StoreError
from .._io.ingest import inputs_from, require_replaceable, write_curves
from .._io.location import Location, PathLike
from .._io.stores import fingerprint, verify
from .._io.tables.options import completed
from .._io.workspace import Workspace
from .._outliers.detector import Detector
from .._outliers.low_depth import OutlierDetector
from .flags import command_line, model_options
from .folder import finish, require_ours
from .inputs import Archive, is_read_in_place, model_fingerprint, parameters
from .stages import CURVES, MODEL, SCORES, Stages


def run(inputs: Any, output: PathLike, model: Any = None, **options: Any) -> dict[str, Any]:
    """Read curves, fit, score and flag them, and write the results to a folder.

    Repeating a call resumes it, and redoes only what its inputs or parameters have changed.

    Parameters
    ----------
    inputs : path, URL, glob, DataFrame or xarray object, or a list of them
    output : path or URL
    model : detector, optional
        By default :class:`OutlierDetector`.
    **options
        How to read the inputs, as for :func:`ingest`.

    Returns
    -------
    dict
        The content of ``summary.json``.
    """
    detector = OutlierDetector() if model is None else model
    if not isinstance(detector, Detector):
        raise InputError(f"model= takes a detector such as OutlierDetector(), not {model!r}.")
    recipe, sources, folder = completed(options), inputs_from(inputs), Location.of(output)
    if not sources:
        raise InputError("A run needs an input.")
    if folder.exists() and not folder.is_folder():
        raise StoreError(f"{folder} already holds something else: it is a file, not a folder.")
    stamp = fingerprint([each.digest for each in sources], recipe, options.get("missing"))
    given = {key: value for key, value in options.items() if value not in (None, ())}
    with Workspace.inside(folder) as work:
        require_ours(folder)
        stages, source = Stages(work), sources[0].source
        in_place = is_read_in_place(sources, options)
        if not (isinstance(source, Location) and in_place and source == folder / CURVES):
            require_replaceable(folder / CURVES, sources)
            if in_place and (folder / CURVES).exists():
                if not (folder / SCORES).exists():
                    raise StoreError(f"{folder} already holds other curves. Choose another output.")
                stages.plan[CURVES] = "remove"
        if isinstance(source, Location) and in_place:
            archive = Archive.open(source, options)
        else:
            if not stages.is_done(CURVES, stamp):
                write_curves(sources, options, work.draft(CURVES), stage=stamp)
            archive = Archive.open(stages.place(CURVES)[0], {})
        detector = archive.adapt(detector)
        stages.fit_and_score(detector, archive, model_fingerprint(stamp, detector))
        for name in {CURVES, MODEL, SCORES} - set(stages.plan):  # Kept from an earlier run.
            if (folder / name).exists():
                verify(folder / name)
        external = in_place and source != folder / CURVES
        files = [str(each.source) for each in sources if isinstance(each.source, Location)]
        # What came from memory can be read again only from the run's own store.
        again, reading = (files, given) if len(files) == len(sources) else ([CURVES], {})
        line = command_line(
            ["run", *again, "-o", "OUTPUT"], reading | model_options(parameters(detector))
        )
        details = {
            "source": str(source) if external else CURVES,
            "ingested": not in_place,
            "options": given,
            "reproduce": [line],
        }
        return finish(stages, archive, details, [])
