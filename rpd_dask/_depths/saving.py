"""Estimators as Zarr stores: arrays and JSON, never a pickle."""

import importlib
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import xarray as xr
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._errors import InputError, StoreError
from .._io.location import PathLike
from .._io.stores import open_store, write_store

State = dict[str, Any]


class Saveable(BaseEstimator, ABC):
    """An estimator whose fit is a dictionary of numbers, text, arrays, lists and estimators."""

    @abstractmethod
    def _state(self) -> State: ...

    @abstractmethod
    def _restore(self, state: State) -> None: ...

    def save(self, path: PathLike) -> None:
        """Write the fitted estimator to a Zarr store, for :func:`rpd_dask.load_model`."""
        write_store(model_dataset(self), path, "model")


def model_dataset(estimator: Saveable) -> xr.Dataset:
    check_is_fitted(estimator)
    arrays: dict[str, Any] = {}
    model = _encode(estimator, "", arrays, fitted=True)
    return xr.Dataset(arrays, attrs={"model": model})


def load_model(path: PathLike) -> Any:
    """Load an estimator that ``save`` or a command wrote. No code in the store is run."""
    dataset = open_store(path, "model").load()
    try:
        return _decode(dataset.attrs["model"], dataset)
    except (KeyError, TypeError) as error:
        raise StoreError(
            f"The model is damaged, or from a newer release of rpd-dask: {error!r}."
        ) from None


def _public_class(name: str) -> Any:
    package = importlib.import_module(__name__.partition(".")[0])
    found = getattr(package, name) if name in package.__all__ else None
    return found if isinstance(found, type) and issubclass(found, Saveable) else None


def _encode(value: Any, name: str, arrays: dict[str, Any], *, fitted: bool) -> Any:
    if isinstance(value, BaseEstimator):
        if _public_class(type(value).__name__) is not type(value):
            raise InputError(
                f"{type(value).__name__} is not part of rpd-dask, so it cannot be saved."
            )
        parts = {"params": value.get_params(deep=False), "state": value._state() if fitted else {}}
        prefixes = {"params": f"{name}.params", "state": name}
        return {"class": type(value).__name__} | {
            part: {
                key: _encode(item, f"{prefixes[part]}.{key}", arrays, fitted=part == "state")
                for key, item in items.items()
            }
            for part, items in parts.items()
        }
    if isinstance(value, list | tuple):
        return [_encode(item, f"{name}.{i}", arrays, fitted=fitted) for i, item in enumerate(value)]
    if isinstance(value, np.random.RandomState | np.random.Generator):
        return None  # The fit is stored; the generator's later draws are not part of it.
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    name = name.lstrip(".")
    array = np.asarray(value)
    array = np.array(array.tolist()) if array.dtype == object else array
    arrays[name] = ([f"{name}.dim_{axis}" for axis in range(array.ndim)], array)
    return {"array": name, "text": array.dtype.kind == "U"}


def _decode(value: Any, dataset: xr.Dataset) -> Any:
    if isinstance(value, list):
        return [_decode(item, dataset) for item in value]
    if not isinstance(value, dict):
        return value
    if "float" in value:
        return float(value["float"])
    if "array" in value:
        array = dataset[value["array"]].to_numpy()
        return np.array(array.tolist(), dtype=str) if value["text"] else array
    params, state = (
        {key: _decode(item, dataset) for key, item in value[part].items()}
        for part in ("params", "state")
    )
    kind = _public_class(value["class"])
    if kind is None:
        raise KeyError(value["class"])
    estimator = kind(**params)
    if state:
        estimator._restore(state)
    return estimator
