"""Results as NetCDF files."""

import shutil
import tempfile
from contextlib import suppress

import dask
import xarray as xr

from .._errors import StoreError
from .location import Location
from .stores import storable

_MARK = "rpd_dask_results"


def write_netcdf(dataset: xr.Dataset, location: Location, kind: str) -> None:
    dataset = storable(dataset).compute().assign_attrs({"Conventions": "CF-1.8", _MARK: kind})
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind == "T":
            dataset[name] = variable.astype(object)
    # HDF5 seeks, which a remote file cannot; and xarray would ask a cluster for a lock.
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="threads"):
        dataset.to_netcdf(f"{folder}/file.nc", engine="h5netcdf")
        with open(f"{folder}/file.nc", "rb") as written, location.open("wb") as file:
            shutil.copyfileobj(written, file)


def require_free_netcdf(location: Location, kind: str) -> None:
    """Refuse to overwrite anything but earlier results of this kind."""
    if not location.exists():
        return
    with (
        suppress(OSError, ValueError),
        location.open() as file,
        xr.open_dataset(file, engine="h5netcdf", decode_cf=False) as earlier,
    ):
        if earlier.attrs.get(_MARK) == kind:
            return
    raise StoreError(
        f"{location} already holds something else. Choose another output, or remove it."
    )
