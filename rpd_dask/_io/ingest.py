"""From tables to a store of curves."""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from .._dask.scratch_folder import ScratchFolder
from .._errors import InputError, StoreError, warn_of_input
from .._logging import logged_stage
from .._options.definitions import IngestOptions, ReadingOptions
from .._options.keywords import accepts_options
from .._options.option import select_options
from .._text import format_names
from .arrays.dimensions import find_grid_dim
from .arrays.files import Source, is_array, name_of
from .arrays.open_curves import (
    RECIPE_ATTRIBUTE,
    concat_along_time,
    is_split_in_time,
    open_array,
    open_curves,
    open_unchunked,
)
from .curve_block import CurveBlock
from .executor import open_executor
from .formats.dataframe import series_options
from .formats.detect import file_id, open_table, require_applicable
from .formats.xarray import XarrayTable, coordinate_assigner
from .layouts.irregular import read_irregular
from .layouts.long import read_long
from .layouts.profiles import own_positions_warning, read_profiles
from .layouts.wide import read_columns, read_wide, split_array
from .location import Location, PathLike
from .log import InferredConventions, ReadingLog
from .options import id_columns, is_long, resolve_options
from .periods import HOUR_MS, ResampleSpec, duration_text
from .resample.aggregate import PartSummary, ResamplePart, SpillPart
from .resample.stored_readings import StoredReadings
from .restatement import Restatement
from .sources import Input, Inputs, list_sources, with_digests
from .store.format import fingerprint, open_store, require_free_store, store_attributes
from .store.staging import Staging
from .table import BATCH_CELLS
from .writing.seen_inputs import after_reading, unread_inputs
from .writing.writer import CurveWriter

_REMEMBERED = ("date_order", "hour_ending", "decimal", "slots", "pace_ms", "units")

_PERIODS = {24: "day", 7 * 24: "week", 28 * 24: "month", 365 * 24: "year"}


def with_implied_options(options: ReadingOptions, inputs: Sequence[Input]) -> ReadingOptions:
    """Return the options, with those added that the input itself implies."""
    if inputs and isinstance(series := inputs[0].source, pd.Series):
        return series_options(series, options) | select_options(ReadingOptions, options)
    return options


def _read_into_writer(
    sources: Sequence[Source],
    options: ReadingOptions,
    store: xr.Dataset,
    known: InferredConventions,
    log: ReadingLog,
    draft: Location,
    base: Location | None,
    restated: Restatement | None,
) -> tuple[CurveWriter, bool]:
    """Read the sources into a writer, whose options also have what an array's dimensions imply.

    Also returns whether the store keeps any of their readings.
    """
    if options["time"] is None:
        writer = CurveWriter(draft, base, options, log)
        if restated:
            writer.restate(restated)
        _add_whole_curves(writer, sources, known, store)
        if restated:
            restated.require_rows(writer.n_given)
        return writer, False
    tables = [open_table(source, options) for source in sources]
    if tables and isinstance(tables[0], XarrayTable):
        options = options | tables[0].options
    files = [each for each in sources if isinstance(each, Location)]
    portable = len(files) == len(tables) and all(table.is_portable for table in tables)
    with open_executor(files if portable else None, draft) as executor:
        locate, writer = coordinate_assigner(tables, log), CurveWriter(draft, base, options, log)
        readings = StoredReadings(base, max(1, len(options["value"])))
        resampler, restated = read_long(
            tables, options, known, log, executor, readings, restated, appends=bool(base)
        )
        if restated:
            writer.restate(restated)
        read = partial(_located, resampler.resample, locate)
        writer.add_parts(
            "Folding into curves", read, resampler.parts, resampler.add_summary, executor
        )
        resampler.finish()
        return writer, readings.has_changes and readings.write(draft)


def _located(
    resample: ResamplePart, locate: Callable[[CurveBlock], CurveBlock], part: SpillPart
) -> tuple[CurveBlock, PartSummary]:
    block, summary = resample(part)
    return locate(block), summary


