"""Telling whether earlier work was done from the same inputs, parameters and code."""

import uuid

import numpy as np
from sklearn.base import BaseEstimator

from .. import _version
from .._io.stores import fingerprint
from .._models.registry import is_built_in


def parameters(estimator: BaseEstimator) -> dict[str, object]:
    """An estimator's class and parameters, as JSON."""

    def plain(value: object) -> object:
        if isinstance(value, BaseEstimator):
            return parameters(value)
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, list | tuple):
            return list(map(plain, value))
        array = np.asarray(value)
        is_json = array.dtype.kind in "biuf" and np.isfinite(array).all()
        return array.tolist() if is_json else repr(value)

    found = estimator.get_params(deep=False)
    return {"class": type(estimator).__name__} | {key: plain(value) for key, value in found.items()}


def work_fingerprint(*parts: object) -> str:
    return fingerprint(_version.CODE, *parts)


def unseen_code(estimator: BaseEstimator) -> str | None:
    """A value that never repeats if a user's class is involved, as its changes cannot be seen."""
    nested = [each for each in estimator.get_params().values() if isinstance(each, BaseEstimator)]
    return None if all(is_built_in(type(e)) for e in (estimator, *nested)) else uuid.uuid4().hex


def model_fingerprint(curves: str, estimator: BaseEstimator, *more: object) -> str:
    return work_fingerprint(curves, parameters(estimator), unseen_code(estimator), *more)
