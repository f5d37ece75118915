"""From what the user names to a list of inputs, each with a digest that tells if it changed."""

from __future__ import annotations

import hashlib
import io
import math
import os
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize
from numpy.typing import ArrayLike

from .._dask.blocks import task
from .._dask.execution import compute
from .._dask.resources import slices, thread_map
from .._errors import WrongTypeError
from .arrays.files import Source, ZarrObject, is_array_file, open_groups
from .formats.dataframe import iter_partitions
from .formats.hive import partitions_of, refuse_lakehouse_table
from .interop import (
    arrow_frame,
    functional_array,
    is_arrow_table,
    is_dask_frame,
    is_functional_data,
)
from .location import Location, PathLike, warning_of_strays
from .store.staging import SCORES

_READABLE = (
    "a path or a URL; a table of pandas, polars, pyarrow or Dask; a Series with a time index; "
    "an xarray object; a Zarr store; or a list of those"
)

_SIGNS_OF_CHANGE = ("mtime", "ETag", "LastModified")
_OTHER_SIGNS = ("etag", "generation", "last_modified")
_TICK_SECONDS = 3
_VALUES_PER_BATCH = 2**22

_OneInput: TypeAlias = PathLike | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray | ZarrObject
# What ingest, run and update read. Text is a path, a URL or a glob.
Inputs: TypeAlias = _OneInput | Iterable[_OneInput]


def _files(location: Location, strays: list[Location]) -> list[Location]:
    """List the inputs at a location: a file or store, a folder's files, or a glob's matches."""
    if (members := location.matches(strays)) is not None:
        for folder in {member.parent for member in members}:
            refuse_lakehouse_table(folder)
    elif location.is_http and is_array_file(location):  # A host need not list a store.
        return [location]
    elif not location.exists():
        raise location.absence()
    elif location.is_folder() and not is_array_file(location):
        refuse_lakehouse_table(location)
        members = location.members(strays)
    else:
        return [location]
    # An empty file holds nothing to lose, and a run's own folder is no input.
    files = []
    for member in members:
        if (info := member.info()).get("type") == "file":
            files += [member] if info["size"] else []
        elif not _is_run(member) if member.is_folder() else member.fs.size(member.path):
            files += _files(member, strays)
    return files


def _is_run(folder: Location) -> bool:
    return (folder / "summary.json").exists() and (folder / SCORES).exists()


def _files_if_any(location: Location, strays: list[Location]) -> list[Location]:
    """List the files at a location that are not empty, or none if the location does not exist.

    Only the input's own absence is a night without files; not an outage, or a broken link.
    """
    try:
        files = _files(location, strays)
    except FileNotFoundError:
        if location.exists() or location.matches([]):
            raise
        return []
    return [file for file in files if file.is_http or file.is_folder() or file.fs.size(file.path)]


def _in_memory(item: object) -> Source | None:
    if isinstance(item, ZarrObject | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray):
        return item
    if is_dask_frame(item):
        return cast("pd.DataFrame", item)
    if is_arrow_table(item):
        return arrow_frame(item, keep_types=True)
    return functional_array(item) if is_functional_data(item) else None


def _items(inputs: object) -> Iterator[Source]:
    if (source := _in_memory(inputs)) is not None:
        yield source
    elif isinstance(inputs, str | os.PathLike | Location):
        yield Location.parse(inputs)
    elif isinstance(inputs, Iterable) and not _is_of_values(inputs):
        for item in inputs:
            yield from _items(item)
    else:
        raise WrongTypeError.for_value(inputs, _READABLE)


def _is_of_values(inputs: object) -> bool:
    """Tell whether iterating over this would give numbers or names of columns, and not inputs."""
    if isinstance(inputs, np.ndarray):
        return inputs.dtype.kind not in "OUT"
    library = type(inputs).__module__.partition(".")[0]
    of_data = hasattr(inputs, "dtype") or library in ("pandas", "pyarrow")
    return isinstance(inputs, Mapping | bytes | io.IOBase) or (
        of_data and not isinstance(inputs, pd.Index)
    )


def list_sources(inputs: object, *, allow_empty: bool = False) -> list[Source]:
    sources: list[Source] = []
    seen: set[Location] = set()
    for item in _items(inputs):
        if not isinstance(item, Location):
            sources.append(item)
            continue
        with warning_of_strays() as strays:
            files = (_files_if_any if allow_empty else _files)(item, strays)
        if not files and not allow_empty:
            raise FileNotFoundError(f"There are no files at {item}.")
        sources += [file for file in dict.fromkeys(files) if file not in seen]
        seen.update(files)
    return sources


def _listing(store: Location) -> bytes | None:
    """Return a store's files with their sizes and times of change, if its host tells them."""
    files = [] if store.is_http else list(store.files().items())
    if not files or not all(any(map(i.get, _SIGNS_OF_CHANGE + _OTHER_SIGNS)) for _, i in files):
        return None
    keys = ["size", *_SIGNS_OF_CHANGE]
    keys += [] if any(map(files[0][1].get, _SIGNS_OF_CHANGE)) else _OTHER_SIGNS
    return repr([(f"/{name}", *map(i.get, keys)) for name, i in files]).encode()


