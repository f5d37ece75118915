"""The typical curve, as the deepest one, the trimmed mean or the median; and the typical range."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Hashable, Mapping
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from .._base.groupby import fit_groups
from .._base.model import DepthLike, Model
from .._base.scorer import DirectionPools
from .._curves.conversion import with_hints
from .._curves.curves import Curves, CurvesLike, Labels, OneCurve, SomeCurves
from .._curves.grouping import GroupCodes, labels_from
from .._dask.blocks import reduce_blocks, rows_at, take_rows
from .._dask.execution import compute
from .._dask.resources import Result
from .._depth.default_depth import LOCATION_U, clone_depth
from .._errors import SkippedGroupWarning, ignore_skipped_groups
from .._text import format_names
from .._validation import check_number

Summary = Callable[[Model, Curves, np.ndarray], Result]  # Of a fitted depth, curves and depths.


def _prepared(
    curves: CurvesLike, depth: DepthLike | None, dim: Hashable | None
) -> tuple[Model, Curves]:
    model = clone_depth(depth, u=LOCATION_U)
    return model, model.prepare(with_hints(curves, dim))


def _fit_and_summarize(
    template: Model, summarize: Summary[Result], curves: Curves, pools: DirectionPools
) -> Result:
    model = clone_depth(template.estimator)
    return summarize(model, curves, model.fit_score(curves))


def _by_group(
    summarize: Summary[Result], model: Model, sample: Curves, by: Labels
) -> tuple[GroupCodes, dict[Hashable, Result]]:
    """Fit the depth to each group. Return the groups, and the summary of each that it fits."""
    grouping = GroupCodes.from_labels(labels_from(sample, by, "by"))
    model.check_reference(sample)
    with ignore_skipped_groups():
        fit = partial(_fit_and_summarize, model, summarize)
        fitted = fit_groups(fit, sample, grouping)
    summaries = fitted.fits
    if fitted.skipped:
        reason = next(iter(fitted.skipped.values()))
        message = (
            f"The groups {format_names(fitted.skipped)} cannot be fitted, and get NaN. {reason}"
        )
        warnings.warn(message, SkippedGroupWarning, stacklevel=3)
    name = by if isinstance(by, str) else getattr(by, "name", None)
    if not isinstance(name, str) or name in sample.template().dims[len(sample.shape) :]:
        name = "group"
    return GroupCodes(grouping.names.rename(name), grouping.codes), summaries


def _stacked(arrays: Mapping[Hashable, np.ndarray], names: pd.Index) -> np.ndarray:
    """Return the arrays of these groups in order, with NaN for a group that has none."""
    blank = np.full_like(next(iter(arrays.values())), np.nan)
    return np.array([arrays.get(name, blank) for name in names])


def _typical(
    summarize: Summary[np.ndarray], name: str, model: Model, sample: Curves, by: Labels | None
) -> OneCurve | SomeCurves:
    if by is None:
        return sample.one_curve(summarize(model, sample, model.fit_score(sample)), name)
    grouping, rows = _by_group(summarize, model, sample, by)
    return sample.several_curves(_stacked(rows, grouping.names), grouping.names, name)


def _deepest_mask(depths: np.ndarray, count: int) -> np.ndarray:
    """Return the mask of this many curves, from the deepest down."""
    kept = np.zeros(len(depths), bool)
    kept[np.argsort(-depths, kind="stable")[:count]] = True
    return kept


def _deepest(model: Model, curves: Curves, depths: np.ndarray) -> tuple[int, np.ndarray]:
    position = int(np.nanargmax(depths))
    return position, rows_at(curves.values, [position])[0]


def _trimmed_mean(trim: float, model: Model, curves: Curves, depths: np.ndarray) -> np.ndarray:
    values = model.filled(curves) if model.imputes else curves.values
    n = int(np.isfinite(depths).sum())
    kept = take_rows(values, _deepest_mask(depths, n - math.floor(round(trim * n, 9))))
    return compute("Averaging", kept.mean(axis=0, dtype=np.float64))[0]


def _envelope(share: float, model: Model, curves: Curves, depths: np.ndarray) -> np.ndarray:
    count = max(1, math.ceil(round(share * np.isfinite(depths).sum(), 9)))
    kept = take_rows(curves.values, _deepest_mask(depths, count))
    return reduce_blocks("Finding the envelope", _envelope_of_block, _joined_envelopes, kept)


def _envelope_of_block(block: np.ndarray, start: int = 0) -> np.ndarray:
    """Return the least and the greatest reading at each point, or NaN where there is none."""
    readings = np.where(np.isfinite(block), block, np.float64(np.nan))
    return np.array([np.fmin.reduce(readings), np.fmax.reduce(readings)])


def _joined_envelopes(envelopes: list[np.ndarray]) -> np.ndarray:
    return _envelope_of_block(np.concatenate(envelopes))


def deepest(
    curves: CurvesLike,
    depth: DepthLike | None = None,
    *,
    dim: Hashable | None = None,
    by: Labels | None = None,
) -> OneCurve | SomeCurves:
    """Return the sample curve of greatest depth; the first, if several tie.

    Parameters
    ----------
    curves : array, DataFrame, Dask array, DataArray or path
        One curve a row.
    depth : depth estimator, optional
        By default :class:`ProjectionDepth` with ``u=0.5``.
    dim : str or int, optional
        The dimension that each curve runs along, as for :class:`ProjectionDepth`.
    by : str, list of str or array-like, optional
        One or several keys, as for :class:`GroupedDepth`; or a label for each curve. Each group
        is then its own reference, and the result has a row for each, in sorted order.

    Returns
    -------
    array, Series, DataFrame or DataArray
        The curve, with its labels.

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> rpd.deepest([[0, 0], [1, 2], [5, 5]], rpd.ModifiedBandDepth())
    array([1., 2.])
    """
    model, sample = _prepared(curves, depth, dim)
    if by is not None:
        return _deepest_by_group(model, sample, by)
    position, row = _deepest(model, sample, model.fit_score(sample))
    labels = sample.labels_at(position)
    curve = sample.one_curve(row, next(iter(labels.values()), None))
    if isinstance(curve, xr.DataArray):
        labels = {name: value for name, value in labels.items() if not isinstance(value, tuple)}
        return curve.assign_coords(labels).rename(sample.template().name)
    return curve


def _deepest_by_group(model: Model, sample: Curves, by: Labels) -> SomeCurves:
    grouping, deepest_curves = _by_group(_deepest, model, sample, by)
    names = grouping.names
    rows = _stacked({name: row for name, (_, row) in deepest_curves.items()}, names)
    result = sample.several_curves(rows, names, sample.template().name)
    if not isinstance(result, xr.DataArray):
        return result
    positions = {
        name: members[deepest_curves[name][0]]
        for name, members in zip(names, grouping.places, strict=True)
        if name in deepest_curves
    }
    labels = _labels_at(
        sample, pd.Series(list(positions.values()), names[names.isin(list(positions))])
    )
    return result.assign_coords(labels.reindex({names.name: names}).coords)


def _labels_at(sample: Curves, positions: pd.Series) -> xr.Dataset:
    """Return the coordinates of the curves at these positions, along the Series' own index."""
    source = sample.template()
    along = positions.index.name
    places = np.unravel_index(positions.to_numpy(), sample.shape)
    indexers = {
        dim: xr.Variable(along, place) for dim, place in zip(source.dims, places, strict=False)
    }
    labels = xr.Dataset(coords={along: positions.index})
    for name in set(sample.coordinates()) & set(source.coords) - {along}:
        if not isinstance(source.indexes.get(name), pd.MultiIndex):
            chosen = source[name].variable.isel(indexers, missing_dims="ignore")
            labels.coords[name] = chosen.to_base_variable().compute()
    return labels


