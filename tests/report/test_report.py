import json
import shlex

import numpy as np
import pandas as pd
import pytest
from exports import OPTIONS
from fleets import READING, nights
from runs import QUICK, QUICK_FLAGS, invoke, with_spike
from samples import walks

import rpd_dask as rpd
from rpd_dask._report.fleet import FleetOverview

HOSTILE = "</td><script>alert(1)</script><img src=//127.0.0.1:9/x>{{7*7}}"


@pytest.mark.slow
@pytest.mark.parametrize("width", [1200, 375])
def test_the_table_sorts_and_opens_with_no_error_or_request(width, browser, tmp_path):
    rpd.run(with_spike(ids=[HOSTILE, "b"]), tmp_path, QUICK, **OPTIONS)
    page, trouble, requests = browser.new_page(viewport={"width": width, "height": 800}), [], []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda found: trouble.append(found))
    page.on("request", lambda request: requests.append(request.url))
    page.goto((tmp_path / "report.html").as_uri())

    def column(number):
        return page.locator(f".row td:nth-child({number})").all_inner_texts()

    assert (column(3)[0], column(7)[0]) == (HOSTILE, "07:00")
    dates, depths = column(4), column(6)
    page.get_by_role("button", name="date").click()
    assert column(4) == sorted(dates) != dates
    for _ in range(2):
        page.get_by_role("button", name="Depth").click()
    assert column(6) == depths[::-1]

    assert not page.locator(".detail:visible").count()
    page.get_by_role("button", name="Open curve 1", exact=True).click()
    assert "2024-03-12" in page.locator(".detail:visible").inner_text()
    assert page.locator(".detail:visible svg").count() == 2
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert (trouble, requests) == ([], [page.url])


@pytest.mark.slow
def test_a_flag_shows_its_view_and_the_expected_curve(browser, tmp_path):
    rpd.run(with_spike(), tmp_path, detector="multiview", **OPTIONS)
    page = browser.new_page()
    page.goto((tmp_path / "report.html").as_uri())
    first = pd.read_csv(tmp_path / "outliers.csv").iloc[0]
    assert page.locator(".row").first.locator("td").all_inner_texts()[-3:] == [
        "07:00",
        first["view"],
        "yes",
    ]
    page.get_by_role("button", name="Open curve 1", exact=True).click()
    assert page.locator(".detail:visible path.expected").count() == 1


def test_it_stays_small_with_many_long_outliers(tmp_path):
    curves = np.random.default_rng(0).normal(size=(2000, 1500))
    curves[:300] *= 50
    labels = pd.Index([f"{i}" + "<" * 5000 for i in range(2000)], name="name")
    summary = rpd.run(pd.DataFrame(curves, labels), tmp_path, QUICK)
    assert summary["n_outliers"] >= 300
    assert (tmp_path / "report.html").stat().st_size < 5e6


def test_the_command_that_it_gives_reproduces_the_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with_spike().to_csv("it's here; $(now).csv")
    invoke("run", "it's here; $(now).csv", "-o", "first", *QUICK_FLAGS, "--by", "id", "--seed", 4)
    (line,) = json.loads((tmp_path / "first/summary.json").read_text())["reproduce"]
    invoke(*shlex.split(line)[1:])
    assert (tmp_path / "OUTPUT/report.html").read_bytes() == (
        tmp_path / "first/report.html"
    ).read_bytes()


def test_report_writes_it_again(tmp_path):
    np.save(tmp_path / "curves.npy", walks(30))
    rpd.run(tmp_path / "curves.npy", tmp_path / "out", QUICK)
    before = (tmp_path / "out/report.html").read_bytes()
    (tmp_path / "out/report.html").unlink()
    invoke("report", tmp_path / "out")
    assert (tmp_path / "out/report.html").read_bytes() == before
    np.save(tmp_path / "curves.npy", walks(31))
    assert "have changed" in invoke("report", tmp_path / "out", expect=4).stderr


@pytest.mark.slow
@pytest.mark.parametrize("width", [1200, 375])
def test_a_fleet_opens_with_its_alerts_and_can_be_filtered(width, browser, fleet_report):
    page, trouble = browser.new_page(viewport={"width": width, "height": 800}), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda found: trouble.append(found))
    page.goto(fleet_report.as_uri())

    def ids(section):
        return page.locator(f"#{section} .id").all_inner_texts()

    assert page.locator("h2").all_inner_texts()[:2] == ["Latest alerts", "Ids by recent trouble"]
    assert ids("alerts") == ["M07", HOSTILE]
    assert (ids("ids")[:4], len(ids("ids"))) == ([HOSTILE, "M07", "M21", "M00"], 15)
    page.locator("#ids").get_by_role("button", name="Show more").click()
    assert len(ids("ids")) == 31

    page.get_by_label("Filter").fill("m2")
    assert (ids("alerts"), ids("ids")[:2], len(ids("ids"))) == ([], ["M21", "M20"], 10)
    assert "None matches" in page.locator("#alerts output").inner_text()
    assert page.locator("#ids li").first.locator(".outlier").get_attribute("title") == (
        "2024-01-21: outlier"
    )
    assert "M07" not in page.locator(".row:visible .label").all_inner_texts()
    page.get_by_label("Filter").fill("")
    assert ids("alerts") == ["M07", HOSTILE]
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert trouble == []


@pytest.mark.slow
def test_an_id_with_an_open_incident_leads_the_recent_trouble(browser, tmp_path):
    days = rpd.datasets.bike_network(n_stations=8, n_days=120, n_faults=0)
    days[(days.id == "S004") & (days.date > days.date[-320])] *= 0.5
    days[(days.id == "S001") & (days.date == days.date[-12])] *= 5
    rpd.monitor(tmp_path / "fleet", days)
    page = browser.new_page()
    page.goto((tmp_path / "fleet/report.html").as_uri())
    assert page.locator("#ids .id").all_inner_texts()[:2] == ["S004", "S001"]
    first, second, *_ = page.locator("#ids .trouble").all_inner_texts()
    assert (first, second) == ("open incident", "1 outlier")


@pytest.fixture(scope="module")
def fleet_report(tmp_path_factory):
    folder, ids = tmp_path_factory.mktemp("fleet"), [f"M{n:02d}" for n in range(30)]
    first = nights(range(30), [*ids, HOSTILE], spikes=[("M21", 20)])
    rpd.run(first, folder, n_directions=50, **READING)
    rpd.update(folder, nights(30, ids, spikes=[("M07", 30)]))
    return folder / "report.html"


@pytest.mark.parametrize(("digits", "all_fit"), [(18, True), (100, False)])
def test_a_hundred_thousand_ids_stay_within_their_room(digits, all_fit):
    rng, n = np.random.default_rng(0), 100_000
    ids = pd.Index([f"{number:0{digits}d}" for number in range(n)])
    states = rng.choice(5, (n, 28), p=[0, 0.95, 0.03, 0.01, 0.01]).astype(np.uint8)
    alerts = pd.DataFrame({"id": ids, "date": "2024-01-28", "kind": "silent", "reason": "why"})
    fleet = FleetOverview(alerts, ids, ["2024-01-28"] * 28, states, "day", np.zeros(n, bool))
    found = fleet.embedded(4_000_000)
    assert 3_000_000 < len(found.data) <= 4_000_000
    assert (found.n_ids == n) == all_fit
