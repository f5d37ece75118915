import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from runs import QUICK_FLAGS, invoke, invoke_json, with_spike
from samples import walks
from scipy.stats import zscore

import rpd_dask as rpd
from rpd_dask._curves.preprocessing import STEPS
from rpd_dask._options.definitions import ProjectionOptions
from rpd_dask._options.option import option_fields

FEW = {"n_directions": 100, "n_pilot": 20, "precision": "float64"}
BY_HAND = {
    "centre": lambda x: x - x.mean(axis=1, keepdims=True),
    "standardize": lambda x: zscore(x, axis=1),
    "log": lambda x: np.sign(x) * np.log(1 + abs(x)),
    "derivative": lambda x: np.gradient(x, axis=1),
    "smooth": lambda x: (
        pd.DataFrame(x.T).rolling(3, 1, True, "triang").mean().to_numpy().T  # 1, 2, 1
    ),
}


def test_the_flag_offers_every_step():
    assert set(option_fields(ProjectionOptions)["preprocess"].choices) == set(STEPS)


@pytest.mark.parametrize("steps", [*BY_HAND, ["log", "smooth", "derivative"]])
def test_steps_are_as_by_hand_lazy_and_saved(steps, tmp_path, nothing_computes):
    curves = transformed = walks(100)
    for step in [steps] if isinstance(steps, str) else steps:
        transformed = BY_HAND[step](transformed)
    rpd.ProjectionDepth(preprocess=steps, **FEW).fit(da.from_array(curves, 30)).save(tmp_path / "m")
    model = rpd.load_model(tmp_path / "m")
    with nothing_computes():
        depths = model.score_samples(da.from_array(curves, 7))
    np.testing.assert_allclose(depths, rpd.depth(transformed, **FEW), atol=1e-9)
    np.testing.assert_array_equal(depths, rpd.depth(curves, preprocess=steps, **FEW))


def test_each_channel_goes_alone_and_an_unequal_grid_counts():
    grid, values = np.array([0, 1, 2, 4, 8, 16.0]), walks(120, 6).reshape(60, 2, 6)
    both = xr.DataArray(values, {"t": grid}, ("curve", "sensor", "t"))
    for step, expected in (
        ("derivative", both.differentiate("t")),
        ("centre", both - both.integrate("t") / 16),
    ):
        np.testing.assert_allclose(
            rpd.depth(both, channel="sensor", preprocess=step, **FEW),
            rpd.depth(expected, channel="sensor", **FEW),
        )


def test_flat_huge_and_gappy_curves_can_be_standardized():
    curves = walks(50)
    curves[0], curves[1], curves[2], curves[4, 3] = 0.1, 0, 1e300 * curves[3], np.inf
    depths = rpd.depth(curves, preprocess="standardize", missing="omit", **FEW)
    assert (depths[0], depths[2]) == pytest.approx((depths[1], depths[3]))
    assert np.flatnonzero(np.isnan(depths)).tolist() == [4]
    with pytest.raises(rpd.InputError, match="preprocess must be one of"):
        rpd.depth(curves, preprocess="normalise")


def test_the_commands_take_the_steps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with_spike().to_csv("table.csv")
    steps = ["--preprocess", "log", "--preprocess", "centre", "--scale", "two-sided"]
    found = invoke_json("run", "table.csv", "-o", "out", *QUICK_FLAGS, *steps)
    assert " ".join(steps[:4]) in found["reproduce"][0]
    invoke("score", "out/curves.zarr", "--model", "out/model.zarr", "-o", "scores.csv")
    options = {"preprocess": ["log", "centre"], "scale": "two-sided", "n_directions": 200}
    expected = rpd.depth(rpd.open_curves("out/curves.zarr"), **options)
    np.testing.assert_allclose(pd.read_csv("scores.csv").depth, expected)
