"""The base class for a user's own depth."""

from __future__ import annotations

from collections.abc import Hashable

from numpy.typing import ArrayLike

from .._chunked.blocks import Array
from .._curves.curves import Curves
from .._models.custom import CustomEstimator
from .._models.depth import DepthEstimator


class BaseDepth(CustomEstimator, DepthEstimator):
    """The base class for a depth of your own: write ``fit_curves`` and ``score_curves``.

    The subclass then takes any input, scores lazily, can be saved, and works wherever
    ``depth=`` is asked for, groups and :func:`run` included. If it has an ``__init__``, that
    follows scikit-learn's rules, and lists whichever of the parameters below it wants.

    Parameters
    ----------
    missing : {"omit", "raise"}, default "omit"
        Whether a curve with NaN or infinity is left out of the fit and has NaN depth, or is an
        error.
    sample_size : int, optional
        Fit on a random subset of this many curves. By default all are read into memory.
    grid, channel, dim : optional
        As for :class:`ProjectionDepth`.

    Attributes
    ----------
    fence_on : {"outlyingness", "depth"}
        A class attribute: the scale on which ordinary curves are about Gaussian, for the fence
        of :class:`OutlierDetector`. The default, outlyingness, is ``1 / depth - 1``.
    n_curves_ : int
        Curves in the fit.

    Examples
    --------
    >>> import numpy as np, rpd_dask as rpd
    >>> class DistanceDepth(rpd.BaseDepth):
    ...     def fit_curves(self, curves):
    ...         self.centre_ = np.median(curves, axis=0)
    ...     def score_curves(self, curves):
    ...         return 1 / (1 + np.linalg.norm(curves - self.centre_, axis=1))
    >>> DistanceDepth().fit([[0, 0], [1, 1], [2, 2]]).score_samples([[1, 1], [1, 4]])
    array([1.  , 0.25])
    """

    def __init__(
        self,
        *,
        missing: str = "omit",
        sample_size: int | None = None,
        grid: ArrayLike | None = None,
        channel: Hashable | None = None,
        dim: Hashable | None = None,
    ) -> None:
        self.missing = missing
        self.sample_size = sample_size
        self.grid = grid
        self.channel = channel
        self.dim = dim

    def _fit(self, curves: Curves) -> None:
        self._fit_custom(curves)

    def _depth(self, curves: Curves) -> Array:
        return self._score_custom(curves)
