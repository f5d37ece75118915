"""The Zarr stores that we write: versioned, checksummed, and complete or absent."""

import hashlib
import itertools
import json
import math
import warnings
from collections.abc import AsyncIterator, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypedDict

import google_crc32c
import numpy as np
import pandas as pd
import xarray as xr
from numcodecs import Blosc, VLenUTF8
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store
from zarr.buffer import default_buffer_prototype
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import FsspecStore, LocalStore

from ..._dask.execution import compute
from ..._errors import StoreError
from ..location import ROOT, Location, PathLike

FORMAT_VERSION = 7
_FORMAT, _KIND = "rpd_dask_format", "rpd_dask_kind"
TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_CHUNK_VALUES = 2**20
_TEXT = np.dtype("O", metadata={"element_type": str})
_TEXT_ROWS = 2**13  # Text is slow to decode, and a few rows of it are often wanted.


def chunk_rows(row_length: int) -> int:
    """Return the number of rows in a stored chunk.

    It is a power of two, so that the chunks of all stores line up.
    """
    return int(2 ** np.clip(np.floor(np.log2(_CHUNK_VALUES / max(1, row_length))), 0, 16))


def zarr_store(location: Location, *, read_only: bool = True) -> Store:
    if location.is_local:
        return LocalStore(location.path, read_only=read_only)
    return FsspecStore.from_url(*location.for_fsspec(), read_only=read_only)


class CheckedStore(Store):
    """A store that refuses a chunk which is absent or corrupt. Zarr would read the first as fill.

    A patch holds only the chunks that differ from its ``base``. ``stored`` limits the check
    to each array's first chunks, for a store that is still growing.

    This is no ``WrapperStore``, which hands each new way of reading straight to the store within.
    Whatever ``Store`` gains is built on ``get``, or is not offered, so no read passes the check.
    """

    supports_writes = supports_deletes = supports_listing = True

    def __init__(
        self,
        store: Store,
        name: str = "",
        base: Store | None = None,
        stored: dict[str, int] | None = None,
    ) -> None:
        super().__init__(read_only=store.read_only)
        self._store = store
        self.name = name
        self.base = base
        self.stored = stored

    def with_read_only(self, read_only: bool = False) -> "CheckedStore":
        return CheckedStore(
            self._store.with_read_only(read_only), self.name, self.base, self.stored
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, CheckedStore):
            return False
        return (self._store, self.base) == (other._store, other.base)

    def __str__(self) -> str:
        return self.name

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        array, *place = key.split("/")
        if place[:1] != ["c"]:
            return await self._store.get(key, prototype, byte_range)
        source = self._store
        content = await source.get(key, prototype)
        if content is None and self.base is not None:
            source = self.base
            content = await source.get(key, prototype)
        is_new = self.stored is not None and int(place[1]) >= self.stored.get(array, 0)
        if content is None and is_new:
            return None
        _require_intact(None if content is None else content.as_numpy_array(), key, self.name)
        return content if byte_range is None else await source.get(key, prototype, byte_range)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await self.get(key, default_buffer_prototype()) is not None

    async def set(self, key: str, value: Buffer) -> None:
        await self._store.set(key, value)

    async def delete(self, key: str) -> None:
        await self._store.delete(key)

    def list(self) -> AsyncIterator[str]:
        return self._store.list()

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self._store.list_prefix(prefix)

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self._store.list_dir(prefix)


def _require_intact(chunk: bytes | np.ndarray | None, key: str, store: str) -> None:
    found = np.frombuffer(b"" if chunk is None else chunk, np.uint8)  # So that no slice copies.
    if not len(found) or google_crc32c.value(found[:-4]) != int.from_bytes(found[-4:], "little"):
        raise StoreError(
            f"Chunk {key} of {store} is {'missing' if chunk is None else 'corrupt'}. "
            "Restore it from a backup, or remove the store and write it again."
        )


