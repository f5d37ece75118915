"""From tables to a store of curves."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import TypeAlias, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from .._chunked.resources import thread_map
from .._errors import InputError, StoreError, warn_of_input
from .._options.keywords import takes
from .._options.option import given
from .._options.table import ReadingOptions
from .array_files import ZarrObject, name_of
from .arrays import open_array, open_curves
from .crew import crew_for
from .dimensions import find_grid_dim
from .location import Location, PathLike
from .stores import fingerprint, open_store, require_free, store_attributes
from .tables.arguments import read_by_argument
from .tables.array_rows import read_array
from .tables.block import Block
from .tables.digests import digest
from .tables.frames import series_options
from .tables.log import Conventions, ReadingLog
from .tables.long import read_long
from .tables.options import completed, is_long
from .tables.refolding import folding_of, recipe_for_tables
from .tables.series import SeriesTable, locating
from .tables.sources import Source, expand, is_array, open_table, require_applicable
from .tables.wide import read_columns, read_wide
from .time_axis import is_split_in_time, joined
from .workspace import Workspace
from .writer import Writer

_OneInput: TypeAlias = PathLike | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray | ZarrObject
# What ingest, run and update read. Text is a path, a URL or a glob.
Inputs: TypeAlias = _OneInput | Iterable[_OneInput]

_REMEMBERED = ("date_order", "hour_ending", "decimal", "slots", "pace_ms")


@dataclass(frozen=True)
class Input:
    source: Source
    digest: str


def inputs_from(inputs: Inputs, *, allow_empty: bool = False) -> list[Input]:
    sources = expand(inputs, allow_empty)
    are_files = all(isinstance(source, Location) for source in sources)
    return list(map(Input, sources, (thread_map if are_files else map)(digest, sources)))


def with_implied(options: ReadingOptions, inputs: Sequence[Input]) -> ReadingOptions:
    """The options, and those that the input says for itself."""
    if inputs and isinstance(series := inputs[0].source, pd.Series):
        return series_options(series, options) | given(ReadingOptions, options)
    return options


def _written(
    sources: Sequence[Source],
    options: ReadingOptions,
    store: xr.Dataset,
    log: ReadingLog,
    draft: Location,
    base: Location | None,
) -> Writer:
    """Read the sources into a writer, whose options also have what an array's dimensions imply."""

    def adding(blocks: Iterable[Block]) -> Writer:
        writer = Writer(draft, base, options, log)
        for block in blocks:
            writer.add(block)
        return writer

    known = store.attrs.get("conventions", {})
    if not is_long(options):
        whole = _along_one_axis(sources, options)
        return adding(chain.from_iterable(_rows(each, options, known, log) for each in whole))
    tables = [open_table(source, options) for source in sources]
    if options["argument"] is not None:
        grid = store.t.to_numpy() if "t" in store.coords else None
        return adding(read_by_argument(tables, options, known, grid, log))
    if isinstance(tables[0], SeriesTable):
        options = options | tables[0].options
    files = [each for each in sources if isinstance(each, Location)]
    portable = len(files) == len(tables) and all(table.is_portable for table in tables)
    with crew_for(files if portable else None, draft) as crew:
        locate, writer = locating(tables, log), Writer(draft, base, options, log)
        writer.add_folded(read_long(tables, options, known, log, crew), locate, crew)
    return writer


def _along_one_axis(sources: Sequence[Source], options: ReadingOptions) -> Sequence[Source]:
    """Arrays that hold later points of the same curves become one."""
    if len(sources) < 2 or not all(map(is_array, sources)):
        return sources
    arrays = [open_array(source, options["variable"]) for source in sources]
    if not is_split_in_time(arrays, find_grid_dim(arrays[0], options["along"])):
        return sources
    return [joined(arrays, list(map(name_of, sources)))]


def _rows(
    source: Source, options: ReadingOptions, known: Conventions, log: ReadingLog
) -> Iterator[Block]:
    if is_array(source):
        return read_array(
            open_curves(source, variable=options["variable"], along=options["along"]), options, log
        )
    read = read_wide if options["along"] is None else read_columns
    return read(open_table(source, options), options, known, log)


