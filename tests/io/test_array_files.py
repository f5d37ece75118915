"""NetCDF, Zarr and .npy as other programs write them, and as plain web servers serve them."""

import functools
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import dask
import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from runs import QUICK

import rpd_dask as rpd
from rpd_dask._dask.execution import progress_callback
from rpd_dask._io.arrays import files
from rpd_dask._io.layouts import wide
from rpd_dask._io.location import Location
from rpd_dask._io.store import format as store_format

X = np.random.default_rng(0).random((40, 6))
CURVES = xr.Dataset({"x": (("curve", "t"), X)})


@pytest.mark.parametrize(
    ("kind", "absent", "attributes"),
    [
        ("f4", 9.969209968386869e36, {}),
        ("i2", -32767, {"scale_factor": 0.5}),
        ("f4", -999, {"valid_range": [0.0, 100.0]}),
        ("i2", 150, {"valid_max": np.int16(100), "scale_factor": 0.5}),
        ("i2", 150, {"valid_range": [0.0, 50.0], "scale_factor": 0.5}),
    ],
)
def test_unwritten_and_invalid_cells_are_gaps(kind, absent, attributes, tmp_path):
    stored = np.array([[0, 100, absent], [1, 2, 3]], kind)
    with h5netcdf.File(tmp_path / "a.nc", "w") as file:
        file.dimensions = {"curve": 2, "t": 3}
        file.create_variable("x", ("curve", "t"), data=stored).attrs.update(attributes)
    expected = np.where(stored == stored[0, 2], np.nan, stored * attributes.get("scale_factor", 1))
    np.testing.assert_array_equal(rpd.open_curves(tmp_path / "a.nc"), expected)


@pytest.mark.parametrize("version", [2, 3])
def test_an_array_reads_alike_by_its_group_and_by_its_own_path(version, tmp_path):
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 20, "_FillValue": -9999}
    data = CURVES.where(CURVES.x > 0.1) + 20
    data.to_zarr(tmp_path / "a", zarr_format=version, encoding={"x": packing}, consolidated=False)
    for path in ("a", "a/x"):
        np.testing.assert_allclose(rpd.open_curves(tmp_path / path), data.x, atol=0.006)
    (tmp_path / "a/x").rename(tmp_path / "alone")
    np.testing.assert_allclose(rpd.open_curves(tmp_path / "alone"), data.x, atol=0.006)


def test_zeros_in_zarr_2_are_readings(tmp_path):
    counts = (X * 3).astype("i4")
    array = zarr.open_group(tmp_path / "a", zarr_format=2).create_array("n", data=counts)
    array.attrs["_ARRAY_DIMENSIONS"] = ["curve", "t"]
    np.testing.assert_array_equal(rpd.open_curves(tmp_path / "a"), counts)
    assert rpd.ingest(tmp_path / "a", na_value=0).gaps.sum() == (counts == 0).sum()


@pytest.mark.parametrize("kind", ["netcdf", "zarr"])
def test_groups(kind, tmp_path):
    def write(data, group, mode):
        extra = {"engine": "h5netcdf"} if kind == "netcdf" else {"consolidated": False}
        getattr(data, f"to_{kind}")(tmp_path / "a", group=group, mode=mode, **extra)

    write(xr.Dataset(coords={"t": np.arange(6) * 5}), None, "w")
    write(CURVES, "day/one", "a")
    assert rpd.open_curves(tmp_path / "a").t[1] == 5
    write(2 * CURVES, "night", "a")
    np.testing.assert_array_equal(rpd.open_curves(tmp_path / "a", variable="night/x"), 2 * X)
    with pytest.raises(rpd.InputError, match="group: 'day/one/x', 'night/x'"):
        rpd.open_curves(tmp_path / "a")


def test_cdf_5_is_refused_by_name(tmp_path):
    (tmp_path / "a").write_bytes(b"CDF\x05" + bytes(44))
    with pytest.raises(rpd.InputError, match="CDF-5"):
        rpd.ingest(tmp_path / "a")


def hours_file(path, count, **attributes):
    times = ("time", np.arange(count), attributes)
    xr.Dataset({"x": ("time", np.arange(count) % 24.0)}, {"time": times}).to_netcdf(
        path / "a.nc", engine="scipy"
    )
    return path / "a.nc"


@pytest.mark.parametrize(("tz", "at_midnight"), [(None, 0), ("America/New_York", 0), ("UTC", 19)])
def test_units_with_an_offset(tz, at_midnight, tmp_path):
    path = hours_file(tmp_path, 96, units="hours since 2024-01-01 00:00:00 -05:00")
    assert rpd.ingest(path, time="time", tz=tz)[1, 0] == at_midnight


