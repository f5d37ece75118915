"""A run's recorded command makes the same run, or the run says that none can."""

import shlex

import numpy as np
import pytest
import xarray as xr
from exports import OPTIONS
from runs import QUICK, invoke, invoke_json, with_spike
from samples import walks

import rpd_dask as rpd
from rpd_dask import _version

PROJECTION = rpd.ProjectionDepth(
    0.1, None, 40, 30, np.int64(50), "omit", "float64", 3, grid=np.arange(12.0) ** 2
)


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    curves = xr.DataArray(walks(120), {"kind": ("curve", np.arange(120) % 2)}, ("curve", "t"), "x")
    curves.to_netcdf("curves.nc")
    curves.where(curves != curves[5, 5]).to_netcdf("gap.nc")
    return "curves.nc"


@pytest.mark.parametrize(
    ("name", "detector"),
    [
        ("curves.nc", rpd.FunctionalBoxplot(factor=0.3)),
        ("curves.nc", rpd.Outliergram(factor=0.2)),
        ("gap.nc", rpd.MagnitudeShape("omit", 5)),
        ("gap.nc", rpd.OutlierDetector(PROJECTION, "fence", alpha=0.9, max_share=0.3, by="kind")),
        ("curves.nc", rpd.OutlierDetector(rpd.RegularizedHalfspaceDepth(0.2, 3, 10_000))),
        ("curves.nc", rpd.OutlierDetector(rpd.GroupedDepth(by="kind"))),
    ],
)
def test_every_parameter_reaches_the_command(name, detector, file):
    first = rpd.run(name, "first", detector)
    (line,) = first["reproduce"]
    again = invoke_json(*shlex.split(line)[1:])
    xr.testing.assert_equal(xr.open_zarr("OUTPUT/scores.zarr"), xr.open_zarr("first/scores.zarr"))
    for key in ("threshold", "thresholds"):
        assert again.get(key) == first.get(key)


@pytest.mark.parametrize("seed", [None, np.random.default_rng(0)])
def test_a_seed_that_no_flag_can_give_is_admitted(seed, file, tmp_path):
    summary = rpd.run(file, "out", rpd.MagnitudeShape(random_state=seed))
    assert summary["reproduce"] == []
    assert "No flag sets random_state" in (tmp_path / "out/report.html").read_text()


def test_updates_extend_the_commands_until_one_cannot_be_repeated(file):
    for number in range(3):
        with_spike(20, f"2024-0{number + 1}-01").to_csv(f"{number}.csv")
    rpd.run("0.csv", "out", QUICK, overlap="replace", **OPTIONS)
    summary = rpd.update("out", "1.csv", refit=True, window="30d")
    for line in summary["reproduce"]:
        invoke(*shlex.split(line)[1:])
    xr.testing.assert_equal(xr.open_zarr("OUTPUT/scores.zarr"), xr.open_zarr("out/scores.zarr"))
    assert "in memory" in rpd.update("out", with_spike(3, "2024-06-01"))["not_reproducible"]
    assert "in memory" in rpd.update("out", "2.csv")["not_reproducible"]
    rpd.ingest("2.csv", "OUTPUT/curves.zarr", append=True)
    assert "changed outside" in rpd.update("OUTPUT")["not_reproducible"]


def test_a_change_of_code_redoes_every_stage(file, monkeypatch):
    with_spike().to_csv("table.csv")

    def redone():
        flags = ["--time", "time", "--id", "station", "--value", "load", "--directions", 50]
        log = invoke("run", "table.csv", "-o", "out", *flags).stderr
        return "Reading tables" in log, "Fitting" in log

    assert [redone(), redone()] == [(True, True), (False, False)]
    monkeypatch.setattr(_version, "CODE", "other")
    assert redone() == (True, True)


def test_the_digest_sees_any_module_but_not_line_endings(tmp_path):
    (tmp_path / "deep").mkdir()
    digests = []
    for text in (b"x = 1\n", b"x = 1\r\n", b"x = 2\n"):
        (tmp_path / "deep/module.py").write_bytes(text)
        digests.append(_version.source_digest(tmp_path))
    assert digests[0] == digests[1] != digests[2]
