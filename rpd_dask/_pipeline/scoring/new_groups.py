"""Fitting the groups that a run meets later, such as a new meter, once they have the history."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from sklearn.base import clone

from ..._base.model import Model
from ..._curves.labels import encode, factorize_block, group_indices
from ..._errors import InputError, ignore_skipped_groups
from ..._io.curve_block import UNSCORED
from ..._io.store.format import open_store
from ..._io.store.read import positions_where, values_at
from ..._io.store.staging import MODEL, SCORES
from ..curve_source import CurveSource
from ..folder.drafts import Drafts

_ENOUGH_CURVES = 28


@dataclass(frozen=True)
class UnfittedGroup:
    """A group that has no reference yet, such as a new meter's."""

    name: Hashable
    rows: np.ndarray  # Its curves that could be scored.
    earlier: int  # How many of those came before the latest data.


def add_new_groups(
    drafts: Drafts, archive: CurveSource, stale: np.ndarray, removed: np.ndarray, stamp: str
) -> list[UnfittedGroup]:
    """Draft a model that also has the groups which are now ready for a fit, if there are any."""
    model = drafts.model
    if not model.groups.named:
        return []
    depths = open_store(drafts.folder / SCORES, "scores").depth.variable
    unscored = np.setdiff1d(positions_where(np.isnan, depths), removed)
    unscored -= removed.searchsorted(unscored)  # As the rows are numbered now.
    unscored = np.union1d(stale, np.setdiff1d(unscored, archive.held_back))
    if ready := ready_groups(model, unfitted_groups(model, archive, unscored, stale)):
        if drafts.is_done(MODEL, stamp):
            drafts.reload_model()
        else:
            fit_new_groups(model, archive, ready)
            drafts.write_model(model, stamp)
    return ready


def enough_history(model: Model) -> int:
    """Return how many curves a new group needs for a fit.

    That is four weeks of days, or as much as the fitted groups typically had, if that is less.
    """
    sizes = model.reference_sizes
    return min(_ENOUGH_CURVES, int(np.median(sizes))) if sizes else _ENOUGH_CURVES


def unfitted_groups(
    model: Model, archive: CurveSource, unscored: np.ndarray, latest: np.ndarray
) -> list[UnfittedGroup]:
    """Return the groups that have no fit, but have curves in the latest data.

    Both arrays hold ascending positions.
    """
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
        UnfittedGroup(name, rows[places], int((~is_latest[places]).sum()))
        for name, places in zip(names, group_indices(codes, len(names)), strict=True)
    ]


def ready_groups(model: Model, unfitted: list[UnfittedGroup]) -> list[UnfittedGroup]:
    """Return the groups to fit. One that failed is tried each time it has gained enough curves."""
    enough = enough_history(model)
    skipped = model.groups.skipped
    return [
        group
        for group in unfitted
        if len(group.rows) // enough > (group.earlier // enough if group.name in skipped else 0)
    ]


def fit_new_groups(model: Model, archive: CurveSource, groups: list[UnfittedGroup]) -> None:
    """Add these groups to the model, as fitted or as skipped. The others stay as they are."""
    other = Model(clone(model.estimator))
    rows = np.concatenate([group.rows for group in groups])
    try:
        with ignore_skipped_groups():
            other.fit(other.prepare(archive.lazy(np.sort(rows))).persist_if_small())
    except InputError as error:
        model.skip_groups({group.name: str(error.__cause__ or error) for group in groups})
    else:
        model.add_groups(other)
