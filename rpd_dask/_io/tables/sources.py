"""From what the user names, to tables; and telling whether an input has changed."""

import glob
import hashlib
import os
import zipfile
from collections.abc import Iterable
from typing import TypeAlias, cast

import pandas as pd
import xarray as xr
from dask.base import tokenize

from ..._errors import InputError
from ..._options.table import ReadingOptions
from ..array_files import is_array_file, open_array_file
from ..location import Location, PathLike
from .delimited import DelimitedTable
from .series import SeriesTable
from .table import FrameTable, ParquetTable, Table
from .workbook import WorkbookTable

Source: TypeAlias = Location | pd.DataFrame | xr.Dataset | xr.DataArray

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def _files(location: Location) -> list[Location]:
    """A file or store as it is; the files in a folder; the matches of a pattern."""
    if (
        not location.url.startswith("http")
        and glob.has_magic(location.path)
        and not location.exists()
    ):
        paths = sorted(location.fs.glob(location.path))
        members = [location.sibling(path) for path in paths]
    elif not location.exists():
        raise FileNotFoundError(f"{location} does not exist.")
    elif location.is_folder() and not is_array_file(location):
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


def expand(inputs: PathLike | Source | Iterable[PathLike | Source]) -> list[Source]:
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
        if not (files := _files(Location.of(item))):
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


def digest(source: Source) -> str:
    """Of a file's content. For a store, of its files' names, sizes and times of change."""
    if not isinstance(source, Location):
        return str(tokenize(source))
    if source.is_folder():
        files = sorted(source.fs.find(source.path, detail=True).items())
        keys = ("size", "mtime", "ETag", "LastModified")
        listed = [(name.removeprefix(source.path), *map(info.get, keys)) for name, info in files]
        return hashlib.sha256(repr(listed).encode()).hexdigest()[:32]
    hasher = hashlib.sha256()
    with source.open() as file:
        while block := file.read(2**23):
            hasher.update(block)
    return hasher.hexdigest()[:32]


def open_table(source: Source, options: ReadingOptions) -> Table:
    """The content tells the format; the file's name does not matter."""
    if isinstance(source, pd.DataFrame):
        return FrameTable(source)
    if not isinstance(source, Location):
        return SeriesTable(source, options, source_name(source))
    if is_array_file(source):
        return SeriesTable(open_array_file(source), options, str(source))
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
        return ParquetTable(source)
    return WorkbookTable(source, options) if is_workbook else DelimitedTable(source, options)
