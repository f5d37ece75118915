"""Curves as they were observed, and what is done about their gaps."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import xarray as xr
from pandas.api.types import infer_dtype

from .._errors import InputError
from .frequency import expected_readings
from .log import ReadingLog

COMPLETE, FILLED, UNSCORED = 0, 1, 2
RESERVED_NAMES = (
    *("curve", "t", "channel", "value", "readings", "first", "last", "status", "revision", "gaps"),
    *("depth", "outlyingness", "outlier", "odd_point", "odd_at", "rank", "zarr.json", "dropped"),
    *("odd_view", "odd_value", "odd_expected"),
)
MAX_FILLED = 0.25
_LEAST_TO_IMPUTE = 0.2  # Of a curve's points.


@dataclass(frozen=True)
class CurveBlock:
    """Some curves as they were observed, with their labels and their grid.

    Each array in ``cells`` has the shape (curves, channels, points).
    ``value`` is NaN where ``readings`` is 0. Timed tables also have ``first`` and ``last``:
    when in its step a cell's first and last reading came, in milliseconds.
    """

    labels: dict[str, np.ndarray]
    cells: dict[str, np.ndarray]
    grid: np.ndarray | None
    channels: tuple[str, ...] = ()
    derived: tuple[str, ...] = ()  # Labels that no column gave, and that a store may lack.
    summed_step_ms: int = 0  # Set where a step that lacks readings has too small a sum.
    scaled_since: int | None = None  # The revision from which a store holds those scaled up.
    attributes: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # By variable.
    interpolated: bool = False  # From positions of its own. Gaps beyond a curve's ends then stay.
    # For steps made afresh from stored readings: the cells that are gaps, whatever they held.
    voided: np.ndarray | None = None
    blank: np.ndarray | None = None  # The cells that have rows, all of which are empty.

    def __len__(self) -> int:
        return len(self.cells["value"])

    def take(self, rows: np.ndarray | slice) -> "CurveBlock":
        labels, cells = (
            {k: v[rows] for k, v in part.items()} for part in (self.labels, self.cells)
        )
        voided = None if self.voided is None else self.voided[rows]
        blank = None if self.blank is None else self.blank[rows]
        return replace(self, labels=labels, cells=cells, voided=voided, blank=blank)

    def gaps(self) -> np.ndarray:
        return np.asarray((self.coverage < 1).sum(axis=(1, 2), dtype=np.int32))

    @cached_property
    def coverage(self) -> np.ndarray:
        """The share of its usual readings that each point has. A curve's own cells decide it."""
        readings = self.cells["readings"]
        if not self.summed_step_ms or readings.max(initial=0) < 2:
            return readings > 0
        usual = expected_readings(
            readings, self.cells["first"], self.cells["last"], self.summed_step_ms
        )
        return np.asarray(np.minimum(readings / np.maximum(usual, 1), 1))

    def to_dataset(self, missing: str, revision: int) -> xr.Dataset:
        """Return the curves in their stored form, with the gaps treated and marked as such."""
        values, gaps = self._treated(missing), self.gaps()
        is_scored = ~np.isnan(values).any(axis=(1, 2))
        if missing == "impute":  # The gaps stay, for a model to fill.
            is_scored = has_enough_points(values.reshape(len(values), math.prod(values.shape[1:])))
        status = np.where(is_scored, np.minimum(gaps, FILLED), UNSCORED)
        several = len(self.channels) > 1
        dims = ("curve", "channel", "t") if several else ("curve", "t")
        cells = self.cells | {"value": values}
        variables: dict[str, tuple[object, ...]] = {
            k: (dims, v if several else v[:, 0]) for k, v in cells.items()
        }
        meanings = {
            "flag_values": [COMPLETE, FILLED, UNSCORED],
            "flag_meanings": "complete filled unscored",
        }
        variables["status"] = ("curve", status.astype(np.int8), meanings)
        variables["revision"] = ("curve", np.full(len(self), revision, np.int32))
        coords: dict[str, np.ndarray | xr.Variable] = {
            # The fast path spares xarray from looking at every text, in case it is a date.
            k: xr.Variable(("curve",), v, fastpath=_is_text(v))
            for k, v in (self.labels | {"gaps": gaps}).items()
        }
        coords |= {} if self.grid is None else {"t": self.grid}
        coords |= {"channel": np.array(self.channels, object)} if several else {}
        dataset = xr.Dataset(variables, coords)
        for name in self.attributes.keys() & dataset.variables.keys():
            dataset.variables[name].attrs = self.attributes[name]
        return dataset

    def from_dataset(self, dataset: xr.Dataset) -> "CurveBlock":
        """Return stored curves in the form of this block, with their gaps open again."""
        shape = (dataset.sizes["curve"], *self.cells["value"].shape[1:])
        cells = {name: dataset[name].to_numpy().reshape(shape) for name in self.cells}
        cells["value"] = np.where(cells["readings"] > 0, cells["value"], np.nan)
        labels = self.labels_of(dataset, self.labels)
        block = replace(self, labels=labels, cells=cells, voided=None, blank=None)
        if self.scaled_since is not None:
            scaled = dataset["revision"].to_numpy() >= self.scaled_since
            cells["value"][scaled] *= block.coverage[scaled]
        return block

    def labels_of(self, dataset: xr.Dataset, names: Iterable[str]) -> dict[str, np.ndarray]:
        return {name: dataset[name].to_numpy().astype(self.labels[name].dtype) for name in names}

    def _treated(self, missing: str) -> np.ndarray:
        values = self.cells["value"]
        absent = np.isnan(values)
        if missing == "error" and (short := self.coverage < 1).any():
            row, _, point = place = np.unravel_index(short.argmax(), short.shape)
            name = ", ".join(f"{key}={labels[row]}" for key, labels in self.labels.items())
            lacks = "no reading" if absent[place] else "too few readings"
            raise InputError(
                f"The curve {name or row} has {lacks} at point "
                f"{point if self.grid is None else self.grid[point]}. "
                "Choose --missing interpolate, impute, zero or drop."
            )
        if missing == "zero":
            return np.where(absent, 0.0, values)
        if self.scaled_since is not None:
            values = values / np.where(absent, 1, self.coverage)
        shares = absent.mean(axis=2).max(axis=1)
        rows = (shares > 0) & (shares <= MAX_FILLED) & (missing == "interpolate")
        if self.interpolated:
            rows &= ~absent[:, :, [0, -1]].any(axis=(1, 2))
        if rows.any():
            values = values.copy()
            values[rows] = interpolate_gaps(values[rows], self.grid)
        return values


