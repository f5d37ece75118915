"""A file of text, in any encoding and compression."""

import bz2
import codecs
import csv
import gzip
import io
import itertools
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, cast

import pyarrow as pa

from ..._errors import InputError
from ..._text import format_names
from ..location import Location
from ..log import ReadingLog
from ..table import HEAD_ROWS

_HEAD_CHARACTERS = 2**21
_BY_BYTES = ("utf-8", "utf8", "latin", "iso-8859", "cp125", "ascii")
_CODE_PAGES = ("cp1251", "cp1253", "gb18030", "cp932", "cp949", "cp950")
_FOREIGN_WORD = re.compile(rb"(?<![@-~])[@-~]*[\x80-\xff][@-\xff]*")
JSON_REMARKS = ("#", "//", "```")
# Formats of one trade that would pass for CSV, and be misread.
_OTHER_FORMATS = {
    "a NEM12 or NEM13 meter file": r'\A\s*"?100"?,"?NEM1[23]|^200,\w{10},.*\s+300,\d{8},',
    "an EPW weather file": r"\ALOCATION,(.*\n)+(DESIGN CONDITIONS|DATA PERIODS),",
    "a .ts file of time series": r"^@(problemName|classLabel|univariate) ",
    "an ARFF or .tsf file": r"^@(relation|attribute)\s",
    "a JCAMP-DX spectrum": r"^##JCAMP-?DX",
    "XML or HTML": r"\A\s*<(\?xml|!doctype|html)",
}
_UNPACK = "in an archive. Unpack it first"
_EXPORT = "which is not supported. Load it with a library for that format, and pass the table"
_BINARY_FORMATS = {
    (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"): f"a NetCDF file {_UNPACK}",
    (b"\x93NUMPY",): f"a .npy file {_UNPACK}",
    (b"PAR1",): f"a Parquet file {_UNPACK}",
    (b"PK\x03\x04",): f"a workbook or an archive {_UNPACK}",
    (b"SQLite format 3",): f"a SQLite database, {_EXPORT}",
    (b"ARROW1", b"FEA1"): f"an Arrow or Feather file, {_EXPORT}",
    (b"GRIB",): f"a GRIB file, {_EXPORT}",
    (b"MATLAB ",): f"a MATLAB file, {_EXPORT}",
}
_DATABASE = re.compile(rb"(?s).{8}DUCK|\0\x01\0\0Standard (Jet|ACE) DB")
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
        raise InputError(
            f"The archive holds {format_names(names)}. Unpack the table that you want."
        )
    return archive.open(names[0])


_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], IO[bytes] | io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
    b"PK\x03\x04": _only_member,
}


def _refuse_binary(start: bytes, name: str) -> None:
    if b"\0" not in start:  # Then it is text that happens to begin so.
        return
    for marks, words in _BINARY_FORMATS.items():
        if start.startswith(marks):
            raise InputError(f"{name} is {words}.")
    if _DATABASE.match(start):
        raise InputError(f"{name} is a database, {_EXPORT}.")


def _detect_encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return "utf-8"


def _guess_code_page(start: bytes) -> str | None:
    """Guess the code page of a script whose words lie wholly beyond ASCII, or return None.

    Accents alone tell too little.
    """
    lines = [line for line in dict.fromkeys(start.splitlines()[:-1]) if not line.isascii()]
    words = b"\n".join(dict.fromkeys(_FOREIGN_WORD.findall(b"\n".join(lines))))
    high = re.findall(rb"[\x80-\xff]", words)
    is_utf8 = 4 * words.decode(errors="replace").count("\ufffd") <= len(high)
    if len(high) < 4 or is_utf8 or len(high) < len(re.findall(rb"[A-Za-z]", words)):
        return None
    import chardet

    found = chardet.detect(words, include_encodings=["cp1252", *_CODE_PAGES])["encoding"]
    name = codecs.lookup(found or "cp1252").name
    return name if name in _CODE_PAGES else {"big5": "cp950", "big5hkscs": "cp950"}.get(name)


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    bad = cast("UnicodeDecodeError", error)
    return bad.object[bad.start : bad.end].decode("cp1252", "backslashreplace"), bad.end