@pytest.mark.parametrize(
    ("calendar", "last"), [("noleap", "03-02"), ("360_day", "03-01"), ("julian", "03-01")]
)
def test_climate_calendars(calendar, last, tmp_path):
    path = hours_file(tmp_path, 24 * 5, units="hours since 2024-02-26", calendar=calendar)
    curves = rpd.ingest(path, time="time")
    np.testing.assert_array_equal(curves, [np.arange(24)] * 5)
    assert abs(curves.date[-1] - np.datetime64(f"2024-{last}")) <= np.timedelta64(
        calendar == "360_day", "D"
    )


def test_labels_that_are_durations_or_bytes(tmp_path):
    def labelled(unit):
        leads, names = pd.to_timedelta([1, 2], unit), np.array(["Zürich".encode(), b"Bern"])
        return CURVES.x[:2].assign_coords(lead=("curve", leads), name=("curve", names))

    rpd.ingest(labelled("D"), tmp_path / "store")
    curves = rpd.ingest(labelled("h"), tmp_path / "store", append=True)
    np.testing.assert_array_equal(curves.lead, np.array([24, 48, 1, 2], "m8[h]"))
    assert curves["name"][2] == "Zürich"


class PlainHost(SimpleHTTPRequestHandler):
    """No ranges and no listings."""

    def log_message(self, *arguments):
        pass

    def list_directory(self, path):
        self.send_error(404)

    def send_head(self):
        return self.send_error(503) if "busy" in self.path else super().send_head()


@pytest.fixture
def host(tmp_path):
    server = ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(PlainHost, directory=tmp_path))
    server.handle_error = lambda *arguments: None  # Clients hang up on what they did not ask for.
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield f"http://127.0.0.1:{server.server_port}"
    server.shutdown()
    server.server_close()


def test_npy_from_a_host_without_ranges(host, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "block_rows", lambda *arguments: 7)
    np.save(tmp_path / "x.npy", X)
    np.testing.assert_array_equal(rpd.open_curves(f"{host}/x.npy"), X)


def test_a_busy_host_is_not_a_missing_file(host):
    for name in ("busy.csv", "busy.zarr"):
        with pytest.raises(ConnectionError, match="503"):
            rpd.ingest(f"{host}/{name}")
    with pytest.raises(FileNotFoundError):
        rpd.ingest(f"{host}/absent.csv")


@pytest.mark.filterwarnings("ignore:.*onsolidated")
def test_a_changed_store_on_a_host_without_listings_is_scored_again(host, tmp_path):
    for odd in (7, 30):
        (CURVES + 50 * (CURVES.curve == odd)).drop_vars("curve", errors="ignore").to_zarr(
            tmp_path / "a.zarr", mode="w"
        )
        rpd.run(f"{host}/a.zarr", tmp_path / "out", QUICK)
        assert xr.open_zarr(tmp_path / "out/scores.zarr").depth.argmin("curve") == odd


@pytest.mark.parametrize(
    ("units", "calendar", "numbers", "dates"),
    [
        ("months since 1960-01-01", None, [0, 1, 722], ["1960-01-01", "1960-02-01", "2020-03-01"]),
        ("Month since 2001-1-31 00:00", "noleap", [-1, 1], ["2000-12-31", "2001-02-28"]),
        ("months since 1960-01", "360", [0.5, 13.5], ["1960-01-16", "1961-02-16"]),
        ("years since 2000", "standard", [1 / 12, 19.25], ["2000-02-01", "2019-04-01"]),
    ],
)
def test_months_and_years_are_those_of_the_calendar(units, calendar, numbers, dates, tmp_path):
    attributes = {"units": units, "bounds": "ends"} | ({"calendar": calendar} if calendar else {})
    time = np.array(numbers, "f4")
    data = {"x": (("site", "time"), X[:, : len(time)]), "ends": (("time", "n"), np.c_[time, time])}
    xr.Dataset(data, {"time": ("time", time, attributes)}).to_netcdf(tmp_path / "a.nc")
    curves = rpd.open_curves(tmp_path / "a.nc")
    assert curves.t.dt.strftime("%Y-%m-%d").to_numpy().tolist() == dates
    np.testing.assert_array_equal(curves, X[:, : len(time)])


