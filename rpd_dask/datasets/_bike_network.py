"""A simulated bike-sharing network."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError

_HOURS = np.arange(24)


def _bump(hour: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((_HOURS - hour) / width) ** 2)


_FAULTS = {
    "clock six hours off": lambda day: np.roll(day, 6),
    "counter stuck": lambda day: np.full(24, day.max()),
    "night event": lambda day: day + day.max() * 1.5 * _bump(2, 1.2),
    "afternoon logged at once": lambda day: np.where(
        _HOURS == 21, day[12:22].sum(), day * ((_HOURS < 12) | (_HOURS > 21))
    ),
}


def bike_network(
    n_stations: int = 40, n_days: int = 730, n_faults: int = 8, random_state: int | None = 0
) -> xr.DataArray:
    """Simulate hourly rentals, one curve for each station and day, with a few planted faults.

    Working days have two commuter peaks and weekends one hump; volume follows the station,
    the season and the weather.

    Parameters
    ----------
    n_stations : int, default=40
        The number of stations.
    n_days : int, default=730
        The number of days, from 1 January 2024 on.
    n_faults : int, default=8
        How many curves get a fault. Four kinds take turns: a clock that is six hours off, a
        stuck counter, an event at night, and an afternoon that is logged at once.
    random_state : int or None, default=0
        Seeds the simulation. None gives another network at each call.

    Returns
    -------
    curves : xarray.DataArray of shape (n_days * n_stations, 24)
        With dimensions ``("curve", "t")``. The coordinates are ``id``, ``date``, ``weekday``
        and ``fault``, which is empty for a sound curve.

    Examples
    --------
    >>> from rpd_dask.datasets import bike_network
    >>> curves = bike_network(n_stations=3, n_days=14, n_faults=2)
    >>> curves.shape
    (42, 24)
    >>> sorted(fault for fault in curves.fault.to_numpy() if fault)
    ['clock six hours off', 'counter stuck']
    """
    if n_stations < 1 or n_days < 1 or not 0 <= n_faults <= n_stations * n_days:
        raise InputError("A network needs a station, a day, and no more faults than curves.")
    rng = np.random.default_rng(random_state)
    dates = pd.date_range("2024-01-01", periods=n_days, unit="s")
    residential = rng.uniform(0.35, 0.65, (n_stations, 1))
    commute = residential * _bump(8, 1) + (1 - residential) * _bump(17.5, 1.3)
    workday = 0.02 + 1.6 * commute + 0.25 * _bump(13, 4)
    weekend = 0.03 + 0.6 * _bump(14, 3.5)
    shapes = np.where((dates.day_of_week >= 5)[:, None, None], weekend, workday)
    season = 1 - 0.3 * np.cos(2 * np.pi * (dates.day_of_year.to_numpy() - 15) / 365.25)
    weather = rng.uniform(0.7, 1.1, n_days)
    volume = (season * weather)[:, None] * rng.uniform(50, 80, n_stations)
    rates = (volume[..., None] * shapes).reshape(-1, 24)

    faults = np.full(len(rates), "", object)
    for number, row in enumerate(rng.choice(len(rates), n_faults, replace=False)):
        faults[row] = list(_FAULTS)[number % len(_FAULTS)]
        rates[row] = _FAULTS[faults[row]](rates[row])
    days = dates.repeat(n_stations)
    ids = np.array([f"S{number + 1:03d}" for number in range(n_stations)], object)
    labels = {
        "id": np.tile(ids, n_days),
        "date": days.to_numpy(),
        "weekday": days.day_name().to_numpy(object),
        "fault": faults,
    }
    coords = {"t": _HOURS, **{name: ("curve", values) for name, values in labels.items()}}
    return xr.DataArray(rng.poisson(rates).astype(float), coords, ("curve", "t"), name="rentals")