def _as_bytes(block: ArrayLike) -> bytes:
    values = np.asarray(block)
    return repr(values.tolist()).encode() if values.dtype.kind in "OT" else values.tobytes()


def _block_digest(block: ArrayLike) -> bytes:
    return hashlib.sha256(_as_bytes(block)).digest()


def _values(data: xr.Dataset) -> Iterator[bytes]:
    for name, variable in sorted(data.variables.items(), key=str):
        yield repr((name, variable.dims, variable.shape, sorted(variable.attrs.items()))).encode()
        rows = variable if variable.ndim else variable.set_dims("row")
        for part in slices(len(rows), _VALUES_PER_BATCH // max(1, math.prod(rows.shape[1:]))):
            yield _as_bytes(rows[part])


def _as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    return data if isinstance(data, xr.Dataset) else data.to_dataset(name=("values", data.name))


def _lazy_values(data: xr.Dataset) -> Iterator[bytes]:
    """Yield the bytes that stand for a dataset's content, with a digest for each Dask block.

    Dask's blocks are hashed where they are made, as slices would each compute them again.
    """
    chunked = {name: each for name, each in data.variables.items() if each.chunks is not None}
    yield from _values(data.drop_vars(chunked))
    for name, each in sorted(chunked.items(), key=lambda item: str(item[0])):
        yield repr((name, each.dims, each.chunks, each.dtype, sorted(each.attrs.items()))).encode()
        blocks = each.data.to_delayed().ravel()
        yield from compute("Checking the input", *(task(_block_digest, block) for block in blocks))


def _is_loaded(source: Source) -> bool:
    """Tell whether a source is a pandas or xarray object that is wholly in memory.

    Dask's token of anything else tells how it is made, and not what it holds now.
    """
    if isinstance(source, xr.Dataset | xr.DataArray):
        return all(each._in_memory for each in _as_dataset(source).variables.values())
    return isinstance(source, pd.DataFrame | pd.Series)


def _content(source: Source) -> Iterator[bytes]:
    if is_dask_frame(source):
        yield from (str(tokenize(part)).encode() for part in iter_partitions(source))
    elif isinstance(source, xr.Dataset | xr.DataArray):
        yield from _lazy_values(_as_dataset(source))
    elif isinstance(source, Location) and not source.is_folder():
        if partitions := partitions_of(source):  # Two partitions may have the same rows.
            yield repr(partitions).encode()
        with source.open() as file:
            while block := file.read(2**23):
                yield block
    elif isinstance(source, Location) and (listing := _listing(source)):
        yield listing
    else:
        for group in open_groups(source).values():
            yield from _values(group)


def digest(source: Source) -> str:
    if _is_loaded(source):
        return str(tokenize(source))
    hasher = hashlib.sha256()
    for block in _content(source):
        hasher.update(block)
    return hasher.hexdigest()[:32]


class FileState(NamedTuple):
    """What a file was like when it was hashed."""

    signature: str | None  # Of its size and time, or its ETag.
    digest: str


@dataclass(frozen=True)
class Input:
    source: Source
    digest: str
    state: FileState | None = None  # Of a file or a store.


def name_key(file: Location) -> str:
    """Return a digest of a file's name, since the name itself may hold an id that is forgotten."""
    return hashlib.sha256(str(file).encode(errors="replace")).hexdigest()[:16]


def _signature(file: Location) -> str | None:
    """Return what changes whenever a file is written, or None if its host does not tell."""
    info = {} if file.is_http else file.info()
    signs = [info.get(key) for key in (*_SIGNS_OF_CHANGE, *_OTHER_SIGNS)]
    if info.get("type") != "file" or not any(signs):
        return None
    # Where times are whole seconds, a second write may yet come within the same tick.
    if file.is_local and not info["mtime"] % 1 and abs(time.time() - info["mtime"]) < _TICK_SECONDS:
        return None
    return hashlib.sha256(repr([info["size"], *signs]).encode()).hexdigest()[:16]


def _input_of(known: Mapping[str, Sequence[str]], source: Source) -> Input:
    if not isinstance(source, Location):
        return Input(source, digest(source))
    signature = _signature(source)
    earlier_signature, content = known.get(name_key(source), (None, ""))
    if signature is None or signature != earlier_signature:
        content = digest(source)
    return Input(source, content, FileState(signature, content))


def with_digests(sources: list[Source], stored: Mapping[str, Any] | None = None) -> list[Input]:
    """Hash the sources, but for the files that a store with these attributes knows unchanged."""
    make = partial(_input_of, (stored or {}).get("files", {}))
    are_files = all(isinstance(source, Location) for source in sources)
    return thread_map(make, sources) if are_files else list(map(make, sources))


def resolve_inputs(inputs: Inputs) -> list[Input]:
    return with_digests(list_sources(inputs))
