"""What the plots share: colours, notes, names, units, and dates on any calendar."""

import datetime
import json
from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates as date_ticks
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._curves.curves import Curves
from .._curves.grid import GridDates
from .._dask.execution import compute
from .._errors import InputError
from .._io.arrays.open_curves import RECIPE_ATTRIBUTE
from .._outliers.per_group import PerGroupDetector
from .._text import MONTHS

Detector = TypeVar("Detector", bound=PerGroupDetector)

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, VERMILION, SKY, BLACK = "#0072B2", "#E69F00", "#D55E00", "#56B4E9", "#000000"
PALETTE = (BLUE, ORANGE, "#009E73", VERMILION, "#CC79A7", SKY, BLACK)

_MAX_TICKS = 7
_CHARACTERS_ON_AXIS = 56
_DATES = np.datetime64 | datetime.date | cftime.datetime


def prepared(ax: Axes | None, size: tuple[float, float] = (7.5, 4)) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def note(ax: Axes, text: str) -> None:
    ax.set_title(text, loc="right", fontsize="small", color="0.4")


def note_sample(ax: Axes, shown: int, total: int) -> None:
    if shown < total:
        note(ax, f"Sample of {shown:,} of {total:,} curves")


def legend(ax: Axes, **placement: Any) -> None:
    ax.legend(frameon=True, framealpha=0.85, edgecolor="none", fontsize="small", **placement)


def flat(values: ArrayLike) -> np.ndarray:
    """Compute one value for each curve, and return them as a flat array."""
    return np.asarray(compute("Reading", values)[0]).ravel()


def ungrouped(detector: Detector) -> Detector:
    """Return an unfitted copy of a detector, for a plot that draws one reference."""
    if detector.by is not None:
        raise InputError("This plot shows one reference. Select a group, and leave out by=.")
    return clone(detector)


