"""The typical curve: the deepest one, the trimmed mean, and the maximiser of depth."""

import math
from typing import Any

import numpy as np
import xarray as xr

from .._chunked.blocks import rows_at
from .._chunked.execute import compute
from .._curves.curves import Curves
from .._depths import any_depth
from .._models.depth import DepthEstimator
from .._parameters import number

_LOCATION_U = 0.5


def _ranked(curves: Any, depth: Any) -> tuple[Any, Curves, np.ndarray]:
    model = any_depth.resolve(depth, u=_LOCATION_U)
    sample = any_depth.curves_for(model, curves)
    return model, sample, any_depth.fit_score(model, sample)


def deepest(curves: Any, depth: Any = None) -> Any:
    """The sample curve of greatest depth, with its labels; the first, if several tie.

    ``depth`` is any depth estimator; by default :class:`ProjectionDepth` with ``u=0.5``.
    """
    _, sample, depths = _ranked(curves, depth)
    position = int(np.nanargmax(depths))
    labels = sample.labels_at(position)
    curve = sample.one_curve(
        rows_at(sample.values, [position])[0], next(iter(labels.values()), None)
    )
    if isinstance(curve, xr.DataArray):
        labels = {name: value for name, value in labels.items() if not isinstance(value, tuple)}
        return curve.assign_coords(labels).rename(sample.template().name)
    return curve


def trimmed_mean(curves: Any, depth: Any = None, *, trim: float = 0.2) -> Any:
    """The mean curve, after dropping the share ``trim`` of the curves that are least deep.

    ``depth`` is any depth estimator; by default :class:`ProjectionDepth` with ``u=0.5``.
    """
    number("trim", trim, 0, 1)
    _, sample, depths = _ranked(curves, depth)
    n = int(np.isfinite(depths).sum())
    kept = np.zeros(len(sample), bool)
    kept[np.argsort(-depths, kind="stable")[: n - math.floor(round(trim * n, 9))]] = True
    (mean,) = compute("Averaging", sample.subset(kept).values.mean(axis=0, dtype=np.float64))
    return sample.one_curve(mean, "trimmed_mean")


def median(curves: Any, depth: Any = None) -> Any:
    """The curve of greatest depth, in the sample or not.

    For projection depth, by default with ``u=0.5``, that is the solution of a linear programme.
    It is sought within the extent of the ordinary curves along each of their principal axes,
    so it gains no dimension that they lack. For a depth with no known maximiser, this is the
    deepest sample curve.
    """
    model, sample, depths = _ranked(curves, depth)
    if isinstance(model, DepthEstimator):
        return sample.one_curve(model._maximiser(sample, depths), "median")
    return sample.one_curve(rows_at(sample.values, [int(np.nanargmax(depths))])[0], "median")
