import numpy as np
import pandas as pd
import pytest
import xarray as xr
from exports import OPTIONS, readings
from runs import QUICK, invoke, invoke_json, snapshot, with_spike

import rpd_dask as rpd

LATER = with_spike(3, "2024-06-01", seed=1)


@pytest.fixture
def run(tmp_path):
    rpd.run(with_spike(), tmp_path / "run", QUICK, **OPTIONS)
    return tmp_path / "run"


def assert_scores_are_current(run):
    curves, scores = rpd.open_curves(run / "curves.zarr"), xr.open_zarr(run / "scores.zarr")
    xr.testing.assert_equal(scores.depth, rpd.load_model(run / "model.zarr").score_samples(curves))


def test_only_new_curves_are_scored_and_a_repeat_changes_nothing(run, tmp_path):
    LATER.to_csv(tmp_path / "later.csv")
    model = snapshot(run / "model.zarr")
    found = invoke_json("update", run, tmp_path / "later.csv")
    assert found["update"] == {"curves_scored": 6, "outliers": 1, "refit": False, "drift": False}
    assert set(pd.read_csv(run / "outliers.csv").date) == {"2024-03-12", "2024-06-02"}
    assert snapshot(run / "model.zarr") == model
    assert_scores_are_current(run)
    before = snapshot(run)
    assert "Nothing is new" in invoke("update", run, tmp_path / "later.csv").stdout
    assert snapshot(run) == before
    assert rpd.update(run, LATER[::-1])["update"]["curves_scored"] == 0


def test_late_readings_complete_a_partial_day(run):
    assert rpd.update(run, LATER[:-20])["n_unscored"] == 2
    found = rpd.update(run, LATER[-20:])
    assert (found["n_unscored"], found["n_curves"], found["update"]["curves_scored"]) == (0, 126, 2)
    assert_scores_are_current(run)


@pytest.mark.slow
def test_changes_behind_the_runs_back_are_caught_up_with(run):
    rpd.ingest(LATER, run / "curves.zarr", append=True)
    assert rpd.update(run)["update"]["curves_scored"] == 6
    invoke("fit", run / "curves.zarr", "-o", run / "model.zarr", "--directions", 30)
    assert rpd.update(run)["update"]["curves_scored"] == 126
    assert_scores_are_current(run)


@pytest.mark.slow
def test_drift_is_reported_and_a_refit_on_a_window_ends_it(run):
    def shifted(days, start):
        table = readings(days, start, seed=days)
        return table.assign(load=table.load + 2e4)

    assert "Possible drift" in rpd.update(run, shifted(20, "2024-07-01"))["warnings"][0]
    rpd.update(
        run, readings(1, "2042-07-01", ["007"]), refit=True, window="20d"
    )  # A mistyped year.
    assert rpd.load_model(run / "model.zarr").depth_.n_curves_ == 40
    assert_scores_are_current(run)
    before = snapshot(run)
    rpd.update(run, refit=True, window="20d")
    assert snapshot(run) == before
    assert not rpd.update(run, shifted(15, "2024-08-01"))["update"]["drift"]


@pytest.mark.slow
def test_a_refit_gives_a_new_station_a_reference_at_once(tmp_path):
    rpd.run(with_spike(), tmp_path, rpd.OutlierDetector(QUICK.depth, by="id"), **OPTIONS)
    found = rpd.update(tmp_path, with_spike(5, "2024-06-01", ids=["007", "new"]))
    assert (found["n_unscored"], found["update"]["outliers"]) == (5, 1)
    assert rpd.update(tmp_path, refit=True)["n_unscored"] == 0


def test_a_run_on_a_store_elsewhere_leaves_that_store_alone(tmp_path):
    rpd.ingest(with_spike(), tmp_path / "store", **OPTIONS)
    rpd.run(tmp_path / "store", tmp_path / "run", QUICK)
    before = snapshot(tmp_path / "store")
    assert rpd.update(tmp_path / "run", LATER)["n_curves"] == 126
    assert snapshot(tmp_path / "store") == before
    assert_scores_are_current(tmp_path / "run")


def test_a_rerun_does_not_discard_what_updates_added(run):
    rpd.update(run, LATER)
    with pytest.raises(rpd.StoreError, match="appended data"):
        rpd.run(with_spike(), run, QUICK, **OPTIONS)
    assert rpd.run(run / "curves.zarr", run, QUICK)["n_curves"] == 126
    assert np.isfinite(rpd.open_curves(run / "curves.zarr")).all()
