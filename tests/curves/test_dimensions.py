"""Which dimension curves run along, and cubes on any calendar."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from runs import invoke, invoke_json
from samples import walks

import rpd_dask as rpd
import rpd_dask.xarray

FEW = {"n_directions": 60, "n_pilot": 20}
CALENDARS = ["standard", "proleptic_gregorian", "julian", "noleap", "all_leap", "360_day"]


def named(*dims, shape=(12, 10, 11)):
    return xr.DataArray(np.random.default_rng(0).normal(size=shape[: len(dims)]), dims=dims)


def year(number, calendar="noleap", freq="D", first="01-01", seed=0):
    start, end = (f"{number + k:04d}-{first}" for k in (0, 1))
    cf = calendar != "numpy"
    options = {"calendar": calendar if cf else "standard", "use_cftime": cf, "inclusive": "left"}
    times = xr.date_range(start, end, freq=freq, **options)
    lat = ("lat", np.arange(4.0), {"units": "degrees_north"})
    coords = {"time": times, "lat": lat, "lon": np.arange(5.0)}
    values = walks(20, len(times), seed).T.reshape(-1, 4, 5)
    attributes = {"units": "K", "standard_name": "air_temperature", "source": "a model"}
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "tas", attributes)


@pytest.mark.parametrize(
    "dims",
    ["month lat lon", "year y x", "lead_time latitude longitude", "T j i", "date station"],
)
def test_time_before_places_is_refused(dims):
    with pytest.raises(rpd.InputError, match=r"ambiguous.*dim="):
        rpd.depth(named(*dims.split()))


@pytest.mark.parametrize("dims", ["member lat lon", "year product", "a station"])
def test_a_doubtful_guess_is_named(dims):
    with pytest.warns(rpd.InputWarning, match=f"along '{dims.split()[-1]}'"):
        rpd.depth(named(*dims.split()), **FEW)


@pytest.mark.parametrize(
    "dims", ["lat lon month", "year month", "year age", "day hour", "sample x", "a b", "lat lon z"]
)
def test_a_plain_guess_stays_silent(dims):
    with warnings.catch_warnings(action="error"):
        assert rpd.depth(named(*dims.split()), **FEW).dims == tuple(dims.split()[:-1])


def test_a_last_axis_of_one_point_is_not_the_grid(tmp_path):
    np.save(tmp_path / "x.npy", (values := walks(30))[..., None])
    for curves in (values[..., None], xr.DataArray(values[..., None]), tmp_path / "x.npy"):
        with pytest.warns(rpd.InputWarning, match="one point"):
            found = rpd.depth(curves, **FEW)
        np.testing.assert_allclose(np.ravel(found), rpd.depth(values, **FEW), atol=1e-6)
    summary = invoke_json("run", tmp_path / "x.npy", "-o", tmp_path / "out", "--directions", 60)
    assert summary["n_curves"] == 30
    assert "one point" in summary["warnings"][0]
    with pytest.warns(rpd.InputWarning, match="channel=-1"):
        rpd.depth(np.stack([values, values**2], axis=2), **FEW)


def test_two_names_for_the_dimension_must_agree():
    with pytest.raises(rpd.InputError, match=r"both 'lat' and 'time'|both 'time' and 'lat'"):
        rpd.OutlierDetector(rpd.ProjectionDepth(dim="lat"), dim="time").fit(year(1))
    with pytest.raises(rpd.InputError, match="Did you mean 'time'"):
        rpd.depth(year(1), dim="tim")


@pytest.mark.parametrize("freq", ["D", "MS"])
@pytest.mark.parametrize("calendar", ["numpy", *CALENDARS])
def test_a_saved_model_scores_the_next_year_but_not_another_season(calendar, freq, tmp_path):
    first, second = year(2001, calendar, freq), year(2002, calendar, freq, seed=1)
    rpd.ProjectionDepth(dim="time", **FEW).fit(first).save(tmp_path / "model")
    model = rpd.load_model(tmp_path / "model")
    expected = model.score_samples(second.assign_coords(time=first.time))
    xr.testing.assert_identical(model.score_samples(second), expected)
    with pytest.raises(rpd.InputError, match="only the year may differ"):
        model.score_samples(year(2001, calendar, freq, "07-01"))


def test_uneven_months_weigh_the_same_on_any_calendar():
    depths = [rpd.depth(year(2001, c, "MS"), dim="time", **FEW) for c in ("numpy", "noleap")]
    xr.testing.assert_allclose(*depths)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_leap_day_is_dropped_or_filled(lazy):
    common, leap = (year(number, "numpy", seed=number) for number in (2023, 2024))
    given = [each.chunk(lat=2) if lazy else each for each in (common, leap)]
    model = rpd.ProjectionDepth(dim="time", **FEW).fit(common)
    without = leap.drop_sel(time="2024-02-29").assign_coords(time=common.time)
    xr.testing.assert_allclose(model.score_samples(given[1]), model.score_samples(without))
    assert model.explain(given[1]).sizes["time"] == 365
    filled = leap.copy(data=np.insert(common.data, 59, common.data[58:60].mean(axis=0), axis=0))
    with pytest.warns(rpd.InputWarning, match="29 February"):
        found = model.fit(leap).score_samples(given[0])
    xr.testing.assert_allclose(found, model.score_samples(filled))


def test_hours_of_one_day_score_those_of_another():
    days = [pd.date_range(day, periods=12, freq="2h") for day in ("2024-03-01", "2024-07-19")]
    first, second = (pd.DataFrame(walks(20), columns=day) for day in days)
    np.testing.assert_allclose(rpd.depth(second, first, **FEW), rpd.depth(first, **FEW), atol=1e-6)


def test_days_on_a_model_calendar_group_by_their_own_month():
    dates = xr.date_range("0001-01-01", periods=90, calendar="360_day", use_cftime=True)
    curves = xr.DataArray(walks(90), {"day": dates}, ("day", "hour"))
    expected = rpd.depth(curves, by=np.arange(90) // 30, **FEW)
    xr.testing.assert_allclose(rpd.depth(curves, by="month", **FEW), expected)


def test_the_accessor_skips_a_mask_and_its_results_go_to_netcdf(tmp_path):
    cube = year(1, freq="MS").reindex(lon=np.arange(9.0)).chunk(lat=2)
    cube[:, 2, 3] = 500 * (-1.0) ** np.arange(12)
    depths, flags = cube.rpd.depth("time", **FEW), cube.to_dataset().rpd.outliers("time", **FEW)
    assert depths.chunks
    assert depths.attrs == {"source": "a model", "long_name": "depth of the curve", "units": "1"}
    scores = xr.Dataset({"depth": depths, "outlier": flags}).compute()
    scores.to_netcdf(tmp_path / "scores.nc")
    with xr.open_dataset(tmp_path / "scores.nc") as saved:
        assert np.argwhere(saved.outlier.data).tolist() == [[2, 3]]
        assert saved.depth.isnull().equals(cube.isnull().any("time"))
        assert saved.lat.units == "degrees_north"
    assert rpd.median(cube[..., :5], dim="time").attrs == cube.attrs
    with pytest.raises(TypeError, match="Did you mean 'contamination'"):
        cube.rpd.outliers("time", contamnation=0.1)


def test_the_commands_take_a_year_to_a_netcdf_map_of_the_next(tmp_path):
    first, second = year(1, freq="MS"), year(2, freq="MS", seed=1)
    second.to_netcdf(tmp_path / "second.nc")
    detector = rpd.OutlierDetector(rpd.ProjectionDepth(**FEW), dim="time")
    rpd.run(first, tmp_path / "run", detector)
    detector.fit(first).save(tmp_path / "model")
    line = ["score", tmp_path / "second.nc", "-o", tmp_path / "scores.nc", "--model"]
    for more in ([tmp_path / "model"], [tmp_path / "run/model.zarr", "--along", "time"]):
        invoke(*line, *more)
        with xr.open_dataset(tmp_path / "scores.nc") as saved:
            xr.testing.assert_allclose(saved.depth, detector.score_samples(second))
            assert (saved.depth.units, saved.lat.units) == ("1", "degrees_north")
    line[3] = line[1]
    assert "something else" in invoke(*line, tmp_path / "model", expect=4).stderr


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.assign_attrs(units="degC"), "different units"),
        (lambda x: x.assign_coords(lat=x.lat + 1), "differ in 'time', 'lat'"),
        (lambda x: year(2, "360_day"), "different calendars"),
        (lambda x: year(1, first="12-31"), "overlap"),
    ],
)
def test_files_that_are_not_one_time_axis_are_refused(change, message):
    with pytest.raises(rpd.InputError, match=message):
        rpd.open_curves([year(1), change(year(2))], dim="time")
