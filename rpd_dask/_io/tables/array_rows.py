"""An array of curves, read as a wide table is."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from ..._chunked.resources import slices
from ..._options.table import ReadingOptions
from ..attributes import description
from ..dimensions import holds_model_dates
from .block import OUR_NAMES, Block, whole_curves
from .cells import variable_name
from .codes import warn_of_codes, without_codes
from .log import ReadingLog
from .numbers import numeric_codes
from .table import BATCH_CELLS, label_texts


def read_array(curves: xr.DataArray, options: ReadingOptions, log: ReadingLog) -> Iterator[Block]:
    """Curves from ``open_curves``; several leading dimensions become labels."""
    *leading, _ = curves.dims
    coordinates = [n for n, c in curves.coords.items() if "t" not in c.dims and n != "gaps"]
    coordinates += [dim for dim in leading if len(leading) > 1 and dim not in coordinates]
    curves = curves.assign_coords({name: curves[name] for name in coordinates})
    grid = curves.t.to_numpy() if "t" in curves.coords else None
    names = {name: variable_name(str(name), OUR_NAMES) for name in coordinates}
    described = {names[name]: description(curves[name].attrs) for name in coordinates}
    described |= {"t": description(curves.t.attrs), "value": description(curves.attrs)}
    if grid is not None and holds_model_dates(grid):  # They are stored as text.
        described["t"]["calendar"] = grid[0].calendar
    grid = label_texts(grid) if grid is not None and grid.dtype.kind in "OS" else grid
    for part in slices(len(curves), 2 * BATCH_CELLS // math.prod(curves.shape[1:])):
        piece, labels = curves[part].compute(), {}
        sizes = dict(zip(leading, piece.shape, strict=False))
        for name in coordinates:
            column = piece[name].variable.set_dims(sizes).to_numpy().ravel()
            labels[names[name]] = label_texts(column) if column.dtype.kind in "OSTU" else column
        values = piece.to_numpy().reshape(-1, piece.shape[-1]).astype(np.float64)
        values = np.where(np.isfinite(values), values, np.nan)
        values = without_codes(values, numeric_codes(options["na_value"]), log)
        warn_of_codes(values, "The array", log)
        yield replace(whole_curves(values, labels, grid, log), attributes=described)