def trimmed_mean(
    curves: CurvesLike,
    depth: DepthLike | None = None,
    *,
    trim: float = 0.2,
    dim: Hashable | None = None,
    by: Labels | None = None,
) -> OneCurve | SomeCurves:
    """Return the mean curve, without the curves that are least deep.

    Parameters
    ----------
    curves : array, DataFrame, Dask array, DataArray or path
        One curve a row.
    depth : depth estimator, optional
        By default :class:`ProjectionDepth` with ``u=0.5``.
    trim : float in [0, 1), default 0.2
        The share of the curves to leave out.
    dim : str or int, optional
        The dimension that each curve runs along, as for :class:`ProjectionDepth`.
    by : str, list of str or array-like, optional
        One or several keys, as for :class:`GroupedDepth`; or a label for each curve. Each group
        is then its own reference, and the result has a row for each, in sorted order.

    Returns
    -------
    array, Series, DataFrame or DataArray
        A curve on the input's grid.

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> rpd.trimmed_mean([[0, 1], [1, 0], [1, 2], [2, 1], [90, 90]])
    array([1., 1.])
    """
    check_number("trim", trim, 0, 1)
    return _typical(
        partial(_trimmed_mean, trim), "trimmed_mean", *_prepared(curves, depth, dim), by
    )


