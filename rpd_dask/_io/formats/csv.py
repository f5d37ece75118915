"""CSV and its relatives."""

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from functools import partial
from itertools import pairwise
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from ..._dask.resources import local_threads, slices
from ..._errors import InputError
from ..._options.definitions import ReadingOptions
from ..log import ReadingLog
from ..parsing.header import (
    count_filled,
    find_header,
    is_comment,
    named_columns,
    row_with,
    usual_width,
)
from ..parsing.numbers import is_text
from ..table import Batch, Table, UnsplittableError, batches_of_rows
from .text import TextFile, decode_leniently, original_bytes

if TYPE_CHECKING:
    from _csv import Reader

_SEPARATORS = "\t;|, "  # Among equals the rarer wins: a comma may be a decimal mark.
_BLOCK_BYTES = 2**23
_FAIR_PIECES, _MAX_BLOCKS = 512, 4  # A file of more pieces gets longer ones.


def _longest(cells: pa.Array) -> int:
    return int(pc.max(pc.binary_length(cells)).as_py() or 0)


def _suspect(cells: pa.Array) -> bool:
    """Tell whether Arrow may have misread the quotes in these cells.

    It misses a quote that follows a space, and lets an unclosed one swallow lines.
    """
    content = cells.buffers()[2]
    held = content.to_pybytes() if content else b""
    return b"\n" in held or (b'"' in held and bool(pc.any(pc.starts_with(cells, ' "')).as_py()))


