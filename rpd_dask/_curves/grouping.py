"""From the keys that ``by`` names to a group for each curve."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Generic, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from .._dask.blocks import Array, chunked_like, is_lazy
from .._dask.execution import compute, persist
from .._dask.sorting import max_scores_in_memory
from .._errors import InputError
from .._io.periods import month_numbers, weekdays
from .._text import MONTHS, label_text, suggest
from .curves import Curves, Labels
from .ids_and_dates import WORKDAY, day_kinds, days_of, require_region
from .labels import encode, factorize, factorize_block, group_indices, map_labels, unique_labels

By: TypeAlias = str | Sequence[str]
Fit = TypeVar("Fit")

_LARGE_GROUP = 4096  # A few numbers for each curve of a smaller one take less than its model.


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


def are_keys(by: object, curves: Curves) -> bool:
    """Tell whether ``by`` holds a few keys, and not a label for each curve, which would repeat."""
    if not isinstance(by, list | tuple):
        return isinstance(by, str)
    if not by or not all(isinstance(key, str) for key in by) or len(set(by)) < len(by):
        return False
    return len(by) != len(curves) or set(by) <= {*curves.coordinates(), *DERIVED_KEYS}


def labels_from(curves: Curves, labels: Labels, what: str) -> Array:
    """Return a label for each curve, from an argument that takes either keys or such labels."""
    if isinstance(labels, str | list | tuple) and are_keys(labels, curves):
        return labels_by(curves, labels)
    return curves.labels(labels, what)


def labels_by(curves: Curves, by: By, holidays: str | None = None) -> Array:
    """Return each curve's label under the keys in ``by``.

    One key gives its own labels. Several give text like "A, Monday", or None for a gap.
    """
    require_region(holidays)
    columns = [_of_key(curves, key, holidays) for key in keys_of(by)]
    if not columns:
        raise InputError("by= names no key.")
    if len(columns) == 1:
        return columns[0]
    if not any(map(is_lazy, columns)):
        return _combine_labels(*map(np.asarray, columns))
    lazy = next(filter(is_lazy, columns))
    alike = [chunked_like(lazy, column) for column in columns]
    return map_labels(_combine_labels, alike[0], object, *alike[1:])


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
    """Return a label as text, quoted as in CSV, so that no two groups get one name."""
    text = label_text(label)
    return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else text


def _combine_labels(*columns: np.ndarray) -> np.ndarray:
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


@dataclass(frozen=True)
class ReferenceGroups:
    """The sets of curves that are each their own reference. An ungrouped model has one."""

    names: pd.Index = field(default_factory=lambda: pd.Index([""]))
    named: bool = False
    by: By | None = None
    skipped: Mapping[Hashable, str] = field(default_factory=dict)  # Why each was not fitted.
    holidays: str | None = None

    def __len__(self) -> int:
        return len(self.names)

    @property
    def keys(self) -> list[str]:
        return keys_of(self.by)

    def labels(self, curves: Curves, groups: Labels | None = None) -> Array:
        """Return each curve's label: from ``groups`` if given, and else from the keys in ``by``."""
        if groups is not None:
            return labels_from(curves, groups, "groups")
        if self.by is None:
            raise InputError(
                "Name a coordinate with by=, or pass groups= with a label for each curve."
            )
        return labels_by(curves, self.by, self.holidays)

    def codes(self, curves: Curves, groups: Labels | None = None) -> Array:
        """Return each curve's place in ``names``, or -1; lazy if the labels are."""
        if not self.named:
            return np.zeros(len(curves), np.int8)
        labels, code = self.labels(curves, groups), partial(encode, names=self.names)
        return map_labels(code, labels, np.intp)

    def unknown(self, labels: np.ndarray) -> list[Hashable]:
        """Return the distinct labels that the fit never saw."""
        names = factorize(labels)[1]
        return [name for name in names if name not in self.names and name not in self.skipped]


def are_too_many_to_hold(curves: int, groups: int) -> bool:
    return curves > max(max_scores_in_memory(), _LARGE_GROUP * groups)


@dataclass(frozen=True)
class GroupCodes:
    names: pd.Index
    codes: Array  # Each curve's place in the names, or -1. Lazy only if they are too many to hold.

    @classmethod
    def from_labels(cls, labels: Array) -> "GroupCodes":
        if is_lazy(labels) and len(labels) > max_scores_in_memory():
            names = unique_labels(labels)
            return cls.from_codes(names, map_labels(partial(encode, names=names), labels, np.intp))
        codes, names = factorize(labels)
        return cls(names, codes)

    @classmethod
    def from_codes(cls, names: pd.Index, codes: Array) -> "GroupCodes":
        codes = codes.astype(np.min_scalar_type(-len(names) - 1))
        keep = persist if are_too_many_to_hold(len(codes), len(names)) else compute
        return cls(names, keep("Reading labels", codes)[0] if is_lazy(codes) else codes)

    @cached_property
    def places(self) -> list[np.ndarray]:
        """The positions of each group's curves, for codes that are in memory."""
        return group_indices(np.asarray(self.codes), len(self.names))

    def sizes(self) -> np.ndarray:
        counts = np.bincount(self.codes + 1, minlength=len(self.names) + 1)
        return np.asarray(compute("Reading labels", counts)[0][1:])


@dataclass
class FittedGroups(Generic[Fit]):
    """The fit of each group, in order, and the reason for each group that has none."""

    fits: dict[Hashable, Fit]
    skipped: dict[Hashable, str] = field(default_factory=dict)

    @property
    def names(self) -> pd.Index:
        return pd.Index(list(self.fits))

    def add(self, other: Self) -> None:
        """Take over the groups of another fit, after these."""
        self.fits |= other.fits
        self.skip(other.skipped)

    def skip(self, reasons: Mapping[Hashable, str]) -> None:
        """Note groups that could not be fitted."""
        skipped = {**self.skipped, **reasons}
        self.skipped = {name: why for name, why in skipped.items() if name not in self.fits}

    def drop(self, names: Collection[Hashable]) -> None:
        for name in names:
            self.fits.pop(name, None)
            self.skipped.pop(name, None)

    def state(self) -> dict[str, Any]:
        """Return the names and the reasons as a model saves them. Their owner saves the fits."""
        return {
            "groups": self.names,
            "skipped": pd.Index(list(self.skipped)) if self.skipped else [],
            "reasons": list(self.skipped.values()),
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any], fits: Sequence[Fit]) -> Self:
        return cls(
            dict(zip(pd.Index(state["groups"]), fits, strict=True)),
            dict(zip(pd.Index(state["skipped"]), state["reasons"], strict=True)),
        )
