import numpy as np
import pandas as pd
import pytest
import xarray as xr
from runs import invoke, invoke_json
from samples import walks

import rpd_dask as rpd
from rpd_dask._pipeline.scoring.ranking import _rounded_expected

FLAGS = ["--time", "time", "--id", "id", "--value", "rentals"]


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = rpd.datasets.bike_network(3, 100, 0).to_dataframe().reset_index()
    table["time"] = table.date + pd.to_timedelta(table.t, unit="h")
    for time in ("2024-02-01 03:00", "2024-04-09 02:00"):
        table.loc[(table.id == "S002") & (table.time == time), "rentals"] = 80
    table[table.date < "2024-04-06"].to_csv("first.csv")
    return table


def test_a_run_and_its_updates_give_every_flag_a_reason(table):
    invoke("run", "first.csv", "-o", "out", *FLAGS, "--detector", "multiview")
    for _, night in table[table.date >= "2024-04-06"].groupby("date"):
        assert rpd.update("out", night)["update"]["curves_scored"] == 3
    curves, model = rpd.open_curves("out/curves.zarr"), rpd.load_model("out/model.zarr")
    xr.testing.assert_equal(xr.open_zarr("out/scores.zarr").depth, model.score_samples(curves))
    outliers = pd.read_csv("out/outliers.csv")
    assert sorted(outliers[:2][["date", "odd_at", "observed"]].to_numpy().tolist()) == [
        ["2024-02-01", "03:00", 80],
        ["2024-04-09", "02:00", 80],
    ]
    assert (outliers.expected[:2] < 4).all()
    assert outliers.view.isin(model.views_).all()
    invoke("score", "out/curves.zarr", "--model", "out/model.zarr", "-o", "scores.parquet")
    pd.testing.assert_frame_equal(pd.read_csv("outliers.csv"), outliers)
    assert rpd.update("out", refit=True, window="60d")["n_scored"] == 300


def test_the_lists_have_the_digits_of_the_data(table):
    table["rentals"] = (table.rentals / 100).mask(table.time == "2024-04-09 03:00", 0.5895)
    table.to_csv("small.csv")
    text = invoke("run", "small.csv", "-o", "out", *FLAGS, "--detector", "multiview").stdout
    assert text.startswith("Flagged ")
    assert "0.8 at 03:00, where 0.01 was expected" in text
    for name in ("outliers.csv", "alerts.csv"):
        listed = pd.read_csv(f"out/{name}", dtype=str)
        assert "0.5895" in set(listed.observed)
        for column, digits in (("depth", 6), ("expected", 4)):
            assert all(float(each) == float(f"{float(each):.{digits}g}") for each in listed[column])
    assert 0.5895 in [row["observed"] for row in invoke_json("info", "out")["least_deep"]]


def test_an_expected_value_keeps_the_digits_that_tell_it_from_the_reading():
    expected = np.float32([0.9999994, 50.00123, 101325.3, 0, np.nan, 2, 1 / 3])
    observed = np.float32([46, 50.02, 0, 1, np.nan, 2, np.inf])
    wanted = np.float32([1, 50.0012, 101325, 0, np.nan, 2, 0.3333])
    np.testing.assert_array_equal(_rounded_expected(expected, observed), wanted)


def test_a_plain_run_suggests_it_where_it_would_help(table):
    np.save("bare.npy", walks(30))
    pd.DataFrame(walks(30), pd.Index(["a", "b"] * 15, name="id")).to_csv("ids.csv")
    quick = ["-o", "out", "--directions", 20]
    assert "rpd-dask monitor suits" in invoke("run", "first.csv", *quick, *FLAGS).stdout
    table[table.id == "S001"].to_csv("one.csv")
    for line in (["one.csv"], ["first.csv", "--period", "week"]):  # No fleet, and no days.
        assert "dates, so --detector multiview" in invoke("run", *line, *quick, *FLAGS).stdout
    assert "several ids" in invoke_json("run", "ids.csv", *quick)["suggestion"]
    assert "suggestion" not in invoke_json("run", "ids.csv", *quick, "--detector", "depth")
    assert "suggestion" not in invoke_json("run", "bare.npy", *quick)
    pd.DataFrame(walks(30)).rename_axis("id").to_csv("named.csv")
    assert "suggestion" not in invoke_json("run", "named.csv", *quick)
