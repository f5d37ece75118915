"""Refined depth beside plain projection depth: how steady, how good, and how quick.

Run: python benchmarks/refine.py steady FOLDER
     python benchmarks/refine.py [models] [speed] [large]

FOLDER holds labelled.npz; see benchmarks/README.md.
"""

import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
from harness import (
    MEMORY_COLUMNS,
    command_turns,
    in_slices,
    in_turns,
    measure,
    memory_cells,
    new_name,
    print_table,
    show_parts,
    walks,
    walks_store,
)
from sklearn.metrics import average_precision_score, roc_auc_score
from threadpoolctl import threadpool_limits

import rpd_dask as rpd

METHODS = {"Plain": False, "Refined": True}
RUNS = 20


def overlap(first: np.ndarray, second: np.ndarray) -> float:
    """Return the share of the oddest tenth that both have."""
    return np.isin(*(np.argsort(-each)[: len(each) // 10] for each in (first, second))).mean()


def steadiness(curves: np.ndarray, odd: np.ndarray, refine: bool) -> list[float]:
    """The second try has another seed and rotated curves. The third is fitted to 95% of them."""

    def outlyingness(query: np.ndarray, reference: np.ndarray, seed: int) -> np.ndarray:
        return 1 / rpd.depth(query, reference, random_state=seed, refine=refine) - 1

    rng = np.random.default_rng(len(curves))
    rotated = curves @ np.linalg.qr(rng.standard_normal((curves.shape[1],) * 2))[0]
    fewer = rng.permutation(curves)[len(curves) // 20 :]
    first = outlyingness(curves, curves, 0)
    return [
        roc_auc_score(odd, first),
        average_precision_score(odd, first),
        overlap(first, outlyingness(rotated, rotated, 1)),
        overlap(first, outlyingness(curves, fewer, 1)),
        np.median(first / (1 / rpd.depth(curves) - 1)),
    ]


def show_steady(folder: Path) -> None:
    data = np.load(folder / "labelled.npz")
    tasks = [
        (data[f"{name}/curves"][data[f"{name}/one/rows"][0]], data[f"{name}/one/odd"][0])
        for name in sorted({key.split("/")[0] for key in data})
    ]
    rows = []
    for name, refine in METHODS.items():
        figures = [steadiness(curves.astype(float), odd, refine) for curves, odd in tasks]
        rows.append([name, *(f"{mean:.3f}" for mean in np.mean(figures, axis=0))])
    header = ["AUC", "Average precision", "Overlap", "Overlap, 5% fewer", "Outlyingness found"]
    print_table(["Method", *header], rows)


def precision(model: str, outliers: int, refine: bool, seed: int) -> float:
    sample = rpd.datasets.simulate(model, 500, outliers, random_state=seed)
    with dask.config.set(num_workers=1), threadpool_limits(1):
        return average_precision_score(sample.label, -rpd.depth(sample, refine=refine))


def error(model: str, classifier: type, refine: bool, seed: int) -> float:
    train = rpd.datasets.simulate(model, 1000, random_state=seed)
    test = rpd.datasets.simulate(model, 2000, random_state=RUNS + seed)
    with dask.config.set(num_workers=1), threadpool_limits(1):
        fitted = classifier(rpd.ProjectionDepth(refine=refine)).fit(train, "label")
        return 1 - fitted.score(test, "label")


def show_models(folder: Path) -> None:
    outliers = [f"D{number}" for number in range(1, 7)]
    classes = ["C1", "C2", "C3"]
    with ProcessPoolExecutor() as pool:

        def mean(*job: Any) -> str:
            return f"{np.mean(list(pool.map(partial(*job), range(RUNS)))):.3f}"

        rows = [
            [f"{name}, {count // 5}%", *(mean(precision, each, count, refine) for each in outliers)]
            for count in (50, 100)
            for name, refine in METHODS.items()
        ]
        print_table(["Average precision", *outliers], rows)
        rows = [
            [f"{name}, {kind.__name__}", *(mean(error, each, kind, refine) for each in classes)]
            for kind in (rpd.MaxDepthClassifier, rpd.DDClassifier)
            for name, refine in METHODS.items()
        ]
        print_table(["Classification error", *classes], rows)


def depth_job(n: int, points: int, refine: bool) -> Callable[[], object]:
    for few in (100, 2000, 110_000):  # Loads the kernels of every route.
        rpd.depth(walks(few, 2), n_directions=20, n_pilot=20, refine=refine)
    return partial(rpd.depth, walks(n, points), refine=refine)


def show_speed(folder: Path) -> None:
    rows = []
    for n, points in ((500, 101), (20_000, 24), (10**6, 24), (20_000, 1440), (3000, 5000)):
        jobs = [partial(measure, depth_job, n, points, refine) for refine in METHODS.values()]
        plain, refined = (each.seconds for each in in_turns(jobs, 3 if points < 1000 else 1))
        cells = [f"{plain:.2g} s", f"{refined:.2g} s", f"{refined / plain:.2g}x"]
        rows.append([f"{n:,} x {points:,}", *cells])
    print_table(["Curves", *METHODS, "Ratio"], rows)


def show_large(folder: Path) -> None:
    line = partial(command_turns, "run", walks_store(folder / "curves.zarr", 10**7, 24), workers=2)
    runs = in_slices([line("-o", new_name(folder), *flag, turn=10) for flag in ([], ["--refine"])])
    rows = [
        [name, f"{run.seconds:.0f} s", *memory_cells(run, 2)]
        for name, run in zip(METHODS, runs, strict=True)
    ]
    print_table(["`run` on 10,000,000 x 24", "Time", *MEMORY_COLUMNS], rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["steady"] and len(sys.argv) == 3:
        show_steady(Path(sys.argv[2]))
    else:
        show_parts({"models": show_models, "speed": show_speed, "large": show_large})
