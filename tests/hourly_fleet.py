"""A small hourly fleet, as values, as curves and as a long table."""

import numpy as np
import pandas as pd
import xarray as xr

START = pd.Timestamp("2024-01-01")  # A Monday.
HOURS = np.arange(24)
TABLE = {"time": "time", "id": "meter", "value": "kwh"}


def loads(meters=8, days=140, seed=0):
    """(meters, days, 24), of sizes 1, 2, 3 and so on, with quiet weekends."""
    workday = np.exp(-((HOURS - 8) ** 2) / 4) + 2 * np.exp(-((HOURS - 18) ** 2) / 8)
    usual = 1 + np.where((np.arange(days) % 7 < 5)[:, None], 2 * workday, np.sin(HOURS / 8) ** 2)
    noise = np.random.default_rng(seed).lognormal(0, 0.08, (meters, days, 24))
    return usual * noise * np.arange(1, meters + 1)[:, None, None]


def date(day):
    return START + pd.Timedelta(days=day)


def as_curves(values):
    """One a row. A day of NaN is absent."""
    coords = {
        "id": [f"M{i}" for i in range(len(values))],
        "date": pd.date_range(START, periods=values.shape[1]),
    }
    cube = xr.DataArray(values, coords, ("id", "date", "t"), attrs={"units": "kWh"})
    return cube.stack(curve=("date", "id")).reset_index("curve").T.dropna("curve")


def as_table(values, first=0, end=None, ids=None):
    """The days from ``first`` to before ``end``. A reading of NaN is absent."""
    values, ids = values[:, first:end], ids or [f"M{i}" for i in range(len(values))]
    times = pd.date_range(date(first), periods=values[0].size, freq="h")
    columns = np.tile(times, len(values)), np.repeat(ids, len(times)), values.ravel()
    return pd.DataFrame(dict(zip(TABLE.values(), columns, strict=True))).dropna()
