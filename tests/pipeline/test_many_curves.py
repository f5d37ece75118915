"""Curves so many that their scores stay in chunks give the results of those held in memory."""

import pickle
import shutil

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.callbacks import Callback
from exports import OPTIONS
from runs import QUICK, invoke, with_spike
from samples import walks

import rpd_dask as rpd
from rpd_dask._base.saving import open_model
from rpd_dask._curves import grouping
from rpd_dask._dask import disk_arrays
from rpd_dask._pipeline.outputs import report

FEW = {"n_directions": 30, "n_pilot": 10}
TINY = {"rpd.memory-budget": "32kB"}  # Holds 4,000 scores.


def cube():
    values = walks(4500, 4).reshape(45, 100, 4)
    values[::9, 7, 2] += 60
    values[3, :5] = np.nan
    coords = {"date": pd.date_range("2024-01-01", periods=45), "id": [f"m{i}" for i in range(100)]}
    return xr.DataArray(values, coords, ("date", "id", "t"), "load")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "scheduler"),
    [({}, "distributed"), ({"contamination": 0.01}, "threads"), ({"by": "id"}, "distributed")],
    indirect=["scheduler"],
)
def test_a_run_and_a_later_score(method, scheduler, tmp_path):
    cube().to_zarr(source := tmp_path / "cube.zarr", consolidated=False)
    summaries = []
    for name, config in (("held", {"scheduler": "threads"}), ("chunked", TINY)):
        with dask.config.set(config):
            folder = tmp_path / name
            summaries.append(rpd.run(source, folder, missing="drop", **FEW, **method))
            model = folder / "model.zarr"
            invoke("score", source, "--model", model, "--missing=drop", "-o", folder / "again.csv")
    assert summaries[0] == summaries[1]
    assert summaries[0]["n_outliers"] >= 5
    for name in ("outliers.csv", "alerts.csv", "report.html", "again.csv", "again.outliers.csv"):
        assert (tmp_path / "held" / name).read_text() == (tmp_path / "chunked" / name).read_text()
    xr.testing.assert_identical(
        *(xr.open_zarr(tmp_path / n / "scores.zarr") for n in ("held", "chunked"))
    )


@pytest.mark.parametrize("control", [{"rule": "fence"}, {"false_alarm_rate": 0.01}])
def test_a_detector_never_gathers_many_scores(control):
    curves = walks(5000, 3)
    detector = rpd.OutlierDetector(rpd.ProjectionDepth(**FEW), **control)
    expected = detector.fit_predict(curves), detector.p_values(curves), detector.threshold_
    sizes = []
    with (
        dask.config.set(TINY),
        Callback(posttask=lambda _, result, *__: sizes.append(getattr(result, "shape", ()))),
    ):
        labels = detector.fit_predict(da.from_array(curves, 500))
    assert (250,) in sizes
    assert (5000,) not in sizes
    found = labels.compute(), detector.p_values(curves), detector.threshold_
    np.testing.assert_equal(found, expected)


@pytest.mark.parametrize("scheduler", ["threads", "distributed"], indirect=True)
def test_large_groups_keep_their_labels_and_scores_in_chunks(scheduler, tmp_path, monkeypatch):
    """One group is beyond the budget, one goes through the shuffle, and one cannot be fitted."""
    monkeypatch.setattr(grouping, "_LARGE_GROUP", 100)
    values = walks(4200, 3)
    values[::1000, 1] += 60
    kinds = np.array(["a"] * 49 + ["b"], object)[np.arange(len(values)) % 50]
    kinds[5] = "lone"
    curves = xr.DataArray(values, {"kind": ("curve", kinds)}, ("curve", "t"), "load")
    chunks = {"load": {"chunks": (1000, 3)}, "kind": {"chunks": (1000,)}}
    curves.to_zarr(source := tmp_path / "curves.zarr", encoding=chunks, consolidated=False)
    summaries, sizes = [], []
    with dask.config.set(scheduler="threads"):
        summaries.append(rpd.run(source, tmp_path / "held", by="kind", **FEW))
    with (
        dask.config.set(TINY),
        Callback(posttask=lambda _, result, *__: sizes.append(getattr(result, "shape", ()))),
    ):
        summaries.append(rpd.run(source, tmp_path / "chunked", by="kind", **FEW))
    assert (4200,) not in sizes
    assert summaries[0] == summaries[1]
    assert (summaries[0]["groups"], summaries[0]["n_unscored"]) == (2, 1)
    assert summaries[0]["n_outliers"] >= 5
    xr.testing.assert_identical(
        *(xr.open_zarr(tmp_path / n / "scores.zarr") for n in ("held", "chunked"))
    )


