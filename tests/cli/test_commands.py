import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from runs import QUICK_FLAGS, TABLE_FLAGS, invoke, invoke_json, snapshot, with_spike
from samples import walks

import rpd_dask as rpd


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with_spike().to_csv("table.csv", index=False)
    return "table.csv"


@pytest.mark.slow
def test_help_imports_nothing_heavy():
    code = "import sys, rpd_dask._cli; assert not {'numpy', 'dask'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_run_writes_everything_and_names_when_the_outlier_was_odd(table, tmp_path):
    result = invoke("run", table, "-o", "out", *QUICK_FLAGS)
    assert "007 2024-03-12 Tuesday" in " ".join(result.stdout.split())
    assert "Fitting" in result.stderr
    outliers = pd.read_csv("out/outliers.csv", dtype=str)
    assert outliers[["id", "date", "odd_at"]].to_numpy().tolist() == [
        ["007", "2024-03-12", "07:00"]
    ]
    scores, curves = xr.open_zarr("out/scores.zarr").load(), rpd.open_curves("out/curves.zarr")
    model = rpd.load_model("out/model.zarr")
    np.testing.assert_array_equal(scores.depth, rpd.depth(curves, n_directions=200))
    np.testing.assert_allclose(scores.outlyingness, model.outlyingness(curves))
    np.testing.assert_array_equal(scores.outlier, model.predict(curves) == -1)
    assert model.directions_.shape == (200, 24)
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["n_curves"], summary["n_outliers"], summary["threshold"]) == (
        120,
        1,
        model.threshold_,
    )


@pytest.mark.slow
def test_the_steps_one_by_one_equal_the_run(table):
    invoke("run", table, "-o", "out", "--by", "id", *QUICK_FLAGS)
    invoke("ingest", table, "-o", "curves.zarr", *TABLE_FLAGS)
    invoke("fit", "curves.zarr", "-o", "model.zarr", "--by", "id", "--directions", 200)
    readers = {"zarr": xr.open_zarr, "csv": pd.read_csv, "parquet": pd.read_parquet}
    for ending, read in 2 * list(readers.items()):
        invoke("score", "curves.zarr", "--model", "model.zarr", "-o", f"scores.{ending}")
        np.testing.assert_allclose(
            read(f"scores.{ending}").depth, xr.open_zarr("out/scores.zarr").depth
        )
    pd.testing.assert_frame_equal(pd.read_csv("outliers.csv"), pd.read_csv("out/outliers.csv"))
    paths = ("out", "curves.zarr", "model.zarr", "scores.zarr")
    assert [invoke_json("info", path)["kind"] for path in paths] == [
        "run",
        "curves",
        "model",
        "scores",
    ]
    assert "n_directions: 200" in invoke("info", "model.zarr").stdout


def test_a_users_store_keeps_its_shape(tmp_path):
    cube = xr.DataArray(
        walks(200).reshape(4, 50, 12), {"lat": [1, 2, 3, 4]}, ("lat", "lon", "time"), "heat"
    )
    cube[2, 7, 5] += 100
    cube.to_zarr(tmp_path / "heat.zarr", zarr_format=2)
    worst = invoke_json("run", tmp_path / "heat.zarr", "-o", tmp_path / "out")["least_deep"][0]
    assert (worst["lat"], worst["lon"], worst["odd_at"]) == (3, 7, "5")
    assert xr.open_zarr(tmp_path / "out/scores.zarr").depth.dims == ("lat", "lon")


