import naive
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import walks

import rpd_dask as rpd

FEW = {"n_directions": 200, "n_pilot": 50}
QUICK = rpd.ProjectionDepth(**FEW)


def test_an_unequal_grid_gets_trapezoid_weights():
    grid, values = np.array([0, 1, 2, 4, 8, 16.0]), walks(100, 6)
    model = rpd.ProjectionDepth(**FEW).fit(xr.DataArray(values, {"t": grid}, ("curve", "t")))
    weights = np.trapezoid(np.eye(6), grid)
    weighted = values * np.sqrt(weights / weights.mean())
    np.testing.assert_allclose(
        model.score_samples(values), naive.depth(weighted, weighted, model.directions_), atol=1e-5
    )
    np.testing.assert_array_equal(rpd.depth(values, grid=grid, **FEW), model.score_samples(values))
    assert (rpd.ProjectionDepth(grid=np.linspace(0, 1, 6), **FEW).fit(values).weights_ == 1).all()


def test_channels_are_scaled_robustly_and_never_guessed(small_budget):
    values = np.stack([walks(400), walks(400, seed=1)], axis=1)
    values[9, 1] += 8 * (-1) ** np.arange(12)
    riders = xr.DataArray(values, {"rider": ["registered", "casual"]}, ("curve", "rider", "t"))
    model = rpd.ProjectionDepth(channel="rider", **FEW)
    depths = model.fit_score(riders)
    assert depths.argmin("curve") == 9
    assert model.explain(riders).contribution[9].sum("t").idxmax() == "casual"
    rescaled = (riders * xr.DataArray([1e6, 1e-3], dims="rider")).transpose("rider", ...)
    np.testing.assert_allclose(
        rpd.depth(rescaled.chunk(curve=150), channel="rider", **FEW), depths, atol=1e-5
    )
    np.testing.assert_array_equal(rpd.depth(values, channel=1, **FEW), depths)
    assert rpd.depth(riders, **FEW).shape == (400, 2)
    assert rpd.trimmed_mean(riders, model).dims == ("rider", "t")
    with pytest.raises(rpd.InputError, match="channels are 'casual', 'registered'"):
        model.score_samples(riders[:, ::-1])
    with pytest.raises(rpd.InputError, match="Channel 'casual' is the same"):
        model.fit(riders.where(riders.rider == "registered", 0))


def test_labels_of_the_kinds_that_pandas_and_xarray_make():
    kinds = ("day", pd.Categorical(["a", "b"] * 15))
    cube = xr.DataArray(walks(60).reshape(2, 30, 12), {"kind": kinds}, ("direction", "day", "t"))
    assert rpd.kruskal(cube, "kind", QUICK, method="chi2").groups["size"].tolist() == [30, 30]
    model = rpd.ProjectionDepth(**FEW).fit(cube)
    assert model.explain(cube).direction.dims == ("direction_", "day", "t")
    stacked = cube.drop_vars("kind").stack(curve=("direction", "day"))
    np.testing.assert_array_equal(rpd.deepest(stacked, QUICK), rpd.deepest(walks(60), QUICK))
    frame = pd.DataFrame(walks(5), pd.date_range("2024", periods=5, name="date"))
    assert model.explain(frame).contribution.sel(curve="2024-01-02").shape == (12,)
