"""How often a true null is rejected, and how often an ordinary new curve is flagged.

Run: python benchmarks/error_rates.py [size] [alarms]
"""

import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import dask
import numpy as np
from harness import print_table, walks

import rpd_dask as rpd

RUNS = 400
SHUFFLED = rpd.ProjectionDepth(n_directions=300, n_pilot=20)  # Any number keeps a shuffle valid.
CURVES: dict[str, Callable[[int, int], np.ndarray]] = {
    "white noise": lambda n, seed: np.random.default_rng(seed).normal(size=(n, 48)),
    "skewed": lambda n, seed: np.exp(walks(n, 24, seed) / 6),
}
DETECTORS = {
    "OutlierDetector": rpd.OutlierDetector,
    "refine=True": partial(rpd.OutlierDetector, rpd.ProjectionDepth(refine=True)),
    "MultiViewDetector": rpd.MultiViewDetector,
}


def rejects(curves: str, n: int, seed: int) -> tuple[bool, bool, bool]:
    with dask.config.set(num_workers=1):
        sample, groups = CURVES[curves](2 * n, seed), np.arange(2 * n) % 2
        chi2 = rpd.kruskal(sample, groups, SHUFFLED, method="chi2")
        auto = rpd.kruskal(sample, groups, SHUFFLED, random_state=seed)
    return chi2.pvalue <= 0.05, auto.pvalue <= 0.05, auto.method == "permutation"


def alarms(kind: str, n: int, seed: int) -> float:
    with dask.config.set(num_workers=1):
        detector = DETECTORS[kind](false_alarm_rate=0.02).fit(CURVES["skewed"](n, seed))
        return float(np.mean(detector.predict(CURVES["skewed"](2000, RUNS + seed)) == -1))


def main() -> None:
    parts = sys.argv[1:] or ("size", "alarms")
    with ProcessPoolExecutor() as pool:
        if "size" in parts:
            cases = [("white noise", 10), ("skewed", 30), ("white noise", 1000)]
            shares = [np.mean(list(pool.map(partial(rejects, *c), range(RUNS))), 0) for c in cases]
            rows = [[*c, *(f"{x:.3f}" for x in s)] for c, s in zip(cases, shares, strict=True)]
            print_table(["Curves", "In each group", "chi2", "auto", "Shuffled"], rows)
        if "alarms" in parts:
            rows = []
            for kind in DETECTORS:
                runs = {n: list(pool.map(partial(alarms, kind, n), range(30))) for n in (199, 1999)}
                cells = (f"{np.mean(each):.2%} ±{np.std(each):.2%}" for each in runs.values())
                rows.append([kind, *cells])
            print_table(["At 2%: mean ±deviation of 30 fits", "n = 199", "n = 1,999"], rows)


if __name__ == "__main__":
    main()
