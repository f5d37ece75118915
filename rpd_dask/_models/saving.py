"""Estimators as Zarr stores: arrays and JSON, never a pickle."""

import importlib
import uuid
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._chunked.blocks import Array, is_lazy
from .._errors import InputError, StoreError
from .._io.location import Location, PathLike
from .._io.stores import create_store, open_store, require_free, seal
from .._io.workspace import Workspace

State = dict[str, Any]

_LAZY_CHUNK = 2**20


class Saveable(BaseEstimator, ABC):
    """An estimator whose fit is a dictionary of numbers, text, arrays, lists and estimators."""

    @abstractmethod
    def _state(self) -> State: ...

    @abstractmethod
    def _restore(self, state: State) -> None: ...

    def save(self, path: PathLike | Location) -> None:
        """Write the fitted estimator to a Zarr store, for :func:`rpd_dask.load_model`."""
        check_is_fitted(self)
        target = Location.of(path)
        require_free(target, "model")
        with Workspace.beside(target) as work:
            write_model(self, work.draft(target.name), uuid.uuid4().hex)
            work.publish({target.name: "replace"})


def write_model(estimator: Saveable, draft: Location, fingerprint: str) -> None:
    """Scores carry the fingerprint of their model, so that a change of model is noticed."""
    encoder = _Encoder()
    description = encoder.encode(estimator, "", fitted=True)
    create_store(xr.Dataset(encoder.variables()), draft, "Saving the model")
    seal(draft, "model", {"model": description, "fingerprint": fingerprint})


def load_model(path: PathLike | Location) -> Any:
    """Load an estimator that ``save`` or a command wrote. No code in the store is run."""
    dataset = open_store(path, "model")
    arrays: dict[Any, Any] = dict(dataset.variables)
    try:
        return _decode(dataset.attrs["model"], arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise StoreError(
            f"The model is damaged, or from a newer release of rpd-dask: {error!r}."
        ) from None


def _public_class(name: str) -> Any:
    package = importlib.import_module(__name__.partition(".")[0])
    found = getattr(package, name) if name in package.__all__ else None
    return found if isinstance(found, type) and issubclass(found, Saveable) else None


class _Encoder:
    """Describes an estimator as JSON, and collects the arrays that the description points into.

    The models in a list, one for each class or group, put their arrays end to end in one
    variable, so that a thousand groups do not make thousands of Zarr arrays.
    """

    def __init__(self) -> None:
        self._pieces: dict[str, list[np.ndarray]] = {}
        self._lengths: dict[str, int] = {}
        self._seen: dict[int, tuple[Any, dict[str, Any]]] = {}

    def variables(self) -> dict[str, Any]:
        joined = {name: np.concatenate(pieces) for name, pieces in self._pieces.items()}
        return {
            name: ([f"{name}.dim_{axis}" for axis in range(array.ndim)], array)
            for name, array in joined.items()
        }

    def encode(self, value: Any, name: str, *, fitted: bool) -> Any:
        if isinstance(value, BaseEstimator):
            return self._estimator(value, name, fitted)
        if isinstance(value, list | tuple):
            return [self.encode(item, name, fitted=fitted) for item in value]
        if isinstance(value, np.random.RandomState | np.random.Generator):
            return None  # The fit is stored; the generator's later draws are not part of it.
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float) and not np.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if id(value) not in self._seen:
            self._seen[id(value)] = (
                value,
                self._array(value if is_lazy(value) else np.asarray(value), name.lstrip(".")),
            )
        return self._seen[id(value)][1]

    def _estimator(self, value: Any, name: str, fitted: bool) -> dict[str, Any]:
        kind = type(value).__name__
        if _public_class(kind) is not type(value):
            raise InputError(f"{kind} is not part of rpd-dask, so it cannot be saved.")
        params, state = value.get_params(deep=False), value._state() if fitted else {}
        return {
            "class": kind,
            "params": {
                k: self.encode(v, f"{name}.params.{k}", fitted=False) for k, v in params.items()
            },
            "state": {k: self.encode(v, f"{name}.{k}", fitted=True) for k, v in state.items()},
        }

    def _array(self, array: Array, name: str) -> dict[str, Any]:
        if array.dtype == object:
            array = np.asarray(pd.Index(array).infer_objects())
            if array.dtype == object and not all(isinstance(item, str) for item in array):
                raise InputError(
                    f"Labels must be all text, numbers or datetime64 without a zone to be saved. "
                    f"Convert them, as with .astype(str) ({name})."
                )
        # Arrays of one name but of different widths cannot share a variable.
        if name in self._pieces and self._pieces[name][0].shape[1:] != array.shape[1:]:
            return self._array(array, f"{name}_")
        start = self._lengths.get(name, 0)
        self._pieces.setdefault(name, []).append(array)
        self._lengths[name] = start + len(array)
        return {
            "array": name,
            "rows": [start, start + len(array)],
            "text": array.dtype.kind in "UO",
            "lazy": is_lazy(array),
        }


def _decode(value: Any, arrays: dict[Any, Any]) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "float" in value:
        return float(value["float"])
    if "array" in value:
        key = (value["array"], *value["rows"])  # Arrays that were shared stay shared.
        if key not in arrays:
            variable, rows = arrays[value["array"]], slice(*value["rows"])
            # What was too large for one process when it was saved stays in the store.
            array = (
                variable[rows].chunk(_LAZY_CHUNK).data
                if value["lazy"]
                else variable.load().data[rows]
            )
            arrays[key] = np.array(array.tolist(), dtype=str) if value["text"] else array
        return arrays[key]
    kind = _public_class(value["class"])
    if kind is None:
        raise KeyError(value["class"])
    estimator = kind(**{key: _decode(item, arrays) for key, item in value["params"].items()})
    if value["state"]:
        estimator._restore({key: _decode(item, arrays) for key, item in value["state"].items()})
    return estimator
