"""An xarray variable with a continuous time axis, read as a long table."""

import datetime
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from ..._dask.resources import slices
from ..._errors import InputError
from ..._options.definitions import ReadingOptions
from ..._text import format_names, suggest
from ..arrays.cf import decode_times, descriptive_attrs
from ..arrays.dimensions import is_cftime
from ..arrays.open_curves import require_same
from ..curve_block import RESERVED_NAMES, CurveBlock
from ..log import ReadingLog
from ..options import id_columns, time_columns
from ..parsing.cells import as_text, variable_name
from ..parsing.times import FIRST_YEAR, LAST_YEAR
from ..periods import ResampleSpec
from ..table import BATCH_CELLS, Batch, Table, label_texts

_ZONE_IN_UNITS = re.compile(r"since .*\d[ T]\d[\d:.]* ?(?:Z|UTC|GMT|([+-])(\d\d?):?(\d\d)?)\s*$")

_WITH_OTHER_DAYS = ("360_day", "all_leap", "366_day")


def _instants(times: xr.DataArray) -> pd.Index:
    """Return the times as an index, in the zone that their units name.

    xarray moves such times to UTC, and forgets the zone.
    """
    index = times.to_index()
    if index.dtype.kind != "M":
        return index
    zone = index.tz
    if zone is None and (stated := _ZONE_IN_UNITS.search(times.encoding.get("units", ""))):
        offset = datetime.timedelta(hours=int(stated[2] or 0), minutes=int(stated[3] or 0))
        zone = datetime.timezone(-offset if stated[1] == "-" else offset)
    # Times stored as fractional days fall just short.
    rounded = (index.tz_convert(None) if index.tz else index).round("s")
    return rounded if zone is None else rounded.tz_localize("UTC").tz_convert(zone)


def _with_time_axis(dataset: xr.Dataset, time: str, name: str) -> xr.Dataset:
    """Return the data with its times along one dimension. Those of a forecast lie on two."""
    if time not in dataset.variables or not dataset[time].ndim:
        axes = [key for key, coordinate in dataset.coords.items() if coordinate.ndim]
        raise InputError(f"{name} has no time axis {time!r}. {suggest(time, axes)}")
    dataset = dataset.set_coords(time)
    dims = dataset[time].dims
    if len(dims) == 1:
        return dataset
    if pd.Index(dataset[time].to_numpy().ravel()).dropna().has_duplicates:
        raise InputError(
            f"The times {time!r} in {name} lie on {format_names(dims)}, and repeat, as those of "
            f"overlapping forecasts do. For a curve of each, give --along {dims[-1]} in place of "
            "--time, and --variable in place of --value."
        )
    axis = "_".join(map(str, dims))
    return dataset.chunk({dims[0]: "auto"}).stack({axis: dims}, create_index=False)


