"""Curves so many that their scores stay in chunks give the results of those held in memory."""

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
    np.testing.assert_allclose(found.depth, expected.depth)
