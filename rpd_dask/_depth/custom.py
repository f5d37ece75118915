"""The base class for a user's own depth, and what it shares with that for a detector."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._base.depth import DepthEstimator
from .._base.estimator import MIN_CURVES, ReferenceMixin
from .._base.scorer import ON_DEPTH, ON_OUTLYINGNESS, FenceScale
from .._curves.curves import Curves
from .._curves.gaps import complete_rows
from .._dask.blocks import Array
from .._dask.execution import compute
from .._engine.reference import scan_sample
from .._errors import InputError
from .._validation import check_choice, check_integer

_SCORING_COST = 10**5  # Unknown; this many operations a curve spreads a thousand over threads.


class UserHooksMixin(ReferenceMixin):
    """A mixin that turns two functions of NumPy arrays into an estimator of any input."""

    fence_on: ClassVar[Literal["outlyingness", "depth"]] = "outlyingness"

    # For a subclass whose ``__init__`` does not take these.
    missing: str = "omit"
    sample_size: int | None = None
    grid: ArrayLike | None = None
    channel: Hashable | None = None

    @abstractmethod
    def fit_curves(self, curves: np.ndarray) -> None:
        """Learn from the reference, and keep the result in attributes. You write this.

        Parameters
        ----------
        curves : ndarray of shape (n, T)
            At least three complete curves, in memory, with any channels end to end. To have a
            group skipped, raise :class:`InputError`.
        """

    @abstractmethod
    def score_curves(self, curves: np.ndarray) -> np.ndarray:
        """Score a block of curves, each on its own. You write this; it may run on any worker.

        Parameters
        ----------
        curves : ndarray of shape (n, T)
            Complete curves.

        Returns
        -------
        ndarray of shape (n,)
            From 0 to 1, and low for odd curves.
        """

    def _check_parameters(self, curves: Curves) -> None:
        super()._check_parameters(curves)
        check_choice("fence_on", self.fence_on, "outlyingness", "depth")
        if self.sample_size is not None:
            check_integer("sample_size", self.sample_size, MIN_CURVES)

    def _fence_scale(self) -> FenceScale:
        return ON_DEPTH if self.fence_on == "depth" else ON_OUTLYINGNESS

    def _fit_one(self, curves: Curves) -> None:
        n = self._begin_fit(curves).scan.n_complete
        if self.sample_size is not None and self.sample_size < n:
            rows = scan_sample(curves.values, self.sample_size).sample
        else:
            (rows,) = compute("Reading curves", curves.values)
            rows = rows[complete_rows(rows)].astype(np.float64, copy=False)
        self.fit_curves(rows)
        self.n_curves_ = len(rows)

    def _score_one(self, curves: Curves) -> Array:
        return self._map(self._score_block, curves, cost=_SCORING_COST)

    def _score_block(self, rows: np.ndarray) -> np.ndarray:
        complete, scores = complete_rows(rows), np.full(len(rows), np.nan)
        if n := int(complete.sum()):
            own = np.asarray(self.score_curves(rows[complete].astype(np.float64, copy=False)))
            wrong = ~((own >= 0) & (own <= 1))
            if own.shape != (n,) or wrong.any():
                got = own[wrong][0] if own.shape == (n,) else f"the shape {own.shape}"
                raise InputError(
                    f"{type(self).__name__}.score_curves must give a number from 0 to 1 for each "
                    f"of its {n} curves, not {got}. For a distance d, give 1 / (1 + d)."
                )
            scores[complete] = own
        return scores


class BaseDepth(UserHooksMixin, DepthEstimator):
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
