"""JSON Lines, and JSON documents that hold records: as an array, or under a key."""

import itertools
import json
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal

import pyarrow as pa

from ..._errors import InputError
from ..._options.definitions import ReadingOptions
from ..._text import format_names
from ..log import ReadingLog
from ..parsing.header import named_columns, row_with
from ..parsing.numbers import to_exponent_notation
from ..table import Batch, Table, batches_of_rows
from .text import JSON_REMARKS, TextFile, repair_text

# A document of several lines; a record that is cut short ends otherwise.
_OPENS_DOCUMENT = re.compile(r"\s*(\[(.*[^\]\s])?|\{(.*[\[{,])?)\s*")


def _flat(value: object, path: str) -> Iterator[tuple[str, object]]:
    """Yield the name and the value of each column in a nested record.

    ``{"a": {"b": 1}, "c": [2, 3]}`` has the columns a.b, c.0 and c.1.
    """
    if not isinstance(value, dict | list):
        yield path, value
        return
    for key, each in value.items() if isinstance(value, dict) else enumerate(value):
        yield from _flat(each, f"{path}.{key}" if path else str(key))


def _tables(value: object, path: str) -> Iterator[tuple[str, list[dict[str, object]]]]:
    """Yield the key and the records of each list of objects, and each object of equal lists."""
    if isinstance(value, list) and value and all(isinstance(each, dict) for each in value):
        yield path, value
    elif isinstance(value, dict):
        lengths = {len(each) if isinstance(each, list) else 0 for each in value.values()}
        if len(value) > 1 and len(lengths) == 1 and min(lengths) > 1:
            rows = zip(*value.values(), strict=True)
            if not any(isinstance(each[0], dict) for each in value.values()):
                yield path, [dict(zip(value, row, strict=True)) for row in rows]
        for key, each in value.items():
            yield from _tables(each, f"{path}.{key}" if path else key)


class JsonTable(Table):
    is_portable = True

    def __init__(self, file: TextFile, options: ReadingOptions) -> None:
        self._file, self.name, self._wanted = file, file.name, named_columns(options)
        # A key may first appear in the last record.
        self.columns = list(
            dict.fromkeys(key for record in self._records(ReadingLog()) for key in record)
        )
        if not self.columns:
            raise InputError(f"{self.name} is empty.")

    def _unwrapped(self, document: object) -> Sequence[object]:
        """Return the records in a file's only object.

        The object is itself the one record if it has the named columns.
        """
        tables = dict(_tables(document, "")) if isinstance(document, dict) else {}
        own = dict(_flat(document, "")) if tables else {}
        if not tables or row_with(self._wanted, [list(own)]) is not None:
            return [document]
        # Beside the records may stand what they share, such as a meter's id.
        shared = {name: own[name] for name in self._wanted if name in own}
        fitting = [
            key
            for key, rows in tables.items()
            if row_with(self._wanted, [[*dict(_flat(rows[0], "")), *shared]]) is not None
        ] or list(tables)
        if len(fitting) > 1:
            raise InputError(
                f"{self.name} has records under several keys: {format_names(fitting)}. "
                "Save those that you want as a file of their own."
            )
        return [shared | row for row in tables[fitting[0]]]

    def _records(self, log: ReadingLog) -> Iterator[dict[str, object]]:
        documents = self._documents(log)
        first = list(itertools.islice(documents, 2))
        for found in (
            self._unwrapped(*first) if len(first) == 1 else itertools.chain(first, documents)
        ):
            several = isinstance(found, list) and all(isinstance(x, dict | list) for x in found)
            for record in found if isinstance(found, list) and several else [found]:
                yield dict(_flat(record, ""))

    def _documents(self, log: ReadingLog) -> Iterator[object]:
        self._file.warn_if_guessed(log)
        decode = json.JSONDecoder(parse_float=Decimal).decode
        with self._file.text() as text:
            for number, line in enumerate(text, 1):
                if not line.strip() or line.startswith(JSON_REMARKS):
                    continue
                goes_on = bool(_OPENS_DOCUMENT.fullmatch(line))
                content = line + text.read() if goes_on else line
                if not content.isascii() and repair_text(content) != content:
                    self._file.warn_of_encoding(log)
                    content = repair_text(content)
                try:
                    yield decode(content.lstrip("\ufeff"))
                except json.JSONDecodeError as error:
                    raise InputError(
                        f"Line {number + goes_on * (error.lineno - 1)} of {self.name} is not a "
                        f"whole JSON record: {error.msg}. Give a record a line, or an array."
                    ) from None

    def _text(self, value: object, place: int) -> str:
        if place in self._numbers and isinstance(value, Decimal):
            return to_exponent_notation(value)
        return "" if value is None else str(value)

    def batches(self, columns: Sequence[int], log: ReadingLog) -> Iterator[Batch]:
        rows = (
            [self._text(record.get(self.columns[i]), i) for i in columns]
            for record in self._records(log)
        )
        yield from batches_of_rows(rows, range(len(columns)), pa.string())
