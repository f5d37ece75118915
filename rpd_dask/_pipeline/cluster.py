"""Starting or joining a cluster for the length of one command."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import TYPE_CHECKING

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from .._errors import InputError

if TYPE_CHECKING:
    from distributed import Client, LocalCluster

_WORKER_MODULES = (".._io.arrays", ".._engine.median_mad")
_OWN_CLUSTER = {
    # Nobody watches its dashboard, whose sampling takes about 6% of a core in each process.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    # Under Dask, glibc maps fresh memory for every chunk; huge pages cut a third from a read.
    "distributed.nanny.pre-spawn-environ.GLIBC_TUNABLES": "glibc.malloc.hugetlb=1",
}


@contextmanager
def connected(
    scheduler: str | None = None,
    workers: int | None = None,
    threads: int | None = None,
    memory_limit: str | None = None,
    *,
    warn: Callable[[str], None],
) -> Iterator[None]:
    """With no arguments, leave the active scheduler, by default threads, in charge."""
    if scheduler and (workers or threads or memory_limit):
        raise InputError(
            "--scheduler joins a cluster; --workers, --threads and --memory-limit start one."
        )
    with ExitStack() as stack:
        if scheduler:
            from .joining import joined

            stack.enter_context(joined(scheduler, warn))
        elif workers or threads or memory_limit:
            stack.enter_context(dask.config.set(_OWN_CLUSTER))
            cluster = stack.enter_context(_start(workers, threads or 1, memory_limit))
            _import_ahead(stack.enter_context(cluster.get_client()))
        yield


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
    )


def _import_ahead(client: "Client") -> None:
    """Have the workers import the engine while this process imports the rest."""
    from distributed import fire_and_forget

    for worker in client.nthreads():
        for module in _WORKER_MODULES:
            options = {"workers": [worker], "allow_other_workers": True, "pure": False}
            fire_and_forget(client.submit(_import, module, **options))


def _import(module: str) -> None:
    import_module(module, __package__)
