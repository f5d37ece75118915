"""What every estimator of curves shares: inputs, missing values, and the model's grid."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Tags

from .._chunked.blocks import Array, is_lazy, map_rows
from .._curves.curves import Curves, as_curves
from .._curves.gaps import completeness, incomplete_error, score_block
from .._curves.grid import Grid
from .._engine.median_mad import Reference
from .._errors import InputError
from .._parameters import choice
from .saving import Saveable, State

LEAST_CURVES = 3
TOO_FEW = "Too few curves"


class CurveEstimator(Saveable):
    """Subclasses see only matrices, and give NaN for incomplete rows."""

    missing: str
    channel: Hashable | None
    grid: Any
    n_curves_: int

    def _as_curves(self, X: Any) -> Curves:
        return as_curves(X, channel=self.channel, grid=self.grid)

    def _check_parameters(self, curves: Curves) -> None:
        choice("missing", self.missing, "raise", "omit")

    def _begin_fit(self, curves: Curves) -> Reference:
        """Survey the curves, and refuse them if they cannot serve as a reference."""
        self._check_parameters(curves)
        self.__dict__.pop("n_curves_", None)  # A fit that fails must not leave half a model.
        self._grid = curves.grid
        record_features(self, curves)
        reference = Reference.of(curves.values) if len(curves) else None
        n = reference.survey.n_complete if reference else 0
        if reference and reference.survey.first_incomplete is not None and self.missing == "raise":
            raise incomplete_error(curves.describe(reference.survey.first_incomplete))
        if reference is None or n < LEAST_CURVES:
            raise InputError(
                f"{TOO_FEW}: depth needs at least {LEAST_CURVES} complete ones, "
                f"and got {n} (n_samples = {n})."
            )
        return reference

    def _tolerate_gaps(self) -> None:
        """How the fit's sample was checked has no bearing on the curves that a command scores."""
        self.missing = "omit"

    def _require_scorable(self, curves: Curves) -> Curves:
        """Lazy curves are checked for gaps only as they are computed."""
        self._grid.require_same(curves.grid, type(self).__name__)
        if not is_lazy(curves.values):
            self._require_complete(curves)
        return curves

    def _require_complete(self, curves: Curves) -> None:
        if self.missing == "raise" and not (complete := completeness(curves.values)).all():
            raise incomplete_error(curves.describe(int(np.argmin(complete))))

    def _map(
        self, function: Callable[[np.ndarray], np.ndarray], curves: Curves, **options: Any
    ) -> Array:
        strict = self.missing == "raise" and is_lazy(curves.values)
        return map_rows(partial(score_block, function, strict), curves.values, **options)

    def _state(self) -> State:
        names = getattr(self, "feature_names_in_", None)
        return {**vars(self._grid), "feature_names": names, "n_curves": self.n_curves_}

    def _restore(self, state: State) -> None:
        self._grid = Grid(*(state[key] for key in ("points", "labels", "n_channels", "channels")))
        self.n_features_in_, self.n_curves_ = self._grid.points, state["n_curves"]
        if state["feature_names"] is not None:
            self.feature_names_in_ = state["feature_names"].astype(object)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_curves_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "omit"
        return tags


def record_features(estimator: Any, curves: Curves) -> None:
    """Set the attributes by which scikit-learn knows what an estimator was fitted to."""
    estimator.n_features_in_ = curves.grid.points
    estimator.__dict__.pop("feature_names_in_", None)
    if isinstance(curves.source, pd.DataFrame):
        if all(isinstance(name, str) for name in curves.source.columns):
            estimator.feature_names_in_ = curves.source.columns.to_numpy(object)


def copy_features(source: Any, target: Any) -> None:
    for name in ("n_features_in_", "feature_names_in_"):
        if hasattr(source, name):
            setattr(target, name, getattr(source, name))