def test_gaps_in_an_array_are_refused_unless_told_otherwise(tmp_path):
    curves = walks(50)
    curves[9, 3] = np.nan
    np.save(tmp_path / "curves.npy", curves)
    arguments = ("run", tmp_path / "curves.npy", "-o", tmp_path / "out", "--directions", 50)
    assert "first in curve 9" in invoke(*arguments, expect=3).stderr
    assert invoke_json(*arguments, "--missing", "interpolate")["n_unscored"] == 0
    assert invoke_json(*arguments, "--missing", "drop")["n_unscored"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("method", [(), ("--by", "kind"), ("--detector", "msplot")])
def test_a_strict_model_leaves_gaps_unscored_when_told_to(method, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kinds = {"kind": ("curve", np.arange(60) % 2)}
    curves = xr.DataArray(walks(60), kinds, ("curve", "t"), "load")
    curves.to_netcdf("whole.nc")
    curves[9, 3] = np.nan
    curves.to_netcdf("gap.nc")
    invoke("fit", "whole.nc", "-o", "model.zarr", *method)
    scoring = ("score", "gap.nc", "--model", "model.zarr", "-o", "scores.csv")
    assert "curve 9" in invoke(*scoring, expect=3).stderr
    assert invoke_json(*scoring, "--missing", "drop")["n_unscored"] == 1


def test_channels_from_several_values(table):
    with_spike().assign(other=walks(2880, 1)).to_csv(table)
    found = invoke_json("run", table, "-o", "out", *TABLE_FLAGS, "--value", "other")
    assert (found["n_points"], found["least_deep"][0]["odd_at"]) == (48, "load 07:00")


@pytest.mark.slow
def test_compare_and_classify(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, seed in (("train.csv", 0), ("new.csv", 1)):
        values = walks(120, seed=seed) + np.outer(np.arange(120) % 2, 4 * (-1) ** np.arange(12))
        pd.DataFrame(values, pd.Index(["calm", "rough"] * 60, name="kind")).to_csv(name)
    found = invoke_json(
        "compare", "train.csv", "--by", "kind", "--permutations", 9, "--pairwise", "holm"
    )
    assert (found["pvalue"] < 1e-6, found["permutation_pvalue"], len(found["pairwise"])) == (
        True,
        0.1,
        1,
    )
    assert "rough" in invoke("compare", "train.csv", "--by", "kind").stdout
    for ending, read in (("csv", pd.read_csv), ("zarr", xr.open_zarr)):
        invoke(
            "classify", "train.csv", "--by", "kind", "--apply", "new.csv", "-o", f"classes.{ending}"
        )
        classes = read(f"classes.{ending}")
        assert (classes.predicted.to_numpy() == classes.kind.to_numpy()).all()


def test_labels_cannot_run_as_formulas_or_steer_the_terminal(table):
    with_spike(ids=["=cmd|' /c calc'!A0\x1b[2J", "b"]).to_csv(table)
    assert "\x1b" not in invoke("run", table, "-o", "out", *QUICK_FLAGS).stdout
    assert pd.read_csv("out/outliers.csv").id[0].startswith("'=cmd")


def test_failures_have_their_own_exit_codes_and_lose_nothing(table, tmp_path):
    invoke("run", table, "-o", "out", *QUICK_FLAGS)
    np.save("short.npy", walks(5))
    before = snapshot(tmp_path)
    for code, message, arguments in [
        (2, "No such option", ("run", table, "--nonsense")),
        (3, "does not exist", ("run", "absent.csv", "-o", "out")),
        (3, "give --time and --value", ("run", table, "-o", "out")),
        (3, "Lower beta", ("run", table, "-o", "out", *TABLE_FLAGS, "--beta", "1e9")),
        (
            3,
            "no coordinate 'weekdya'. Did you mean",
            ("fit", "out/curves.zarr", "-o", "m", "--by", "weekdya"),
        ),
        (
            3,
            "12 points, not 24",
            ("score", "short.npy", "--model", "out/model.zarr", "-o", "s.csv"),
        ),
        (4, "something else", ("run", table, "-o", ".", *QUICK_FLAGS)),
        (4, "something else", ("run", table, "-o", table, *QUICK_FLAGS)),
        (4, "something else", ("fit", "out/curves.zarr", "-o", "out/curves.zarr")),
        (
            4,
            "something else",
            ("score", "out/curves.zarr", "--model", "out/model.zarr", "-o", table),
        ),
    ]:
        assert message in invoke(*arguments, expect=code).stderr
    assert snapshot(tmp_path) == before
    assert json.loads(invoke("info", "absent", "--json", expect=3).stdout)["exit_code"] == 3


@pytest.mark.slow
def test_the_demo_finds_its_faults_on_a_local_cluster(tmp_path):
    (tmp_path / "distributed.py").write_text("raise SystemExit('Workers must not import this.')")
    line = [
        Path(sys.executable).with_name("rpd-dask"),
        "demo",
        "--stations=10",
        "--workers=2",
        "--json",
    ]
    result = subprocess.run(line, capture_output=True, text=True, timeout=300, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    found = json.loads(result.stdout)
    assert all(row["fault"] and row["outlier"] for row in found["least_deep"][:8])
    assert all(row["odd_at"].endswith(":00") for row in found["least_deep"][:8])
    assert found["faults"] == {"planted": 8, "found": 8, "among": 8}
    assert found["lasting_faults"] == {"planted": 1, "found": 1}


def test_the_demo_leads_with_its_findings_and_sends_no_message(tmp_path, monkeypatch):
    monkeypatch.setenv("RPD_DASK_NOTIFY", "no URL, which monitor would refuse")
    invoke("demo", "-o", tmp_path, "--stations", 1, "--days", 28)
    text = invoke("demo", "-o", tmp_path, "--stations", 3, "--days", 120).stdout
    assert text.startswith("1. An archive: found 5 of the 5 odd shapes")
    assert "2. A fleet: found 9 of the 9 faults that were planted in 360 " in text
    assert len(pd.read_csv(tmp_path / "archive/outliers.csv")) == 5
    assert re.search(r"S001  base load  The base load has been [\d.]+ higher since", text)
    assert "S001  odd day    On 29 April 2024" in text  # A stuck counter, on top of that.
    assert "2, of which 2 muted" in invoke("mute", tmp_path, "--id", "S001").stdout


def test_the_real_bike_days(real_data, tmp_path):
    flags = ["--time", "dteday", "--hour", "hr", "--value", "cnt", "--missing", "zero"]
    found = invoke_json("run", real_data / "bike_hour.csv", *flags, "-o", tmp_path)
    assert found["n_scored"] == 731
    assert {"2011-08-23", "2012-07-04"} <= {row["date"] for row in found["least_deep"]}


@pytest.mark.parametrize(
    ("name", "shape"), [("spanish_temperature", (73, 365)), ("world_population", (105, 61))]
)
def test_real_wide_files_run_with_no_options(name, shape, real_data, tmp_path):
    found = invoke_json("run", real_data / f"{name}.csv", "-o", tmp_path)
    assert (found["n_scored"], found["n_points"]) == shape


def test_single_steps_pass_on_warnings_and_name_unknown_groups(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(walks(60)).add_prefix("h").assign(kind=["a", "b"] * 30, elevation=5.5)
    table.to_csv("known.csv", index=False)
    table.assign(kind=["a", "c"] * 30).to_csv("new.csv", index=False)
    fitted = invoke("fit", "known.csv", "-o", "model.zarr", "--by", "kind", "--directions", 50)
    assert "read as labels: 'elevation'" in fitted.stderr
    scored = invoke("score", "new.csv", "--model", "model.zarr", "-o", "scores.csv")
    assert "read as labels: 'elevation'" in scored.stderr
    assert "never seen the groups 'c'" in scored.stderr


@pytest.mark.filterwarnings("error::xarray.SerializationWarning")
@pytest.mark.parametrize("name", ["curves.zarr", "curves.nc"])
def test_text_labels_of_an_array_are_copied_without_loading_them_all(name, tmp_path):
    labels = np.array(["007", "é", ""] * 20, object)
    curves = xr.DataArray(walks(60), {"site": ("curve", labels)}, ("curve", "t"), "load")
    source = tmp_path / name
    curves.to_zarr(source, consolidated=False) if "zarr" in name else curves.to_netcdf(source)
    invoke("run", source, "-o", tmp_path / "out", "--directions", 50)
    assert xr.open_zarr(tmp_path / "out/scores.zarr").site.values.tolist() == labels.tolist()
