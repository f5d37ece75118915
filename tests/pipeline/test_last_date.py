"""How far the data has come."""

import numpy as np
import pandas as pd
import pytest
from hourly_fleet import TABLE, as_table, date, loads

import rpd_dask as rpd
from rpd_dask._curves.last_date import last_reached


def after(appends, size):
    """The last day after each append, which gives the number of curves on some days."""
    counts, revisions, lasts = dict.fromkeys(range(60), size), dict.fromkeys(range(60), 0), []
    for revision, days in enumerate(appends, 1):
        counts |= days
        revisions |= dict.fromkeys(days, revision)
        lasts.append(last_reached(*(pd.Series(x).sort_index() for x in (counts, revisions))))
    return lasts


@pytest.mark.parametrize(
    ("size", "appends", "expected"),
    [
        pytest.param(8, [{60: 8}, {63: 8}], [60, 63], id="missing exports"),
        pytest.param(8, [{60: 1}, {60: 8}], [59, 60], id="one meter is early"),
        pytest.param(8, [dict.fromkeys(range(61, 90), 1)], [59], id="one meter's month ahead"),
        pytest.param(3000, [{60: 3000, 63: 40}], [60], id="a few wrong clocks"),
        pytest.param(8, [{60: 1}, {61: 1}, {62: 1}], [59, 61, 62], id="one survivor"),
        pytest.param(8, [dict.fromkeys(range(60, 70), 1)], [69], id="a survivor's ten days"),
        pytest.param(8, [{60: 0}, {61: 0}, {62: 0}], [59, 61, 62], id="empty exports"),
        pytest.param(8, [{60: 8} | dict.fromkeys(range(61, 90), 0)], [60], id="rows to fill in"),
        pytest.param(2, [{60: 1}, {65: 1}], [60, 65], id="the other of two has stopped"),
        pytest.param(2, [{60: 2, 65: 1}], [60], id="one of two is misdated"),
        pytest.param(8, [{75: 8}, {76: 8}], [59, 76], id="an outage of weeks"),
        pytest.param(8, [{91: 8, 92: 8}, {60: 8}], [59, 60], id="a wrong month"),
        pytest.param(1, [dict.fromkeys(range(425, 432), 1), {60: 1}], [59, 60], id="a wrong year"),
        pytest.param(8, [{-20000: 8}], [59], id="1970"),
    ],
)
def test_the_last_day(size, appends, expected):
    assert after(appends, size) == expected


@pytest.mark.parametrize(("size", "wrong"), [(8, 1), (8, 8), (1, 1)])
def test_a_wrong_date_does_not_come_due(size, wrong):
    nights = [{day: size} for day in range(60, 73)]
    assert after([{74: wrong}, *nights], size) == list(range(59, 73))


def test_a_clock_that_stays_ahead_moves_nothing():
    assert after([{day: 8, day + 14: 1} for day in range(60, 100)], 8) == list(range(60, 100))


def test_samples_that_come_monthly_have_their_own_pace():
    assert last_reached(pd.Series(5, [0, 31, 59, 90, 120, 181])) == 181


def test_a_wrong_year_is_warned_of_and_blinds_nothing(out):
    values = loads()
    values[0, 62:] = 0
    wrong = as_table(values, 60, 61)
    wrong["time"] += pd.DateOffset(years=1)
    summary = rpd.monitor(out, wrong)
    assert (summary["last_date"], summary["opened"]) == ("2024-02-29", [])
    assert "dated up to 2025-03-01. Is a date mistyped?" in " ".join(summary["warnings"])
    (dead,) = rpd.monitor(out, as_table(values, 60, 64))["opened"]
    assert (dead["id"], dead["kind"]) == ("M0", "dead")


@pytest.mark.parametrize("wide", [False, True])
def test_empty_exports_are_silence(wide, tmp_path):
    def export(first, end, factor=1):
        table = as_table(loads(4), first, end)
        table["kwh"] *= factor
        return (
            table.pivot(index="time", columns="meter", values="kwh").reset_index()
            if wide
            else table
        )

    rpd.monitor(tmp_path, export(0, 30), **({"time": "time"} if wide else TABLE))
    rpd.monitor(tmp_path, export(30, 31, np.nan))
    (silent,) = rpd.monitor(tmp_path, export(31, 32, np.nan))["opened"]
    assert (silent["kind"], silent["start"], len(silent["ids"])) == ("silent", "2024-01-31", 4)


@pytest.mark.parametrize(("ahead", "invented"), [(31, 31), (365, 1), (6574, 1)])
def test_a_misdated_change_in_a_log_is_not_the_last_date(ahead, invented, tmp_path):
    values = loads(4)
    rpd.monitor(tmp_path, as_table(values, 0, 30), **TABLE, agg="time-mean")
    wrong = pd.DataFrame({"time": [date(30 + ahead)], "meter": "M1", "kwh": 5.0})
    summary = rpd.monitor(tmp_path, [as_table(values, 30, 31), wrong])
    assert (summary["last_date"], summary["n_curves"]) == ("2024-01-31", 4 * 31 + invented)
    assert "silent" not in [row["kind"] for row in summary["incidents"]]


def test_alerts_call_silent_whom_the_incidents_do(out):
    values = loads()
    values[1, 60:], values[2, 60:, 8:] = np.nan, np.nan
    rpd.monitor(out, as_table(values, 60, 70))

    def silent(day):
        summary = rpd.monitor(out, as_table(values, day, day + 1))
        rows = [row for row in summary["incidents"] if not row["closed"]]
        assert summary["alert_counts"]["silent"] == len(rows)
        return [(row["id"], row["kind"]) for row in summary["alerts"] if row["kind"] != "outlier"]

    assert silent(70) == [("M1", "silent"), ("M2", "silent")]
    rpd.accept(out, "M1")
    assert silent(71) == [("M2", "silent")]
