"""Replacing what a store holds for some days, and noting which rows that removes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypedDict

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import InputError
from ..._options.definitions import ReadingOptions
from ..curve_block import CurveBlock
from ..periods import ResampleSpec
from ..restatement import Restatement
from ..store.read import rows_on_days, values_at


class Removal(TypedDict):
    """The latest append that removed curves, by which a run's scores follow it."""

    revision: int
    earlier_revision: int  # Of the one before, or -1.
    rows: list[list[int]]  # The start and stop of each run of rows, as they were numbered then.
    days: list[int]  # The first and the last.


def note_removal(
    rows: np.ndarray, restated: Restatement, revision: int, before: Mapping[str, Any]
) -> Removal:
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    return Removal(
        revision=revision,
        earlier_revision=before["removal"]["revision"] if before.get("removal") else -1,
        rows=[[int(run[0]), int(run[-1]) + 1] for run in runs],
        days=[restated.first, restated.last],
    )


def removed_rows(removal: Removal) -> np.ndarray:
    return np.concatenate([np.arange(start, stop) for start, stop in removal["rows"]])


def label_days(dates: np.ndarray | None) -> np.ndarray:
    """Return the days of curves that come whole, each with its date."""
    if dates is not None and dates.dtype.kind in "OTU":
        dates = pd.to_datetime(dates.astype(object), format="%Y-%m-%d", errors="coerce").to_numpy()
    if dates is None or dates.dtype.kind != "M" or np.isnat(dates).any():
        raise InputError(
            "--replace-dates needs --time, or a date for each curve in a label named date, "
            "spelled like 2024-03-11."
        )
    return dates.astype("M8[D]").astype(np.int64)


def restated_rows(store: xr.Dataset, restated: Restatement, options: ReadingOptions) -> np.ndarray:
    """Return the rows that the restatement touches."""
    if options["time"] is None:
        dates = store.date.to_numpy() if "date" in store.coords else None
        return np.flatnonzero(np.isin(label_days(dates), restated.days))
    rows = rows_on_days(store, restated.period_starts(ResampleSpec.from_options(options)))
    if restated.ids is None or "id" not in store.coords:
        return rows
    return rows[pd.Index(values_at(store.id.variable, rows)).isin(restated.ids)]


def restated_cells(block: CurveBlock, restated: Restatement, options: ReadingOptions) -> np.ndarray:
    """Return the mask of the cells that the restatement covers, as (curves, 1, points)."""
    if options["time"] is None:
        restated.require_within(label_days(block.labels.get("date")))
        return np.ones((len(block), 1, block.cells["value"].shape[2]), bool)
    return restated.points(block.labels["date"], ResampleSpec.from_options(options))[:, None]


def with_cells_of(
    old: CurveBlock, new: CurveBlock, covered: np.ndarray
) -> tuple[CurveBlock, np.ndarray]:
    """Return the curves with the new cells wherever they are covered, and which have changed."""
    cells = {name: np.where(covered, new.cells[name], old.cells[name]) for name in old.cells}
    is_same = np.isclose(cells["value"], old.cells["value"], rtol=1e-13, atol=0, equal_nan=True)
    for name in cells.keys() - {"value"}:
        is_same &= cells[name] == old.cells[name]
    changed = ~is_same.all(axis=(1, 2))
    labels = dict(old.labels)
    is_whole = covered.all(axis=(1, 2))
    for name, column in new.labels.items():
        labels[name] = np.where(is_whole, column, old.labels[name])
        changed |= (labels[name] != old.labels[name]) & pd.notna(labels[name])
    return replace(old, labels=labels, cells=cells), changed


def without_cells(block: CurveBlock, covered: np.ndarray) -> CurveBlock:
    """Return the curves with gaps wherever they are covered."""
    cells = {
        name: np.where(covered, np.nan if name == "value" else 0, array).astype(array.dtype)
        for name, array in block.cells.items()
    }
    return replace(block, cells=cells)
