"""Estimators as Zarr stores: JSON, and the arrays that it points into. Never a pickle.

Loading finds a class by the name that it was saved under, and imports no other.
"""

from __future__ import annotations

import math
import sys
import uuid
from collections.abc import Hashable, Mapping
from typing import Any, ClassVar, cast

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._dask.blocks import Array, is_lazy, shared, task
from .._dask.disk_arrays import DiskArray, StoredVariable, max_bytes_in_memory
from .._dask.resources import slices
from .._errors import InputError, StoreError
from .._exports import EXPORTS, exported, is_built_in
from .._io.location import Location, PathLike
from .._io.store.format import open_store, require_free_store, write_store
from .._io.store.staging import Staging

# Numbers, text, arrays, estimators, and lists of those. Its keys are part of the format.
State = dict[str, Any]

_saved_here: dict[str, type] = {}  # For a class that a function made, which no module holds.

_LAZY_CHUNK = 2**20
_MANY = 8
_WHAT_IS_SAVED = "A model holds only numbers, text, NumPy arrays, lists and rpd-dask's estimators."


class SaveableEstimator(BaseEstimator):
    """An estimator that tells its fitted state. No other kind is saved or loaded."""

    _ON_DISK_KEYS: ClassVar[tuple[str, ...]] = ()  # Those whose arrays may be a ``DiskArray``.

    def save(self, path: PathLike | Location) -> None:
        """Write the fitted estimator to a Zarr store, for :func:`load_model`.

        Parameters
        ----------
        path : path or URL
            A new place, or an earlier model to replace.
        """
        check_is_fitted(self)
        save_model(self, Location.parse(path))

    def _state(self) -> State:
        """Return what ``save`` writes. Each subclass and mixin adds its keys."""
        return {}

    def _restore(self, state: State) -> None:
        """Take over what ``_state`` returned."""


def save_model(estimator: BaseEstimator, target: Location) -> None:
    require_free_store(target, "model")
    with Staging.beside(target) as staging:
        write_model(estimator, staging.draft(target.name), uuid.uuid4().hex)
        staging.publish({target.name: "replace"})


def require_saveable(estimator: BaseEstimator) -> None:
    """Refuse, before a long fit, an estimator whose parameters already rule out saving it."""
    _Encoder().encode(estimator, fitted=False)


def write_model(estimator: BaseEstimator, draft: Location, fingerprint: str) -> None:
    """Write a fitted estimator and its fingerprint to a draft store.

    Scores carry the fingerprint of their model, so that a change of model is noticed.
    """
    encoder = _Encoder()
    description = encoder.encode(estimator, fitted=True)
    attributes = {"model": description, "fingerprint": fingerprint}
    write_store(
        encoder.dataset(),
        draft,
        "model",
        attributes,
        stage="Saving the model",
        local=encoder.defers,
    )


def load_model(path: PathLike | Location) -> Any:
    """Load an estimator that ``save`` or a command wrote. No code in the store is run.

    Parameters
    ----------
    path : path or URL
        The store. If it holds a class of your own, define or import that class first.

    Returns
    -------
    estimator
        Fitted, and of the class that was saved.

    Examples
    --------
    >>> import tempfile, rpd_dask as rpd
    >>> curves = rpd.datasets.simulate("D1", n=100, m=2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rpd.OutlierDetector().fit(curves).save(f"{folder}/model.zarr")
    ...     detector = rpd.load_model(f"{folder}/model.zarr")
    >>> int((detector.predict(curves) == -1).sum())
    2
    """
    return open_model(path, defer=False)


def open_model(path: PathLike | Location, *, defer: bool = True) -> Any:
    """Load the estimator that a store holds.

    With ``defer``, groups are read as they are used, so the store must stay as it is.
    """
    dataset = open_store(path, "model")
    decoder = _Decoder(dataset.variables, defer)
    try:
        return decoder.decode(dataset.attrs["model"])
    except (KeyError, TypeError, ValueError) as error:
        raise StoreError(
            f"The model is damaged, or from a newer release of rpd-dask: {error!r}."
        ) from None


def _register(kind: type) -> str:
    """Return the name to save a class under, and remember a user's class by it.

    Ours go by their public name, and a user's by its module too.
    """
    if is_built_in(kind):
        return kind.__name__
    name = f"{kind.__module__}:{kind.__qualname__}"
    _saved_here[name] = kind
    return name


def _is_users_name(name: str) -> bool:
    return ":" in name


def _registered(name: str) -> object:
    """Return the class that is saved under this name; None if this program has none by it."""
    if not _is_users_name(name):
        return exported(name) if name in EXPORTS else None
    module, _, path = name.partition(":")
    found: object = sys.modules.get(module)
    for part in path.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    return found or _saved_here.get(name)


