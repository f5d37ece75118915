"""What the plots share."""

from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._chunked.execute import compute
from .._curves.curves import Curves
from .._errors import InputError
from .._outliers.by_group import DetectorByGroup

Detector = TypeVar("Detector", bound=DetectorByGroup)

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, VERMILION, SKY, BLACK = "#0072B2", "#E69F00", "#D55E00", "#56B4E9", "#000000"
PALETTE = (BLUE, ORANGE, "#009E73", VERMILION, "#CC79A7", SKY, BLACK)


def prepared(ax: Axes | None, size: tuple[float, float] = (7.5, 4)) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(label: object) -> str:
    """Users' text stays text: matplotlib would typeset $...$, and hide a leading underscore."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def note(ax: Axes, text: str) -> None:
    ax.set_title(text, loc="right", fontsize="small", color="0.4")


def note_sample(ax: Axes, shown: int, total: int) -> None:
    if shown < total:
        note(ax, f"Sample of {shown:,} of {total:,} curves")


def legend(ax: Axes, **placement: Any) -> None:
    ax.legend(frameon=True, framealpha=0.85, edgecolor="none", fontsize="small", **placement)


def flat(values: ArrayLike) -> np.ndarray:
    """One value for each curve, computed."""
    return np.asarray(compute("Reading", values)[0]).ravel()


def abscissa(ax: Axes, curves: Curves) -> np.ndarray:
    """The x of each value of a curve. Channels stand side by side."""
    grid = curves.grid
    if grid.n_channels > 1:
        names = range(grid.n_channels) if grid.channels is None else grid.channels
        ax.set_xticks((np.arange(grid.n_channels) + 0.5) * grid.points, list(map(plain, names)))
        for edge in range(1, grid.n_channels):
            ax.axvline(edge * grid.points - 0.5, color="0.7", linewidth=0.8)
        return np.arange(grid.n_channels * grid.points)
    ax.set_xlabel("t")
    if grid.labels is None:
        return np.arange(grid.points)
    if grid.labels.dtype.kind == "m":
        ax.set_xlabel("hours")
        return grid.labels / np.timedelta64(1, "h")
    if grid.labels.dtype.kind in "fiuM":
        return grid.labels
    ticks = np.arange(0, grid.points, -(-grid.points // 8))
    ax.set_xticks(ticks, [plain(grid.labels[tick]) for tick in ticks])
    return np.arange(grid.points)


def ungrouped(detector: Detector) -> Detector:
    """An unfitted copy, for a plot that draws one reference."""
    if detector.by is not None:
        raise InputError("This plot shows one reference. Select a group, and leave out by=.")
    return clone(detector)
