"""CSV and its relatives."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, TYPE_CHECKING

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from ..._errors import InputError
from ..._options.table import ReadingOptions
from .layout import filled, row_with, usual_width
from .log import ReadingLog
from .table import Batch, Table, batches_of_rows, find_header, named_columns
from .text_file import TextFile, mend, raw

if TYPE_CHECKING:
    from _csv import Reader

_SEPARATORS = "\t;|, "  # Among equals the rarer wins: a comma may be a decimal mark.
_BLOCK_BYTES = 2**23


def _longest(cells: pa.Array) -> int:
    return int(pc.max(pc.binary_length(cells)).as_py() or 0)


def _suspect(cells: pa.Array) -> bool:
    """Arrow misses a quote that follows a space, and lets an unclosed one swallow lines."""
    content = cells.buffers()[2]
    held = content.to_pybytes() if content else b""
    return b"\n" in held or (b'"' in held and bool(pc.any(pc.starts_with(cells, ' "')).as_py()))


class DelimitedTable(Table):
    def __init__(self, file: TextFile, options: ReadingOptions) -> None:
        self._file, self.name, lines = file, file.name, file.head
        self.separator = self._choose_separator(lines, options)
        reader = self._reader(lines, self.separator)
        numbered = [(row, reader.line_num) for row in reader]
        head = [row for row, _ in numbered]
        self.columns, skip, self._notes = find_header(head, options, self.name)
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

    def batches(self, columns: Sequence[int], log: ReadingLog) -> Iterator[Batch]:
        """Arrow reads rows of even width; from the first other one, the ``csv`` module does."""
        self._warn_of_notes(log)
        done = 0
        try:
            for batch in self._arrow_batches(columns) if self._regular else ():
                done += len(batch[0])
                yield [self._decoded(cells, log) for cells in batch]
            if self._regular:
                return
        except pa.ArrowInvalid:
            pass
        with self._file.text() as text:
            rows = itertools.islice(self._checked_rows(text, log), done, None)
            for batch in batches_of_rows(rows, columns, pa.binary()):
                yield [self._decoded(cells, log) for cells in batch]

    def _arrow_batches(self, columns: Sequence[int]) -> Iterator[Batch]:
        names = [str(i) for i in range(self._width)]
        spare = names[len(self.columns) :]  # After trailing separators; must be empty.
        wanted = [*dict.fromkeys(names[i] for i in columns), *spare]
        with self._file.binary() as stream:
            reader = arrow_csv.open_csv(
                stream,
                arrow_csv.ReadOptions(
                    column_names=names,
                    skip_rows=self._skipped_lines,
                    block_size=_BLOCK_BYTES,
                    encoding=self._file.encoding.removesuffix("-sig"),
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
            if row and len(row) != len(self.columns) and re.match(r"#+(\D|$)", row[0]):
                log.count("remark_rows", 1)
                continue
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
                yield [raw(cell) for cell in row]

    def _decoded(self, cells: pa.Array, log: ReadingLog) -> pa.Array:
        try:
            return cells.cast(pa.string())
        except pa.ArrowInvalid:
            self._file.warn_of_encoding(log)
            encoded = pc.dictionary_encode(cells)
            return pa.array(map(mend, encoded.dictionary.to_pylist()), pa.string()).take(
                encoded.indices
            )
