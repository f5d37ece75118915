"""The estimator that the method options describe, and the options that describe an estimator."""

from collections.abc import Mapping
from typing import TypeVar, cast

import numpy as np
from sklearn.base import BaseEstimator, clone

from .._depths.grouped import GroupedDepth
from .._depths.projection import ProjectionDepth
from .._errors import InputError
from .._exports import DEPTHS, DETECTORS, exported
from .._options.option import given, rows
from .._options.table import DepthOptions, DetectorOptions
from .._outliers.detector import Detector
from .._parameters import choice
from .._text import listing

Estimator = TypeVar("Estimator", bound=BaseEstimator)

_OPTIONS = rows(DetectorOptions)
_CLASSES = {"depth": DEPTHS, "detector": DETECTORS}


class NoCommandError(Exception):
    """No flags describe this estimator; the message says why."""


def _class(keyword: str, name: str) -> type[BaseEstimator]:
    kind = exported(_CLASSES[keyword][name])
    assert isinstance(kind, type)
    return kind


def _take(keyword: str, left: dict[str, object]) -> tuple[BaseEstimator, str]:
    """Make the depth or the detector, and remove from ``left`` the options that it uses."""
    option = _OPTIONS[keyword]
    name = choice(option.flag, left.pop(keyword, option.default), *option.choices)
    estimator = _class(keyword, name)()
    own = [key for key in estimator.get_params(deep=False) if key in left and key != "depth"]
    return estimator.set_params(**{key: left.pop(key) for key in own}), f"{option.flag} {name}"


def _refuse(left: Mapping[str, object], chosen: str) -> None:
    # A method that draws nothing is the same under any seed.
    if unused := [key for key in left if key != "random_state"]:
        raise InputError(f"{_OPTIONS[unused[0]].flag} does not apply to {chosen}.")


def depth_from(options: Mapping[str, object]) -> BaseEstimator:
    left = dict(given(DepthOptions, options))
    depth, chosen = _take("depth", left)
    _refuse(left, chosen)
    return depth


def detector_from(options: Mapping[str, object]) -> BaseEstimator:
    left = dict(given(DetectorOptions, options))
    detector, chosen = _take("detector", left)
    if "depth" in detector.get_params(deep=False):
        detector.set_params(depth=depth_from(left))
        left = {key: value for key, value in left.items() if key not in rows(DepthOptions)}
    _refuse(left, chosen)
    return detector


def chosen_detector(model: object, options: Mapping[str, object]) -> Detector:
    """The given one, or else the one that the options describe."""
    if model is None:
        return cast("Detector", detector_from(options))
    if not isinstance(model, Detector):
        raise InputError(f"model= takes a detector such as OutlierDetector(), not {model!r}.")
    if method := given(DetectorOptions, options):
        raise InputError(f"With model=, set {listing(method)} on the model itself.")
    return model


def keys_for(estimator: BaseEstimator, parameter: str) -> list[str]:
    """Wherever the estimator, or one within it, has this parameter."""
    return [key for key in estimator.get_params() if key.rpartition("__")[2] == parameter]


def spelled_out(estimator: Estimator) -> Estimator:
    """A copy with the default depth in place of None, so that its parameters can be set."""
    estimator = clone(estimator)
    while unset := [k for k in keys_for(estimator, "depth") if estimator.get_params()[k] is None]:
        estimator.set_params(**{unset[0]: ProjectionDepth()})
    return estimator


def _flag_value(key: str, value: object) -> object:
    option, array = _OPTIONS.get(key), np.asarray(value)
    texts_allowed = option is not None and option.parse is str
    if option is None or array.dtype.kind not in ("iufU" if texts_allowed else "iuf"):
        shown = "None" if value is None else f"a {type(value).__name__}"
        raise NoCommandError(f"No flag sets {key} to {shown} like this run's.")
    return array.tolist()


def options_of(estimator: BaseEstimator, keyword: str = "detector") -> dict[str, object]:
    """The options, defaults aside, that make this estimator. ``missing`` is left to the reader."""
    params = estimator.get_params(deep=False)
    if type(estimator) is GroupedDepth:
        return options_of(params["depth"], "depth") | {
            key: params[key] for key in ("by", "holidays")
        }
    names = [name for name in _CLASSES[keyword] if _class(keyword, name) is type(estimator)]
    if not names:
        raise NoCommandError(f"{type(estimator).__name__} is available only in Python.")
    options: dict[str, object] = {} if names == [_OPTIONS[keyword].default] else {keyword: names[0]}
    defaults = type(estimator)().get_params(deep=False)
    for key, value in params.items():
        if key not in ("depth", "missing") and not np.array_equal(value, defaults[key]):
            options[key] = _flag_value(key, value)
    return options | (options_of(params["depth"], "depth") if "depth" in params else {})
