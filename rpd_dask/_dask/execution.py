"""Computing graphs on the active scheduler, and telling a listener how far they are."""

import asyncio
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import TYPE_CHECKING, Any, TypedDict

import dask
import dask.local
import dask.threaded
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Graph, Key

from .resources import (
    Item,
    Result,
    active_client,
    local_threads,
    on_worker,
    runs_locally,
    thread_results,
)

if TYPE_CHECKING:
    from distributed import Client, Scheduler

ProgressCallback = Callable[[str, int, int], None]  # Stage, tasks done, tasks in all.

_MANY_LAYERS = 100
_PROGRESS_SECONDS = 0.2
_UNFINISHED = ("waiting", "queued", "no-worker", "processing")
_progress_callback: ContextVar[ProgressCallback | None] = ContextVar("listener", default=None)
_result_check: ContextVar[Callable[[], None] | None] = ContextVar("vet", default=None)


@contextmanager
def progress_callback(callback: ProgressCallback | None) -> Iterator[None]:
    token = _progress_callback.set(callback)
    try:
        yield
    finally:
        _progress_callback.reset(token)


@contextmanager
def checking_results(check: Callable[[], None]) -> Iterator[None]:
    """Have ``check`` raise if what a cluster has computed, or failed to, cannot be trusted."""
    token = _result_check.set(check)
    try:
        yield
    finally:
        _result_check.reset(token)


def report_progress(stage: str, done: int, total: int) -> None:
    if callback := _progress_callback.get():
        callback(stage, done, total)


@contextmanager
def progress_stage(stage: str) -> Iterator[None]:
    """Report work that is not a graph as a stage of one task."""
    report_progress(stage, 0, 1)
    yield
    report_progress(stage, 1, 1)


def map_with_progress(
    stage: str, function: Callable[[Item], Result], work: Sequence[Item]
) -> list[Result]:
    """Map a function on all local cores, as ``thread_map`` does, and report that as a stage."""
    results: list[Result] = []
    report_progress(stage, 0, len(work))
    for result in thread_results(function, work):
        results.append(result)
        report_progress(stage, len(results), len(work))
    return results


def _layers_of(delayed: Sequence[Delayed]) -> list[Mapping[Key, object]]:
    graphs = [each.__dask_graph__() for each in delayed]
    by_name = {
        name: layer
        for graph in graphs
        for name, layer in getattr(graph, "layers", {id(graph): graph}).items()
    }
    return list(by_name.values())


def merge_graphs(delayed: Sequence[Delayed]) -> dict[Key, object]:
    """Return the graphs of delayed values as one. A layer that many share is read once."""
    return {key: node for layer in _layers_of(delayed) for key, node in layer.items()}


def merge_layers(collections: tuple[object, ...]) -> tuple[object, ...]:
    """Give delayed values one layer between them; Dask culls many in quadratic time."""
    delayed = [each for each in collections if isinstance(each, Delayed)]
    if len(delayed) < len(collections) or len(_layers_of(delayed)) < _MANY_LAYERS:
        return collections
    name = uuid.uuid4().hex
    graph = HighLevelGraph.from_collections(name, merge_graphs(delayed))
    return tuple(Delayed(each.key, graph, layer=name) for each in delayed)


def compute(stage: str, *collections: object, local: bool = False) -> tuple[Any, ...]:
    """Run ``dask.compute`` as a stage; with ``local``, on this process's threads in any case."""
    if not any(map(dask.is_dask_collection, collections)):
        return collections
    collections, client = merge_layers(collections), None if local else active_client()
    if client is None:
        return tuple(dask.compute(*collections, **_local_options(stage, local)))
    with _large_graphs_allowed():
        futures = client.compute(list(collections))
    try:
        with _seceded(), _following(client, futures, stage):
            return tuple(client.gather(futures))
    finally:
        if (check := _result_check.get()) and client.status == "running":
            check()


def compute_streaming(
    stage: str, tasks: Sequence[Delayed], receive: Callable[[int, Any], None]
) -> None:
    """Hand on each task's number and result in this process, and then let go of the result."""
    if (client := active_client()) is None:
        if runs_locally():
            flat = enumerate(merge_layers(tuple(tasks)))
            compute(stage, *(dask.delayed(partial(receive, k), pure=False)(x) for k, x in flat))
        else:
            for each in enumerate(compute(stage, *tasks)):
                receive(*each)
        return
    from distributed import as_completed

    with _large_graphs_allowed():
        futures = client.compute(list(merge_layers(tuple(tasks))))
    numbers = {each.key: number for number, each in enumerate(futures)}
    # as_completed's own results would include the error of a task that was cancelled.
    batches = as_completed(futures, loop=client.loop).batches()
    arriving = (pair for ready in batches for pair in zip(ready, client.gather(ready), strict=True))
    del futures
    try:
        report_progress(stage, 0, len(tasks))
        with _seceded():
            for done, (future, result) in enumerate(arriving, 1):
                future.release()
                receive(numbers[future.key], result)
                report_progress(stage, done, len(tasks))
    finally:
        if (check := _result_check.get()) and client.status == "running":
            check()


