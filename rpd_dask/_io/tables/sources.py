"""From what the user names, to tables."""

import glob
import os
import zipfile
from collections.abc import Iterable, Sequence
from typing import TypeAlias, cast

import pandas as pd
import xarray as xr

from ..._errors import InputError
from ..._options.option import given
from ..._options.table import ReadingOptions
from ..array_files import is_array_file, open_array_file
from ..location import Location, PathLike
from .delimited import DelimitedTable
from .json_lines import JsonTable
from .lakes import PartitionedTable, partitions_of, refuse_logged
from .options import flag_of
from .series import SeriesTable
from .table import FrameTable, ParquetTable, Table
from .text_file import TextFile
from .workbook import WorkbookTable

Source: TypeAlias = Location | pd.DataFrame | xr.Dataset | xr.DataArray

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_TABLES = ("text", "workbook", "parquet", "frame"), "tables"
_APPLIES_TO: dict[str, tuple[tuple[str, ...], str]] = {
    "variable": (("array",), "arrays"),
    "sheet": (("workbook",), "workbooks"),
    "header": (("text", "workbook"), "CSV files and workbooks"),
    **dict.fromkeys(("separator", "encoding"), (("text",), "text files")),
    **dict.fromkeys(("hour", "label", "decimal", "bad_cells"), _TABLES),
}


def _files(location: Location) -> list[Location]:
    """A file or store as it is; the files in a folder; the matches of a pattern."""
    if not location.is_http and glob.has_magic(location.path) and not location.exists():
        paths = sorted(location.fs.glob(location.path))
        members = [location.sibling(path) for path in paths]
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


def expand(
    inputs: PathLike | Source | Iterable[PathLike | Source], allow_empty: bool = False
) -> list[Source]:
    single = isinstance(
        inputs, str | os.PathLike | Location | pd.DataFrame | xr.Dataset | xr.DataArray
    )
    items = cast("Iterable[PathLike | Source]", [inputs] if single else inputs)
    sources: list[Source] = []
    seen: set[Location] = set()
    for item in items:
        if isinstance(item, pd.DataFrame | xr.Dataset | xr.DataArray):
            sources.append(item)
            continue
        files = (_files_if_any if allow_empty else _files)(Location.of(item))
        if not files and not allow_empty:
            raise FileNotFoundError(f"There are no files at {Location.of(item)}.")
        sources += [file for file in files if file not in seen]
        seen.update(files)
    return sources


def source_name(source: Source) -> str:
    return str(source) if isinstance(source, Location) else f"<{type(source).__name__}>"


def is_array(source: Source) -> bool:
    return (
        is_array_file(source)
        if isinstance(source, Location)
        else not isinstance(source, pd.DataFrame)
    )


def open_table(source: Source, options: ReadingOptions) -> Table:
    """The content tells the format; the file's name does not matter."""
    if isinstance(source, pd.DataFrame):
        return FrameTable(source)
    if not isinstance(source, Location):
        return SeriesTable(source, options, source_name(source))
    if is_array_file(source):
        variable = next(iter(options["value"]), options["variable"])
        return SeriesTable(open_array_file(source, variable), options, str(source))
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
                f"{source_name(sources[0])}. Leave it out."
            )
