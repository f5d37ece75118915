"""The typical curve: the deepest one, the trimmed mean, and the maximiser of depth."""

from __future__ import annotations

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from .._base.model import DepthLike, Model
from .._curves.conversion import with_hints
from .._curves.curves import Curves, CurvesLike, OneCurve
from .._dask.blocks import rows_at
from .._dask.execution import compute
from .._depth.default_depth import LOCATION_U, clone_depth
from .._validation import check_number


def _ranked(curves: CurvesLike, depth: DepthLike | None) -> tuple[Model, Curves, np.ndarray]:
    model = clone_depth(depth, u=LOCATION_U)
    sample = model.prepare(curves)
    return model, sample, model.fit_score(sample)


def deepest(
    curves: CurvesLike, depth: DepthLike | None = None, *, dim: Hashable | None = None
) -> OneCurve:
    """The sample curve of greatest depth; the first, if several tie.

    Parameters
    ----------
    curves : array, DataFrame, Dask array, DataArray or path
        One curve a row.
    depth : depth estimator, optional
        By default :class:`ProjectionDepth` with ``u=0.5``.
    dim : str or int, optional
        The dimension that each curve runs along, as for :class:`ProjectionDepth`.

    Returns
    -------
    array, Series or DataArray
        The curve, with its labels.

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> rpd.deepest([[0, 0], [1, 2], [5, 5]], rpd.ModifiedBandDepth())
    array([1., 2.])
    """
    _, sample, depths = _ranked(with_hints(curves, dim), depth)
    position = int(np.nanargmax(depths))
    labels = sample.labels_at(position)
    curve = sample.one_curve(
        rows_at(sample.values, [position])[0], next(iter(labels.values()), None)
    )
    if isinstance(curve, xr.DataArray):
        labels = {name: value for name, value in labels.items() if not isinstance(value, tuple)}
        return curve.assign_coords(labels).rename(sample.template().name)
    return curve


def trimmed_mean(
    curves: CurvesLike,
    depth: DepthLike | None = None,
    *,
    trim: float = 0.2,
    dim: Hashable | None = None,
) -> OneCurve:
    """The mean curve, without the curves that are least deep.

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

    Returns
    -------
    array, Series or DataArray
        A curve on the input's grid.

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> rpd.trimmed_mean([[0, 1], [1, 0], [1, 2], [2, 1], [90, 90]])
    array([1., 1.])
    """
    check_number("trim", trim, 0, 1)
    _, sample, depths = _ranked(with_hints(curves, dim), depth)
    n = int(np.isfinite(depths).sum())
    kept = np.zeros(len(sample), bool)
    kept[np.argsort(-depths, kind="stable")[: n - math.floor(round(trim * n, 9))]] = True
    (mean,) = compute("Averaging", sample.subset(kept).values.mean(axis=0, dtype=np.float64))
    return sample.one_curve(mean, "trimmed_mean")


def median(
    curves: CurvesLike, depth: DepthLike | None = None, *, dim: Hashable | None = None
) -> OneCurve:
    """The curve of greatest depth, in the sample or not.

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

    Returns
    -------
    array, Series or DataArray
        A curve on the input's grid.

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> rpd.median([[1, 2], [3, 2], [2, 1], [2, 3]]).round(3)
    array([2., 2.])
    """
    model, sample, depths = _ranked(with_hints(curves, dim), depth)
    return sample.one_curve(model.maximiser(sample, depths), "median")
