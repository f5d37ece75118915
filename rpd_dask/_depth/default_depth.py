"""What ``depth=`` stands for: a copy of the given estimator, or else projection depth."""

from __future__ import annotations

from collections.abc import Hashable
from itertools import takewhile
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags, get_tags

from .._base.model import DepthLike, Model
from .._curves.curves import Curves
from .._errors import InputError
from .projection import ProjectionDepth

LOCATION_U = 0.5


def clone_depth(depth: DepthLike | None, *, u: float = 0.001) -> Model:
    """Return an unfitted copy of the depth, or a projection depth for None.

    ``u`` is the default for the task at hand.
    """
    if depth is None:
        return Model(ProjectionDepth(u=u))
    if isinstance(depth, type) or not (hasattr(depth, "fit") and hasattr(depth, "score_samples")):
        raise InputError(f"depth= takes an estimator such as ProjectionDepth(), not {depth!r}.")
    return Model(clone(depth, safe=False), as_depth=True)


def fit_subset(template: Model, curves: Curves, wanted: np.ndarray, name: str) -> Model:
    """Fit a copy to one class or group, which an error then names."""
    model = clone_depth(template.estimator)
    try:
        model.fit(curves.subset(wanted))
    except InputError as error:
        raise type(error)(f"Cannot fit {name}. {error}") from None
    return model


def _allows_nan(depth: object) -> bool:
    if isinstance(depth, Pipeline):
        steps = [step for _, step in depth.steps if hasattr(step, "fit")]
        until_filled = takewhile(lambda step: "impute" not in type(step).__module__, steps)
        return all(map(_allows_nan, until_filled))
    return isinstance(depth, BaseEstimator) and bool(get_tags(depth).input_tags.allow_nan)


class DefaultDepthMixin(BaseEstimator):
    """A mixin that lets a search set ``depth__u`` and the like while ``depth`` is left at None."""

    depth: DepthLike | None
    dim: Hashable | None = None  # Also for a subclass whose ``__init__`` lacks it.

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = _allows_nan(self.depth)
        return tags

    def set_params(self, **params: object) -> Self:
        """Set parameters, as in scikit-learn.

        Parameters
        ----------
        **params
            Those like ``depth__u`` go to the depth, which by default is a new
            :class:`ProjectionDepth`.

        Returns
        -------
        self
        """
        if params.get("depth", self.depth) is None:
            if any(name.startswith("depth__") for name in params):
                params["depth"] = ProjectionDepth()
        super().set_params(**params)
        return self
