"""CSV and its relatives, in any encoding and compression."""

import bz2
import codecs
import csv
import gzip
import io
import itertools
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, TYPE_CHECKING, cast

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from ..._errors import InputError
from ..._options.table import ReadingOptions
from ..._text import listing
from ..location import Location
from .layout import filled, row_with, usual_width
from .log import ReadingLog
from .table import HEAD_ROWS, Batch, Table, batches_of_rows, find_header, named_columns

if TYPE_CHECKING:
    from _csv import Reader

_SEPARATORS = "\t;|, "  # Among equals the rarer wins: a comma may be a decimal mark.
_HEAD_CHARACTERS = 2**21
_BLOCK_BYTES = 2**23
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def _only_member(file: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(file)
    names = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]
    if len(names) != 1:
        raise InputError(f"The archive holds {listing(names)}. Unpack the table that you want.")
    return archive.open(names[0])


_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], IO[bytes] | io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
    b"PK\x03\x04": _only_member,
}


def _detect_encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return "utf-8"


def _mend(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "backslashreplace")


def _raw(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def _longest(cells: pa.Array) -> int:
    return int(pc.max(pc.binary_length(cells)).as_py() or 0)


def _suspect(cells: pa.Array) -> bool:
    """Arrow misses a quote that follows a space, and lets an unclosed one swallow lines."""
    content = cells.buffers()[2]
    raw = content.to_pybytes() if content else b""
    return b"\n" in raw or (b'"' in raw and bool(pc.any(pc.starts_with(cells, ' "')).as_py()))


class DelimitedTable(Table):
    def __init__(self, location: Location, options: ReadingOptions) -> None:
        self._location, self.name = location, str(location)
        with self._bytes() as stream:
            self._encoding = options["encoding"] or _detect_encoding(stream.read(4096))
        with self._text() as text:
            lines = text.readlines(_HEAD_CHARACTERS)[:HEAD_ROWS]
        if (
            any("\0" in line for line in lines[:1])
            or sum("\0" in line for line in lines) > len(lines) / 2
        ):
            raise InputError(f"{self.name} is not a table that can be read: CSV, Parquet or xlsx.")
        lines = [_mend(_raw(line)) for line in lines]
        self.separator = self._choose_separator(lines, options)
        reader = self._reader(lines, self.separator)
        numbered = [(row, reader.line_num) for row in reader]
        head = [row for row, _ in numbered]
        self.columns, skip = find_header(head, options, self.name)
        self._skipped_lines = numbered[skip - 1][1] if skip else 0
        self._width = max(len(self.columns), usual_width(head[skip:])[0])
        self._regular = all(not filled(row[len(self.columns) :]) for row in head[skip:])

    @staticmethod
    def _reader(lines: Iterable[str], separator: str) -> "Reader":
        return csv.reader(lines, delimiter=separator, skipinitialspace=True)

    def _choose_separator(self, lines: list[str], options: ReadingOptions) -> str:
        if options["separator"] is not None:
            separator = {"tab": "\t", "\\t": "\t"}.get(options["separator"], options["separator"])
            if len(separator) != 1 or not separator.isascii():
                raise InputError(f"--separator takes one character or 'tab', not {separator!r}.")
            return separator

        def merit(separator: str) -> tuple[bool, bool, float]:
            try:
                rows = list(self._reader(lines, separator))
            except csv.Error:
                return False, False, 0
            width, count = usual_width(rows)
            named = row_with(named_columns(options), rows) is not None
            return (
                named,
                width > 1 and separator != " ",
                count if width > 1 or separator == "," else 0,
            )

        return max(_SEPARATORS, key=merit)

    @contextmanager
    def _bytes(self) -> Iterator[IO[bytes]]:
        with self._location.open() as file:
            magic = file.read(5)
            file.seek(0)
            opener = next((f for mark, f in _DECOMPRESSORS.items() if magic.startswith(mark)), None)
            try:
                yield cast("IO[bytes]", opener(file)) if opener else file
            except (
                EOFError,
                zlib.error,
                lzma.LZMAError,
                gzip.BadGzipFile,
                zipfile.BadZipFile,
            ) as error:
                raise InputError(f"{self.name} is damaged or cut short: {error}") from None
            except (UnicodeError, LookupError, csv.Error) as error:
                raise InputError(
                    f"Cannot read {self.name}: {error}. Check its quotes and --encoding."
                ) from None

    @contextmanager
    def _text(self) -> Iterator[IO[str]]:
        errors = "surrogateescape" if self._encoding.startswith("utf-8") else "strict"
        with self._bytes() as stream:
            yield io.TextIOWrapper(stream, self._encoding, errors, newline="")

    def batches(self, columns: Sequence[int], log: ReadingLog) -> Iterator[Batch]:
        """Arrow reads rows of even width; from the first other one, the ``csv`` module does."""
        done = 0
        try:
            for batch in self._arrow_batches(columns) if self._regular else ():
                done += len(batch[0])
                yield [self._decoded(cells, log) for cells in batch]
            if self._regular:
                return
        except pa.ArrowInvalid:
            pass
        with self._text() as text:
            rows = itertools.islice(self._checked_rows(text, log), done, None)
            for batch in batches_of_rows(rows, columns, pa.binary()):
                yield [self._decoded(cells, log) for cells in batch]

    def _arrow_batches(self, columns: Sequence[int]) -> Iterator[Batch]:
        names = [str(i) for i in range(self._width)]
        spare = names[len(self.columns) :]  # After trailing separators; must be empty.
        wanted = [*dict.fromkeys(names[i] for i in columns), *spare]
        with self._bytes() as stream:
            reader = arrow_csv.open_csv(
                stream,
                arrow_csv.ReadOptions(
                    column_names=names,
                    skip_rows=self._skipped_lines,
                    block_size=_BLOCK_BYTES,
                    encoding=self._encoding.removesuffix("-sig"),
                ),
                arrow_csv.ParseOptions(delimiter=self.separator, newlines_in_values=True),
                arrow_csv.ConvertOptions(
                    column_types=dict.fromkeys(wanted, pa.binary()), include_columns=wanted
                ),
            )
            with reader:
                for batch in reader:
                    cells = [batch.column(names[i]) for i in columns]
                    overflows = any(_longest(batch.column(name)) for name in spare)
                    if overflows or any(map(_suspect, cells)):
                        raise pa.ArrowInvalid("Irregular rows")
                    yield cells

    def _checked_rows(self, text: IO[str], log: ReadingLog) -> Iterator[list[bytes]]:
        reader = self._reader(
            itertools.islice(text, self._skipped_lines, None), str(self.separator)
        )
        line, warned = self._skipped_lines, False
        for row in reader:
            first, line = line + 1, reader.line_num + self._skipped_lines
            where = f"Line {first} of {self.name}"
            if filled(row[len(self.columns) :]):
                raise InputError(
                    f"{where} has {len(row)} cells, but the header has {len(self.columns)}. "
                    f"Put quotes around any cell that contains {self.separator!r}."
                )
            if line > first and any(
                cell.count(str(self.separator)) >= len(self.columns) - 1 and "\n" in cell
                for cell in row
            ):
                raise InputError(f"{where} opens a quote that swallows the next lines. Close it.")
            if filled(row) and len(row) < len(self.columns) and not warned:
                log.warn(f"{where} is shorter than the header; its absent cells count as empty.")
                warned = True
            if row:
                yield [_raw(cell) for cell in row]

    def _decoded(self, cells: pa.Array, log: ReadingLog) -> pa.Array:
        try:
            return cells.cast(pa.string())
        except pa.ArrowInvalid:
            log.warn(
                f"{self.name} is not UTF-8, and was read as Windows-1252. "
                "If its text looks wrong, give --encoding."
            )
            encoded = pc.dictionary_encode(cells)
            return pa.array(map(_mend, encoded.dictionary.to_pylist()), pa.string()).take(
                encoded.indices
            )
