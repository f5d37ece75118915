"""Fit plus scoring at the default M and L, beside two baselines and the matmul floor.

Run: python benchmarks/speed.py
"""

import itertools
from collections.abc import Callable
from typing import Any

import baselines
import numpy as np
from harness import (
    DIRECTIONS,
    machine,
    matmul_rate,
    measure,
    print_table,
    scratch,
    walks,
    walks_store,
)

import rpd_dask as rpd


def ours(source: Any) -> Callable[[], None]:
    rpd.depth(walks(100, 5))  # Loads the compiled kernels.
    seeds = itertools.count(1)  # A new seed each time, so that no directions are cached.

    def job() -> None:
        curves = rpd.open_curves(source) if isinstance(source, str) else source
        np.asarray(rpd.depth(curves, random_state=next(seeds)))

    return job


def compare(n: int, points: int, store: str | None, rate: float) -> list[str]:
    curves, repeats = walks(n, points), 1 if store else 15
    count = int(np.clip(2e8 // n, 64, DIRECTIONS))
    mine = measure(ours, store or curves, repeats=repeats)
    rivals = [measure(baselines.with_numpy, curves, count, repeats=min(3, repeats))]
    if store:
        rivals.append(measure(baselines.with_dask_array, store, count))
    cells = []
    for rival in rivals:
        seconds = rival.seconds * DIRECTIONS / count
        cells.append(f"{seconds:.3g} s, {rival.peak_mb:.0f} MB: **{seconds / mine.seconds:.1f}x**")
    floor = 2 * n * points * DIRECTIONS / rate
    return [
        f"{n:,} x {points}" + (", Zarr" if store else ""),
        f"{mine.seconds:.3g} s, {mine.peak_mb:.0f} MB",
        *cells,
        *[""] * (2 - len(cells)),
        f"{floor:.3g} s: {mine.seconds / floor:.1f}x",
        f"{count:,}",
    ]


def main() -> None:
    rate = matmul_rate()
    print(f"{machine()}; float32 matmul at {rate / 1e9:.0f} GFLOP/s.")
    print(f"Baselines run on the directions shown, and their time is scaled to {DIRECTIONS:,}.\n")
    rows = [compare(n, points, None, rate) for n, points in ((500, 101), (5000, 101), (20_000, 24))]
    with scratch() as folder:
        rows.append(compare(10**6, 24, walks_store(folder / "curves.zarr", 10**6, 24), rate))
    header = [
        "Curves",
        "rpd-dask",
        "(a) NumPy",
        "(b) dask.array",
        "(c) Floor",
        "Baseline directions",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main()
