"""The curves that a command works on."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import BaseEstimator

from .._chunked.execute import compute
from .._chunked.ordering import most_scores_held
from .._chunked.resources import memory_budget, slices
from .._curves.grouping import By
from .._curves.labels import factorize_block
from .._errors import InputError
from .._io.arrays import open_array, open_curves, open_unchunked
from .._io.ingest import Input, ingest_quietly, inputs_from
from .._io.location import Location
from .._io.results import column_of, values_at
from .._io.stores import fingerprint, open_store, store_kind
from .._io.tables.options import is_long
from .._io.tables.sources import is_array
from .._io.tables.timing import weekdays
from .._io.writer import DROPPED
from .._models.interface import Model
from .._options.option import given, rows
from .._options.table import CurvesOptions, ReadingOptions
from .fingerprints import work_fingerprint
from .keys import own_keys
from .method import Estimator, keys_for, spelled_out


@dataclass(frozen=True)
class Archive:
    """``data`` is read on demand but has no chunks, so a few rows cost only their own."""

    data: xr.DataArray
    store: xr.Dataset  # Empty for a user's own array.
    omit: bool  # Whether curves with gaps are left unscored, rather than refused.
    places: tuple[Location, ...] = ()  # Of the store, and of its base if it is a patch.
    in_memory: tuple[str, ...] = ()  # Labels.

    @classmethod
    def open(
        cls, location: Location, options: ReadingOptions, base: Location | None = None
    ) -> "Archive":
        ours = location.is_folder() and store_kind(location)
        store = open_store(location, "curves", base) if ours else xr.Dataset()
        data = open_unchunked(
            store if ours else location, options.get("variable"), options.get("along")
        )
        missing = options.get("missing")
        omit = missing == "drop" or (bool(ours) and missing != "error")
        return cls(data, store, omit, (location, base) if base else (location,))

    @property
    def attributes(self) -> dict[str, Any]:
        return self.store.attrs

    @property
    def warnings(self) -> list[str]:
        """Doubts about the latest input."""
        return list(self.attributes.get("input", {}).get("warnings", ()))

    @property
    def state(self) -> str:
        """Changes whenever the curves of one of our stores do."""
        return fingerprint(self.attributes["origin"], self.attributes["digests"])

    def dropped(self) -> pd.DataFrame | None:
        """The labels of the curves that ``--missing drop`` has set aside."""
        if not self.attributes.get("curves", {}).get("dropped") or not self.places:
            return None
        place = next(each / DROPPED for each in self.places if store_kind(each / DROPPED))
        store = open_store(place, "curves")
        rows = np.arange(store.sizes["curve"])
        names = [name for name in ("id", "date", "gaps") if name in store.coords]
        return pd.DataFrame({name: column_of(store, name, rows, "status") for name in names})

    def group_labels(self, model: Model, rows: np.ndarray) -> np.ndarray:
        """The name of the group of each of these curves, in order."""
        if not len(rows):
            return np.empty(0, object)
        is_flat = "curve" in self.data.dims
        curves = model.prepare(self.lazy(rows if is_flat else None))
        (labels,) = compute("Reading labels", model.groups.labels(curves))
        return np.asarray(labels if is_flat else labels[rows])

    def with_labels_in_memory(self) -> "Archive":
        """A command asks for ids and dates many times, and text is slow to decode."""
        if self.data.sizes.get("curve", np.inf) > most_scores_held():
            return self
        labels = {
            name: _whole(self.data[name].variable)
            for name in ("id", "date")
            if name in self.data.coords and self.data[name].dims == ("curve",)
        }
        if "weekday" in self.data.coords and self.recipe.get("time"):
            labels["weekday"] = weekdays(labels["date"])
        # The fast path spares xarray from looking at every text, in case it is a date.
        coords = {
            name: xr.Variable(("curve",), each, self.data[name].attrs, fastpath=True)
            for name, each in labels.items()
        }
        return replace(self, data=self.data.assign_coords(coords), in_memory=tuple(labels))

    def some(self, rows: np.ndarray) -> xr.DataArray:
        """In memory if they fit, as a few curves are not worth a graph."""
        chosen = self.data.isel(curve=rows)
        if chosen.nbytes > memory_budget():
            return open_curves(chosen)
        return chosen.copy(deep=False, data=values_at(self.data.variable, rows))

    def lazy(self, rows: np.ndarray | None = None) -> xr.DataArray:
        return open_curves(self.data if rows is None else self.data.isel(curve=rows))

    @property
    def recipe(self) -> dict[str, Any]:
        """The options with which the curves were read from tables."""
        return self.attributes.get("folded_by") or self.attributes.get("recipe", {})

    def keys(self, by: By) -> By:
        return own_keys(
            by, [str(name) for name in (*self.data.coords, *self.data.dims)], self.recipe
        )

    def adapt(self, estimator: Estimator) -> Estimator:
        """A copy of the estimator that knows of the archive's keys, gaps and channels."""
        estimator = spelled_out(estimator)
        for key in keys_for(estimator, "by"):
            if (by := estimator.get_params()[key]) is not None:
                estimator.set_params(**{key: self.keys(by)})
        estimator.set_params(**dict.fromkeys(_dims(estimator)))  # The archive's is t.
        if self.omit:
            estimator.set_params(**dict.fromkeys(keys_for(estimator, "missing"), "omit"))
        if self.attributes and "channel" in self.data.dims:  # Named with --value, so not a guess.
            if not (keys := keys_for(estimator, "channel")):
                raise InputError("These curves have channels, but the model has no channel=.")
            estimator.set_params(**dict.fromkeys(keys, "channel"))
        return estimator


