"""From what the user names, to tables."""

import io
import os
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import InputError, WrongTypeError
from ..._options.option import given
from ..._options.table import ReadingOptions
from ..array_files import ZarrObject, is_array_file, name_of, open_array_file
from ..location import Location
from ..objects import (
    arrow_frame,
    functional_array,
    is_arrow_table,
    is_dask_frame,
    is_functional_data,
)
from .delimited import DelimitedTable
from .frames import FrameTable, series_frame
from .json_lines import JsonTable
from .lakes import PartitionedTable, partitions_of, refuse_logged
from .options import flag_of
from .parquet import ParquetTable
from .series import SeriesTable
from .table import Table
from .text_file import TextFile
from .workbook import WorkbookTable

# A Dask DataFrame passes for a DataFrame, as to name its class would import it.
Source: TypeAlias = Location | ZarrObject | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray

_READABLE = (
    "a path or a URL; a table of pandas, polars, pyarrow or Dask; a Series with a time index; "
    "an xarray object; a Zarr store; or a list of those"
)
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_TABLES = ("text", "workbook", "parquet", "frame"), "tables"
_APPLIES_TO: dict[str, tuple[tuple[str, ...], str]] = {
    "variable": (("array",), "arrays"),
    "sheet": (("workbook",), "workbooks"),
    "header": (("text", "workbook"), "CSV files and workbooks"),
    **dict.fromkeys(("separator", "encoding"), (("text",), "text files")),
    **dict.fromkeys(("hour", "argument", "label", "decimal", "bad_cells"), _TABLES),
}


def _files(location: Location) -> list[Location]:
    """A file or store as it is; the files in a folder; the matches of a pattern."""
    if (members := location.matches()) is not None:
        for folder in {member.parent for member in members}:
            refuse_logged(folder)
    elif location.is_http and is_array_file(location):  # A host need not list a store.
        return [location]
    elif not location.exists():
        raise location.absence()
    elif location.is_folder() and not is_array_file(location):
        refuse_logged(location)
        members = [
            location / name for name in location.children() if not name.startswith((".", "_", "~$"))
        ]
    else:
        return [location]
    # An empty file holds nothing to lose, and a run's own folder is no input.
    members = [
        each
        for each in members
        if (not (each / "summary.json").exists() if each.is_folder() else each.fs.size(each.path))
    ]
    return [file for each in members for file in _files(each)]


def _files_if_any(location: Location) -> list[Location]:
    """An outage must not pass for a night without files, so only a plain absence does."""
    try:
        files = _files(location)
    except FileNotFoundError:
        return []
    return [file for file in files if file.is_http or file.is_folder() or file.fs.size(file.path)]


def _in_memory(item: object) -> Source | None:
    if isinstance(item, ZarrObject | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray):
        return item
    if is_dask_frame(item):
        return cast("pd.DataFrame", item)
    if is_arrow_table(item):
        return arrow_frame(item, keep_types=True)
    return functional_array(item) if is_functional_data(item) else None


def _items(inputs: object) -> Iterator[Source]:
    if (source := _in_memory(inputs)) is not None:
        yield source
    elif isinstance(inputs, str | os.PathLike | Location):
        yield Location.of(inputs)
    elif isinstance(inputs, Iterable) and not _is_of_values(inputs):
        for item in inputs:
            yield from _items(item)
    else:
        raise WrongTypeError.of(inputs, _READABLE)


def _is_of_values(inputs: object) -> bool:
    """Iterating over these would give no inputs, but numbers or the names of columns."""
    if isinstance(inputs, np.ndarray):
        return inputs.dtype.kind not in "OUT"
    library = type(inputs).__module__.partition(".")[0]
    of_data = hasattr(inputs, "dtype") or library in ("pandas", "pyarrow")
    return isinstance(inputs, Mapping | bytes | io.IOBase) or (
        of_data and not isinstance(inputs, pd.Index)
    )


def expand(inputs: object, allow_empty: bool = False) -> list[Source]:
    sources: list[Source] = []
    seen: set[Location] = set()
    for item in _items(inputs):
        if not isinstance(item, Location):
            sources.append(item)
            continue
        files = (_files_if_any if allow_empty else _files)(item)
        if not files and not allow_empty:
            raise FileNotFoundError(f"There are no files at {item}.")
        sources += [file for file in files if file not in seen]
        seen.update(files)
    return sources


def is_array(source: Source) -> bool:
    if isinstance(source, Location):
        return is_array_file(source)
    return isinstance(source, ZarrObject | xr.Dataset | xr.DataArray)


def open_table(source: Source, options: ReadingOptions) -> Table:
    """The content tells the format; the file's name does not matter."""
    if isinstance(source, xr.Dataset | xr.DataArray):
        return SeriesTable(source, options, name_of(source))
    if is_array(source):
        variable = next(iter(options["value"]), options["variable"])
        return SeriesTable(open_array_file(source, variable), options, name_of(source))
    if not isinstance(source, Location):
        return FrameTable(series_frame(source) if isinstance(source, pd.Series) else source)
    table, partitions = _open_file(source, options), partitions_of(source)
    return PartitionedTable(table, partitions) if partitions else table


def _format(source: Source) -> str:
    if not isinstance(source, Location) or is_array(source):
        return "array" if is_array(source) else "frame"
    with source.open() as file:
        magic = file.read(4)
        is_workbook = (
            magic[:2] == b"PK"
            and zipfile.is_zipfile(file)
            and "xl/workbook.xml" in zipfile.ZipFile(file).namelist()
        )
    if magic == _OLD_EXCEL:
        raise InputError(
            f"{source} is in the old xls format, or encrypted. Save it as xlsx or CSV."
        )
    if magic == b"PAR1":
        return "parquet"
    return "workbook" if is_workbook else "text"


def _open_file(source: Location, options: ReadingOptions) -> Table:
    if (kind := _format(source)) != "text":
        return (ParquetTable if kind == "parquet" else WorkbookTable)(source, options)
    file = TextFile(source, options["encoding"])
    return JsonTable(file) if file.is_json else DelimitedTable(file, options)


def require_applicable(
    stated: ReadingOptions, options: ReadingOptions, sources: Sequence[Source]
) -> None:
    """Refuse an option that none of the inputs has a use for."""
    needs = _APPLIES_TO | ({"id": _TABLES} if options["time"] is None else {})
    for keyword in sorted(needs.keys() & given(ReadingOptions, stated).keys()):
        formats, words = needs[keyword]
        if not any(_format(source) in formats for source in sources):
            raise InputError(
                f"{flag_of(keyword)} is for {words}, and does not apply to "
                f"{name_of(sources[0])}. Leave it out."
            )