def verify(location: Location) -> None:
    """Check that every chunk of one of our stores is there, and matches its checksum."""
    present = set(location.files())
    nodes = json.loads((location / ROOT).read())["consolidated_metadata"]["metadata"]
    for name, array in nodes.items():
        if array["node_type"] != "array":
            continue
        chunk = array["chunk_grid"]["configuration"]["chunk_shape"]
        counts = (math.ceil(size / step) for size, step in zip(array["shape"], chunk, strict=True))
        for place in itertools.product(*map(range, counts)):
            key = "/".join([name, "c", *map(str, place)])
            _require_intact((location / key).read() if key in present else None, key, str(location))


def fingerprint(*parts: object) -> str:
    """Return a digest that tells whether stored work came from the same inputs and parameters."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=repr).encode()).hexdigest()[:32]


@contextmanager
def quiet_zarr() -> Iterator[None]:
    """Silence Zarr's warnings about consolidated metadata.

    That is outside the Zarr 3 specification, yet xarray looks for it.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*[Cc]onsolidated metadata")
        yield


def is_own_store(attributes: Container[str]) -> bool:
    return _KIND in attributes


def store_attributes(location: Location) -> dict[str, Any]:
    """Return the attributes of a store that we wrote, or an empty dictionary for anything else."""
    try:
        attributes = json.loads((location / ROOT).read())["attributes"]
        return dict(attributes) if is_own_store(attributes) else {}
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return {}


def store_kind(location: Location) -> str | None:
    return store_attributes(location).get(_KIND)


def open_store(place: PathLike | Location, kind: str, base: Location | None = None) -> xr.Dataset:
    """Open one of our stores lazily, without Dask; a patch opens on top of its ``base``."""
    location = Location.parse(place)
    attributes = store_attributes(location)
    if not attributes and not location.exists():
        raise FileNotFoundError(f"{location} does not exist.")
    return open_checked(zarr_store(location), attributes, kind, str(location), base)


def open_checked(
    stored: Store, attributes: Mapping[str, Any], kind: str, name: str, base: Location | None = None
) -> xr.Dataset:
    if attributes.get(_KIND) != kind:
        found = (
            f"it holds {attributes[_KIND]}" if attributes else "rpd-dask did not finish one there"
        )
        raise StoreError(f"{name} is not a {kind} store: {found}.")
    version = attributes.get(_FORMAT)
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise StoreError(
            f"{name} has format version {version}, newer than the version {FORMAT_VERSION} "
            "that this release reads. Upgrade rpd-dask."
        )
    store = CheckedStore(stored, str(base or name), zarr_store(base) if base else None)
    dataset: xr.Dataset = xr.open_zarr(store, chunks=None, consolidated=True, zarr_format=3)
    return dataset


def require_free_store(location: Location, kind: str) -> None:
    """Refuse an output that holds anything but an earlier store of this kind."""
    if not location.exists() or (location.is_folder() and not location.children()):
        return
    attributes = store_attributes(location)
    if attributes.get(_KIND) != kind or attributes.get(_FORMAT) not in range(FORMAT_VERSION + 1):
        raise StoreError(
            f"{location} already holds something else than a {kind} store of this release. "
            "Choose another output, or remove it."
        )


