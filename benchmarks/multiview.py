"""The multi-view detector's time beside IsolationForest's, and its memory on a large fleet.

Run: python benchmarks/multiview.py [speed] [large]
With EARLIER set to a checkout of another commit, "large" times that one's run in turns.
"""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from fleet import fleet_store
from harness import (
    MEMORY_COLUMNS,
    Turns,
    command_turns,
    in_slices,
    in_turns,
    measure,
    memory_cells,
    new_name,
    print_table,
    python_turns,
    show_parts,
    walks_store,
)
from sklearn.ensemble import IsolationForest

import rpd_dask as rpd

METHODS = {
    "MultiViewDetector": lambda curves: np.asarray(rpd.MultiViewDetector().fit_score(curves)),
    "IsolationForest": lambda curves: IsolationForest(n_jobs=-1).fit_predict(curves.to_numpy()),
}
ROUNDS = 5


def job(method: str, store: str) -> Callable[[], None]:
    METHODS[method](rpd.open_curves(store)[:30_000])  # Loads the kernels.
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
        rows.append([name, *(f"{each:.1f} s: {each / times[-1]:.2f}x" for each in times)])
    print_table(["1,000,000 x 24 from Zarr", *METHODS], rows)


def earlier_run(checkout: str, store: str, output: Path, turn: float | None) -> Turns:
    start = f"import sys; sys.path.insert(0, {checkout!r}); import rpd_dask._cli as c; c.start()"
    line = ["run", store, "-o", output, "--detector", "multiview", "--quiet"]
    return python_turns(["-c", start, *line, "--workers", 2, "--memory-limit", "1GB"], False, turn)


def show_large(folder: Path) -> None:
    def commands(store: str, turn: float | None) -> dict[str, Turns]:
        found = {
            "A first `monitor`": command_turns(
                "monitor", new_name(folder), store, workers=2, turn=turn
            )
        }
        if checkout := os.environ.get("EARLIER"):
            found["The earlier `run`"] = earlier_run(checkout, store, new_name(folder), turn)
        return found

    in_slices(list(commands(fleet_store(folder / "few", 60), None).values()))  # Compiles.
    sides = commands(fleet_store(folder / "fleet", 27_400), 10)
    runs = zip(sides, in_slices(list(sides.values())), strict=True)
    rows = [[name, f"{run.seconds:.0f} s", *memory_cells(run, 2)] for name, run in runs]
    print_table(["27,400 ids x 365 days, two workers of 1 GB", "Time", *MEMORY_COLUMNS], rows)


if __name__ == "__main__":
    show_parts({"speed": show_speed, "large": show_large})
