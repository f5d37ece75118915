"""Telling whether an input has changed."""

import hashlib
import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize

from ..._chunked.resources import slices
from ..array_files import open_groups
from ..location import Location
from ..objects import is_dask_frame
from .frames import parts_of
from .lakes import partitions_of
from .sources import Source

_SIGNS_OF_CHANGE = ("mtime", "ETag", "LastModified")
_OTHER_SIGNS = ("etag", "generation", "last_modified")
_VALUES_AT_ONCE = 2**22


def _listing(store: Location) -> bytes | None:
    """A store's files with their sizes and times of change; None if its host does not tell."""
    files = [] if store.is_http else sorted(store.fs.find(store.path, detail=True).items())
    if not files or not all(any(map(i.get, _SIGNS_OF_CHANGE + _OTHER_SIGNS)) for _, i in files):
        return None
    keys = ["size", *_SIGNS_OF_CHANGE]
    keys += [] if any(map(files[0][1].get, _SIGNS_OF_CHANGE)) else _OTHER_SIGNS
    return repr([(name.removeprefix(store.path), *map(i.get, keys)) for name, i in files]).encode()


def _values(data: xr.Dataset) -> Iterator[bytes]:
    for name, variable in sorted(data.variables.items(), key=str):
        yield repr((name, variable.dims, variable.shape, sorted(variable.attrs.items()))).encode()
        rows = variable if variable.ndim else variable.set_dims("row")
        for part in slices(len(rows), _VALUES_AT_ONCE // max(1, math.prod(rows.shape[1:]))):
            values = np.asarray(rows[part])
            yield repr(values.tolist()).encode() if values.dtype.kind in "OT" else values.tobytes()


def _content(source: Source) -> Iterator[bytes]:
    if is_dask_frame(source):  # Its own token tells how it is made, and not what it holds now.
        yield from (str(tokenize(part)).encode() for part in parts_of(source))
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
    if isinstance(source, pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray):
        return str(tokenize(source))
    hasher = hashlib.sha256()
    for block in _content(source):
        hasher.update(block)
    return hasher.hexdigest()[:32]
