"""The curves that a command works on, and estimators set up to suit them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from sklearn.base import BaseEstimator, clone

from .. import __version__
from .._depths.projection import ProjectionDepth
from .._io.arrays import open_curves, open_unchunked
from .._io.ingest import Input, ingest_quietly, inputs_from
from .._io.location import Location
from .._io.stores import fingerprint, open_store, store_kind
from .._io.tables.sources import is_array


@dataclass(frozen=True)
class Archive:
    """``data`` is read on demand but has no chunks, so a few rows cost only their own."""

    data: xr.DataArray
    store: xr.Dataset  # Empty for a user's own array.
    omit: bool  # Whether curves with gaps are left unscored, rather than refused.

    @classmethod
    def open(
        cls, location: Location, options: dict[str, Any], base: Location | None = None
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

    def adapt(self, estimator: Any) -> Any:
        """A copy of the estimator that knows of the archive's gaps and channels."""
        estimator = clone(estimator)
        if estimator.get_params().get("depth", True) is None:
            estimator.set_params(depth=ProjectionDepth())
        settings = {"missing": "omit"} if self.omit else {}
        if self.attributes and "channel" in self.data.dims:  # Named with --value, so not a guess.
            settings["channel"] = "channel"
        keys = {key: key.rpartition("__")[2] for key in estimator.get_params()}
        return estimator.set_params(
            **{key: settings[name] for key, name in keys.items() if name in settings}
        )


def is_read_in_place(inputs: list[Input], options: dict[str, Any]) -> bool:
    """One array that needs no folding or filling is not copied into a store of our own."""
    source, *others = (each.source for each in inputs)
    plain = not options.get("time") and options.get("missing") not in ("interpolate", "zero")
    return plain and not others and isinstance(source, Location) and is_array(source)


def load(source: str, options: dict[str, Any]) -> tuple[Archive, str]:
    """The curves in an array file or a wide table, and their fingerprint."""
    inputs = inputs_from(source)
    stamp = fingerprint([each.digest for each in inputs], options)
    if is_read_in_place(inputs, options):
        return Archive.open(Location.of(inputs[0].source), options), stamp  # type: ignore[arg-type]
    curves = ingest_quietly(source, None, False, options)
    return Archive(curves, xr.Dataset(attrs=curves.attrs), omit=True), stamp


def parameters(estimator: Any) -> dict[str, Any]:
    """An estimator's class and parameters, as JSON."""

    def plain(value: Any) -> Any:
        if isinstance(value, BaseEstimator):
            return parameters(value)
        if value is None or isinstance(value, bool | int | float | str):
            return value
        return np.asarray(value).tolist() if np.asarray(value).dtype.kind in "biuf" else repr(value)

    found = estimator.get_params(deep=False)
    return {"class": type(estimator).__name__} | {key: plain(value) for key, value in found.items()}


def model_fingerprint(curves: str, estimator: Any, *more: Any) -> str:
    return fingerprint(curves, parameters(estimator), __version__, *more)
