"""The log of events, and the messages that follow it."""

import json
import logging
import re
import shutil
from logging.handlers import BufferingHandler
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hourly_fleet import TABLE, as_table, loads
from runs import invoke, snapshot

import rpd_dask as rpd
from rpd_dask._pipeline.folder.record import Incident
from rpd_dask._pipeline.monitoring import notify
from rpd_dask._pipeline.monitoring.events import EventLog, Revision
from rpd_dask._pipeline.monitoring.message import bodies_of
from rpd_dask._pipeline.monitoring.news import Cursor, News


def events(folder, historical=False):
    rows = map(json.loads, (folder / "events.jsonl").read_text().splitlines())
    return [row for row in rows if historical or not row["historical"]]


def story(folder):
    return [(row["id"], row["event"], row["kind"]) for row in events(folder)]


def incident(name, kind, start, closed=None, ids=()):
    start, closed = (day and f"2024-03-{day:02d}" for day in (start, closed))
    return Incident(name, kind, start, start, closed, 0.0, 1.0, "Why.", False, list(ids), "")


@pytest.mark.parametrize(
    ("before", "now", "expected"),
    [
        (("A", "dead", 5), ("A", "dead", 3), ""),
        (("A", "dead", 5), ("A", "dead", 5, 11), "closed 1"),
        (("A", "dead", 5, 8), ("A", "dead", 5), "opened 1"),
        (("A", "silent", 5), ("A", "higher", 6), "changed 1"),
        (("A", "silent", 5, 7), ("A", "dead", 5, 7), "changed 1, closed 1"),
        (("A", "dead", 5), ("B", "dead", 5), "withdrawn 1, opened 2"),
        (("A", "dead", 5, 7), ("A", "dead", 7), "withdrawn 1, opened 2"),
        (("A", "higher", 5), ("A", "dead", 11), "withdrawn 1, opened 2"),
        ((None, "dead", 5, None, "ABC"), (None, "dead", 5, None, "ABCD"), ""),
        ((None, "dead", 5, None, "ABC"), (None, "dead", 5, None, "ABCDEF"), "changed 1"),
        ((None, "dead", 5, None, "ABC"), (None, "dead", 5, None, "DEF"), "withdrawn 1, opened 2"),
    ],
)
def test_what_makes_two_incidents_the_same(before, now, expected):
    log = EventLog()
    (first,) = log.revise(Revision([incident(*before)], "2024-03-10"))
    start = log.last
    log.revise(Revision([incident(*now)], "2024-03-12", "2024-03-10", "2024-03-01"))
    added = [f"{x.event} {1 + (x.incident.incident != first.incident)}" for x in log.events[start:]]
    assert ", ".join(added) == expected


def test_a_key_outlives_late_readings_a_change_of_kind_and_a_refit(out, hook):
    values = loads()
    values[2, 60:] *= 3
    first = as_table(values, 60, 62)
    (silent,) = rpd.monitor(out, first[first.meter != "M2"], notify=hook.url)["opened"]
    with pytest.raises(rpd.AlertsError):
        rpd.monitor(out, as_table(values, 60, 75), notify=hook.url, fail_on_alerts=True)
    summary = rpd.monitor(out, refit=True, notify=hook.url, fail_on_alerts=True)
    assert story(out) == [("M2", "opened", "silent"), ("M2", "changed", "higher")]
    assert summary["incidents"][0]["incident"] == silent["incident"] == "20240301-1"
    assert [x["title"] for x in hook.messages] == [
        f"fleet: 1 incident {x}" for x in ("opened", "changed")
    ]
    assert set(pd.read_csv(out / "incidents.csv")) < set(events(out)[0])


