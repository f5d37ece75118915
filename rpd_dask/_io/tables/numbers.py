"""Numbers as people write them: decimal commas, grouped thousands, words for nothing."""

import re
import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._errors import InputError

NOTHING = (
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "nan",
    "null",
    "none",
    "nil",
    "-",
    "--",
    "\u2013",
    "\u2014",
    ".",
    "?",
)
_SPACERS = "[ \u00a0\u202f'\u2019]"
_PLAIN = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def _grouped(mark: str) -> str:
    return rf"[+-]?[1-9]\d{{0,2}}({mark}\d{{3}})+"


def is_text(cell: str) -> bool:
    return cell.strip().lower() not in NOTHING and bool(np.isnan(loose_number(cell)))


def loose_number(cell: str) -> float:
    """A cell's rough value under any convention, to tell numbers from text; else NaN."""
    text = re.sub(rf"{_SPACERS}|^\(|(?<=\d)[)-]$", "", unicodedata.normalize("NFKC", cell).strip())
    text = text.replace("\u2212", "-").replace(",", ".")
    if re.fullmatch(_grouped(r"\.") + r"(\.\d+)?", text):
        text = text.replace(".", "", text.count(".") - 1)
    return float(text) if re.match(_PLAIN, text) else np.nan


def is_string(array: pa.Array) -> bool:
    return bool(pa.types.is_string(array.type) or pa.types.is_large_string(array.type))


def _tidy(cells: pa.Array) -> pa.Array:
    """Plain digits, and the minus sign in front, where accountants use brackets or put it last."""
    cells = pc.utf8_trim_whitespace(pc.utf8_normalize(cells, "NFKC"))
    cells = pc.replace_substring(cells, "\u2212", "-")
    return pc.replace_substring_regex(cells, r"^\((\d[^()]*)\)$|^(\d[^-]*)-$", r"-\1\2")


def _any(cells: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(cells, pattern)).as_py())


class NumberReader:
    """Parses the numbers of one file, under one decimal mark."""

    def __init__(
        self, table: str, decimal: str | None, separator: str | None, usual: str | None
    ) -> None:
        """``usual`` is the mark of earlier files, for a file that does not show its own."""
        self.table, self.decimal, self._separator, self._usual = table, decimal, separator, usual

    def read(self, columns: dict[str, pa.Array]) -> list[np.ndarray]:
        """Float64 columns, with NaN for empty cells."""
        texts = [column for column in columns.values() if is_string(column)]
        if self.decimal is None and texts:
            self._decide(pc.unique(pa.chunked_array([text.cast(pa.string()) for text in texts])))
        return [self._column(name, column) for name, column in columns.items()]

    def _decide(self, cells: pa.Array) -> None:
        cells = pc.replace_substring_regex(_tidy(cells), _SPACERS, "")
        unclear = pc.match_substring_regex(cells, r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$")
        clear, doubtful = cells.filter(pc.invert(unclear)), cells.filter(unclear)
        for mark, other in ((".", ","), (",", ".")):
            decimal = rf"^[^{mark}]*[{mark}]\d+([eE][+-]?\d+)?$"
            if _any(clear, decimal) or _any(clear, rf"^[+-]?\d+([{other}]\d{{3}}){{2,}}$"):
                self.decimal = mark
                return
        if not len(doubtful):
            return
        # Every mark is followed by three digits: decimals, or thousands?
        example = doubtful[0].as_py()
        mark = example[-4]
        small = _any(clear, r"^[+-]?[1-9]\d{0,2}$")  # Whole numbers, as beside thousands.
        if _any(clear, r"^[+-]?\d{4,}$"):  # Thousands are not grouped here.
            self.decimal = mark
        elif self._usual:
            self.decimal = self._usual
        elif self._separator != ";" and (mark == "." or (small and self._separator == ",")):
            self.decimal = "."
        elif self._separator == ";" and mark == "," and not small:
            self.decimal = ","
        else:
            raise InputError(
                f"In {self.table}, it is ambiguous whether {example!r} has decimals or thousands. "
                "Name the decimal mark with --decimal . or --decimal ,"
            )

    def _column(self, name: str, column: pa.Array) -> np.ndarray:
        if pa.types.is_temporal(column.type):
            raise InputError(f"Column {name!r} of {self.table} holds times, not numbers.")
        try:
            if self.decimal == "," and is_string(column):
                raise pa.ArrowInvalid
            values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            values = self._parse(name, column)
        if np.isinf(values).any():
            raise InputError(
                f"Column {name!r} of {self.table} holds an infinite value. Empty that cell."
            )
        return np.asarray(values)

    def _parse(self, name: str, column: pa.Array) -> np.ndarray:
        text = _tidy(column)
        text = pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(NOTHING)), None, text)
        decimal, thousands = (",", r"\.") if self.decimal == "," else (r"\.", ",")
        spacer = f"({thousands}|{_SPACERS})"
        grouped = pc.match_substring_regex(text, rf"^{_grouped(spacer)}({decimal}\d*)?$")
        valid = pc.or_(grouped, pc.match_substring_regex(text, _PLAIN.replace(r"\.", decimal)))
        if len(wrong := column.filter(pc.invert(valid))):
            raise InputError(
                f"Column {name!r} of {self.table} holds {wrong[0].as_py()!r}, which is not a "
                f"number with the decimal mark {decimal[-1]!r}. Correct or empty the cell, or give "
                "--decimal."
            )
        text = pc.replace_substring(
            pc.replace_substring_regex(text, rf"{spacer}|^\+", ""), ",", "."
        )
        return np.asarray(text.cast(pa.float64()).to_numpy(zero_copy_only=False))
