"""Blocks of whole rows, and the graphs that map and reduce over them."""

import sys
import uuid
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TypeAlias, TypeVar, cast, overload

import dask
import dask.array as da
import numpy as np
from dask.core import flatten
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, List, Task, TaskRef
from dask.tokenize import tokenize
from dask.typing import DaskCollection, Key
from numpy.typing import DTypeLike
from typing_extensions import TypeIs

from .execution import compute, map_with_progress, merge_graphs
from .resources import Result, local_threads, memory_budget, slices, thread_map, total_threads

Array: TypeAlias = np.ndarray | da.Array
SameArray = TypeVar("SameArray", np.ndarray, da.Array, Array)  # Lazy out if lazy in.

_LARGEST_BLOCK = 32 * 2**20
_FAIR_BLOCK = 4 * 2**20
_FAN_IN = 4
_WORK_PER_THREAD = 10**8  # Operations that repay a call.


def is_lazy(array: object) -> TypeIs[da.Array]:
    return isinstance(array, da.Array)


def block_rows(row_length: int, budget: int) -> int:
    """Return how many rows of float64 a task can read, copy and convert within the budget."""
    return max(1, min(_LARGEST_BLOCK, budget // 4) // (8 * max(1, row_length)))


def lazy_block_rows(rows: int, row_length: int) -> int:
    """Return how many rows a block of a lazy matrix should have.

    That is ``block_rows``, or fewer where that gives each thread a few blocks of a fair size.
    """
    spread = max(rows // (4 * total_threads()), _FAIR_BLOCK // (8 * max(1, row_length)), 1)
    return min(spread, block_rows(row_length, memory_budget()))


def plan_chunks(chunks: Sequence[int], most: int) -> tuple[int, ...]:
    """Join small chunks and split large ones, so that none has more than ``most`` rows."""
    planned: list[int] = []
    for size in chunks:
        if planned and planned[-1] + size <= most:
            planned[-1] += size
        elif size:
            planned.extend(part.stop - part.start for part in slices(size, most))
    return tuple(planned) or (0,)


def rechunk_rows(array: da.Array) -> da.Array:
    """Rechunk a matrix into blocks of whole rows that suit the memory budget."""
    most = lazy_block_rows(*array.shape)
    return array.rechunk((plan_chunks(array.chunks[0], most), -1))


def chunked_like(array: Array, flat: Array) -> Array:
    """Return ``flat``, which has a value for each row, in the array's chunks if that is lazy."""
    if not is_lazy(array):
        return flat
    chunks = array.chunks[:1]
    return flat.rechunk(chunks) if is_lazy(flat) else da.from_array(flat, chunks, name=False)


def hstack(matrices: Sequence[Array]) -> Array:
    """Join matrices of equally many rows into blocks of whole rows."""
    joined = np.concatenate(matrices, axis=1)
    return joined.rechunk({1: -1}) if is_lazy(joined) else joined


def _column(like: Array, values: Array | float) -> Array:
    if not is_lazy(like):
        return np.broadcast_to(np.asarray(values, np.float64), len(like))[:, None]
    if isinstance(values, float):
        return da.full(len(like), values, chunks=like.chunks[:1])[:, None]
    return chunked_like(like, values).astype(np.float64)[:, None]


def columns_like(values: Array, *labels: Array | float) -> Array:
    """Return a matrix with a column for each label, and a row for each row of the values.

    Each label is given for each row, or once for all.
    """
    return hstack([_column(values, each) for each in labels])


def prepend_columns(values: Array, *labels: Array | float) -> Array:
    """Return a matrix with a column for each label, as in ``columns_like``, and then the values."""
    return hstack([*(_column(values, each) for each in labels), values])


def _node(node: Task | DataNode, dependencies: Sequence[Delayed] = ()) -> Delayed:
    """Wrap a node of a graph as a ``Delayed``.

    It is built by hand, as ``dask.delayed`` walks the whole graph of each argument at each call.
    """
    collections = cast("Sequence[DaskCollection]", dependencies)  # Dask's own hints disagree.
    graph = HighLevelGraph.from_collections(str(node.key), {node.key: node}, collections)
    return Delayed(node.key, graph)


def shared(value: object, token: str | None = None) -> Delayed:
    """Put a value in the graph once, under its own key, however many tasks use it."""
    return _node(DataNode(f"shared-{token or uuid.uuid4().hex}", value))


def task(function: Callable[..., object], *args: object) -> Delayed:
    """Return a lazy call. Each argument is a value, a ``Delayed``, or a list of ``Delayed``."""
    dependencies: list[Delayed] = []

    def argument(arg: object) -> object:
        if isinstance(arg, list) and arg and isinstance(arg[0], Delayed):
            return List(*map(argument, arg))
        if isinstance(arg, Delayed):
            dependencies.append(arg)
            return TaskRef(arg.key)
        return arg

    key = f"{getattr(function, '__name__', 'task').lstrip('_')}-{uuid.uuid4().hex}"
    return _node(Task(key, function, *map(argument, args)), dependencies)


def _futures_in(array: da.Array) -> dict[Key, object]:
    """Return the futures in an array's graph, by key.

    Optimizing drops these from the graph, and the cluster would then release their data.
    """
    if (distributed := sys.modules.get("distributed")) is None:
        return {}
    layers = (layer for layer in array.dask.layers.values() if layer.is_materialized())
    return {k: v for layer in layers for k, v in layer.items() if isinstance(v, distributed.Future)}


def delayed_blocks(array: da.Array) -> list[Delayed]:
    """Return a ``Delayed`` for each block of an array that is chunked along one axis only."""
    held = _futures_in(array)
    (array,) = dask.optimize(array)
    graph = HighLevelGraph.from_collections(array.name, held | dict(array.__dask_graph__()))
    return [Delayed(key, graph, layer=array.name) for key in flatten(array.__dask_keys__())]


@overload
def row_blocks(array: np.ndarray) -> Sequence[tuple[np.ndarray, int]]: ...
@overload
def row_blocks(array: da.Array) -> Sequence[tuple[Delayed, int]]: ...
def row_blocks(array: Array) -> Sequence[tuple[np.ndarray | Delayed, int]]:
    """Return the blocks of whole rows, as task arguments, each with its first row's index."""
    if is_lazy(array):
        starts = np.cumsum((0, *array.chunks[0]))[:-1].tolist()
        return list(zip(delayed_blocks(array), starts, strict=True))
    parts = slices(len(array), block_rows(array.shape[1], memory_budget(local=True)))
    return [(array[part], part.start) for part in parts]


def compute_blocks(
    stage: str, function: Callable[..., Result], array: Array, *args: object
) -> list[Result]:
    """Compute ``function(block, start, *args)`` for each block of rows."""
    if not is_lazy(array):
        return thread_map(lambda block: function(*block, *args), row_blocks(array))
    common = [shared(arg) for arg in args]
    return list(compute(stage, *(task(function, *block, *common) for block in row_blocks(array))))


def tree_reduce(merge: Callable[..., object], parts: Sequence[Delayed], *args: object) -> Delayed:
    """Reduce with ``merge(list_of_parts, *args)``, a few neighbours at a time."""
    while len(parts) > 1:
        groups = [parts[start : start + _FAN_IN] for start in range(0, len(parts), _FAN_IN)]
        parts = [
            task(merge, list(group), *args) if len(group) > 1 else group[0] for group in groups
        ]
    return parts[0]


def reduce_blocks(
    stage: str,
    function: Callable[[np.ndarray, int], Result],
    merge: Callable[[list[Result]], Result],
    array: Array,
) -> Result:
    """Compute ``function(block, start)`` for each block of rows, and merge the results.

    For a lazy array, no process holds the results of all blocks.
    """
    if not is_lazy(array):
        return merge(compute_blocks(stage, function, array))
    parts = [task(function, *block) for block in row_blocks(array)]
    return merge(list(compute(stage, tree_reduce(merge, parts))))


def map_rows(
    function: Callable[[np.ndarray, int], np.ndarray],
    array: SameArray,
    *,
    cost: int,
    columns: int | None = None,
    dtype: DTypeLike = np.float64,
    stage: str | None = None,
    pure: bool = False,
) -> SameArray:
    """Apply ``function(block, start)``, which gives a value or ``columns`` values for each row.

    The result is lazy if the array is. ``cost``, the operations per row, tells whether
    threads are worth starting. Long work in memory is reported as ``stage``. If ``pure``, equal
    calls make equal tasks, which Dask then computes once; that costs a hash of the function.
    """
    tail: tuple[int, ...] = () if columns is None else (columns,)
    if not is_lazy(array):
        rows = max(_WORK_PER_THREAD // max(1, cost), len(array) // (32 * local_threads()))
        rows = min(rows, block_rows(array.shape[1], memory_budget(local=True)))
        parts = slices(len(array), rows, multiple=64)
        mapped = partial(map_with_progress, stage) if stage and len(parts) > 1 else thread_map
        results = mapped(lambda part: function(array[part], part.start), parts)
        return np.concatenate(results) if results else np.empty((0, *tail), dtype)
    token = tokenize(function, array.name, columns) if pure else uuid.uuid4().hex
    return da.map_blocks(
        partial(_call_on_block, starts=np.cumsum((0, *array.chunks[0]))),
        array,
        shared(function, token),
        chunks=(array.chunks[0], *tail),
        drop_axis=() if tail else 1,
        meta=np.empty((0,) * (1 + len(tail)), dtype),
        name=f"rows-{token}",
    )


def _call_on_block(
    block: np.ndarray,
    function: Callable[[np.ndarray, int], np.ndarray],
    starts: np.ndarray,
    block_id: tuple[int, ...] = (),
) -> np.ndarray:
    return function(block, int(starts[block_id[0]]))


def take_rows(array: Array, wanted: Array) -> Array:
    """Return the rows of a mask, or at ascending positions; lazy blocks are filtered one by one."""
    if not is_lazy(array):
        return array[wanted]
    choices = zip(delayed_blocks(array), _by_block(wanted, array.chunks[0]), strict=True)
    parts = [(task(_filter, block, own), count) for block, (count, own) in choices if count]
    if not parts:
        return array[:0]
    blocks, sizes = zip(*parts, strict=True)
    return rechunk_rows(from_blocks(blocks, sizes, array.dtype, array.shape[1]))


def _by_block(wanted: Array, chunks: tuple[int, ...]) -> Iterable[tuple[int, object]]:
    """Return, for each block, how many rows it keeps, and which."""
    if is_lazy(wanted):
        masks = delayed_blocks(wanted.rechunk((chunks,)))
        counts = compute("Reading labels", *(task(np.count_nonzero, mask) for mask in masks))
        return zip(map(int, counts), masks, strict=True)
    starts = np.cumsum((0, *chunks))[:-1]
    if wanted.dtype == bool:
        return ((int(own.sum()), np.packbits(own)) for own in np.split(wanted, starts[1:]))
    parts = zip(np.split(wanted, np.searchsorted(wanted, starts[1:])), starts, strict=True)
    return ((len(own), own.astype(np.intp) - start) for own, start in parts)


def _filter(block: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return some rows of a block, given as positions, a mask, or the bytes of a packed mask."""
    packed = rows.dtype == np.uint8
    return block[np.unpackbits(rows, count=len(block)).view(bool) if packed else rows]


def rows_at(array: Array, positions: np.ndarray | list[int]) -> np.ndarray:
    """Return some rows, computed, in the order asked for. Only blocks that hold them are read."""
    if not is_lazy(array):
        return np.asarray(array[positions], np.float64)
    wanted, places = np.unique(np.asarray(positions, np.intp), return_inverse=True)
    (rows,) = compute("Reading curves", take_rows(array, wanted))
    return np.asarray(rows[places], np.float64)


def from_blocks(
    blocks: Sequence[Delayed], sizes: Sequence[int], dtype: DTypeLike, columns: int | None = None
) -> da.Array:
    """Join blocks into a lazy vector or matrix.

    It has one layer of tasks, as Dask culls many layers in quadratic time.
    """
    name, tail = f"blocks-{uuid.uuid4().hex}", () if columns is None else ((columns,),)
    keys: list[Key] = [(name, i, *(0 for _ in tail)) for i in range(len(blocks))]
    graph = merge_graphs(blocks)
    graph |= {key: Alias(key, block.key) for key, block in zip(keys, blocks, strict=True)}
    return da.Array(
        graph, name, (tuple(sizes), *tail), meta=np.empty((0,) * (1 + len(tail)), dtype)
    )


def _true_in(block: np.ndarray, start: int) -> np.ndarray:
    return start + np.flatnonzero(block)


def flatnonzero(mask: Array) -> np.ndarray:
    if not is_lazy(mask):
        return np.flatnonzero(mask)
    return np.concatenate(
        compute("Flagging", *(task(_true_in, *each) for each in row_blocks(mask)))
    )


def _filled(values: np.ndarray, positions: np.ndarray, blank: np.generic, size: int) -> np.ndarray:
    vector = np.full(size, blank)
    vector[positions] = values
    return vector


def sparse_vector(
    values: np.ndarray, positions: np.ndarray, blank: np.generic, like: Array
) -> Array:
    """Return a vector with these values at these ascending positions, and blank elsewhere."""
    if not is_lazy(like):
        return _filled(values, positions, blank, len(like))
    sizes = like.chunks[0]
    starts = np.cumsum((0, *sizes))
    cuts = np.searchsorted(positions, starts)
    blocks = [
        task(_filled, values[first:last], positions[first:last] - start, blank, size)
        for first, last, start, size in zip(cuts, cuts[1:], starts, sizes, strict=False)
    ]
    return from_blocks(blocks, sizes, blank.dtype)
