"""What each format version wrote still opens, scores the same, and can be updated."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from runs import invoke

import rpd_dask as rpd
from rpd_dask._io.store.format import FORMAT_VERSION


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def folder(request, tmp_path):
    archive = Path(__file__).parents[1] / f"formats/v{request.param}.tar.gz"
    shutil.unpack_archive(archive, tmp_path, filter="data")
    return tmp_path


def test_every_model_scores_as_it_did(folder):
    curves = rpd.open_curves(folder / "run/curves.zarr")
    a_year_on = curves.assign_coords(t=xr.date_range("0002-02-28", periods=4, calendar="360_day"))
    for name, (method, expected) in json.loads((folder / "expected.json").read_text()).items():
        given = a_year_on if name == "OnModelCalendar" else curves
        found = getattr(rpd.load_model(folder / name), method)(given)
        np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("folder", range(6, FORMAT_VERSION + 1), indirect=True)
def test_a_model_imputes_as_it_did(folder):
    curves = rpd.open_curves(folder / "run/curves.zarr")
    depths = rpd.load_model(folder / "Imputing").score_samples(curves.where(curves < 0.5))
    np.testing.assert_allclose(depths, json.loads((folder / "imputed.json").read_text()), atol=1e-6)


def test_the_run_is_whole_and_takes_an_update(folder):
    invoke("info", folder / "run")
    invoke("report", folder / "run")
    summary = rpd.update(folder / "run", pd.read_csv(folder / "table.csv", dtype=str)[-1:])
    assert (summary["n_scored"], summary["update"]["curves_scored"]) == (24, 1)
    depths = rpd.load_model(folder / "run/model.zarr").score_samples(
        rpd.open_curves(folder / "run/curves.zarr")
    )
    np.testing.assert_allclose(xr.open_zarr(folder / "run/scores.zarr").depth, depths, atol=1e-6)


@pytest.mark.parametrize("folder", range(4, FORMAT_VERSION + 1), indirect=True)
def test_a_register_goes_on_from_its_kept_readings(folder):
    times = pd.date_range("2024-01-02 06:00", "2024-01-03", freq="h")
    table = pd.DataFrame({"time": times, "kwh": range(530, 549)})
    curves = rpd.ingest(table, folder / "register.zarr", append=True)
    np.testing.assert_array_equal(curves, np.ones((2, 24)))
    assert list(curves.gaps) == [0, 2]
