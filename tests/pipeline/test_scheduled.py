"""What a scheduler relies on: restated days, --as-of, the lock, logs, and cheap nights."""

import datetime
import itertools
import json
import logging
import os
import re
import shutil
import threading
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hourly_fleet import TABLE, as_table, date, loads
from runs import invoke, snapshot

import rpd_dask as rpd
from rpd_dask._cli import runner
from rpd_dask._io import sources
from rpd_dask._io.location import Location
from rpd_dask._io.store.staging import Staging


def day(number):
    return str(date(number).date())


def span(first, last):
    return f"{day(first)}/{day(last)}"


def assert_as_if_read_at_once(folder, table):
    """The curves are those of the table, and scores and incidents those of the same model."""
    fresh = rpd.ingest(table, **TABLE)
    xr.testing.assert_equal(
        rpd.open_curves(folder / "curves.zarr").compute().sortby(["date", "id"]), fresh
    )
    model = rpd.load_model(folder / "model.zarr")
    scores = xr.open_zarr(folder / "scores.zarr").compute().sortby(["date", "id"])
    np.testing.assert_array_equal(scores.depth, model.score_samples(fresh))
    listed = pd.read_csv(folder / "outliers.csv")
    assert sorted(listed.id + listed.date) == sorted(
        (scores.id.astype(object) + scores.date.dt.strftime("%Y-%m-%d"))[scores.outlier].data
    )
    incidents = pd.read_csv(folder / "incidents.csv")
    assert incidents.reason.tolist() == model.incidents(fresh).reason.tolist()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rpd_dask.InputWarning")
@pytest.mark.parametrize("seed", range(int(os.environ.get("RPD_DASK_TEST_EXAMPLES", 2))))
def test_any_restatements_give_the_incidents_of_the_final_table(seed, out):
    rng, values, end = np.random.default_rng(seed), loads(), 60
    for step in range(5):
        first = end - rng.choice([0, 3, 10, 30])
        last = first + rng.integers(6)
        new = loads(seed=100 * seed + step + 1)[:, first : last + 1]
        for factor in (0, 3, np.nan, np.nan):
            new[rng.integers(2, 8), rng.integers(last - first + 1) :] *= factor
        new[rng.random(new.shape) < 0.01] = np.nan
        values[:, first : last + 1], end = new, max(end, last + 1)
        table = as_table(values, first, last + 1)
        if rng.random() < 0.3:  # Behind the run's back.
            rpd.ingest(table, out / "curves.zarr", append=True, replace_dates=span(first, last))
        else:
            rpd.monitor(out, table, replace_dates=span(first, last))
    rpd.monitor(out)
    assert_as_if_read_at_once(out, as_table(values, 0, end))


def test_a_day_that_is_struck_out_withdraws_its_incident(out):
    values = loads()
    values[3, 61] = 0
    rpd.monitor(out, as_table(values, 60, 62))
    summary = rpd.monitor(out, replace_dates=span(61, 61), allow_empty=True)
    assert (summary["n_curves"], summary["last_date"]) == (8 * 61, day(60))
    assert [("withdrawn" in row["reason"], row["id"]) for row in summary["closed"]] == [
        (True, "M3")
    ]
    before = snapshot(out / "curves.zarr")
    rpd.monitor(out, replace_dates=span(61, 61), allow_empty=True)
    assert snapshot(out / "curves.zarr") == before
    with pytest.raises(rpd.InputError, match="--allow-empty"):
        rpd.monitor(out, replace_dates=span(60, 60))


class Killed(BaseException):
    pass


@pytest.mark.slow
def test_a_kill_at_any_point_leaves_the_old_range_or_the_new(out, monkeypatch):
    table, rename, seen = as_table(loads(7, seed=1), 57, 60), os.replace, set()
    done = shutil.copytree(out, "done")
    rpd.monitor(done, table, replace_dates=span(57, 59))
    states = [xr.open_zarr(f"{folder}/curves.zarr").value.compute() for folder in (out, done)]
    for allowed in itertools.count(5, 37):
        folder, calls = out.with_name(str(allowed)), itertools.count()
        shutil.copytree(out, folder)

        def dying(source, target, calls=calls, allowed=allowed):
            if next(calls) >= allowed:
                raise Killed
            rename(source, target)

        try:
            with monkeypatch.context() as patch:
                patch.setattr(os, "replace", dying)
                rpd.monitor(folder, table, replace_dates=span(57, 59))
            break
        except Killed:
            summary = rpd.monitor(folder)
        stored = xr.open_zarr(folder / "curves.zarr").value.compute()
        (state,) = (number for number, state in enumerate(states) if stored.equals(state))
        assert summary["n_curves"] == len(stored) == len(xr.open_zarr(folder / "scores.zarr").depth)
        seen.add(state)
    assert seen == {0, 1}


def test_a_missing_export_is_silence_on_its_own_night(out):
    summary = rpd.monitor(out, as_of=day(60))
    (silent,) = summary["opened"]
    assert (silent["kind"], len(silent["ids"]), summary["alert_counts"]["silent"]) == (
        "silent",
        8,
        8,
    )
    assert rpd.mute(out, "M1")["last_date"] == rpd.monitor(out)["last_date"] == day(60)
    rpd.monitor(out, as_of=day(80))
    assert rpd.monitor(out, as_of=datetime.date(2024, 3, 22))["n_open_incidents"] == 1
    summary = rpd.monitor(out, as_table(loads(), 60, 82), as_of=day(81))
    assert [row["incident"] for row in summary["closed"]] == [silent["incident"]]