def persist(stage: str, *collections: object, local: bool = False) -> tuple[Any, ...]:
    collections = merge_layers(collections)
    if local or active_client() is None:
        return tuple(dask.persist(*collections, **_local_options(stage, local)))
    with _large_graphs_allowed():
        return tuple(dask.persist(*collections))


@contextmanager
def _seceded() -> Iterator[None]:
    """Inside a task, give up the worker's thread while waiting, as other tasks may need it."""
    from distributed import rejoin, secede

    has_seceded = False
    if on_worker():
        with suppress(KeyError):  # This thread has left the pool already.
            secede()
            has_seceded = True
    try:
        yield
    finally:
        if has_seceded:
            rejoin()


@contextmanager
def _large_graphs_allowed() -> Iterator[None]:
    """Silence Dask's warning about large graphs.

    Directions travel in the graph on purpose: scattered data would die with its worker.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph", UserWarning)
        yield


class _LocalOptions(TypedDict, total=False):
    scheduler: Callable[..., object]
    callbacks: list[tuple[Callable[..., object] | None, ...]]


def _local_options(stage: str, local: bool) -> _LocalOptions:
    options: _LocalOptions = {}
    if local:  # For a scheduler's name, Dask would import ``distributed``.
        options["scheduler"] = dask.threaded.get if local_threads() > 1 else dask.local.get_sync
    if callback := _progress_callback.get():

        def report(
            key: Key, result: object, graph: Graph, state: Mapping[str, Sized], worker: object
        ) -> None:
            done = len(state["finished"])
            left = sum(len(state[name]) for name in ("ready", "waiting", "running"))
            callback(stage, done, done + left)

        options["callbacks"] = [*Callback.active, (None, None, None, report, None)]
    return options


@contextmanager
def _following(client: "Client", futures: object, stage: str) -> Iterator[None]:
    """Report progress from the side. Only the futures tell how their graph ends."""
    if (callback := _progress_callback.get()) is None:
        yield
        return
    from distributed import futures_of

    turn, ended, total = threading.Lock(), False, 1

    def report(done: int, of: int) -> None:
        nonlocal total
        with turn:
            if not ended:
                callback(stage, done, total := of)

    report(0, total)
    feed = _feed(client, {each.key for each in futures_of(futures)}, report)
    loop = client.loop.asyncio_loop  # type: ignore[union-attr]  # A running client has one.
    listening = asyncio.run_coroutine_threadsafe(feed, loop)
    try:
        yield
    finally:
        with turn:
            ended = True
        with suppress(RuntimeError):  # The client has closed its loop.
            listening.cancel()
    callback(stage, total, total)


async def _feed(client: "Client", keys: set[Key], report: Callable[[int, int], None]) -> None:
    """Ask the scheduler how many tasks behind these keys are done, and report it until cancelled.

    Dask's own progress bar waits for ever for tasks that the scheduler does not have.
    """
    from distributed.comm import connect
    from distributed.diagnostics.progress import dependent_keys
    from distributed.protocol.pickle import dumps

    # Local, so that it travels by value and runs where the package is missing.
    def count(scheduler: "Scheduler", state: dict[str, Any]) -> tuple[int, int]:
        tasks = scheduler.tasks
        if not state:
            if not keys <= tasks.keys():
                return 0, 1
            needed = dependent_keys([tasks[key] for key in keys], complete=True)[0]
            state.update(total=len(needed), left=[tasks[key] for key in needed])
        left = [task for task in state["left"] if task.state in _UNFINISHED]
        state["left"] = left
        return state["total"] - len(left), state["total"]

    functions = {"setup": dumps(lambda _: {}), "function": dumps(count)}
    await asyncio.sleep(_PROGRESS_SECONDS / 2)  # Most graphs end sooner, and need no connection.
    comm = await connect(client.scheduler.address, **client.connection_args)
    try:
        await comm.write({"op": "feed", "interval": _PROGRESS_SECONDS, **functions})
        while True:
            report(*await comm.read())
    finally:
        comm.abort()
