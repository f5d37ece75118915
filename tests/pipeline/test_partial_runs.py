"""Commands on curves that have gaps, or positions of their own."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from runs import invoke, invoke_json
from samples import walks

import rpd_dask as rpd

FEW = {"n_directions": 200, "n_pilot": 20}


def temperature(pressure):
    return 20 * np.exp(-pressure / 40)


@pytest.fixture
def profiles():
    """Each has its own pressures, and two in five stop halfway. The eighth is warm near its end."""
    rng = np.random.default_rng(0)
    pressures = np.arange(30) * 4 + rng.uniform(0, 3, (150, 30))
    values = temperature(pressures) + 0.1 * walks(150, 30)
    values[7, 24:28] += 9
    is_lost = (np.arange(150)[:, None] % 5 < 2) & (np.arange(30) >= 15)
    dims = ("profile", "level")
    return xr.Dataset(
        {
            "TEMP": (dims, np.where(is_lost, np.nan, values)),
            "PRES": (dims, np.where(is_lost, np.nan, pressures), {"units": "dbar"}),
            "float": ("profile", [f"F{k}" for k in range(150)]),
        }
    )


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_profiles_are_compared_at_equal_pressures(name, profiles, tmp_path):
    path = tmp_path / name
    profiles.to_netcdf(path) if name == "a.nc" else profiles.to_zarr(path, consolidated=False)
    summary = rpd.run(
        path, tmp_path / "run", variable="TEMP", argument="PRES", missing="impute", **FEW
    )
    curves = rpd.open_curves(tmp_path / "run/curves.zarr").compute()
    assert curves.t.units == "dbar"
    assert curves.t[-1] > 110
    assert 55 <= curves.isel(t=-5).isnull().sum() <= 60
    np.testing.assert_allclose(curves.median("curve"), temperature(curves.t), atol=0.2)
    assert summary["n_unscored"] == 0
    oddest = pd.read_csv(tmp_path / "run/outliers.csv").iloc[0]
    assert oddest["float"] == "F7"
    assert 92 < oddest.odd_at < 114


def test_levels_first_and_several_files_give_the_same_curves(profiles):
    options = {"argument": "PRES", "missing": "impute"}
    expected = rpd.ingest(profiles, **options)
    halves = [profiles.isel(profile=part).transpose() for part in (slice(70), slice(70, None))]
    np.testing.assert_array_equal(rpd.ingest(halves, along="level", **options), expected)


@pytest.mark.parametrize("missing", ["drop", "interpolate"])
def test_profiles_that_are_compared_by_level_get_a_warning(missing, profiles, tmp_path):
    profiles.to_netcdf(tmp_path / "a.nc")
    line = ("run", tmp_path / "a.nc", "-o", tmp_path / "run", "--directions", 50)
    warnings = " ".join(invoke_json(*line, "--variable", "TEMP", "--missing", missing)["warnings"])
    assert "--argument PRES" in warnings
    assert "--missing impute" in warnings


@pytest.mark.parametrize(
    ("argument", "words"), [("PRESSURE", "Did you mean 'PRES'"), ("float", "needs numbers")]
)
def test_a_bad_argument_is_refused(argument, words, profiles):
    with pytest.raises(rpd.InputError, match=words):
        rpd.ingest(profiles, variable="TEMP", argument=argument)


def test_positions_in_other_units_do_not_join_a_store(profiles, tmp_path):
    rpd.ingest(profiles, tmp_path / "a.zarr", argument="PRES")
    profiles["PRES"] = (10 * profiles.PRES).assign_attrs(units="kPa")
    with pytest.raises(rpd.InputError, match=r"different units of PRES: 'kPa'.*'dbar'"):
        rpd.ingest(profiles, tmp_path / "a.zarr", append=True)


def long_table(values):
    n, points = values.shape
    columns = {"id": np.arange(n).repeat(points), "x": np.tile(np.arange(points), n)}
    return pd.DataFrame(columns | {"v": values.ravel()}).dropna()


def test_a_long_hole_is_a_gap_and_a_short_one_is_not():
    values = walks(50, 40)
    values[0, 3:37] = values[1, 10:16] = values[2, 10:12] = np.nan
    curves = rpd.ingest(long_table(values), id="id", argument="x", value="v")
    assert curves.gaps[:4].to_numpy().tolist() == [34, 6, 0, 0]
    assert curves.isnull().any("t")[:4].to_numpy().tolist() == [True, False, False, False]


def test_one_short_curve_does_not_trim_the_others_in_silence():
    values = walks(50, 40)
    values[0, 33:] = np.nan
    options = {"id": "id", "argument": "x", "value": "v"}
    with pytest.warns(rpd.InputWarning, match=r"leaves out 17%.*--missing impute"):
        rpd.ingest(long_table(values), **options)
    assert rpd.ingest(long_table(values), missing="impute", **options).sizes["t"] == 40


def hourly(values, first):
    times = pd.date_range(first, periods=values.size, freq="h")
    return pd.DataFrame({"time": times, "v": values.ravel()}).dropna()


def test_a_run_keeps_the_gaps_draws_them_and_goes_on_imputing(tmp_path):
    values = walks(130, 24)
    values[[5, 125], 9] += 40
    values[::5, 10:22] = np.nan
    run = tmp_path / "run"
    rpd.run(
        hourly(values[:120], "2024-01-01"), run, time="time", value="v", missing="impute", **FEW
    )
    summary = rpd.update(run, hourly(values[120:], "2024-04-30"))
    np.testing.assert_array_equal(rpd.open_curves(run / "curves.zarr"), values)
    assert summary["n_unscored"] == 0
    assert pd.read_csv(run / "outliers.csv").odd_at[:2].tolist() == ["09:00", "09:00"]
    assert 'class="line odd filled"' in (run / "report.html").read_text("utf-8")


def test_a_saved_model_imputes_and_other_methods_say_that_they_cannot(tmp_path):
    values = walks(100)
    values[::4, 6:] = np.nan
    pd.DataFrame(values).add_prefix("t").to_csv(table := tmp_path / "a.csv", index=False)
    for missing in ("impute", "drop"):
        invoke_json(
            "fit", table, "-o", tmp_path / missing, "--missing", missing, "--directions", 50
        )
    score = ("score", table, "-o", tmp_path / "s.csv", "--model")
    assert invoke_json(*score, tmp_path / "impute")["n_unscored"] == 0
    refused = invoke(*score, tmp_path / "drop", "--missing", "impute", expect=3)
    assert "not fitted with --missing impute" in refused.stderr
    with pytest.raises(rpd.InputError, match="needs projection depth"):
        rpd.run(table, tmp_path / "run", detector="boxplot", missing="impute")
    assert not (tmp_path / "run").exists()


def test_a_command_without_options_for_long_tables_points_to_ingest(tmp_path):
    hourly(walks(5, 24), "2024-01-01").to_csv(tmp_path / "a.csv", index=False)
    assert (
        "rpd-dask ingest"
        in invoke("fit", tmp_path / "a.csv", "-o", tmp_path / "m", expect=3).stderr
    )


def test_lead_times_are_named_in_a_unit_that_suits_them(tmp_path):
    values = walks(60, 8)
    values[7, 5] = 90
    steps = pd.to_timedelta(np.arange(1, 9), "h")
    rpd.run(xr.DataArray(values, {"step": steps}, ("member", "step")), tmp_path, **FEW)
    assert pd.read_csv(tmp_path / "outliers.csv").odd_at[0] == "6 h"


def test_files_whose_curves_share_a_name_get_advice(tmp_path):
    for number, curve in enumerate(walks(3)):
        pd.DataFrame({"nm": range(12), "y": curve}).to_csv(tmp_path / f"{number}.csv", index=False)
    with pytest.warns(rpd.InputWarning, match="--id-from-file"):
        rpd.ingest(f"{tmp_path}/*.csv", along="nm")
