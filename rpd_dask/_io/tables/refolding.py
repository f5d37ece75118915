"""How a store that was made from an array, such as filtered curves, takes timed tables."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..._errors import InputError
from ..._options.table import ReadingOptions
from ..arrays import FOLDING, open_curves
from .options import completed
from .sources import Source, is_array
from .timing import HOUR_MS, Timing, duration_text

_PERIODS = {24: "day", 7 * 24: "week", 28 * 24: "month", 365 * 24: "year"}


def folding_of(sources: Sequence[Source], options: ReadingOptions) -> dict[str, Any] | None:
    """The recipe and the conventions that all the inputs name, if their points still agree."""
    if options["time"] is not None or not all(map(is_array, sources)):
        return None
    arrays = [
        open_curves(each, variable=options["variable"], along=options["along"]) for each in sources
    ]
    texts = {array.attrs.get(FOLDING) for array in arrays}
    if len(texts) > 1 or (text := texts.pop()) is None:
        return None
    folding = json.loads(text)
    hours = Timing.of(folding["recipe"]).hours()
    fits = all("date" in each.coords and np.array_equal(each.t, hours) for each in arrays)
    return folding if fits and all(each.ndim == 2 for each in arrays) else None


def recipe_for_tables(store: xr.Dataset, given: ReadingOptions) -> Mapping[str, Any]:
    """The options that tables are read with, in order to join this store."""
    recipe = store.attrs["recipe"]
    if recipe["time"] is not None:
        return recipe
    if known := store.attrs.get("folded_by"):
        return known
    if given.get("time") is None:
        return recipe
    if "date" not in store.coords or store.date.dtype.kind != "M":
        raise InputError("The store's curves have no dates, so it cannot take a table with --time.")
    if "id" in store.coords and store.id.dtype.kind not in "OTU":
        raise InputError("The store's ids are not text, as a table's are. Ingest them as text.")
    return completed({"missing": recipe["missing"], **_timing_of(store), **given})


def _timing_of(store: xr.Dataset) -> dict[str, str]:
    """The period and the step, where the points are hours from the start of a period."""
    hours = store.t.to_numpy()
    if hours.dtype.kind not in "fiu" or len(hours) < 2 or hours[0]:
        return {}
    if (period := _PERIODS.get(round(float(hours[1]) * len(hours)))) is None:
        return {}
    return {"period": period, "step": duration_text(round(float(hours[1]) * HOUR_MS))}
