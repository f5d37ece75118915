"""From the keys that ``by`` names to one label for each curve."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from .._chunked.blocks import Array, chunked_like, is_lazy
from .._errors import InputError
from .._io.tables.timing import month_numbers, weekdays
from .._text import MONTHS, label_text, suggest
from .calendar import WORKDAY, day_kinds, require_region
from .curves import Curves, Labels
from .labels import factorize_block, map_labels
from .origins import days_of

By: TypeAlias = str | Sequence[str]


def _dates(days: np.ndarray) -> np.ndarray:
    return np.nan_to_num(days).astype(np.int64).astype("M8[D]")


_DERIVE: dict[str, Callable[[np.ndarray, str | None], np.ndarray]] = {
    "weekday": lambda days, _: weekdays(_dates(days)),
    "daytype": lambda days, region: np.array(["weekend", "workday"], object)[
        (day_kinds(days, region) == WORKDAY).astype(int)
    ],
    "month": lambda days, _: np.array(MONTHS, object)[month_numbers(_dates(days)) - 1],
}
DERIVED_KEYS = tuple(_DERIVE)


def keys_of(by: By | None) -> list[str]:
    return [] if by is None else list(by) if isinstance(by, list | tuple) else [str(by)]


def names_keys(by: object, curves: Curves) -> bool:
    """Tells a few keys from a label for each curve, which would repeat."""
    if not isinstance(by, list | tuple):
        return isinstance(by, str)
    if not by or not all(isinstance(key, str) for key in by) or len(set(by)) < len(by):
        return False
    return len(by) != len(curves) or set(by) <= {*curves.coordinates(), *DERIVED_KEYS}


def labels_from(curves: Curves, labels: Labels, what: str) -> Array:
    """For an argument that takes either keys or a label for each curve."""
    if isinstance(labels, str | list | tuple) and names_keys(labels, curves):
        return labels_by(curves, labels)
    return curves.labels(labels, what)


def labels_by(curves: Curves, by: By, holidays: str | None = None) -> Array:
    """One key gives its own labels. Several give text like "A, Monday", or None for a gap."""
    require_region(holidays)
    columns = [_of_key(curves, key, holidays) for key in keys_of(by)]
    if not columns:
        raise InputError("by= names no key.")
    if len(columns) == 1:
        return columns[0]
    if not any(map(is_lazy, columns)):
        return _joined(*map(np.asarray, columns))
    lazy = next(filter(is_lazy, columns))
    alike = [chunked_like(lazy, column) for column in columns]
    return map_labels(_joined, alike[0], object, *alike[1:])


def _of_key(curves: Curves, key: str, holidays: str | None) -> Array:
    if key in curves.coordinates():
        return curves.labels(key, "groups")
    if key not in DERIVED_KEYS:
        known = [*curves.coordinates(), *(DERIVED_KEYS if days_of(curves) is not None else ())]
        raise InputError(f"The curves have no coordinate {key!r}. {suggest(key, known)}")
    if (days := days_of(curves)) is None:
        raise InputError(
            f"The curves have no coordinate {key!r}, and no dates to derive it from. "
            "Name the coordinate of dates date."
        )
    return map_labels(partial(_derived, key, holidays), days, object)


def _derived(key: str, holidays: str | None, days: np.ndarray) -> np.ndarray:
    labels = _DERIVE[key](days, holidays)
    labels[np.isnan(days)] = None
    return labels


def _quoted(label: object) -> str:
    """As in CSV, so that no two groups get one name."""
    text = label_text(label)
    return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else text


def _joined(*columns: np.ndarray) -> np.ndarray:
    codes, texts = np.zeros(len(columns[0]), np.int64), np.array([""], object)
    absent, separator = np.zeros(len(codes), bool), ""
    for column in columns:
        own, names = factorize_block(column)
        absent |= own < 0
        own_texts = np.array(["", *(separator + _quoted(name) for name in names)], object)
        pairs, codes = np.unique(codes * len(own_texts) + own + 1, return_inverse=True)
        texts, separator = texts[pairs // len(own_texts)] + own_texts[pairs % len(own_texts)], ", "
    labels = texts[codes]
    labels[absent] = None
    return labels
