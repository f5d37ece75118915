"""Fit plus scoring at the default M and L, beside baselines, a peer and the matmul floor.

Run: python benchmarks/speed.py [floor] [kernel] [baselines] [scoring] [hard] [peer]
"""

import itertools
import shutil
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path
from timeit import timeit
from typing import Any

import baselines
import dask
import numba
import numpy as np
from harness import (
    DIRECTIONS,
    Measurement,
    in_turns,
    matmul_rate,
    measure,
    new_name,
    print_table,
    run_command,
    show_parts,
    walks,
    walks_store,
    write_zarr,
)

import rpd_dask as rpd
from rpd_dask._kernels.one_pass.filtering import Tally, filter_panels
from rpd_dask._kernels.panels import PANEL, TILE, as_panels
from rpd_dask._kernels.window_filter import symmetric_windows
from rpd_dask._kernels.windows import RUN, project_run, run_buffer

MILLION = 10**6
ROUNDS = 5
NO_SCRATCH = "no such folder"  # Curves beyond the budget then take the reduction.
DDALPHA = """
x <- matrix(readBin("{path}", "double", {n} * {points}), {n}, byrow = TRUE)
seconds <- system.time(ddalpha::depth.projection(x, x, method = "random", num.directions = 10000))
cat(seconds[["elapsed"]])
"""


def ours(
    source: Any, budget: str | None = None, u: float = 0.001, scratch: str | None = None
) -> Callable[[], None]:
    with dask.config.set({"rpd.memory-budget": "4MB", "temporary-directory": NO_SCRATCH}):
        rpd.depth(walks(110_000, 8), n_directions=20, n_pilot=20)  # Loads the reduction's kernels.
    dask.config.set({"rpd.memory-budget": budget, "temporary-directory": scratch})
    for n in (100, 110_000):
        rpd.depth(walks(n, 2), n_directions=20, n_pilot=20)
    seeds = itertools.count(1)

    def job() -> None:
        curves = rpd.open_curves(source) if isinstance(source, str) else source
        np.asarray(rpd.depth(curves, u=u, random_state=next(seeds)))

    return job