@pytest.mark.slow
def test_a_backfill_gives_the_events_of_the_nights(tmp_path):
    values = loads(6, 48)
    values[0, 41:43], values[1, 42:], values[:, 44], values[2, 45:] = (
        0,
        np.nan,
        np.nan,
        4 * values[2, 45:],
    )
    nights, backfill, first = tmp_path / "nights", tmp_path / "backfill", 0
    for last in range(39, 47):
        expected = rpd.monitor(nights, as_table(values, first, last + 1), as_of=day(last), **TABLE)
        stored = (
            as_table(values, 0, 43) if not first else as_table(values, 43) if last == 41 else ()
        )
        summary, first = rpd.monitor(backfill, stored, as_of=day(last), **TABLE), last + 1
        for key in ("opened", "closed", "last_date", "n_scored", "n_outliers", "alert_counts"):
            assert summary[key] == expected[key], (key, last)
    assert (backfill / "events.jsonl").read_text() == (nights / "events.jsonl").read_text()
    assert summary["n_curves"] == expected["n_curves"] + 5
    again = rpd.monitor(
        backfill, as_table(values, 40, 41), replace_dates=span(40, 40), as_of=day(40)
    )
    assert (again["last_date"], again["opened"], again["closed"]) == (day(46), [], [])
    assert rpd.monitor(backfill)["n_unscored"] == 0


def test_as_of_in_a_plain_update_and_what_it_refuses(out, tmp_path):
    values = loads(3, 33)
    rpd.run(as_table(values, 0, 30), tmp_path / "run", **TABLE, n_directions=20)
    summary = rpd.update(tmp_path / "run", as_table(values, 31), as_of=day(30))
    assert [(row["date"], row["kind"]) for row in summary["alerts"]] == [(day(30), "silent")] * 3
    assert rpd.update(tmp_path / "run", as_of=day(31))["update"]["curves_scored"] == 3
    for as_of, message in (("2042-03-01", "mistyped"), ("1.3.2024", "such as 2024")):
        assert message in invoke("monitor", out, "--as-of", as_of, expect=3).stderr


def test_a_second_writer_waits_for_the_first(out):
    with (
        Staging.inside(Location.parse(out)),
        pytest.raises(rpd.LockedError, match=r"within 0\.3 s"),
    ):
        rpd.mute(out, "M1", wait=datetime.timedelta(seconds=0.3))
    is_held = threading.Event()

    def hold():
        with Staging.inside(Location.parse(out)):
            is_held.set()
            time.sleep(1)

    threading.Thread(target=hold).start()
    is_held.wait()
    assert "Waiting up to 600 s" in invoke("monitor", out, "--wait", "10min").stderr


def test_each_stage_is_logged_with_its_counts(out, caplog):
    with caplog.at_level(logging.INFO, "rpd_dask"):
        rpd.monitor(out, as_table(loads(), 60, 61))
    stages = {x.stage: x.counts for x in caplog.records if x.name == "rpd_dask"}
    assert [name.split()[0] for name in stages] == [
        "Appended",
        "Scored",
        "Found",
        "Drafted",
        "Published",
        "Notified",
    ]
    assert (stages["Appended"]["readings"], stages["Scored"]["curves"]) == (8 * 24, 8)
    as_table(loads(), 61, 62).to_csv("night.csv")
    lines = invoke("monitor", out, "night.csv").stderr.splitlines()
    assert all(re.search(r": done$| in [\d.]+ s|% after", line) for line in lines)
    assert re.search("Appended in .* curves added 8", "\n".join(lines))
    assert logging.getLogger("rpd_dask").handlers == []


def test_a_step_that_shows_its_share_also_says_when_it_is_done(monkeypatch, capsys):
    clock = iter([0, 1, 50, 51, 52, 60, 75, 76])
    monkeypatch.setattr(runner.time, "monotonic", lambda: next(clock))
    log = runner._log_lines()
    for done in (0, 8, 0, 1, 8, 0, 4, 8):
        log("Reading curves", done, 8)
    monkeypatch.undo()
    lines = [line.partition(": ")[2] for line in capsys.readouterr().err.splitlines()]
    assert lines == ["done", "50% after 15 s", "done"]


def test_a_night_hashes_only_the_files_that_are_new_or_touched(out, monkeypatch):
    hashed, digest = [], sources.digest
    monkeypatch.setattr(sources, "digest", lambda file: hashed.append(file.name) or digest(file))
    for number in (60, 61, 62):
        as_table(loads(), number, number + 1).to_csv(f"{number}.csv")
        rpd.monitor(out, "6*.csv")
    os.utime("60.csv", (1.5, 1.5))
    assert rpd.monitor(out, "6*.csv")["update"]["curves_scored"] == 0
    assert hashed == ["60.csv", "61.csv", "62.csv", "60.csv"]


def test_the_options_in_a_config_file(out, tmp_path):
    (tmp_path / "a.toml").write_text(
        f'as_of = {day(60)}\nwait = "1s"\nreplace_dates = "{span(60, 60)}"'
    )
    as_table(loads(), 60, 61).to_csv("night.csv")
    invoke("monitor", out, "night.csv", "--config", "a.toml")
    assert json.loads((out / "summary.json").read_text())["as_of"] == day(60)
