"""Bringing the rows of each group together, without holding those of all groups at once."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Generic

import dask.array as da
import numpy as np
import pandas as pd

from .._chunked.blocks import (
    Array,
    block_rows,
    is_lazy,
    shared,
    take_rows,
    task,
    with_columns,
)
from .._chunked.execute import compute, listening, persist, staged_map, stream
from .._chunked.ordering import most_scores_held
from .._chunked.resources import Result, memory_budget, one_thread, slices, total_threads
from .._chunked.shuffle import joined, parts_of
from .._curves.labels import distinct, encode, factorize, map_labels, members

_GROUPS_PER_THREAD = 32
_GROUPS_PER_PART = 256  # Their models make about 30 MB.
_SORTING_BYTES = 80  # What a task needs for each row, beyond its values, to tell the groups apart.
_LARGE_GROUP = 4096  # A few numbers for each curve of a smaller one take less than its model.

Batch = Callable[[Iterable[Array]], list[Result]]  # From the rows of some groups, a result each.


def are_too_many_to_hold(curves: int, groups: int) -> bool:
    return curves > max(most_scores_held(), _LARGE_GROUP * groups)


@dataclass(frozen=True)
class Grouping:
    names: pd.Index
    codes: Array  # Each curve's place in the names, or -1. Lazy only if they are too many to hold.

    @classmethod
    def of(cls, labels: Array) -> "Grouping":
        if is_lazy(labels) and len(labels) > most_scores_held():
            names = distinct(labels)
            return cls.coded(names, map_labels(partial(encode, names=names), labels, np.intp))
        codes, names = factorize(labels)
        return cls(names, codes)

    @classmethod
    def coded(cls, names: pd.Index, codes: Array) -> "Grouping":
        codes = codes.astype(np.min_scalar_type(-len(names) - 1))
        keep = persist if are_too_many_to_hold(len(codes), len(names)) else compute
        return cls(names, keep("Reading labels", codes)[0] if is_lazy(codes) else codes)

    @cached_property
    def places(self) -> list[np.ndarray]:
        """The positions of each group's curves, for codes that are in memory."""
        return members(np.asarray(self.codes), len(self.names))

    def sizes(self) -> np.ndarray:
        counts = np.bincount(self.codes + 1, minlength=len(self.names) + 1)
        return np.asarray(compute("Reading labels", counts)[0][1:])


def route_of(sizes: np.ndarray, row_length: int) -> np.ndarray:
    """The part of each group: runs that are small enough for a task, and enough for all threads."""
    most = min(block_rows(row_length, memory_budget()), sizes.sum() // (8 * total_threads()))
    route, part, rows, first = np.empty(len(sizes), np.intp), 0, 0, 0
    for group, size in enumerate(sizes.tolist()):
        if group > first and (rows + size > most or group - first == _GROUPS_PER_PART):
            part, rows, first = part + 1, 0, group
        route[group], rows = part, rows + size
    return route


@dataclass(frozen=True)
class _Results(Generic[Result]):
    """Dask would pickle a bare list item by item, each with a copy of what they share."""

    items: list[Result]


def _on_members(batch: Batch[Result], values: np.ndarray, groups: list[np.ndarray]) -> list[Result]:
    with listening(None):
        return batch(values[rows] for rows in groups)


def _on_part(batch: Batch[Result], pieces: list[np.ndarray]) -> _Results[Result]:
    """A row has its group's code first, and its position last."""
    rows = joined(pieces)
    present, codes = np.unique(rows[:, 0], return_inverse=True)
    with one_thread():
        return _Results(_on_members(batch, rows[:, 1:-1], members(codes, len(present))))


def for_each_group(
    stage: str,
    batch: Batch[Result],
    values: Array,
    grouping: Grouping,
    receive: Callable[[int, Result], None],
) -> None:
    """``receive`` gets each group's code and result: in this process, on any thread, in any order.

    One shuffle brings small groups to tasks. A group beyond the budget stays lazy, and goes alone.
    """

    def deliver(codes: Iterable[int], results: list[Result]) -> None:
        for code, result in zip(codes, results, strict=True):
            receive(int(code), result)

    count, codes = len(grouping.names), grouping.codes
    if not is_lazy(values):
        places = grouping.places
        staged_map(
            stage,
            lambda part: deliver(range(count)[part], _on_members(batch, values, places[part])),
            slices(count, min(_GROUPS_PER_THREAD, count // 8)),
        )
        return
    sizes = grouping.sizes()
    is_small = (sizes > 0) & (sizes <= memory_budget() // (8 * values.shape[1] + _SORTING_BYTES))
    for code in np.flatnonzero(~is_small).tolist():
        deliver([code], batch([take_rows(values, codes == code)]))
    if len(small := np.flatnonzero(is_small)):
        own = route_of(sizes[small], values.shape[1])
        route = np.full(count + 1, own[-1] + 1)  # The last part takes all other curves.
        route[small] = own
        table = with_columns(values, codes)
        if sizes[small].sum() < len(values):
            table = take_rows(table, map_labels(np.append(is_small, False).take, codes, bool))
        common, held = shared(batch), members(own, own[-1] + 1)
        parts = parts_of(da.asarray(table), route)[:-1]
        tasks = [task(_on_part, common, pieces) for pieces in parts]
        stream(stage, tasks, lambda part, found: deliver(small[held[part]], found.items))