def test_months_fold_into_years_and_other_units_are_refused(tmp_path):
    time = xr.Variable("time", np.arange(24), {"units": "months since 1960-01-01"})
    series = xr.Dataset({"x": ("time", np.arange(24.0))}, {"time": time})
    series.to_netcdf(tmp_path / "a.nc")
    for source in (series, tmp_path / "a.nc"):
        curves = rpd.ingest(source, time="time", period="year", step="1mo")
        np.testing.assert_array_equal(curves, np.arange(24).reshape(2, 12))
    series.time.attrs["units"] = "moons since 1960-01-01"
    series.to_netcdf(tmp_path / "b.nc")
    with pytest.raises(rpd.InputError, match=r"b\.nc cannot be read as dates.*moons"):
        rpd.ingest(tmp_path / "b.nc", time="time")


def write_chunks(path):
    CURVES.to_netcdf(path, engine="h5netcdf", encoding={"x": {"zlib": True}})


WRITERS = {
    "a.nc": write_chunks,
    "classic.nc": functools.partial(CURVES.to_netcdf, engine="scipy"),
    "a.npy": lambda path: np.save(path, X),
    "a.zarr/x/c/0/0": lambda path: CURVES.to_zarr(path.parents[3], consolidated=False),
    "a.zarr/x/zarr.json": lambda path: CURVES.to_zarr(path.parents[1], consolidated=False),
    "bare.zarr/c/0/0": lambda path: zarr.save_array(path.parents[2], X),
    "a.parquet": pd.DataFrame(X).add_prefix("h").to_parquet,
    **{
        name: functools.partial(write, pd.DataFrame(X).add_prefix("h"), index=False)
        for name, write in [("a.xlsx", pd.DataFrame.to_excel)]
        + [(f"a.csv.{kind}", pd.DataFrame.to_csv) for kind in ("bz2", "gz", "xz", "zip")]
    },
}


@pytest.mark.parametrize("name", WRITERS)
def test_damage_anywhere_in_a_file_is_bad_input_that_is_named(name, tmp_path):
    WRITERS[name](file := tmp_path / name)
    whole, source, refused = file.read_bytes(), tmp_path / name.partition("/")[0], []
    for place in range(10, len(whole), len(whole) // 4):
        for content in (whole[:place], whole[:place] + b"\xff" * 40 + whole[place + 40 :]):
            file.write_bytes(content)
            try:
                rpd.ingest(source)  # Where a format has no checksum, damage may pass.
            except rpd.InputError as error:
                refused.append(source.name in str(error))
    assert len(refused) >= 4
    assert all(refused)


@pytest.mark.parametrize("failure", [OSError(5, "I/O error"), ConnectionResetError("Reset")])
def test_a_read_that_fails_is_no_damage(failure, tmp_path):
    (tmp_path / "a").touch()
    with pytest.raises(type(failure)), Location.parse(tmp_path / "a").open():
        raise failure


@pytest.mark.parametrize("kind", ["zarr", "nc"])
@pytest.mark.parametrize("leading", [("curve",), ("day", "site")], ids=len)
def test_tasks_copy_an_array_as_one_reader_does(kind, leading, scheduler, tmp_path, monkeypatch):
    rng, shape = np.random.default_rng(0), (90, 1, 6) if len(leading) == 1 else (30, 3, 6)
    values = np.where(rng.random(shape) < 0.05, -9999, rng.random(shape)).squeeze()
    n, first = len(values), leading[0]
    labels = {
        "name": (first, np.array([f"é{k}" for k in range(n)], object)),
        "date": (first, pd.date_range("2024-01-01", periods=n)),
        "on": (first, rng.random(n) < 0.5),
    }
    data = xr.Dataset({"x": ((*leading, "t"), values)}, labels)
    path, options = tmp_path / f"x.{kind}", {"na_value": "-9999", "missing": "interpolate"}
    if kind == "nc":
        with dask.config.set(scheduler="threads"):  # Or xarray would take a cluster's lock.
            data.to_netcdf(path)
    else:
        data.to_zarr(path, encoding={"x": {"chunks": (4, *values.shape[1:])}}, consolidated=False)
    whole = rpd.ingest(path, tmp_path / "whole.zarr", **options).compute()
    monkeypatch.setattr(wide, "BATCH_CELLS", 100)
    monkeypatch.setattr(store_format, "_CHUNK_VALUES", 128)
    stages = set()
    with progress_callback(lambda stage, done, total: stages.add(stage)):
        pieces = rpd.ingest(path, tmp_path / "pieces.zarr", **options).compute()
    xr.testing.assert_identical(pieces, whole)
    assert "Copying curves" in stages
    assert pieces.attrs["input"]["missing_value_codes"] == (values == -9999).sum()
