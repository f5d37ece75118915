"""The multi-view detector's time beside plain depth's, and its memory on a large fleet.

Run: python benchmarks/multiview.py [speed] [large]
"""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from fleet import fleet
from harness import machine, measure, print_table, scratch, walks_store
from scale import run_command
from sklearn.ensemble import IsolationForest

import rpd_dask as rpd

METHODS = {
    "rpd.depth": lambda curves: np.asarray(rpd.depth(curves)),
    "MultiViewDetector": lambda curves: rpd.MultiViewDetector().fit_score(curves),
    "IsolationForest": lambda curves: IsolationForest(n_jobs=-1).fit_predict(curves.to_numpy()),
}
ROUNDS = 2


def fleet_store(path: Path, meters: int) -> str:
    fleet(meters, 365, 0, "15%", 0).chunk(curve=2**16).to_zarr(path, consolidated=False)
    return str(path)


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
        turns = [[measure(job, method, store).seconds for method in METHODS] for _ in range(ROUNDS)]
        times = np.mean(turns, axis=0)
        rows.append([name, *(f"{each:.1f} s: {each / times[0]:.2f}x" for each in times)])
    print_table(["1,000,000 x 24 from Zarr", *METHODS], rows)


def show_large(folder: Path) -> None:
    store = fleet_store(folder / "fleet", 27_400)
    seconds, cells = run_command(
        ["run", store, "-o", f"{folder}/out", "--detector", "multiview"], 2
    )
    header = ["Two workers of 1 GB", "Time", "Client peak", "Worker peak", "Restarts"]
    print_table(header, [["27,400 ids x 365 days", f"{seconds:.0f} s", *cells]])


if __name__ == "__main__":
    print(f"{machine()}\n")
    for part in sys.argv[1:] or ("speed", "large"):
        with scratch() as folder:
            {"speed": show_speed, "large": show_large}[part](folder)
