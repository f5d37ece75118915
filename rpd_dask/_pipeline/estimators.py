"""From options to an estimator and back, and the fingerprint by which its fit is found again."""

import uuid
from collections.abc import Mapping
from typing import TypeVar, cast

import numpy as np
from sklearn.base import BaseEstimator, clone

from .. import _version
from .._depth.grouped import GroupedDepth
from .._depth.projection import ProjectionDepth
from .._errors import InputError
from .._exports import DEPTHS, DETECTORS, exported, is_built_in
from .._io.store.format import fingerprint
from .._options.definitions import DepthOptions, DetectorOptions
from .._options.option import option_fields, select_options
from .._outliers.base import Detector
from .._text import format_names
from .._validation import check_choice

AnyEstimator = TypeVar("AnyEstimator", bound=BaseEstimator)

_OPTIONS = option_fields(DetectorOptions)
_CLASSES = {"depth": DEPTHS, "detector": DETECTORS}


class NoEquivalentFlagsError(Exception):
    """No flags describe this estimator; the message says why."""


def _class(keyword: str, name: str) -> type[BaseEstimator]:
    kind = exported(_CLASSES[keyword][name])
    assert isinstance(kind, type)
    return kind


def _take(keyword: str, left: dict[str, object]) -> tuple[BaseEstimator, str]:
    """Make the depth or the detector, and remove from ``left`` the options that it uses."""
    option = _OPTIONS[keyword]
    name = check_choice(option.flag, left.pop(keyword, option.default), *option.choices)
    estimator = _class(keyword, name)()
    own = [key for key in estimator.get_params(deep=False) if key in left and key != "depth"]
    return estimator.set_params(**{key: left.pop(key) for key in own}), f"{option.flag} {name}"


def _refuse(left: Mapping[str, object], chosen: str) -> None:
    # A method that draws nothing is the same under any seed.
    if unused := [key for key in left if key != "random_state"]:
        raise InputError(f"{_OPTIONS[unused[0]].flag} does not apply to {chosen}.")


def depth_from(options: Mapping[str, object]) -> BaseEstimator:
    left = dict(select_options(DepthOptions, options))
    depth, chosen = _take("depth", left)
    _refuse(left, chosen)
    return depth


def detector_from(options: Mapping[str, object]) -> BaseEstimator:
    left = dict(select_options(DetectorOptions, options))
    detector, chosen = _take("detector", left)
    if "depth" in detector.get_params(deep=False):
        detector.set_params(depth=depth_from(left))
        left = {key: value for key, value in left.items() if key not in option_fields(DepthOptions)}
    _refuse(left, chosen)
    return detector


def chosen_detector(model: object, options: Mapping[str, object]) -> Detector:
    """Return the given detector, or else the one that the options describe."""
    if model is None:
        return cast("Detector", detector_from(options))
    if not isinstance(model, Detector):
        raise InputError(f"model= takes a detector such as OutlierDetector(), not {model!r}.")
    if method := select_options(DetectorOptions, options):
        raise InputError(f"With model=, set {format_names(method)} on the model itself.")
    return model


def param_paths(estimator: BaseEstimator, parameter: str) -> list[str]:
    """Return the path to this parameter wherever the estimator, or one within it, has it."""
    return [key for key in estimator.get_params() if key.rpartition("__")[2] == parameter]


def with_default_depth(estimator: AnyEstimator) -> AnyEstimator:
    """Return a copy with the default depth in place of None, so that its parameters can be set."""
    estimator = clone(estimator)
    while unset := [
        k for k in param_paths(estimator, "depth") if estimator.get_params()[k] is None
    ]:
        estimator.set_params(**{unset[0]: ProjectionDepth()})
    return estimator


def _flag_value(key: str, value: object) -> object:
    option, array = _OPTIONS.get(key), np.asarray(value)
    texts_allowed = option is not None and option.parse is str
    if option is None or array.dtype.kind not in ("biufU" if texts_allowed else "biuf"):
        shown = "None" if value is None else f"a {type(value).__name__}"
        raise NoEquivalentFlagsError(f"No flag sets {key} to {shown} like this run's.")
    return array.tolist()


def options_of(estimator: BaseEstimator, keyword: str = "detector") -> dict[str, object]:
    """Return the options, defaults aside, that make this estimator.

    ``missing`` is left to the reader.
    """
    params = estimator.get_params(deep=False)
    if type(estimator) is GroupedDepth:
        return options_of(params["depth"], "depth") | {
            key: params[key] for key in ("by", "holidays")
        }
    names = [name for name in _CLASSES[keyword] if _class(keyword, name) is type(estimator)]
    if not names:
        raise NoEquivalentFlagsError(f"{type(estimator).__name__} is available only in Python.")
    options: dict[str, object] = {} if names == [_OPTIONS[keyword].default] else {keyword: names[0]}
    defaults = type(estimator)().get_params(deep=False)
    for key, value in params.items():
        if key not in ("depth", "missing") and not np.array_equal(value, defaults[key]):
            options[key] = _flag_value(key, value)
    return options | (options_of(params["depth"], "depth") if "depth" in params else {})


def describe_params(estimator: BaseEstimator) -> dict[str, object]:
    """Return an estimator's class and parameters, as JSON."""

    def plain(value: object) -> object:
        if isinstance(value, BaseEstimator):
            return describe_params(value)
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


def user_code_nonce(estimator: BaseEstimator) -> str | None:
    """Return a value that never repeats if a user's class is involved, and else None.

    Changes to such a class cannot be seen.
    """
    nested = [each for each in estimator.get_params().values() if isinstance(each, BaseEstimator)]
    return None if all(is_built_in(type(e)) for e in (estimator, *nested)) else uuid.uuid4().hex


def model_fingerprint(curves: str, estimator: BaseEstimator, *more: object) -> str:
    return work_fingerprint(curves, describe_params(estimator), user_code_nonce(estimator), *more)
