"""Regularized projection depth."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._base.depth import DepthEstimator
from .._base.estimator import MIN_CURVES, too_few_curves_error
from .._base.saving import State
from .._base.scorer import (
    ON_OUTLYINGNESS,
    DirectionPools,
    Explanation,
    FenceScale,
    outlyingness_of,
    over_partitions,
)
from .._curves.curves import Curves, CurvesLike, Labels, PerCurve
from .._curves.gaps import checked_block, completeness
from .._curves.preprocessing import Preprocessing
from .._dask.blocks import Array, SameArray, chunked_like, is_lazy, map_rows, take_rows
from .._dask.disk_arrays import ArrayCache
from .._engine.directions import FittedDirections, require_memory_for, require_room_for
from .._engine.imputer import Imputer, warn_of_unscored
from .._engine.imputer_fit import calibrate, fit_imputer, imputer_sample_size
from .._engine.median_mad import channel_scales
from .._engine.projection_fit import FitSettings, fit_projection
from .._engine.projection_median import projection_median
from .._engine.reference import Reference, scan_sample
from .._engine.rescaling import Rescaling
from .._engine.scatter import FittedScatter
from .._engine.scatter_fit import fit_scatter, scatter_sample_size
from .._errors import InputError
from .._io.curve_block import has_enough_points
from .._text import pluralize
from .._validation import Seed, check_choice, check_integer, check_number, seed_from

RowFunction = Callable[[np.ndarray], np.ndarray]

_IMPUTER_KEYS = ("mean", "scales", "loadings", "noise", "is_known", "allowance", "typical")


class ProjectionDepth(DepthEstimator):
    """Regularized projection depth of curves.

    A curve's outlyingness is its largest ``|projection - median| / MAD`` over random unit
    directions, and its depth is ``1 / (1 + outlyingness)``. Directions in which the reference
    sample hardly varies (MAD below beta) are left out. Medians and MADs are exact, whatever
    the size and chunks of the input. With ``refine=True``, each curve gets its own worst direction
    instead, and nothing is random.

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
    missing : {"raise", "omit", "impute"}, default "raise"
        With ``"omit"``, a curve with NaN or infinity is left out of the fit and has NaN depth.
        With ``"impute"``, it is scored on what it has: each gap is filled with what the reference
        expects there, given the rest of the curve. Only a curve with under a fifth of its points
        has NaN depth.
    precision : {"float32", "float64"}, default "float32"
        Of the projections. Data too ill-conditioned for float32 get float64 regardless.
    random_state : int, RandomState, Generator or None, default 0
        Seeds the directions and the subset.
    grid : array-like, optional
        The position of each point, for input without labels. An unequal grid gets trapezoid
        weights. Curves with positions of their own are interpolated onto it.
    channel : str or int, optional
        The dimension, or axis, that lists each curve's channels. Each channel is divided by
        its robust scale. Without it, every leading dimension counts curves.
    dim : str or int, optional
        The dimension, or axis, that each curve runs along. By default it is ``t``, or else the
        last one. In a table, the name of the index or of a column makes each column a curve.
    scale : {"mad", "two-sided"}, default "mad"
        ``"two-sided"`` suits skewed curves. Above the median it measures in units of the distance
        to the 85% quantile, and below it in those of the distance to the 15% quantile. Each is at
        least a tenth of their sum, and their mean stands in for the MAD.
    preprocess : str or list of str, optional
        Steps applied in order to each channel of each curve: ``"centre"`` subtracts its mean,
        ``"standardize"`` also divides by its standard deviation, ``"log"`` gives
        ``sign(x) * log(1 + |x|)``, ``"derivative"`` gives its slope, and ``"smooth"`` a moving
        average. The attributes and ``explain`` then refer to the result.
    refine : bool, default False
        Take the largest distance over all directions whose MAD is at least beta, in closed form,
        from a robust scatter of a bounded sample. That is exact for elliptical curves, such as
        Gaussian ones, and an estimate for others. ``n_directions``, ``n_pilot`` and ``precision``
        then have no effect, and ``scale`` must be ``"mad"``.

    Attributes
    ----------
    directions_ : ndarray of shape (M, T)
        Unit rows. With channels, T counts the points of all of them, end to end. With
        ``refine``, they are the principal axes of the scatter, and the next three are its own.
    medians_, mads_ : ndarray of shape (M,)
        Of ``(X * weights_) @ directions_.T``.
    scales_ : ndarray of shape (M, 2)
        The scale below and above each median; by default, both are the MAD.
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

    _ON_DISK_KEYS = ("medians", "mads", "axes")
    _MISSING = ("raise", "omit", "impute")
    _fitted: FittedDirections | FittedScatter
    _imputer: Imputer | None = None
    refine = False  # Also for a subclass whose ``__init__`` lacks it.

    def __init__(
        self,
        u: float = 0.001,
        beta: float | None = None,
        n_directions: int = 10_000,
        n_pilot: int = 1_000,
        sample_size: int | None = None,
        missing: str = "raise",
        precision: str = "float32",
        random_state: Seed = 0,
        *,
        grid: ArrayLike | None = None,
        channel: Hashable | None = None,
        dim: Hashable | None = None,
        scale: str = "mad",
        preprocess: str | Sequence[str] | None = None,
        refine: bool = False,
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
        self.dim = dim
        self.scale = scale
        self.preprocess = preprocess
        self.refine = refine

    @over_partitions
    def outlyingness(self, X: CurvesLike) -> PerCurve:
        """Return each curve's largest distance from the median, in MADs.

        Parameters
        ----------
        X : array, DataFrame, Dask array, DataArray or path
            Curves on the grid of the fit.

        Returns
        -------
        array, Series, Dask array or DataArray
            ``1 / depth - 1``.
        """
        curves = self._validate_query(X)
        return curves.per_curve(self._outlyingness(curves, None), "outlyingness")

    def explain(self, X: CurvesLike) -> xr.Dataset:
        """Find where along ``t`` each curve is odd. The result is lazy if ``X`` is.

        Parameters
        ----------
        X : array, DataFrame, Dask array, DataArray or path
            Curves on the grid of the fit.

        Returns
        -------
        xarray.Dataset
            ``direction`` is the unit direction in which the curve is most outlying, pointing
            from the median to the curve. ``contribution`` is each point's signed share of that
            distance: the shares add up to ``outlyingness``, and the largest shows when the
            curve is odd. With ``refine``, no share is negative.
        """
        curves = self._validate_query(X)
        return self._explain(curves, None).labelled(curves)

    def _fit_summary(self) -> list[str]:
        directions = pluralize(len(self._fitted), "direction")
        if self._is_refined():
            directions = "all directions"
        return [*super()._fit_summary(), f"{directions} with a MAD of at least {self.beta_:.3g}"]

    def _explains(self) -> bool:
        return True

    def _explain(self, curves: Curves, groups: Labels | None) -> Explanation:
        columns = 2 * curves.values.shape[1]
        found = self._apply(self._fitted.explain, Imputer.explain, curves, columns)
        return Explanation.from_columns(found)

    def _is_refined(self) -> bool:
        return isinstance(self._fitted, FittedScatter)

    def _whitened(self, curves: Curves, groups: Labels | None) -> Array:
        assert isinstance(self._fitted, FittedScatter)
        return self._apply(self._fitted.whitened, Imputer.apply, curves, curves.values.shape[1])

    def _apply(
        self,
        function: RowFunction,
        with_gaps: Callable[[Imputer, RowFunction, np.ndarray], np.ndarray],
        curves: Curves,
        columns: int | None = None,
    ) -> Array:
        """Apply a function of whole curves; ``with_gaps`` extends it to partial ones."""
        prepared: RowFunction = self._preprocessed(function)
        if self._imputes():
            prepared = partial(with_gaps, self._fitted_imputer(), prepared)
        cost = len(self._fitted) * len(self.weights_)
        return self._map(prepared, curves, cost=cost, columns=columns)

    def _preprocessed(self, function: RowFunction) -> RowFunction:
        return partial(Preprocessing.from_names(self.preprocess, self._grid).then, function)

    def _fitted_imputer(self) -> Imputer:
        if self._imputer is None:
            raise InputError(
                "The model was not fitted to impute gaps. Fit it again, with missing='impute' or "
                "--missing impute."
            )
        return self._imputer

    def _filled(self, curves: Curves, groups: Labels | None) -> Array:
        return self._without_unknown(self._whole(curves))

    def _without_unknown(self, values: SameArray) -> SameArray:
        return values if self._imputer is None else self._imputer.without_unknown(values)

    def _whole(self, curves: Curves) -> Array:
        if self._imputer is None:
            return curves.values
        length = curves.values.shape[1]
        return map_rows(self._imputer.fill, curves.values, cost=100 * length, columns=length)

    def _transformed(self, curves: Curves) -> Curves:
        values = self._whole(curves)
        length = values.shape[1]
        if (steps := Preprocessing.from_names(self.preprocess, curves.grid)).steps:
            values = map_rows(steps, values, cost=100 * length, columns=length)
        return curves if values is curves.values else replace(curves, values=values)

    def _held_out(self, scores: np.ndarray, n: int) -> np.ndarray:
        if isinstance(self._fitted, FittedScatter):
            return 1 / (1 + self._fitted.held_out(outlyingness_of(scores), n))
        two_sided = self.scale == "two-sided"
        return 1 / (1 + outlyingness_of(scores) * in_sample_bias(n, two_sided))

    def _outlyingness(self, curves: Curves, groups: Labels | None) -> Array:
        return self._apply(self._scoring_function(curves.values), Imputer.outlyingness, curves)

    def _scoring_function(self, values: Array) -> RowFunction:
        """Return what gives the outlyingness of blocks of these curves, once they are prepared."""
        fitted = self._fitted
        if isinstance(fitted, FittedScatter):
            return fitted.outlyingness
        if fitted.is_quicker_unpacked(len(values)) and not is_lazy(values):
            return fitted.outlyingness_of_few
        return fitted.packed().outlyingness

    def _fence_scale(self) -> FenceScale:
        return ON_OUTLYINGNESS

    def _score_one(self, curves: Curves) -> Array:
        return 1 / (1 + self._outlyingness(curves, None))

    def _check_parameters(self, curves: Curves) -> None:
        super()._check_parameters(curves)
        check_number("u", self.u, 0, 1)
        check_choice("scale", self.scale, "mad", "two-sided")
        Preprocessing.from_names(self.preprocess, curves.grid)
        check_choice("precision", self.precision, "float32", "float64")
        if self.beta is not None:
            check_number("beta", self.beta, 0, np.inf)
        if self.sample_size is not None:
            check_integer("sample_size", self.sample_size, MIN_CURVES)
        if not isinstance(self.refine, bool | np.bool_):
            raise InputError(f"refine must be True or False, not {self.refine!r}.")
        if self.refine and self.scale == "two-sided":
            raise InputError(
                "refine cannot use a two-sided scale, since its scatter is symmetric. For skewed "
                "curves, use the preprocessing step 'log' in place of that scale."
            )
        if self.refine:
            return
        for name in ("n_directions", "n_pilot"):
            require_room_for(name, getattr(self, name), curves.values.shape[1])
        require_memory_for(self.n_directions, self.n_pilot, curves.values.shape[1], self.precision)

    def _fit_one(self, curves: Curves) -> None:
        self._fit_and_score_one(curves, score=False)

    def _fit_and_score_one(
        self, curves: Curves, portable: bool = False, score: bool = True
    ) -> Array | None:
        self._imputer = None
        if self._imputes():
            outlyingness = self._fit_partial(curves, portable, score)
        else:
            outlyingness = self._fit_whole(curves, portable, score)
        return None if outlyingness is None else 1 / (1 + outlyingness)

    def _fit_partial(self, curves: Curves, portable: bool, score: bool) -> Array | None:
        """Fit an imputer, and then the depth to the curves that it fills."""
        self.__dict__.pop("n_curves_", None)  # A fit that fails must not leave half a model.
        size = imputer_sample_size(curves.values.shape[1])
        scan = scan_sample(curves.values, size, has_enough_points) if len(curves) else None
        if scan is None or scan.n_complete < MIN_CURVES:
            raise too_few_curves_error(
                scan.n_complete if scan else 0, "with a fifth of their points"
            )
        self._imputer = fit_imputer(scan.sample, curves.grid.n_channels)
        warn_of_unscored(curves, self._imputer, len(curves) - scan.n_complete)
        outlyingness = self._fit_whole(curves, portable, score)
        of_whole = self._preprocessed(self._scoring_function(scan.sample))
        self._imputer = calibrate(self._imputer, scan.sample, of_whole)
        if outlyingness is None:
            return None
        shares = map_rows(self._imputer.shares_present, curves.values, cost=len(self.weights_))
        return self._imputer.allow_for_gaps(chunked_like(curves.values, outlyingness), shares)

    def _require_complete(self, curves: Curves) -> None:
        super()._require_complete(curves)
        if self._imputes():
            warn_of_unscored(curves, self._imputer)

    def _fit_whole(self, curves: Curves, portable: bool, score: bool) -> Array | None:
        """Fit the depth, and return the curves' own outlyingness if wanted and found on the way."""
        sampled = scatter_sample_size(curves.values.shape[1]) if self.refine else 0
        whole = self._begin_fit(self._transformed(curves), sampled)
        seed = seed_from(self.random_state)
        reference = _subsample(whole, self.sample_size, seed, sampled)
        weights = np.sqrt(curves.grid.quadrature()) / channel_scales(reference, curves.grid)
        if self.refine:
            self._fitted = fit_scatter(reference.scan.sample[:sampled], weights, self.u, self.beta)
            self.n_curves_ = reference.scan.n_complete
            return None
        settings = FitSettings(
            u=self.u,
            beta=self.beta,
            n_directions=self.n_directions,
            n_pilot=self.n_pilot,
            precision=self.precision,
            seed=seed,
            two_sided=self.scale == "two-sided",
            score=score and reference is whole,
            portable=portable,
        )
        self._fitted, outlyingness = fit_projection(reference, weights, settings)
        self.n_curves_ = reference.scan.n_complete
        if is_lazy(outlyingness) and self._refuses_gaps():  # The source may yet change.
            outlyingness = map_rows(checked_block, outlyingness[:, None], cost=1, columns=1)[:, 0]
        return outlyingness

    @property
    def directions_(self) -> np.ndarray:
        """The kept directions, as unit rows."""
        return self._fitted.directions

    @property
    def weights_(self) -> np.ndarray:
        """What each point is multiplied by before it is projected."""
        return self._fitted.rescaling.weights

    @property
    def medians_(self) -> np.ndarray:
        """The median of the reference along each direction."""
        rescaling = self._fitted.rescaling
        return self._fitted.medians * rescaling.scale + self.directions_ @ (
            rescaling.centre * rescaling.weights
        )

    @property
    def mads_(self) -> np.ndarray:
        """The MAD of the reference along each direction."""
        return self._fitted.mads * self._fitted.rescaling.scale

    @property
    def scales_(self) -> np.ndarray:
        """The scale below and above the median along each direction."""
        return self._fitted.sides * self._fitted.rescaling.scale

    @property
    def beta_(self) -> float:
        """The least MAD that a direction had to have."""
        return self._fitted.beta * self._fitted.rescaling.scale

    @property
    def precision_(self) -> str:
        """The precision that was used."""
        return self._fitted.rescaling.dtype

    def _maximiser(self, curves: Curves, depths: np.ndarray) -> np.ndarray:
        if self.preprocess:  # The steps cannot be undone.
            return super()._maximiser(curves, depths)
        if isinstance(self._fitted, FittedScatter):
            return self._without_unknown(self._fitted.rescaling.centre.copy())
        median = projection_median(self._fitted, self._whole(curves), outlyingness_of(depths))
        return self._without_unknown(median)

    def _share_directions(self, pools: DirectionPools) -> None:
        if isinstance(self._fitted, FittedDirections):
            self._fitted = self._fitted.with_shared_directions(pools)

    def _move_to_cache(self, cache: ArrayCache) -> None:
        self._fitted = self._fitted.with_cached_arrays(cache)

    def _state(self) -> State:
        fitted, rescaling = self._fitted, self._fitted.rescaling
        state = super()._state() | {
            "centre": rescaling.centre,
            "weights": rescaling.weights,
            "scale": rescaling.scale,
            "dtype": rescaling.dtype,
            "beta": fitted.beta,
        }
        if self._imputer is not None:
            state |= {f"imputer_{key}": getattr(self._imputer, key) for key in _IMPUTER_KEYS}
        if isinstance(fitted, FittedScatter):
            return state | {
                "axes": fitted.axes,
                "variances": fitted.variances,
                "n_sample": fitted.n_sample,
                "knots": fitted.knots,
            }
        return state | {
            "medians": fitted.held_centres,
            "mads": fitted.held_scales,
            "seed": fitted.seed,
            "draws": fitted.kept,
            "pooled": fitted.pooled,
            "directions": fitted.pool,
        }

    def _restore(self, state: State) -> None:
        super()._restore(state)
        rescaling = Rescaling(state["centre"], state["weights"], state["scale"], state["dtype"])
        if "imputer_mean" in state:  # Since format 6.
            self._imputer = Imputer(**{key: state[f"imputer_{key}"] for key in _IMPUTER_KEYS})
        if "axes" in state:  # Since format 5.
            keys = ("axes", "variances", "beta", "n_sample", "knots")
            self._fitted = FittedScatter(rescaling, **{key: state[key] for key in keys})
            return
        self._fitted = FittedDirections(
            rescaling,
            pool=state["directions"],
            held_centres=state["medians"],
            held_scales=state["mads"],
            beta=state["beta"],
            seed=state["seed"],
            kept=state["draws"],
            pooled=state["pooled"],
        )


def in_sample_bias(n: int, two_sided: bool) -> float:
    """Return how many times more outlying an odd curve would be, were it not among the n fitted.

    Leaving it out moves the median away, and the scale inward, by a fraction of the gap between
    neighbours. The figures are those gaps for Gaussian projections, which
    ``benchmarks/error_rates.py`` checks.
    """
    return 1 + (2.7 if two_sided else 1.7) / n


def _subsample(reference: Reference, size: int | None, seed: int, sampled: int) -> Reference:
    if size is None or size >= reference.scan.n_complete:
        return reference
    values = reference.values
    chosen = np.zeros(len(values), bool)
    chosen[
        np.random.default_rng(seed).choice(
            np.flatnonzero(completeness(values)), size, replace=False
        )
    ] = True
    return Reference.from_values(take_rows(values, chosen), sampled)


def running_depths(depth: ProjectionDepth, curves: Curves) -> np.ndarray:
    """Return each curve's depth by the first direction, by the first two, and so on."""
    if depth._is_refined():
        raise InputError("A depth with refine=True has no random directions to converge over.")
    depth._check_query(curves)
    fitted, rows = depth._fitted, np.asarray(curves.values)
    offsets = fitted.rescaling.offsets(rows) @ fitted.directions.T - fitted.medians
    distances = np.maximum(-offsets / fitted.sides[:, 0], offsets / fitted.sides[:, 1])
    return 1 / (1 + np.maximum.accumulate(distances, axis=1))
