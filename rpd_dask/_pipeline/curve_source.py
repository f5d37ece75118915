"""The curves that a command works on, and the keys of ``--by`` as a user spells them."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import BaseEstimator

from .._base.model import Model
from .._curves.curves import Curves
from .._curves.gaps import complete_rows, is_flat
from .._curves.grouping import DERIVED_KEYS, By, keys_of
from .._curves.ids_and_dates import date_coordinate, day_numbers, id_keys
from .._curves.labels import factorize_block
from .._curves.measured import UNFINISHED, UnfinishedPeriod
from .._dask.blocks import Array
from .._dask.execution import compute
from .._dask.resources import memory_budget, slices, thread_map
from .._dask.sorting import max_scores_in_memory
from .._depth.projection import ProjectionDepth
from .._errors import InputError, warn_of_input
from .._io.arrays.files import is_array
from .._io.arrays.open_curves import READINGS, open_array, open_curves, open_unchunked
from .._io.ingest import ingest_quietly
from .._io.layouts.profiles import own_positions_warning
from .._io.location import Location
from .._io.options import id_columns, is_long, resolve_options
from .._io.parsing.header import normalize_name
from .._io.periods import ResampleSpec, weekdays
from .._io.resample.spill import label_columns
from .._io.resample.stored_readings import days_with_readings
from .._io.sources import Input, resolve_inputs
from .._io.store.day_index import DayIndex
from .._io.store.format import fingerprint, open_store, store_kind
from .._io.store.labels import LabelCodes
from .._io.store.read import column_of, positions_where, values_at
from .._io.writing.writer import DROPPED
from .._options.definitions import CurvesOptions, IngestOptions, ReadingOptions
from .._options.option import option_fields, select_options
from .._outliers.multiview.detector import MultiViewDetector
from .._text import label_text
from .estimators import AnyEstimator, param_paths, with_default_depth, work_fingerprint
from .periods import Periods, count_days, rows_on, unfinished_period


@dataclass(frozen=True)
class CurveSource:
    """The curves that a command works on, and the store that holds them.

    ``data`` is read on demand but has no chunks, so a few rows cost only their own.
    """

    data: xr.DataArray
    store: xr.Dataset  # Empty for a user's own array.
    omit: bool  # Whether curves with gaps are left unscored, rather than refused.
    places: tuple[Location, ...] = ()  # Of the store, and of its base if it is a patch.
    in_memory: tuple[str, ...] = ()  # Labels.
    imputes: bool = False  # Whether they are scored on what they have.
    as_of: int | None = None  # This and the next are as for ``Periods``.
    holds_back: bool = False

    @classmethod
    def open(
        cls, location: Location, options: ReadingOptions, base: Location | None = None
    ) -> "CurveSource":
        ours = location.is_folder() and store_kind(location)
        store = open_store(location, "curves", base) if ours else xr.Dataset()
        data = open_unchunked(
            store if ours else location, options.get("variable"), options.get("along")
        )
        missing = options.get("missing")
        omit = missing == "drop" or (bool(ours) and missing != "error")
        recipe = store.attrs.get("recipe", {})
        imputes = (missing or recipe.get("missing")) == "impute"
        if not ours:
            if message := own_positions_warning(
                location, options.get("variable"), options.get("along")
            ):
                warn_of_input(message)
        places = (location, base) if base else (location,)
        return cls(data, store, omit or imputes, places, imputes=imputes)

    @property
    def attributes(self) -> dict[str, Any]:
        return self.store.attrs

    @property
    def warnings(self) -> list[str]:
        """The warnings about the latest input."""
        return list(self.attributes.get("input", {}).get("warnings", ()))

    @property
    def state(self) -> str:
        """A fingerprint that changes whenever the curves of one of our stores do."""
        return fingerprint(self.attributes["origin"], self.attributes["digests"])

    def dropped(self) -> pd.DataFrame | None:
        """Return the labels of the curves that ``--missing drop`` has set aside."""
        if not self.attributes.get("curves", {}).get("dropped") or not self.places:
            return None
        place = next(each / DROPPED for each in self.places if store_kind(each / DROPPED))
        store = open_store(place, "curves")
        rows = np.arange(store.sizes["curve"])
        names = [name for name in ("id", "date", "gaps") if name in store.coords]
        return pd.DataFrame({name: column_of(store, name, rows, "status") for name in names})

    def group_labels(self, model: Model, rows: np.ndarray) -> np.ndarray:
        """Return the name of the group of each of these curves, in order."""
        if not len(rows):
            return np.empty(0, object)
        is_flat = "curve" in self.data.dims
        curves = model.prepare(self.lazy(rows if is_flat else None))
        (labels,) = compute("Reading labels", model.groups.labels(curves))
        return np.asarray(labels if is_flat else labels[rows])

    def with_labels_in_memory(self) -> "CurveSource":
        """Return a copy that holds the ids and dates in memory, unless they are too many.

        A command asks for ids and dates many times, and text is slow to decode.
        """
        if self.data.sizes.get("curve", np.inf) > max_scores_in_memory():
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
        """Return the curves at these rows, in memory if they fit.

        A few curves are not worth a graph.
        """
        chosen = self._marked().isel(curve=rows)
        if chosen.nbytes > memory_budget():
            return open_curves(chosen)
        if READINGS in chosen.coords and chosen[READINGS].dims == chosen.dims:
            readings = values_at(self.data[READINGS].variable, rows)
            chosen = chosen.assign_coords({READINGS: (chosen.dims, readings)})
        return chosen.copy(deep=False, data=values_at(self.data.variable, rows))

    def lazy(self, rows: np.ndarray | None = None) -> xr.DataArray:
        return open_curves(self._marked() if rows is None else self._marked().isel(curve=rows))

    def curves(self, model: Model) -> Curves:
        """Return all curves, lazily, as the model reads them.

        Ids are decoded once for all calls.
        """
        # The summary counts those that get no score.
        return replace(model.prepare(self.lazy()), held_keys=self._held_keys, unchecked=[])

    @cached_property
    def _held_keys(self) -> dict[str, Array]:
        return {}

    def _marked(self) -> xr.DataArray:
        """Return the data with what tells a model which points were measured, unless all were."""
        if not self._has_gaps():
            return self.data.drop_vars(READINGS, errors="ignore") if self.attributes else self.data
        return (
            self.data.assign_attrs({UNFINISHED: self.unfinished}) if self.unfinished else self.data
        )

    def _has_gaps(self) -> bool:
        totals = self.attributes.get("curves", {})
        return bool(totals.get("filled") or totals.get("unscored"))

    @cached_property
    def periods(self) -> Periods | None:
        """The periods of the curves, and the last that they have reached; None without dates."""
        labels = {name: x for name, x in self.data.coords.items() if x.ndim and "t" not in x.dims}
        if (name := date_coordinate(labels)) is None or not self.data.size:
            return None
        days = count_days(labels[name].variable, self.store)
        if self.attributes.get("keeps_readings") and self.recipe["agg"] == "time-mean":
            # A value that is only held until a later reading shows nothing of its own day.
            spec = ResampleSpec(self.recipe["period"], 0)
            read = spec.periods_of(days_with_readings(self.places))
            days = days[np.isin(spec.periods_of(days.index.to_numpy("M8[D]")), read)]
        if not len(days):
            return None
        periods = Periods.from_days(
            days, self.recipe["period"] if self.recipe.get("time") else None
        )
        return replace(periods, as_of=self.as_of, holds_back=self.holds_back)

    @cached_property
    def unfinished(self) -> UnfinishedPeriod | None:
        """The last period of timed curves, if some of it is still to come."""
        is_timed = self.recipe.get("time") and "readings" in self.store
        if not is_timed or not self._has_gaps() or self.periods is None:
            return None
        return unfinished_period(self.store, self.recipe, self.periods)

    @property
    def unfinished_date(self) -> str | None:
        return str(np.datetime64(self.unfinished["day"], "D")) if self.unfinished else None

    @cached_property
    def day_index(self) -> DayIndex | None:
        return DayIndex.of_store(self.attributes) if self.store else None

    def days_at(self, rows: np.ndarray) -> np.ndarray:
        """Return the days of these curves, counted from 1970, with NaN where there is no date."""
        if self.day_index:
            return self.day_index.days_at(rows).astype(np.float64)
        return day_numbers(values_at(self._dates(), rows))

    def rows_between(self, first: float, last: float = np.inf) -> np.ndarray:
        """Return the curves that are dated on these days, or between them, and not held back."""
        return self._dated(first, min(last, self._last_judged_day))

    @cached_property
    def held_back(self) -> np.ndarray:
        """The curves that are stored, but lie after ``as_of`` and are not judged yet."""
        if not self.holds_back:
            return np.empty(0, np.intp)
        return self._dated(self._last_judged_day + 1, np.inf)

    @property
    def _last_judged_day(self) -> float:
        return self.periods.end_day - 1 if self.holds_back and self.periods else np.inf

    def _dated(self, first: float, last: float) -> np.ndarray:
        if index := self.day_index:
            return index.rows((index.days >= first) & (index.days <= last))
        return positions_where(partial(_is_between, first, last), self._dates())

    def _dates(self) -> xr.Variable:
        names = [name for name, each in self.data.coords.items() if each.dims == ("curve",)]
        return self.data[date_coordinate({name: self.data[name] for name in names})].variable

    def id_codes(self, rows: np.ndarray) -> tuple[np.ndarray, pd.Index]:
        """Return each curve's place among the ids that are known so far, and those ids."""
        if self._id_codes is None:
            return np.zeros(len(rows), np.int32), pd.Index([""], object)
        return self._id_codes.codes_at(rows), self._id_codes.names

    @cached_property
    def _id_codes(self) -> LabelCodes | None:
        return LabelCodes(self.data["id"].variable) if "id" in self.data.coords else None

    def ids_at(self, rows: np.ndarray) -> np.ndarray:
        """Return the ids as text, which is empty for a single series."""
        codes, names = self.id_codes(rows)
        return np.array([*map(label_text, names), ""], object)[codes]

    def keys_at(self, rows: np.ndarray) -> np.ndarray:
        """Return the numbers that stand for the ids of these curves."""
        codes, names = self.id_codes(rows)
        return id_keys(np.array([*names, None], object))[codes]

    def of_ids(self, rows: np.ndarray, ids: Collection[str]) -> np.ndarray:
        """Return those of the rows that have one of these ids."""
        codes, names = self.id_codes(rows)
        return rows[np.append(names.map(label_text).isin(ids), False)[codes]]

    def is_whole_and_varying(self, rows: np.ndarray) -> np.ndarray:
        """Tell which of these curves have no gap, and are not flat."""

        def check(part: slice) -> np.ndarray:
            values = values_at(self.data.variable, rows[part]).reshape(-1, self.data[0].size)
            return complete_rows(values) & ~is_flat(
                values, self.data[0].size // self.data.shape[-1]
            )

        checked = np.concatenate([np.empty(0, bool), *thread_map(check, slices(len(rows), 2**16))])
        if "gaps" in self.store.coords:
            checked &= values_at(self.store.gaps.variable, rows) == 0
        return checked

    def curves_at(self, model: Model, rows: np.ndarray) -> Curves:
        """Return some curves as the model reads them, with their ids at hand."""
        curves = model.prepare(self.some(rows))
        if self._id_codes is not None:
            curves.held_keys["id"] = curves.like_values(self.keys_at(rows))
        return curves

    def rows_with_gaps_on(self, date: str) -> np.ndarray:
        rows = rows_on(self.store, np.datetime64(date, "D"))
        return rows[values_at(self.store.gaps.variable, rows) > 0]

    @property
    def recipe(self) -> dict[str, Any]:
        """The options with which the curves were read from tables."""
        return self.attributes.get("folded_by") or self.attributes.get("recipe", {})

    def keys(self, by: By) -> By:
        return _resolve_group_keys(
            by, [str(name) for name in (*self.data.coords, *self.data.dims)], self.recipe
        )

    def adapt(self, estimator: AnyEstimator) -> AnyEstimator:
        """Return a copy of the estimator that knows of the archive's keys, gaps and channels."""
        estimator = with_default_depth(estimator)
        for key in param_paths(estimator, "by"):
            if (by := estimator.get_params()[key]) is not None:
                estimator.set_params(**{key: self.keys(by)})
        if isinstance(estimator, MultiViewDetector) and isinstance(estimator.id, str):
            estimator.set_params(id=self.keys(estimator.id))
        estimator.set_params(**dict.fromkeys(_dims(estimator)))  # The archive's is t.
        if self.imputes:
            require_imputing(estimator)
        for key in param_paths(estimator, "missing") if self.omit else ():
            if estimator.get_params()[key] != "impute":
                estimator.set_params(**{key: "impute" if self.imputes else "omit"})
        if self.attributes and "channel" in self.data.dims:  # Named with --value, so not a guess.
            if not (keys := param_paths(estimator, "channel")):
                raise InputError("These curves have channels, but the model has no channel=.")
            estimator.set_params(**dict.fromkeys(keys, "channel"))
        return estimator


