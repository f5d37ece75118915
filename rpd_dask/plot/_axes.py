"""What the plots share."""

from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._chunked.execute import compute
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


def ungrouped(detector: Detector) -> Detector:
    """An unfitted copy, for a plot that draws one reference."""
    if detector.by is not None:
        raise InputError("This plot shows one reference. Select a group, and leave out by=.")
    return clone(detector)
