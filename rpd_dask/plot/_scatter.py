"""Plots with a point for each curve."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from sklearn.base import clone

from .._curves.labels import encode
from .._depths import any_depth
from .._errors import InputError
from .._outliers.magnitude_shape import MagnitudeShape
from .._outliers.mcd import squared_distances
from .._outliers.outliergram import Outliergram, parabola
from .._report.sampling import some
from .._text import listing
from ._axes import BLACK, BLUE, ORANGE, VERMILION, flat, legend, note_sample, plain, prepared

_MOST_POINTS = 5000


def depth_depth(
    classifier: Any, data: Any, labels: Any, pair: Any = None, *, ax: Axes | None = None
) -> Axes:
    """The depth-depth plot of a fitted classifier, with its boundary.

    ``labels`` is a coordinate's name, or a class for each curve. ``pair`` names the two classes
    to show; by default, the first two.
    """
    ax, sample = prepared(ax, (5, 4.8)), classifier._query_input(data)
    classes = pd.Index(classifier.classes_)
    chosen = sorted({0, 1} if pair is None else set(classes.get_indexer(pair)))
    if len(chosen) != 2 or chosen[0] < 0:
        raise InputError(f"pair= takes two of the classes {listing(classes)}.")
    codes = encode(flat(sample.labels(labels, "labels")), classes)
    (rows,), wanted = np.nonzero(np.isin(codes, chosen)), np.zeros(len(sample), bool)
    wanted[some(rows, _MOST_POINTS)] = True
    x, y = (flat(any_depth.score(classifier.depths_[k], sample.subset(wanted))) for k in chosen)
    for code, colour, marker in zip(chosen, (BLUE, ORANGE), "o^", strict=True):
        own = codes[wanted] == code
        ax.plot(
            x[own],
            y[own],
            marker,
            color=colour,
            markersize=3.5,
            alpha=0.6,
            label=f"class {plain(classes[code])}",
        )
    slopes = dict(
        zip(combinations(range(len(classes)), 2), getattr(classifier, "slopes_", ()), strict=False)
    )
    top = 1.05 * np.nanmax([x, y])
    ax.plot(
        [0, top],
        [0, top * slopes.get((chosen[0], chosen[1]), 1)],
        color=BLACK,
        linewidth=1.2,
        label="boundary",
    )
    names = [f"depth in class {plain(classes[code])}" for code in chosen]
    ax.set(xlim=(0, top), ylim=(0, top), aspect="equal", xlabel=names[0], ylabel=names[1])
    note_sample(ax, int(wanted.sum()), len(rows))
    legend(ax)
    return ax


def _flagged_scatter(ax: Axes, detector: Any, data: Any, x: str, y: str) -> None:
    flagged = flat(detector.fit_predict(data)) == -1
    indices = detector.indices(data)[[x, y]].compute()
    shown = 0
    for mask, colour, marker in ((~flagged, BLUE, "."), (flagged, VERMILION, "x")):
        rows = some(np.flatnonzero(mask), _MOST_POINTS)
        label = f"flagged ({mask.sum():,})" if mask is flagged else None
        points = flat(indices[x])[rows], flat(indices[y])[rows]
        ax.plot(*points, marker, color=colour, markersize=5, alpha=0.7, label=label)
        shown += len(rows)
    note_sample(ax, shown, len(flagged))


def outliergram(data: Any, detector: Outliergram | None = None, *, ax: Axes | None = None) -> Axes:
    """Band depth against the epigraph index. A copy of ``detector`` is fitted to the data."""
    ax, detector = prepared(ax), clone(detector or Outliergram())
    _flagged_scatter(ax, detector, data, "mei", "mbd")
    x = np.linspace(0, 1, 200)
    ax.plot(
        x, parabola(x, detector.n_curves_), color=BLACK, linewidth=1, label="curves that cross none"
    )
    ax.plot(
        x,
        parabola(x, detector.n_curves_) - detector.cutoff_,
        "--",
        color=BLACK,
        linewidth=1,
        label="cutoff",
    )
    ax.set(xlabel="modified epigraph index", ylabel="modified band depth", ylim=(0, None))
    legend(ax)
    return ax


def magnitude_shape(
    data: Any, detector: MagnitudeShape | None = None, *, ax: Axes | None = None
) -> Axes:
    """The MS-plot. A copy of ``detector`` is fitted to the data."""
    ax, detector = prepared(ax), clone(detector or MagnitudeShape())
    _flagged_scatter(ax, detector, data, "mo", "vo")
    angles, (*centre, xx, yy, _) = np.linspace(0, 2 * np.pi, 400), detector._ellipse
    centre = np.array(centre)[:, None]
    rays = np.array([np.cos(angles) * xx**0.5, np.sin(angles) * yy**0.5])
    outline = centre + rays * np.sqrt(
        detector.cutoff_ / squared_distances(centre + rays, detector._ellipse)
    )
    ax.plot(*outline, "--", color=BLACK, linewidth=1, label="cutoff")
    ax.set(xlabel="magnitude (MO)", ylabel="shape (VO)", ylim=(0, None))
    legend(ax)
    return ax
