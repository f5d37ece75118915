"""A small fleet of meters, as a table a night."""

import numpy as np
import pandas as pd

START = pd.Timestamp("2024-01-01")
READING = {"time": "ts", "id": "meter", "value": "kwh", "step": "3h"}
BY_ID = {"by": "id", "n_directions": 64, "n_pilot": 16}


def nights(days, ids="ABC", seed=0, spikes=()):
    """``days`` counts from ``START``. Each of the ``spikes``, an id and a day, is odd at 09:00."""
    days = np.atleast_1d(days)
    hours = (24 * days[:, None] + np.arange(0, 24, 3)).ravel()
    table = pd.DataFrame(
        {
            "ts": (START + pd.to_timedelta(hours, "h")).repeat(len(ids)),
            "meter": np.tile(list(ids), len(hours)),
        }
    )
    table["kwh"] = np.random.default_rng([seed, *days]).normal(10, 1, len(table)).round(3)
    for name, day in spikes:
        table.loc[(table.meter == name) & (table.ts == moment(day, 9)), "kwh"] = 1e4
    return table


def moment(day, hour=0):
    return START + pd.Timedelta(days=day, hours=hour)


def listed(summary):
    """Each alert's id, day and kind."""
    return [
        (alert["id"], (pd.Timestamp(alert["date"]) - START).days, alert["kind"])
        for alert in summary["alerts"]
    ]
