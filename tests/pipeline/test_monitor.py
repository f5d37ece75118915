import shutil

import dask
import numpy as np
import pandas as pd
import pytest
from hourly_fleet import TABLE, as_table, date, loads
from runs import invoke, invoke_json, snapshot

import rpd_dask as rpd
from rpd_dask._outliers.incidents import config
from rpd_dask._pipeline.monitoring import notify, tracking


def named(rows):
    return [(row["id"], row["kind"]) for row in rows]


def still_open(summary):
    return named(row for row in summary["incidents"] if row["closed"] is None)


def export(values, first, end=None):
    as_table(values, first, end or first + 1).to_csv(name := f"{first}.csv", index=False)
    return name


@pytest.mark.slow
def test_nights_and_late_readings_give_the_incidents_of_one_update(out, monkeypatch):
    values = loads(9)
    values[0, 66:] *= 0.6
    values[1, 70:75], values[2, 80:], values[3, 64, 5], values[4:8, 85] = 0, np.nan, 999, np.nan
    values[8, :62], values[8, 125:] = np.nan, 0  # It joins, gets a baseline, and dies.
    once = shutil.copytree(out, "once")
    rpd.monitor(once, as_table(values, 60, 130))
    early, starts, search = values.copy(), [], tracking.find_incidents
    early[5, 72:74], early[6, 61] = np.nan, 0
    monkeypatch.setattr(
        tracking, "find_incidents", lambda *a: starts.append(a[1].since) or search(*a)
    )
    for first, end in ((60, 61), (61, 67), (67, 68), (68, 76)):
        rpd.monitor(out, as_table(early, first, end))
    assert ("M5", "silent") in named(rpd.monitor(out)["incidents"])
    rpd.monitor(out, as_table(values, 72, 84))
    assert all(starts)
    rpd.monitor(out, as_table(values, 61, 62))  # Older than the checkpoint.
    assert starts.pop() is None
    for first, end in ((84, 86), (86, 110), (110, 120), (120, 130)):
        summary = rpd.monitor(out, as_table(values, first, end))
    assert all(starts)
    assert sorted(still_open(summary)) == [("M0", "lower"), ("M2", "silent"), ("M8", "dead")]
    assert (out / "incidents.csv").read_bytes() == (
        out.parent / once / "incidents.csv"
    ).read_bytes()
    model = rpd.load_model(out / "model.zarr")
    assert len(model._ensembles[0].baselines.keys) == 9
    direct = model.set_params(missing="omit").incidents(rpd.open_curves(out / "curves.zarr"))
    assert direct.reason.tolist() == [row["reason"] for row in summary["incidents"]]


def test_a_cluster_and_several_parts_give_the_same(scheduler, tmp_path, monkeypatch):
    values = loads(8, 70)
    values[0, 40:] *= 0.6
    values[1, 68:] = np.nan

    def nights(name):
        rpd.monitor(tmp_path / name, as_table(values, 0, 66), **TABLE)
        return rpd.monitor(tmp_path / name, as_table(values, 66))["incidents"]

    with dask.config.set(scheduler="threads"):
        expected = nights("plain")
    monkeypatch.setattr(config, "ROWS_PER_PART", 200)
    with dask.config.set({"rpd.memory-budget": "20kB"}):
        assert nights("parts") == expected
    assert named(expected)[:2] == [("M0", "lower"), ("M1", "silent")]


def test_each_incident_is_told_once_and_fails_one_call(out, hook):
    values = loads()
    values[3, 61:64] = 0
    flags = ["--notify", hook.url, "--fail-on-alerts"]
    invoke("monitor", out, export(values, 60), *flags)
    assert "M3  dead" in invoke("monitor", out, export(values, 61), *flags, expect=8).stdout
    invoke("monitor", out, "61.csv", *flags)
    summary = invoke_json("monitor", out, export(values, 62, 64), *flags)
    table = pd.read_csv(out / "incidents.csv")
    assert table.reason.tolist() == [row["reason"] for row in summary["incidents"]]
    metrics = dict(
        line.rsplit(" ", 1)
        for line in (out / "metrics.prom").read_text().splitlines()
        if line[0] != "#"
    )
    assert metrics[f'rpd_dask_open_incidents{{folder="{out}",kind="dead"}}'] == "1"
    assert (
        metrics[f'rpd_dask_last_data_timestamp_seconds{{folder="{out}"}}']
        == f"{date(63).timestamp():.0f}"
    )
    assert "M3" not in str(metrics)
    invoke("monitor", out, export(values, 64), *flags)
    opened, closed = hook.messages
    assert opened["title"] == "fleet: 1 incident opened"
    assert "- M3: dead. The reading has been 0 kWh since 2 March 2024" in opened["message"]
    assert "closed on 2024-03-05" in closed["message"]
    assert not any(b"s3cret" in content for content in snapshot(out).values())