def _whole(labels: xr.Variable) -> np.ndarray:
    """Equal texts share one object, so that each curve costs only a pointer."""
    if labels.dtype.kind not in "OT" or not labels.size:
        return labels.to_numpy()
    parts = (factorize_block(labels[part].to_numpy()) for part in slices(len(labels), 2**19))
    return np.concatenate([np.array([*names, None], object)[codes] for codes, names in parts])


def _dims(estimator: BaseEstimator) -> dict[str, str]:
    """The parameters that name the dimension of the curves."""
    params = estimator.get_params()
    return {key: params[key] for key in keys_for(estimator, "dim") if isinstance(params[key], str)}


def with_dim_of(
    estimator: BaseEstimator, options: ReadingOptions, inputs: list[Input]
) -> ReadingOptions:
    """An array that has the model's ``dim`` is read along it, unless the options say otherwise."""
    dims = list(_dims(estimator).values())
    if not (dims and inputs) or options.get("along") or is_long(options):
        return options
    source = inputs[0].source
    if is_array(source) and dims[0] in open_array(source, options.get("variable")).dims:
        return options | {"along": dims[0]}
    return options


def place_to_read(inputs: list[Input], options: ReadingOptions) -> Location | None:
    """One array that needs no folding or filling is read in place, not copied into a store."""
    source, *others = (each.source for each in inputs)
    plain = set(given(ReadingOptions, options)) <= {*rows(CurvesOptions), "overlap", "date_order"}
    plain = plain and options.get("missing") not in ("interpolate", "zero")
    if plain and not others and isinstance(source, Location) and is_array(source):
        return source
    return None


def load(
    source: str, options: ReadingOptions, model: BaseEstimator | None = None
) -> tuple[Archive, str]:
    """The curves in an array file or a wide table, and their fingerprint."""
    inputs = inputs_from(source)
    options = options if model is None else with_dim_of(model, options, inputs)
    stamp = work_fingerprint([each.digest for each in inputs], options)
    if place := place_to_read(inputs, options):
        return Archive.open(place, options), stamp
    curves = ingest_quietly(source, None, False, options)
    return Archive(curves, xr.Dataset(attrs=curves.attrs), omit=True), stamp
