"""Plots with a point for each curve."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from sklearn.utils.validation import check_is_fitted

from .._analysis.classifiers import DepthClassifier
from .._base.model import Model
from .._curves.conversion import with_hints
from .._curves.curves import CurvesLike, Labels
from .._curves.grouping import labels_from
from .._curves.labels import encode
from .._errors import InputError
from .._outliers.magnitude_shape import MagnitudeShape, cutoff_outline
from .._outliers.outliergram import Outliergram, parabola
from .._report.sampling import subsample
from .._text import format_names
from ._axes import (
    BLACK,
    BLUE,
    ORANGE,
    VERMILION,
    flat,
    legend,
    note_sample,
    plain,
    prepared,
    ungrouped,
)

_MAX_POINTS = 5000


def depth_depth(
    classifier: DepthClassifier,
    data: CurvesLike,
    labels: Labels,
    pair: Sequence[Hashable] | None = None,
    *,
    ax: Axes | None = None,
    dim: Hashable | None = None,
) -> Axes:
    """Draw the depth-depth plot of a classifier, with its boundary.

    Parameters
    ----------
    classifier : fitted DDClassifier or MaxDepthClassifier
        Gives the depths and the boundary.
    data : array, DataFrame, Dask array, DataArray or path
        One curve a row.
    labels : str or array-like
        A coordinate's name, or a class for each curve.
    pair : two classes, optional
        Those to show; by default, the first two.
    ax : Axes, optional
        Where to draw; by default, a new figure.
    dim : str or int, optional
        The dimension that each curve runs along.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> curves = rpd.datasets.simulate("C1", n=100)
    >>> classifier = rpd.DDClassifier().fit(curves, "label")
    >>> rpd.plot.depth_depth(classifier, curves, "label").get_xlabel()
    'depth in class 0'
    """
    check_is_fitted(classifier)
    models = [Model(depth) for depth in classifier.depths_]
    ax, sample = (
        prepared(ax, (5, 4.8)),
        models[0].query(with_hints(with_hints(data, dim), classifier.dim)),
    )
    classes = pd.Index(classifier.classes_)
    chosen = sorted({0, 1} if pair is None else set(classes.get_indexer(pair)))
    if len(chosen) != 2 or chosen[0] < 0:
        raise InputError(f"pair= takes two of the classes {format_names(classes)}.")
    codes = encode(flat(labels_from(sample, labels, "labels")), classes)
    (rows,), wanted = np.nonzero(np.isin(codes, chosen)), np.zeros(len(sample), bool)
    wanted[subsample(rows, _MAX_POINTS)] = True
    x, y = (flat(models[k].score(sample.subset(wanted))) for k in chosen)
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


def _flagged_scatter(
    ax: Axes, detector: Outliergram | MagnitudeShape, data: CurvesLike, x: str, y: str
) -> None:
    sample = Model(detector).prepare(data)
    flagged = np.asarray(Model(detector).fit_flag(sample))
    indices = detector.indices(sample)[[x, y]].compute()
    shown = 0
    for mask, colour, marker in ((~flagged, BLUE, "."), (flagged, VERMILION, "x")):
        rows = subsample(np.flatnonzero(mask), _MAX_POINTS)
        label = f"flagged ({mask.sum():,})" if mask is flagged else None
        points = flat(indices[x])[rows], flat(indices[y])[rows]
        ax.plot(*points, marker, color=colour, markersize=5, alpha=0.7, label=label)
        shown += len(rows)
    note_sample(ax, shown, len(flagged))


def outliergram(
    data: CurvesLike,
    detector: Outliergram | None = None,
    *,
    ax: Axes | None = None,
    dim: Hashable | None = None,
) -> Axes:
    """Draw band depth against the epigraph index.

    Parameters
    ----------
    data : array, DataFrame, Dask array, DataArray or path
        One curve a row.
    detector : Outliergram, optional
        A copy of it is fitted to the data.
    ax : Axes, optional
        Where to draw; by default, a new figure.
    dim : str or int, optional
        The dimension that each curve runs along.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> curves = rpd.datasets.simulate("D4", n=100, m=2)
    >>> rpd.plot.outliergram(curves).get_ylabel()
    'modified band depth'
    """
    ax, detector = prepared(ax), ungrouped(detector or Outliergram())
    _flagged_scatter(ax, detector, with_hints(data, dim), "mei", "mbd")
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
    data: CurvesLike,
    detector: MagnitudeShape | None = None,
    *,
    ax: Axes | None = None,
    dim: Hashable | None = None,
) -> Axes:
    """Draw the MS-plot: how far each curve lies out, against how much that varies along it.

    Parameters
    ----------
    data : array, DataFrame, Dask array, DataArray or path
        One curve a row.
    detector : MagnitudeShape, optional
        A copy of it is fitted to the data.
    ax : Axes, optional
        Where to draw; by default, a new figure.
    dim : str or int, optional
        The dimension that each curve runs along.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> curves = rpd.datasets.simulate("D3", n=100, m=2)
    >>> rpd.plot.magnitude_shape(curves).get_ylabel()
    'shape (VO)'
    """
    ax, detector = prepared(ax), ungrouped(detector or MagnitudeShape())
    _flagged_scatter(ax, detector, with_hints(data, dim), "mo", "vo")
    ax.plot(*cutoff_outline(detector), "--", color=BLACK, linewidth=1, label="cutoff")
    ax.set(xlabel="magnitude (MO)", ylabel="shape (VO)", ylim=(0, None))
    legend(ax)
    return ax
