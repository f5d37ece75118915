"""Starting or joining a cluster for the length of one command."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module, metadata
from typing import TYPE_CHECKING

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from .. import _version
from .._errors import ClusterError, InputError

if TYPE_CHECKING:
    from distributed import Client, LocalCluster

_MUST_MATCH = ("rpd-dask", "dask", "distributed")
_PATIENCE_SECONDS = 30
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
) -> Iterator[None]:
    """With no arguments, leave the active scheduler, by default threads, in charge."""
    if scheduler and (workers or threads or memory_limit):
        raise InputError(
            "--scheduler joins a cluster; --workers, --threads and --memory-limit start one."
        )
    with ExitStack() as stack:
        if scheduler:
            client = stack.enter_context(_join(scheduler))
            # Workers set the memory budget, but an adaptive cluster has none until it gets tasks.
            with suppress(TimeoutError):
                client.wait_for_workers(1, timeout=_PATIENCE_SECONDS)
            _require_same_versions(client)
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


def _join(address: str) -> "Client":
    from distributed import Client

    try:
        return Client(address)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise ClusterError(
            f"Cannot reach the scheduler at {address}: {error}. Check the address and, for "
            "tls://, Dask's distributed.comm.tls settings."
        ) from None


def _require_same_versions(client: "Client") -> None:
    # Local, so that it travels by value and runs where the package is missing.
    def versions(names: tuple[str, ...] = _MUST_MATCH) -> dict[str, str | None]:
        found: dict[str, str | None] = {}
        for name in names:
            try:
                found[name] = metadata.version(name)
            except metadata.PackageNotFoundError:
                found[name] = None
        try:
            return found | {"code": import_module("rpd_dask._version").CODE}
        except ImportError:
            return found | {"code": None}

    ours = versions()
    nodes = {"The scheduler": client.run_on_scheduler(versions)}
    nodes |= {f"Worker {address}": found for address, found in client.run(versions).items()}
    for node, theirs in nodes.items():
        for name in _MUST_MATCH:
            if ours[name] and theirs[name] != ours[name]:
                has = f"has {name} {theirs[name]}" if theirs[name] else f"lacks {name}"
                raise ClusterError(
                    f"{node} {has}, but this command runs {name} {ours[name]}. "
                    "Install the same version on the scheduler and every worker."
                )
        if theirs["code"] != _version.CODE:
            raise ClusterError(
                f"{node} runs other code of rpd-dask ({theirs['code']}) than this command "
                f"({_version.CODE}). Install the same on the scheduler and every worker, and "
                "restart them."
            )
