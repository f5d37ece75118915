"""The Zarr stores that we write: versioned, checksummed, and complete or absent."""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import google_crc32c
import numpy as np
import pandas as pd
import xarray as xr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from .._chunked.execute import compute
from .._errors import StoreError
from .location import Location, PathLike

FORMAT_VERSION = 1
_FORMAT, _KIND = "rpd_dask_format", "rpd_dask_kind"
_ROOT = "zarr.json"
_CHUNK_VALUES = 2**20


def chunk_rows(row_length: int) -> int:
    """Rows in a stored chunk: a power of two, so that the chunks of all stores line up."""
    return int(2 ** np.clip(np.floor(np.log2(_CHUNK_VALUES / max(1, row_length))), 0, 16))


def zarr_store(location: Location, *, read_only: bool = True) -> Any:
    if location.is_local:
        return LocalStore(location.path, read_only=read_only)
    return FsspecStore.from_url(location.url, {"use_listings_cache": False}, read_only=read_only)


class _CheckedStore(WrapperStore[Any]):
    """We write every chunk, so one that is absent was lost; Zarr would read it as fill."""

    def __init__(self, store: Any, name: str = "") -> None:
        super().__init__(store)
        self.name = name

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await self._store.get(key, prototype, byte_range)
        if key.split("/")[1:2] == ["c"] and byte_range is None:
            raw = None if content is None else content.to_bytes()
            if not raw or google_crc32c.value(raw[:-4]) != int.from_bytes(raw[-4:], "little"):
                raise StoreError(
                    f"Chunk {key} of {self.name} is {'missing' if raw is None else 'corrupt'}. "
                    "Restore it from a backup, or remove the store and write it again."
                )
        return content


@contextmanager
def quiet_zarr() -> Iterator[None]:
    """Consolidated metadata is outside the Zarr 3 specification, yet xarray looks for it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*[Cc]onsolidated metadata")
        yield


def store_attributes(location: Location) -> dict[str, Any]:
    """The attributes of a store that we wrote; empty for anything else."""
    try:
        attributes = json.loads((location / _ROOT).read())["attributes"]
        return dict(attributes) if _KIND in attributes else {}
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return {}


def store_kind(location: Location) -> str | None:
    return store_attributes(location).get(_KIND)


def open_store(place: PathLike | Location, kind: str) -> xr.Dataset:
    """Open one of our stores lazily, without Dask."""
    location = Location.of(place)
    attributes = store_attributes(location)
    if not attributes and not location.exists():
        raise FileNotFoundError(f"{location} does not exist.")
    if attributes.get(_KIND) != kind:
        found = (
            f"it holds {attributes[_KIND]}" if attributes else "rpd-dask did not finish one there"
        )
        raise StoreError(f"{location} is not a {kind} store: {found}.")
    version = attributes.get(_FORMAT)
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise StoreError(
            f"{location} has format version {version}, newer than the version {FORMAT_VERSION} "
            "that this release reads. Upgrade rpd-dask."
        )
    store: Any = _CheckedStore(zarr_store(location), str(location))
    dataset: xr.Dataset = xr.open_zarr(store, chunks=None, consolidated=True, zarr_format=3)
    return dataset


def require_free(location: Location, kind: str) -> None:
    """Refuse an output that holds anything but an earlier store of this kind."""
    if not location.exists() or (location.is_folder() and not location.children()):
        return
    attributes = store_attributes(location)
    if attributes.get(_KIND) != kind or attributes.get(_FORMAT) not in range(FORMAT_VERSION + 1):
        raise StoreError(
            f"{location} already holds something else than a {kind} store of this release. "
            "Choose another output, or remove it."
        )


def storable(dataset: xr.Dataset) -> xr.Dataset:
    """Drop inherited encodings, and give labels the types that survive an append."""
    dataset = dataset.drop_encoding()
    stacked = [dim for dim in dataset.dims if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
    dataset = dataset.reset_index(stacked)
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind in "US":
            dataset[name] = variable.astype(str).astype(object)
    return dataset


def _encoding(variable: xr.Variable, rows: int | None) -> dict[str, Any]:
    encoding: dict[str, Any] = {
        "compressors": (BloscCodec(cname="lz4", shuffle="shuffle"), Crc32cCodec())
    }
    if variable.ndim:
        inner = tuple(max(1, size) for size in variable.shape[1:])
        along_curves = rows if variable.dims[0] == "curve" else None
        encoding["chunks"] = (along_curves or chunk_rows(int(np.prod(inner))), *inner)
    if variable.dtype.kind == "M":
        unit = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
        units = f"{unit[np.datetime_data(variable.dtype)[0]]} since 1970-01-01"
        encoding |= {"units": units, "dtype": "int64"}
    return encoding


def create_store(
    dataset: xr.Dataset, location: Location, kind: str, stage: str, rows: int | None = None
) -> None:
    """Write to an unused place. The mark that makes it one of our stores comes last."""
    dataset = storable(dataset)
    encodings = {name: _encoding(variable, rows) for name, variable in dataset.variables.items()}
    for name, variable in list(dataset.variables.items()):
        if variable.chunks is not None:
            chunks = dict(zip(variable.dims, encodings[name].get("chunks", ()), strict=True))
            dataset[name] = variable.chunk(chunks)
    dataset.attrs = {key: value for key, value in dataset.attrs.items() if key != _KIND}
    with quiet_zarr():
        writes = dataset.to_zarr(
            zarr_store(location, read_only=False),
            mode="w",
            zarr_format=3,
            consolidated=True,
            encoding=encodings,
            write_empty_chunks=True,
            compute=False,
        )
    if any(variable.chunks for variable in dataset.variables.values()):
        compute(stage, writes)
    set_attributes(location, {_FORMAT: FORMAT_VERSION, _KIND: kind})


def set_attributes(location: Location, attributes: dict[str, Any]) -> None:
    root = json.loads((location / _ROOT).read())
    root["attributes"] |= attributes
    (location / _ROOT).write(json.dumps(root, indent=1).encode())


def write_store(
    dataset: xr.Dataset,
    place: PathLike | Location,
    kind: str,
    stage: str = "Writing",
    rows: int | None = None,
) -> None:
    """Write a store beside its place, and replace an earlier one only once it is whole."""
    location = Location.of(place)
    require_free(location, kind)
    draft, earlier = (location.parent / f".{location.name}.{end}" for end in ("partial", "old"))
    try:
        create_store(dataset, draft, kind, stage, rows)
    except BaseException:
        draft.remove()
        raise
    if location.exists():
        earlier.remove()
        location.move_to(earlier)
    draft.move_to(location)
    earlier.remove()
