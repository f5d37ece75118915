"""Importing this module gives every DataArray and Dataset the accessor ``.rpd``."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, cast

import xarray as xr

from ._base.model import Model
from ._curves.conversion import with_hints
from ._curves.curves import CurvesLike
from ._depth.depth_function import depth
from ._io.arrays.open_curves import open_array
from ._options.definitions import DetectorOptions
from ._options.keywords import require_known
from ._options.option import option_fields
from ._outliers.base import Detector
from ._pipeline.estimators import chosen_detector, param_paths, with_default_depth

__all__ = ["Accessor"]


@xr.register_dataset_accessor("rpd")
@xr.register_dataarray_accessor("rpd")
class Accessor:
    """Depth and outliers along one dimension of an xarray object, as ``cube.rpd``.

    Like xarray's own reductions, it skips NaN: a curve with a gap, such as a masked cell, is
    left out of the fit.

    Parameters
    ----------
    data : DataArray or Dataset
        The curves.

    Examples
    --------
    >>> import numpy as np, xarray as xr, rpd_dask.xarray
    >>> values = np.random.default_rng(0).normal(size=(24, 8, 9))
    >>> values[:, 2, 3] += 9 * np.sin(np.arange(24))
    >>> cube = xr.DataArray(values, dims=("time", "lat", "lon"))
    >>> cube.rpd.depth("time").dims
    ('lat', 'lon')
    >>> np.argwhere(cube.rpd.outliers("time").data).tolist()
    [[2, 3]]
    """

    def __init__(self, data: xr.DataArray | xr.Dataset) -> None:
        self._data = data

    def depth(
        self,
        dim: Hashable | None = None,
        reference: CurvesLike | None = None,
        *,
        variable: str | None = None,
        **options: Any,
    ) -> xr.DataArray:
        """Compute the regularized projection depth of each curve.

        Parameters
        ----------
        dim : str, optional
            The dimension that each curve runs along.
        reference : DataArray, optional
            The sample to measure against, such as an earlier year; by default, these curves.
        variable : str, optional
            The variable of a Dataset that holds the curves, where there are several.
        **options
            As for :func:`~rpd_dask.depth`, with ``missing="omit"`` as the default.

        Returns
        -------
        DataArray
            On the other dimensions, and lazy if the curves are. Low for odd curves, and NaN for
            those with gaps.
        """
        options.setdefault("missing", "omit")
        if isinstance(reference, xr.Dataset):
            reference = open_array(reference, variable)
        found = depth(open_array(self._data, variable), reference, dim=dim, **options)
        return cast("xr.DataArray", found)

    def outliers(
        self,
        dim: Hashable | None = None,
        detector: Detector | str | None = None,
        *,
        variable: str | None = None,
        missing: str = "omit",
        **options: Any,
    ) -> xr.DataArray:
        """Fit a detector to the curves, and tell which of them it flags.

        Parameters
        ----------
        dim : str, optional
            The dimension that each curve runs along.
        detector : str or detector, optional
            A name that :func:`~rpd_dask.run` takes, such as ``"multiview"``, or a detector to
            fit a copy of. By default, :class:`~rpd_dask.OutlierDetector`.
        variable : str, optional
            As for :meth:`depth`.
        missing : {"omit", "impute", "raise"}, default "omit"
            Whether a curve with a gap is left unflagged, is judged on what it has, or is an error.
        **options
            The method options of :func:`~rpd_dask.run`, such as ``by`` or ``contamination``.

        Returns
        -------
        DataArray of bool
            On the other dimensions; True for an outlier, and False for any other curve, even one
            that has gaps.
        """
        require_known("outliers", options, option_fields(DetectorOptions))
        if isinstance(detector, str):
            detector, options = None, options | {"detector": detector}
        fitting = with_default_depth(chosen_detector(detector, options))
        model = Model(fitting.set_params(**dict.fromkeys(param_paths(fitting, "missing"), missing)))
        curves = model.prepare(with_hints(open_array(self._data, variable), dim))
        flagged = curves.like_values(model.fit_flag(curves))
        return cast("xr.DataArray", curves.per_curve(flagged, "outlier"))
