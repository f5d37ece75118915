"""The commands with --refine, and the types of outliers that they list and draw."""

import shlex

import numpy as np
import pandas as pd
import pytest
from runs import TABLE_FLAGS, invoke, invoke_json, with_spike
from samples import walks

import rpd_dask as rpd

HOSTILE = "<script>alert(1)</script>"


@pytest.fixture(autouse=True)
def curves(tmp_path, monkeypatch):
    """Nine have a raised stretch, and four a dip."""
    monkeypatch.chdir(tmp_path)
    values = walks(400, 24)
    values[:9, 5:8] += 20
    values[9:13, 15] -= 20
    np.save("curves.npy", values)
    return values


def listed(file):
    return pd.read_csv(file).sort_values("curve")


def test_a_run_lists_the_same_types_for_any_seed():
    shown = invoke("run", "curves.npy", "-o", "first", "--refine").stdout
    assert "They are of 2 types, with 9 and 4 of them." in shown
    outliers = listed("first/outliers.csv")
    assert outliers["type"].tolist() == [0] * 9 + [1] * 4
    assert outliers.odd_at[:9].between(5, 7).all()
    assert (outliers.odd_at[9:] == 15).all()
    summary = invoke_json("run", "curves.npy", "-o", "second", "--refine", "--seed", 3)
    assert summary["outlier_types"] == [9, 4]
    assert "--refine" in shlex.split(summary["reproduce"][0])
    pd.testing.assert_frame_equal(listed("second/outliers.csv"), outliers)
    invoke("score", "curves.npy", "--model", "first/model.zarr", "-o", "scores.csv")
    pd.testing.assert_frame_equal(listed("outliers.csv"), outliers)


def test_a_label_called_type_keeps_its_name_and_the_other_commands_refine(curves):
    table = pd.DataFrame(curves).add_prefix("h").assign(type=["a", "b"] * 200)
    table.to_csv("wide.csv", index=False)
    invoke("run", "wide.csv", "-o", "out", "--refine")
    outliers = listed("out/outliers.csv")
    assert (set(outliers["type"]), set(outliers.odd_type)) == ({"a", "b"}, {0, 1})
    invoke("fit", "wide.csv", "-o", "model.zarr", "--refine")
    assert rpd.load_model("model.zarr").depth_.refine
    found = invoke_json("compare", "wide.csv", "--by", "type", "--refine", "--method", "chi2")
    depth = rpd.ProjectionDepth(refine=True)
    expected = rpd.kruskal(curves, table["type"], depth, method="chi2")
    assert found["statistic"] == pytest.approx(expected.statistic)
    invoke("classify", "wide.csv", "--by", "type", "--apply", "wide.csv", "-o", "c.csv", "--refine")
    expected = rpd.DDClassifier(depth).fit(curves, table["type"]).predict(curves)
    np.testing.assert_array_equal(pd.read_csv("c.csv").predicted, expected)


@pytest.mark.parametrize("method", [["--depth", "fd"], ["--detector", "multiview"]])
def test_another_method_refuses_it(method):
    result = invoke("run", "curves.npy", "-o", "out", "--refine", *method, expect=(2, 3))
    assert f"--refine does not apply to {' '.join(method)}" in result.output


def test_an_update_sorts_old_and_new_outliers_together():
    with_spike().to_csv("first.csv", index=False)
    later = with_spike(3, "2024-05-10", seed=1)
    later.loc[later.load > 1e4, "load"] = -1e5
    pd.concat([later, with_spike(3, "2024-05-13", seed=2)]).to_csv("later.csv", index=False)
    invoke("run", "first.csv", *TABLE_FLAGS, "-o", "out", "--refine", "--by", "id")
    invoke("update", "out", "later.csv")
    types = pd.read_csv("out/outliers.csv").set_index("date")["type"]
    assert types.to_dict() == {"2024-03-12": 0, "2024-05-14": 0, "2024-05-11": 1}


@pytest.mark.parametrize("by", [[], ["--by", "kind"]])
def test_a_plain_run_suggests_it_only_for_flags_near_the_threshold(by, curves):
    def suggestion(*flags):
        summary = invoke_json("run", "wide.csv", "-o", "out", *by, *flags)
        assert summary["n_outliers"] >= 13
        return summary.get("suggestion", "")

    curves[:13] *= 10
    pd.DataFrame(curves).assign(kind=["a", "b"] * 200).to_csv("wide.csv", index=False)
    assert "--refine" in suggestion("--contamination", 0.1)
    assert not suggestion("--threshold", 0.05)
    assert not suggestion("--contamination", 0.1, "--refine")


@pytest.mark.slow
@pytest.mark.parametrize("width", [1200, 375])
def test_the_report_draws_each_type_on_the_bands(width, browser, curves, tmp_path):
    pd.DataFrame(curves).assign(site=HOSTILE).to_csv("wide.csv", index=False)
    invoke("run", "wide.csv", "-o", "out", "--refine", "--by", "site")
    written = (tmp_path / "out/report.html").read_bytes()
    invoke("report", "out")
    assert (tmp_path / "out/report.html").read_bytes() == written
    page = browser.new_page(viewport={"width": width, "height": 800})
    page.goto((tmp_path / "out/report.html").as_uri())
    first, second = page.locator("#types figure").all()
    assert "Type 0: 9 curves" in first.inner_text()
    assert f"Type 1: 4 curves, most often odd at 15; drawn for {HOSTILE}" in second.inner_text()
    assert (second.locator(".line").count(), second.locator(".inner").count()) == (4, 1)
    page.get_by_role("button", name="Type").click()
    assert page.locator(".row td:nth-last-child(2)").all_inner_texts() == ["0"] * 9 + ["1"] * 4
    assert page.evaluate("document.documentElement.scrollWidth") <= width
