"""Runs whose curves have filled points, or whose last day has not ended."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rpd_dask as rpd

OPTIONS = {"time": "time", "id": "id", "value": "load", "detector": "multiview"}
TODAY = pd.Timestamp("2024-02-27")


def meters(step="h", ids="abcdef"):
    """Through the end of ``TODAY``."""
    times = pd.date_range("2024-01-01", "2024-02-28", freq=step, inclusive="left")
    usual = 2 + 6 * np.exp(-0.5 * ((times.hour.to_numpy() - 19) / 1.5) ** 2)
    load = usual * np.random.default_rng(0).lognormal(0, 0.08, (len(ids), len(times)))
    columns = np.tile(times, len(ids)), np.repeat(list(ids), len(times)), load.ravel()
    return pd.DataFrame(dict(zip(("time", "id", "load"), columns, strict=True)))


def at(hours):
    return TODAY + pd.Timedelta(hours=hours)


def alerts(summary):
    return [(each["id"], each["date"], each["kind"]) for each in summary["alerts"]]


def test_a_label_called_interim_does_not_hide_that_a_day_is_judged_so_far(tmp_path):
    table = meters().assign(interim="no")
    table.loc[(table.id == "c") & (table.time == at(8)), "load"] = 9
    rpd.run(table[table.time < TODAY], tmp_path, **OPTIONS, label="interim")
    rpd.update(tmp_path, table[table.time.between(at(0), at(11), "left")])
    assert "yes (interim)" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("missing", ["interpolate", "zero"])
def test_today_is_judged_so_far_and_again_as_it_fills(missing, tmp_path):
    table, out = meters(), tmp_path / "out"
    table.loc[(table.id == "c") & (table.time == at(8)), "load"] = 9
    rpd.run(table[table.time < TODAY], out, **OPTIONS, missing=missing)
    for start, end in ((0, 3), (3, 11), (11, 19), (19, 24)):
        summary = rpd.update(out, table[table.time.between(at(start), at(end), "left")])
        assert alerts(summary) == [("c", "2024-02-27", "outlier")] * (end > 8)
        assert summary["interim"] == ("2024-02-27" if end < 24 else None)
        assert summary["n_unscored"] == 0
        for alert in summary["alerts"]:
            assert (alert["odd_at"], alert["observed"]) == ("08:00", 9)
            assert alert["interim"] == ("interim" in alert["reason"]) == (end < 24)
            assert pd.read_csv(out / "outliers.csv").interim.any() == (end < 24)
            assert ("yes (interim)" in (out / "report.html").read_text("utf-8")) == (end < 24)
    curves, model = rpd.open_curves(out / "curves.zarr"), rpd.load_model(out / "model.zarr")
    xr.testing.assert_equal(xr.open_zarr(out / "scores.zarr").depth, model.score_samples(curves))


def test_a_first_run_may_end_in_the_morning_and_a_meter_that_stops_is_then_unscored(tmp_path):
    table, out = meters(), tmp_path / "out"
    table = table[(table.id != "a") | (table.time < at(9))]
    summary = rpd.run(table[table.time < at(11)], out, **OPTIONS)
    assert (summary["interim"], summary["n_unscored"], alerts(summary)) == ("2024-02-27", 0, [])
    summary = rpd.update(out, table[table.time >= at(11)])
    assert alerts(summary) == [("a", "2024-02-27", "unscored")]


def test_an_hour_of_events_that_has_only_begun_is_not_judged(tmp_path):
    table, out = meters("10min", "ab").assign(load=lambda x: 100 + x.load), tmp_path / "out"
    rpd.run(table[table.time < TODAY], out, **OPTIONS, agg="sum", missing="zero")
    assert alerts(rpd.update(out, table[table.time.between(TODAY, at(11.2))])) == []


def test_a_shop_that_has_closed_for_the_day_is_not_unfinished(tmp_path):
    table = meters().query("8 <= time.dt.hour < 18")
    assert rpd.run(table, tmp_path / "out", **OPTIONS, missing="zero")["interim"] is None


def test_the_last_step_of_a_register_raises_no_alert(tmp_path):
    table, out = meters("15min"), tmp_path / "out"
    table.loc[table.time.dt.hour == 22, "load"] *= 4  # So that 23:00 is filled badly.
    table["load"] = table.groupby("id").load.cumsum()
    rpd.run(table[table.time < TODAY], out, **OPTIONS, cumulative=True)
    summary = rpd.update(out, table[table.time >= TODAY])
    assert [each for each in alerts(summary) if each[1] == "2024-02-27"] == []


@pytest.mark.parametrize("detector", ["multiview", "depth"])
def test_no_reason_quotes_a_filled_point_and_the_report_leaves_it_out(detector, tmp_path):
    table, out = meters(), tmp_path / "out"
    table.loc[(table.id == "a") & table.time.isin([at(17), at(21)]), "load"] = 4.5
    if detector == "multiview":  # It takes too little evidence from the hours beside the gap.
        table.loc[(table.id == "a") & (table.time == at(3)), "load"] = 3.6
    table = table[(table.id != "a") | ~table.time.between(at(18), at(20))]
    summary = rpd.run(table, out, **OPTIONS | {"detector": detector})
    (alert,) = (each for each in summary["alerts"] if each["id"] == "a")
    assert alert["odd_at"] not in ("18:00", "19:00", "20:00")
    lines = re.findall(r'class="line odd" d="([^"]*)"', (out / "report.html").read_text("utf-8"))
    assert [len(piece.split()) for piece in lines[0].split("M")[1:]] == [18, 3]
    if detector == "depth":  # Its values are those of the filled curve.
        curves = rpd.open_curves(out / "curves.zarr").drop_vars("readings")
        model = rpd.load_model(out / "model.zarr")
        assert model.explain(curves).contribution[-6].to_numpy().argmax() in (18, 19, 20)
        assert alert["depth"] == model.score_samples(curves)[-6]
