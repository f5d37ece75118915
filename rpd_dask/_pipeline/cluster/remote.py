"""Working on somebody else's cluster, whose workers come and go, and which may vanish."""

import threading
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from importlib import import_module, metadata

import dask
from distributed import Client, Worker, WorkerPlugin
from distributed.comm import CommClosedError

from ... import _version
from ..._dask.execution import checking_results
from ..._errors import ClusterError, InputError, VersionMismatchError

_MUST_MATCH = ("rpd-dask", "dask", "distributed")
_PATIENCE_SECONDS = 30
_POLL_SECONDS = 2
_REMINDER_SECONDS = 300

Versions = Mapping[str, str | None]


@contextmanager
def connect_to_scheduler(address: str, warn: Callable[[str], None]) -> Iterator[None]:
    with _connect(address) as client, client.as_current(), dask.config.set(scheduler=client):
        try:
            with _reminding(client, address, warn), _same_software(client):
                # Workers set the memory budget, but an adaptive cluster waits for tasks.
                with suppress(TimeoutError):
                    client.wait_for_workers(1, timeout=_PATIENCE_SECONDS)
                yield
        except (ClusterError, InputError):
            raise
        except Exception as error:
            if client.status == "running" and not isinstance(
                error, CancelledError | CommClosedError
            ):
                raise
            raise ClusterError(
                f"The connection to the scheduler at {address} was lost, or it cancelled the work. "
                "See its log, and repeat the command once it is back; finished stages are kept."
            ) from error


def _connect(address: str) -> Client:
    try:
        # One that fails to connect would stay the default, and later work would wait for it.
        return Client(address, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise ClusterError(
            f"Cannot reach the scheduler at {address}: {error}. Check the address and, for "
            "tls://, Dask's distributed.comm.tls settings."
        ) from None


@contextmanager
def _reminding(client: Client, address: str, warn: Callable[[str], None]) -> Iterator[None]:
    """Warn whenever the scheduler has no workers, and again every few minutes."""
    done = threading.Event()

    def watch() -> None:
        due = 0.0
        while not done.wait(_POLL_SECONDS):
            with suppress(Exception):  # The command's own calls meet a lost scheduler too.
                if client.nthreads():
                    due = 0.0
                elif time.monotonic() >= due and not done.is_set():
                    warn(f"The scheduler at {address} has no workers. Waiting for one to join.")
                    due = time.monotonic() + _REMINDER_SECONDS

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()


@contextmanager
def _same_software(client: Client) -> Iterator[None]:
    """Refuse a scheduler or a worker that runs other software than this process.

    Each worker reports what it runs as it joins. The reports are read after every graph.
    """
    name = f"rpd-dask-{uuid.uuid4().hex}"

    # Both are local, so that they travel by value and run where the package is missing.
    def versions(names: tuple[str, ...] = _MUST_MATCH) -> Versions:
        found: dict[str, str | None] = dict.fromkeys((*names, "code"))
        for package in names:
            with suppress(metadata.PackageNotFoundError):
                found[package] = metadata.version(package)
        with suppress(ImportError):
            found["code"] = import_module("rpd_dask._version").CODE
        return found

    class VersionReporter(WorkerPlugin):
        def setup(self, worker: Worker) -> None:
            if (theirs := versions()) != ours:
                worker.log_event(name, {"address": worker.address, "versions": theirs})

    def check_workers() -> None:
        for _, report in client.get_events(name):
            _require_same(f"Worker {report['address']}", report["versions"], ours)

    ours = {**versions(), "code": _version.CODE}
    _require_same("The scheduler", client.run_on_scheduler(versions), ours)
    client.register_plugin(VersionReporter(), name=name)
    try:
        for address, theirs in client.run(versions).items():
            _require_same(f"Worker {address}", theirs, ours)
        with checking_results(check_workers):
            yield
    finally:
        if client.status == "running":
            with suppress(OSError):
                client.unregister_worker_plugin(name)


def _require_same(node: str, theirs: Versions, ours: Versions) -> None:
    for name in _MUST_MATCH:
        if ours[name] and theirs[name] != ours[name]:
            has = f"has {name} {theirs[name]}" if theirs[name] else f"lacks {name}"
            raise VersionMismatchError(
                f"{node} {has}, but this command runs {name} {ours[name]}. "
                "Install the same version on the scheduler and every worker."
            )
    if theirs["code"] != ours["code"]:
        raise VersionMismatchError(
            f"{node} runs other code of rpd-dask ({theirs['code']}) than this command "
            f"({ours['code']}). Install the same on the scheduler and every worker, and "
            "restart them."
        )
