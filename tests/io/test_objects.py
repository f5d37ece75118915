"""Other libraries' objects as the input of ``ingest``."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
import zarr
from exports import OPTIONS, as_curves, readings

import rpd_dask as rpd

TABLE = readings()


def polars(table):
    library = pytest.importorskip("polars")
    return library.from_pandas(table).with_columns(library.col("station").cast(library.Categorical))


@pytest.mark.parametrize(
    "kind",
    [pa.table, polars, lambda x: polars(x).lazy(), lambda x: dd.from_pandas(x, 4)],
    ids=["pyarrow", "polars", "lazy polars", "dask"],
)
def test_a_table_of_any_library(kind, tmp_path, scheduler):
    store, later = tmp_path / "curves.zarr", TABLE.assign(load=TABLE.load + 1)
    np.testing.assert_allclose(rpd.ingest(kind(TABLE), store, **OPTIONS), as_curves(TABLE))
    assert rpd.ingest(kind(TABLE), store, append=True).input["rows"] == len(TABLE)
    assert xr.open_zarr(store).attrs["revision"] == 0
    np.testing.assert_allclose(rpd.ingest(kind(later), store, append=True), as_curves(later))


def test_long_ids_beside_a_null_keep_their_digits():
    table = pa.table(TABLE[:3].drop(columns="station"))
    table = table.append_column("station", pa.array([2**60 + 1, 2**60 + 2, None]))
    assert set(rpd.ingest(table, **OPTIONS).id.data) == {str(2**60 + 1), str(2**60 + 2), ""}


def test_a_series_names_its_own_columns(tmp_path):
    series = TABLE.set_index(["station", "time"]).load
    np.testing.assert_allclose(rpd.ingest(series), as_curves(TABLE))
    one = TABLE[TABLE.station == TABLE.station[0]]
    bare = pd.Series(one.load.to_numpy(), one.time.to_numpy())
    np.testing.assert_allclose(rpd.ingest(bare), as_curves(one))
    assert rpd.run(series, tmp_path, n_directions=50)["n_curves"] == len(as_curves(TABLE))
    with pytest.raises(rpd.InputError, match="index of times"):
        rpd.ingest(TABLE.load)


def cube(calendar="noleap", years=2):
    span = ("2001", f"{2001 + years}")
    times = xr.date_range(*span, calendar=calendar, use_cftime=True, inclusive="left")
    lat = ("lat", [10.5, 20.5], {"units": "degrees_north"})
    values = np.random.default_rng(0).random((len(times), 2, 3))
    coords = {"time": times, "lat": lat, "lon": [1, 2, 3]}
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "pr", {"units": "mm"})


@pytest.mark.parametrize("agg", ["mean", "sum"])
@pytest.mark.parametrize("calendar", ["noleap", "360_day", "all_leap", "julian"])
def test_a_folded_cube_keeps_its_places_and_its_months(calendar, agg):
    data = cube(calendar)
    curves = rpd.ingest(data, time="time", period="year", step="1mo", agg=agg)
    assert (curves.lat.units, curves.attrs.get("units")) == (
        "degrees_north",
        {"mean": "mm"}.get(agg),
    )
    back = curves.set_index(curve=["date", "lat", "lon"]).unstack().transpose("date", "t", ...)
    expected = getattr(data.resample(time="MS"), agg)()
    np.testing.assert_allclose(back.data.reshape(expected.shape), expected)


def test_a_table_joins_a_store_of_a_cube_and_its_ids_keep_their_places(tmp_path):
    store, times = tmp_path / "curves.zarr", pd.date_range("2010", periods=12, freq="MS")
    rpd.ingest(cube(), store, time="time", period="year", step="1mo")
    rows = pd.DataFrame({"time": times.repeat(2), "id": ["20.5/3", "new"] * 12, "pr": 1.0})
    curves = rpd.ingest(rows, store, append=True)
    np.testing.assert_array_equal(curves.lat[-2:], [20.5, np.nan])


def test_files_along_one_time_axis_and_a_store_that_changes(tmp_path):
    data, store = cube(), zarr.storage.MemoryStore()
    data[400:].to_netcdf(tmp_path / "a.nc")
    data[:400].to_netcdf(tmp_path / "b.nc")
    expected = data.data.reshape(-1, 6).T
    np.testing.assert_array_equal(rpd.ingest(f"{tmp_path}/*.nc", dim="time"), expected)
    np.testing.assert_array_equal(
        rpd.open_curves(f"{tmp_path}/*.nc", dim="time")[0, 1], expected[1]
    )
    for scale, length in ((1, 6), (1, 6), (2, 12)):
        (scale * data).to_zarr(store, mode="w", consolidated=False)
        assert len(rpd.ingest(store, tmp_path / "c.zarr", dim="time", append=True)) == length


def test_our_own_store_as_an_object_is_still_checked(tmp_path):
    rpd.ingest(TABLE, tmp_path / "c.zarr", **OPTIONS)
    store = zarr.storage.LocalStore(tmp_path / "c.zarr")
    np.testing.assert_allclose(rpd.open_curves(store), as_curves(TABLE))
    (tmp_path / "c.zarr/value/c/0/0").unlink()
    with pytest.raises(rpd.StoreError, match="missing"):
        rpd.open_curves(store).compute()
