"""Writing a store along ``curve`` piece by piece: from nothing, or as a patch to another."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from operator import getitem
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr
import zarr
from dask.delayed import Delayed

from ..._dask.blocks import shared, task
from ..location import ROOT, Location
from .format import (
    TIME_UNITS,
    CheckedStore,
    chunk_bytes,
    chunk_rows,
    create_store,
    mark_complete,
    quiet_zarr,
    zarr_store,
)

if TYPE_CHECKING:
    from zarr.types import AnyArray

_CHUNKS_PER_MOVE = 4
_SHORT_UNITS = {word: short for short, word in TIME_UNITS.items()}


class StoreEditor:
    """A writer of a store's rows, from nothing or as a patch to ``base``.

    Only the chunks that change are written to ``draft``; ``base`` is never touched.
    """

    def __init__(self, draft: Location, base: Location | None = None) -> None:
        self._draft, self._base = draft, base
        self._arrays: dict[str, AnyArray] = {}
        self.length = 0
        draft.remove()
        if base is not None:
            root = json.loads((base / ROOT).read())
            for name, metadata in root.pop("consolidated_metadata")["metadata"].items():
                if metadata["node_type"] == "array" and "/" not in name:
                    (draft / name / ROOT).write(json.dumps(metadata).encode())
            (draft / ROOT).write(json.dumps(root | {"attributes": {}}).encode())
            self._open()
        self.first_changed = self.length  # No earlier row has been touched.

    def _open(self) -> None:
        stored: dict[str, int] = {}
        base = zarr_store(self._base) if self._base else None
        store = CheckedStore(
            zarr_store(self._draft, read_only=False), str(self._base or self._draft), base, stored
        )
        for name, array in zarr.open_group(store, mode="r+", use_consolidated=False).arrays():
            if tuple(getattr(array.metadata, "dimension_names", None) or ())[:1] == ("curve",):
                self._arrays[name] = array.with_config({"write_empty_chunks": True})
                stored[name], self.length = array.cdata_shape[0], array.shape[0]

    def append(self, dataset: xr.Dataset) -> None:
        if not self._arrays:
            length = max(
                variable[:1].size for variable in dataset.values() if "curve" in variable.dims
            )
            create_store(dataset, self._draft, rows=chunk_rows(length))
            self._open()
            return
        start = self.length
        self._resize(start + dataset.sizes["curve"])
        _write(self._arrays, _RowRange(start, _encode_arrays(self._arrays, dataset)))

    def _resize(self, length: int) -> None:
        self.length = length
        for array in self._arrays.values():
            array.resize((length, *array.shape[1:]))

    def append_in_tasks(
        self, datasets: Sequence[Delayed], compute: Callable[..., Sequence[Any]]
    ) -> None:
        """Append the datasets to a new store that has begun, in tasks that ``compute`` gets.

        Each dataset is written by its own task, but for the rows that leave a chunk unfinished.
        Those go on to the next, so that no two tasks write one chunk.
        """
        unit = max(array.chunks[0] for array in self._arrays.values())
        start = self.length // unit * unit
        read = {name: np.asarray(array[start:]) for name, array in self._arrays.items()}
        held = {name: x.astype(object) if x.dtype.kind == "T" else x for name, x in read.items()}
        arrays, rest, writes = shared(self._arrays), shared(_RowRange(start, held)), []
        draft = shared(self._draft)
        for dataset in datasets:
            cut = task(_cut, rest, task(_encode_arrays, arrays, dataset), unit)
            writes.append(task(_write_chunks, draft, arrays, task(getitem, cut, 0)))
            rest = task(getitem, cut, 1)
        last = compute(rest, *writes)[0]
        self._resize(last.start + last.size)
        _write(self._arrays, last)

    def replace(self, rows: np.ndarray, dataset: xr.Dataset) -> None:
        for name, array in self._arrays.items():
            array.oindex[rows] = _encode_values(dataset[name], array)
        self.first_changed = int(rows.min(initial=self.first_changed))

    def remove(self, rows: np.ndarray) -> None:
        """Take out these rows, which are in order. The later ones move up."""
        if not len(rows):
            return
        first = end = int(rows[0])
        size = _CHUNKS_PER_MOVE * max(array.chunks[0] for array in self._arrays.values())
        for start in range(first, self.length, size):
            stop = min(start + size, self.length)
            kept = ~np.isin(np.arange(start, stop), rows)
            columns = {name: np.asarray(x[start:stop])[kept] for name, x in self._arrays.items()}
            _write(self._arrays, _RowRange(end, columns))
            end += int(kept.sum())
        self._resize(end)
        self.first_changed = min(first, self.first_changed)

    @property
    def points(self) -> int:
        """The number of values in each curve."""
        return math.prod(self._arrays["value"].shape[1:])

    def has_dates(self, name: str) -> bool:
        return name in self._arrays and " since " in str(self._arrays[name].attrs.get("units"))

    def read(self, name: str, rows: slice) -> np.ndarray:
        """Return numbers or dates, as the draft has them now."""
        array = self._arrays[name]
        values = np.asarray(array[rows])
        return values.view(f"M8[{_time_unit(array)}]") if self.has_dates(name) else values

    def finish(self, kind: str, attributes: Mapping[str, object]) -> None:
        with quiet_zarr():
            zarr.consolidate_metadata(zarr_store(self._draft, read_only=False))
        inherited = json.loads((self._base / ROOT).read())["attributes"] if self._base else {}
        mark_complete(self._draft, kind, {**inherited, **attributes})


class _RowRange(NamedTuple):
    start: int
    columns: dict[str, np.ndarray]

    @property
    def size(self) -> int:
        return len(next(iter(self.columns.values())))


def _encode_arrays(arrays: Mapping[str, "AnyArray"], dataset: xr.Dataset) -> dict[str, np.ndarray]:
    return {name: _encode_values(dataset[name], array) for name, array in arrays.items()}


def _cut(rest: _RowRange, more: dict[str, np.ndarray], unit: int) -> tuple[_RowRange, _RowRange]:
    """Join the rows, and split them into those that fill whole chunks and those left over."""
    size = (rest.size + _RowRange(0, more).size) // unit * unit
    joined = {name: np.concatenate([rest.columns[name], own]) for name, own in more.items()}
    return (
        _RowRange(rest.start, {name: column[:size] for name, column in joined.items()}),
        _RowRange(
            rest.start + size, {name: column[size:].copy() for name, column in joined.items()}
        ),
    )


def _write(arrays: Mapping[str, "AnyArray"], rows: _RowRange) -> None:
    for name, array in arrays.items() if rows.size else ():
        array[rows.start : rows.start + rows.size] = rows.columns[name]


def _write_chunks(store: Location, arrays: Mapping[str, "AnyArray"], rows: _RowRange) -> None:
    for name, array in arrays.items():
        size = array.chunks[0]
        for start in range(0, rows.size, size):
            place = (rows.start + start) // size, *[0] * (array.ndim - 1)
            content = chunk_bytes(rows.columns[name][start : start + size], array.dtype)
            # All chunks are synced before the store is marked as complete.
            (store / name / array.metadata.encode_chunk_key(place)).write(content, sync=False)


def _encode_values(variable: xr.DataArray, array: "AnyArray") -> np.ndarray:
    values = variable.to_numpy()
    if values.dtype.kind not in "mM":
        return values
    return values.astype(f"{values.dtype.kind}8[{_time_unit(array)}]").view(np.int64)


def _time_unit(array: "AnyArray") -> str:
    return _SHORT_UNITS[str(array.attrs["units"]).split()[0]]
