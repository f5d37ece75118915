"""Labels of classes and groups, as small integer codes."""

import uuid
from collections.abc import Callable

import dask.array as da
import numpy as np
import pandas as pd

from .._dask.blocks import Array, delayed_blocks, is_lazy, task, tree_reduce
from .._dask.execution import compute
from .._text import MONTHS, WEEKDAYS


def factorize_block(labels: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    # Not through a Series, which would first convert every text.
    codes, names = pd.factorize(labels.astype(object) if labels.dtype.kind in "TU" else labels)
    return codes.astype(np.int32), pd.Index(names)


def _union(names: list[pd.Index]) -> pd.Index:
    return names[0].append(names[1:]).unique()


def _in_order(names: pd.Index) -> pd.Index:
    if names.isin(WEEKDAYS).all() or names.isin(MONTHS).all():
        return pd.Index([name for name in (*WEEKDAYS, *MONTHS) if name in names])
    return names.sort_values(key=(lambda mixed: mixed.map(str)) if names.dtype == object else None)


def _names_in(labels: np.ndarray) -> pd.Index:
    return factorize_block(labels)[1]


def unique_labels(labels: da.Array) -> pd.Index:
    """Return the names that ``factorize`` gives, for labels whose codes are too many to hold."""
    names = tree_reduce(_union, [task(_names_in, block) for block in delayed_blocks(labels)])
    return _in_order(compute("Reading labels", names)[0])


def factorize(labels: Array) -> tuple[np.ndarray, pd.Index]:
    """Return each label's place among the distinct labels, or -1 if missing, and those labels.

    They are sorted, weekdays and months by the calendar. Lazy labels are never all in memory.
    """
    if is_lazy(labels):
        parts = compute(
            "Reading labels", *(task(factorize_block, b) for b in delayed_blocks(labels))
        )
    else:
        parts = (factorize_block(labels),)
    names = _in_order(_union([own for _, own in parts]))
    places = [np.append(names.get_indexer(own), -1).astype(np.int32)[codes] for codes, own in parts]
    return np.concatenate(places), names


def encode(labels: np.ndarray, names: pd.Index) -> np.ndarray:
    """Return each label's place among the names, or -1."""
    codes, own = factorize_block(labels)
    return np.append(names.get_indexer(own), -1)[codes]


def map_labels(
    function: Callable[..., np.ndarray], labels: Array, dtype: type, *more: Array
) -> Array:
    """Apply a function to the labels, block by block if they are lazy.

    ``more`` holds further arguments, chunked as the labels are.
    """
    if not is_lazy(labels):
        return function(labels, *more)
    # A fresh name, as a cluster complains if two graphs fuse one key differently.
    name = f"labels-{uuid.uuid4().hex}"
    return labels.map_blocks(function, *more, meta=np.empty(0, dtype), name=name)


def group_indices(codes: np.ndarray, count: int) -> list[np.ndarray]:
    """Return the positions, in order, that have each of the codes from 0 up to ``count``."""
    order = np.argsort(codes, kind="stable")
    ends = np.cumsum(np.bincount(codes + 1, minlength=count + 1))
    return np.split(order, ends[:-1])[1:]


def value_counts(values: np.ndarray) -> pd.Series:
    """Count how often each value but NaN occurs."""
    return pd.Series(values).value_counts(sort=False)


def sum_counts(counts: list[pd.Series]) -> pd.Series:
    """Add up the counts of several blocks, in order of the values."""
    return pd.concat(counts).groupby(level=0).sum()