def versus_baselines(n: int, points: int, store: str | None) -> list[str]:
    curves, count = walks(n, points), int(np.clip(1.28e8 // n, 64, DIRECTIONS))
    contestants = [
        partial(measure, ours, store or curves, repeats=1 if store else 15),
        lambda: Measurement(2 * n * points * DIRECTIONS / matmul_rate(10), 0),
        partial(measure, baselines.with_numpy, curves, count),
        *([partial(measure, baselines.with_dask_array, store, count)] if store else []),
    ]
    mine, floor, *rivals = in_turns(contestants, ROUNDS)
    cells = ["", ""]
    for column, rival in enumerate(rivals):
        seconds = rival.seconds * DIRECTIONS / count
        cells[column] = (
            f"{seconds:.3g} s, {rival.peak_mb:.0f} MB: **{seconds / mine.seconds:.1f}x**"
        )
    name = f"{n:,} x {points}" + (", Zarr" if store else "")
    own = f"{mine.seconds:.3g} s, {mine.peak_mb:.0f} MB"
    of_floor = f"{floor.seconds:.3g} s: {mine.seconds / floor.seconds:.1f}x"
    return [name, own, *cells, of_floor, f"{count:,}"]


def show_baselines(folder: Path) -> None:
    print(f"Baselines run on the directions shown, and their time is scaled to {DIRECTIONS:,}.\n")
    rows = [versus_baselines(*shape, None) for shape in ((500, 101), (5000, 101), (20_000, 24))]
    rows.append(versus_baselines(MILLION, 24, walks_store(folder / "plain", MILLION, 24)))
    print_table(
        ["Curves", "rpd-dask", "(a) NumPy", "(b) dask.array", "(c) Floor", "Directions"], rows
    )


def show_floor(folder: Path) -> None:
    million, many = (walks_store(folder / str(n), n, 24) for n in (MILLION, 10 * MILLION))
    cases = {
        "`depth` on 50,000 x 1,440": (
            50_000 * 1440,
            partial(measure, ours, walks(50_000, 1440)),
            3,
        ),
        "`depth` on 1,000,000 x 24 from Zarr": (MILLION * 24, partial(measure, ours, million), 5),
        "The same on 10,000,000, with a budget of 8 GB": (
            10 * MILLION * 24,
            partial(measure, ours, many, "8GB"),
            1,
        ),
        "`run` on 10,000,000 x 24, two workers of 1 GB": (
            10 * MILLION * 24,
            lambda: run_command("run", many, "-o", new_name(folder), workers=2),
            1,
        ),
    }
    run_command("run", million, "-o", new_name(folder), "--directions", 100, workers=2)  # Compiles.
    rows = []
    for name, (values, job, rounds) in cases.items():
        mine, rate = in_turns([job, lambda: Measurement(matmul_rate(), 0)], rounds)
        floor = 2 * values * DIRECTIONS / rate.seconds
        peak = max([mine.peak_mb, *(mine.result or [])])
        own = [f"{mine.seconds:.1f} s", f"{peak:.0f} MB"]
        rows.append([name, *own, f"{rate.seconds / 1e9:.0f}", f"{mine.seconds / floor:.1f}x"])
    print_table(["Work", "Time", "Largest process", "GFLOP/s", "Of the floor"], rows)


@numba.njit
def project_only(panels: np.ndarray, directions: np.ndarray, buffer: np.ndarray) -> None:
    for curve in range(0, len(panels) * PANEL, RUN):
        for first in range(0, len(directions), TILE):
            project_run(panels, curve, directions, first, buffer)


def show_kernel(folder: Path) -> None:
    """Time the one pass beside its projections alone, with windows that keep 3% of the curves."""
    n, count, share = 2**20, 120, 0.03
    rng = np.random.default_rng(0)
    panels = as_panels(rng.normal(size=(n, 24)))
    directions = np.float32(rng.choice([-1, 1], (count, 24)) / 24**0.5)
    centres = np.array([[-0.6745], [0], [0.6745]])
    windows = centres + share * np.array([[0.59], [0.313], [0.59]]) * [-1, 1]
    symmetric = symmetric_windows(np.tile(np.float32(windows), (count, 1, 1)))
    kept = np.ones((count, int(2 * share * n)), np.float32)
    marks = np.empty((len(panels), count // TILE), np.uint8)
    scoring = (np.ones(count, bool), np.full(n, 5, np.float32), marks)
    buffer = run_buffer(panels)
    ratios = []
    for _ in range(31):
        tally = Tally(kept, *np.zeros((3, count), np.int64))
        bare = timeit(partial(project_only, panels, directions, buffer), number=1)
        whole = partial(filter_panels, panels, directions, symmetric, tally, buffer, *scoring)
        ratios.append(timeit(whole, number=1) / bare)
    row = [f"{tally.n_kept.mean() / n:.1%}", f"{np.median(ratios):.2f}x"]
    print_table(["Kept", "Filtered and marked, of the projections alone"], [row])


def scoring(model: Path, n: int, points: int) -> Callable[[], Any]:
    curves = walks(n, points, seed=1)
    rpd.ProjectionDepth().fit(walks(2000, points)).save(model)
    return lambda: len(rpd.load_model(model).score_samples(curves))


def show_scoring(folder: Path, rate: float) -> None:
    rows = []
    for n, points in ((500_000, 24), (200_000, 101)):
        seconds = measure(scoring, folder / "model", n, points, repeats=3).seconds
        rows.append(
            [f"{n:,} x {points}", f"{seconds:.2f} s", f"{seconds / (2e4 * n * points / rate):.2f}x"]
        )
    print_table(["Scored against a saved model", "Time", "Of the floor"], rows)


def show_hard(folder: Path, rate: float) -> None:
    rng, plain = np.random.default_rng(1), walks(MILLION, 24)
    cases = {
        "plain": lambda: (plain, 50_000, None),
        "sorted": lambda: (plain[np.argsort(plain.sum(axis=1))], 50_000, None),
        "50 distinct curves": lambda: (plain[rng.integers(50, size=MILLION)], 50_000, None),
        "45% all-zero curves": lambda: (plain * (rng.random((MILLION, 1)) > 0.45), 50_000, None),
        "Cauchy": lambda: (rng.standard_cauchy(plain.shape), 50_000, None),
        "chunks of 100 curves": lambda: (plain, 100, None),
        "one chunk": lambda: (plain, MILLION, None),
        "through a scratch file (budget 64 MB)": lambda: (plain, 50_000, "64MB"),
        "reduction across chunks (budget 64 MB)": lambda: (plain, 50_000, "64MB"),
        "100,000 x 1,440": lambda: (walks(100_000, 1440), 1000, None),
    }
    rows, times = [], []
    for name, make in cases.items():
        values, chunk, budget = make()
        store = write_zarr(values, folder / "case", chunk)
        scratch = NO_SCRATCH if name.startswith("reduction") else None
        job = partial(ours, store, budget, scratch=scratch)
        found = measure(job, repeats=3 if len(values) == MILLION else 1)
        times.append(found.seconds)
        ratios = found.seconds / times[0], found.seconds / (2 * values.size * DIRECTIONS / rate)
        rows.append(
            [
                name,
                f"{found.seconds:.1f} s",
                f"{found.peak_mb:.0f} MB",
                *(f"{r:.1f}x" for r in ratios),
            ]
        )
    print_table(["1,000,000 x 24 from Zarr", "Time", "Peak", "Of plain", "Of the floor"], rows)


def show_peer(folder: Path) -> None:
    found = shutil.which("Rscript") and subprocess.run(
        ["Rscript", "-e", "library(ddalpha)"], capture_output=True, check=False
    )
    if not found or found.returncode:
        print("The R package ddalpha is not installed (Debian: r-cran-ddalpha).\n")
        return
    rows = []
    for n, points in ((500, 101), (5000, 101), (20_000, 24)):
        walks(n, points).tofile(path := folder / "curves.bin")
        script = DDALPHA.format(path=path, n=n, points=points)
        theirs = float(
            subprocess.run(["Rscript", "-e", script], capture_output=True, check=True).stdout
        )
        mine = measure(ours, walks(n, points), None, 0, repeats=15).seconds
        rows.append(
            [f"{n:,} x {points}", f"{mine:.3g} s", f"{theirs:.3g} s: **{theirs / mine:.0f}x**"]
        )
    print_table(["Curves", "rpd-dask, u = 0", "ddalpha depth.projection"], rows)


if __name__ == "__main__":
    rate = matmul_rate()
    print(f"float32 matmul runs at {rate / 1e9:.0f} GFLOP/s.")
    scored, hard = partial(show_scoring, rate=rate), partial(show_hard, rate=rate)
    show_parts(
        {
            "floor": show_floor,
            "kernel": show_kernel,
            "baselines": show_baselines,
            "scoring": scored,
            "hard": hard,
            "peer": show_peer,
        }
    )
