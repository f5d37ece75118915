"""Plots of depth values."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.special import logit
from sklearn.utils.validation import check_is_fitted

from .._base.model import DepthLike, Model
from .._base.scorer import Threshold
from .._curves.conversion import with_hints
from .._curves.curves import Curves, CurvesLike
from .._curves.ids_and_dates import as_dates, date_coordinate
from .._dask.blocks import rows_at
from .._dask.sorting import SortedValues
from .._depth.projection import ProjectionDepth, running_depths
from .._errors import InputError
from .._io.arrays.dimensions import is_cftime
from .._outliers.thresholds import logit_mixture
from .._report.sampling import daily
from .._text import WEEKDAYS
from ._axes import (
    BLACK,
    BLUE,
    PALETTE,
    SKY,
    VERMILION,
    concise_dates,
    curve_name,
    flat,
    legend,
    note,
    plain,
    prepared,
)

_MAX_YEARS = 12
_YEAR_ONE = -719_162  # In days from 1970; matplotlib can name no earlier one.


def _threshold(detector: DepthLike | None) -> Threshold | None:
    """Return the threshold to draw, or None if the detector has no single one above zero.

    One line cannot stand for the thresholds of many groups.
    """
    if detector is None or not (model := Model(detector)).thresholds or model.groups.named:
        return None
    return model.thresholds[0] if model.thresholds[0].depth > 0 else None


def depth_density(
    depths: ArrayLike, detector: DepthLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw a histogram of the logit depths, with the fitted mixture and the threshold.

    Parameters
    ----------
    depths : array, Series, Dask array or DataArray
        The depth of each curve.
    detector : fitted detector, optional
        Its threshold is drawn, unless it has one for each group.
    ax : Axes, optional
        Where to draw; by default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> curves = rpd.datasets.simulate("D1", n=100, m=2)
    >>> detector = rpd.OutlierDetector().fit(curves)
    >>> rpd.plot.depth_density(detector.score_samples(curves), detector).get_xlabel()
    'logit depth'
    """
    ax, depths = prepared(ax), flat(depths)
    logits = logit(depths[(depths > 0) & (depths < 1)])
    heights, edges = np.histogram(
        logits, int(np.clip(len(logits) ** 0.5 * 2, 10, 120)), density=True
    )
    ax.stairs(heights, edges, fill=True, color=SKY, label=f"{len(logits):,} curves")
    if mixture := logit_mixture(SortedValues.from_values(depths)):
        x = np.linspace(edges[0], edges[-1], 400)
        name = ("one Gaussian", "two Gaussians")[len(mixture.means) - 1]
        ax.plot(x, np.exp(mixture.log_density(x)), color=BLACK, label=f"best fit: {name}")
    if chosen := _threshold(detector):
        threshold = chosen.depth
        label = f"{chosen.rule} threshold: {(depths < threshold).sum():,} flagged"
        ax.axvline(logit(threshold), color=VERMILION, linestyle="--", label=label)
        ticks = np.unique(logits[logits < logit(threshold)].round(2))
        ax.plot(ticks, 0 * ticks + 0.03, "|", color=VERMILION, transform=ax.get_xaxis_transform())
    ax.set(xlabel="logit depth", ylabel="density")
    legend(ax)
    return ax