def _add_whole_curves(
    writer: CurveWriter, sources: Sequence[Source], known: InferredConventions, store: xr.Dataset
) -> None:
    """Add to the writer the curves of any layout that has no time column, and so no resampling."""
    options, log = writer.options, writer.log
    if options["argument"] is not None:
        _add_own_grids(writer, sources, known, store.coords.get("t"))
        return
    sources_of_id: Counter[str] = Counter()
    for source in _along_one_axis(sources, options):
        if is_array(source):
            _add_array(writer, source)
            continue
        by_rows = partial(read_wide, sets_order=writer.form is None)
        read = by_rows if options["along"] is None else read_columns
        for block in read(open_table(source, options), options, known, log):
            writer.add(block)
            if options["along"] is not None:
                sources_of_id.update(block.labels["id"])
    if repeated := [name for name, count in sources_of_id.items() if count > 1]:
        advice = "Give --id-from-file to name each curve after its file."
        if options["id_from_file"]:
            advice = "Give the files names of their own, whichever folder they are in."
        log.warn(
            f"Several files have a curve named {format_names(repeated, 3)}, so its id does not "
            f"tell which is meant. {advice}"
        )


def _add_own_grids(
    writer: CurveWriter,
    sources: Sequence[Source],
    known: InferredConventions,
    grid: xr.DataArray | None,
) -> None:
    options = writer.options
    if not any(map(is_array, sources)):
        if options["along"] is not None:
            raise InputError("In a table, --argument takes the place of --along. Give only one.")
        if not id_columns(options) or not options["value"]:
            raise InputError(
                "--argument needs --id, which tells the curves apart, and --value, their readings."
            )
        tables = [open_table(source, options) for source in sources]
        places = None if grid is None else grid.to_numpy()
        for block in read_irregular(tables, options, known, places, writer.log):
            writer.add(block)
        return
    if not all(map(is_array, sources)):
        raise InputError("--argument reads tables or arrays, but not both in one call.")
    if options["value"]:
        raise InputError(f"--value is for tables. Give --variable {options['value'][0]} instead.")
    for block in read_profiles(sources, options, known, grid, writer.log):
        writer.add(block)


def _add_array(writer: CurveWriter, source: Source) -> None:
    if message := own_positions_warning(
        source, writer.options["variable"], writer.options["along"]
    ):
        writer.log.warn(message)
    curves = open_unchunked(source, writer.options["variable"], writer.options["along"])
    read, pieces = split_array(curves, writer.options)
    # No task should compute a graph of its own, or decode a huge chunk for one piece of it.
    chunk = math.prod(curves.encoding["preferred_chunks"].values())
    suits_tasks = not curves.chunks and chunk <= 4 * BATCH_CELLS
    if isinstance(source, Location) and len(pieces) > 1 and suits_tasks:
        with open_executor([source], writer.draft) as executor:
            writer.add_parts("Copying curves", read, pieces, writer.log.merge, executor)
        return
    for block, log in map(read, pieces):
        writer.log.merge(log)
        writer.add(block)


def _along_one_axis(sources: Sequence[Source], options: ReadingOptions) -> Sequence[Source]:
    """Return the sources, joined if they are arrays that hold later points of the same curves."""
    if len(sources) < 2 or not all(map(is_array, sources)):
        return sources
    arrays = [open_array(source, options["variable"]) for source in sources]
    if not is_split_in_time(arrays, find_grid_dim(arrays[0], options["along"])):
        return sources
    return [concat_along_time(arrays, list(map(name_of, sources)))]


def with_names(inputs: Sequence[Input], options: ReadingOptions) -> Sequence[Input]:
    """Return the inputs, with each file's name in its digest if that name is its id.

    Two such files with the same rows are then no copies.
    """
    if not options.get("id_from_file"):
        return inputs
    return [replace(x, digest=fingerprint(x.digest, file_id(x.source))) for x in inputs]


