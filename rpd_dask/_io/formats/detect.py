"""Telling an input's format from its content, and opening it as a ``Table``."""

import re
import zipfile
from collections.abc import Sequence

import pandas as pd
import xarray as xr

from ..._errors import InputError
from ..._options.definitions import ReadingOptions
from ..._options.option import select_options
from ..arrays.files import Source, is_array, name_of, open_array_file
from ..location import Location
from ..options import FILE_COLUMN, flag_of
from ..table import Table
from .csv import CsvTable
from .dataframe import DataFrameTable, series_frame
from .excel import ExcelTable
from .hive import PartitionedTable, partitions_of
from .json import JsonTable
from .parquet import ParquetTable
from .text import TextFile, repair_text
from .xarray import XarrayTable

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_TABLES = ("text", "workbook", "parquet", "frame"), "tables"
_APPLIES_TO: dict[str, tuple[tuple[str, ...], str]] = {
    "variable": (("array",), "arrays"),
    "sheet": (("workbook",), "workbooks"),
    "header": (("text", "workbook"), "CSV files and workbooks"),
    **dict.fromkeys(("separator", "encoding"), (("text",), "text files")),
    **dict.fromkeys(("hour", "label", "decimal", "bad_cells"), _TABLES),
}


def open_table(source: Source, options: ReadingOptions) -> Table:
    """Open an input as a table. The content tells the format; the file's name does not matter."""
    if isinstance(source, xr.Dataset | xr.DataArray):
        return XarrayTable(source, options, name_of(source))
    if is_array(source):
        variable = next(iter(options["value"]), options["variable"])
        return XarrayTable(open_array_file(source, variable), options, name_of(source))
    if not isinstance(source, Location):
        return DataFrameTable(series_frame(source) if isinstance(source, pd.Series) else source)
    table, partitions = _open_file(source, options), partitions_of(source)
    partitions |= {FILE_COLUMN: file_id(source)} if options["id_from_file"] else {}
    return PartitionedTable(table, partitions) if partitions else table


def file_id(source: Source) -> str:
    if not isinstance(source, Location) or is_array(source):
        raise InputError(f"--id-from-file is for files of tables, and {name_of(source)} is none.")
    name = repair_text(source.name)  # One out of an old archive may not be UTF-8.
    return re.sub(r"(?i)(?<=.)(\.[a-z]{3,7})?(\.(gz|bz2|xz|zst))?$", "", name, count=1)


def detect_format(source: Source) -> str:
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
    if (kind := detect_format(source)) != "text":
        return (ParquetTable if kind == "parquet" else ExcelTable)(source, options)
    file = TextFile(source, options["encoding"])
    return JsonTable(file, options) if file.is_json else CsvTable(file, options)


def require_applicable(
    stated: ReadingOptions, options: ReadingOptions, sources: Sequence[Source]
) -> None:
    """Refuse an option that none of the inputs has a use for."""
    needs = _APPLIES_TO | ({"id": _TABLES} if options["time"] is None else {})
    for keyword in sorted(needs.keys() & select_options(ReadingOptions, stated).keys()):
        formats, words = needs[keyword]
        if not any(detect_format(source) in formats for source in sources):
            raise InputError(
                f"{flag_of(keyword)} is for {words}, and does not apply to "
                f"{name_of(sources[0])}. Leave it out."
            )
