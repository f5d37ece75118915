"""The commands that would make a run again."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd
from sklearn.base import BaseEstimator

from ..._io.location import Location
from ..._io.sources import Input
from ..._io.store.staging import CURVES
from ..._options.definitions import (
    AlertOptions,
    LockOptions,
    MonitorOptions,
    NewsOptions,
    NotifyOptions,
    RunOptions,
    UpdateOptions,
)
from ..._options.option import command_line, option_fields
from ..curve_source import CurveSource
from ..estimators import NoEquivalentFlagsError, options_of
from ..folder.record import Provenance

# These change no result, and a URL holds a secret.
_LEFT_OUT = {
    *option_fields(AlertOptions),
    *option_fields(LockOptions),
    *option_fields(NewsOptions),
    *option_fields(NotifyOptions),
}


def _files(inputs: Sequence[Input]) -> list[str] | None:
    files = [str(item.source) for item in inputs if isinstance(item.source, Location)]
    return files if len(files) == len(inputs) else None


def not_reproducible(provenance: Provenance, reason: str) -> Provenance:
    """Return the provenance with a reason in place of its commands. An earlier reason stays."""
    reason = provenance.not_reproducible or reason
    return replace(
        provenance, reproduce=[], not_reproducible=reason, reproduces_from_own_curves=None
    )


def with_run_command(
    provenance: Provenance,
    inputs: Sequence[Input],
    folder: Location,
    archive: CurveSource,
    detector: BaseEstimator,
) -> Provenance:
    """Add the command of a first run, whose detector has been adapted to the archive."""
    try:
        options = options_of(detector)
    except NoEquivalentFlagsError as error:
        return not_reproducible(provenance, str(error))
    reading: Mapping[str, object] = provenance.options
    if (files := _files(inputs)) is None:  # What came from memory is now only in the run's store.
        files = [CURVES]
        reading = {}
    params = detector.get_params().items()
    if not archive.omit and any(
        key.endswith("missing") and value == "omit" for key, value in params
    ):
        options["missing"] = "drop"
    line = command_line(["run", *files, "-o", "OUTPUT"], RunOptions, {**reading, **options})
    reads_own_store = files in ([CURVES], [str(folder / CURVES)])
    return replace(provenance, reproduce=[line], reproduces_from_own_curves=reads_own_store or None)


def with_update_command(
    provenance: Provenance, inputs: Sequence[Input], options: Mapping[str, object], monitored: bool
) -> Provenance:
    """Add the command of an update. The inputs are those that it read, and did not skip."""
    if provenance.reproduces_from_own_curves and (inputs or options.get("replace_dates")):
        reason = "It was fitted to curves that only its own store held, and that grew."
        return not_reproducible(provenance, reason)
    is_in_memory = isinstance(options.get("closures"), pd.DataFrame)
    if provenance.not_reproducible or is_in_memory or (files := _files(inputs)) is None:
        return not_reproducible(provenance, "An update's input was in memory.")
    kept = {key: value for key, value in options.items() if key not in _LEFT_OUT}
    if not kept.get("replace_dates"):
        kept.pop("allow_empty", None)
    if monitored:
        line = command_line(["monitor", "OUTPUT", *files], MonitorOptions, kept)
    else:
        line = command_line(["update", "OUTPUT", *files], UpdateOptions, kept)
    return replace(provenance, reproduce=[*provenance.reproduce, line])