codecs.register_error("rpd-dask.cp1252", _as_windows)


def decode_leniently(content: bytes) -> str:
    """Decode bytes as UTF-8, and those that are not valid there as Windows-1252."""
    return content.decode(errors="rpd-dask.cp1252")


def original_bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def repair_text(text: str) -> str:
    return decode_leniently(original_bytes(text))


class TextFile:
    def __init__(self, location: Location, encoding: str | None) -> None:
        self.location, self.name = location, str(location)
        with self.binary() as stream:
            first = stream.read(2**18)
        _refuse_binary(first, self.name)
        self.encoding = encoding or _detect_encoding(first[:4096])
        is_unmarked = not encoding and self.encoding == "utf-8" and not first.isascii()
        self._guess = _guess_code_page(first) if is_unmarked else None
        self.encoding = self._guess or self.encoding
        with self.text() as text:
            lines, size = [], 0
            for line in itertools.islice(text, HEAD_ROWS):
                lines.append(line)
                if (size := size + len(line)) > _HEAD_CHARACTERS:
                    break
        nuls = ["\0" in line for line in lines]
        if any(nuls[:1]) or sum(nuls) > len(lines) / 2:
            raise InputError(
                f"{self.name} is not a table that can be read: CSV, JSON Lines, Parquet or xlsx."
            )
        self.head = list(map(repair_text, lines))
        start = "".join(line[:200].rstrip() + "\n" for line in self.head)
        for kind, pattern in _OTHER_FORMATS.items():
            if re.search(pattern, start, re.IGNORECASE | re.MULTILINE):
                raise InputError(
                    f"{self.name} is {kind}, which is not supported. Convert it to CSV, or load "
                    "it with a library for that format and pass the DataFrame."
                )
        start = "".join(x for x in start.splitlines(True) if not x.startswith(JSON_REMARKS))
        self.is_json = bool(
            re.match(r'\s*(\{\s*["}]|\[\s*[\[{]|\[[-\d.,eE\s]+(\]\s*\n|\n))', start)
        )

    def seekable_size(self) -> int:
        """Return the size in bytes, if a line can be found from any one of them; otherwise 0."""
        if self.location.is_http or not self.encoding.startswith(_BY_BYTES):
            return 0
        with self.location.open() as file:
            is_plain = not file.read(5).startswith(tuple(_DECOMPRESSORS))
            return file.seek(0, io.SEEK_END) if is_plain else 0

    def warn_of_encoding(self, log: ReadingLog) -> None:
        log.warn(
            f"{self.name} is not UTF-8, and was read as {self._guess or 'Windows-1252'}. "
            "If its text looks wrong, give --encoding."
        )

    def warn_if_guessed(self, log: ReadingLog) -> None:
        if self._guess:
            self.warn_of_encoding(log)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (UnicodeError, LookupError, csv.Error) as error:
            raise InputError(
                f"Cannot read {self.name}: {error}. Check its quotes and --encoding."
            ) from None

    @contextmanager
    def binary(self) -> Iterator[IO[bytes]]:
        with self.location.open() as file, self._explaining():
            magic = file.read(5)
            file.seek(0)
            opener = next((f for mark, f in _DECOMPRESSORS.items() if magic.startswith(mark)), None)
            yield cast("IO[bytes]", opener(file)) if opener else file

    @contextmanager
    def text(self, content: bytes | None = None) -> Iterator[IO[str]]:
        """Open the whole file as text, or some ``content`` from it."""
        errors = "surrogateescape" if self.encoding.startswith("utf-8") else "strict"
        with (
            self.binary() if content is None else io.BytesIO(content) as stream,
            self._explaining(),
        ):
            yield io.TextIOWrapper(stream, self.encoding, errors, newline="")