def require_imputing(estimator: BaseEstimator) -> None:
    """Refuse --missing impute for a method that does not rest on projection depth."""
    estimator = with_default_depth(estimator)
    parts = [estimator, *estimator.get_params().values()]
    if not any(isinstance(part, ProjectionDepth) for part in parts):
        raise InputError(
            "--missing impute needs projection depth, as in run and fit without --detector and "
            "--depth. With this method, choose --missing interpolate, zero or drop."
        )


def with_gaps_for(model: BaseEstimator, options: ReadingOptions) -> ReadingOptions:
    """Return the options, set to keep the gaps if the model imputes.

    Options that say otherwise stay as they are.
    """
    parts = model.get_params()
    imputes = any(parts[key] == "impute" for key in param_paths(model, "missing"))
    return cast("ReadingOptions", {"missing": "impute", **options}) if imputes else options


def _is_between(first: float, last: float, dates: np.ndarray) -> np.ndarray:
    days = day_numbers(dates)
    return (days >= first) & (days <= last)


def _whole(labels: xr.Variable) -> np.ndarray:
    """Read all the labels into memory.

    Equal texts share one object, so that each curve costs only a pointer.
    """
    if labels.dtype.kind not in "OT" or not labels.size:
        return labels.to_numpy()
    parts = (factorize_block(labels[part].to_numpy()) for part in slices(len(labels), 2**19))
    return np.concatenate([np.array([*names, None], object)[codes] for codes, names in parts])