def write_curves(
    inputs: Sequence[Input],
    asked: ReadingOptions,
    draft: Location,
    base: Location | None = None,
    stage: str | None = None,
    restated: Restatement | None = None,
) -> bool:
    """Write a store, or a patch to ``base``. Return False if no input is new.

    ``stage`` is the fingerprint by which a run finds this work again.
    """
    store = open_store(base, "curves") if base else xr.Dataset()
    asked = with_implied_options(asked, inputs)
    before = store.attrs
    tables = not inputs or not all(is_array(each.source) for each in inputs)
    recipe = _recipe_for_tables(store, asked) if base and tables else before.get("recipe")
    options, log = resolve_options(asked, recipe), ReadingLog()
    inputs = with_names(inputs, options)
    if len({item.digest for item in inputs}) < len(inputs):
        log.warn("Some inputs are exact copies of others, and were read once.")
    fresh = unread_inputs(inputs, {} if restated else before, options["overlap"])
    digests = [each.digest for each in fresh]
    if restated:  # Which is repeated only if nothing has come since.
        digests.append(fingerprint(str(restated), asked))
        fresh = [each for each in fresh if not _is_empty_frame(each.source)]
    if not base and options["overlap"] == "auto":  # Files that make a store are parts of one table.
        options["overlap"] = "add"
    if not digests or (restated and before.get("digests", [])[-len(digests) :] == digests):
        return False
    if inputs:
        require_applicable(asked, options, [each.source for each in inputs])
    known = before.get("conventions", {})
    if base is None and not is_long(options):  # Older stores go on with dates as they are written.
        known["iso_dates"] = True
    sources = [each.source for each in fresh]
    writer, keeps_readings = _read_into_writer(
        sources, options, store, known, log, draft, base, restated
    )
    options = writer.options
    for column, unit in known.get("units", {}).items():
        log.note_unit(column, unit)
    found = {key: log.conventions.get(key) for key in _REMEMBERED if key in log.conventions}
    if base is None:
        _require_curves(writer, name_of(fresh[0].source) if fresh else "the input")
    elif writer.template is None and not keeps_readings and not restated:
        return False
    elif found.get("hour_ending") and "hour_ending" not in known and not options["hour_ending"]:
        raise StoreError(
            f"The new hours run from 1 to 24, but those in {base} were read as starting from 0. "
            "Ingest all files afresh with --hour-ending."
        )
    described = {
        "recipe": before.get("recipe", options),
        "origin": before.get("origin", fingerprint([each.digest for each in fresh], options)),
        "conventions": known | found,
        **after_reading(before, inputs, digests, corrected=bool(log.counts["points_corrected"])),
    }
    if base and before["recipe"]["time"] is None and options["time"] is not None:
        described["folded_by"] = recipe
    elif not base and (inherited := _inherited_recipe(sources, options)):
        described |= {"folded_by": inherited["recipe"], "conventions": inherited["conventions"]}
    described |= {"keeps_readings": True} if keeps_readings else {}
    writer.finish(described | {"fingerprint": stage}, list(map(name_of, sources)))
    return True


def _is_empty_frame(source: Source) -> bool:
    """Tell whether this is a frame without rows, which a query may give without columns too."""
    return isinstance(source, pd.DataFrame) and source.empty


def _require_curves(writer: CurveWriter, source: str) -> None:
    """Refuse a new store that has no curves, or curves that are surely not what was meant."""
    options = writer.options
    if writer.template is None:
        raise InputError(
            " ".join([f"There are no rows of data in {source}.", *writer.log.warnings])
        )
    has_one_point = writer.used.size > 1 and writer.used.sum() == 1
    if options["time"] is not None and has_one_point and writer.editor.length > 2:
        raise InputError(
            f"All readings fall on one point of the {options['period']}. Name the column of "
            "hours with --hour. For daily readings, give --step 1d; and for run, also "
            "--period week, month or year."
        )


def require_replaceable(store: Location, inputs: Sequence[Input]) -> None:
    """Refuse to replace anything but a store of curves whose appended data the inputs include.

    Appended data may exist nowhere else.
    """
    require_free_store(store, "curves")
    held = store_attributes(store)
    if not held.get("revision"):
        return
    files = [each for each in inputs if isinstance(each.source, Location)]
    named = with_names([each for each in files if not is_array(each.source)], held["recipe"])
    if not set(held["digests"]) <= {each.digest for each in (*inputs, *named)}:
        raise StoreError(
            f"{store} holds appended data that this would discard. Add to it with update or "
            "--append, choose another output, or remove it."
        )


@accepts_options(IngestOptions, config=True)
def ingest(
    inputs: Inputs,
    output: PathLike | None = None,
    *,
    append: bool = False,
    **options: Unpack[IngestOptions],
) -> xr.DataArray:
    """Turn tables, or a continuous time axis, into curves.

    Parameters
    ----------
    inputs : str, path-like, table, Series, xarray object or Zarr store, or an iterable of them
        The data, or their path, URL or glob. Files may be CSV or TSV (also compressed),
        JSON Lines, Parquet, xlsx, Zarr, NetCDF or ``.npy``. A table may be of pandas, polars,
        pyarrow or Dask. A Series needs an index of times, and no ``time`` or ``value``.
    output : str or path-like, default=None
        The path or URL of the Zarr store to write. Without it, the curves are returned in memory.
    append : bool, default=False
        Add to the store, with the options that it was made with. Repeating this is harmless.
    **options

    Returns
    -------
    curves : xarray.DataArray
        As from :func:`open_curves`. Its attributes ``input`` and ``curves`` tell what was
        read, filled, dropped and left unscored. Anything suspect in the input gets a warning.

    See Also
    --------
    open_curves : Open the store again, or curves that are arrays already.

    Examples
    --------
    Two days of hourly readings make two curves; here of four points, each the sum of six hours.

    >>> import pandas as pd
    >>> from rpd_dask import ingest
    >>> hours = pd.date_range("2024-01-01", periods=48, freq="h")
    >>> table = pd.DataFrame({"when": hours, "rentals": range(48)})
    >>> curves = ingest(table, time="when", value="rentals", step="6h", agg="sum")
    >>> curves.to_numpy()
    array([[ 15.,  51.,  87., 123.],
           [159., 195., 231., 267.]])
    >>> curves.weekday.to_numpy().tolist()
    ['Monday', 'Tuesday']
    """
    curves = ingest_quietly(inputs, output, append, options)
    for message in curves.attrs["input"]["warnings"]:
        warn_of_input(message)
    return curves


