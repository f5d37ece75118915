"""Build, and do not run, the graphs for 10^9 curves on 100 workers of 4 threads and 16 GB.

Run: python benchmarks/graph.py
"""

import pickle
import time
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
import xarray as xr
import zarr
from dask.base import collections_to_expr
from harness import print_table, scratch, walks

import rpd_dask as rpd
from rpd_dask._curves.conversion import as_curves
from rpd_dask._dask.execution import merge_layers
from rpd_dask._engine import reduction
from rpd_dask._engine.provisional_scores import ProvisionalScoring
from rpd_dask._engine.rescaling import Rescaling
from rpd_dask._kernels.provisional_scores import ProvisionalEstimates

CURVES, POINTS, THREADS, BUDGET = 10**9, 24, 400, 256 * 2**20
DRAWN = 11_060  # The pilot, the model's directions, and a few to spare.


class BuiltError(Exception):
    """Carries the graph of a pass out of the fit."""


def one_pass(curves: xr.DataArray, kept: int, scores: bool) -> tuple:
    """The graph of a pass in which each direction's windows hold about this many values."""

    def intercept(stage: str, *tasks: object, **options: bool) -> tuple:
        raise BuiltError(*tasks)

    reduction.total_threads = lambda: THREADS
    sample = walks(reduction.bracket_sample_size(CURVES, POINTS, BUDGET), POINTS)
    rescaling = Rescaling.from_sample(sample, np.ones(POINTS), "float32")
    directions = rpd.ProjectionDepth(n_directions=DRAWN).fit(sample[:100]).directions_.astype("f4")
    fit = reduction.ChunkedReduction(as_curves(curves).values, CURVES, sample, rescaling, BUDGET)
    search = replace(fit._first_guess(directions, "Sample"), expected=np.full(DRAWN, kept))
    estimates = ProvisionalEstimates(*np.ones((2, DRAWN), "f4"), np.arange(DRAWN, dtype="u2"))
    with patch.multiple(reduction, compute=intercept, persist=intercept):
        try:
            fit._pass(
                directions,
                search,
                "Pass",
                ProvisionalScoring(estimates, search.index) if scores else None,
            )
        except BuiltError as built:
            return built.args
    raise AssertionError("The fit made no pass.")


def main() -> None:
    model, rows = rpd.ProjectionDepth().fit(walks(100, POINTS)), []
    with scratch() as folder:
        # Only the metadata is written.
        layout = {
            "shape": (CURVES, POINTS),
            "chunks": (2**15, POINTS),
            "dimension_names": ("curve", "t"),
        }
        zarr.open_group(folder / "curves.zarr").create_array("values", dtype="f8", **layout)
        builders = {
            "The fit's first pass": partial(one_pass, kept=CURVES // 20, scores=False),
            "Its second, keeping 16,000 values a direction": partial(
                one_pass, kept=16_000, scores=True
            ),
            "Scoring": lambda x: (model.score_samples(x).data,),
        }
        for name, build in builders.items():
            start = time.perf_counter()
            collections = merge_layers(build(rpd.open_curves(folder / "curves.zarr")))
            graph = dict(collections_to_expr(collections).optimize().__dask_graph__())
            size, seconds = len(pickle.dumps(graph)), time.perf_counter() - start
            rows.append([name, f"{len(graph):,}", f"{size / 1e6:.0f} MB", f"{seconds:.0f} s"])
    print_table(["Graph", "Tasks", "Pickled", "Built in"], rows)


if __name__ == "__main__":
    main()
