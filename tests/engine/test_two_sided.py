"""The two-sided scale against a float64 oracle, on every route."""

import dask
import dask.array as da
import naive
import numpy as np
import pytest
from samples import HARD, walks

import rpd_dask as rpd

FEW = {"n_directions": 60, "n_pilot": 20, "scale": "two-sided"}


@pytest.mark.parametrize("case", HARD)
def test_in_memory_and_across_chunks_to_the_last_bit(case):
    curves, model = HARD[case](3000), rpd.ProjectionDepth(**FEW)
    depths = model.fit_score(curves)
    expected = naive.two_sided_depth(curves, curves, model.directions_)
    np.testing.assert_allclose(depths, expected, rtol=0, atol=1e-4)
    for budget in ("64kB", "10MB"):
        with dask.config.set({"rpd.memory-budget": budget}):
            np.testing.assert_array_equal(rpd.depth(da.from_array(curves, (700, 5)), **FEW), depths)


@pytest.mark.parametrize("n", [3, 4, 8, 21, 120_000])
def test_few_and_many_curves(n, scheduler):
    curves, model = np.exp(walks(n, 4)), rpd.ProjectionDepth(precision="float64", **FEW)
    depths = model.fit_score(da.from_array(curves, 50_000))
    expected = naive.two_sided_depth(curves, curves, model.directions_)
    np.testing.assert_allclose(depths, expected, rtol=0, atol=1e-10)


def test_explanations_the_median_and_saving_use_both_sides(tmp_path):
    curves = np.exp(walks(300, 5) / 2)
    rpd.ProjectionDepth(**FEW).fit(curves).save(tmp_path / "model")
    model = rpd.load_model(tmp_path / "model")
    projections = curves @ model.directions_.T
    sides = np.abs(np.quantile(projections, [0.15, 0.85], axis=0) - model.medians_).T
    np.testing.assert_allclose(model.scales_, np.maximum(sides, sides.sum(1)[:, None] / 10), 1e-4)
    np.testing.assert_allclose(model.explain(curves).outlyingness, model.outlyingness(curves), 1e-4)
    best = rpd.median(curves, model)
    nudged = best + 0.01 * np.random.default_rng(0).normal(size=(200, 5))
    assert model.score_samples([best])[0] >= model.score_samples([*curves, *nudged]).max()
