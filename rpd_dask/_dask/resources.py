"""What the active scheduler offers: a client, threads and memory."""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from typing import TYPE_CHECKING, TypeVar

import dask
import dask.local
import dask.threaded
from dask.base import get_scheduler
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from .._errors import InputError

if TYPE_CHECKING:
    from distributed import Client

Item = TypeVar("Item")
Result = TypeVar("Result")

_LARGEST_DEFAULT_BUDGET = 256 * 2**20
_SHARE_OF_WORKER = 0.125  # The rest is for the interpreter, Dask's own buffers and results.
_state = threading.local()


def active_client() -> "Client | None":
    """Return the ``distributed`` client that Dask would compute on, or None."""
    if "distributed" not in sys.modules and not dask.config.get("scheduler-address", None):
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def runs_locally() -> bool:
    """Return whether Dask would compute in this process, on threads or in turn."""
    return active_client() is None and get_scheduler() in (
        None,
        dask.threaded.get,
        dask.local.get_sync,
    )


def holds_on_all_workers(test: Callable[[Item], bool], item: Item) -> bool:
    """Return whether the active cluster has workers, and the test passes on each of them."""
    client = active_client()
    answers = client.run(test, item, on_error="return") if client else {}
    return bool(answers) and all(answer is True for answer in answers.values())


def budget_setting() -> str | int | None:
    return dask.config.get("rpd.memory-budget", None)


def memory_budget(*, local: bool = False) -> int:
    """Return the bytes that one thread may use at a time."""
    if (setting := budget_setting()) is not None:
        with suppress(ValueError, AttributeError):
            if (budget := parse_bytes(setting)) >= 1024:
                return budget
        raise InputError(
            f"The Dask setting rpd.memory-budget is {setting!r}. "
            "Give a size of at least 1 KiB, such as '128MB'."
        )
    client = None if local else active_client()
    workers = client.scheduler_info(n_workers=-1)["workers"].values() if client else []
    shares = [w["memory_limit"] / w["nthreads"] for w in workers if w.get("memory_limit")]
    return min([_LARGEST_DEFAULT_BUDGET, *(int(_SHARE_OF_WORKER * share) for share in shares)])


def can_persist(nbytes: float) -> bool:
    """Tell whether a result of this many bytes may be persisted.

    Workers spill what they cannot hold, but this process must keep within the budget.
    """
    return active_client() is not None or nbytes <= memory_budget()


def memory_left() -> int:
    """Return the bytes that this process may still take: by the machine, container and ulimit."""
    import psutil
    from distributed.system import memory_limit

    process = psutil.Process()
    used = process.memory_info()
    left = [memory_limit() - used.rss]
    for name, field in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) >= 0:
            left.append(limit - getattr(used, field))
    return max(0, min(left))


def page_cache_bytes() -> int:
    """Return the bytes of files that the machine, or this container, can keep in memory."""
    import psutil

    return min(psutil.virtual_memory().available, memory_left())


def local_threads() -> int:
    """Return how many threads a computation in this process may start."""
    if getattr(_state, "alone", False) or on_worker():
        return 1
    if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
        return 1
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


def on_worker() -> bool:
    if "distributed" not in sys.modules:
        return False
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


def total_threads() -> int:
    client = active_client()
    return max(1, sum(client.nthreads().values())) if client else local_threads()


@contextmanager
def one_thread() -> Iterator[None]:
    """Mark this thread as one of many, so that what it calls starts none of its own."""
    before = getattr(_state, "alone", False)
    _state.alone = True
    try:
        yield
    finally:
        _state.alone = before


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Return this process's pool of so many threads.

    It is kept, as new threads take milliseconds to reach a free core. A fork gets its own.
    """
    return ThreadPoolExecutor(threads, thread_name_prefix="rpd-dask")


def thread_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map on all local cores, with no graph."""
    return list(thread_results(function, list(items)))


def thread_results(function: Callable[[Item], Result], work: Sequence[Item]) -> Iterator[Result]:
    threads = local_threads()
    if min(threads, len(work)) <= 1:
        return map(function, work)

    def run(item: Item) -> Result:
        with one_thread():
            return function(item)

    return _pool(threads, os.getpid()).map(run, work)


def slices(length: int, most: int, multiple: int = 1) -> list[slice]:
    """Cut a range into the fewest, evenly sized slices of about ``most`` or less."""
    size = -(-length // max(1, -(-length // max(1, most))))
    size = max(1, -(-size // multiple)) * multiple
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def even_parts(length: int, count: int) -> list[slice]:
    """Cut a range into this many evenly sized slices, or fewer if it is short."""
    return slices(length, -(-length // count))
