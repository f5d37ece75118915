"""Regularized projection depth."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from .._chunked.blocks import Array, take_rows
from .._curves.curves import Curves
from .._curves.gaps import completeness
from .._engine.channels import channel_scales
from .._engine.directions import require_room_for
from .._engine.fitted_directions import FittedDirections
from .._engine.median_mad import Reference
from .._engine.projection_fit import Settings, fit_projection
from .._engine.projection_median import projection_median
from .._engine.rescaling import Rescaling
from .._models.depth import DepthEstimator
from .._models.estimator import LEAST_CURVES
from .._models.saving import State
from .._parameters import choice, number, seed_from, whole_number


class ProjectionDepth(DepthEstimator):
    """Regularized projection depth of curves.

    A curve's outlyingness is its largest ``|projection - median| / MAD`` over random unit
    directions, and its depth is ``1 / (1 + outlyingness)``. Directions in which the reference
    sample hardly varies (MAD below beta) are left out. Medians and MADs are exact, whatever
    the size and chunks of the input.

    Parameters
    ----------
    u : float in [0, 1), default 0.001
        Beta is this quantile of the pilot directions' MADs. Use 0.001 for outliers,
        classification and tests, and 0.5 for location.
    beta : float, optional
        The least MAD, in the data's units. If given, ``u`` is ignored.
    n_directions : int, default 10_000
        Directions to keep (M).
    n_pilot : int, default 1_000
        Directions from which beta is chosen (L).
    sample_size : int, optional
        Fit on a random subset of this many curves. By default all are used.
    missing : {"raise", "omit"}, default "raise"
        With ``"omit"``, a curve with NaN or infinity is left out of the fit and has NaN depth.
    precision : {"float32", "float64"}, default "float32"
        Of the projections. Data too ill-conditioned for float32 get float64 regardless.
    random_state : int, RandomState, Generator or None, default 0
        Seeds the directions and the subset.
    grid : array-like, optional
        The position of each point, for input without labels. An unequal grid gets trapezoid
        weights.
    channel : str or int, optional
        The dimension, or axis, that lists each curve's channels. Each channel is divided by
        its robust scale. Without it, every leading dimension counts curves.

    Attributes
    ----------
    directions_ : ndarray of shape (M, T)
        Unit rows. With channels, T counts the points of all of them, end to end.
    medians_, mads_ : ndarray of shape (M,)
        Of ``(X * weights_) @ directions_.T``.
    weights_ : ndarray of shape (T,)
        All 1 for one channel on an even grid.
    beta_ : float
    precision_ : str
        The precision that was used.
    n_curves_ : int
        Curves in the fit.

    References
    ----------
    F. Bočinec, S. Nagy and H. Yeon, "Projection depth for functional data: Practical issues,
    computation and applications", arXiv:2602.22877.

    Examples
    --------
    >>> import numpy as np, rpd_dask as rpd
    >>> curves = np.random.default_rng(0).normal(size=(200, 24)).cumsum(axis=1)
    >>> curves[7] += 4 * np.sin(2 * np.arange(24))
    >>> int(rpd.ProjectionDepth().fit(curves).score_samples(curves).argmin())
    7
    """

    def __init__(
        self,
        u: float = 0.001,
        beta: float | None = None,
        n_directions: int = 10_000,
        n_pilot: int = 1_000,
        sample_size: int | None = None,
        missing: str = "raise",
        precision: str = "float32",
        random_state: Any = 0,
        *,
        grid: Any = None,
        channel: Hashable | None = None,
    ) -> None:
        self.u = u
        self.beta = beta
        self.n_directions = n_directions
        self.n_pilot = n_pilot
        self.sample_size = sample_size
        self.missing = missing
        self.precision = precision
        self.random_state = random_state
        self.grid = grid
        self.channel = channel

    def outlyingness(self, X: Any) -> Any:
        """Each curve's largest distance from the median, in MADs: ``1 / depth - 1``."""
        curves = self._query_input(X)
        return curves.per_curve(self._outlyingness(curves), "outlyingness")

    def explain(self, X: Any) -> xr.Dataset:
        """Where along ``t`` each curve is odd; lazy if ``X`` is.

        Returns
        -------
        xarray.Dataset
            ``direction`` is the unit direction in which the curve is most outlying, pointing
            from the median to the curve. ``contribution`` is each point's signed share of that
            distance: the shares add up to ``outlyingness``, and the largest shows when the
            curve is odd.
        """
        curves = self._query_input(X)
        return explanation(curves, self._explain(curves))

    def _explain(self, curves: Curves) -> Array:
        columns = 2 * curves.values.shape[1]
        return self._map(self._model.explain, curves, cost=self._cost(), columns=columns)

    def _cost(self) -> int:
        return len(self._model.mads) * len(self.weights_)

    def _outlyingness(self, curves: Curves) -> Array:
        return self._map(self._model.scorer().outlyingness, curves, cost=self._cost())

    @staticmethod
    def _oddness(depths: np.ndarray) -> np.ndarray:
        return 1 / depths - 1

    @staticmethod
    def _depth_at(oddness: float) -> float:
        return 1 / (1 + oddness)

    def _depth(self, curves: Curves) -> Array:
        return 1 / (1 + self._outlyingness(curves))

    def _check_parameters(self, curves: Curves) -> None:
        super()._check_parameters(curves)
        number("u", self.u, 0, 1)
        choice("precision", self.precision, "float32", "float64")
        if self.beta is not None:
            number("beta", self.beta, 0, np.inf)
        if self.sample_size is not None:
            whole_number("sample_size", self.sample_size, LEAST_CURVES)
        for name in ("n_directions", "n_pilot"):
            require_room_for(name, getattr(self, name), curves.values.shape[1])

    def _fit(self, curves: Curves) -> Array | None:
        whole, seed = self._begin_fit(curves), seed_from(self.random_state)
        settings = Settings(
            self.u, self.beta, self.n_directions, self.n_pilot, self.precision, seed
        )
        reference = _subsample(whole, self.sample_size, settings.seed)
        weights = np.sqrt(curves.grid.quadrature()) / channel_scales(reference, curves.grid)
        self._model, outlyingness = fit_projection(reference, weights, settings)
        self.n_curves_ = reference.survey.n_complete
        return 1 / (1 + outlyingness) if outlyingness is not None and reference is whole else None

    @property
    def directions_(self) -> np.ndarray:
        return self._model.directions

    @property
    def weights_(self) -> np.ndarray:
        return self._model.rescaling.weights

    @property
    def medians_(self) -> np.ndarray:
        rescaling = self._model.rescaling
        return self._model.medians * rescaling.scale + self.directions_ @ (
            rescaling.centre * rescaling.weights
        )

    @property
    def mads_(self) -> np.ndarray:
        return self._model.mads * self._model.rescaling.scale

    @property
    def beta_(self) -> float:
        return self._model.beta * self._model.rescaling.scale

    @property
    def precision_(self) -> str:
        return self._model.rescaling.dtype

    def _maximiser(self, curves: Curves, depths: np.ndarray) -> np.ndarray:
        return projection_median(self._model, curves.values, self._oddness(depths))

    def _share(self, common: dict[Any, Any]) -> None:
        self._model = self._model.sharing(common)

    def _state(self) -> State:
        model = vars(self._model).copy()
        rescaling, directions = model.pop("rescaling"), model.pop("pool")
        return super()._state() | vars(rescaling) | model | {"directions": directions}

    def _restore(self, state: State) -> None:
        super()._restore(state)
        rescaling = Rescaling(*(state[key] for key in ("centre", "weights", "scale", "dtype")))
        keys = ("directions", "medians", "mads", "beta", "seed", "draws", "pooled")
        self._model = FittedDirections(rescaling, *(state[key] for key in keys))


def _subsample(reference: Reference, size: int | None, seed: int) -> Reference:
    if size is None or size >= reference.survey.n_complete:
        return reference
    values = reference.values
    chosen = np.zeros(len(values), bool)
    chosen[
        np.random.default_rng(seed).choice(
            np.flatnonzero(completeness(values)), size, replace=False
        )
    ] = True
    return Reference.of(take_rows(values, chosen))


def explanation(curves: Curves, columns: Array) -> xr.Dataset:
    """Label the directions and contributions that ``FittedDirections.explain`` puts side by side."""
    template, length = curves.template(), curves.values.shape[1]
    taken = {"direction", "contribution", "outlyingness"} & {*template.dims, *template.coords}
    template = template.rename({name: f"{name}_" for name in taken})
    direction, contribution = columns[:, :length], columns[:, length:]
    variables = {
        "direction": (template.dims, direction.reshape(template.shape)),
        "contribution": (template.dims, contribution.reshape(template.shape)),
        "outlyingness": (
            template.dims[: len(curves.shape)],
            contribution.sum(1).reshape(curves.shape),
        ),
    }
    return xr.Dataset(variables, template.coords)