def write_curves(
    inputs: Sequence[Input],
    asked: ReadingOptions,
    draft: Location,
    base: Location | None = None,
    stage: str | None = None,
) -> bool:
    """Write a store, or a patch to ``base``; False if no input is new.

    ``stage`` is the fingerprint by which a run finds this work again.
    """
    store = open_store(base, "curves") if base else xr.Dataset()
    asked = with_implied(asked, inputs)
    before, tables = store.attrs, not all(is_array(each.source) for each in inputs)
    recipe = recipe_for_tables(store, asked) if base and tables else before.get("recipe")
    options, log = completed(asked, recipe), ReadingLog()
    distinct = {each.digest: each for each in inputs}
    if len(distinct) < len(inputs):
        log.warn("Some inputs are exact copies of others, and were read once.")
    fresh = [each for each in distinct.values() if each.digest not in before.get("digests", ())]
    if not base and options["overlap"] == "auto":  # Files that make a store are parts of one table.
        options["overlap"] = "add"
    if not fresh:
        return False
    require_applicable(asked, options, [each.source for each in inputs])
    known, log.registers = before.get("conventions", {}), dict(before.get("registers", {}))
    writer = _written([each.source for each in fresh], options, store, log, draft, base)
    options, used = writer.options, writer.used
    if not np.ndim(used):
        if not base:
            finding = f"There are no rows of data in {name_of(fresh[0].source)}."
            raise InputError(" ".join([finding, *log.warnings]))
        if log.registers == {
            k: list(map(tuple, v)) for k, v in before.get("registers", {}).items()
        }:
            return False
    if not base and options["time"] is not None and used.sum() == 1 and writer.editor.length > 2:
        raise InputError(
            f"All readings fall on one point of the {options['period']}. Name the column of "
            "hours with --hour; for daily readings, use --step 1d and --period week, month or year."
        )
    found = {key: log.conventions.get(key) for key in _REMEMBERED if key in log.conventions}
    newly_ending = found.get("hour_ending") and "hour_ending" not in known
    if base and newly_ending and not options["hour_ending"]:
        raise StoreError(
            f"The new hours run from 1 to 24, but those in {base} were read as starting from 0. "
            "Ingest all files afresh with --hour-ending."
        )
    described = {
        "recipe": before.get("recipe", options),
        "origin": before.get("origin", fingerprint([each.digest for each in fresh], options)),
        "conventions": known | found,
        "digests": [*before.get("digests", ()), *(each.digest for each in fresh)],
        "input": {"files": [name_of(each.source) for each in fresh], **log.as_dict()},
    }
    if base and before["recipe"]["time"] is None and options["time"] is not None:
        described["folded_by"] = recipe
    elif not base and (folding := folding_of([each.source for each in fresh], options)):
        described |= {"folded_by": folding["recipe"], "conventions": folding["conventions"]}
    described |= {"registers": log.registers} if log.registers else {}
    writer.finish(described | {"fingerprint": stage})
    return True


def require_replaceable(store: Location, inputs: Sequence[Input]) -> None:
    """Appended data may exist nowhere else, so only inputs that include it may replace it."""
    require_free(store, "curves")
    held = store_attributes(store)
    if held.get("revision") and not set(held["digests"]) <= {each.digest for each in inputs}:
        raise StoreError(
            f"{store} holds appended data that this would discard. Add to it with update or "
            "--append, choose another output, or remove it."
        )


@takes(ReadingOptions, config=True)
def ingest(
    inputs: Inputs,
    output: PathLike | None = None,
    *,
    append: bool = False,
    **options: Unpack[ReadingOptions],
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
        read, filled, dropped and left unscored. Doubts about the input are issued as warnings.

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
    inputs: Inputs, output: PathLike | None, append: bool, options: ReadingOptions
) -> xr.DataArray:
    """For commands, which print the warnings themselves."""
    if output is None:
        with tempfile.TemporaryDirectory() as folder:
            stored = ingest_quietly(inputs, f"{folder}/curves.zarr", False, options)
            return stored.compute(scheduler="threads")
    target, sources = Location.of(output), inputs_from(inputs)
    with Workspace.beside(target) as work:
        base = target if append and target.children() else None
        if base is None:
            require_replaceable(target, sources)
        if write_curves(sources, options, work.draft(target.name), base):
            work.publish({target.name: "patch" if base else "replace"})
    attributes = store_attributes(target)
    return open_curves(target).assign_attrs({key: attributes[key] for key in ("input", "curves")})
