"""Using whatever ``depth=`` holds: one of our depths, or any ``fit`` and ``score_samples``."""

from typing import Any

import numpy as np
from sklearn.base import clone

from .._chunked.blocks import Array
from .._chunked.execute import compute
from .._curves.curves import Curves, as_curves
from .._errors import InputError
from .._models.depth import DepthEstimator
from .grouped import GroupedDepth
from .projection import ProjectionDepth


def resolve(depth: Any, *, u: float = 0.001) -> Any:
    """A fresh copy of the depth, or projection depth with the task's own ``u``."""
    if depth is None:
        return ProjectionDepth(u=u)
    if isinstance(depth, type) or not (hasattr(depth, "fit") and hasattr(depth, "score_samples")):
        raise InputError(f"depth= takes an estimator such as ProjectionDepth(), not {depth!r}.")
    return clone(depth, safe=False)


def _is_ours(depth: Any) -> bool:
    return isinstance(depth, DepthEstimator | GroupedDepth)


def curves_for(depth: Any, X: Any) -> Curves:
    return depth._as_curves(X) if _is_ours(depth) else as_curves(X)


def require_complete(depth: Any, curves: Curves) -> None:
    """Check before taking subsets, so that an error can name the curve as its owner knows it."""
    if isinstance(depth, DepthEstimator):
        depth._require_complete(curves)


def fit(depth: Any, curves: Curves) -> Any:
    return depth.fit(curves if _is_ours(depth) else curves.values)


def fit_part(depth: Any, curves: Curves, wanted: np.ndarray, name: str) -> Any:
    try:
        return fit(resolve(depth), curves.subset(wanted))
    except InputError as error:
        raise InputError(f"Cannot fit {name}. {error}") from None


def score(depth: Any, curves: Curves, **groups: Any) -> Array:
    """Flat depths, lazy if the curves are."""
    return curves.flat(depth.score_samples(curves if _is_ours(depth) else curves.values, **groups))


def fit_score(depth: Any, curves: Curves, **groups: Any) -> np.ndarray:
    """Fit, and return the curves' own depths, flat and computed."""
    if _is_ours(depth):
        depths = curves.flat(depth.fit_score(curves, **groups))
    else:
        depths = score(fit(depth, curves), curves)
    return np.asarray(compute("Scoring", depths)[0])
