"""What the keepers of an estate tell the monitor: closures, what is worth a message, and ids."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hourly_fleet import TABLE, as_table, date, loads

import rpd_dask as rpd
from rpd_dask._cli.commands import main


def brief(incidents):
    return sorted((row["id"], row["kind"]) for row in incidents if row["kind"] != "odd day")


def command(*words, code=0):
    result = CliRunner().invoke(main, list(map(str, words)))
    assert result.exit_code == code, result.output
    return result.output


@pytest.fixture
def shut():
    values = loads(6, 130)
    values[0, 80:101] *= 0.3
    values[1, 80:101] = 0
    values[2, 80:101] *= 0.3
    values[3, 110:] *= 0.5
    return values


def test_closures_are_remembered_and_a_changed_file_revises_the_incidents(tmp_path, shut):
    run = tmp_path / "run"
    calendar = tmp_path / "closures.csv"
    calendar.write_text("Start;End;ID\n21/03/2024;10/04/2024;M0\n21/03/2024;10/04/2024;M1\n")
    first = rpd.monitor(run, as_table(shut, 0, 70), closures=calendar, **TABLE)
    assert first["warnings"] == []
    calendar.unlink()
    found = rpd.monitor(run, as_table(shut, 70))["incidents"]
    assert brief(found) == [("M2", "lower"), ("M3", "lower")]
    assert not [row for row in found if row["id"] in ("M0", "M1") and row["start"] > "2024-03-20"]

    calendar.write_text("start,end,id\n2024-03-21,2024-04-10,\n2024-04-20,2024-06-01,M 3\n")
    revised = rpd.monitor(run, closures=calendar)
    assert brief(revised["incidents"]) == [("M3", "lower")]
    assert revised["warnings"] == ["--closures names ids that this run does not have: 'M 3'."]

    frame = pd.DataFrame({"start": [date(80), date(110)], "end": [date(100), date(150)]})
    assert brief(rpd.monitor(run, closures=frame)["closed"]) == [("M3", "lower")]
    calendar.write_text("start,end\n")
    assert len(brief(rpd.monitor(run, closures=calendar)["incidents"])) >= 2


def test_closures_teach_nothing_and_excuse_no_high_use(tmp_path):
    values = loads(6, 150)
    values[:, 70:125] *= 0.3
    values[0, 125:] *= 0.3  # It has not come back.
    values[1, 100, 3] = 200
    closures = pd.DataFrame({"start": [date(70)], "end": [date(124)]})
    rpd.monitor(tmp_path, as_table(values, 0, 70), closures=closures, **TABLE)
    found = rpd.monitor(tmp_path, as_table(values, 70))["incidents"]
    assert [(row["id"], row["kind"]) for row in found if row["start"] >= "2024-03-11"] == [
        ("M0", "lower"),
        ("M1", "odd day"),
    ]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("from,to\n2024-01-01,2024-01-02\n", "no column 'start'"),
        ("start,end\n2024-01-05,2024-01-02\n", "ends on 2024-01-02, before its start"),
        ("start,end\n2024-01-05,\n", "has no end"),
        ("start,end\n2024-01-05,soon\n2024-01-05,2024-01-06\n", "'soon'"),
        ("start,end\n01/02/2024,03/02/2024\n", "ambiguous"),
    ],
)
def test_bad_closures_are_refused(tmp_path, content, words):
    (tmp_path / "closures.csv").write_text(content)
    with pytest.raises(rpd.InputError, match=words):
        rpd.monitor(
            tmp_path / "run", as_table(loads(2, 30)), closures=tmp_path / "closures.csv", **TABLE
        )


def test_closures_may_name_their_ids_as_the_readings_do(tmp_path, shut):
    closures = pd.DataFrame({"start": [date(80)], "end": [date(100)], "Meter": ["M0"]})
    found = rpd.monitor(tmp_path, as_table(shut), closures=closures, **TABLE)["incidents"]
    assert [name for name, _ in brief(found)] == ["M1", "M2", "M3"]
    with pytest.warns(UserWarning, match="hold for all ids. If 'site' has the ids"):
        rpd.monitor(tmp_path, closures=closures.rename(columns={"Meter": "site"}))


def test_reproduce_has_the_closures_and_forget_removes_those_of_an_id(tmp_path, shut):
    as_table(shut).to_csv(tmp_path / "in.csv", index=False)
    (tmp_path / "c.csv").write_text("start,end,id\n2024-03-21,2024-04-10,M0\n")
    run = tmp_path / "run"
    first = rpd.monitor(run, tmp_path / "in.csv", closures=tmp_path / "c.csv", **TABLE)
    for line in first["reproduce"]:
        command(*shlex.split(line.replace("OUTPUT", str(tmp_path / "again")))[1:])
    again = json.loads((tmp_path / "again" / "summary.json").read_text())
    assert again["incidents"] == first["incidents"]
    rpd.forget(run, "M0")
    assert "M0" not in (run / "decisions.json").read_text()


def test_a_small_incident_is_listed_and_told_only_once_it_has_grown(tmp_path):
    values = loads(6, 130)
    values[0, 80:] *= 1.5  # By some 25 kWh a day.
    values[1, 80:90] *= 1.5
    values[2, 85:87] = 0
    options = {"min_excess": 900, "fail_on_alerts": True}
    rpd.monitor(tmp_path, as_table(values, 0, 80), **options, **TABLE)
    quiet = rpd.monitor(tmp_path, as_table(values, 80, 85), **options)
    assert (quiet["opened"], quiet["n_open_incidents"]) == ([], 2)
    for first, end, told in [(85, 100, [("M2", "dead")]), (100, 130, [("M0", "higher")])]:
        with pytest.raises(rpd.AlertsError) as caught:
            rpd.monitor(tmp_path, as_table(values, first, end), **options)
        assert brief(caught.value.summary["opened"]) == told
        assert caught.value.summary["closed"] == []
    assert rpd.monitor(tmp_path)["opened"] == []


def test_kinds_choose_what_is_told_and_never_lose_a_close(tmp_path):
    values = loads(6, 110)
    values[0, 80:95] *= 0.5
    values[1, 92:] = 0
    values[2, 92:] *= 2
    rpd.monitor(tmp_path, as_table(values, 0, 80), **TABLE)
    assert brief(rpd.monitor(tmp_path, as_table(values, 80, 90))["opened"]) == [("M0", "lower")]
    news = rpd.monitor(tmp_path, as_table(values, 90), kinds="dead, odd-day")
    assert (brief(news["opened"]), brief(news["closed"])) == ([("M1", "dead")], [("M0", "lower")])
    command("monitor", tmp_path, "--kinds", "dead", "--kinds", "silent", "--fail-on-alerts")
    assert brief(rpd.monitor(tmp_path)["opened"]) == [("M2", "higher")]
    with pytest.raises(rpd.InputError, match="--kinds has no 'leak'"):
        rpd.monitor(tmp_path, kinds=["leak"])
    with pytest.raises(rpd.InputError, match="from 0 up"):
        rpd.monitor(tmp_path, min_excess=-1)


def test_mute_and_accept_take_patterns(tmp_path):
    values = loads(4, 80)
    values[0, 70:] = values[2, 75:] = 0
    rpd.monitor(tmp_path, as_table(values, ids=["gas-1", "gas-2", "el-1", "[x]"]), **TABLE)
    assert list(rpd.mute(tmp_path, "[x]", match="gas-*")["muted"]) == ["[x]", "gas-1", "gas-2"]
    assert "gas-2" not in command("mute", tmp_path, "--match", "*-2", "--off")
    for _ in range(2):
        assert rpd.accept(tmp_path, match="gas-?")["n_open_incidents"] == 1
    with pytest.raises(rpd.InputError, match="No id with an open incident matches 'water"):
        rpd.accept(tmp_path, match="water*")
    assert "--id or with --match" in command("mute", tmp_path, code=3)


@pytest.mark.parametrize(("dead", "id"), [(slice(1), "M0"), (slice(5), "")])
def test_only_an_accepted_incident_says_so_when_it_closes(tmp_path, dead, id):
    values = loads(8, 80)
    values[dead, 66:] = 0
    values[7, 70:75] = 0
    values[0, 62] = 0
    rpd.monitor(tmp_path, as_table(values, 0, 60), **TABLE)
    rpd.monitor(tmp_path, as_table(values, 60, 72))
    rpd.accept(tmp_path, id)
    summary = rpd.monitor(tmp_path, as_table(values, 72))
    for rows in (summary["closed"], summary["incidents"]):
        accepted = [row for row in rows if row["reason"].endswith(". It was accepted as normal")]
        assert [(row["id"], row["start"]) for row in accepted] == [(id or None, "2024-03-07")]
        assert len(rows) > 1


def test_accept_holds(tmp_path):
    values = loads(8, 260) * np.random.default_rng(1).lognormal(0, 0.04, (260, 1))
    values[0, 160:] = np.random.default_rng(2).lognormal(0, 0.02, (100, 24))
    rpd.monitor(tmp_path, as_table(values, 0, 200), **TABLE)
    rpd.accept(tmp_path, "M0")
    assert brief(rpd.monitor(tmp_path, as_table(values, 200))["opened"]) == []


@pytest.mark.parametrize("alone", [False, True])
def test_meters_that_are_read_once_a_day_are_watched(tmp_path, alone):
    values = loads(8, 110)
    daily = slice(None) if alone else slice(4, None)
    values[daily, :, 0] = values[daily].sum(axis=2)
    values[daily, :, 1:] = np.nan
    gain = values[7, 90:, 0].sum()
    values[7, 90:] *= 2
    values[6, 100:] = 0 * values[6, 100:]
    values[5, 104:] = np.nan
    step = {"step": "1d"} if alone else {}
    assert rpd.monitor(tmp_path, as_table(values, 0, 80), **step, **TABLE)["opened"] == []
    found = rpd.monitor(tmp_path, as_table(values, 80))["opened"]
    assert brief(found) == [("M5", "silent"), ("M6", "dead"), ("M7", "higher")]
    (risen,) = (row for row in found if row["kind"] == "higher")
    assert risen["excess"] == pytest.approx(gain, rel=0.1)
    assert (tmp_path / "report.html").read_text().count("the upright line is its start") == 3


@pytest.mark.parametrize("repeats", [1, 2])
@pytest.mark.parametrize("nights", [[70], [60, 69, 70]])
def test_the_excess_of_quarter_hours_is_their_energy(tmp_path, nights, repeats):
    values = loads(3, 70) / 4
    lost = 4 * values[2, 66:].sum()
    values[2, 66:] = 0
    for first, end in zip([0, *nights], nights, strict=False):
        hours = as_table(values, first, end)
        quarters = [hours.assign(time=hours.time + pd.Timedelta(minutes=15 * k)) for k in range(4)]
        result = rpd.monitor(tmp_path, pd.concat(quarters * repeats), **TABLE)
    (dead,) = (row for row in result["incidents"] if row["kind"] == "dead")
    assert dead["excess"] == pytest.approx(-lost, rel=0.05)


def test_the_report_counts_silent_ids_and_marks_the_days_that_it_leaves_out(tmp_path):
    values = loads(8, 300)
    values[0, 100:] *= 2
    values[1, 295:] = np.nan
    rpd.monitor(tmp_path, as_table(values, 0, 90), **TABLE)
    rpd.monitor(tmp_path, as_table(values, 90))
    page = (tmp_path / "report.html").read_text()
    assert '<dt>silent ids</dt><dd class="flag">1</dd>' in page
    assert f"stands for {200 - 2 * 28} days that are left out" in page


@pytest.mark.parametrize(("region", "warns"), [("GB", True), ("GB-SCT", False), ("CZ", False)])
def test_a_country_whose_holidays_differ_by_region_gets_a_warning(tmp_path, region, warns):
    first = rpd.monitor(tmp_path, as_table(loads(2, 60)), holidays=region, **TABLE)
    assert any("--holidays GB-ENG" in warning for warning in first["warnings"]) == warns
