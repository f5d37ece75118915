"""The classical depths beside scikit-fda, and each method on a million curves.

Run: python benchmarks/classical.py [peer] [million]
The peer needs: pip install scikit-fda "multimethod==1.10"
"""

import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any

from harness import (
    MEMORY_COLUMNS,
    measure,
    memory_cells,
    print_table,
    run_command,
    show_parts,
    walks,
    walks_store,
)

import rpd_dask as rpd

METHODS = (
    *(("--depth", name) for name in ("fd", "id", "mbd", "rhd")),
    *(("--detector", name) for name in ("boxplot", "outliergram", "msplot")),
)


def ours(name: str) -> Callable[[], Any]:
    curves = walks(20_000, 101)
    return lambda: getattr(rpd, name)().fit(curves).score_samples(curves)


def scikit_fda(name: str) -> Callable[[], Any]:
    import skfda

    curves = skfda.FDataGrid(walks(20_000, 101))
    return lambda: getattr(skfda.exploratory.depth, name)().fit(curves).transform(curves)


def show_peer() -> None:
    if not importlib.util.find_spec("skfda"):
        print("scikit-fda is not installed.\n")
        return
    rows = []
    for name in ("IntegratedDepth", "ModifiedBandDepth"):
        mine, theirs = (measure(job, name, repeats=9).seconds for job in (ours, scikit_fda))
        rows.append([name, f"{mine:.3f} s", f"{theirs:.3f} s: **{theirs / mine:.1f}x**"])
    print_table(["20,000 x 101", "rpd-dask", "scikit-fda"], rows)


def show_million(folder: Path) -> None:
    rows, store = [], walks_store(folder / "curves.zarr", 10**6, 24)
    for method in METHODS:
        run = run_command("run", store, "-o", folder / method[1], *method, workers=2)
        rows.append([f"`{' '.join(method)}`", f"{run.seconds:.0f} s", *memory_cells(run, 2)])
    print_table(["1,000,000 x 24, two workers of 1 GB", "Time", *MEMORY_COLUMNS], rows)


if __name__ == "__main__":
    show_parts({"peer": lambda _: show_peer(), "million": show_million})