def test_a_small_group_among_large_ones_is_pictured_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "_SAMPLED_FROM_GROUPS", 500)
    shown, render = [], report.render
    monkeypatch.setattr(report, "render", lambda found: shown.append(found) or render(found))
    kinds = np.where(np.arange(9000) % 90, "large", "small").astype(object)
    curves = xr.DataArray(walks(9000, 3), {"kind": ("curve", kinds)}, ("curve", "t"), "load")
    with dask.config.set(TINY):
        rpd.run(curves, tmp_path, by="kind", **FEW)
    large, small = np.bincount(shown[0].codes)
    assert (400 < large < 800, small) == (True, 100)
    assert f"a random sample of {large + small}" in (tmp_path / "report.html").read_text()


def test_a_subclass_of_grouped_depth_may_extend_fit_score():
    class Doubled(rpd.GroupedDepth):
        def fit_score(self, X, y=None, *, groups=None):
            return 2 * super().fit_score(X, groups=groups)

    curves, groups, depth = walks(40, 3), np.arange(40) % 2, rpd.ProjectionDepth(**FEW)
    expected = 2 * rpd.GroupedDepth(depth).fit_score(curves, groups=groups)
    np.testing.assert_array_equal(Doubled(depth).fit_score(curves, groups=groups), expected)


@pytest.mark.parametrize("scale", ["mad", "two-sided"])
def test_the_models_of_many_groups_wait_on_disk(scale, tmp_path, monkeypatch):
    monkeypatch.setattr(disk_arrays, "_ROWS_IN_A_RUN", 700)  # Some models straddle two runs.
    curves, groups = walks(800, 4), np.arange(800) % 40
    grouped = rpd.GroupedDepth(rpd.ProjectionDepth(n_directions=300, n_pilot=10, scale=scale))
    expected = grouped.fit(curves, groups=groups).score_samples(curves, groups=groups)
    with dask.config.set(TINY):
        grouped.fit(curves, groups=groups).save(tmp_path / "model")
        opened = open_model(tmp_path / "model")
        whole = rpd.load_model(tmp_path / "model")
    for model in (grouped, opened):
        held = [each._fitted.held_scales for each in model.models_.values()]
        assert sum(each.nbytes for each in held if isinstance(each, np.ndarray)) <= 4000
        for each in (model, pickle.loads(pickle.dumps(model))):
            np.testing.assert_array_equal(each.score_samples(curves, groups=groups), expected)
    shutil.rmtree(tmp_path / "model")
    np.testing.assert_array_equal(whole.score_samples(curves, groups=groups), expected)


@pytest.mark.parametrize("ids", [["a", "b"], ["a", "line\r\nbreak"]])
@pytest.mark.parametrize("edited", [False, True])
def test_an_update_lists_what_a_whole_listing_would(ids, edited, tmp_path):
    table = with_spike(60, ids=ids)
    table.loc[::211, "load"] *= 40
    rpd.run(table[:2400], tmp_path, QUICK, **OPTIONS)
    listed = tmp_path / "outliers.csv"
    if edited:
        listed.write_bytes(listed.read_bytes().replace(b"2024", b"1999"))
    mended = table[48:96].assign(load=table.load.median())  # The day of the spike.
    rpd.update(tmp_path, pd.concat([mended, table[2400:]]))
    found, scores = pd.read_csv(listed), xr.open_zarr(tmp_path / "scores.zarr").compute()
    expected = scores.assign_coords(curve=range(120)).isel(curve=scores.outlier).sortby("depth")
    assert (found.curve >= 100).any()
    assert found.curve.tolist() == expected.curve.data.tolist()
    assert found.date.tolist() == expected.date.dt.strftime("%F").data.tolist()
    np.testing.assert_allclose(found.depth, expected.depth, rtol=5e-6)  # Six digits.