def test_a_failed_delivery_is_sent_by_the_next_call(out, hook, monkeypatch):
    values, hook.status = loads(), 503
    values[3, 60], values[4, 61:] = 0, 0
    monkeypatch.setenv("RPD_DASK_NOTIFY", hook.url)
    failed = invoke("monitor", out, export(values, 60), "--fail-on-alerts", expect=7)
    assert "s3cret" not in failed.output
    assert "M3" in pd.read_csv(out / "incidents.csv").id.tolist()
    assert (
        f'rpd_dask_undelivered_messages{{folder="{out}"}} 1' in (out / "metrics.prom").read_text()
    )
    hook.status = 200
    invoke("monitor", out, export(values, 61), "--fail-on-alerts", expect=8)
    invoke("monitor", out, "--fail-on-alerts")
    (message,) = hook.messages
    assert "M3: dead" in message["message"]
    assert "M4: dead" in message["message"]
    assert "s3cret" not in invoke("monitor", out, "--notify", "nonsense://s3cret", expect=3).output


def test_a_crash_after_publishing_loses_no_news(out, monkeypatch):
    values = loads()
    values[3, 60] = 0
    with monkeypatch.context() as patched:
        patched.setattr(notify, "find_news", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            rpd.monitor(out, as_table(values, 60, 61))
    assert named(rpd.monitor(out)["opened"]) == [("M3", "dead")]
    (out / "tracking/ids-0.npz").write_bytes(b"torn")
    assert named(rpd.monitor(out, as_table(values, 61, 62))["closed"]) == [("M3", "dead")]


def test_a_missing_export_is_one_incident_that_its_file_withdraws(out, hook):
    values = loads()
    summary = rpd.monitor(out, as_table(values, 61, 62), notify=hook.url)
    assert named(summary["opened"]) == [(None, "silent")]
    assert summary["opened"][0]["ids"] == [f"M{i}" for i in range(8)]
    summary = rpd.monitor(out, as_table(values, 60, 61), notify=hook.url)
    assert "silent" not in [row["kind"] for row in summary["incidents"]]
    assert len(hook.messages) == 1


def test_a_day_so_far_opens_an_incident_once_and_calls_nobody_silent(out):
    values = loads()
    values[2, 60, 8], values[5, 60, :12] = 99, np.nan
    table = as_table(values, 60, 61)
    morning = rpd.monitor(out, table[table.time.dt.hour < 11])
    assert named(morning["opened"]) == [("M2", "odd day")]
    assert (
        rpd.monitor(out, as_table(np.where(np.isnan(values), loads(), values), 60, 61))["opened"]
        == []
    )


def test_ids_stay_text_in_the_message_the_table_and_the_page(tmp_path, hook):
    ids = ["=1+1", "<script>x</script>", "<!channel>", "a\nb", *"efghijklmnop"]
    values = loads(16, 50)
    values[:4, 45:] = 0
    rpd.monitor(
        tmp_path / "out", as_table(values, ids=ids), **TABLE, notify=hook.url + "?format=html"
    )
    text = hook.messages[0]["message"]
    assert "&lt;script&gt;" in text
    assert "<script>" not in text + (tmp_path / "out/report.html").read_text("utf-8").replace(
        "<script>\n", ""
    )
    assert "&lt;!channel" not in text
    assert "'=1+1" in pd.read_csv(tmp_path / "out/incidents.csv").id.tolist()


def test_mute_holds_until_its_date_through_a_refit(out, hook):
    values = loads()
    values[3:5, 60:] = 0
    invoke("mute", out, "--id", "M3", "--until", "2024-03-02")
    assert rpd.mute(out, id="M4")["muted"] == {"M3": "2024-03-02", "M4": None}
    options = {"notify": hook.url, "fail_on_alerts": True}
    rpd.monitor(out, as_table(values, 60, 61), **options)
    summary = rpd.monitor(out, as_table(values, 61, 62), refit=True, **options)
    assert [row["muted"] for row in summary["incidents"][:2]] == [True, True]
    assert hook.messages == []
    rpd.monitor(out, as_table(values, 62, 63), **options)
    invoke("mute", out, "--id", "M4", "--off")
    rpd.monitor(out, **options)
    assert [each["message"][:27] for each in hook.messages] == [
        f"No longer muted:\n- {name}: dead" for name in ("M3", "M4")
    ]
    assert "Did you mean" in invoke("mute", out, "--id", "M33", expect=3).output
    assert "such as 2024" in invoke("mute", out, "--id", "M3", "--until", "1/2/24", expect=3).output


@pytest.mark.slow
def test_accept_makes_the_present_normal_for_good(out):
    values = loads(8, 150)
    values[0, 62:] *= 0.6
    values[1, 70:], values[2, 70:], values[2, 90:] = np.nan, 0, np.nan
    assert len(still_open(rpd.monitor(out, as_table(values, 60, 80)))) == 3
    invoke("accept", out, "--id", "M0", "--id", "M1", "--id", "M2")
    assert "no open incident" in invoke("accept", out, "--id", "M5", expect=3).output
    summary = rpd.monitor(out, as_table(values, 80, 130))
    assert {row["closed"] for row in summary["closed"]} == {"2024-03-20"}
    assert not {"M0", "M1", "M2"} & {row["id"] for row in summary["opened"]}
    assert still_open(rpd.monitor(out, refit=True)) == []
    values[0, 135:] *= 0.6
    assert still_open(rpd.monitor(out, as_table(values, 130))) == [("M0", "lower")]


def test_it_takes_over_a_run_and_the_other_commands_keep_its_incidents(tmp_path):
    values, out = loads(8, 62), tmp_path / "out"
    values[3, 50:], values[4, 60:] = 0, 0
    assert "incidents" not in rpd.run(as_table(values, 0, 60), out, **TABLE, detector="multiview")
    assert named(rpd.monitor(out)["opened"]) == [("M3", "dead")]
    assert len(still_open(rpd.update(out, as_table(values, 60)))) == 2
    rpd.mute(out, id="M3")
    assert still_open(rpd.forget(out, "M3")) == [("M4", "dead")]
    texts = [
        content
        for name, content in snapshot(out).items()
        if name.endswith((".json", ".csv", ".html"))
    ]
    assert not any(b'"M3"' in content or b"\nM3," in content for content in texts)
    assert named(rpd.monitor(out)["opened"]) == [("M4", "dead")]


def test_what_cannot_be_monitored_is_refused_before_anything_is_published(tmp_path, out):
    table = as_table(loads(3, 40))
    rpd.run(table, tmp_path / "depth", **TABLE, n_directions=20)
    before = snapshot(tmp_path / "depth")
    with pytest.raises(rpd.InputError, match="need the multi-view detector"):
        rpd.monitor(tmp_path / "depth", as_table(loads(3, 41), 40))
    assert snapshot(tmp_path / "depth") == before
    with pytest.raises(rpd.InputError, match="one curve a day"):
        rpd.monitor(tmp_path / "weeks", table, **TABLE, period="week")
    assert not (tmp_path / "weeks/summary.json").exists()
    with pytest.raises(rpd.InputError, match="needs the history"):
        rpd.monitor(tmp_path / "nothing")
    with pytest.raises(rpd.InputError, match=r"--holidays changes .* needs --refit"):
        rpd.monitor(out, holidays="US")
    with pytest.raises(rpd.InputError, match="minutes or months"):
        rpd.monitor(out, refit=True, window="6m")


def test_a_single_series_has_the_empty_id(tmp_path):
    values = loads(1, 60)
    values[0, 55:] = 0
    table, out = as_table(values).drop(columns="meter"), tmp_path / "out"
    assert named(rpd.monitor(out, table, time="time", value="kwh")["opened"]) == [(None, "dead")]
    assert rpd.mute(out, id="")["incidents"][0]["muted"]
    assert rpd.accept(out, id="")["n_open_incidents"] == 0


def test_the_report_opens_with_the_incidents_and_claims_no_all_clear(out):
    values = loads()
    values[3, 60:] = np.nan
    rpd.monitor(out, as_table(values, 60, 72))
    rpd.monitor(out, as_table(values, 72, 73))
    page = (out / "report.html").read_text("utf-8").partition("<body>")[2].partition("<script")[0]
    assert (
        page.index("Open incidents")
        < page.index("no usable readings since 1 March")
        < page.index("Latest alerts")
    )
    assert page.count('class="line start"') == 1
    assert "depth" not in page.partition("How to reproduce")[0].lower()


@pytest.mark.parametrize(
    ("hours", "advice", "other"), [(1, "--tz", "--refit"), (5, "--refit", "--tz")]
)
def test_a_fleet_that_shifts_with_the_clocks_is_told_of_tz(hours, advice, other, tmp_path):
    values = loads(days=98)
    values[:, 90:] = np.roll(values[:, 90:], -hours, axis=-1)  # From Sunday 31 March.
    rpd.run(as_table(values, end=90), tmp_path / "out", detector="multiview", **TABLE)
    said = " ".join(rpd.update(tmp_path / "out", as_table(values, 90))["warnings"])
    assert advice in said
    assert other not in said