def plain(label: object) -> str:
    """Escape a user's text, as matplotlib would typeset $...$, and hide a leading underscore."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def title_of(name: Hashable | None, attributes: Mapping[Hashable, object]) -> str:
    """Return an axis title with any units, such as ``air temperature [K]``."""
    name = attributes.get("long_name") or attributes.get("standard_name") or name or ""
    units = str(attributes.get("units", "1"))
    return plain(f"{name} [{units}]".strip() if units not in ("1", "") else name)


def _text(label: object) -> str:
    if isinstance(label, np.datetime64 | datetime.date):
        label = pd.Timestamp(label)
    return (
        f"{label:.6g}"
        if isinstance(label, float | np.floating)
        else str(label).removesuffix(" 00:00:00")
    )


def curve_name(sample: Curves, position: int) -> str:
    """Name a curve by its place in a cube, or else by its labels."""
    labels, source = sample.labels_at(position), sample.source
    labels.pop("gaps", None)
    if isinstance(source, xr.DataArray):
        labels = {name: label for name, label in labels.items() if source[name].ndim}
        dims = [str(dim) for dim in source.dims[: len(sample.shape)]]
        if all(dim in labels for dim in dims) and dims != ["curve"]:
            labels = {dim: labels[dim] for dim in dims}
        elif {"lat", "lon"} <= labels.keys():
            labels = {name: labels[name] for name in ("lat", "lon", "date") if name in labels}
        elif len(dims) > 1:
            place = np.unravel_index(position, sample.shape)
            labels = {dim: labels.get(dim, at) for dim, at in zip(dims, place, strict=True)}
        elif not any(isinstance(label, str | _DATES) for label in labels.values()):
            labels = {name: label for name, label in labels.items() if name in ("id", "curve")}
    elif list(labels) == ["label"] and labels["label"] == position:
        labels = {}
    if all(isinstance(label, str | _DATES) for label in labels.values()):
        return " ".join(map(_text, labels.values())) or f"curve {position}"
    return ", ".join(
        _text(label) if isinstance(label, str | _DATES) else f"{name} {_text(label)}"
        for name, label in labels.items()
    )


def _axis(sample: Curves) -> tuple[Hashable, Mapping[Hashable, object]]:
    source = sample.source
    if not isinstance(source, xr.DataArray):
        return ("t" if source is None else source.columns.name or "t"), {}
    dim = source.dims[-1]
    if dim == "t" and RECIPE_ATTRIBUTE in source.attrs and not source[dim].attrs:
        period = json.loads(source.attrs[RECIPE_ATTRIBUTE])["recipe"]["period"]
        return f"hours into the {period}", {}
    return (source.encoding.get("along", dim) if dim == "t" else dim), source[dim].attrs


def abscissa(ax: Axes, curves: Curves) -> np.ndarray:
    """Title both axes, and give the x of each value of a curve. Channels stand side by side."""
    grid, source = curves.grid, curves.source
    if isinstance(source, xr.DataArray):
        name = None if source.name in ("value", "values") else source.name
        ax.set_ylabel(title_of(name, source.attrs))
    if grid.n_channels > 1:
        names = range(grid.n_channels) if grid.channels is None else grid.channels
        ax.set_xticks((np.arange(grid.n_channels) + 0.5) * grid.points, list(map(plain, names)))
        for edge in range(1, grid.n_channels):
            ax.axvline(edge * grid.points - 0.5, color="0.7", linewidth=0.8)
        return np.arange(grid.n_channels * grid.points)
    name, attributes = _axis(curves)
    ax.set_xlabel(title_of(name, attributes))
    if grid.labels is None:
        return np.arange(grid.points)
    if grid.labels.dtype.kind == "m":
        ax.set_xlabel(title_of(name, {**attributes, "units": "hours"}))
        return grid.labels / np.timedelta64(1, "h")
    if grid.calendar and grid.dates:
        ax.set_xlabel(f"{title_of(name, attributes)} ({plain(grid.calendar)} calendar)")
        return _model_dates(ax, grid.dates)
    if grid.labels.dtype.kind == "M":
        concise_dates(ax)
    if grid.labels.dtype.kind in "fiuM":
        return grid.labels
    room = _CHARACTERS_ON_AXIS // (2 + max(map(len, grid.labels)))
    ticks = np.arange(0, grid.points, -(-grid.points // int(np.clip(room, 1, 8))))
    ax.set_xticks(ticks, [plain(grid.labels[tick]) for tick in ticks])
    return np.arange(grid.points)


def concise_dates(ax: Axes) -> None:
    locator = date_ticks.AutoDateLocator(minticks=3, maxticks=9)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(date_ticks.ConciseDateFormatter(locator))


def _model_dates(ax: Axes, dates: GridDates) -> np.ndarray:
    """Put ticks for a climate model's dates on the x axis, and return each date's x in days.

    Ticks stand where the coarsest unit that changes often enough does so.
    """
    months = np.array([name[:3] for name in MONTHS])[dates.month - 1]
    clocks = [f"{seconds // 3600:02.0f}:{seconds // 60 % 60:02.0f}" for seconds in dates.clock]
    days = [f"{day} {month}" for day, month in zip(dates.day, months, strict=True)]
    units = [np.array(each, str) for each in ([""] * len(days), dates.year, months, days, clocks)]
    for level in range(1, len(units)):
        changes = np.any([unit[1:] != unit[:-1] for unit in units[: level + 1]], axis=0)
        if changes.sum() >= 3:
            break
    ticks = np.flatnonzero([True, *changes])
    ticks = ticks[:: -(-len(ticks) // _MAX_TICKS)]
    above = units[1 if level < 4 else 3][ticks] if level > 1 else units[0][ticks]
    names = [
        f"{own}\n{above[i]}".strip() if not i or above[i] != above[i - 1] else own
        for i, own in enumerate(units[level][ticks])
    ]
    x = (dates.elapsed - dates.elapsed[0]) / 86_400
    ax.set_xticks(x[ticks], names)
    return x
