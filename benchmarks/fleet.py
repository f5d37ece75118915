"""A simulated fleet of meters of very different size, with planted faults.

Run: python benchmarks/fleet.py
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from harness import print_table

import rpd_dask as rpd

HOURS = np.arange(24)
FAULTS = {
    "dead": lambda day: np.zeros(24),
    "shifted": lambda day: np.roll(day, 6),
    "stuck": lambda day: np.where(HOURS >= 8, day[8], day),
}


def bump(hour: np.ndarray | float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((HOURS - hour) / width) ** 2)


def fleet(meters: int, days: int, faults: int, noise: str, seed: int) -> xr.DataArray:
    """Sizes are lognormal. Each meter has its own peaks, and all share weekends and a season."""
    rng = np.random.default_rng(seed)
    dates = pd.date_range("2024-01-01", periods=days, unit="s")
    morning, evening = rng.normal([[[7.5]], [[18.5]]], 0.7, (2, meters, 1))
    workday = 0.3 + rng.uniform(0.4, 1, (meters, 1)) * bump(morning, 1.3) + bump(evening, 2)
    weekend = 0.3 + 0.8 * bump(morning + 6, 4)
    season = 1 + 0.3 * np.cos(2 * np.pi * np.arange(days) / 365)
    volume = season[:, None] * rng.lognormal(0, 1.5, meters) * rng.lognormal(0, 0.1, (days, meters))
    means = volume[..., None] * np.where((dates.day_of_week >= 5)[:, None, None], weekend, workday)
    noisy = (
        rng.poisson(30 * means)
        if noise == "counts"
        else means * rng.lognormal(0, 0.15, means.shape)
    )
    values, planted = noisy.reshape(-1, 24).astype(float), np.zeros(meters * days, bool)
    for number, row in enumerate(rng.choice(len(values), faults, replace=False)):
        values[row], planted[row] = list(FAULTS.values())[number % 3](values[row]), True
    ids = np.array([f"M{number:05d}" for number in range(meters)], object)
    labels = {"id": np.tile(ids, days), "date": dates.repeat(meters), "planted": planted}
    return xr.DataArray(
        values, {k: ("curve", v) for k, v in labels.items()}, ("curve", "t"), "load"
    )


def fleet_store(path: Path, meters: int) -> str:
    curves = fleet(meters, 365, 0, "15%", 0).to_dataset()
    chunks = {name: {"chunks": (2**16, *x.shape[1:])} for name, x in curves.variables.items()}
    curves.to_zarr(path, encoding=chunks, consolidated=False)
    return str(path)


def under_incidents(curves: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Which curves an incident is open on, and which were planted."""
    ids, dates, covered = curves.id.data, curves.date.data, np.zeros(len(curves), bool)
    for row in rpd.MultiViewDetector().fit(curves).incidents(curves).itertuples():
        is_open = (dates >= row.opened) & ~(dates >= row.closed.to_datetime64())
        covered |= np.isin(ids, row.ids or [row.id]) & is_open
    return covered, curves.planted.data


def flagged_by(kind: type, curves: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    return kind().fit_predict(curves).data == -1, curves.planted.data


METHODS = {
    "MultiViewDetector": partial(flagged_by, rpd.MultiViewDetector),
    "Its incidents": under_incidents,
    "OutlierDetector": partial(flagged_by, rpd.OutlierDetector),
}


def main() -> None:
    rows = []
    for noise in ("15%", "counts"):
        for name, method in METHODS.items():
            runs = [method(fleet(100, 120, 30, noise, seed)) for seed in range(5)]
            found = ", ".join(str(flagged[planted].sum()) for flagged, planted in runs)
            others = max(flagged[~planted].mean() for flagged, planted in runs)
            rows.append([noise, name, found, f"{others:.1%}"])
    print_table(
        ["Noise", "Detector", "Found of 30, in five fleets", "Sound days flagged, at worst"], rows
    )


if __name__ == "__main__":
    main()