def median(
    curves: CurvesLike,
    depth: DepthLike | None = None,
    *,
    dim: Hashable | None = None,
    by: Labels | None = None,
) -> OneCurve | SomeCurves:
    """Return the curve of greatest depth, in the sample or not.

    For projection depth, that is the solution of a linear programme. It is sought within the
    extent of the ordinary curves along each of their principal axes, so it gains no dimension
    that they lack. For a depth with no known maximiser, and for a pipeline, whose steps cannot
    be undone, this is the deepest sample curve.

    Parameters
    ----------
    curves : array, DataFrame, Dask array, DataArray or path
        One curve a row.
    depth : depth estimator, optional
        By default :class:`ProjectionDepth` with ``u=0.5``.
    dim : str or int, optional
        The dimension that each curve runs along, as for :class:`ProjectionDepth`.
    by : str, list of str or array-like, optional
        One or several keys, as for :class:`GroupedDepth`; or a label for each curve. Each group
        is then its own reference, and the result has a row for each, in sorted order.

    Returns
    -------
    array, Series, DataFrame or DataArray
        A curve on the input's grid.

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> rpd.median([[1, 2], [3, 2], [2, 1], [2, 3]]).round(3)
    array([2., 2.])
    """
    return _typical(Model.maximiser, "median", *_prepared(curves, depth, dim), by)


def central_region(
    curves: CurvesLike,
    depth: DepthLike | None = None,
    share: float = 0.5,
    by: Labels | None = None,
    *,
    dim: Hashable | None = None,
) -> xr.Dataset:
    """Find the envelope of the deepest curves, which is the box of a functional boxplot.

    Lazy curves are read a block at a time. Only measured points count, never filled ones.

    Parameters
    ----------
    curves : array, DataFrame, Dask array, DataArray or path
        One curve a row.
    depth : depth estimator, optional
        By default :class:`ProjectionDepth` with ``u=0.5``.
    share : float in (0, 1], default 0.5
        The share of the scored curves to enclose, rounded up to a whole curve.
    by : str, list of str or array-like, optional
        One or several keys, as for :class:`GroupedDepth`; or a label for each curve. Each group
        is then its own reference, and the result has a row for each, in sorted order.
    dim : str or int, optional
        The dimension that each curve runs along, as for :class:`ProjectionDepth`.

    Returns
    -------
    xarray.Dataset
        ``lower`` and ``upper``, with the coordinates and units of the input.

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> region = rpd.central_region([[0, 1], [1, 0], [1, 2], [2, 1], [90, 90]], share=0.8)
    >>> region.lower.to_numpy(), region.upper.to_numpy()
    (array([0., 0.]), array([2., 2.]))
    """
    check_number("share", share, 0, 1, "(]")
    model, sample = _prepared(curves, depth, dim)
    labelled = sample.as_xarray()
    if by is None:
        lower, upper = _envelope(share, model, sample, model.fit_score(sample))
        bounds = [labelled.one_curve(lower, "lower"), labelled.one_curve(upper, "upper")]
    else:
        grouping, envelopes = _by_group(partial(_envelope, share), model, sample, by)
        names = grouping.names
        lower, upper = _stacked(envelopes, names).swapaxes(0, 1)
        bounds = [
            labelled.several_curves(lower, names, "lower"),
            labelled.several_curves(upper, names, "upper"),
        ]
    return xr.Dataset(dict(zip(("lower", "upper"), bounds, strict=True)), attrs={"share": share})
