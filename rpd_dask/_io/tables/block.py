"""Curves as they were observed, and what is done about their gaps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ..._errors import InputError

COMPLETE, FILLED, UNSCORED = 0, 1, 2
_MOST_FILLED = 0.25


@dataclass(frozen=True)
class Block:
    """Each array in ``cells`` has the shape (curves, channels, points).

    ``value`` is NaN where ``readings`` is 0. Timed tables also have ``first`` and ``last``:
    when in its step a cell's first and last reading came, in milliseconds.
    """

    labels: dict[str, np.ndarray]
    cells: dict[str, np.ndarray]
    grid: np.ndarray | None
    channels: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.cells["value"])

    def take(self, rows: np.ndarray | slice) -> "Block":
        labels, cells = (
            {k: v[rows] for k, v in part.items()} for part in (self.labels, self.cells)
        )
        return replace(self, labels=labels, cells=cells)

    def gaps(self) -> np.ndarray:
        return np.asarray((self.cells["readings"] == 0).sum(axis=(1, 2), dtype=np.int32))

    def to_dataset(self, missing: str, revision: int) -> xr.Dataset:
        """The stored form: gaps treated, and marked as such."""
        values, gaps = self._treated(missing), self.gaps()
        status = np.where(np.isnan(values).any(axis=(1, 2)), UNSCORED, np.minimum(gaps, FILLED))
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
        coords: dict[str, np.ndarray | tuple[str, np.ndarray]] = {
            k: ("curve", v) for k, v in (self.labels | {"gaps": gaps}).items()
        }
        coords |= {} if self.grid is None else {"t": self.grid}
        coords |= {"channel": np.array(self.channels, object)} if several else {}
        return xr.Dataset(variables, coords)

    def from_dataset(self, dataset: xr.Dataset) -> "Block":
        """Stored curves, in the form of this block, with their gaps open again."""
        shape = (dataset.sizes["curve"], *self.cells["value"].shape[1:])
        cells = {name: dataset[name].to_numpy().reshape(shape) for name in self.cells}
        cells["value"] = np.where(cells["readings"] > 0, cells["value"], np.nan)
        return replace(self, labels=self.labels_of(dataset), cells=cells)

    def labels_of(self, dataset: xr.Dataset) -> dict[str, np.ndarray]:
        return {
            name: dataset[name].to_numpy().astype(own.dtype) for name, own in self.labels.items()
        }

    def _treated(self, missing: str) -> np.ndarray:
        values = self.cells["value"]
        absent = np.isnan(values)
        if missing == "error" and absent.any():
            row, _, point = np.unravel_index(absent.argmax(), absent.shape)
            name = ", ".join(f"{key}={labels[row]}" for key, labels in self.labels.items())
            raise InputError(
                f"The curve {name or row} has no reading at point "
                f"{point if self.grid is None else self.grid[point]}. "
                "Choose --missing interpolate, zero or drop."
            )
        if missing == "zero":
            return np.where(absent, 0.0, values)
        shares = absent.mean(axis=2).max(axis=1)
        rows = (shares > 0) & (shares <= _MOST_FILLED) & (missing == "interpolate")
        if rows.any():
            values = values.copy()
            values[rows] = _interpolated(values[rows], self.grid)
        return values


def _interpolated(values: np.ndarray, grid: np.ndarray | None) -> np.ndarray:
    """Straight lines across gaps; a gap at either end repeats the nearest reading."""
    points, known = values.shape[-1], ~np.isnan(values)
    places = np.arange(points, dtype=np.float64)
    if grid is not None and grid.dtype.kind in "fiuM":
        steps = np.diff(grid.astype(np.float64))
        places = grid.astype(np.float64) if (steps > 0).all() or (steps < 0).all() else places
    before = np.maximum.accumulate(np.where(known, np.arange(points), -1), axis=-1)
    backward = np.where(known, np.arange(points), points)[..., ::-1]
    after = np.minimum.accumulate(backward, axis=-1)[..., ::-1]
    before, after = np.where(before < 0, after, before), np.where(after == points, before, after)
    left, right = np.take_along_axis(values, before, -1), np.take_along_axis(values, after, -1)
    spans = np.where(after == before, 1, places[after] - places[before])
    return np.asarray(left + (right - left) * (places - places[before]) / spans)


def join(blocks: Sequence[Block]) -> Block:
    labels = {k: np.concatenate([b.labels[k] for b in blocks]) for k in blocks[0].labels}
    cells = {k: np.concatenate([b.cells[k] for b in blocks]) for k in blocks[0].cells}
    return replace(blocks[0], labels=labels, cells=cells)
