"""Faults that begin on some day in a real fleet and stay: how well alarms cover them.

Run: python benchmarks/lasting.py FOLDER [--seed N]

FOLDER holds fleets.npz; see benchmarks/README.md. Each method is fitted to the first 60% of
the days, and then raises alarms from past days only.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from harness import print_table

import rpd_dask as rpd

Alarms = Callable[[xr.DataArray], np.ndarray]  # From all the days to a mask of (ids, days).
WEEKS = 28  # Days: what a fault is sized by, and how long it is judged.
JUDGED = np.arange(7, WEEKS)  # Days after a fault's first.


def plant(kind: str, days: np.ndarray, before: np.ndarray) -> np.ndarray:
    """An id's days from the fault's first on, given the four weeks before."""
    mean, age = np.nanmean(before), np.arange(len(days))[:, None]
    return {
        "sag": 0.6 * days,
        "gain": 1.5 * days,
        "nights": days + mean / 2 * (np.arange(24) < 5),
        "base load": days + mean / 4,
        "growing leak": days + mean * np.minimum(age / 56, 0.5),
        "clock": np.roll(days, 3, axis=1),
        "dead": 0 * days,
        "repeated day": 0 * days + before[np.isfinite(before[:, 0])][-1],
    }[kind]


KINDS = ("sag", "base load", "growing leak", "clock", "dead", "repeated day")


def incidents(history: xr.DataArray) -> Alarms:
    detector = rpd.MultiViewDetector(missing="omit").fit(history)

    def alarms(curves: xr.DataArray) -> np.ndarray:
        mask, dates = np.zeros(curves.shape[:2], bool), curves.indexes["date"]
        for row in detector.incidents(curves).itertuples():
            mask[[*row.ids] or row.id, :] |= (dates >= row.opened) & ~(dates >= row.closed)
        return mask

    return alarms


def flags(history: xr.DataArray) -> Alarms:
    detector = rpd.MultiViewDetector(missing="omit").fit(history)
    return lambda curves: detector.predict(curves).to_numpy() == -1


def level_shift(factor: float, history: xr.DataArray) -> Alarms:
    """A jump in the weekly median of the daily means, beyond a fence. It is held four weeks."""

    def shifts(curves: xr.DataArray) -> pd.DataFrame:
        weeks = pd.DataFrame(curves.to_numpy().mean(axis=2).T).rolling(7, min_periods=4).median()
        return weeks.diff(7).abs()

    lower, upper = shifts(history).quantile([0.25, 0.75]).to_numpy()
    fence = upper + factor * (upper - lower)
    return lambda curves: (shifts(curves) > fence).rolling(WEEKS, 1).max().to_numpy(bool).T


METHODS = {
    "`incidents`": incidents,
    "A flagged day is an alarm": flags,
    "Level shift, beyond 3 interquartile ranges": partial(level_shift, 3),
    "The same, beyond 6": partial(level_shift, 6),
}


def measure(method: str, seed: int, curves: xr.DataArray) -> dict[str, float]:
    values, n_days = curves.to_numpy(), curves.sizes["date"]
    split, rng = n_days * 6 // 10, np.random.default_rng(n_days + seed)
    alarms, present = METHODS[method](curves[:, :split]), np.isfinite(values[:, :, 0])
    quiet, later, covered = alarms(curves), present[:, split:], defaultdict(list)
    for draw in range(2 * len(KINDS)):
        faulty, planted = values.copy(), []
        for k, i in enumerate(rng.choice(len(values), 3, replace=False)):
            starts = range(split, n_days - WEEKS)
            starts = [d for d in starts if present[i, d - WEEKS : d + WEEKS].mean() > 0.8]
            if day := rng.choice(starts or [0]):
                kind = KINDS[(3 * draw + k) % len(KINDS)]
                faulty[i, day:] = plant(kind, values[i, day:], values[i, day - WEEKS : day])
                planted.append((kind, i, day + JUDGED))
        raised = alarms(curves.copy(data=faulty))
        for kind, i, days in planted:
            covered[kind].append(raised[i, days][present[i, days]].mean())
    shares, begun = {k: np.mean(covered[k]) for k in KINDS}, np.diff(1 * quiet)[:, split - 1 :] > 0
    false, rate = quiet[:, split:][later].mean(), 365 * begun.sum() / later.sum()
    return {"covered": np.mean([*shares.values()]), "false": false, "a year": rate, **shares}


def read_fleets(path: Path) -> dict[str, xr.DataArray]:
    data = np.load(path)
    fleets = {}
    for name in sorted({key.split("/")[0] for key in data}):
        values = data[f"{name}/curves"].astype(float)
        coords = {"id": range(len(values)), "date": pd.DatetimeIndex(data[f"{name}/dates"])}
        fleets[name] = xr.DataArray(values, coords, ("id", "date", "t"))
    return fleets


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0, help="of where the faults are planted")
    parser.add_argument(
        "--only", type=int, default=len(METHODS), help="run the first so many methods"
    )
    arguments = parser.parse_args()
    fleets = read_fleets(arguments.folder / "fleets.npz")
    rows = {}
    with ProcessPoolExecutor() as pool:
        for method in list(METHODS)[: arguments.only]:
            found = pd.DataFrame(
                pool.map(partial(measure, method, arguments.seed), fleets.values()), fleets
            )
            rows[method] = found.mean()
            if METHODS[method] is incidents:
                rows |= {f"of which {name}": row for name, row in found.iterrows()}
    table = pd.DataFrame(rows).T
    print_table(
        ["Method", *table], [[name, *(f"{x:.3f}" for x in row)] for name, row in table.iterrows()]
    )


if __name__ == "__main__":
    main()
