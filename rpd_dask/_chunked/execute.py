"""Computing graphs on the active scheduler, and telling a listener how far they are."""

import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import TYPE_CHECKING, Any, TypedDict

import dask
import dask.local
import dask.threaded
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Graph, Key

from .resources import Item, Result, active_client, local_threads, thread_results

if TYPE_CHECKING:
    from distributed import Future

Listener = Callable[[str, int, int], None]  # Stage, tasks done, tasks in all.

_MANY_LAYERS = 100
_PROGRESS_INTERVAL = "200ms"
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_vet: ContextVar[Callable[[], None] | None] = ContextVar("vet", default=None)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def vetting(vet: Callable[[], None]) -> Iterator[None]:
    """Have ``vet`` raise if what a cluster has computed, or failed to, cannot be trusted."""
    token = _vet.set(vet)
    try:
        yield
    finally:
        _vet.reset(token)


def announce(stage: str, done: int, total: int) -> None:
    if listener := _listener.get():
        listener(stage, done, total)


@contextmanager
def step(stage: str) -> Iterator[None]:
    """Report work that is not a graph as a stage of one task."""
    announce(stage, 0, 1)
    yield
    announce(stage, 1, 1)


def staged_map(
    stage: str, function: Callable[[Item], Result], work: Sequence[Item]
) -> list[Result]:
    """``thread_map``, reported as a stage."""
    results: list[Result] = []
    announce(stage, 0, len(work))
    for result in thread_results(function, work):
        results.append(result)
        announce(stage, len(results), len(work))
    return results


def _layers_of(delayed: Sequence[Delayed]) -> list[Mapping[Key, object]]:
    graphs = [each.__dask_graph__() for each in delayed]
    by_name = {
        name: layer
        for graph in graphs
        for name, layer in getattr(graph, "layers", {id(graph): graph}).items()
    }
    return list(by_name.values())


def tasks_of(delayed: Sequence[Delayed]) -> dict[Key, object]:
    """Their graphs as one. A layer that many share is read once."""
    return {key: node for layer in _layers_of(delayed) for key, node in layer.items()}


def flattened(collections: tuple[object, ...]) -> tuple[object, ...]:
    """Give delayed values one layer between them; Dask culls many in quadratic time."""
    delayed = [each for each in collections if isinstance(each, Delayed)]
    if len(delayed) < len(collections) or len(_layers_of(delayed)) < _MANY_LAYERS:
        return collections
    name = uuid.uuid4().hex
    graph = HighLevelGraph.from_collections(name, tasks_of(delayed))
    return tuple(Delayed(each.key, graph, layer=name) for each in delayed)


def compute(stage: str, *collections: object, local: bool = False) -> tuple[Any, ...]:
    """``dask.compute``; with ``local``, on this process's threads whatever is active."""
    if not any(map(dask.is_dask_collection, collections)):
        return collections
    collections, client = flattened(collections), None if local else active_client()
    if client is None:
        return tuple(dask.compute(*collections, **_local_options(stage, local)))
    with _large_graphs_allowed():
        futures = client.compute(list(collections))
    try:
        if listener := _listener.get():
            with client.as_current():
                _watch(futures, stage, listener)
        return tuple(client.gather(futures))
    finally:
        if (vet := _vet.get()) and client.status == "running":
            vet()


def stream(stage: str, tasks: Sequence[Delayed], receive: Callable[[int, Any], None]) -> None:
    """Hand on each task's number and result in this process, and then let go of the result."""
    if (client := active_client()) is None:
        if get_scheduler() in (None, dask.threaded.get, dask.local.get_sync):
            flat = enumerate(flattened(tuple(tasks)))
            compute(stage, *(dask.delayed(partial(receive, k), pure=False)(x) for k, x in flat))
        else:
            for each in enumerate(compute(stage, *tasks)):
                receive(*each)
        return
    from distributed import as_completed

    with _large_graphs_allowed():
        futures = client.compute(list(flattened(tuple(tasks))))
    numbers = {each.key: number for number, each in enumerate(futures)}
    arriving = as_completed(futures, loop=client.loop, with_results=True)
    del futures
    try:
        announce(stage, 0, len(tasks))
        for done, (future, result) in enumerate(arriving, 1):
            future.release()
            receive(numbers[future.key], result)
            announce(stage, done, len(tasks))
    finally:
        if (vet := _vet.get()) and client.status == "running":
            vet()


def persist(stage: str, *collections: object, local: bool = False) -> tuple[Any, ...]:
    collections = flattened(collections)
    if local or active_client() is None:
        return tuple(dask.persist(*collections, **_local_options(stage, local)))
    with _large_graphs_allowed():
        return tuple(dask.persist(*collections))


@contextmanager
def _large_graphs_allowed() -> Iterator[None]:
    """Directions travel in the graph on purpose: scattered data would die with its worker."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph", UserWarning)
        yield


class _LocalOptions(TypedDict, total=False):
    scheduler: str
    callbacks: list[tuple[Callable[..., object] | None, ...]]


def _local_options(stage: str, local: bool) -> _LocalOptions:
    options: _LocalOptions = {}
    if local:
        options["scheduler"] = "threads" if local_threads() > 1 else "synchronous"
    if listener := _listener.get():

        def report(
            key: Key, result: object, graph: Graph, state: Mapping[str, Sized], worker: object
        ) -> None:
            done = len(state["finished"])
            left = sum(len(state[name]) for name in ("ready", "waiting", "running"))
            listener(stage, done, done + left)

        options["callbacks"] = [*Callback.active, (None, None, None, report, None)]
    return options


def _watch(futures: "list[Future[object]]", stage: str, listener: Listener) -> None:
    from distributed import futures_of
    from distributed.diagnostics.progressbar import TextProgressBar

    class Relay(TextProgressBar):
        def _draw_bar(self, remaining: int, all: int, **_: object) -> None:
            listener(stage, all - remaining, all)

        def _draw_stop(self, **_: object) -> None:
            pass

    Relay(futures_of(futures), interval=_PROGRESS_INTERVAL)