class XarrayTable(Table):
    """An array as a long table, in which each combination of the dimensions but time is an id.

    ``options`` names the columns.
    """

    def __init__(self, data: xr.Dataset | xr.DataArray, options: ReadingOptions, name: str) -> None:
        dataset = (
            data if isinstance(data, xr.Dataset) else data.to_dataset(name=data.name or "value")
        )
        self.name, (time, *more) = name, time_columns(options)
        if more:
            raise InputError(f"{name} is an array, which has one time axis. Give --time once.")
        dataset = _with_time_axis(dataset, time, name)
        if "since" in str(dataset[time].attrs.get("units")):  # Opened without its times.
            decoded = decode_times(xr.Dataset(coords={time: dataset[time].variable}), name)
            dataset = dataset.assign_coords({time: decoded[time].variable})
        (self._axis,) = dataset[time].dims
        self._warning = None
        if is_cftime(dataset[time].to_numpy()):
            (dataset, self._warning), self._axis = (
                _to_standard_calendar(dataset, time, name, options),
                time,
            )
        candidates = [
            str(key)
            for key, array in dataset.items()
            if self._axis in array.dims and array.dtype.kind in "fiu"
        ]
        values = options["value"] or (
            (options["variable"],) if options["variable"] else tuple(candidates)
        )
        values = [str(value).rpartition("/")[2] for value in values]  # Without its group.
        for value in values:
            if value not in candidates:
                raise InputError(f"{name} has no series {value!r}. {suggest(value, candidates)}")
        if len(values) != 1 and not options["value"]:
            raise InputError(f"Name the variable of {name} with --value. {suggest('', candidates)}")
        self._arrays = [
            a.transpose(self._axis, ...) for a in xr.broadcast(*(dataset[v] for v in values))
        ]
        self._keeps_units = options["agg"] not in ("sum", "count") and not options["cumulative"]
        if len(ids := id_columns(options)) > 1:
            raise InputError(f"The dimensions of {name} make its ids. Give one --id at most.")
        self._times, self._ids = _instants(dataset[time]), self._series_ids(next(iter(ids), None))
        self.columns = [time, next(iter(ids), "id"), *values]
        self.options: ReadingOptions = {
            "value": values,
            "id": self.columns[1] if self._arrays[0].ndim > 1 else None,
        }

    @property
    def units(self) -> str:
        return ", ".join(str(array.attrs.get("units")) for array in self._arrays)

    def is_apart_from(self, other: "XarrayTable") -> bool:
        shared = set(self._ids.to_pylist()).intersection(other._ids.to_pylist())
        return not shared and not self._times.isin(other._times).any()

    def _series_ids(self, coordinate: str | None) -> pa.Array:
        one = self._arrays[0].isel({self._axis: 0}, drop=True)
        names = [coordinate] if coordinate in one.coords else one.dims
        if coordinate not in (None, "id", *one.coords, *one.dims):
            raise InputError(
                f"{self.name} has no coordinate {coordinate!r}. {suggest(coordinate, one.coords)}"
            )
        labels = [label_texts(one[name].broadcast_like(one).to_numpy().ravel()) for name in names]
        return pa.array(["/".join(parts) for parts in zip(*labels, strict=True)] or [""])

    def places(self) -> tuple[pd.DataFrame, dict[str, dict[str, str]]]:
        """Return the numbers that locate each id, such as lat and lon, and their attributes."""
        one = self._arrays[0].isel({self._axis: 0}, drop=True)
        columns, described = dict[str, np.ndarray](), {}
        for name in dict.fromkeys([*one.coords, *one.dims]):
            is_id = name in ("id", self.columns[1]) or one.dims == (name,)
            if one[name].ndim and one[name].dtype.kind in "fiu" and not is_id:
                label = variable_name(
                    str(name), [*RESERVED_NAMES, "id", "date", "weekday", *columns]
                )
                spread = one[name].variable.set_dims(one.sizes)
                columns[label] = spread.to_numpy().ravel().astype(np.float64)
                described[label] = descriptive_attrs(one[name].attrs)
        if len(self._arrays) == 1 and self._keeps_units:
            described["value"] = descriptive_attrs(self._arrays[0].attrs)
        return pd.DataFrame(columns, as_text(self._ids).to_pylist()), described

    def batches(self, columns: Sequence[int], log: ReadingLog) -> Iterator[Batch]:
        if self._warning:
            log.warn(self._warning)
        series = math.prod(self._arrays[0].shape[1:])
        times = pa.array(self._times if self._times.dtype != object else self._times.astype(str))
        for part in slices(len(times), 2 * BATCH_CELLS // series // len(self._arrays)):
            steps = np.arange(part.start, part.stop)
            batch = [
                times.take(steps.repeat(series)),
                self._ids.take(np.tile(np.arange(series), len(steps))),
                *(
                    pa.array(array[part].to_numpy().ravel().astype(np.float64))
                    for array in self._arrays
                ),
            ]
            yield [batch[i] for i in columns]


def coordinate_assigner(
    tables: Sequence[Table], log: ReadingLog
) -> Callable[[CurveBlock], CurveBlock]:
    """Return a function that gives the curves that came from arrays their coordinates."""
    arrays = [table for table in tables if isinstance(table, XarrayTable)]
    if not arrays:
        return replace
    require_same("units", [each.units for each in arrays], [each.name for each in arrays])
    if other := next((each for each in arrays if arrays[0].is_apart_from(each)), None):
        log.warn(
            f"{arrays[0].name} and {other.name} share no series and no time. "
            "If they are meant to continue each other, check their coordinates."
        )
    found = [table.places() for table in arrays]
    places = pd.concat([places for places, _ in found]).groupby(level=0).first()
    return partial(_assign_coordinates, places, found[0][1])


def _assign_coordinates(
    places: pd.DataFrame, attributes: dict[str, dict[str, str]], block: CurveBlock
) -> CurveBlock:
    own = places.reindex(block.labels.get("id", ()))
    labels = block.labels | {str(name): own[name].to_numpy() for name in own}
    derived = (*block.derived, *own.columns)
    return replace(block, labels=labels, derived=derived, attributes=attributes)


def _to_standard_calendar(
    dataset: xr.Dataset, time: str, name: str, options: ReadingOptions
) -> tuple[xr.Dataset, str | None]:
    """Return the data on real dates along ``time``, and a warning if dates were moved or lost."""
    times = dataset[time]
    first, last, calendar = int(times.dt.year.min()), int(times.dt.year.max()), times.dt.calendar
    if first < FIRST_YEAR or last > LAST_YEAR:
        raise InputError(
            f"{name} runs from the year {first} to {last}; the limits are {FIRST_YEAR} and "
            f"{LAST_YEAR}. Shift its times, or read it whole with --along {time}."
        )
    dataset, warning = dataset.swap_dims({times.dims[0]: time}), None
    if ResampleSpec.from_options(options).monthly and calendar in _WITH_OTHER_DAYS:
        real = dataset.assign_coords({time: _within_their_months(times)})
    elif options["period"] == "month":  # Its days, 1 to 28, are in every calendar.
        real = dataset.convert_calendar("standard", time, align_on="date", use_cftime=False)
    else:
        real = dataset.convert_calendar("standard", time, align_on="year", use_cftime=False)
        warning = f"The {calendar} calendar of {name} was put on real dates: " + (
            "each year is spread over the real one."
            if calendar == "360_day"
            else "a 29 February that does not exist is left out."
        )
    real[time].encoding = times.encoding
    return real, warning if calendar in _WITH_OTHER_DAYS else None


def _within_their_months(times: xr.DataArray) -> np.ndarray:
    """Return the times with each month stretched or shrunk to fit the real one.

    That way no month loses a reading.
    """
    parts = times.dt
    months = ((parts.year - 1970) * 12 + parts.month - 1).to_numpy().astype("M8[M]")
    seconds = ((parts.day - 1) * 24 + parts.hour) * 3600 + parts.minute * 60 + parts.second
    next_months = months + np.timedelta64(1, "M")
    real_days = (next_months.astype("M8[D]") - months.astype("M8[D]")).astype(np.int64)
    scaled = seconds * real_days // parts.days_in_month
    return months.astype("M8[s]") + scaled.to_numpy().astype("m8[s]")
