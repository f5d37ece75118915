"""Regularized projection depth."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from .._chunked.blocks import Array, map_rows, take_rows
from .._chunked.execute import compute
from .._errors import InputError
from .._parameters import choice, number, seed_from, whole_number
from .base import LEAST_CURVES, DepthEstimator
from .channels import channel_scales
from .curves import Curves
from .frame import Frame
from .projection_fit import Settings, fit_projection
from .projection_model import ProjectionModel
from .saving import State
from .spread import Reference
from .survey import complete_rows

MOST_DIRECTIONS = 10_000_000
MOST_DIRECTION_VALUES = 600_000_000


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

    def _outlyingness(self, curves: Curves) -> Array:
        return self._map(self._model.scorer().outlyingness, curves, cost=self.directions_.size)

    def _depth(self, curves: Curves) -> Array:
        return 1 / (1 + self._outlyingness(curves))

    def _settings(self, points: int) -> Settings:
        settings = Settings(
            u=number("u", self.u, 0, 1),
            beta=None if self.beta is None else number("beta", self.beta, 0, np.inf),
            n_directions=whole_number("n_directions", self.n_directions, 1, MOST_DIRECTIONS),
            n_pilot=whole_number("n_pilot", self.n_pilot, 1, MOST_DIRECTIONS),
            precision=choice("precision", self.precision, "float32", "float64"),
            seed=seed_from(self.random_state),
        )
        most = max(settings.n_directions, settings.n_pilot)
        if most * points > MOST_DIRECTION_VALUES:
            raise InputError(
                f"{most:,} directions of {points:,} points exceed the limit of "
                f"{MOST_DIRECTION_VALUES:,} numbers. Lower n_directions or use a coarser grid."
            )
        if self.sample_size is not None:
            whole_number("sample_size", self.sample_size, LEAST_CURVES)
        return settings

    def _fit(self, curves: Curves) -> Array | None:
        settings = self._settings(curves.values.shape[1])
        whole = self._reference(curves)
        reference = _subsample(whole, self.sample_size, settings.seed)
        weights = np.sqrt(curves.grid.quadrature()) / channel_scales(reference, curves.grid)
        model, outlyingness = fit_projection(reference, weights, settings)
        self._adopt(model)
        self.n_curves_ = reference.survey.n_complete
        return 1 / (1 + outlyingness) if outlyingness is not None and reference is whole else None

    def _adopt(self, model: ProjectionModel) -> None:
        frame, self._model = model.frame, model
        offsets = np.einsum("ij,j->i", model.directions, frame.centre * frame.weights)
        self.directions_, self.weights_ = model.directions, frame.weights
        self.medians_ = model.medians * frame.scale + offsets
        self.mads_ = model.mads * frame.scale
        self.beta_, self.precision_ = model.beta * frame.scale, frame.dtype

    def _state(self) -> State:
        model = self._model
        spread = {key: getattr(model, key) for key in ("directions", "medians", "mads", "beta")}
        return super()._state() | vars(model.frame) | spread

    def _restore(self, state: State) -> None:
        super()._restore(state)
        frame = Frame(*(state[key] for key in ("centre", "weights", "scale", "dtype")))
        self._adopt(
            ProjectionModel(
                frame, *(state[key] for key in ("directions", "medians", "mads", "beta"))
            )
        )


def _subsample(reference: Reference, size: int | None, seed: int) -> Reference:
    if size is None or size >= reference.survey.n_complete:
        return reference
    values = reference.values
    (complete,) = compute("Sampling", map_rows(complete_rows, values, cost=1, dtype=bool))
    chosen = np.zeros(len(values), bool)
    chosen[np.random.default_rng(seed).choice(np.flatnonzero(complete), size, replace=False)] = True
    return Reference.of(take_rows(values, chosen))


def depth(curves: Any, reference: Any = None, **params: Any) -> Any:
    """The regularized projection depth of each curve, in (0, 1].

    Parameters
    ----------
    curves : array, DataFrame, Dask array or DataArray
        One curve a row. The result is of the same kind, and lazy if ``curves`` is.
    reference : optional
        The sample to measure against; by default, ``curves`` themselves.
    **params
        Passed to :class:`ProjectionDepth`.
    """
    model = ProjectionDepth(**params)
    return (
        model.fit_score(curves) if reference is None else model.fit(reference).score_samples(curves)
    )