def _is_plain(value: object) -> bool:
    """Tell whether a value would load back as what it is, once saved."""
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    if isinstance(value, SaveableEstimator):
        return bool(value.__sklearn_is_fitted__())
    return value is None or isinstance(value, int | float | str | np.ndarray | np.number | np.bool_)


def _added_attributes(estimator: SaveableEstimator, state: State) -> dict[str, object]:
    """Return the attributes that a user's class keeps beyond its parameters and base's state."""
    blank = object.__new__(type(estimator))
    blank.__dict__.update(estimator.get_params(deep=False))
    blank._restore(state)
    added = {name: value for name, value in vars(estimator).items() if name not in vars(blank)}
    for name, value in added.items():
        if not _is_plain(value):
            raise InputError(
                f"{type(estimator).__name__} cannot be saved: its attribute {name} is a "
                f"{type(value).__name__}. {_WHAT_IS_SAVED}"
            )
    return added


def _form(array: Array | DiskArray) -> tuple[object, ...]:
    return array.shape[1:], "text" if array.dtype.kind == "U" else array.dtype


def _column(items: list[Any]) -> dict[str, Any]:
    """Pack encoded values of one form into a column, which tells once what they have in common.

    A column is one of: ``fields``, a column for each key; ``places``, a column for each position;
    ``same``, one value for all the items; or ``each``, the values in order. These are a format.
    """
    first, kinds = items[0], set(map(type, items))
    if kinds == {dict} and all(item.keys() == first.keys() for item in items):
        return {"fields": {key: _column([item[key] for item in items]) for key in first}}
    if kinds == {list} and len(set(map(len, items))) == 1 and first:
        return {"places": [_column(list(place)) for place in zip(*items, strict=True)]}
    is_constant = len(kinds) == 1 and items.count(first) == len(items)
    return {"same": first} if is_constant else {"each": items}


def _items(column: dict[str, Any], count: int) -> list[Any]:
    """Unpack a column that ``_column`` made into its ``count`` values."""
    if column.get("fields"):
        values = zip(*(_items(each, count) for each in column["fields"].values()), strict=True)
        return [dict(zip(column["fields"], row, strict=True)) for row in values]
    if "places" in column:
        return list(map(list, zip(*(_items(p, count) for p in column["places"]), strict=True)))
    return column["each"] if "each" in column else [column.get("same", {})] * count


