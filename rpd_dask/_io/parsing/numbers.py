"""Numbers as people write them: decimal commas, grouped thousands, and codes for no reading."""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._errors import InputError
from ..._options.definitions import ReadingOptions
from ..log import ReadingLog, report_bad_cells

NA_STRINGS = (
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
_CURRENCY = (
    r" ?(?:[A-Z]{0,2}\$|[¢£¥₠-₿]|Kč|zł|kr\.?|CHF|EUR|USD|GBP|[SND][EOK]K|PLN|CZK|[AC][UA]D|JPY) ?"
)
_PLAIN = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_CLEAR_POINT = r"^-?(0\.\d+|\d+\.(\d\d?|\d{4,}))$"
_GLANCE = 256
_WITH_UNIT = re.compile(r"[-+\u2212]?\d[\d.,\s']*?\s*([%°℃℉‰]\S{0,9}|[^\W\d_]\S{0,11})")

_TYPICAL_CODE = re.compile(
    r"-?9{2,}(\.9+)?|-?(7777|8888|\d9{3,})|-?3276[678]|65535|-?214748364[78]|.*e\+[2-9]\d+"
)
_ROUND_CODE = re.compile(r"-1|-9|-\d0{2,}")
_MIN_OTHERS = 12
_MAX_CODES = 3


def _grouped(mark: str) -> str:
    return rf"[+-]?[1-9]\d{{0,2}}({mark}\d{{3}})+"


def is_text(cell: str) -> bool:
    if cell.replace(".", "", 1).isdecimal():
        return False
    return cell.strip().lower() not in NA_STRINGS and bool(np.isnan(guess_number(cell)))


def guess_number(cell: str) -> float:
    """Return a cell's rough value under any convention, or NaN, to tell numbers from text."""
    text = re.sub(_CURRENCY, "", unicodedata.normalize("NFKC", cell).strip())
    text = re.sub(rf"{_SPACERS}|^\(|(?<=\d)[)-]$", "", text)
    text = text.replace("\u2212", "-").replace(",", ".")
    if re.fullmatch(_grouped(r"\.") + r"(\.\d+)?", text):
        text = text.replace(".", "", text.count(".") - 1)
    return float(text) if re.match(_PLAIN, text) else np.nan


def to_exponent_notation(number: float | Decimal) -> str:
    """Spell a number with no decimal mark, so that it reads alike under either: 1125e-3."""
    sign, digits, exponent = Decimal(str(number)).as_tuple()
    finite = isinstance(exponent, int)
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}" if finite else str(number)


def numeric_codes(codes: Sequence[str]) -> list[float]:
    texts = (code.strip().replace(",", ".").replace("\u2212", "-") for code in codes)
    return [float(text) for text in texts if re.match(_PLAIN, text)]


def is_string(array: pa.Array) -> bool:
    return bool(pa.types.is_string(array.type) or pa.types.is_large_string(array.type))


def _tidy(cells: pa.Array) -> pa.Array:
    """Return the cells with plain digits, no currency, and the minus sign in front.

    Accountants use brackets, or put the sign last.
    """
    cells = pc.utf8_trim_whitespace(pc.utf8_normalize(cells, "NFKC"))
    cells = pc.replace_substring_regex(pc.replace_substring(cells, "\u2212", "-"), _CURRENCY, "")
    return pc.replace_substring_regex(cells, r"^\((\d[^()]*)\)$|^(\d[^-]*)-$", r"-\1\2")


def common_unit(column: pa.Array) -> str | None:
    """Return the unit, such as °C, that follows the number in every cell that has one; or None."""
    if not is_string(column) or any(
        guess_number(x or "") > -np.inf for x in column[:4].to_pylist()
    ):
        return None
    cells = pc.utf8_trim_whitespace(column.filter(pc.match_substring_regex(column, r"\d")))
    found = _WITH_UNIT.fullmatch(cells[0].as_py()) if len(cells) > 1 else None
    if not found or not is_text(found[0]) or not pc.all(pc.ends_with(cells, found[1])).as_py():
        return None
    numbers = pc.utf8_slice_codeunits(cells, 0, -len(found[1]))
    return found[1] if pc.all(pc.match_substring_regex(numbers, r"\d[\s\pZ]*$")).as_py() else None


def _any(cells: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(cells, pattern)).as_py())