def _dims(estimator: BaseEstimator) -> dict[str, str]:
    """Return the parameters that name the dimension of the curves."""
    params = estimator.get_params()
    return {
        key: params[key] for key in param_paths(estimator, "dim") if isinstance(params[key], str)
    }


def with_dim_of(
    estimator: BaseEstimator, options: ReadingOptions, inputs: list[Input]
) -> ReadingOptions:
    """Return the options, set to read an array along the model's ``dim`` if it has that.

    Options that say otherwise stay as they are.
    """
    dims = list(_dims(estimator).values())
    if not (dims and inputs) or options.get("along") or is_long(options):
        return options
    source = inputs[0].source
    if is_array(source) and dims[0] in open_array(source, options.get("variable")).dims:
        return options | {"along": dims[0]}
    return options


def place_to_read(inputs: list[Input], options: ReadingOptions) -> Location | None:
    """Return the location of an input that can be read in place, or else None.

    One array that needs no resampling or filling is read in place, not copied into a store.
    """
    source, *others = (each.source for each in inputs)
    plain = set(select_options(ReadingOptions, options)) <= {
        *option_fields(CurvesOptions),
        "overlap",
        "date_order",
    }
    plain = plain and options.get("missing") not in ("interpolate", "zero")
    if plain and not others and isinstance(source, Location) and is_array(source):
        return source
    return None


