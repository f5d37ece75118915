"""The commands that would make a run again, or the reason why none can."""

from collections.abc import Mapping, Sequence
from typing import Any

from sklearn.base import BaseEstimator

from .._io.ingest import Input
from .._io.location import Location
from .._io.workspace import CURVES
from .._options.command_line import command_line
from .._options.option import rows
from .._options.table import NightlyOptions, RunOptions, UpdateOptions
from .inputs import Archive
from .method import NoCommandError, options_of


def _files(inputs: Sequence[Input]) -> list[str] | None:
    files = [str(each.source) for each in inputs if isinstance(each.source, Location)]
    return files if len(files) == len(inputs) else None


def _for_results(options: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in options.items() if key not in rows(NightlyOptions)}


def of_run(
    inputs: Sequence[Input],
    folder: Location,
    reading: Mapping[str, object],
    archive: Archive,
    detector: BaseEstimator,
) -> dict[str, object]:
    """The summary's keys on reproducing, for a detector that was adapted to the archive."""
    try:
        options = options_of(detector)
    except NoCommandError as error:
        return {"reproduce": [], "not_reproducible": str(error)}
    if (files := _files(inputs)) is None:  # What came from memory is now only in the run's store.
        files, reading = [CURVES], {}
    params = detector.get_params().items()
    if not archive.omit and any(key.endswith("missing") and each == "omit" for key, each in params):
        options["missing"] = "drop"
    line = command_line(["run", *files, "-o", "OUTPUT"], RunOptions, {**reading, **options})
    own = files in ([CURVES], [str(folder / CURVES)])
    return {"reproduce": [line], **({"reproduces_from_own_curves": True} if own else {})}


def of_update(
    summary: dict[str, Any], inputs: Sequence[Input], options: Mapping[str, object], tampered: bool
) -> dict[str, object]:
    """The same, after an update. ``tampered`` is for a store that changed between commands."""
    files, reason = _files(inputs), summary.get("not_reproducible")
    if tampered:
        reason = reason or "Its curves or its model were changed outside run and update."
    if summary.get("reproduces_from_own_curves"):
        reason = reason or "It was fitted to curves that only its own store held, and that grew."
    if reason or files is None:
        return {"reproduce": [], "not_reproducible": reason or "An update's input was in memory."}
    line = command_line(["update", "OUTPUT", *files], UpdateOptions, _for_results(options))
    return {"reproduce": [*summary["reproduce"], line]}
