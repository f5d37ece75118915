"""Maps, and the names, units and dates on plots of labelled curves."""

from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from samples import walks

import rpd_dask as rpd

FEW = rpd.ProjectionDepth(n_directions=60, missing="omit")


@pytest.fixture
def ax():
    return Figure((7.5, 4), layout="constrained").subplots()


def cube(calendar="noleap", freq="D", points=365, start="0001"):
    times = xr.date_range(start, periods=points, freq=freq, calendar=calendar)
    coords = {"lat": ("lat", [5.5, 15.5, 25.5], {"units": "degrees_north"}), "lon": range(7)}
    values = walks(21, points).T.reshape(-1, 3, 7)
    values[:, 1, 4] = 900 * (-1.0) ** np.arange(points)
    return xr.DataArray(
        values, coords | {"time": times}, ("time", "lat", "lon"), "tas", {"units": "K"}
    )


@pytest.mark.parametrize(
    ("calendar", "freq", "points", "tick"),
    [
        ("noleap", "D", 365, "Jan\n1"),
        ("360_day", "MS", 120, "3"),
        ("all_leap", "D", 20, "4 Jan"),
        ("julian", "h", 24, "04:00"),
        ("standard", "D", 365, "2001"),
    ],
)
def test_a_curve_is_named_by_its_place_over_dates_that_do_not_overlap(
    calendar, freq, points, tick, ax
):
    data = cube(calendar, freq, points, "2001" if calendar == "standard" else "0001")
    rpd.plot.outlier(data, rpd.OutlierDetector(FEW, dim="time").fit(data), ax=ax)
    ax.figure.draw_without_rendering()
    labels = ax.get_xticklabels()
    assert tick in [label.get_text() for label in labels]
    assert not any(a.overlaps(b) for a, b in pairwise(x.get_window_extent() for x in labels))
    assert (ax.get_legend().texts[-1].get_text(), ax.get_ylabel()) == ("lat 15.5, lon 4", "tas [K]")


def test_a_curve_is_chosen_by_its_place(ax):
    data = cube()
    model = rpd.OutlierDetector(FEW).fit(data.transpose(..., "time"))
    rpd.plot.outlier(data, model, {"lat": 24, "lon": 2}, dim="time", ax=ax)
    np.testing.assert_array_equal(ax.lines[-1].get_ydata(), data[:, 2, 2])


def test_a_map_shows_each_cell_in_its_place_and_marks_the_flagged(ax):
    data = cube(points=12).where(lambda x: x.lon != 2)
    detector = rpd.OutlierDetector(FEW, contamination=0.06, dim="time").fit(data)
    depths = detector.score_samples(data)
    flat = depths.stack(curve=["lon", "lat"]).reset_index("curve")
    for given, marks in (
        (depths.T, detector),
        (depths, detector.predict(data).T),
        (flat, detector),
    ):
        ax.clear()
        rpd.plot.map(given, marks, ax=ax)
        np.testing.assert_array_equal(ax.collections[0].get_array().filled(np.nan), depths)
        assert ax.lines[0].get_xydata().tolist() == [[4, 15.5]]
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("lon", "lat [degrees_north]")


def test_a_map_of_several_years_of_a_curved_grid_and_of_stations(ax):
    rng = np.random.default_rng(0)
    years = xr.DataArray(rng.random((3, 4, 5)), dims=("year", "y", "x"))
    np.testing.assert_array_equal(
        rpd.plot.map(years, ax=ax).collections[-1].get_array(), years.min("year")
    )
    curved = years[0].assign_coords(lat=years.y + 0.1 * years.x, lon=years.x - 0.1 * years.y)
    np.testing.assert_array_equal(rpd.plot.map(curved, ax=ax).collections[-1].get_array(), curved)
    places = rng.random((2, 30)).round(4)
    coords = {"lon": ("curve", places[0].astype(str)), "lat": ("curve", places[1])}
    dots = rpd.plot.map(xr.DataArray(-np.arange(30), coords, "curve"), ax=ax).collections[-1]
    np.testing.assert_allclose(dots.get_offsets(), places.T)
    with pytest.raises(rpd.InputError, match="x= and y="):
        rpd.plot.map(years[:, 0, 0], ax=ax)


@pytest.mark.parametrize("plot", [rpd.plot.depth_over_time, rpd.plot.calendar])
def test_depths_by_date_on_a_model_calendar(plot, ax):
    dates = xr.date_range("0001", periods=100, calendar="360_day", use_cftime=True)
    plot(xr.DataArray(np.linspace(0.1, 0.5, 100), {"time": dates}), ax=ax)
    ax.figure.draw_without_rendering()
    shown = ax.lines[0].get_ydata() if ax.lines else ax.collections[0].get_array().compressed()
    assert len(shown) == 98  # 29 and 30 February join the 28th.


def test_flags_are_matched_to_the_map_by_their_coordinates(ax):
    depths = FEW.fit_score(cube().transpose(..., "time"))
    flags = (depths.lat == 5.5) & (depths.lon == 2)
    rpd.plot.map(depths.T, flags.sortby("lat", ascending=False), ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[2, 5.5]]
    with pytest.raises(rpd.InputError, match="different labels along 'lon'"):
        rpd.plot.map(depths, flags.assign_coords(lon=flags.lon + 1), ax=ax)


@pytest.mark.parametrize(
    ("longitudes", "limits"),
    [
        ([340, 350, 0, 10], (-25, 15)),
        ([160, 170, -180, -170], (155, 195)),
        ([0, 90, 180, 270], (-45, 315)),
    ],
)
def test_a_region_across_the_end_of_the_longitudes_is_one_piece(longitudes, limits, ax):
    depths = xr.DataArray(np.ones((2, 4)), {"lat": [0, 1], "lon": longitudes})
    assert rpd.plot.map(depths, ax=ax).get_xlim() == limits