def test_a_steady_fault_is_told_once_and_one_that_grows_again(out):
    values = loads()
    values[0, 60:] *= 1.4
    values[1, 60:] = 0
    values[0, 85:] *= 3
    rpd.monitor(out, as_table(values, 60, 75))
    assert [x for x in rpd.monitor(out, as_table(values, 75, 85))["opened"] if x["id"] < "M2"] == []
    odd, worse = (
        x for x in rpd.monitor(out, as_table(values, 85, 120))["opened"] if x["id"] < "M2"
    )
    assert (odd["kind"], odd["closed"]) == ("odd day", "2024-03-29")  # Until it proved to last.
    assert (worse["id"], worse["event"], "much worse" in worse["reason"]) == ("M0", "changed", True)
    assert [
        x for x in rpd.monitor(out, as_table(values, 120, 125))["opened"] if x["id"] < "M2"
    ] == []


def test_muting_delays_a_close_and_a_withdrawal(out):
    values = loads()
    faulty = values.copy()
    faulty[0, 60:62], faulty[1, 60:] = 0, np.nan
    assert len(rpd.monitor(out, as_table(faulty, 60, 62))["opened"]) == 2
    rpd.mute(out, ["M0", "M1"], until="2024-03-04")
    late = as_table(values, 60, 62).query("meter == 'M1'")
    assert rpd.monitor(out, [late, as_table(values, 62, 64)])["closed"] == []
    closed = rpd.monitor(out, as_table(values, 64, 65))["closed"]
    assert sorted((x["id"], "withdrawn" in x["reason"]) for x in closed) == [
        ("M0", False),
        ("M1", True),
    ]


def test_an_accepted_change_stays_so_after_a_refit(out):
    values = loads()
    values[2, 60:] *= 2
    rpd.monitor(out, as_table(values, 60, 62))
    metrics = (out / "metrics.prom").read_text()
    rpd.accept(out, "M2")
    assert (
        metrics.replace('"odd day"} 1', '"odd day"} 0')
        == (out / "metrics.prom").read_text()
        != metrics
    )
    rpd.monitor(out, as_table(values, 62, 86))
    assert rpd.monitor(out, refit=True)["n_open_incidents"] == 0


def test_forget_blanks_an_id_and_keeps_the_sequence(out):
    values = loads()
    values[3, 60:], values[3:6, 62:] = 0, np.nan
    values[0:3, 63] = 0
    rpd.monitor(out, as_table(values, 60, 64))
    before = events(out, historical=True)
    keys = {row["incident"] for row in before if row["id"] == "M3"}
    rpd.forget(out, ["M3", "M0"])
    assert not re.search("M[03]", (out / "events.jsonl").read_text())
    after = events(out, historical=True)
    assert [row["sequence"] for row in after] == list(range(1, len(after) + 1))
    assert keys <= {row["incident"] for row in after[len(before) :] if row["event"] == "withdrawn"}
    assert keys
    assert not re.search("M[03]", str(rpd.monitor(out)))


def test_a_damaged_log_is_refused_and_a_removed_one_goes_on(out):
    values = loads()
    values[3, 60:63] = 0
    (dead,) = rpd.monitor(out, as_table(values, 60, 61))["opened"]
    last = events(out)[-1]["sequence"]
    for content in ("mine\n", ""):
        (out / "events.jsonl").write_text(content)
        with pytest.raises(rpd.StoreError, match="Restore it"):
            rpd.monitor(out, as_table(values, 61, 62))
    (out / "events.jsonl").unlink()
    assert rpd.monitor(out)["opened"] == []
    assert events(out, historical=True)[0]["sequence"] == last + 1
    (closed,) = rpd.monitor(out, as_table(values, 61, 64))["closed"]
    assert closed["incident"] == dead["incident"]


def test_a_refusal_is_named_and_the_news_is_printed(out, hook, monkeypatch):
    values, hook.status = loads(), 401
    values[3, 60:] = 0
    as_table(values, 60, 61).to_csv("night.csv")
    handler = BufferingHandler(100)
    monkeypatch.setattr(logging.root, "handlers", [handler])
    failed = invoke("monitor", out, "night.csv", "--notify", hook.url, expect=7)
    assert "M3  dead" in failed.stdout
    assert "refused the message, with status 401" in failed.stderr.splitlines()[-1]
    assert not [record for record in handler.buffer if record.name.startswith("apprise")]
    again = json.loads(invoke("monitor", out, "--notify", hook.url, "--json", expect=7).stdout)
    assert (again["opened"][0]["id"], again["exit_code"]) == ("M3", 7)


