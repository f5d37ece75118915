"""Cells as labels, and rows that hold no data."""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..log import ReadingLog
from ..table import Batch, Table
from .numbers import is_string, is_text


def as_text(column: pa.Array) -> pa.Array:
    """Return a column as trimmed text, in which an empty cell is the empty text.

    Labels are text, so 007 stays 007.
    """
    if pa.types.is_floating(column.type):  # Whole numbers in a column that had gaps.
        column = pc.if_else(pc.is_nan(column), None, column)
        if pc.all(pc.equal(pc.floor(column), column)).as_py():
            column = column.cast(pa.int64(), safe=False)
    if pa.types.is_duration(column.type):  # Arrow would give a count with no unit.
        column = pa.array([x if x is None else str(x) for x in column.to_pylist()], pa.string())
    text = pc.replace_substring(column.cast(pa.string()).fill_null(""), "\u00a0", " ")
    return pc.utf8_trim_whitespace(pc.utf8_trim(text, "\0"))


def joined_id(columns: Sequence[pa.Array], log: ReadingLog) -> pa.Array:
    if len(columns) == 1:
        return columns[0]
    first, *others = map(as_text, columns)
    for names in map(pc.unique, others):  # In the first column alone, a slash confuses nothing.
        if len(slashed := names.filter(pc.match_substring(names, "/"))):
            log.warn(
                f"The id columns are joined by /, which {slashed[0].as_py()!r} holds too, so two "
                "series may get one id. Give that column as the first --id.",
                "joined ids",
            )
    return pc.binary_join_element_wise(first, *others, "/")


def _empty(column: pa.Array) -> np.ndarray:
    if is_string(column):
        return np.asarray(pc.equal(pc.utf8_trim_whitespace(column), "").fill_null(True))
    return np.asarray(column.is_null(nan_is_null=True))


def _all_start_with_digits(column: pa.Array) -> bool:
    """Tell whether every cell of a column is text that starts with a digit.

    That is a quick sign of a clean column, which spares it the patterns.
    """
    if not is_string(column) or column.null_count or not len(column):
        return False
    _, offsets, content = column.cast(pa.string()).buffers()
    starts = np.frombuffer(offsets, np.int32)[column.offset :][: len(column) + 1]
    if (starts[1:] == starts[:-1]).any():
        return False
    firsts = np.frombuffer(content, np.uint8).take(starts[:-1])
    return bool(firsts.min() >= ord("0") and firsts.max() <= ord("9"))


def drop_blank_rows(batch: Batch, header: Sequence[str], log: ReadingLog) -> Batch:
    """Drop and count blank rows, and the header where joined files repeat it."""
    if not header[0][:1].isdigit() and _all_start_with_digits(batch[0]):
        return batch
    blank = _empty(batch[0])
    for column in batch[1:]:
        blank = blank & _empty(column) if blank.any() else blank
    repeated = np.zeros_like(blank)
    if all(map(is_string, batch)) and any(map(is_text, header)):
        repeated = ~blank
        for column, name in zip(batch, header, strict=True):
            if repeated.any():
                repeated = repeated & np.asarray(
                    pc.equal(pc.utf8_trim(column, " \ufeff"), name).fill_null(False)
                )
    log.count("blank_rows", blank.sum())
    log.count("repeated_headers", repeated.sum())
    dropped = blank | repeated
    return [column.filter(~dropped) for column in batch] if dropped.any() else batch


def data_batches(table: Table, places: Sequence[int], log: ReadingLog) -> Iterator[Batch]:
    """Yield batches of these columns of a table, without blank rows and repeated headers."""
    header = [table.columns[place] for place in places]
    for batch in table.batches(places, log):
        yield drop_blank_rows(batch, header, log)


def drop_remark_rows(batch: Batch, numeric: Sequence[int], table: str, log: ReadingLog) -> Batch:
    """Drop, with a warning, totals and notes: rows with words where the time, first, should be.

    ``numeric`` gives the columns of readings.
    """
    if not is_string(batch[0]) or _all_start_with_digits(batch[0]):
        return batch
    (rows,) = np.nonzero(
        np.asarray(pc.match_substring_regex(batch[0], r"^\s*[^\d\s]").fill_null(False))
    )
    if not len(rows):
        return batch
    first, *others = (column.take(rows) for column in batch)
    remark = np.asarray(
        pc.match_substring_regex(first, r"(?i)^\s*(#|```|(grand |sub)?totals?\b|sum\b)")
    )
    if others:
        remark = remark | np.all([_empty(column) for column in others], axis=0)
    else:
        remark = remark | np.asarray(pc.match_substring_regex(first, r"^\D*(:|$)"))
    if numeric and all(is_string(batch[i]) for i in numeric):  # Words there too: units, or types.
        words = [pc.match_substring_regex(batch[i].take(rows), r"^\s*(\pL|\[|$)") for i in numeric]
        words.append(pc.invert(pc.match_substring_regex(first, r"\d\D+\d|[ /-]\d{4}$")))
        remark = remark | np.all([np.asarray(each.fill_null(True)) for each in words], axis=0)
    if remark.any():
        log.count("remark_rows", remark.sum())
        log.warn(
            f"Totals or notes in {table} were left out, "
            f"such as {first[int(remark.argmax())].as_py()!r}."
        )
    kept = np.ones(len(batch[0]), bool)
    kept[rows[remark]] = False
    return [column.filter(kept) for column in batch]


def variable_name(column: str, taken: Sequence[str]) -> str:
    """Return a column's name, changed as little as Zarr and our own variables require."""
    name = re.sub(r"[/\\:*?\"<>|\x00-\x1f\s]|^[._]+", "_", column).strip("_. ")[:100] or "label"
    while name.casefold() in {other.casefold() for other in taken}:
        name += "_"
    return name


class Codebook(dict[str, int]):
    """A code for each text of a column, numbered in the order in which the texts come."""

    def codes(self, column: pa.Array) -> np.ndarray:
        encoded = pc.dictionary_encode(column, null_encoding="encode")
        return self.codes_of(as_text(encoded.dictionary).to_pylist()).take(encoded.indices)

    def codes_of(self, texts: Iterable[str]) -> np.ndarray:
        """Return the code of each text, and give new texts the next codes.

        Without texts, return the one code 0 that a table without ids has.
        """
        return np.array([self.setdefault(text, len(self)) for text in texts] or [0], np.int32)

    def first_labels(
        self, curves: np.ndarray, codes: np.ndarray, count: int, column: str, log: ReadingLog
    ) -> np.ndarray:
        """Return for each of ``count`` curves the text of its first row that has one.

        Each row has a code, and the number of its curve or else -1.
        """
        given = (curves >= 0) & (codes != self.get("", -1))
        chosen = np.full(count, -1)
        present, first = np.unique(curves[given], return_index=True)
        chosen[present] = codes[given][first]
        texts = np.array([*self, ""], object)
        for row in np.flatnonzero(given & (np.append(chosen, -1)[curves] != codes))[:1]:
            warn_of_changing_label(column, texts[chosen[curves[row]]], texts[codes[row]], log)
        return np.asarray(texts[chosen])


def warn_of_changing_label(column: str, first: str, second: str, log: ReadingLog) -> None:
    log.warn(
        f"The label {column!r} changes within some curves, as between {first!r} and {second!r}. "
        "Each took its first. If the column tells series apart, give it as --id.",
        f"label {column}",
    )
