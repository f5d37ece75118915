"""Starting or joining a cluster for the length of one command."""

import asyncio
import ctypes
import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib import import_module
from multiprocessing import forkserver
from typing import TYPE_CHECKING, NamedTuple

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from ..._errors import InputError

if TYPE_CHECKING:
    from distributed import LocalCluster, Worker

_TRIM_MS = 500
_OWN_CLUSTER = {
    # It has no dashboard, and sampling for one takes about 6% of a core in each process.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}
_BEFORE_START = "distributed.nanny.pre-spawn-environ"
_WORKER_ENVIRONMENT = {
    # Dask's own choices, which a fork server needs before Dask has made them.
    **dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), 1),
    "PYTHONHASHSEED": 6640,
    # Under Dask's threshold of 64 kB, glibc maps fresh memory for each array that NumPy makes.
    "MALLOC_TRIM_THRESHOLD_": 16 * 2**20,
    # It still does for blocks, which must go back to the system; huge pages cut a third from that.
    "MALLOC_MMAP_THRESHOLD_": 4 * 2**20,
    "GLIBC_TUNABLES": "glibc.malloc.hugetlb=1",
}


class Preloads(NamedTuple):
    """What a command's processes will need."""

    client: str
    workers: tuple[str, ...]


FOR_TABLES = Preloads("rpd_dask._io.ingest", ("rpd_dask._io.ingest",))
FOR_DEPTH = Preloads("rpd_dask._pipeline.commands.run", ("rpd_dask._pipeline.commands.run",))


@contextmanager
def open_cluster(
    scheduler: str | None = None,
    workers: int | None = None,
    threads: int | None = None,
    memory_limit: str | None = None,
    *,
    warn: Callable[[str], None],
    imports: Preloads = FOR_DEPTH,
) -> Iterator[None]:
    """Join a cluster or start a local one, for the length of a ``with`` block.

    With no arguments, leave the active scheduler, by default threads, in charge.
    """
    if scheduler and (workers or threads or memory_limit):
        raise InputError(
            "--scheduler joins a cluster; --workers, --threads and --memory-limit start one."
        )
    with ExitStack() as stack:
        if scheduler:
            from .remote import connect_to_scheduler

            stack.enter_context(connect_to_scheduler(scheduler, warn))
        elif workers or threads or memory_limit:
            method = {"distributed.worker.multiprocessing-method": _start_method(imports)}
            stack.enter_context(dask.config.set(_OWN_CLUSTER | method))
            log = logging.getLogger("distributed.scheduler")
            log.addFilter(_is_no_cancellation)
            stack.callback(log.removeFilter, _is_no_cancellation)
            cluster = stack.enter_context(_start(workers, threads or 1, memory_limit))
            stack.enter_context(cluster.get_client())
        yield


def _is_no_cancellation(record: logging.LogRecord) -> bool:
    """Tell whether a log record is about anything but a cancellation.

    Closing a cluster cancels the last progress feed, which Dask logs as an error.
    """
    return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))


def _start(workers: int | None, threads: int, memory_limit: str | None) -> "LocalCluster":
    from distributed import LocalCluster

    try:
        limit = parse_bytes(memory_limit) if memory_limit else "auto"
    except ValueError:
        raise InputError(
            f"--memory-limit takes a size such as 2GB, not {memory_limit!r}."
        ) from None
    return LocalCluster(
        n_workers=workers or max(1, CPU_COUNT // threads),
        threads_per_worker=threads,
        memory_limit=limit,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.ERROR,
        preload=[__name__],
    )


def dask_setup(worker: "Worker") -> None:
    """Make a worker give freed memory back to the system at intervals.

    Each worker calls this. Freed gaps in glibc's heap would count toward its memory limit.
    """
    from tornado.ioloop import PeriodicCallback

    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        worker.periodic_callbacks["trim"] = PeriodicCallback(partial(trim, 0), _TRIM_MS)


def _start_method(imports: Preloads) -> str:
    """Prepare the start of the workers, and return its method: "forkserver" or "spawn".

    Where they can, workers fork from a process that imports once for them all, while this one
    imports too.
    """
    environment = _WORKER_ENVIRONMENT | dask.config.get(_BEFORE_START, {})
    os.environ.update({key: str(value) for key, value in environment.items() if value is not None})
    if sys.platform != "linux" or sys.flags.ignore_environment:
        return "spawn"
    forkserver.set_forkserver_preload(["distributed", *imports.workers])
    # Left alone, the server would import from the current folder, and not from our path.
    path = {"PYTHONSAFEPATH": "1", "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    before = {key: os.environ[key] for key in path if key in os.environ}
    os.environ.update(path)
    try:
        forkserver.ensure_running()
    except OSError:  # Its socket needs a short path in the temporary folder.
        return "spawn"
    finally:
        for key in path:
            del os.environ[key]
        os.environ.update(before)
    import_module(imports.client)
    return "forkserver"
