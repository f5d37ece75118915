"""JSON Lines, and JSON arrays of records."""

import json
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal

import pyarrow as pa

from ..._errors import InputError
from ..log import ReadingLog
from ..parsing.numbers import to_exponent_notation
from .base import Batch, Table, batches_of_rows
from .text import JSON_REMARKS, TextFile, repair_text

_OPENS_ARRAY = re.compile(r"\s*\[(.*[^\]\s])?\s*")


def _flat(value: object, path: str) -> Iterator[tuple[str, object]]:
    """``{"a": {"b": 1}, "c": [2, 3]}`` has the columns a.b, c.0 and c.1."""
    if not isinstance(value, dict | list):
        yield path, value
        return
    for key, each in value.items() if isinstance(value, dict) else enumerate(value):
        yield from _flat(each, f"{path}.{key}" if path else str(key))


class JsonTable(Table):
    is_portable = True

    def __init__(self, file: TextFile) -> None:
        self._file, self.name = file, file.name
        # A key may first appear in the last record.
        self.columns = list(
            dict.fromkeys(key for record in self._records(ReadingLog()) for key in record)
        )
        if not self.columns:
            raise InputError(f"{self.name} is empty.")

    def _records(self, log: ReadingLog) -> Iterator[dict[str, object]]:
        decode = json.JSONDecoder(parse_float=Decimal).decode
        with self._file.text() as text:
            for number, line in enumerate(text, 1):
                if not line.strip() or line.startswith(JSON_REMARKS):
                    continue
                is_array = bool(_OPENS_ARRAY.fullmatch(line))
                content = line + text.read() if is_array else line
                if not content.isascii() and repair_text(content) != content:
                    self._file.warn_of_encoding(log)
                    content = repair_text(content)
                try:
                    found = decode(content.lstrip("\ufeff"))
                except json.JSONDecodeError as error:
                    raise InputError(
                        f"Line {number + is_array * (error.lineno - 1)} of {self.name} is not a "
                        f"whole JSON record: {error.msg}. Give a record a line, or an array."
                    ) from None
                several = isinstance(found, list) and all(isinstance(x, dict | list) for x in found)
                for record in found if several else [found]:
                    yield dict(_flat(record, ""))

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
