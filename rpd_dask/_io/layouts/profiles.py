"""Reading arrays in which another variable has each reading's position, such as its pressure."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import cast

import numpy as np
import xarray as xr

from ..._errors import InputError
from ..._options.definitions import ReadingOptions
from ..._text import suggest
from ..arrays.cf import descriptive_attrs
from ..arrays.dimensions import find_grid_dim
from ..arrays.files import Source, name_of, open_array_file
from ..arrays.open_curves import open_array, open_unchunked, require_same
from ..curve_block import CurveBlock
from ..location import Location
from ..log import InferredConventions, ReadingLog
from ..parsing.numbers import mask_na_codes, numeric_codes
from ..table import BATCH_CELLS
from .own_grids import IrregularCurves, report_losses, stored_spacings
from .wide import split_array

_CURVES_LOOKED_AT = 30


def read_profiles(
    sources: Sequence[Source],
    options: ReadingOptions,
    known: InferredConventions,
    stored_grid: xr.DataArray | None,
    log: ReadingLog,
) -> Iterator[CurveBlock]:
    """Read arrays whose variable ``argument`` has each reading's position, a piece at a time."""
    pairs = [_with_positions(source, options) for source in sources]
    imputes = options["missing"] == "impute"
    _require_one_unit(sources, [positions for _, positions in pairs], stored_grid, options)
    sample = _sample_of(pairs, options)
    grid = sample.common_grid(imputes) if stored_grid is None else stored_grid.to_numpy()
    spacings = stored_spacings(sample, grid, known)
    losses: Counter[str] = Counter()
    for curves, positions in pairs:
        axis = {"long_name": str(options["argument"]), **descriptive_attrs(positions.attrs)}
        read, pieces = split_array(curves, options)
        for piece, stop in zip(pieces, accumulate(map(len, pieces)), strict=True):
            block, piece_log = read(piece)
            log.merge(piece_log)
            places = _numbers(positions[stop - len(piece) : stop], options)
            rows = np.arange(len(block)).repeat(curves.shape[-1])
            values = block.cells["value"].ravel()
            readings = IrregularCurves.from_readings(rows, places, values, len(block))
            losses.update(readings.losses(grid))
            values = readings.on(grid, slice(None), spacings)[:, None]
            yield replace(
                block,
                cells={"value": values, "readings": (~np.isnan(values)).astype(np.int32)},
                grid=grid,
                attributes={**block.attributes, "t": axis},
                interpolated=True,
            )
    report_losses(losses, grid, imputes, log.warn)


def _require_one_unit(
    sources: Sequence[Source],
    positions: Sequence[xr.DataArray],
    stored_grid: xr.DataArray | None,
    options: ReadingOptions,
) -> None:
    named = list(zip(map(name_of, sources), positions, strict=True))
    if stored_grid is not None:
        named.append(("the store", stored_grid))
    names = [name for name, array in named if array.attrs.get("units")]
    units = [array.attrs["units"] for _, array in named if array.attrs.get("units")]
    require_same(f"units of {options['argument']}", units, names)


def _numbers(array: xr.DataArray, options: ReadingOptions) -> np.ndarray:
    values = array.to_numpy().astype(np.float64).ravel()
    return mask_na_codes(values, numeric_codes(options["na_value"]), ReadingLog())


def _sample_of(
    pairs: Sequence[tuple[xr.DataArray, xr.DataArray]], options: ReadingOptions
) -> IrregularCurves:
    """Return evenly spaced curves from all the arrays, as many as make one batch."""
    step = -(-sum(curves.size for curves, _ in pairs) // BATCH_CELLS)
    chosen = [(curves[::step], positions[::step]) for curves, positions in pairs]
    lengths = np.concatenate(
        [np.full(curves.shape[:-1], curves.sizes["t"]).ravel() for curves, _ in chosen]
    )
    values, places = (
        np.concatenate([_numbers(array, options) for array in arrays])
        for arrays in zip(*chosen, strict=True)
    )
    rows = np.arange(len(lengths)).repeat(lengths)
    return IrregularCurves.from_readings(rows, places, values, len(lengths))


def _dataset_of(source: Source, variable: str | None) -> xr.Dataset | xr.DataArray:
    if isinstance(source, xr.Dataset | xr.DataArray):
        return source
    return open_array_file(cast("Location", source), variable)


def own_positions_warning(source: Source, variable: str | None, along: str | None) -> str | None:
    """Word a warning, if the curves have no grid but another variable rises along each of them."""
    opened = _dataset_of(source, variable)
    array = open_array(opened, variable and variable.rpartition("/")[2])
    if array.ndim < 2:
        return None
    if (dim := find_grid_dim(array, along)) in array.coords and not _only_counts(array[dim]):
        return None
    others = opened.variables if isinstance(opened, xr.Dataset) else opened.coords.variables
    for name, other in others.items():
        if (
            name == array.name
            or set(other.dims) != set(array.dims)
            or other.dtype.kind not in "fiu"
        ):
            continue
        first = other.transpose(..., dim)[(slice(_CURVES_LOOKED_AT),) * (other.ndim - 1)]
        rows = first.to_numpy().astype(np.float64).reshape(-1, first.shape[-1])
        steps = np.diff(rows, axis=1)
        steps = steps[np.isfinite(steps)]
        is_monotone = len(steps) and max((steps > 0).mean(), (steps < 0).mean()) > 0.98
        if is_monotone and (np.abs(rows - rows[0]) > 0).any():
            return (
                f"The curves were compared by their place along {dim!r}, though each has its own "
                f"{name}. If that holds the positions of the readings, give --argument {name}."
            )
    return None


def _only_counts(labels: xr.DataArray) -> bool:
    return labels.dtype.kind in "iu" and bool((np.diff(labels) == 1).all())


def _with_positions(source: Source, options: ReadingOptions) -> tuple[xr.DataArray, xr.DataArray]:
    """Open the curves and their positions, in one shape and with our names for the dimensions."""
    name = str(options["argument"])
    opened = _dataset_of(source, options["variable"])
    names = opened.variables if isinstance(opened, xr.Dataset) else opened.coords
    if name not in names:
        raise InputError(f"{name_of(source)} has no variable {name!r}. {suggest(name, names)}")
    variable = options["variable"] and options["variable"].rpartition("/")[2]
    if variable == name:
        raise InputError("--argument and --variable each need a variable of their own.")
    array = open_array(opened.drop_vars(name), variable)
    positions = opened[name].variable
    if positions.dtype.kind not in "fiu" or not set(positions.dims) <= set(array.dims):
        raise InputError(
            f"--argument needs numbers on the dimensions of the curves, {array.dims}, but "
            f"{name!r} is {positions.dtype} on {positions.dims}."
        )
    along = options["along"]
    if along is None and positions.ndim == 1:
        along = str(positions.dims[0])
    leading = set(array.dims) - {find_grid_dim(array, along)}
    # A variable with a value for each curve, such as its latitude, is a label.
    others = getattr(opened, "data_vars", {}).items()
    labels = {key: other for key, other in others if other.ndim and set(other.dims) <= leading}
    curves = open_unchunked(array.assign_coords(labels), None, along)
    if curves.encoding["along"] not in positions.dims:
        raise InputError(
            f"{name!r} does not vary along the curves. Name their dimension with --along."
        )
    if positions.ndim < array.ndim:
        positions = positions.set_dims(array.sizes)
    alike = open_unchunked(xr.DataArray(positions), None, curves.encoding["along"])
    return curves, alike.transpose(*curves.dims)
