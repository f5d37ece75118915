"""The estimator that the method options describe, and the options that describe an estimator."""

from collections.abc import Mapping

import numpy as np
from sklearn.base import BaseEstimator

from .._depths.grouped import GroupedDepth
from .._errors import InputError
from .._exports import DEPTHS, DETECTORS, exported
from .._options.option import given, rows
from .._options.table import DepthOptions, DetectorOptions
from .._parameters import choice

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