@pytest.mark.parametrize(("status", "failures"), [(400, 0), (500, 2)])
def test_a_message_that_is_never_taken_blocks_no_later_one(status, failures, out, hook):
    values = loads()
    values[3, 60:], values[4, 61:] = 0, 0
    hook.status = lambda message: status if "M3" in message["message"] else 200
    for _ in range(failures):
        with pytest.raises(ConnectionError, match="down or busy"):
            rpd.monitor(out, as_table(values, 60, 61), notify=hook.url)
    summary = rpd.monitor(out, as_table(values, 60, 61), notify=hook.url)
    assert f"status {status}. It took a short one" in summary["warnings"][-1]
    rpd.monitor(out, as_table(values, 61, 62), notify=hook.url)
    assert [x["message"][:18] for x in hook.messages] == [
        "See report.html. T",
        "Opened:\n- M4: dead",
    ]


@pytest.mark.parametrize("limit", [160, 500, 2000])
def test_a_message_is_cut_to_fit(limit, hook):
    (service,) = notify.open_services(hook.url + "?format=html").values()
    service.body_maxlen = limit
    news = News(Cursor(), [incident(f"meter <{k}>", "dead", 1) for k in range(90)])
    assert notify._send(service, "A title", list(bodies_of(news, "2024-03-01")), news, 0, None)
    (message,) = hook.messages
    assert limit / 4 < len(message["title"] + message["message"]) <= limit
    assert "report.html" in message["message"]


def test_a_slow_service_is_waited_for_unless_its_url_says_otherwise(hook):
    for query, seconds in (("", 30), ("?rto=2", 2)):
        (service,) = notify.open_services(hook.url + query).values()
        assert service.socket_read_timeout == seconds


def test_a_folder_from_before_the_log_goes_on(tmp_path):
    """M0 was told, M1 is muted, M2 was accepted, M3 to M5 fell silent, and M6 is still owed."""
    archive = Path(__file__).parents[1] / "formats/monitored-0.4.tar.gz"
    shutil.unpack_archive(archive, tmp_path, filter="data")
    folder, table = tmp_path / "fleet", pd.read_csv(tmp_path / "next.csv")
    summary = rpd.monitor(folder, table)
    assert [(row["id"], row["kind"]) for row in summary["opened"]] == [("M6", "dead")]
    assert [row["id"] for row in summary["closed"]] == ["M2"]
    assert (summary["muted"], summary["n_open_incidents"]) == ({"M1": None}, 4)
    rpd.mute(folder, "M1", off=True)
    assert [row["id"] for row in rpd.monitor(folder)["opened"]] == ["M1"]


def test_the_commands_that_reproduce_a_monitored_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = loads(3, 43)
    as_table(values, 0, 40).to_csv("00.csv")
    rpd.monitor("fleet", "*.csv", **TABLE, refit=True, window="30d")
    assert rpd.load_model("fleet/model.zarr").n_curves_ == 3 * 30
    for day in (40, 41):
        as_table(values, day, day + 1).to_csv(f"{day}.csv")
        rpd.monitor("fleet", "*.csv")
    rpd.mute("fleet", "M1")
    lines = rpd.monitor("fleet", "*.csv", refit=True, holidays="US")["reproduce"]
    assert " ".join(lines).count(".csv") == 3
    for line in lines:
        invoke(*line.split()[1:])
    assert snapshot(Path("OUTPUT/scores.zarr/depth")) == snapshot(Path("fleet/scores.zarr/depth"))
    as_table(values, 41, 43).to_csv("41.csv")
    assert "has changed" in rpd.monitor("fleet", "*.csv")["not_reproducible"]


def test_a_plain_run_in_between_loses_no_news(out):
    values = loads()
    values[2, 61:65] = 0
    rpd.run(as_table(values, 0, 70), out, detector="multiview", **TABLE)
    assert ("M2", "dead") in [(row["id"], row["kind"]) for row in rpd.monitor(out)["opened"]]
