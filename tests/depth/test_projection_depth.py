import sys

import dask
import dask.array as da
import naive
import numpy as np
import pandas as pd
import psutil
import pytest
import r_values
import xarray as xr
from samples import walks
from sklearn.exceptions import NotFittedError
from sklearn.utils.estimator_checks import parametrize_with_checks

import rpd_dask as rpd
from rpd_dask._engine.directions import MAIN, PILOT, draw

FEW = {"n_directions": 200, "n_pilot": 50}


@parametrize_with_checks([rpd.ProjectionDepth(), rpd.ProjectionDepth(missing="omit", **FEW)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("u", [0.001, 0.1])
@pytest.mark.parametrize("name", r_values.SETS)
def test_matches_the_r_package(name, u):
    reference, query = r_values.load(name)
    runs = [rpd.depth(query, reference, u=u, random_state=seed) for seed in range(20)]
    r_values.assert_mean_agrees(runs, r_values.EXPECTED[name][f"rpd_u{u}"], 0.008, 0.004)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(("u", "rank"), [(0, 0), (0.001, 1), (0.14, 7), (0.5, 25), (0.9, 45)])
def test_beta_is_the_pilot_quantile_and_the_first_passing_directions_are_kept(u, rank, lazy):
    curves = walks(101) * 30 + 500
    model = rpd.ProjectionDepth(u=u, precision="float64", **FEW)
    model.fit(da.from_array(curves, 40) if lazy else curves)
    pilot = naive.spread(curves, draw(0, PILOT, 0, np.empty((50, 12))))[2]
    assert model.beta_ == pytest.approx([0, *np.sort(pilot)][rank])
    stream = draw(0, MAIN, 0, np.empty((9000, 12)))
    passing = stream[naive.spread(curves, stream)[2] >= model.beta_]
    np.testing.assert_array_equal(model.directions_, passing[:200])
    np.testing.assert_allclose(model.medians_, np.median(curves @ passing[:200].T, axis=0))
    np.testing.assert_allclose(model.mads_, naive.spread(curves, passing[:200])[2])


def test_a_given_beta_is_in_the_datas_units():
    model = rpd.ProjectionDepth(beta=2000.0, **FEW).fit(walks(200) * 1000)
    assert model.beta_ == 2000
    assert 2000 <= model.mads_.min() < 2100


def test_new_curves_and_outlyingness():
    reference, query = walks(300), 2 * walks(50, seed=1)
    model = rpd.ProjectionDepth(**FEW).fit(reference)
    expected = naive.outlyingness(query, reference, model.directions_)
    np.testing.assert_allclose(model.outlyingness(query), expected, rtol=1e-5)
    np.testing.assert_array_equal(rpd.depth(query, reference, **FEW), model.score_samples(query))
    assert model.score_samples(query[:0]).shape == (0,)


def test_ill_conditioned_curves_get_float64():
    flat = walks(300, 1) * np.ones(12) + 1e-9 * walks(300, seed=1)
    model = rpd.ProjectionDepth(u=0).fit(flat)
    assert model.precision_ == "float64"
    assert rpd.ProjectionDepth().fit(walks(300)).precision_ == "float32"


def test_sample_size_fits_that_many_complete_curves_whatever_the_chunks():
    curves = walks(1000)
    curves[::3, 0] = np.nan
    model = rpd.ProjectionDepth(sample_size=100, missing="omit", **FEW)
    depths = model.fit_score(curves)
    assert model.n_curves_ == 100
    assert np.isfinite(depths).sum() == 666
    np.testing.assert_array_equal(model.fit_score(da.from_array(curves, 77)).compute(), depths)


@pytest.mark.parametrize("every", [1, 40])
def test_omitted_curves_are_out_of_the_fit_and_have_no_depth(every, small_budget):
    kept = walks(150)
    curves = np.full((150 * every + 2, 12), np.nan)
    curves[1:-1:every], curves[-1] = kept, np.inf
    depths = rpd.depth(da.from_array(curves, 500), missing="omit", **FEW).compute()
    np.testing.assert_allclose(depths[1:-1:every], rpd.depth(kept, **FEW), atol=1e-6)
    assert np.isfinite(depths).sum() == 150


def test_each_kind_of_input_gives_its_own_kind_back(nothing_computes):
    curves = walks(60)
    model = rpd.ProjectionDepth(**FEW).fit(curves)
    expected = model.score_samples(curves)
    frame = pd.DataFrame(curves, index=[f"c{i}" for i in range(60)])
    labelled = pd.Series(expected, frame.index, name="depth")
    pd.testing.assert_series_equal(model.score_samples(frame), labelled)

    cube = xr.DataArray(curves.reshape(5, 12, 12), {"id": list("abcde")}, ("id", "day", "t"))
    with nothing_computes():
        lazy = model.score_samples(da.from_array(curves, (7, 5)))
        shaped = model.score_samples(cube.transpose("t", "id", "day").chunk(id=2, day=5, t=7))
    np.testing.assert_array_equal(lazy.compute(), expected)
    assert shaped.chunks
    xr.testing.assert_equal(shaped.compute(), cube.isel(t=0).copy(data=expected.reshape(5, 12)))


def test_masked_values_are_missing():
    curves = np.ma.masked_array(walks(30))
    curves[4, 2] = np.ma.masked
    assert np.isnan(rpd.depth(curves, missing="omit", **FEW)).nonzero()[0].tolist() == [4]


@pytest.mark.parametrize("bad", [np.nan, -np.inf])
def test_the_first_incomplete_curve_is_named(bad):
    curves = xr.DataArray(walks(50), {"id": ("curve", np.arange(50) + 700)}, ("curve", "t"))
    model = rpd.ProjectionDepth(**FEW).fit(curves)
    curves[[17, 40], 3] = bad
    with pytest.raises(ValueError, match=r"NaN or infinity, first in curve 17 \(id=717\)"):
        model.score_samples(curves)
    with pytest.raises(ValueError, match="first in curve 17"):
        model.score_samples(curves.chunk(curve=10)).compute()
    with pytest.raises(ValueError, match=r"first in curve 17 \(id=717\)"):
        model.fit(curves.chunk(curve=10))
    with pytest.raises(NotFittedError):
        model.score_samples(walks(5))


@pytest.mark.parametrize(
    ("curves", "params", "message"),
    [
        (walks(2), {}, "Too few curves"),
        (walks(0), {}, "Too few curves"),
        (np.ones((50, 4)), {}, "identical"),
        (np.vstack([walks(49), np.tile(walks(1, seed=1), (51, 1))]), {"u": 0}, "identical"),
        (walks(50), {"beta": 1e3}, "Only 0 of 1000 directions .* Lower beta"),
        (walks(50), {"beta": 1e3, "n_pilot": 5}, "Only 0 of .* Lower beta"),
        (walks(50), {"u": 1}, r"u must be a number in \[0, 1\)"),
        (walks(50), {"n_directions": 10**9}, "n_directions .* 10,000,000"),
        (np.zeros((3, 1000)), {"n_directions": 10**6}, "exceed the limit"),
        (da.zeros((5, 10**7)), {}, "limits are 1 and 100,000"),
        (walks(50), {"missing": "drop"}, "missing must be one of"),
        (walks(50), {"precision": "half"}, "precision must be one of"),
        (pd.DataFrame({"name": list("abc"), "x": 1.0}), {}, "do not hold numbers: 'name'"),
        (xr.DataArray(walks(9), dims=("time", "station")), {}, "ambiguous"),
    ],
)
def test_bad_input_names_the_cause(curves, params, message):
    with pytest.raises(rpd.InputError, match=message):
        rpd.depth(curves, **params)


def test_another_grid_is_refused():
    curves = xr.DataArray(walks(30), {"t": np.linspace(0, 1, 12)}, ("curve", "t"))
    model = rpd.ProjectionDepth(**FEW).fit(curves)
    with pytest.raises(rpd.InputError, match="11 points, not 12"):
        model.score_samples(curves[:, :11])
    with pytest.raises(rpd.InputError, match=r"point 0 is at 1\.0, not at 0\.0"):
        model.score_samples(curves[:, ::-1])
    rounded = curves.assign_coords(t=curves.t.astype("float32"))
    np.testing.assert_array_equal(model.score_samples(rounded), model.score_samples(curves.data))


@pytest.mark.parametrize("container", [np.ma.asarray, lambda masked: da.from_array(masked, 25)])
def test_a_masked_value_is_a_gap(container):
    curves = walks(60)
    curves[3, 2] = -9999
    masked = container(np.ma.masked_equal(curves, -9999))
    with pytest.raises(rpd.InputError, match="curve 3"):
        rpd.depth(masked)
    expected = rpd.depth(np.where(curves == -9999, np.nan, curves), missing="omit")
    np.testing.assert_array_equal(rpd.depth(masked, missing="omit"), expected)


@pytest.mark.parametrize("setting", ["lots", "2 megs", "1kB", True, [5]])
def test_a_bad_memory_budget_is_named(setting):
    with (
        dask.config.set({"rpd.memory-budget": setting}),
        pytest.raises(rpd.InputError, match="memory-budget"),
    ):
        rpd.depth(walks(20))


@pytest.mark.parametrize("curves", [walks(1)[0], walks(20) + 1j])
def test_what_is_not_real_curves_is_an_input_error(curves):
    with pytest.raises(rpd.InputError, match=r"2D array|Complex"):
        rpd.depth(curves)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_directions_that_cannot_fit_are_refused_with_the_memory_that_they_need():
    process, curves = psutil.Process(), np.zeros((20, 60_000))
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 3 * 10**9, before[1]))
    try:
        with pytest.raises(
            rpd.InputError, match=r"need 9\.0 GB of memory, but .* get [0-3]\.\d GB"
        ):
            rpd.depth(curves)
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)
