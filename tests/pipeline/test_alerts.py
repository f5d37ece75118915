import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fleets import BY_ID, READING, listed, moment, nights
from runs import invoke, snapshot

import rpd_dask as rpd
from rpd_dask._pipeline.alerts.silence import ReportingHistory
from rpd_dask._pipeline.periods import Periods


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    rpd.run(nights(range(30), spikes=[("A", 3), ("B", 29)]), folder, **READING, **BY_ID)
    return folder


@pytest.fixture
def run(first, tmp_path):
    return shutil.copytree(first, tmp_path / "run")


def test_a_run_lists_its_last_day_alone(first):
    summary = json.loads((first / "summary.json").read_text())
    assert (summary["n_outliers"], listed(summary)) == (2, [("B", 29, "outlier")])


def test_a_night_is_listed_alike_in_the_file_the_json_and_the_text(run, tmp_path):
    night = nights(30, "BC", spikes=[("B", 30)])
    night[(night.meter == "B") | (night.ts < moment(30, 9))].to_csv(tmp_path / "night.csv")
    line = ["update", run, tmp_path / "night.csv", "--fail-on-alerts"]
    text, published = invoke(*line, expect=8).stdout, snapshot(run)
    again = json.loads(invoke(*line, "--json", expect=8).stdout)
    assert listed(again) == [("B", 30, "outlier"), ("A", 30, "silent"), ("C", 30, "unscored")]
    assert snapshot(run) == published
    table = pd.read_csv(run / "alerts.csv", dtype=str)
    assert table.iloc[:, :4].to_numpy().tolist() == [
        ["B", "2024-01-31", "outlier", "oddest at 09:00"],
        ["A", "2024-01-31", "silent", "no curve since that of 2024-01-30"],
        ["C", "2024-01-31", "unscored", "5 of its points are gaps"],
    ]
    assert table.gaps.fillna("").tolist() == ["0", "", "5"]
    for row, alert in zip(table.iloc[:, :4].to_numpy(), again["alerts"], strict=True):
        assert " ".join(row) in " ".join(text.split())
        assert list(row) == list(alert.values())[:4]

    empty = ["update", run, tmp_path / "absent/*.csv", "--fail-on-alerts"]
    invoke(*empty, expect=3)
    assert "no files" in invoke(*empty, "--allow-empty").stderr
    assert snapshot(run) == published
    assert listed(rpd.update(run, pd.read_csv(tmp_path / "night.csv")[::-1])) == listed(again)
    assert listed(rpd.forget(run, "B")) == listed(again)[1:]
    late = pd.concat([nights(30, "A"), night[night.meter == "C"]])
    assert rpd.update(run, late, fail_on_alerts=True)["alerts"] == []


def test_a_missed_night_and_a_mistyped_year(run):
    assert listed(rpd.update(run, nights(7000, "A"))) == []
    with pytest.raises(rpd.AlertsError) as caught:
        rpd.update(run, nights(31), fail_on_alerts=True)
    assert listed(caught.value.summary) == [(name, 30, "silent") for name in "ABC"]
    assert "absent: 3, of 'A', 'B', 'C'" in caught.value.summary["warnings"][0]


def test_an_export_that_runs_into_the_next_day(run):
    table = nights([30, 31, 32])
    assert listed(rpd.update(run, table[table.ts <= moment(31)])) == []
    rest = table[(table.ts > moment(31)) & (table.ts <= moment(32)) & (table.meter != "A")]
    assert listed(rpd.update(run, rest)) == [("A", 31, "unscored")]


def test_dropped_curves_are_unscored_and_not_silent(tmp_path):
    rpd.run(nights(range(9)), tmp_path, missing="drop", **READING, **BY_ID)
    assert listed(rpd.update(tmp_path, nights(9)[:-1])) == [("C", 9, "unscored")]


