"""Groups that have no reference yet, such as a new meter's, and fitting them once they can be."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from sklearn.base import clone

from .._curves.labels import encode, factorize_block, members
from .._errors import InputError, SkippedGroupWarning
from .._io.results import values_at
from .._io.tables.block import UNSCORED
from .._models.interface import Model
from .inputs import Archive

_ENOUGH_CURVES = 28


def enough_history(model: Model) -> int:
    """Four weeks of days; or as much as the fitted groups typically had, if that is less."""
    sizes = model.reference_sizes
    return min(_ENOUGH_CURVES, int(np.median(sizes))) if sizes else _ENOUGH_CURVES


@dataclass(frozen=True)
class Unfitted:
    name: Hashable
    rows: np.ndarray  # Its curves that could be scored.
    earlier: int  # How many of those came before the latest data.


def unfitted_groups(
    model: Model, archive: Archive, unscored: np.ndarray, latest: np.ndarray
) -> list[Unfitted]:
    """Those that have curves in the latest data. Both arrays hold ascending positions."""
    if not model.groups.named:
        return []
    rows = unscored
    if "status" in archive.store:
        rows = rows[values_at(archive.store.status.variable, rows) != UNSCORED]
    is_latest = np.isin(rows, latest)
    fitted = model.groups.names
    recent = factorize_block(archive.group_labels(model, rows[is_latest]))[1]
    if not len(names := recent[~recent.isin(fitted)]):
        return []
    codes = encode(archive.group_labels(model, rows), names)
    return [
        Unfitted(name, rows[places], int((~is_latest[places]).sum()))
        for name, places in zip(names, members(codes, len(names)), strict=True)
    ]


def ready_groups(model: Model, unfitted: list[Unfitted]) -> list[Unfitted]:
    """A group that could not be fitted is tried again each time it has gained enough curves."""
    enough, skipped = enough_history(model), model.groups.skipped
    return [
        group
        for group in unfitted
        if len(group.rows) // enough > (group.earlier // enough if group.name in skipped else 0)
    ]


def fit_newcomers(model: Model, archive: Archive, groups: list[Unfitted]) -> None:
    """Add these groups to the model, as fitted or as skipped. The others stay as they are."""
    other, rows = Model(clone(model.estimator)), np.concatenate([group.rows for group in groups])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SkippedGroupWarning)
            other.fit(other.prepare(archive.lazy(np.sort(rows))).held())
    except InputError as error:
        model.skip({group.name: str(error.__cause__ or error) for group in groups})
    else:
        model.adopt(other)
