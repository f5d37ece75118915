"""Each task sends a piece to each other one, in tasks that grow with their number, not its square.

A cluster exchanges the pieces by the P2P shuffle of ``distributed``. One process only hands on
references, to pieces that may wait on disk.
"""

import os
import tempfile
import weakref
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from dask.delayed import Delayed

from .blocks import delayed_blocks, from_blocks, shared, task
from .resources import active_client, memory_budget, on_worker
from .scratch_folder import shared_scratch_folder


class _SpilledArrays(Sequence[np.ndarray]):
    """Arrays that wait on disk, so that memory never holds a whole shuffle."""

    def __init__(self, arrays: Sequence[np.ndarray]) -> None:
        self._folder = shared_scratch_folder()
        handle, self.path = tempfile.mkstemp(dir=self._folder.path)
        weakref.finalize(self, Path(self.path).unlink, missing_ok=True)
        self.starts = []
        with os.fdopen(handle, "wb") as file:
            for array in arrays:
                self.starts.append(file.tell())
                np.save(file, array)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, number: Any) -> Any:
        start = self.starts[number]
        with open(self.path, "rb") as file:
            file.seek(start)
            return np.load(file)

    def __reduce__(self) -> tuple[type, tuple[list[np.ndarray]]]:
        return list, (list(self),)  # The file goes with the process that wrote it.


def maybe_spill(arrays: Sequence[np.ndarray], spill: bool) -> Sequence[np.ndarray]:
    """Return the arrays, moved to disk if ``spill`` is set and this is not a worker.

    This is for a task whose results wait for those of all the others. Workers spill by themselves.
    """
    return _SpilledArrays(arrays) if spill and not on_worker() else arrays


def must_spill(nbytes: float) -> bool:
    return nbytes > 2 * memory_budget()


class _ArrayOfArrays(np.ndarray):
    """An array of arrays whose size includes theirs, as a cluster paces its transfers by it."""

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in self.flat)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        """Keep the class when P2P joins the pieces."""
        result = super().__array_function__(function, types, args, kwargs)
        return result.view(_ArrayOfArrays) if function is np.concatenate else result


def _send_p2p(split: Callable[..., list[np.ndarray]], *arguments: object) -> np.ndarray:
    pieces = split(*arguments)
    return np.fromiter(pieces, object, len(pieces))[None].view(_ArrayOfArrays)


def _send(split: Callable[..., list[np.ndarray]], spill: bool, *arguments: object) -> object:
    return maybe_spill(split(*arguments), spill)


def _receive(sent: list[Sequence[np.ndarray]], number: int) -> list[np.ndarray]:
    return [pieces[number] for pieces in sent]


def all_to_all(
    split: Callable[..., list[np.ndarray]],
    jobs: Sequence[Sequence[object]],
    count: int,
    nbytes: float,
) -> list[Delayed]:
    """Split each job into ``count`` pieces, and return a task for each number with its pieces.

    ``split(*job)`` gives a job's pieces. Those of one number come in the order of the jobs.
    """
    common = shared(split)
    if active_client() and nbytes > memory_budget() // 4 and min(count, len(jobs)) > 1:
        rows = [task(_send_p2p, common, *job) for job in jobs]
        matrix = from_blocks(rows, [1] * len(rows), object, count)
        return delayed_blocks(matrix.rechunk((-1, 1), method="p2p"))
    spill = must_spill(nbytes)
    everything = task(list, [task(_send, common, spill, *job) for job in jobs])
    return [task(_receive, everything, number) for number in range(count)]


def concat_pieces(pieces: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate(list(pieces.flat if isinstance(pieces, np.ndarray) else pieces))