def open_curve_source(
    source: str, options: ReadingOptions, model: BaseEstimator | None = None
) -> tuple[CurveSource, str]:
    """Open the curves in an array file or a wide table, and return them with their fingerprint."""
    inputs = resolve_inputs(source)
    if model is not None:
        options = with_gaps_for(model, with_dim_of(model, options, inputs))
    stamp = work_fingerprint([each.digest for each in inputs], options)
    if place := place_to_read(inputs, options):
        return CurveSource.open(place, options), stamp
    try:
        curves = ingest_quietly(source, None, False, IngestOptions(**options))
    except InputError as error:
        flags = {option.flag for option in option_fields(CurvesOptions).values()}
        if not set(re.findall(r"(?<!\S)--[a-z-]+", str(error))) - flags:
            raise
        raise InputError(
            f"{error} Those options belong to rpd-dask ingest: let it make a store of curves, and "
            "give that to this command."
        ) from None
    imputes = options.get("missing") == "impute"
    return CurveSource(curves, xr.Dataset(attrs=curves.attrs), omit=True, imputes=imputes), stamp


def _resolve_group_keys(by: By, coordinates: list[str], recipe: Mapping[str, Any]) -> By:
    """Return the names that the curves have for the keys in ``by``."""
    spelled = {name: name for name in (*DERIVED_KEYS, *coordinates)}
    if is_long(recipe):
        spelled |= {
            column: name for name, column in label_columns(resolve_options({}, recipe)).items()
        }
    if isinstance(recipe.get("id"), str) and "id" in coordinates:
        spelled.setdefault(recipe["id"], "id")
    loosely = {normalize_name(column): name for column, name in spelled.items()}
    keys = [
        part
        if part in coordinates
        else spelled.get(part) or loosely.get(normalize_name(part), part)
        for key in keys_of(by)
        for part in ([key] if normalize_name(key) in loosely else _split(key))
    ]
    return keys[0] if len(set(keys)) == 1 else list(dict.fromkeys(keys))


def _split(text: str) -> list[str]:
    return [part.strip() for part in text.split(",") if part.strip()]


def with_labels_for(by: By | None, reading: ReadingOptions, inputs: list[Input]) -> ReadingOptions:
    """Return the options with a long table's columns in ``by`` added, as with ``--label``."""
    options = resolve_options(reading)
    if not is_long(options) or not options["value"] or any(is_array(i.source) for i in inputs):
        return reading
    taken = {*DERIVED_KEYS, "id", "date", "gaps", *id_columns(options), *options["label"]}
    known = set(map(normalize_name, {*taken, *label_columns(options)}))
    keys = [part for key in keys_of(by) if normalize_name(key) not in known for part in _split(key)]
    more = [key for key in keys if normalize_name(key) not in known]
    return reading | {"label": [*options["label"], *more]} if more else reading
