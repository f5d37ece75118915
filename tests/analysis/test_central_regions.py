"""Central regions, and typical curves by group, against sorting in memory."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import walks

import rpd_dask as rpd

DEPTH = rpd.ProjectionDepth(n_directions=100, n_pilot=20)


@pytest.fixture
def curves():
    coords = {
        "level": ("level", np.arange(12) * 10.0, {"units": "dbar"}),
        "basin": ("cast", np.array(["north", "south", "east"])[np.arange(300) % 3]),
        "cast": np.arange(300) + 1000,
    }
    return xr.DataArray(walks(300), coords, ("cast", "level"), "temp", {"units": "K"})


def envelope(values, share):
    deepest = values[np.argsort(-DEPTH.fit_score(values))[: int(np.ceil(share * len(values)))]]
    return deepest.min(axis=0), deepest.max(axis=0)


@pytest.mark.parametrize("share", [0.001, 0.5, 1])
def test_the_region_encloses_the_deepest_share(curves, share, scheduler, small_budget):
    region = rpd.central_region(curves.chunk(cast=70), DEPTH, share)
    np.testing.assert_array_equal([region.lower, region.upper], envelope(curves.data, share))
    assert region.lower.units == region.upper.units == "K"
    xr.testing.assert_identical(region.level, curves.level)


def test_a_region_for_each_group(curves, scheduler):
    region = rpd.central_region(curves.chunk(cast=70), DEPTH, by="basin")
    assert region.lower.dims == ("basin", "level")
    for name, group in curves.groupby("basin"):
        bounds = region.sel(basin=name)
        np.testing.assert_array_equal([bounds.lower, bounds.upper], envelope(group.data, 0.5))


@pytest.mark.parametrize("typical", [rpd.median, rpd.deepest, rpd.trimmed_mean])
def test_a_typical_curve_for_each_group_in_the_kind_of_the_input(typical, curves):
    result = typical(curves.chunk(cast=70), DEPTH, by="basin")
    for name, group in curves.groupby("basin"):
        alone = typical(group, DEPTH)
        np.testing.assert_allclose(result.sel(basin=name), alone, atol=1e-12)
        assert typical is not rpd.deepest or result.cast.sel(basin=name) == alone.cast
    labels = curves.basin.to_numpy()
    np.testing.assert_allclose(typical(curves.data, DEPTH, by=labels), result, atol=1e-12)
    table = typical(curves.to_pandas(), DEPTH, by=labels)
    pd.testing.assert_frame_equal(table, result.to_pandas().rename_axis("group"))


@pytest.mark.parametrize("typical", [rpd.median, rpd.deepest])
def test_a_group_that_is_too_small_gets_nan_and_a_warning(typical, curves):
    labels = np.where(np.arange(300) == 7, "alone", "rest")
    with pytest.warns(rpd.SkippedGroupWarning, match="'alone' cannot be fitted.*Too few"):
        result = typical(curves, DEPTH, by=labels)
    assert result.isnull().all("level").to_series().to_dict() == {"alone": True, "rest": False}


def test_only_measured_points_bound_the_region_of_partial_curves():
    values = walks(100)
    values[::2, 8:] = np.nan
    depth = rpd.ProjectionDepth(n_directions=100, missing="impute")
    region = rpd.central_region(values, depth, share=1)
    np.testing.assert_array_equal(region.upper, np.nanmax(values, axis=0))
    assert np.isfinite([rpd.median(values, depth), rpd.trimmed_mean(values, depth)]).all()


@pytest.mark.parametrize("share", [0, 1.5, "half"])
def test_a_bad_share_is_refused(share):
    with pytest.raises(rpd.InputError, match="share"):
        rpd.central_region(walks(10), share=share)