def to_storable(dataset: xr.Dataset) -> xr.Dataset:
    """Drop inherited encodings, and give labels the types that survive an append."""
    dataset = dataset.drop_encoding()
    stacked = [dim for dim in dataset.dims if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
    dataset = dataset.reset_index(stacked)
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind in "US":
            text = (
                variable
                if variable.dtype.kind == "U"
                else xr.DataArray(variable).str.decode("utf-8", "backslashreplace").variable
            )
            dataset[name] = text.astype(str).astype(object)
    return dataset


def concat_curves(parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """Join datasets of one form along ``curve``."""
    plain = [part.drop_attrs(deep=False) for part in parts]
    return xr.concat(plain, "curve", "minimal", "minimal", "override", join="override")


class _Encoding(TypedDict, total=False):
    compressors: tuple[BloscCodec, Crc32cCodec]
    chunks: tuple[int, ...]
    units: str
    dtype: str


def _encoding(variable: xr.Variable, rows: int | None) -> _Encoding:
    encoding: _Encoding = {
        "compressors": (BloscCodec(cname="lz4", shuffle="shuffle"), Crc32cCodec())
    }
    if variable.ndim:
        inner = tuple(max(1, size) for size in variable.shape[1:])
        along_curves = rows if variable.dims[0] == "curve" else None
        size = along_curves or chunk_rows(int(np.prod(inner)))
        if (
            variable.ndim == 1 and variable.dims[0] != "curve"
        ):  # As in a model, which is read whole.
            size = int(np.clip(len(variable), 1, _CHUNK_VALUES))
        encoding["chunks"] = (
            min(size, _TEXT_ROWS) if variable.dtype.kind in "OT" else size,
            *inner,
        )
    if variable.dtype.kind in "mM":
        units = TIME_UNITS[np.datetime_data(variable.dtype)[0]]
        units += " since 1970-01-01" if variable.dtype.kind == "M" else ""
        encoding |= {"units": units, "dtype": "int64"}
    return encoding


def chunk_bytes(values: np.ndarray, dtype: np.dtype) -> bytes:
    """Encode a whole chunk as ``_encoding`` describes it.

    Zarr would encode the chunks of all threads on one.
    """
    if dtype.kind in "OT":
        plain = VLenUTF8().encode(values.astype(object, copy=False))
    else:
        plain = np.ascontiguousarray(values, dtype.newbyteorder("<"))
    packed: bytes = Blosc("lz4", shuffle=Blosc.SHUFFLE).encode(plain)
    return packed + google_crc32c.value(packed).to_bytes(4, "little")


def _text_block(labels: np.ndarray) -> np.ndarray:
    return np.where(pd.isna(labels), "", labels).astype(_TEXT)


def _typed(lazy: xr.Variable) -> xr.Variable:
    """Return a lazy variable with its objects typed as text, if they are.

    Otherwise xarray would load them all to find out.
    """
    if lazy.dtype.kind != "O" or not lazy.size:
        return lazy
    if not isinstance(lazy[(0,) * lazy.ndim].to_numpy().item(), str):
        return lazy
    return lazy.copy(data=lazy.data.map_blocks(_text_block, meta=np.empty((0,) * lazy.ndim, _TEXT)))


def create_store(
    dataset: xr.Dataset,
    location: Location,
    stage: str = "Writing",
    rows: int | None = None,
    *,
    local: bool = False,
) -> None:
    """Write a dataset to a place of our own. It is no store of ours until ``mark_complete``."""
    location.remove()
    dataset = to_storable(dataset)
    encodings = {name: _encoding(variable, rows) for name, variable in dataset.variables.items()}
    for name, variable in list(dataset.variables.items()):
        if variable.chunks:
            first, *inner = encodings[name]["chunks"]
            per_task = first * max(1, _CHUNK_VALUES // 4 // (first * math.prod(inner)))
            chunks = dict(zip(variable.dims, (per_task, *inner), strict=True))
            dataset[name] = _typed(variable.chunk(chunks))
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
        compute(stage, writes, local=local)


def write_store(
    dataset: xr.Dataset,
    location: Location,
    kind: str,
    attributes: Mapping[str, object] | None = None,
    *,
    stage: str | None = None,
    local: bool = False,
) -> None:
    """Write a whole store of this kind, to a place of our own."""
    create_store(dataset, location, stage or f"Writing {kind}", local=local)
    mark_complete(location, kind, attributes)


def mark_complete(
    location: Location, kind: str, attributes: Mapping[str, object] | None = None
) -> None:
    """Mark a store as complete, in one write."""
    root = json.loads((location / ROOT).read())
    root["attributes"] |= {**(attributes or {}), _FORMAT: FORMAT_VERSION, _KIND: kind}
    (location / ROOT).write(json.dumps(root).encode())