def has_enough_points(rows: np.ndarray) -> np.ndarray:
    """Tell which curves have a fifth of their points, and two at least, so as to be imputed."""
    points = rows.shape[1]
    least = max(_LEAST_TO_IMPUTE * points, min(2, points))
    return np.asarray(np.count_nonzero(np.isfinite(rows), axis=1) >= least)


def _is_text(labels: np.ndarray) -> bool:
    return labels.dtype == object and infer_dtype(labels, skipna=False) == "string"


def readings_around(known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of the nearest known points before and after each point.

    At an end, both are the same one.
    """
    points = known.shape[-1]
    before = np.maximum.accumulate(np.where(known, np.arange(points), -1), axis=-1)
    backward = np.where(known, np.arange(points), points)[..., ::-1]
    after = np.minimum.accumulate(backward, axis=-1)[..., ::-1]
    return np.where(before < 0, after, before), np.where(after == points, before, after)


def interpolate_gaps(values: np.ndarray, grid: np.ndarray | None = None) -> np.ndarray:
    """Return the values with straight lines across their gaps.

    A gap at either end repeats the nearest reading.
    """
    places = np.arange(values.shape[-1], dtype=np.float64)
    if grid is not None and grid.dtype.kind in "fiuM":
        steps = np.diff(grid.astype(np.float64))
        places = grid.astype(np.float64) if (steps > 0).all() or (steps < 0).all() else places
    before, after = readings_around(~np.isnan(values))
    left, right = np.take_along_axis(values, before, -1), np.take_along_axis(values, after, -1)
    spans = np.where(after == before, 1, places[after] - places[before])
    return np.asarray(left + (right - left) * (places - places[before]) / spans)


def block_from_rows(
    values: np.ndarray, labels: dict[str, np.ndarray], grid: np.ndarray | None, log: ReadingLog
) -> CurveBlock:
    present = ~np.isnan(values)
    log.count("rows", len(values))
    log.count("readings", present.sum())
    cells = {"value": values[:, None], "readings": present[:, None].astype(np.int32)}
    return CurveBlock(labels, cells, grid)


def concat_blocks(blocks: Sequence[CurveBlock]) -> CurveBlock:
    labels = {k: np.concatenate([b.labels[k] for b in blocks]) for k in blocks[0].labels}
    cells = {k: np.concatenate([b.cells[k] for b in blocks]) for k in blocks[0].cells}
    return replace(blocks[0], labels=labels, cells=cells, voided=None, blank=None)
