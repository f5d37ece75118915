"""Writing a store along ``curve`` piece by piece: from nothing, or as a patch to another."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
import zarr

from .location import ROOT, Location
from .stores import CheckedStore, chunk_rows, create_store, quiet_zarr, seal, zarr_store

if TYPE_CHECKING:
    from zarr.types import AnyArray

_TIME_UNITS = {"seconds": "s", "milliseconds": "ms", "microseconds": "us", "nanoseconds": "ns"}


class Editor:
    """Only the chunks that change are written to ``draft``; ``base`` is never touched."""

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
        start, self.length = self.length, self.length + dataset.sizes["curve"]
        for name, array in self._arrays.items():
            array.resize((self.length, *array.shape[1:]))
            array[start:] = _encoded(dataset[name], array)

    def replace(self, rows: np.ndarray, dataset: xr.Dataset) -> None:
        for name, array in self._arrays.items():
            array.oindex[rows] = _encoded(dataset[name], array)

    def finish(self, kind: str, attributes: Mapping[str, object]) -> None:
        with quiet_zarr():
            zarr.consolidate_metadata(zarr_store(self._draft, read_only=False))
        inherited = json.loads((self._base / ROOT).read())["attributes"] if self._base else {}
        seal(self._draft, kind, {**inherited, **attributes})


def _encoded(variable: xr.DataArray, array: "AnyArray") -> np.ndarray:
    values = variable.to_numpy()
    if values.dtype.kind not in "mM":
        return values
    unit = _TIME_UNITS[str(array.attrs["units"]).split()[0]]
    return values.astype(f"{values.dtype.kind}8[{unit}]").view(np.int64)
