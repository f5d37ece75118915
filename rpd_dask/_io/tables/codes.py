"""Numbers that stand for no reading, such as -9999."""

import re
from collections.abc import Sequence

import numpy as np

from .log import ReadingLog

_TELLING = re.compile(
    r"-?9{2,}(\.9+)?|-?(7777|8888|\d9{3,})|-?3276[678]|65535|-?214748364[78]|.*e\+[2-9]\d+"
)
_ROUND = re.compile(r"-1|-9|-\d0{2,}")
_LEAST_OTHERS = 12
_MOST_CODES = 3


def without_codes(values: np.ndarray, codes: Sequence[float], log: ReadingLog) -> np.ndarray:
    # A file of float32 holds the code rounded.
    with np.errstate(over="ignore"):
        rounded = np.array(codes, np.float32).astype(np.float64)
    coded = np.isin(values, [*codes, *rounded]) if codes else np.False_
    log.count("missing_value_codes", coded.sum())
    return np.where(coded, np.nan, values) if coded.any() else values


def _stands_apart(value: float, others: np.ndarray, count: int) -> bool:
    if len(others) < _LEAST_OTHERS:
        return False
    low, high = others.min(), others.max()
    far = min(abs(value - low), abs(value - high)) > high - low
    if _TELLING.fullmatch(f"{value:.10g}") or _TELLING.fullmatch(f"{value:.6g}"):
        return bool(far or value < 0 <= low)
    return bool((far or low >= 0) and (count > 1 or far or not (others % 1).any()))


def warn_of_codes(values: np.ndarray, where: str, log: ReadingLog) -> None:
    """A likely code is a telling number at one end of the values, and apart from the rest."""
    rest, suspects = values.ravel(), {}
    for extreme in (np.fmin, np.fmax):
        for _ in range(_MOST_CODES):
            value = float(extreme.reduce(rest, initial=np.nan))
            texts = f"{value:.10g}", f"{value:.6g}"
            if not (any(map(_TELLING.fullmatch, texts)) or _ROUND.fullmatch(texts[0])):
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
