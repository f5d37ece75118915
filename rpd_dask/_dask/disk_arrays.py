"""Small arrays that are read only when they are used, as thousands of models would fill memory."""

import tempfile
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import IO, TYPE_CHECKING, TypeAlias

import numpy as np

from .resources import memory_budget

if TYPE_CHECKING:
    import xarray as xr

_ROWS_IN_A_RUN = 2**20
_RUNS_KEPT = 4


def max_bytes_in_memory() -> int:
    """Return how many bytes arrays may take together before they stay on disk."""
    return memory_budget(local=True) // 8


@dataclass(frozen=True, eq=False)
class DiskArray(ABC):
    """An array on disk, which ``np.asarray`` reads."""

    shape: tuple[int, ...]
    dtype: np.dtype
    start: int

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        return self._read()

    @abstractmethod
    def _read(self) -> np.ndarray: ...


MaybeOnDisk: TypeAlias = np.ndarray | DiskArray


class ArrayCache:
    """A store that moves arrays to a temporary file, once it has seen enough of them to matter."""

    def __init__(self) -> None:
        self._room, self._size, self._lock = max_bytes_in_memory(), 0, threading.Lock()

    @cached_property
    def file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile("a+b", prefix="rpd-dask-")  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def put(self, array: MaybeOnDisk) -> MaybeOnDisk:
        if isinstance(array, DiskArray):
            return array
        with self._lock:
            self._room -= array.nbytes
            if self._room >= 0:
                return array
            self.file.write(np.ascontiguousarray(array).data)
            self.file.flush()
            self._size += array.nbytes
            return _CachedArray(array.shape, array.dtype, self._size - array.nbytes, self)


@dataclass(frozen=True, eq=False)
class _CachedArray(DiskArray):
    cache: ArrayCache

    def _read(self) -> np.ndarray:
        # Mapped, as threads and forks would share the file's position.
        return np.array(np.memmap(self.cache.file, self.dtype, "r", self.start, self.shape))

    def __reduce__(self) -> tuple[Callable[..., np.ndarray], tuple[np.ndarray]]:
        return np.asarray, (self._read(),)  # The file goes with the process that wrote it.


class StoredVariable:
    """A variable of a store, which is read in long runs, as neighbours are wanted together."""

    def __init__(self, variable: "xr.Variable") -> None:
        self._variable = variable
        self.run = lru_cache(_RUNS_KEPT)(
            lambda number: variable[number * _ROWS_IN_A_RUN :][:_ROWS_IN_A_RUN].to_numpy()
        )

    def between(self, start: int, stop: int) -> DiskArray:
        shape = stop - start, *self._variable.shape[1:]
        return _StoredSlice(shape, self._variable.dtype, start, self)

    def __reduce__(self) -> tuple[type, tuple["xr.Variable"]]:
        return StoredVariable, (self._variable,)


@dataclass(frozen=True, eq=False)
class _StoredSlice(DiskArray):
    rows: StoredVariable

    def _read(self) -> np.ndarray:
        start, stop, size = self.start, self.start + len(self), _ROWS_IN_A_RUN
        return np.concatenate(
            [
                self.rows.run(number)[max(0, start - number * size) : stop - number * size]
                for number in range(start // size, -(-stop // size))
            ]
        )
