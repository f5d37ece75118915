"""The multi-view detector's time beside plain depth's, and its memory on a large fleet.

Run: python benchmarks/multiview.py [speed] [large]
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from fleet import fleet_store
from harness import (
    MEMORY_COLUMNS,
    in_turns,
    measure,
    memory_cells,
    print_table,
    run_command,
    show_parts,
    walks_store,
)
from sklearn.ensemble import IsolationForest

import rpd_dask as rpd

METHODS = {
    "rpd.depth": lambda curves: np.asarray(rpd.depth(curves)),
    "MultiViewDetector": lambda curves: rpd.MultiViewDetector().fit_score(curves),
    "IsolationForest": lambda curves: IsolationForest(n_jobs=-1).fit_predict(curves.to_numpy()),
}
ROUNDS = 3


def job(method: str, store: str) -> Callable[[], None]:
    METHODS[method](rpd.open_curves(store)[:3000])  # Loads the kernels.
    return lambda: METHODS[method](rpd.open_curves(store)) is None


def show_speed(folder: Path) -> None:
    stores = {
        "random walks": walks_store(folder / "walks", 10**6, 24),
        "2,740 ids x 365 days": fleet_store(folder / "fleet", 2740),
    }
    rows = []
    for name, store in stores.items():
        sides = [partial(measure, job, method, store) for method in METHODS]
        times = [each.seconds for each in in_turns(sides, ROUNDS)]
        rows.append([name, *(f"{each:.1f} s: {each / times[0]:.2f}x" for each in times)])
    print_table(["1,000,000 x 24 from Zarr", *METHODS], rows)


def show_large(folder: Path) -> None:
    store = fleet_store(folder / "fleet", 27_400)
    run = run_command("run", store, "-o", folder / "out", "--detector", "multiview", workers=2)
    row = ["27,400 ids x 365 days", f"{run.seconds:.0f} s", *memory_cells(run, 2)]
    print_table(["Two workers of 1 GB", "Time", *MEMORY_COLUMNS], [row])


if __name__ == "__main__":
    show_parts({"speed": show_speed, "large": show_large})