class CsvTable(Table):
    is_portable = True

    def __init__(self, file: TextFile, options: ReadingOptions) -> None:
        self._file, self.name, lines = file, file.name, file.head
        self.separator = self._choose_separator(lines, options)
        reader = self._reader(lines, self.separator)
        numbered = [(row, reader.line_num) for row in reader]
        head = [row for row, _ in numbered]
        self.columns, skip, self._notes = find_header(head, options, self.name)
        self._skipped_lines = numbered[skip - 1][1] if skip else 0
        self._width = max(len(self.columns), usual_width(head[skip:])[0])
        self._regular = all(not count_filled(row[len(self.columns) :]) for row in head[skip:])

    @staticmethod
    def _reader(lines: Iterable[str], separator: str) -> "Reader":
        if separator == " ":  # The mark before a header is no column.
            lines = (re.sub(r"^# +", "#", line) for line in lines)
        return csv.reader(lines, delimiter=separator, skipinitialspace=True)

    def _choose_separator(self, lines: list[str], options: ReadingOptions) -> str:
        if options["separator"] is not None:
            separator = {"tab": "\t", "\\t": "\t"}.get(options["separator"], options["separator"])
            if len(separator) != 1 or not separator.isascii():
                raise InputError(f"--separator takes one character or 'tab', not {separator!r}.")
            return separator

        def merit(separator: str) -> tuple[bool, bool, bool, float]:
            try:
                rows = list(self._reader(lines, separator))
            except csv.Error:
                return False, False, False, 0
            width, count = usual_width([row for row in rows if not is_comment(row)] or rows)
            named = row_with(named_columns(options), rows) is not None
            # Any text has spaces. Between numbers alone, as numpy.savetxt has them, they separate.
            cells = [cell for row in rows[-5:] if not is_comment(row) for cell in row if cell]
            is_numbers = not any(map(is_text, cells))
            return (
                named,
                width > 1 and separator != " ",
                width > 1 and separator == " " and is_numbers,
                count if width > 1 or separator == "," else 0,
            )

        return max(_SEPARATORS, key=merit)

    def pieces(self) -> Sequence[Table]:
        """Split a large file into ranges of bytes, each with the lines that start within it."""
        size = self._file.seekable_size() if self._regular else 0
        span = _BLOCK_BYTES * int(np.clip(size // (_BLOCK_BYTES * _FAIR_PIECES), 1, _MAX_BLOCKS))
        head = self._file.head
        # Old Mac files end their lines with a bare return, which would not be found.
        if size < 2 * span or not all(
            line.endswith("\n") for line in head[: self._skipped_lines + 1]
        ):
            return [self]
        with self._file.binary() as stream:
            first = sum(len(stream.readline()) for _ in range(self._skipped_lines))
        first = first or 3 * (self._file.encoding == "utf-8-sig")
        edges = [first + part.start for part in slices(size - first, span)]
        return [
            _CsvByteRange(self, start, stop, start == first)
            for start, stop in pairwise([*edges, size])
        ]

    def batches(self, columns: Sequence[int], log: ReadingLog) -> Iterator[Batch]:
        self._warn_of_notes(log)
        even = self._arrow_batches(self._file.binary, columns, self._skipped_lines, quoted=True)
        rows = self._checked_rows(self._file.text, self._skipped_lines, log)
        return self._with_fallback(even if self._regular else None, rows, columns, log)

    def _with_fallback(
        self,
        even: Iterator[Batch] | None,
        rows: Iterator[list[bytes]],
        columns: Sequence[int],
        log: ReadingLog,
    ) -> Iterator[Batch]:
        """Yield Arrow's batches while rows are of even width, and then the ``csv`` module's."""
        self._file.warn_if_guessed(log)
        done = 0
        if even is not None:
            with suppress(pa.ArrowInvalid):
                for batch in even:
                    done += len(batch[0])
                    yield [self._decoded(cells, log) for cells in batch]
                return
        for batch in batches_of_rows(itertools.islice(rows, done, None), columns, pa.binary()):
            yield [self._decoded(cells, log) for cells in batch]

    def _arrow_batches(
        self,
        opened: Callable[[], AbstractContextManager[Any]],
        columns: Sequence[int],
        skip: int,
        *,
        quoted: bool,
    ) -> Iterator[Batch]:
        names = [str(i) for i in range(self._width)]
        spare = names[len(self.columns) :]  # After trailing separators; must be empty.
        wanted = [*dict.fromkeys(names[i] for i in columns), *spare]
        with opened() as stream:
            reader = arrow_csv.open_csv(
                stream,
                arrow_csv.ReadOptions(
                    column_names=names,
                    skip_rows=skip,
                    block_size=_BLOCK_BYTES + _BLOCK_BYTES // 16,  # A piece ends a little late.
                    encoding=self._file.encoding.removesuffix("-sig"),
                    use_threads=local_threads() > 1,
                ),
                arrow_csv.ParseOptions(delimiter=self.separator, newlines_in_values=quoted),
                arrow_csv.ConvertOptions(
                    column_types=dict.fromkeys(wanted, pa.binary()), include_columns=wanted
                ),
            )
            with reader:
                for batch in reader:
                    cells = [batch.column(names[i]) for i in columns]
                    overflows = any(_longest(batch.column(name)) for name in spare)
                    if overflows or (quoted and any(map(_suspect, cells))):
                        raise pa.ArrowInvalid("Irregular rows")
                    yield cells

    def _line(self, number: int) -> str:
        return f"Line {number} of {self.name}"

    def _too_short(self, line: int) -> str:
        return f"{self._line(line)} is shorter than the header; its absent cells count as empty."

    def _checked_rows(
        self, opened: Callable[[], AbstractContextManager[IO[str]]], skip: int, log: ReadingLog
    ) -> Iterator[list[bytes]]:
        with opened() as text:
            reader = self._reader(itertools.islice(text, skip, None), str(self.separator))
            line, warned = skip, False
            for row in reader:
                first, line = line + 1, reader.line_num + skip
                if len(row) != len(self.columns) and is_comment(row):
                    log.count("remark_rows", 1)
                    continue
                if count_filled(row[len(self.columns) :]):
                    raise InputError(
                        f"{self._line(first)} has {len(row)} cells, but the header has "
                        f"{len(self.columns)}. Put quotes around any cell that contains "
                        f"{self.separator!r}."
                    )
                if line > first and any(
                    cell.count(str(self.separator)) >= len(self.columns) - 1 and "\n" in cell
                    for cell in row
                ):
                    raise InputError(
                        f"{self._line(first)} opens a quote that swallows the next lines. Close it."
                    )
                if count_filled(row) and len(row) < len(self.columns) and not warned:
                    log.warn_once(f"short rows of {self.name}", partial(self._too_short, first))
                    warned = True
                if row:
                    yield [original_bytes(cell) for cell in row]

    def _decoded(self, cells: pa.Array, log: ReadingLog) -> pa.Array:
        if np.frombuffer(cells.buffers()[2] or b"", np.uint8).max(initial=0) < 128:
            return cells.view(pa.string())  # A cast would check each cell by itself.
        try:
            return cells.cast(pa.string())
        except pa.ArrowInvalid:
            self._file.warn_of_encoding(log)
            encoded = pc.dictionary_encode(cells)
            return pa.array(
                map(decode_leniently, encoded.dictionary.to_pylist()), pa.string()
            ).take(encoded.indices)


class _CsvByteRange(CsvTable):
    """The lines of a file that start within a range of bytes, in the dialect of the whole."""

    def __init__(self, whole: CsvTable, start: int, stop: int, is_first: bool) -> None:
        self.__dict__.update(whole.__dict__)
        self._start, self._stop, self._is_first = start, stop, is_first

    def _first_byte(self, stream: IO[bytes]) -> int:
        stream.seek(self._start - (not self._is_first))
        return stream.tell() + (0 if self._is_first else len(stream.readline()))

    def _content(self) -> bytes:
        with self._file.binary() as stream:
            if (start := self._first_byte(stream)) >= self._stop:
                return b""
            stream.seek(self._stop - 1)
            size = self._stop - 1 + len(stream.readline()) - start
            stream.seek(start)
            return stream.read(size)

    def _line(self, number: int) -> str:
        """Name a line of this range by its number in the file, which is read from its beginning."""
        with self._file.binary() as stream:
            parts = slices(self._first_byte(stream), _BLOCK_BYTES)
            stream.seek(0)
            before = sum(stream.read(part.stop - part.start).count(b"\n") for part in parts)
        return super()._line(before + number)

    def batches(self, columns: Sequence[int], log: ReadingLog) -> Iterator[Batch]:
        if self._is_first:
            self._warn_of_notes(log)
        content = self._content()
        if (quoted := b'"' in content) and not _quotes_close_on_their_lines(content):
            raise UnsplittableError
        if not content:
            return iter(())
        even = self._arrow_batches(partial(pa.BufferReader, content), columns, 0, quoted=quoted)
        opened = partial(self._file.text, content)
        rows = self._checked_rows(opened, 0, log)
        return self._with_fallback(even, rows, columns, log)


def _quotes_close_on_their_lines(content: bytes) -> bool:
    """Tell whether every line has an even number of quotes.

    Then no cell holds a line break, so each line is a row, wherever the pieces were cut.
    """
    marks = np.frombuffer(content, np.uint8)
    marks = marks[(marks == ord('"')) | (marks == ord("\n"))]
    breaks = np.flatnonzero(np.append(marks, ord("\n")) == ord("\n"))
    return bool((np.diff(breaks, prepend=-1) % 2).all())
