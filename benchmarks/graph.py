"""Build, and do not run, the graphs for 10^9 curves on 100 workers of 4 threads and 16 GB.

Run: python benchmarks/graph.py
"""

import pickle
import time
from functools import partial

import dask
import numpy as np
import xarray as xr
import zarr
from harness import print_table, scratch, walks

import rpd_dask as rpd
from rpd_dask._chunked.execute import flattened
from rpd_dask._curves.conversion import as_curves
from rpd_dask._engine import reduction
from rpd_dask._engine.rescaling import Rescaling

CURVES, POINTS, THREADS, BUDGET = 10**9, 24, 400, 256 * 2**20


class BuiltError(Exception):
    """Carries the graph of a pass out of the fit."""


def one_pass(curves: xr.DataArray, kept: int) -> tuple:
    """The graph of a pass in which each direction's windows hold about this many values."""
    honest = reduction.compute

    def intercept(stage: str, *tasks: object, **options: bool) -> tuple:
        if "pass" in stage:
            raise BuiltError(*tasks)
        guesses = honest(stage, *tasks, **options)
        return tuple(
            (windows, np.full_like(shares, kept / 2 / CURVES)) for windows, shares in guesses
        )

    reduction.compute, reduction.total_threads = intercept, lambda: THREADS
    sample = walks(reduction.bracket_sample_size(CURVES, POINTS, BUDGET), POINTS)
    rescaling = Rescaling.around(sample, np.ones(POINTS), "float32")
    directions = (
        rpd.ProjectionDepth(n_directions=11_060).fit(sample[:100]).directions_.astype("float32")
    )
    try:
        reduction.Reduction(as_curves(curves).values, CURVES, sample, rescaling, BUDGET).measure(
            directions, "Fit"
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
            "The fit's first pass": partial(one_pass, kept=CURVES // 20),
            "Its second, keeping 16,000 values a direction": partial(one_pass, kept=16_000),
            "Scoring": lambda x: (model.score_samples(x).data,),
        }
        for name, build in builders.items():
            start = time.perf_counter()
            collections = dask.optimize(*flattened(build(rpd.open_curves(folder / "curves.zarr"))))
            graph = dict(collections[0].__dask_graph__())
            size, seconds = len(pickle.dumps(graph)), time.perf_counter() - start
            rows.append([name, f"{len(graph):,}", f"{size / 1e6:.0f} MB", f"{seconds:.0f} s"])
    print_table(["Graph", "Tasks", "Pickled", "Built in"], rows)


if __name__ == "__main__":
    main()
