"""Build, and do not run, the graphs for 10^9 curves on 100 workers of 4 threads and 16 GB.

Run: python benchmarks/graph.py [depth] [monitor]
"""

import itertools
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import ModuleType
from unittest.mock import patch

import cloudpickle
import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.base import collections_to_expr
from distributed import Client
from harness import new_name, print_table, show_parts, walks

import rpd_dask as rpd
from rpd_dask._curves.conversion import as_curves
from rpd_dask._dask import shuffle, sorting
from rpd_dask._dask.execution import merge_layers
from rpd_dask._engine import reduction
from rpd_dask._engine.provisional_scores import ProvisionalScoring
from rpd_dask._engine.reference import Reference, SampleScan, bracket_sample_size
from rpd_dask._engine.rescaling import Rescaling
from rpd_dask._kernels.reduction.provisional_scores import ProvisionalEstimates
from rpd_dask._outliers.incidents import search
from rpd_dask._outliers.incidents.config import ROWS_PER_PART
from rpd_dask._outliers.incidents.features import day_table
from rpd_dask._outliers.multiview.tables import FitColumns

CURVES, POINTS, THREADS, BUDGET = 10**9, 24, 400, 256 * 2**20
DRAWN = 11_060  # The pilot, the model's directions, and a few to spare.


class BuiltError(Exception):
    """Carries the graph of a pass out of the fit."""


def intercept(stage: str, *tasks: object, **options: bool) -> tuple:
    raise BuiltError(*tasks)


def graph_of(function: Callable[[], object], *modules: ModuleType) -> tuple:
    """What a function would first compute or persist in one of these modules."""
    with ExitStack() as patches:
        for module, name in itertools.product(modules, ("compute", "persist")):
            patches.enter_context(patch.object(module, name, intercept, create=True))
        try:
            function()
        except BuiltError as built:
            return built.args
    raise AssertionError("Nothing was computed.")


def one_pass(curves: xr.DataArray, kept: int, scores: bool) -> tuple:
    """The graph of a pass in which each direction's windows hold about this many values."""

    reduction.total_threads = lambda: THREADS
    sample = walks(bracket_sample_size(CURVES, POINTS, BUDGET), POINTS)
    rescaling = Rescaling.from_sample(sample, np.ones(POINTS), "float32")
    directions = rpd.ProjectionDepth(n_directions=DRAWN).fit(sample[:100]).directions_.astype("f4")
    reference = Reference(as_curves(curves).values, SampleScan(CURVES, None, sample), BUDGET)
    fit = reduction.ChunkedReduction(reference, rescaling, two_sided=False)
    search = replace(fit._first_guess(directions, "Sample"), expected=np.full(DRAWN, kept))
    estimates = ProvisionalEstimates(*np.ones((2, DRAWN), "f4"), np.arange(DRAWN, dtype="u2"))
    provisional = ProvisionalScoring(estimates, search.index) if scores else None
    return graph_of(lambda: fit._pass(directions, search, "Pass", provisional), reduction)


def empty_store(folder: Path, n: int) -> xr.DataArray:
    """Only the metadata is written."""
    group = zarr.open_group(path := new_name(folder))
    layout = {"shape": (n, POINTS), "chunks": (2**15, POINTS), "dimension_names": ("curve", "t")}
    group.create_array("values", dtype="f8", **layout)
    return rpd.open_curves(path)


def measured(build: Callable[[], tuple]) -> tuple[int, list[str]]:
    """The number of tasks, and the cells of a row."""
    start = time.perf_counter()
    graph = dict(collections_to_expr(merge_layers(tuple(build()))).optimize().__dask_graph__())
    size, seconds = len(cloudpickle.dumps(graph)), time.perf_counter() - start
    return len(graph), [f"{len(graph):,}", f"{size / 1e6:.0f} MB", f"{seconds:.0f} s"]


def show_depth(folder: Path) -> None:
    model, curves = rpd.ProjectionDepth().fit(walks(100, POINTS)), empty_store(folder, CURVES)
    builders = {
        "The fit's first pass": partial(one_pass, curves, CURVES // 20, scores=False),
        "Its second, keeping 16,000 values a direction": partial(
            one_pass, curves, 16_000, scores=True
        ),
        "Scoring": lambda: (model.score_samples(curves).data,),
    }
    rows = [[name, *measured(build)[1]] for name, build in builders.items()]
    print_table(["Graph", "Tasks", "Pickled", "Built in"], rows)


def monitor_graphs(curves: xr.DataArray) -> dict[str, Callable[[], tuple]]:
    """Those that exchange or map parts. Each starts from the store, so none is undercounted.

    What the ids' own models would add to a graph's size is left out. It adds no task.
    """
    values = as_curves(curves).values
    keys, days = values[:, 0], values[:, 1]
    table = FitColumns.pack(values, keys=keys, days=days)
    parts = graph_of(lambda: shuffle.split_by_key("", table), shuffle)
    own, sizes = [None] * len(parts), table.nbytes
    fleet_days = day_table(values, 1, keys, days, [keys] * 5)
    n_parts, flagged = 1 + len(values) // ROWS_PER_PART, np.arange(0, len(values), 100)
    return {
        "Sorting by id, and fitting the ids": lambda: graph_of(
            lambda: shuffle.compute_parts("", len, parts), shuffle
        ),
        "Weighing the views": lambda: graph_of(
            lambda: shuffle.map_parts("", len, sizes, parts, own, own), shuffle
        ),
        "Scoring": lambda: (shuffle.collect_rows(len, values, parts, own),),
        "Ranking the scores": lambda: ranking_graph(keys),
        "Explaining the flags": lambda: (
            shuffle.collect_rows(len, values, parts, wanted=flagged, columns=1 + 3 * POINTS),
        ),
        "Explaining those of the report": lambda: (
            shuffle.map_by_key(len, table, flagged[:: len(flagged) // 50], 1 + 3 * POINTS),
        ),
        "Finding incidents": lambda: graph_of(
            lambda: search._map_parts(partial(len), fleet_days, n_parts), search
        ),
    }


def ranking_graph(scores: da.Array) -> tuple:
    def sample(stage: str, *tasks: object) -> list[np.ndarray]:
        return [np.linspace(0, 1, 256)] * len(tasks)

    with patch.multiple(sorting, compute=sample, persist=intercept):
        return graph_of(lambda: sorting.SortedValues.from_values(scores))


def show_monitor(folder: Path) -> None:
    rows, totals = [], np.zeros(2, int)
    # The shuffle is P2P wherever there is a client; this one needs no workers.
    with Client(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
        small, large = (monitor_graphs(empty_store(folder, n)) for n in (CURVES // 10, CURVES))
        for name in large:
            (few, _), (many, cells) = measured(small[name]), measured(large[name])
            rows.append([name, f"{few:,}", *cells, f"{many / few:.1f}x"])
            totals += few, many
    rows.append(["All", *(f"{n:,}" for n in totals), "", "", f"{totals[1] / totals[0]:.1f}x"])
    print_table(["Graph", "Tasks for 10^8", "For 10^9", "Pickled", "Built in", "Growth"], rows)


if __name__ == "__main__":
    show_parts({"depth": show_depth, "monitor": show_monitor})
