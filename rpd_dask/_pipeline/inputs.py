"""The curves that a command works on."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from sklearn.base import BaseEstimator, clone

from .._depths.projection import ProjectionDepth
from .._errors import InputError
from .._io.arrays import open_curves, open_unchunked
from .._io.ingest import Input, ingest_quietly, inputs_from
from .._io.location import Location
from .._io.stores import open_store, store_kind
from .._io.tables.sources import is_array
from .._options.option import given, rows
from .._options.table import CurvesOptions, ReadingOptions
from .fingerprints import work_fingerprint

Estimator = TypeVar("Estimator", bound=BaseEstimator)


@dataclass(frozen=True)
class Archive:
    """``data`` is read on demand but has no chunks, so a few rows cost only their own."""

    data: xr.DataArray
    store: xr.Dataset  # Empty for a user's own array.
    omit: bool  # Whether curves with gaps are left unscored, rather than refused.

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
        return cls(data, store, missing == "drop" or (bool(ours) and missing != "error"))

    @property
    def attributes(self) -> dict[str, Any]:
        return self.store.attrs

    @property
    def warnings(self) -> list[str]:
        """Doubts about the latest input."""
        return list(self.attributes.get("input", {}).get("warnings", ()))

    def lazy(self, rows: np.ndarray | None = None) -> xr.DataArray:
        return open_curves(self.data if rows is None else self.data.isel(curve=rows))

    def adapt(self, estimator: Estimator) -> Estimator:
        """A copy of the estimator that knows of the archive's gaps and channels."""
        estimator = clone(estimator)
        while unset := [k for k in _keys(estimator, "depth") if estimator.get_params()[k] is None]:
            estimator.set_params(**{unset[0]: ProjectionDepth()})
        if self.omit:
            estimator.set_params(**dict.fromkeys(_keys(estimator, "missing"), "omit"))
        if self.attributes and "channel" in self.data.dims:  # Named with --value, so not a guess.
            if not (keys := _keys(estimator, "channel")):
                raise InputError("These curves have channels, but the model has no channel=.")
            estimator.set_params(**dict.fromkeys(keys, "channel"))
        return estimator


def _keys(estimator: BaseEstimator, parameter: str) -> list[str]:
    """Wherever the estimator, or one within it, has this parameter."""
    return [key for key in estimator.get_params() if key.rpartition("__")[2] == parameter]


def place_to_read(inputs: list[Input], options: ReadingOptions) -> Location | None:
    """One array that needs no folding or filling is read in place, not copied into a store."""
    source, *others = (each.source for each in inputs)
    plain = set(given(ReadingOptions, options)) <= {*rows(CurvesOptions), "overlap", "date_order"}
    plain = plain and options.get("missing") not in ("interpolate", "zero")
    if plain and not others and isinstance(source, Location) and is_array(source):
        return source
    return None


def load(source: str, options: ReadingOptions) -> tuple[Archive, str]:
    """The curves in an array file or a wide table, and their fingerprint."""
    inputs = inputs_from(source)
    stamp = work_fingerprint([each.digest for each in inputs], options)
    if place := place_to_read(inputs, options):
        return Archive.open(place, options), stamp
    curves = ingest_quietly(source, None, False, options)
    return Archive(curves, xr.Dataset(attrs=curves.attrs), omit=True), stamp
