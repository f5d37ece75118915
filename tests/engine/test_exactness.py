"""Depth against a float64 oracle, on every route through the engine."""

import logging

import dask
import dask.array as da
import naive
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import HARD, walks
from sklearn.base import clone

import rpd_dask as rpd
from rpd_dask._engine import median_mad, reduction
from rpd_dask._kernels.projection import guess_windows

TOLERANCE = {"float32": 1e-4, "float64": 1e-10}
FEW = {"n_directions": 60, "n_pilot": 20}


def assert_exact(model, curves, depths):
    expected = naive.depth(curves, curves, model.directions_)
    np.testing.assert_allclose(depths, expected, rtol=0, atol=TOLERANCE[model.precision])
    assert 0 < np.min(depths) <= np.max(depths) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("precision", TOLERANCE)
@pytest.mark.parametrize("case", HARD)
def test_in_memory_at_the_default_number_of_directions(case, precision):
    curves = HARD[case](600)
    model = rpd.ProjectionDepth(precision=precision)
    depths = model.fit_score(curves)
    assert_exact(model, curves, depths)
    np.testing.assert_array_equal(model.score_samples(curves), depths)


@pytest.mark.parametrize(
    ("precision", "scheduler"),
    [
        ("float32", "threads"),
        ("float64", "threads"),
        pytest.param("float32", "distributed", marks=pytest.mark.slow),
    ],
    indirect=["scheduler"],
)
@pytest.mark.parametrize("case", HARD)
def test_reduced_across_chunks(case, precision, scheduler, small_budget):
    curves = HARD[case](1000)
    model = rpd.ProjectionDepth(precision=precision, **FEW)
    depths = model.fit_score(da.from_array(curves, chunks=(330, 5))).compute()
    assert_exact(model, curves, depths)


@pytest.mark.slow
@pytest.mark.parametrize("case", HARD)
def test_the_routes_agree_to_the_last_bit(case, monkeypatch, request):
    curves = HARD[case](40_000)
    direct = rpd.depth(curves, **FEW)
    np.testing.assert_array_equal(rpd.depth(da.from_array(curves, 999), **FEW).compute(), direct)
    monkeypatch.setattr(median_mad, "MAX_IN_CACHE", 1000)
    np.testing.assert_array_equal(rpd.depth(curves, **FEW), direct)
    with dask.config.set({"rpd.memory-budget": "1500kB"}):
        np.testing.assert_array_equal(rpd.depth(curves, **FEW), direct)
        request.getfixturevalue("no_scratch")
        np.testing.assert_array_equal(rpd.depth(curves, **FEW), direct)


@pytest.mark.parametrize("params", [{}, {"u": 0.5}, {"u": 0}, {"beta": 1.5}])
def test_a_reduction_that_shares_out_the_kept_values(params, scheduler, caplog, no_scratch):
    """So many directions that one read's kept values are merged and judged in parts."""
    curves, model = walks(40_000), rpd.ProjectionDepth(n_directions=400, n_pilot=50, **params)
    direct = clone(model).fit(curves)
    caplog.set_level(logging.DEBUG, reduction.logger.name)
    with dask.config.set({"rpd.memory-budget": "2MB"}):
        model.fit(da.from_array(curves, 3000))
    assert caplog.records
    for name in ("beta_", "directions_", "medians_", "mads_"):
        np.testing.assert_array_equal(getattr(model, name), getattr(direct, name))


@pytest.mark.parametrize("budget", ["2kB", "100MB"])
def test_one_row_chunks_that_split_t(budget, scheduler):
    curves = walks(41, 4)
    with dask.config.set({"rpd.memory-budget": budget}):
        model = rpd.ProjectionDepth(**FEW)
        assert_exact(model, curves, model.fit_score(da.from_array(curves, (1, 3))).compute())