def ingest_quietly(
    inputs: Inputs, output: PathLike | None, append: bool, options: IngestOptions
) -> xr.DataArray:
    """Ingest the inputs without issuing the log's warnings, which commands print themselves."""
    if output is None:
        with ScratchFolder() as folder:
            stored = ingest_quietly(inputs, f"{folder}/curves.zarr", False, options)
            return stored.compute(scheduler="threads")
    target = Location.parse(output)
    if (restated := Restatement.from_options(options)) and not append:
        raise InputError("--replace-dates changes a store, and needs --append.")
    listed = list_sources(inputs, allow_empty=append and bool(options.get("allow_empty")))
    reading = select_options(ReadingOptions, options)
    with (
        Staging.beside(target, wait=options.get("wait")) as staging,
        logged_stage("Ingested") as counts,
    ):
        base = target if append and target.children() else None
        sources = with_digests(listed, store_attributes(target) if base else None)
        if base is None:
            require_replaceable(target, sources)
            if not sources:
                raise InputError(f"There is no input, and no store at {target} yet.")
        if write_curves(sources, reading, staging.draft(target.name), base, restated=restated):
            staging.publish({target.name: "patch" if base else "replace"})
            counts |= counts_of_input(store_attributes(target))
    attributes = store_attributes(target)
    return open_curves(target).assign_attrs({key: attributes[key] for key in ("input", "curves")})


def counts_of_input(attributes: Mapping[str, Any]) -> dict[str, int]:
    """Return what a log says of the latest input of a store."""
    report = attributes["input"]
    names = ("readings", "curves_added", "curves_changed", "curves_removed")
    counts = {name.replace("_", " "): report.get(name, 0) for name in names}
    return {"inputs": len(report["files"]), **counts}


def _inherited_recipe(sources: Sequence[Source], options: ReadingOptions) -> dict[str, Any] | None:
    """Return the recipe and conventions that all the inputs name, if their points still agree."""
    if options["time"] or options["argument"] or not all(map(is_array, sources)):
        return None
    arrays = [
        open_curves(each, variable=options["variable"], along=options["along"]) for each in sources
    ]
    texts = {array.attrs.get(RECIPE_ATTRIBUTE) for array in arrays}
    if len(texts) > 1 or (text := texts.pop()) is None:
        return None
    inherited = json.loads(text)
    hours = ResampleSpec.from_options(inherited["recipe"]).hours()
    fits = all("date" in each.coords and np.array_equal(each.t, hours) for each in arrays)
    return inherited if fits and all(each.ndim == 2 for each in arrays) else None


def _recipe_for_tables(store: xr.Dataset, given: ReadingOptions) -> Mapping[str, Any]:
    """Return the options that tables are read with, in order to join this store."""
    recipe = store.attrs["recipe"]
    if recipe["time"] is not None:
        return recipe
    if known := store.attrs.get("folded_by"):
        return known
    if given.get("time") is None:
        return recipe
    if "date" not in store.coords or store.date.dtype.kind != "M":
        raise InputError("The store's curves have no dates, so it cannot take a table with --time.")
    if "id" in store.coords and store.id.dtype.kind not in "OTU":
        raise InputError("The store's ids are not text, as a table's are. Ingest them as text.")
    return resolve_options({"missing": recipe["missing"], **_infer_period_and_step(store), **given})


def _infer_period_and_step(store: xr.Dataset) -> dict[str, str]:
    """Return the period and the step, if the store's points are hours from a period's start."""
    hours = store.t.to_numpy()
    if hours.dtype.kind not in "fiu" or len(hours) < 2 or hours[0]:
        return {}
    if (period := _PERIODS.get(round(float(hours[1]) * len(hours)))) is None:
        return {}
    return {"period": period, "step": duration_text(round(float(hours[1]) * HOUR_MS))}
