"""Reading tables and writing chunks on a cluster's workers if they can, or else on threads."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from operator import call
from typing import Any

from dask.delayed import Delayed

from .._dask.blocks import shared, task
from .._dask.execution import compute, progress_callback
from .._dask.resources import (
    Result,
    active_client,
    holds_on_all_workers,
    local_threads,
    thread_map,
    total_threads,
)
from .._dask.scratch_folder import ScratchFolder
from .location import Location


@dataclass(frozen=True)
class IngestExecutor:
    scratch: Location  # A folder that all of them see.
    local: bool

    @property
    def threads(self) -> int:
        return local_threads() if self.local else total_threads()

    def run(self, jobs: Sequence[Callable[[], Result]]) -> list[Result]:
        if self.local or len(jobs) < 2:
            return thread_map(call, jobs)
        return list(self.compute(*(task(call, shared(job)) for job in jobs)))

    def compute(self, *tasks: Delayed, stage: str | None = None) -> tuple[Any, ...]:
        if stage:
            return compute(stage, *tasks, local=self.local)
        with progress_callback(None):
            return compute("", *tasks, local=self.local)


def _sees(places: Sequence[Location]) -> bool:
    try:
        return all(place.exists() for place in places)
    except Exception:  # A worker may lack the credentials, or the package for a kind of URL.
        return False


def workers_see(places: Sequence[Location]) -> bool:
    """Tell whether the active cluster has workers, and each finds all of these places."""
    return holds_on_all_workers(_sees, places)


@contextmanager
def open_executor(files: Sequence[Location] | None, draft: Location) -> Iterator[IngestExecutor]:
    """Yield an executor on the cluster if its workers see the files, or else on local threads.

    ``files`` is None for input that only this process has. A cluster's scratch files go beside the
    draft.
    """
    if files and active_client() is not None:
        scratch = draft.parent / f"{draft.name}.rows"
        scratch.remove()  # Of a command that was killed.
        try:
            (scratch / "mark").write(b"")
            if workers_see([files[0], files[-1], scratch / "mark"]):
                yield IngestExecutor(scratch, local=False)
                return
        finally:
            scratch.remove()
    with ScratchFolder() as folder:
        yield IngestExecutor(Location.parse(folder), local=True)