def test_curves_without_dates_and_samples_that_do_not_recur(tmp_path):
    curves = rpd.datasets.simulate("D1", n=60, m=2)
    found = rpd.run(curves, tmp_path / "a", n_directions=50)
    assert sorted(alert["curve"] for alert in found["alerts"]) == [29, 59]
    labels = {"id": np.arange(60), "date": moment(0) + pd.to_timedelta(np.arange(60) // 2, "D")}
    samples = curves.assign_coords({name: ("curve", each) for name, each in labels.items()})
    found = rpd.run(samples, tmp_path / "b", n_directions=50)
    assert found["alert_counts"] == {"outlier": 1, "silent": 0, "unscored": 0}


def test_a_table_with_a_row_for_each_meter_and_day(tmp_path):
    table = nights(range(9), spikes=[("B", 8)])
    days = table.ts.dt.strftime("%Y-%m-%d")
    keys = [days.rename("date"), table.meter, "h" + table.ts.dt.strftime("%H")]
    wide = table.kwh.groupby(keys).first().unstack().reset_index()
    rpd.run(wide[:-3], tmp_path, id="meter", n_directions=50)
    assert listed(rpd.update(tmp_path, wide[-2:])) == [("B", 8, "outlier"), ("A", 8, "silent")]


def test_a_users_own_alerts_file_is_kept(run):
    (run / "alerts.csv").write_text("mine\n")
    with pytest.raises(rpd.StoreError, match=r"alerts\.csv already holds"):
        rpd.update(run, nights(30))


@pytest.mark.parametrize("seed", range(5))
def test_silences_equal_a_search_day_by_day(seed):
    rng = np.random.default_rng(seed)
    present = rng.random((12, 60)) < rng.choice([0.1, 0.6, 0.95], (12, 1))
    present[0] = np.arange(60) % 7 != 3
    codes, periods = present.nonzero()
    found = ReportingHistory(codes, codes, pd.RangeIndex(12), periods, daily=True).silences(
        range(30, 60)
    )
    expected = [
        (code, day)
        for code, row in enumerate(present)
        for day in range(30, 60)
        if not row[day] and row[day - 7 : day].any()
        if row[[day - 7, day - 14, day - 21]].any() or not row[: day - 13].any()
    ]
    assert sorted(zip(found.id, found.period, strict=True)) == expected
    assert expected
    assert 0 not in found.id.tolist()


@pytest.mark.parametrize(("step", "period"), [("D", "day"), ("W-WED", "week"), ("MS", "month")])
def test_the_period_of_an_array_shows_in_its_dates(step, period):
    periods = Periods.from_days(
        pd.DataFrame(
            1,
            pd.date_range("2023-11-01", periods=6, freq=step),
            ["curves", "reporting", "revision"],
        ),
        None,
    )
    assert (periods.spec.period, np.diff(periods.table.index).tolist()) == (period, [1] * 5)


@pytest.mark.parametrize(
    "method", [BY_ID, {"by": "id", "detector": "multiview"}, {"by": "id", "detector": "msplot"}]
)
@pytest.mark.slow
def test_a_new_meter_is_fitted_alone_once_it_has_the_history(method, tmp_path):
    rpd.run(nights(range(12), "AB"), tmp_path, **READING, **method)
    old = rpd.open_curves(tmp_path / "curves.zarr").compute()
    before = rpd.load_model(tmp_path / "model.zarr").decision_function(old)
    found = rpd.update(tmp_path, nights(range(12, 23), "ABN"))
    assert found["alerts"][-1]["reason"] == "no reference yet: its group has 11 of 12 curves"
    assert rpd.update(tmp_path, nights(23, "ABN"))["n_unscored"] == 0
    curves, model = (
        rpd.open_curves(tmp_path / "curves.zarr"),
        rpd.load_model(tmp_path / "model.zarr"),
    )
    xr.testing.assert_equal(model.decision_function(old), before)
    new = curves.compute().pipe(lambda each: each[each.id == "N"])
    alone = type(model)(**model.get_params(deep=False)).fit(new)
    np.testing.assert_array_equal(model.decision_function(new), alone.decision_function(new))
    stored = xr.open_zarr(tmp_path / "scores.zarr").depth.compute()
    np.testing.assert_array_equal(stored[stored.id == "N"], alone.score_samples(new))


@pytest.mark.slow
def test_a_mostly_zero_meter_is_named_once_and_tried_again_later(tmp_path):
    def idle(days):
        table = nights(days, "AZ")
        return table.assign(kwh=table.kwh.where(table.meter == "A", 0))

    (alert,) = rpd.run(idle(range(10)), tmp_path, **READING, **BY_ID)["alerts"]
    assert (alert["id"], "identical" in alert["reason"]) == ("Z", True)
    for days in (10, range(11, 21)):
        found = rpd.update(tmp_path, idle(days))
        assert (found["alert_counts"]["unscored"], found["warnings"]) == (0, [])
    found = rpd.update(tmp_path, nights(range(21, 50), "AZ"))
    assert (found["n_unscored"], found["skipped_groups"]) == (0, {})
