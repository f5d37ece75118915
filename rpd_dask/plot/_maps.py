"""Depth over two dimensions."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from numpy.typing import ArrayLike

from .._base.model import DepthLike, Model
from .._errors import InputError
from .._report.sampling import subsample
from .._text import format_names, suggest
from ._axes import VERMILION, legend, note, plain, prepared, title_of

_NAMES = {"x": ("lon", "longitude", "rlon", "x"), "y": ("lat", "latitude", "rlat", "y")}
_UNITS = {"x": "degrees_east", "y": "degrees_north"}
_MAX_MARKS = 2000
_COLOURS = colormaps["viridis"].with_extremes(bad="0.88")


def _coordinate(depths: xr.DataArray, axis: str, given: Hashable | None) -> xr.DataArray:
    known = [name for name in dict.fromkeys([*depths.coords, *depths.dims]) if depths[name].ndim]
    if given is not None:
        if given not in known:
            raise InputError(f"The depths have no coordinate {given!r}. {suggest(given, known)}")
        return depths[given]
    found = [name for wanted in _NAMES[axis] for name in known if str(name).lower() == wanted]
    found += [name for name in known if depths[name].attrs.get("units") == _UNITS[axis]]
    if not found and depths.ndim != 2:
        raise InputError(f"Name the map's axes with x= and y=. There are: {format_names(known)}.")
    return depths[found[0] if found else depths.dims[axis == "x"]]


def _flags(depths: xr.DataArray, outliers: ArrayLike | DepthLike | None) -> xr.DataArray:
    if outliers is None:
        return xr.zeros_like(depths, bool)
    if hasattr(outliers, "fit"):
        model = Model(outliers)  # type: ignore[arg-type]
        if not model.thresholds or model.groups.named:
            raise InputError("This model has no single threshold. Pass the result of predict.")
        return depths < model.thresholds[0].depth
    given = _aligned(outliers, depths) if isinstance(outliers, xr.DataArray) else outliers
    if (marks := np.asarray(given)).shape != depths.shape:
        raise InputError(f"outliers has shape {marks.shape}, and the depths {depths.shape}.")
    return depths.copy(data=marks if marks.dtype == bool else marks == -1)


def _aligned(flags: xr.DataArray, depths: xr.DataArray) -> xr.DataArray:
    """Return the flags in the order of the depths, matched by their coordinates."""
    if set(flags.dims) != set(depths.dims):
        raise InputError(f"outliers has the dimensions {flags.dims}, and the depths {depths.dims}.")
    for dim in depths.dims:
        ours, theirs = depths.indexes.get(dim), flags.indexes.get(dim)
        if ours is not None and theirs is not None and not ours.equals(theirs):
            if not theirs.is_unique or not ours.isin(theirs).all():
                raise InputError(f"outliers and the depths have different labels along {dim!r}.")
            flags = flags.isel({dim: theirs.get_indexer(ours)})
    return flags.transpose(*depths.dims)


def _unwrapped(across: xr.DataArray) -> xr.DataArray:
    """Shift longitudes so that a region across the end of their range is drawn in one piece."""
    named = str(across.name).lower() in ("lon", "longitude")
    if across.dtype.kind not in "fiu" or not (named or across.attrs.get("units") == _UNITS["x"]):
        return across
    known = np.unique(across.to_numpy()[np.isfinite(across.to_numpy())])
    if len(known) < 2 or not 0 < 2 * (360 - np.ptp(known)) < np.diff(known).max():
        return across
    western = across.to_numpy() > known[np.diff(known).argmax()]
    return across.copy(
        data=across.to_numpy() + 360.0 * (~western if known[0] < 0 else -1 * western)
    )


def _positions(ax: Axes, axis: str, coordinate: xr.DataArray) -> xr.DataArray:
    """Title an axis, and return the coordinate as numbers or times.

    Other labels get a row or a column each.
    """
    getattr(ax, f"set_{axis}label")(title_of(coordinate.name, coordinate.attrs))
    labels = coordinate.to_numpy()
    if labels.dtype.kind in "fiuM":
        return coordinate
    texts = pd.Series(labels.ravel().tolist()).astype(str)
    numbers = pd.to_numeric(texts, errors="coerce")
    if coordinate.name in coordinate.dims or numbers[texts != ""].isna().any():
        numbers, names = pd.factorize(texts)
        ticks = np.arange(len(names))[:: -(-len(names) // (6 if axis == "x" else 20))]
        getattr(ax, f"set_{axis}ticks")(ticks, [plain(name) for name in names[ticks]])
    return coordinate.copy(data=np.asarray(numbers).reshape(labels.shape))


def _draw_cells(ax: Axes, least: pd.Series) -> ScalarMappable:
    """Draw the depths of a grid as cells, and those of scattered places as dots."""
    ys, xs = least.index.remove_unused_levels().levels
    if min(len(xs), len(ys)) > 1 and len(xs) * len(ys) <= 8 * len(least):
        image = least.unstack()
        return ax.pcolormesh(image.columns, image.index, image, cmap=_COLOURS, rasterized=True)
    least = least.sort_values(ascending=False)
    y, x = (least.index.get_level_values(level) for level in (0, 1))
    return ax.scatter(x, y, np.clip(3e4 / len(x), 2, 40), least, cmap=_COLOURS, linewidths=0)


def map(
    depths: ArrayLike,
    outliers: ArrayLike | DepthLike | None = None,
    *,
    x: Hashable | None = None,
    y: Hashable | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw depth over two dimensions, such as latitude and longitude. Dark cells are odd.

    Cells with no depth are grey. Where a place has several curves, it shows the least deep.

    Parameters
    ----------
    depths : DataArray or 2-D array
        On two or more dimensions; or on one, with coordinates that place each curve, as from
        :func:`~rpd_dask.ingest`.
    outliers : array-like or fitted detector, optional
        The curves to mark: a mask, the result of ``predict``, or a detector with one threshold.
    x, y : str, optional
        The coordinates on the axes. By default longitude and latitude, or else the dimensions.
    ax : Axes, optional
        Where to draw; by default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, xarray as xr, rpd_dask as rpd
    >>> values = np.random.default_rng(0).normal(size=(24, 8, 9))
    >>> cube = xr.DataArray(values, dims=("time", "lat", "lon"))
    >>> rpd.plot.map(rpd.depth(cube, dim="time")).get_xlabel()
    'lon'
    """
    labelled = depths if isinstance(depths, xr.DataArray) else xr.DataArray(depths, name="depth")
    field = labelled.compute()
    across, up = _coordinate(field, "x", x), _coordinate(field, "y", y)
    if across.name == up.name:
        raise InputError(f"Both axes would show {up.name!r}. Name them with x= and y=.")
    flagged, ax = _flags(field, outliers), prepared(ax, (7.5, 4.4))
    across, up = _positions(ax, "x", _unwrapped(across)), _positions(ax, "y", up)
    xs, ys = (each.variable.set_dims(field.sizes).to_numpy() for each in (across, up))
    if across.ndim == up.ndim == field.ndim == 2 and _is_smooth(xs) and _is_smooth(ys):
        cells: ScalarMappable = ax.pcolormesh(xs, ys, field, cmap=_COLOURS, rasterized=True)
    else:
        least = pd.Series(field.data.ravel()).groupby([ys.ravel(), xs.ravel()]).min()
        cells = _draw_cells(ax, least)
        if len(least) < field.size:
            note(ax, "The least deep of each place's curves")
    ax.figure.colorbar(cells, ax=ax, label=title_of(field.name, field.attrs))
    if len(marked := np.flatnonzero(flagged)):
        shown = subsample(marked, _MAX_MARKS)
        style: dict[str, Any] = {
            "markerfacecolor": VERMILION,
            "markeredgecolor": "white",
            "markeredgewidth": 0.5,
        }
        label = f"flagged ({len(marked):,})"
        ax.plot(xs.ravel()[shown], ys.ravel()[shown], "X", markersize=6, label=label, **style)
        legend(ax, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.1)
    return ax


def _is_smooth(positions: np.ndarray) -> bool:
    """Tell whether a curved grid can be drawn as cells: it has no hole and crosses no date line."""
    if positions.dtype.kind not in "fiu" or min(positions.shape) < 2:
        return False
    largest = np.max([np.abs(np.diff(positions, axis=axis)).max() for axis in (0, 1)])
    return bool(largest <= np.ptp(positions) / 2)
