"""An xarray variable with a continuous time axis, read as a long table."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import xarray as xr

from ..._chunked.resources import slices
from ..._errors import InputError
from ..._options.table import ReadingOptions
from ..._text import suggest
from .log import ReadingLog
from .table import BATCH_CELLS, Batch, Table


class SeriesTable(Table):
    """Each combination of the other dimensions is an id; ``options`` names the columns."""

    def __init__(self, data: xr.Dataset | xr.DataArray, options: ReadingOptions, name: str) -> None:
        dataset = (
            data if isinstance(data, xr.Dataset) else data.to_dataset(name=data.name or "value")
        )
        self.name, time = name, str(options["time"])
        if time not in dataset.coords or dataset[time].ndim != 1:
            raise InputError(f"{name} has no time axis {time!r}. {suggest(time, dataset.coords)}")
        (self._axis,) = dataset[time].dims
        candidates = [
            str(key)
            for key, array in dataset.items()
            if self._axis in array.dims and array.dtype.kind in "fiu"
        ]
        values = options["value"] or (
            (options["variable"],) if options["variable"] else tuple(candidates)
        )
        for value in values:
            if value not in candidates:
                raise InputError(f"{name} has no series {value!r}. {suggest(value, candidates)}")
        if len(values) != 1 and not options["value"]:
            raise InputError(f"Name the variable of {name} with --value. {suggest('', candidates)}")
        self._arrays = [
            a.transpose(self._axis, ...) for a in xr.broadcast(*(dataset[v] for v in values))
        ]
        self._times, self._ids = dataset[time].to_index(), self._series_ids(options["id"])
        if self._times.dtype.kind == "M":  # Times stored as fractional days fall just short.
            utc = self._times.tz_convert("UTC") if self._times.tz else self._times
            self._times = utc.round("s").tz_convert(self._times.tz) if utc.tz else utc.round("s")
        self.columns = [time, options["id"] or "id", *values]
        self.options: ReadingOptions = {
            "value": values,
            "id": self.columns[1] if self._arrays[0].ndim > 1 else None,
        }

    def _series_ids(self, coordinate: str | None) -> pa.Array:
        one = self._arrays[0].isel({self._axis: 0}, drop=True)
        names = [coordinate] if coordinate in one.coords else one.dims
        if coordinate not in (None, "id", *one.coords, *one.dims):
            raise InputError(
                f"{self.name} has no coordinate {coordinate!r}. {suggest(coordinate, one.coords)}"
            )
        labels = [
            one[name].broadcast_like(one).to_numpy().ravel().astype(object).astype(str)
            for name in names
        ]
        return pa.array(["/".join(parts) for parts in zip(*labels, strict=True)] or [""])

    def batches(self, columns: Sequence[int], log: ReadingLog) -> Iterator[Batch]:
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
