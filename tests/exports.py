"""A small long table, and the curves that it should give."""

import numpy as np
import pandas as pd

IDS = ["007", "Café Süd"]
OPTIONS = {"time": "time", "id": "station", "value": "load"}


def readings(days=3, start="2024-03-11", ids=IDS, seed=0):
    times = pd.date_range(start, periods=24 * days, freq="h")
    load = np.random.default_rng(seed).uniform(-200, 3000, len(times) * len(ids)).round(2)
    return pd.DataFrame(
        {"station": np.tile(ids, len(times)), "time": times.repeat(len(ids)), "load": load}
    )


def as_curves(table):
    """By a pivot: rows in order of date, then id."""
    keys = [table.time.dt.normalize(), table.station, table.time.dt.hour]
    return table.load.groupby(keys).mean().unstack().to_numpy()


def warned(curves):
    return " ".join(curves.input["warnings"])
