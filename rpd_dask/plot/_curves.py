"""Plots of the curves themselves."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._base.model import DepthLike, Model
from .._curves.conversion import as_curves, with_hints
from .._curves.curves import Curves, CurvesLike, Labels
from .._curves.grouping import labels_from
from .._curves.labels import factorize, group_indices
from .._curves.measured import rows_with_gaps
from .._dask.blocks import rows_at
from .._dask.execution import compute
from .._depth.default_depth import LOCATION_U, clone_depth
from .._depth.grouped import GroupedDepth
from .._depth.projection import ProjectionDepth
from .._errors import InputError, TooFewCurvesError
from .._outliers.boxplot import FunctionalBoxplot, fences
from .._report.sampling import bands, sample_size, subsample
from ._axes import (
    BLACK,
    BLUE,
    PALETTE,
    VERMILION,
    abscissa,
    curve_name,
    flat,
    legend,
    note,
    note_sample,
    plain,
    prepared,
    ungrouped,
)

_MAX_GROUPS = 21  # Seven colours in three dashes.


def _draw(
    ax: Axes, x: np.ndarray, rows: np.ndarray, colours: Iterable[ColorType], **style: Any
) -> None:
    for row, colour in zip(rows, colours, strict=False):
        ax.plot(x, row, color=colour, **style)
        style.pop("label", None)


def curves(
    data: CurvesLike,
    depths: ArrayLike | None = None,
    *,
    ax: Axes | None = None,
    channel: Hashable | None = None,
    most: int = 500,
    dim: Hashable | None = None,
) -> Axes:
    """Draw curves coloured by depth, with the deepest and the band that holds the deeper half.

    Parameters
    ----------
    data : array, DataFrame, Dask array, DataArray or path
        One curve a row.
    depths : array-like, optional
        The depth of each curve; by default, projection depth. Curves with gaps are left out.
    ax : Axes, optional
        Where to draw; by default, a new figure.
    channel : str or int, optional
        As for :class:`ProjectionDepth`.
    most : int, default 500
        Beyond this many curves, a random sample is drawn, together with the least deep.
    dim : str or int, optional
        The dimension that each curve runs along.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> curves = rpd.datasets.bike_network(n_stations=2, n_days=100, n_faults=1)
    >>> ax = rpd.plot.curves(curves)
    >>> [text.get_text() for text in ax.get_legend().texts]
    ['band of the deeper half', 'median (deepest curve)']
    """
    ax, sample = prepared(ax), as_curves(with_hints(data, dim), channel=channel)
    depths = _default_depths(sample) if depths is None else flat(sample.labels(depths, "depths"))
    (scored,) = np.nonzero(~np.isnan(depths))
    lowest = scored[np.argsort(depths[scored])[: max(1, most // 50)]]
    shown = np.union1d(subsample(scored, most), [*lowest, np.nanargmax(depths)])
    shown = shown[np.argsort(depths[shown])]
    x, rows = abscissa(ax, sample), rows_with_gaps(sample, shown)
    colours = ScalarMappable(Normalize(depths[shown[0]], depths[shown[-1]]), colormaps["viridis"])
    _draw(ax, x, rows, colours.to_rgba(depths[shown]), linewidth=0.6, alpha=0.6)
    central = rows[depths[shown] >= np.median(depths[scored])]
    edges = np.fmin.reduce(central), np.fmax.reduce(central)
    _draw(
        ax,
        x,
        np.array(edges),
        [BLACK] * 2,
        linestyle="--",
        linewidth=1.2,
        label="band of the deeper half",
    )
    ax.plot(x, rows[-1], color=VERMILION, linewidth=2.5, label="median (deepest curve)")
    ax.figure.colorbar(colours, ax=ax, label="depth")
    note_sample(ax, len(shown), len(scored))
    legend(ax)
    return ax


def outlier(
    data: CurvesLike,
    model: DepthLike,
    which: int | Mapping[Hashable, object] | None = None,
    *,
    ax: Axes | None = None,
    groups: Labels | None = None,
    dim: Hashable | None = None,
) -> Axes:
    """Draw one curve against the usual bands, over bars that show what makes it odd.

    A :class:`MultiViewDetector` gives the curve that it expected, in place of the bands.

    Parameters
    ----------
    data : array, DataFrame, Dask array, DataArray or path
        One curve a row.
    model : fitted estimator
        One that has ``explain``.
    which : int or dict, optional
        A position in ``data``, or labels such as ``{"lat": 50, "lon": 14}``, for which the
        nearest number or date serves. By default, the least deep curve.
    ax : Axes, optional
        Where to draw; by default, a new figure.
    groups : array-like, optional
        A label for each curve, if the model was fitted with ``groups=``.
    dim : str or int, optional
        The dimension that each curve runs along.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> curves = rpd.datasets.simulate("D4", n=100, m=2)
    >>> ax = rpd.plot.outlier(curves, rpd.OutlierDetector().fit(curves), 49)
    >>> [text.get_text() for text in ax.get_legend().texts]
    ['90% of the curves', '50%', 'curve 49']
    """
    check_is_fitted(model)
    fitted = Model(model)
    ax, sample = prepared(ax), fitted.query(with_hints(data, dim))
    if which is None:
        which = int(np.nanargmin(flat(fitted.score(sample, groups))))
    elif isinstance(which, Mapping):
        which = _position_of(sample, which)
    codes = flat(fitted.groups.codes(sample, groups))
    if codes[which] < 0:
        raise InputError(f"The group of {sample.describe(which)} was not fitted.")
    peers, wanted = np.flatnonzero(codes == codes[which]), np.zeros(len(sample), bool)
    wanted[which] = True
    why = fitted.explain(sample, groups, wanted=wanted)
    shares, expected, view = compute("Explaining", why.contribution, why.expected, why.view)
    x, name = abscissa(ax, sample), curve_name(sample, which)
    if expected is None:
        drawn = subsample(peers, sample_size(sample.values.shape[1], 2000))
        _bands(ax, x, rows_at(sample.values, drawn))
        note_sample(ax, len(drawn), len(peers))
    else:
        ax.plot(x, expected[0], "--", color=BLUE, linewidth=1.5, label="expected")
        if not np.isnan(view[0]):
            note(ax, f"Oddest in the {why.view_names[int(view[0])]} view")
    (row,) = rows_with_gaps(sample, [which % len(sample)])
    ax.plot(x, row, color=VERMILION, linewidth=2, label=plain(name))
    legend(ax, loc="upper left", ncols=3, columnspacing=1)
    _share_strip(ax, x, np.where(np.isnan(row), 0, shares[0]))
    return ax


def _position_of(sample: Curves, wanted: Mapping[Hashable, object]) -> int:
    rows = np.arange(len(sample))
    for name, value in wanted.items():
        labels = flat(sample.labels(str(name), "which"))[rows]
        if labels.dtype.kind in "fM":
            apart = np.abs(labels - np.array(value, labels.dtype))
            rows = rows[apart == np.nanmin(apart)]
        elif not len(rows := rows[labels == value]):
            raise InputError(f"No curve has {name} = {value!r} and the labels before it.")
    return int(rows[0])


def _bands(ax: Axes, x: np.ndarray, rows: np.ndarray) -> None:
    low, lower, _, upper, high = bands(rows)
    ax.fill_between(x, low, high, color=BLUE, alpha=0.14, linewidth=0, label="90% of the curves")
    ax.fill_between(x, lower, upper, color=BLUE, alpha=0.25, linewidth=0, label="50%")


def _share_strip(ax: Axes, x: np.ndarray, shares: np.ndarray) -> None:
    """Draw each point's contribution as a bar at the bottom of the axes, on a scale of its own."""
    low, high = ax.get_ylim()
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])
    ax.set_ylim(low - 0.45 * (high - low), high + 0.12 * (high - low))  # And room for the legend.
    strip = ax.inset_axes((0, 0, 1, 0.26), sharex=ax)
    colours = [VERMILION if share == shares.max() else "0.6" for share in shares]
    strip.bar(x, shares, 0.8 * np.abs(np.diff(x)).min() if len(x) > 1 else 0.8, color=colours)
    strip.axhline(0, color="0.4", linewidth=0.6)
    strip.spines[["top", "right"]].set_visible(False)
    strip.tick_params(labelbottom=False, labelsize="small")
    strip.set_ylabel("contribution", fontsize="small")