def _end_to_end(parts: list[Array | DiskArray]) -> Array:
    if not any(isinstance(part, DiskArray) for part in parts):
        return np.concatenate(parts) if parts[1:] else cast("Array", parts[0])
    runs = [parts[run] for run in slices(len(parts), _LAZY_CHUNK // math.prod(parts[0].shape))]
    return da.concatenate(
        [
            da.from_delayed(
                task(np.concatenate, shared(run)),
                (sum(map(len, run)), *run[0].shape[1:]),
                run[0].dtype,
            )
            for run in runs
        ]
    )


class _Encoder:
    """Turns an estimator into JSON, and collects the arrays that the JSON points into.

    The models in a list, one for each class or group, put their arrays end to end in one variable,
    so that a thousand groups do not make thousands of Zarr arrays.
    """

    def __init__(self) -> None:
        self._pieces: dict[str, list[Array | DiskArray]] = {}
        self._lengths: dict[str, int] = {}
        self._seen: dict[int, tuple[object, dict[str, object]]] = {}

    @property
    def defers(self) -> bool:
        """Tell whether ``dataset`` has lazy variables that only this process should read."""
        return any(isinstance(part, DiskArray) for parts in self._pieces.values() for part in parts)

    def dataset(self) -> xr.Dataset:
        joined = {name: _end_to_end(parts) for name, parts in self._pieces.items()}
        return xr.Dataset(
            {
                name: ([f"{name}.dim_{axis}" for axis in range(array.ndim)], array)
                for name, array in joined.items()
            }
        )

    def encode(
        self, value: object, name: str = "", *, fitted: bool, keep_tuples: bool = False
    ) -> object:
        if isinstance(value, BaseEstimator):
            return self._estimator(value, name, fitted)
        if isinstance(value, list | tuple):
            items = [self.encode(x, name, fitted=fitted, keep_tuples=keep_tuples) for x in value]
            if keep_tuples and isinstance(value, tuple):
                return {"tuple": items}
            many = len(items) >= _MANY and isinstance(items[0], dict | list)
            return {"count": len(items), "column": _column(items)} if many else items
        if isinstance(value, np.random.RandomState | np.random.Generator):
            return None  # The fit is stored; the generator's later draws are not part of it.
        if isinstance(value, np.generic | np.ndarray) and not value.ndim:
            value = value.item()
        if isinstance(value, float) and not np.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        array = value if is_lazy(value) or isinstance(value, DiskArray) else np.asarray(value)
        if not array.shape:
            raise InputError(
                f"The model cannot be saved: {name.rpartition('.')[2]} is a "
                f"{type(value).__name__}. {_WHAT_IS_SAVED}"
            )
        if id(value) not in self._seen:
            self._seen[id(value)] = value, self._array(array, name.lstrip("."))
        return self._seen[id(value)][1]

    def _estimator(self, estimator: BaseEstimator, name: str, fitted: bool) -> dict[str, object]:
        if not isinstance(estimator, SaveableEstimator):
            raise InputError(
                f"{type(estimator).__name__} cannot be saved, as it could not be loaded without "
                "running code from the store. Subclass BaseDepth or BaseDetector instead."
            )
        state = estimator._state() if fitted else {}
        parts = {"params": estimator.get_params(deep=False), "state": state}
        is_users = not is_built_in(type(estimator))
        if fitted and is_users:
            parts["attributes"] = _added_attributes(estimator, state)
        described: dict[str, object] = {"class": _register(type(estimator))}
        for part, values in parts.items():
            prefix = name if part == "state" else f"{name}.{part}"
            described[part] = {
                key: self.encode(
                    value, f"{prefix}.{key}", fitted=part != "params", keep_tuples=is_users
                )
                for key, value in values.items()
            }
        return described

    def _array(self, array: Array | DiskArray, name: str) -> dict[str, object]:
        if array.dtype == object:
            array = np.asarray(pd.Index(array).infer_objects())
            if array.dtype == object and not all(isinstance(item, str) for item in array):
                raise InputError(
                    f"Labels must be all text, numbers or datetime64 without a zone to be saved. "
                    f"Convert them, as with .astype(str) ({name})."
                )
        # Arrays of one name but of different widths or types cannot share a variable.
        if name in self._pieces and _form(self._pieces[name][0]) != _form(array):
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


class _Decoder:
    """Rebuilds an estimator from its JSON and the variables of its store.

    With ``defer``, the larger variables stay in the store, and a model reads its own rows.
    """

    def __init__(self, variables: Mapping[Hashable, xr.Variable], defer: bool) -> None:
        self._variables, most = variables, max_bytes_in_memory() if defer else np.inf
        self._large = {name: StoredVariable(v) for name, v in variables.items() if v.nbytes > most}
        self._loaded: dict[str, np.ndarray] = {}
        self._arrays: dict[tuple[str, int, int], Array] = {}  # Those that were shared stay shared.

    def decode(self, value: object) -> Any:
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        if "float" in value:
            return float(value["float"])
        if "column" in value:  # Since format 3.
            return self.decode(_items(value["column"], value["count"]))
        if "tuple" in value:
            return tuple(self.decode(value["tuple"]))
        return self._array(**value) if "array" in value else self._estimator(value)

    def _array(self, array: str, rows: list[int], text: bool, lazy: bool) -> Array:
        if (key := (array, rows[0], rows[1])) not in self._arrays:
            variable, part = self._variables[array], slice(*rows)
            # What was too large for one process when it was saved stays in the store.
            if not lazy and array not in self._loaded:
                self._loaded[array] = variable.to_numpy()
            values = variable[part].chunk(_LAZY_CHUNK).data if lazy else self._loaded[array][part]
            self._arrays[key] = np.array(values.tolist(), dtype=str) if text else values
        return self._arrays[key]

    def _estimator(self, described: dict[str, Any]) -> SaveableEstimator:
        name = described["class"]
        kind = _registered(name)
        if kind is None and _is_users_name(name):
            raise StoreError(
                f"The model is of the class {name}, which this program has not defined. Import "
                "or define that class, and then load the model in Python."
            )
        if not (isinstance(kind, type) and issubclass(kind, SaveableEstimator)):
            raise KeyError(name)
        params, attributes = (
            {key: self.decode(item) for key, item in described.get(part, {}).items()}
            for part in ("params", "attributes")
        )
        state = {
            key: self._large[item["array"]].between(*item["rows"])
            if key in kind._ON_DISK_KEYS and item["array"] in self._large
            else self.decode(item)
            for key, item in described.get("state", {}).items()
        }
        estimator = kind(**params)
        if state:
            estimator._restore(state)
        estimator.__dict__.update(attributes)
        return estimator
