"""Lasting faults in a real estate, which has terms, vacations and heating seasons.

Run: python benchmarks/estates.py FOLDER [--seeds 0 1]

FOLDER holds estates.npz; see benchmarks/README.md. The detector is fitted to the first 60% of the
days, and then finds incidents from past days only.
"""

import argparse
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from harness import print_table
from lasting import JUDGED, WEEKS, plant, read_fleets

import rpd_dask as rpd

KINDS = ("sag", "gain", "base load", "nights", "growing leak", "clock")
FAULTS_A_FLEET = 72


def latest_openings(incidents: pd.DataFrame, curves: xr.DataArray) -> np.ndarray:
    """Return, for each id and day, the day on which its newest open incident opened, or -1."""
    dates = curves.indexes["date"]
    openings = np.full(curves.shape[:2], -1)
    for row in incidents[incidents.id.notna()].sort_values("opened").itertuples():
        openings[row.id, (dates >= row.opened) & ~(dates >= row.closed)] = dates.get_loc(row.opened)
    return openings


def covered(openings: np.ndarray, day: int) -> float:
    """Return the share of the judged days that an incident covers which opened from this day on."""
    return float((openings[..., day + JUDGED] >= day).mean())


def days_in_use(values: np.ndarray, split: int) -> list[int]:
    """Return the later days before and after which an id uses half of its mean, or more."""
    levels = pd.Series(values.mean(axis=1))
    is_used = levels.rolling(WEEKS, 1).mean() >= levels[:split].mean() / 2
    days = range(split, len(values) - WEEKS)
    return [day for day in days if is_used[day - 1] and is_used[day + WEEKS - 1]]


def measure(seed: int, curves: xr.DataArray) -> dict[str, float]:
    values = curves.to_numpy()
    n_ids, n_days, _ = values.shape
    split = n_days * 6 // 10
    rng = np.random.default_rng(n_days + seed)
    detector = rpd.MultiViewDetector(missing="omit", random_state=seed).fit(curves[:, :split])
    shares = defaultdict(list)
    at_once = max(3, n_ids // 6)
    for first in range(0, FAULTS_A_FLEET, at_once):
        faulty = values.copy()
        planted = []
        for number, i in enumerate(rng.choice(n_ids, at_once, replace=False), first):
            if days := days_in_use(values[i], split):
                kind = KINDS[number % len(KINDS)]
                day = rng.choice(days)
                faulty[i, day:] = plant(kind, values[i, day:], values[i, day - WEEKS : day])
                planted.append((kind, i, day))
        openings = latest_openings(detector.incidents(curves.copy(data=faulty)), curves)
        for kind, i, day in planted:
            shares[kind].append(covered(openings[i], day))
    untouched = detector.incidents(curves)
    openings = latest_openings(untouched, curves)
    by_kind = {kind: np.mean(shares[kind]) for kind in KINDS}
    count = (untouched.opened >= curves.indexes["date"][split]).sum()
    return {
        "covered": np.mean([*by_kind.values()]),
        "false": np.mean([covered(openings, day) for day in range(split, n_days - WEEKS)]),
        "a year": 365 * count / (n_ids * (n_days - split)),
        **by_kind,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1], help="of fit and faults")
    arguments = parser.parse_args()
    fleets = read_fleets(arguments.folder / "estates.npz")
    with ProcessPoolExecutor() as pool:
        jobs = {
            (seed, name): pool.submit(measure, seed, fleets[name])
            for seed, name in product(arguments.seeds, fleets)
        }
        table = pd.DataFrame({key: job.result() for key, job in jobs.items()}).T
    for seed in arguments.seeds:
        table.loc[(seed, "mean"), :] = table.loc[seed].mean()
    rows = [[*map(str, key), *(f"{x:.3f}" for x in row)] for key, row in table.iterrows()]
    print_table(["Seed", "Fleet", *table], sorted(rows))


if __name__ == "__main__":
    main()
