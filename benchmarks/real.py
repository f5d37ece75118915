"""Outlier detection on real curves with known outliers, beside scikit-learn's detectors.

Run: python benchmarks/real.py FOLDER [--only METHOD ...] [--seed N]

FOLDER holds labelled.npz, series.npz and events.npz; see benchmarks/README.md. Every method
is fitted to all the curves of a task, and scores those same curves.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import dask
import numpy as np
import pandas as pd
from harness import print_table
from sklearn.ensemble import IsolationForest
from sklearn.metrics import average_precision_score, matthews_corrcoef, roc_auc_score
from sklearn.neighbors import LocalOutlierFactor, NearestNeighbors
from threadpoolctl import threadpool_limits

import rpd_dask as rpd

Found = tuple[np.ndarray, np.ndarray]  # How odd each curve is, and whether it is flagged.


class Task(NamedTuple):
    suite: str
    name: str
    curves: pd.DataFrame
    odd: np.ndarray  # 1 or 0; -1 is fitted, but not judged.


def tasks(folder: Path) -> Iterator[Task]:
    labelled, series = np.load(folder / "labelled.npz"), np.load(folder / "series.npz")
    for key in sorted((k for k in labelled if k.endswith("/rows")), key=lambda k: k.split("/")[1]):
        name, suite, _ = key.split("/")
        for rows, odd in zip(labelled[key], labelled[f"{name}/{suite}/odd"], strict=True):
            yield Task(suite, name, pd.DataFrame(labelled[f"{name}/curves"][rows]), odd.astype(int))
    for ending in ("faulty", "holiday"):
        for name in (key.split("/")[0] for key in series if key.endswith(ending)):
            dated = partial(pd.DataFrame, index=pd.DatetimeIndex(series[f"{name}/dates"]))
            if ending == "holiday":
                yield Task(
                    "holidays", name, dated(series[f"{name}/curves"]), series[f"{name}/holiday"]
                )
                continue
            for curves, odd in zip(series[f"{name}/faulty"], series[f"{name}/odd"], strict=True):
                yield Task("faults", name, dated(curves), odd.astype(int))
    events = np.load(folder / "events.npz")
    for name in (key.removesuffix("/curves") for key in events if key.endswith("/curves")):
        curves = pd.DataFrame(events[f"{name}/curves"], pd.DatetimeIndex(events[f"{name}/dates"]))
        odd = events[f"{name}/marks"].any(axis=1).astype(int)
        yield Task("events", name.split("/")[0], curves, odd)
    for model in ("D1", "D2", "D3", "D4", "D5", "D6"):
        for seed in range(10):
            sample = rpd.datasets.simulate(model, 500, 25, random_state=seed)
            yield Task(model, model, pd.DataFrame(sample.data), sample.label.data)


def ours(detector: rpd.OutlierDetector | rpd.MultiViewDetector, curves: pd.DataFrame) -> Found:
    scores = np.asarray(detector.fit_score(curves))
    return -scores, scores < detector.threshold_


def forest(curves: pd.DataFrame, seed: int) -> Found:
    model = IsolationForest(random_state=seed).fit(curves)
    return -model.score_samples(curves), model.predict(curves) == -1


def local_factor(curves: pd.DataFrame, seed: int) -> Found:
    labels = (model := LocalOutlierFactor()).fit_predict(curves)
    return -model.negative_outlier_factor_, labels == -1


def neighbours(curves: pd.DataFrame, seed: int) -> Found:
    distances = NearestNeighbors(n_neighbors=5).fit(curves).kneighbors()[0].mean(axis=1)
    return distances, distances > np.quantile(distances, 0.9)


def beyond_fence(values: np.ndarray) -> Found:
    lower, upper = np.quantile(values, [0.25, 0.75])
    return values, values > upper + 3 * (upper - lower)


def largest_departure(curves: pd.DataFrame, seed: int) -> Found:
    """From the median workday or weekend day."""
    is_dated = isinstance(curves.index, pd.DatetimeIndex)
    weekend = curves.index.day_of_week >= 5 if is_dated else np.zeros(len(curves))
    departures = curves - curves.groupby(weekend).transform("median")
    return beyond_fence(departures.abs().max(axis=1).to_numpy())


def largest_step(curves: pd.DataFrame, seed: int) -> Found:
    """Between two readings; of dated curves, across midnight too."""
    values = curves.to_numpy(np.float64)
    before = values[:, 0].copy()
    if isinstance(curves.index, pd.DatetimeIndex):
        before[1:] = values[:-1, -1]
    return beyond_fence(np.abs(np.diff(values, prepend=before[:, None])).max(axis=1))


REAL = ["one", "several", "faults", "holidays", "events"]
METHODS: dict[str, Callable[[pd.DataFrame, int], Found]] = {
    "MultiViewDetector": lambda x, seed: ours(rpd.MultiViewDetector(random_state=seed), x),
    "OutlierDetector": lambda x, seed: ours(
        rpd.OutlierDetector(rpd.ProjectionDepth(random_state=seed)), x
    ),
    "refine=True": lambda x, seed: ours(rpd.OutlierDetector(rpd.ProjectionDepth(refine=True)), x),
    "IsolationForest": forest,
    "LocalOutlierFactor": local_factor,
    "kNN": neighbours,
    "departure": largest_departure,
    "step": largest_step,
}


def figures(method: str, seed: int, task: Task) -> list[float]:
    with dask.config.set(num_workers=1), threadpool_limits(1):
        return judge(task, *METHODS[method](task.curves, seed))


def judge(task: Task, anomaly_scores: np.ndarray, flagged: np.ndarray) -> list[float]:
    judged = task.odd >= 0
    odd, anomaly_scores, flagged = task.odd[judged] == 1, anomaly_scores[judged], flagged[judged]
    ranking = [roc_auc_score(odd, anomaly_scores), average_precision_score(odd, anomaly_scores)]
    return [*ranking, matthews_corrcoef(odd, flagged), flagged[~odd].mean()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    everything, records = list(tasks(arguments.folder)), defaultdict(list)
    with ProcessPoolExecutor() as pool:
        for method in arguments.only:
            found = pool.map(partial(figures, method, arguments.seed), everything)
            for task, row in zip(everything, found, strict=True):
                records[method, task.suite, task.name].append(row)
    means = pd.DataFrame({key: np.mean(rows, axis=0) for key, rows in records.items()}).T
    by_suite = means.groupby(level=[0, 1], sort=False).mean()

    def cell(method: str, suite: str) -> str:
        values = by_suite.loc[method, suite]
        return " / ".join(f"{v:.3f}" for v in values) if suite in REAL else f"{values[1]:.3f}"

    print("ROC AUC / average precision / MCC of the flags / share of usual curves flagged\n")
    print_table(["Method", *REAL], [[m, *(cell(m, s) for s in REAL)] for m in arguments.only])
    sources = means[1].unstack(0).loc["events", arguments.only].T
    rows = [[method, *(f"{value:.2f}" for value in row)] for method, row in sources.iterrows()]
    print_table(["Average precision in events", *sources], rows)
    models = [f"D{number}" for number in range(1, 7)]
    rows = [[method, *(cell(method, model) for model in models)] for method in arguments.only]
    print_table(["Average precision", *models], rows)
    if len(arguments.only) > 1:
        auc = means[0].unstack(0).loc[REAL]
        first, rivals = auc[arguments.only[0]], auc[arguments.only[1:]]
        behind = (rivals.max(axis=1) - first).sort_values(ascending=False)
        print(
            f"{arguments.only[0]} has the best AUC on {(behind <= 0).sum()} of {len(auc)} sets.\n"
        )
        rows = [
            [*key, f"{first[key]:.3f}", f"{rivals.loc[key].idxmax()} {rivals.loc[key].max():.3f}"]
            for key in behind.index[:8]
        ]
        print_table(["Largest losses: suite", "Data set", "AUC", "Best"], rows)


if __name__ == "__main__":
    main()