def _by_day(ax: Axes, depths: ArrayLike, dates: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    if dates is None and isinstance(depths, pd.Series):
        named = "date" in depths.index.names
        dates = depths.index.get_level_values("date") if named else depths.index
    elif dates is None and isinstance(depths, xr.DataArray):
        dated = [name for name, coordinate in depths.coords.items() if coordinate.dtype.kind == "M"]
        name = date_coordinate(depths.coords) or next(iter(dated), None)
        dates = None if name is None else depths[name].broadcast_like(depths)
    if isinstance(getattr(dates, "dtype", None), pd.DatetimeTZDtype):
        dates = pd.DatetimeIndex(dates).tz_localize(None)
    stamps = np.empty(0) if dates is None else flat(dates)
    stamps = as_dates(stamps) if is_cftime(stamps) else stamps
    if stamps.dtype.kind != "M":
        raise InputError("These depths have no dates. Pass dates=, with one for each curve.")
    values = flat(depths)
    if len(stamps) != len(values):
        raise InputError(
            f"There are {len(values)} depths and {len(stamps)} dates. Give one for each."
        )
    days, least = daily(stamps, values)
    if len(days) < np.isfinite(values).sum():
        note(ax, f"Least depth on each day, of {len(values):,} curves")
    return days, least


def depth_over_time(
    depths: ArrayLike,
    detector: DepthLike | None = None,
    *,
    dates: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the least depth on each date, with the threshold.

    Parameters
    ----------
    depths : array, Series, Dask array or DataArray
        The depth of each curve.
    detector : fitted detector, optional
        Its threshold is drawn, unless it has one for each group.
    dates : array-like, optional
        A date for each curve; by default, from the labels of ``depths``.
    ax : Axes, optional
        Where to draw; by default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> curves = rpd.datasets.bike_network(n_stations=2, n_days=100, n_faults=1)
    >>> ax = rpd.plot.depth_over_time(rpd.depth(curves))
    >>> ax.get_title("right")
    'Least depth on each day, of 200 curves'
    """
    ax = prepared(ax, (7.5, 3.2))
    days, least = _by_day(ax, depths, dates)
    ax.plot(days, least, ".", color=BLUE, markersize=4)
    if chosen := _threshold(detector):
        threshold = chosen.depth
        ax.axhline(threshold, color=VERMILION, linestyle="--", linewidth=1, label="threshold")
        ax.plot(
            days[least < threshold], least[least < threshold], "X", color=VERMILION, label="flagged"
        )
        legend(ax)
    ax.set_xlim(left=max(ax.get_xlim()[0], _YEAR_ONE))  # Where a model's years may start.
    concise_dates(ax)
    ax.set_ylabel("depth")
    return ax


def calendar(depths: ArrayLike, *, dates: ArrayLike | None = None, ax: Axes | None = None) -> Axes:
    """Draw depth as a calendar, a row of weeks for each of the latest 12 years. Dark days are odd.

    Parameters
    ----------
    depths : array, Series, Dask array or DataArray
        The depth of each curve.
    dates : array-like, optional
        A date for each curve; by default, from the labels of ``depths``.
    ax : Axes, optional
        Where to draw; by default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> curves = rpd.datasets.bike_network(n_stations=2, n_days=100, n_faults=1)
    >>> ax = rpd.plot.calendar(rpd.depth(curves))
    >>> ax.get_yticklabels()[0].get_text()
    '2024  Mon'
    """
    ax = prepared(ax)
    days, least = _by_day(ax, depths, dates)
    stamps = pd.DatetimeIndex(days)
    years = np.unique(stamps.year)[-_MAX_YEARS:]
    if not (kept := stamps.year >= years[0]).all():
        note(ax, f"Least depth on each day, from {years[0]} on")
    stamps, image = stamps[kept], np.full((8 * len(years) - 1, 54), np.nan)
    weeks = (stamps.day_of_year.to_numpy() - stamps.day_of_week.to_numpy() + 5) // 7
    image[8 * np.searchsorted(years, stamps.year) + stamps.day_of_week, weeks] = least[kept]
    mesh = ax.pcolormesh(image, cmap="viridis", edgecolors="white", linewidth=0.4)
    labels = [
        f"{year}  {WEEKDAYS[0][:3]}" if day == 0 else WEEKDAYS[day][:3]
        for year in years
        for day in (0, 5)
    ]
    ax.set_yticks([8 * i + day + 0.5 for i in range(len(years)) for day in (0, 5)], labels)
    months = pd.date_range("2001", periods=12, freq="MS")
    ax.set_xticks(months.day_of_year / 7 + 2.5, months.strftime("%b"))
    ax.set(ylim=(len(image), 0), aspect="equal")
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0, labelsize="small")
    ax.figure.colorbar(mesh, cax=ax.inset_axes((1.02, 0, 0.02, 1)), label="depth")
    return ax


def convergence(
    data: CurvesLike,
    model: DepthLike | None = None,
    which: Sequence[int] | None = None,
    *,
    ax: Axes | None = None,
    dim: Hashable | None = None,
) -> Axes:
    """Draw the depth of a few curves as directions are added, up to the model's own number.

    Parameters
    ----------
    data : array, DataFrame, Dask array, DataArray or path
        One curve a row.
    model : fitted estimator, optional
        A :class:`ProjectionDepth`, or a detector on one. By default one is fitted to the data.
    which : sequence of int, optional
        Positions in ``data``; by default the deepest curve, a middling one and the least deep.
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
    >>> curves = rpd.datasets.simulate("D1", n=100, m=2)
    >>> ax = rpd.plot.convergence(curves)
    >>> [text.get_text() for text in ax.get_legend().texts]
    ['deepest', 'middling', 'least deep']
    """
    data = with_hints(data, dim)
    fitted = Model(ProjectionDepth().fit(data) if model is None else model)
    check_is_fitted(fitted.estimator)
    depth = fitted.innermost
    if fitted.groups.named or not isinstance(depth, ProjectionDepth):
        raise InputError(f"Convergence is of one ProjectionDepth, not of {fitted.estimator!r}.")
    ax, sample, which = prepared(ax), fitted.query(data), [] if which is None else list(which)
    names = [plain(curve_name(sample, position)) for position in which]
    if not which:
        depths = flat(fitted.score(sample))
        order = np.argsort(depths)[: np.isfinite(depths).sum()]
        which, names = list(order[[-1, len(order) // 2, 0]]), ["deepest", "middling", "least deep"]
    rows = rows_at(sample.values, which)
    running = running_depths(depth, fitted.transformed(Curves.from_matrix(rows, sample.grid)))
    counts = np.unique(np.geomspace(1, running.shape[1], 400).round().astype(int))
    for i, (name, row) in enumerate(zip(names, running, strict=True)):
        ax.plot(
            counts,
            row[counts - 1],
            color=PALETTE[i % 7],
            drawstyle="steps-post",
            label=name,
        )
    ax.set(xscale="log", xlabel="directions (M)", ylabel="depth", ylim=(0, None))
    legend(ax)
    return ax
