"""Curves that have lost a stretch: how well and how fairly they are scored, and how quickly.

Run: python benchmarks/partial.py quality FOLDER
     python benchmarks/partial.py speed

FOLDER holds labelled.npz; see benchmarks/README.md.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from harness import in_turns, measure, print_table, show_parts, walks
from sklearn.metrics import roc_auc_score

import rpd_dask as rpd


def with_losses(curves: np.ndarray) -> np.ndarray:
    """Take a stretch of a third of the points from a third of the curves, often at an end."""
    n, points = curves.shape
    rng = np.random.default_rng(n)
    is_cut = rng.random((n, 1)) < 1 / 3
    starts = rng.integers(-points // 6, points - points // 6, (n, 1)).clip(0, points - points // 3)
    places = np.arange(points) - starts
    return np.where(is_cut & (places >= 0) & (places < points // 3), np.nan, curves)


def by_straight_lines(curves: np.ndarray) -> np.ndarray:
    return rpd.depth(pd.DataFrame(curves).interpolate(axis=1, limit_direction="both").to_numpy())


METHODS = {
    "Straight lines": by_straight_lines,
    '`missing="impute"`': partial(rpd.depth, missing="impute"),
    "The same, with `refine=True`": partial(rpd.depth, missing="impute", refine=True),
}


def judged(depths: np.ndarray, is_cut: np.ndarray, is_odd: np.ndarray) -> list[float]:
    is_top = depths < np.quantile(depths, 0.1)
    shares = [is_top[group & ~is_odd].mean() for group in (is_cut, ~is_cut)]
    return [roc_auc_score(is_odd, -depths), *shares]


def show_quality(folder: Path) -> None:
    data = np.load(folder / "labelled.npz")
    figures = {method: [] for method in METHODS}
    for name in sorted({key.split("/")[0] for key in data}):
        curves = with_losses(data[f"{name}/curves"][data[f"{name}/one/rows"][0]].astype(float))
        labels = (np.isnan(curves).any(axis=1), data[f"{name}/one/odd"][0].astype(bool))
        for method, depth in METHODS.items():
            figures[method].append(judged(depth(curves), *labels))
    rows = [[method, *(f"{x:.3f}" for x in np.mean(figures[method], axis=0))] for method in METHODS]
    print_table(["Method", "AUC", "Cut", "Whole"], rows)


def fit_and_score(missing: str) -> Callable[[], object]:
    curves = walks(10**6, 24)
    if missing == "impute":
        curves = with_losses(curves)
    rpd.depth(curves[:110_000], n_directions=20, n_pilot=20, missing=missing)  # Loads the kernels.
    return lambda: len(rpd.depth(curves, missing=missing))


def show_speed(folder: Path) -> None:
    whole, cut = in_turns([partial(measure, fit_and_score, way) for way in ("raise", "impute")], 3)
    row = [f"{whole.seconds:.1f} s", f"{cut.seconds:.1f} s", f"{cut.seconds / whole.seconds:.2f}x"]
    print_table(["1,000,000 x 24, whole", "A third cut", "Ratio"], [row])


if __name__ == "__main__":
    if sys.argv[1:2] == ["quality"]:
        show_quality(Path(sys.argv[2]))
    else:
        show_parts({"speed": show_speed})
