"""How many later days of real fleets the multi-view detector flags, whole and with hours removed.

Run: python benchmarks/later_days.py FOLDER

FOLDER holds fleets.npz; see benchmarks/README.md. The detector is fitted to the first 60% of
the days.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from harness import print_table

import rpd_dask as rpd

DRAWS = 5  # Each takes hours from another fifth of the days, as most days of an export are whole.


def fleets(folder: Path) -> Iterator[tuple[str, xr.DataArray, np.ndarray]]:
    """The name, the curves, and the mask of the later ones."""
    data = np.load(folder / "fleets.npz")
    for name in sorted({key.split("/")[0] for key in data}):
        values, dates = (
            data[f"{name}/curves"].astype(float),
            pd.DatetimeIndex(data[f"{name}/dates"]),
        )
        cube = xr.DataArray(values, {"id": range(len(values)), "date": dates}, ("id", "date", "t"))
        curves = cube.stack(curve=("id", "date")).reset_index("curve").T.dropna("curve")
        yield name, curves, (curves.date >= dates[len(dates) * 6 // 10]).to_numpy()


def without_hours(curves: xr.DataArray, rows: np.ndarray, *, in_a_row: bool) -> xr.DataArray:
    """As ingestion leaves them, once 3 to 6 hours of each of these rows are gone."""
    rng, values = np.random.default_rng(rows[0]), curves.to_numpy().copy()
    for row, count in zip(rows, rng.integers(3, 7, len(rows)), strict=True):
        run = rng.integers(25 - count) + np.arange(count)
        values[row, run if in_a_row else rng.choice(24, count, replace=False)] = np.nan
    return rpd.ingest(curves.copy(data=values), missing="interpolate")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    shares = {}
    for name, curves, later in fleets(parser.parse_args().folder):
        detector = rpd.MultiViewDetector().fit(curves[~later])
        shares[name] = [(detector.predict(curves)[later] == -1).mean().item()]
        for in_a_row in (True, False):
            flags = []
            for draw in range(DRAWS):
                rows = np.flatnonzero(later)[draw::DRAWS]
                labels = detector.predict(without_hours(curves, rows, in_a_row=in_a_row))
                flags.append(labels.to_numpy()[rows] == -1)
            shares[name].append(np.concatenate(flags).mean())
    shares["mean"] = np.mean(list(shares.values()), axis=0).tolist()
    rows = [[name, *(f"{share:.1%}" for share in each)] for name, each in shares.items()]
    print_table(
        ["Later days flagged", "Whole", "Less 3 to 6 hours in a row", "Less 3 to 6 apart"], rows
    )


if __name__ == "__main__":
    main()