@pytest.mark.slow
@settings(max_examples=40)
@given(
    case=st.sampled_from(sorted(HARD)),
    n=st.integers(20, 900),
    chunks=st.tuples(st.integers(7, 400), st.integers(2, 12)),
    budget=st.sampled_from(["20kB", "100kB", "10MB"]),
    u=st.sampled_from([0, 0.001, 0.5]),
    seed=st.integers(0, 1000),
)
def test_any_chunking(case, n, chunks, budget, u, seed):
    curves = HARD[case](n)
    with dask.config.set({"rpd.memory-budget": budget}):
        model = rpd.ProjectionDepth(u=u, random_state=seed, **FEW)
        assert_exact(model, curves, model.fit_score(da.from_array(curves, chunks)).compute())


def shifted(shift):
    def guess(*args):
        windows, shares = guess_windows(*args)
        return windows + shift, shares

    return guess


@pytest.mark.parametrize("shift", [-30.0, 0.4, 30.0])
def test_a_missed_bracket_is_noticed_and_redone(shift, monkeypatch, caplog, no_scratch):
    curves = walks(30_000)
    expected = rpd.depth(curves, **FEW)
    caplog.set_level(logging.DEBUG, reduction.logger.name)

    def fit():
        caplog.clear()
        with dask.config.set({"rpd.memory-budget": "2MB"}):
            return rpd.depth(da.from_array(curves, 4000), **FEW).compute(), len(caplog.records)

    usual_passes = fit()[1]
    monkeypatch.setattr(reduction, "guess_windows", shifted(shift))
    depths, passes = fit()
    assert passes > usual_passes
    np.testing.assert_array_equal(depths, expected)


def test_passes_that_round_differently_still_settle(monkeypatch, small_budget):
    """As when a task moves to a machine that has no fused multiply-add."""
    curves, noise, honest = (
        HARD["few_distinct"](2000),
        np.random.default_rng(0),
        reduction.histogram,
    )

    def jittered(panels, spec):
        return honest(panels * np.float32(1 + 1.2e-7 * noise.integers(2)), spec)

    monkeypatch.setattr(reduction, "histogram", jittered)
    model = rpd.ProjectionDepth(**FEW)
    assert_exact(model, curves, model.fit_score(da.from_array(curves, 500)).compute())


def test_one_huge_curve_disturbs_nothing_else():
    huge, large = HARD["one_huge"](500), walks(500)
    large[5] = 1e12 * walks(1)[0]
    depths = rpd.depth(huge)
    assert 0 < depths[5] < 1e-190
    np.testing.assert_allclose(np.delete(depths, 5), np.delete(rpd.depth(large), 5), atol=1e-6)


def test_the_ends_of_float64():
    curves = walks(100) * 1e-300
    curves[0], curves[1] = 1.7e308, -1.7e308
    depths = rpd.depth(curves, **FEW)
    assert (depths[:2] > 0).all()
    assert depths[:2].max() < 1e-200 < 0.01 < depths[2:].min()


@pytest.mark.parametrize("u", [0.001, 0.5])
@pytest.mark.parametrize("case", HARD)
def test_scoring_during_the_fit_equals_scoring_after_it(case, u, monkeypatch):
    """Several batches of directions, so that most are ruled out for most curves."""
    monkeypatch.setattr(median_mad, "MAX_IN_CACHE", 1000)
    curves, model = HARD[case](12_000), rpd.ProjectionDepth(u, n_directions=900, n_pilot=50)
    depths = model.fit_score(da.from_array(curves, 1700) if u == 0.5 else curves)
    np.testing.assert_array_equal(depths, model.score_samples(curves))


@pytest.mark.parametrize("budget", [None, "300kB"])
def test_long_curves_are_projected_on_many_directions_at_a_time(budget):
    curves = np.random.default_rng(0).normal(size=(2500, 400)).cumsum(axis=1)
    with dask.config.set({"rpd.memory-budget": budget}):
        model = rpd.ProjectionDepth(n_directions=130, n_pilot=30, precision="float64").fit(curves)
    projections = curves @ (model.directions_ * model.weights_).T
    medians = np.median(projections, axis=0)
    worst = (np.abs(projections - medians) / np.median(np.abs(projections - medians), 0)).max(1)
    np.testing.assert_allclose(model.score_samples(curves), 1 / (1 + worst))
