"""Arrays in a file on local disk, which the threads and processes of one machine share.

The file has no name, so it is gone when its process ends, however that happens. Another process
reaches it through ``/proc``, which only Linux has.
"""

import math
import mmap
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import IO

import dask
import numpy as np
from numpy.typing import DTypeLike

from .resources import holds_on_all_workers

_OUT_OF_REACH = "the scratch file is closed, or on another machine"


class ScratchError(Exception):
    """The scratch file cannot be made, reached or written."""


def scratch_folder() -> str:
    return str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


def free_scratch_bytes() -> int:
    try:
        return shutil.disk_usage(scratch_folder()).free
    except OSError:
        return 0


class ScratchArrays:
    """A list of arrays with fixed shapes. Assign to an item before you read it.

    An item is a view of the file, which counts toward a process's memory only while it is held.
    A pickled copy refers to the same file, for as long as the original keeps it open.
    """

    def __init__(self, shapes: Sequence[tuple[int, ...]], dtype: DTypeLike) -> None:
        self._shapes = shapes
        self._dtype = np.dtype(dtype)
        sizes = np.array([math.prod(shape) for shape in shapes], np.int64) * self._dtype.itemsize
        pages = sizes // mmap.ALLOCATIONGRANULARITY + 1
        self._starts = (np.cumsum([0, *pages]) * mmap.ALLOCATIONGRANULARITY).tolist()
        self._lock = threading.Lock()
        with _as_scratch_error():
            file = tempfile.TemporaryFile(prefix="rpd-dask-", dir=scratch_folder())  # noqa: SIM115
            weakref.finalize(self, _close, file)
            # The mark tells this file from any other that is found under the same numbers.
            self._mark = os.urandom(16)
            file.seek(self._starts[-1])
            file.write(self._mark)
            file.flush()
        self._file: IO[bytes] | None = file
        self._path = f"/proc/{os.getpid()}/fd/{file.fileno()}"
        self._inode = os.fstat(file.fileno()).st_ino

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_file": None, "_lock": None}

    def __setitem__(self, number: int, array: np.ndarray) -> None:
        with self._opened() as file:
            file.seek(self._starts[number])
            file.write(array.data)
            file.flush()

    def __getitem__(self, number: int) -> np.ndarray:
        start, stop = self._starts[number : number + 2]
        with self._opened() as file:
            mapped = mmap.mmap(file.fileno(), stop - start, offset=start)
        shape = self._shapes[number]
        return np.frombuffer(mapped, self._dtype, math.prod(shape)).reshape(shape)

    def is_reachable(self) -> bool:
        try:
            with self._opened():
                return True
        except ScratchError:
            return False

    def close(self) -> None:
        if self._file is not None:
            with self._lock:
                _close(self._file)

    @contextmanager
    def _opened(self) -> Iterator[IO[bytes]]:
        with _as_scratch_error():
            if self._file is not None:
                with self._lock:
                    if self._file.closed:
                        raise ScratchError("the scratch file is closed")
                    yield self._file
                return
            # To open some other file, such as a pipe, might disturb its owner.
            found = Path(self._path).stat()
            if (found.st_ino, found.st_size) != (self._inode, self._starts[-1] + len(self._mark)):
                raise ScratchError(_OUT_OF_REACH)
            with Path(self._path).open("r+b") as file:
                file.seek(self._starts[-1])
                if file.read() != self._mark:
                    raise ScratchError(_OUT_OF_REACH)
                yield file


def workers_reach_scratch() -> bool:
    """Return whether each worker of the active cluster can open this process's scratch files."""
    try:
        with closing(ScratchArrays([], np.uint8)) as probe:
            return holds_on_all_workers(ScratchArrays.is_reachable, probe)
    except ScratchError:
        return False


def _close(file: IO[bytes]) -> None:
    with suppress(OSError):  # What could not be written is not needed any more.
        file.close()


@contextmanager
def _as_scratch_error() -> Iterator[None]:
    """Keep the file's errors apart from those of the user's own data, which must reach the user."""
    try:
        yield
    except OSError as error:
        raise ScratchError(f"the scratch file failed: {error}") from error
