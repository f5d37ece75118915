"""The base class of all estimators, and the mixin of those that read a reference themselves."""

from __future__ import annotations

import html
from abc import ABC
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags

from .._curves.conversion import as_curves, with_hints
from .._curves.curves import Curves, CurvesLike
from .._curves.gaps import first_incomplete, incomplete_error, score_block
from .._curves.grid import Grid
from .._dask.blocks import Array, is_lazy, map_rows
from .._engine.reference import Reference
from .._errors import InputError, TooFewCurvesError
from .._text import pluralize
from .._validation import check_choice
from .saving import SaveableEstimator, State
from .scorer import ScorerMixin

MIN_CURVES = 3


class Estimator(SaveableEstimator, ABC):
    """The base of every estimator: it can be saved, and once fitted it shows what it learned."""

    def _fit_summary(self) -> list[str]:
        """Return a few phrases on the fit, for the repr. Each subclass and mixin adds its own."""
        return []

    def _fit_in_words(self) -> str:
        is_fitted = getattr(self, "__sklearn_is_fitted__", bool)()
        return (
            f"Fitted: {'; '.join(self._fit_summary())}" if is_fitted and self._fit_summary() else ""
        )

    def __repr__(self, *args: Any, **keywords: Any) -> str:
        """Return the call that makes the estimator, followed by a summary of its fit.

        The summary is a comment, so that the text still makes the estimator.
        """
        call, words = super().__repr__(*args, **keywords), self._fit_in_words()
        return f"{call}\n# {words}" if words else call

    def _with_fit(self, page: str) -> str:
        words = self._fit_in_words()
        return f"{page}<p><small>{html.escape(words)}</small></p>" if words else page

    @property
    def _repr_html_(self) -> Callable[[], str]:
        draw = super()._repr_html_
        return lambda: self._with_fit(draw())

    def _repr_mimebundle_(self, **keywords: Any) -> dict[str, str]:
        shown = super()._repr_mimebundle_(**keywords)
        return {kind: self._with_fit(x) if kind == "text/html" else x for kind, x in shown.items()}


class ReferenceMixin(ScorerMixin, Estimator):
    """A mixin for an estimator that reads its reference curves itself, not through another one.

    It keeps their grid, and checks for gaps. Subclasses see only matrices, and give NaN for
    incomplete rows.
    """

    _MISSING: ClassVar[tuple[str, ...]] = ("raise", "omit")
    missing: str
    channel: Hashable | None
    grid: ArrayLike | None
    dim: Hashable | None = None  # Also for a subclass whose ``__init__`` lacks it.
    n_curves_: int

    def _prepare(self, X: CurvesLike) -> Curves:
        hinted = with_hints(X, self._own_dim())
        return as_curves(hinted, channel=self.channel, grid=self.grid, imputes=self._imputes())

    def _fitted_grid(self) -> Grid | None:
        return getattr(self, "_grid", None)

    def _fit_summary(self) -> list[str]:
        channels = f" in {self._grid.n_channels} channels" if self._grid.n_channels > 1 else ""
        sizes = f"{pluralize(self.n_curves_, 'curve')} of {pluralize(self._grid.points, 'point')}"
        return [sizes + channels]

    def _check_parameters(self, curves: Curves) -> None:
        if self.missing == "impute" and self.missing not in self._MISSING:
            raise InputError(
                f"{type(self).__name__} cannot impute gaps; projection depth can. Use that, or "
                "leave such curves unscored with missing='omit' or --missing drop."
            )
        check_choice("missing", self.missing, *self._MISSING)

    def _begin_fit(self, curves: Curves, min_sample_size: int = 0) -> Reference:
        """Scan the curves, and refuse them if they cannot serve as a reference."""
        self._check_parameters(curves)
        self.__dict__.pop("n_curves_", None)  # A fit that fails must not leave half a model.
        self._grid = curves.grid
        record_features(self, curves)
        reference = Reference.from_values(curves.values, min_sample_size) if len(curves) else None
        n = reference.scan.n_complete if reference else 0
        if reference and reference.scan.first_incomplete is not None and self._refuses_gaps():
            raise incomplete_error(curves.describe(reference.scan.first_incomplete))
        if reference is None or n < MIN_CURVES:
            raise too_few_curves_error(n, "complete ones")
        return reference

    def _refuses_gaps(self) -> bool:
        return self.missing == "raise"

    def _imputes(self) -> bool:
        return self.missing == "impute"

    def _tolerate_gaps(self) -> None:
        if not self._imputes():
            self.missing = "omit"
        super()._tolerate_gaps()

    def _check_reference(self, curves: Curves) -> None:
        self._check_parameters(curves)
        self._require_complete(curves)

    def _check_query(self, curves: Curves) -> None:
        """Refuse curves that are on another grid, or that have gaps where none are allowed.

        Lazy curves are checked for gaps only as they are computed.
        """
        self._grid.require_same(curves.grid, type(self).__name__)
        if not is_lazy(curves.values):
            self._require_complete(curves)

    def _require_complete(self, curves: Curves) -> None:
        if self._refuses_gaps() and (first := first_incomplete(curves.values)) is not None:
            raise incomplete_error(curves.describe(first))

    def _map(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        curves: Curves,
        *,
        cost: int,
        columns: int | None = None,
    ) -> Array:
        """Check the curves, and apply a function to their blocks."""
        self._check_query(curves)
        strict = self._refuses_gaps() and is_lazy(curves.values)
        checked = partial(score_block, function, strict)
        return map_rows(
            checked, curves.values, cost=cost, columns=columns, stage="Scoring", pure=True
        )

    def _state(self) -> State:
        return super()._state() | {
            "points": self._grid.points,
            "labels": self._grid.labels,
            "n_channels": self._grid.n_channels,
            "channels": self._grid.channels,
            "calendar": self._grid.calendar,
            "units": self._grid.units,
            "feature_names": getattr(self, "feature_names_in_", None),
            "n_curves": self.n_curves_,
        }

    def _restore(self, state: State) -> None:
        super()._restore(state)
        shape = {key: state[key] for key in ("points", "labels", "n_channels", "channels")}
        shape |= {key: state.get(key) for key in ("calendar", "units")}  # Since format 3.
        self._grid = Grid(**shape)
        self.n_features_in_, self.n_curves_ = self._grid.points, state["n_curves"]
        if state["feature_names"] is not None:
            self.feature_names_in_ = state["feature_names"].astype(object)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_curves_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = not self._refuses_gaps()
        return tags


def too_few_curves_error(n: int, kind: str) -> TooFewCurvesError:
    return TooFewCurvesError(
        f"Too few curves: depth needs at least {MIN_CURVES} {kind}, and got {n} (n_samples = {n})."
    )


def record_features(estimator: BaseEstimator, curves: Curves) -> None:
    """Set the attributes by which scikit-learn knows what an estimator was fitted to."""
    estimator.n_features_in_ = curves.grid.points
    estimator.__dict__.pop("feature_names_in_", None)
    columns = curves.container.columns if curves.container else None
    if columns is not None and all(isinstance(name, str) for name in columns):
        estimator.feature_names_in_ = columns.to_numpy(object)


def copy_features(source: object, target: BaseEstimator) -> None:
    for name in ("n_features_in_", "feature_names_in_"):
        if hasattr(source, name):
            setattr(target, name, getattr(source, name))