class NumberParser:
    """A parser for the numbers of one file, under one decimal mark."""

    def __init__(
        self,
        table: str,
        options: ReadingOptions,
        separator: str | None,
        usual: str | None,
        log: ReadingLog,
        any_read: bool = False,
    ) -> None:
        """Set up a parser for one file.

        ``usual`` is the decimal mark of earlier files, for a file that does not show its own.
        """
        self.table, self._separator, self._usual, self._log = table, separator, usual, log
        self.decimal: str | None = options["decimal"]
        self._codes = options["na_value"]
        self._gap_log = log if options["bad_cells"] == "gap" else None
        self.any_read = any_read

    def read(self, columns: dict[str, pa.Array]) -> list[np.ndarray]:
        """Parse the columns as float64, with NaN for empty cells."""
        columns = {name: self._without_worded_codes(column) for name, column in columns.items()}
        columns = {name: self._without_unit(name, column) for name, column in columns.items()}
        texts = [column for column in columns.values() if is_string(column)]
        if self.decimal is None and texts:
            # One plain decimal point settles it, and is nearly always among the first cells.
            if any(_any(text[:_GLANCE], _CLEAR_POINT) for text in texts[:_GLANCE]):
                self.decimal = "."
            else:
                self._decide(pc.unique(pa.chunked_array([t.cast(pa.string()) for t in texts])))
        if self.decimal:
            self._log.conventions["decimal"] = self.decimal
        parsed = {name: self._column(name, column) for name, column in columns.items()}
        self.any_read = self.any_read or any(np.isfinite(v).any() for v, _ in parsed.values())
        for name, (_, wrong) in parsed.items():
            if wrong.any():
                self._complain(name, columns[name].filter(wrong))
        codes = numeric_codes(self._codes)
        return [mask_na_codes(values, codes, self._log) for values, _ in parsed.values()]

    def _without_unit(self, name: str, column: pa.Array) -> pa.Array:
        if (unit := common_unit(column)) is None:
            return column
        self._log.note_unit(name, unit)
        return pc.replace_substring_regex(column, rf"[\s\pZ]*\Q{unit}\E\s*$", "")

    def _without_worded_codes(self, column: pa.Array) -> pa.Array:
        if not self._codes or not is_string(column):
            return column
        codes = pa.array([code.strip().lower() for code in self._codes])
        coded = pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(column)), codes)
        self._log.count("missing_value_codes", coded.true_count)
        return pc.if_else(coded, None, column)

    def _complain(self, name: str, wrong: pa.Array) -> None:
        example, expected, hint = str(wrong[0].as_py()), "a number", ""
        if re.fullmatch(r"(?i)\W*inf(inity)?\W*", example):
            expected = "a number: it is infinite"
        elif not np.isnan(guess_number(example)):
            expected += f" with the decimal mark {self.decimal or '.'!r}"
            hint = " For the other mark, give --decimal."
        elif _WITH_UNIT.fullmatch(example.strip()):
            hint = " A unit is read only if every cell of the column has the same one."
        elif not re.search(r"\d", example):
            hint = " If it means no reading, give it as --na-value."
        every = not self.any_read and len(wrong) > 1
        where = f"Column {name!r} of {self.table}"
        report_bad_cells(
            self._gap_log, where, example, expected, len(wrong), every=every, hint=hint
        )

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

    def _column(self, name: str, column: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        """Return a column's values, and the mask of the cells that are no numbers."""
        if pa.types.is_temporal(column.type):
            raise InputError(f"Column {name!r} of {self.table} holds times, not numbers.")
        try:
            if self.decimal == "," and is_string(column):
                raise pa.ArrowInvalid
            values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            wrong = np.isinf(values)
        except pa.ArrowInvalid:
            values, wrong = self._parse(column)
        return np.where(wrong, np.nan, values) if wrong.any() else values, wrong

    def _parse(self, column: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        text = _tidy(column)
        text = pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(NA_STRINGS)), None, text)
        decimal, thousands = (",", r"\.") if self.decimal == "," else (r"\.", ",")
        spacer = f"({thousands}|{_SPACERS})"
        grouped = pc.match_substring_regex(text, rf"^{_grouped(spacer)}({decimal}\d*)?$")
        valid = pc.or_(grouped, pc.match_substring_regex(text, _PLAIN.replace(r"\.", decimal)))
        text = pc.replace_substring_regex(pc.if_else(valid, text, None), rf"{spacer}|^\+", "")
        values = pc.replace_substring(text, ",", ".").cast(pa.float64())
        values = values.to_numpy(zero_copy_only=False)
        return values, ~np.asarray(valid.fill_null(True)) | np.isinf(values)


def mask_na_codes(values: np.ndarray, codes: Sequence[float], log: ReadingLog) -> np.ndarray:
    # A file of float32 holds the code rounded.
    with np.errstate(over="ignore"):
        rounded = np.array(codes, np.float32).astype(np.float64)
    coded = np.isin(values, [*codes, *rounded]) if codes else np.False_
    log.count("missing_value_codes", coded.sum())
    return np.where(coded, np.nan, values) if coded.any() else values


def _stands_apart(value: float, others: np.ndarray, count: int) -> bool:
    if len(others) < _MIN_OTHERS:
        return False
    low, high = others.min(), others.max()
    far = min(abs(value - low), abs(value - high)) > high - low
    if _TYPICAL_CODE.fullmatch(f"{value:.10g}") or _TYPICAL_CODE.fullmatch(f"{value:.6g}"):
        return bool(far or value < 0 <= low)
    return bool((far or low >= 0) and (count > 1 or far or not (others % 1).any()))


def warn_of_codes_in_series(series: np.ndarray, table: str, log: ReadingLog) -> None:
    """Warn of likely codes for a missing value, in all series together and in each by itself.

    Series, one a row, may differ in size; then a code stands apart only from its own.
    """
    warn_of_na_codes(series, table, log)
    lows, highs = (each.reduce(series, axis=1, initial=np.nan) for each in (np.fmin, np.fmax))
    for values in series[(lows < -9) | (highs >= 999)]:
        warn_of_na_codes(values, table, log)


def warn_of_na_codes(values: np.ndarray, where: str, log: ReadingLog) -> None:
    """Warn of numbers that look like codes for a missing value.

    A likely code is a telling number at one end of the values, and apart from the rest.
    """
    rest, suspects = values.ravel(), {}
    for extreme in (np.fmin, np.fmax):
        for _ in range(_MAX_CODES):
            value = float(extreme.reduce(rest, initial=np.nan))
            texts = f"{value:.10g}", f"{value:.6g}"
            if not (any(map(_TYPICAL_CODE.fullmatch, texts)) or _ROUND_CODE.fullmatch(texts[0])):
                break
            suspects[value] = int((rest == value).sum())
            rest = rest[(rest != value) & ~np.isnan(rest)]
    for value, count in suspects.items():
        if _stands_apart(value, rest, count):
            single = np.float32(value) if abs(value) < 1e38 else value
            text = str(single if float(single) == value else value).removesuffix(".0")
            log.warn(
                f"{where} holds {text}, which looks like a code for a missing value, and was "
                f"read as data. If it is a code, give --na-value {text}."
            )
