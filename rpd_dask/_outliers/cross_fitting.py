"""Scoring each reference curve by a fit that did not see it."""

import warnings

import numpy as np

from .._chunked.execute import compute
from .._curves.curves import Curves, Labels
from .._depths.default import fresh_depth
from .._errors import SkippedGroupWarning
from .._models.interface import Model

_FOLDS = 10


def cross_fitted_scores(fitted: Model, curves: Curves, groups: Labels | None) -> np.ndarray:
    known = fitted.groups
    labels = compute("Reading labels", known.labels(curves, groups))[0] if known.named else None
    folds = np.random.default_rng(0).permutation(len(curves)) % _FOLDS
    scores = np.full(len(curves), np.nan)
    for fold in np.unique(folds):
        model, held = fresh_depth(fitted.estimator), folds == fold
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SkippedGroupWarning)
            model.fit(curves.subset(~held), None if labels is None else labels[~held])
            found = model.score(curves.subset(held), None if labels is None else labels[held])
        (scores[held],) = compute("Scoring held-out curves", found)
    return scores
