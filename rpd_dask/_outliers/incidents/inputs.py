"""Turning scored curves into what the search and the table of incidents take."""

import json
import re
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._base.model import Model
from ..._curves.curves import Curves, Labels
from ..._curves.ids_and_dates import days_of, id_keys, id_keys_of
from ..._curves.labels import factorize_block, unique_labels
from ..._curves.measured import UNFINISHED, reading_counts, with_daily_readings
from ..._dask.blocks import Array, flatnonzero, is_lazy, map_rows, sparse_vector
from ..._dask.execution import compute
from ..._io.arrays.open_curves import RECIPE_ATTRIBUTE
from ..._kernels.short_rows import nan_medians
from ..._summary_text import point_names
from . import config
from .features import day_table
from .wording import Wording

_UNIT = re.compile(r"[(\[]([^()\[\]]{1,12})[)\]]\s*$|(?:^|[ _])([kmg]wh?|wh|m3)$", re.IGNORECASE)
_SPELLINGS = {name.lower(): name for name in ("kW", "kWh", "MW", "MWh", "GW", "GWh", "Wh")}


def scored_days(
    model: Model,
    curves: Curves,
    groups: Labels | None,
    id_name: str | None,
    depths: Array,
    oddest: Sequence[Array],
    counts: Callable[[Curves], Array | None] = reading_counts,
) -> Array:
    """Describe each scored curve as a row of a packed ``Days``.

    ``oddest`` has the three columns of that name. ``counts`` tells how many readings each value has
    come from.
    """
    keys, days = id_keys_of(curves, id_name), days_of(curves)
    assert days is not None
    thresholds = depths - model.margins(curves, depths, groups)
    scores = [depths, thresholds, *oddest]
    values = with_daily_readings(curves)
    readings = _readings_a_point(curves, counts)
    channels = curves.grid.n_channels
    return day_table(values, channels, 0.0 if keys is None else keys, days, scores, readings)


def _readings_a_point(curves: Curves, counts_of: Callable[[Curves], Array | None]) -> Array | float:
    """Return how many readings each curve's points are the means of, if those are amounts."""
    recipe = _recipe_of(curves)
    is_mean = recipe.get("agg") == "mean" and not recipe.get("cumulative")
    counts = counts_of(curves) if is_mean and wording_of(curves).is_amount else None
    return 1.0 if counts is None else map_rows(_usual_counts, counts, cost=10)


def _usual_counts(counts: np.ndarray, start: int) -> np.ndarray:
    return np.nan_to_num(nan_medians(np.where(counts > 0, counts, np.nan)), nan=1)


def oddest_readings(
    model: Model, curves: Curves, groups: Labels | None, depths: Array
) -> list[Array]:
    """Return each curve's oddest point, its reading and the expected one; NaN unless flagged."""
    rows, found = flatnonzero(model.flag(curves, depths, groups)), np.empty((0, 4))
    if len(rows):
        why = model.explain(curves, groups, wanted=rows)
        (found,) = compute("Explaining", why.oddest(curves.subset(rows).values))
    return [sparse_vector(found[:, k], rows, np.float64(np.nan), depths) for k in (0, 2, 3)]


def id_names(curves: Curves, id_name: str | None, keys: np.ndarray) -> dict[float, Hashable]:
    """Map these keys to their ids, as far as the curves have them. A single series has None."""
    if id_name is None and "id" not in curves.coordinates():
        return {0.0: None}
    labels = curves.labels(id_name or "id", "id")
    names = unique_labels(labels) if is_lazy(labels) else factorize_block(labels)[1]
    found = pd.Series([*names, None], id_keys(np.array([*names, None], object)), object)
    return found[found.index.isin(keys) & ~found.index.duplicated()].to_dict()


def unfinished_day(curves: Curves) -> int | None:
    """Return the day that has not yet ended in these curves, or None.

    It is None too if the day has all but ended, as a register's day has before the next file comes.
    """
    found = getattr(curves.source, "attrs", {}).get(UNFINISHED)
    if not found or found["elapsed"] >= (1 - config.MAX_GAPS) * curves.grid.points:
        return None
    return int(found["day"])


def _recipe_of(curves: Curves) -> dict[str, Any]:
    attrs = getattr(curves.source, "attrs", {})
    return json.loads(attrs[RECIPE_ATTRIBUTE])["recipe"] if RECIPE_ATTRIBUTE in attrs else {}


def wording_of(curves: Curves) -> Wording:
    grid = curves.grid
    recipe = _recipe_of(curves)
    labels = np.arange(grid.points) if grid.labels is None else grid.labels
    is_hours = np.array_equal(labels, np.arange(24))
    points = point_names(labels, {"time": True, "period": "day"} if is_hours else recipe)
    if grid.n_channels == 1:
        wording = Wording(points, [], grid.units or _unit_in(*recipe.get("value") or [""]))
        is_summed = recipe.get("agg") == "sum" and not recipe.get("cumulative")
        return wording._replace(unit=None) if is_summed and not wording.is_amount else wording
    names = range(grid.n_channels) if grid.channels is None else grid.channels
    channels = [str(name) for name in names]
    return Wording(
        [f"{name} {point}" for name in channels for point in points], channels, grid.units
    )


def _unit_in(header: str, *_: str) -> str | None:
    """Return the unit that a header names, as in "Flow (l/s)" or "load_kwh", or None."""
    if not (found := _UNIT.search(header)):
        return None
    return found[1] or _SPELLINGS.get(found[2].lower(), found[2])