def deepest_by_group(
    data: CurvesLike,
    by: Labels,
    depth: DepthLike | None = None,
    *,
    ax: Axes | None = None,
    dim: Hashable | None = None,
) -> Axes:
    """Draw the deepest curve of each group; of the 21 largest, if there are more.

    Parameters
    ----------
    data : array, DataFrame, Dask array, DataArray or path
        One curve a row.
    by : str or array-like
        A coordinate's name, or a label for each curve.
    depth : depth estimator, optional
        By default :class:`ProjectionDepth` with ``u=0.5``.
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
    >>> curves = rpd.datasets.bike_network(n_stations=2, n_days=100, n_faults=1)
    >>> ax = rpd.plot.deepest_by_group(curves, "id")
    >>> [text.get_text() for text in ax.get_legend().texts]
    ['S001', 'S002']
    """
    model = Model(GroupedDepth(clone_depth(depth, u=LOCATION_U).estimator))
    ax, sample = prepared(ax), model.prepare(with_hints(data, dim))
    codes, names = factorize(labels_from(sample, by, "by"))
    largest = np.sort(np.argsort(-np.bincount(codes[codes >= 0]), kind="stable")[:_MAX_GROUPS])
    kept = np.isin(codes, largest)
    subset = sample.subset(kept)
    depths = model.fit_score(subset, names[codes[kept]])
    fitted = [
        (k, rows)
        for k, rows in enumerate(group_indices(codes[kept], len(names)))
        if np.isfinite(depths[rows]).any()
    ]
    best = rows_at(subset.values, [rows[np.nanargmax(depths[rows])] for _, rows in fitted])
    x = abscissa(ax, sample)
    for i, ((code, _), row) in enumerate(zip(fitted, best, strict=True)):
        ax.plot(x, row, ("-", "--", ":")[i // 7], color=PALETTE[i % 7], label=plain(names[code]))
    if len(fitted) < len(names):
        note(ax, f"{len(fitted)} of {len(names):,} groups")
    legend(ax)
    return ax


def boxplot(
    data: CurvesLike,
    detector: FunctionalBoxplot | None = None,
    *,
    ax: Axes | None = None,
    most: int = 100,
    dim: Hashable | None = None,
) -> Axes:
    """Draw the functional boxplot: median, central band, fences and flagged curves.

    Parameters
    ----------
    data : array, DataFrame, Dask array, DataArray or path
        One curve a row.
    detector : FunctionalBoxplot, optional
        A copy of it is fitted to the data.
    ax : Axes, optional
        Where to draw; by default, a new figure.
    most : int, default 100
        The most flagged curves to draw.
    dim : str or int, optional
        The dimension that each curve runs along.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> curves = rpd.datasets.simulate("D1", n=100, m=2)
    >>> ax = rpd.plot.boxplot(curves)
    >>> [text.get_text() for text in ax.get_legend().texts]
    ['deeper half', 'fences', 'median', 'flagged (2)']
    """
    detector = ungrouped(detector or FunctionalBoxplot())
    ax, sample = prepared(ax), Model(detector).prepare(with_hints(data, dim))
    x, flagged = abscissa(ax, sample), np.flatnonzero(np.asarray(Model(detector).fit_flag(sample)))
    ax.fill_between(
        x, detector.lower_, detector.upper_, color=BLUE, alpha=0.3, linewidth=0, label="deeper half"
    )
    _draw(ax, x, fences(detector), [BLUE] * 2, linestyle="--", linewidth=1, label="fences")
    ax.plot(x, detector.median_, color=BLACK, linewidth=2, label="median")
    rows = rows_with_gaps(sample, subsample(flagged, most))
    _draw(ax, x, rows, [VERMILION] * len(rows), linewidth=0.8, label=f"flagged ({len(flagged):,})")
    if len(rows) < len(flagged):
        note(ax, f"Sample of {len(rows):,} of the flagged curves")
    legend(ax)
    return ax


def _default_depths(sample: Curves) -> np.ndarray:
    """Return projection depths, leaving out curves with gaps unless hardly any others are left."""
    try:
        return Model(ProjectionDepth(missing="omit")).fit_score(sample)
    except TooFewCurvesError:
        return Model(ProjectionDepth(missing="impute")).fit_score(sample)
