"""Rerun the studies of Bočinec, Nagy and Yeon on Dask, and print ours beside theirs.

Run: python benchmarks/paper.py [STUDY ...] [--runs 200] [--bike hour.csv]
"""

import argparse
import json
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import dask
import pandas as pd
from distributed import Client, LocalCluster
from harness import print_table
from studies import experiments

import rpd_dask as rpd

PUBLISHED = json.loads((Path(__file__).parent / "studies/published.json").read_text("utf-8"))
TITLES = {
    "rank": "Mean rank of the outliers (lower is better)",
    "mcc": "Matthews correlation of the flags",
    "alarm": "Share of clean samples with any flag",
    "million": "Matthews correlation, 100 outliers in 1,000,000 curves (one run)",
    "error": "Classification error, 500 training curves a class",
    "rejection": "Share of tests that reject at 5%, n = 100 (c = 0: five times the runs)",
    "bike": "Bike data: p-value adjusted for five tests, median of 8 seeds",
    "mise": "MISE x 1000 of the deepest curve, n = 1000, 5% contamination",
    "convergence": "Mean depth by the number of directions",
}
STUDIES = ("detection", "classification", "testing", "location", "convergence", "bike", "million")


def cells(study: str, runs: int, bike_file: str | None) -> Iterator[tuple[tuple, int]]:
    """Each cell's arguments, and its number of runs."""
    if study == "detection":
        sizes = ((500, 0), (500, 5), (500, 25), (500, 50), (100, 0), (100, 1))
        yield from (((f"D{d}", *size), runs) for size, d in product(sizes, range(1, 7)))
    elif study == "testing":
        yield ("T1", 0), 5 * runs
        yield from (((f"T{k}", c), runs) for k, c in product(range(1, 5), (0.2, 0.6, 1)))
    elif study == "bike":
        yield (rpd.datasets.load_bike_sharing(bike_file, missing="drop"),), 8
    else:
        arguments = {
            "classification": ("C1", "C2", "C3"),
            "location": ("L1", "L2", "L3", "L4", "L5"),
            "convergence": (0.001, 0.1),
        }
        yield from (((argument,), runs) for argument in arguments[study])


def _batch(study: str, arguments: tuple, which: str, runs: range) -> list[tuple]:
    return [row for run in runs for row in getattr(experiments, study)(*arguments, which, run)]


def records(study: str, options: argparse.Namespace) -> list[tuple]:
    if study == "million":
        return [row for model in ("D1", "D3", "D5") for row in experiments.million(model)]
    batches = [
        dask.delayed(_batch)(study, arguments, options.methods, range(runs)[start : start + 20])
        for arguments, runs in cells(study, options.runs, options.bike)
        for start in range(0, runs, 20)
    ]
    return [row for batch in dask.compute(*batches) for row in batch]


def _cell(table: str, values: pd.Series, published: Any) -> str:
    if values.empty:
        return ""
    if table == "bike":
        ours = "<0.001" if values.median() < 0.001 else f"{values.median():.3f}"
    else:
        ours = f"{values.mean():.3f}" + (f" ±{values.sem():.3f}" if len(values) > 1 else "")
    theirs = f"{published:.3f}" if isinstance(published, float) else published
    return ours if published is None else f"{ours} ({theirs})"


def show(found: pd.DataFrame) -> None:
    for table, title in TITLES.items():
        rows = found[found.table == table]
        methods = list(rows.method.unique())
        lines = [
            [case]
            + [
                _cell(
                    table, own.value[own.method == m], PUBLISHED.get(f"{table}: {case}", {}).get(m)
                )
                for m in methods
            ]
            for case, own in rows.groupby("case", sort=False)
        ]
        if lines:
            print(f"### {title}\n")
            print_table(["", *methods], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(STUDIES)}")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--methods", choices=("all", "ours", "rivals"), default="all")
    parser.add_argument("--bike", help="the UCI file hour.csv; by default it is downloaded")
    parser.add_argument("--csv", help="also write every run's value to this file")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"unknown studies: {', '.join(unknown)}")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(threads_per_worker=1, **loopback) as cluster, Client(cluster):
        rows = [row for study in options.studies or STUDIES for row in records(study, options)]
    found = pd.DataFrame(rows, columns=["table", "case", "method", "value"]).astype(
        {"value": float}
    )
    if options.csv:
        found.to_csv(options.csv, index=False)
    print("Each cell: our mean ±standard error (the published figure).\n")
    show(found)


if __name__ == "__main__":
    main()
