import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import walks
from scipy.optimize import linprog

import rpd_dask as rpd

PARAMS = {"u": 0.5, "n_directions": 1500, "n_pilot": 100}
QUICK = rpd.ProjectionDepth(**PARAMS)


def test_deepest_keeps_its_labels():
    curves, names = walks(60), [f"day {i}" for i in range(60)]
    best = rpd.depth(curves, u=0.5).argmax()
    frame = pd.DataFrame(curves, names)
    pd.testing.assert_series_equal(rpd.deepest(frame), frame.iloc[best])
    array = xr.DataArray(curves, {"name": ("curve", names)}, ("curve", "t"), name="load")
    xr.testing.assert_identical(rpd.deepest(array.chunk(curve=7)), array[best])


def test_trimmed_mean_drops_the_least_deep():
    curves = walks(50)
    kept = np.argsort(rpd.depth(curves, **PARAMS))[15:]
    np.testing.assert_allclose(rpd.trimmed_mean(curves, QUICK, trim=0.3), curves[kept].mean(axis=0))


def test_the_median_solves_the_whole_linear_programme():
    curves = np.exp(walks(200) / 4)
    model = rpd.ProjectionDepth(**PARAMS).fit(curves)
    slopes, targets = model.directions_ / model.mads_[:, None], model.medians_ / model.mads_
    constraints = np.column_stack([np.vstack([slopes, -slopes]), -np.ones(3000)])
    best = linprog([0] * 12 + [1], constraints, np.r_[targets, -targets], bounds=(None, None))
    assert model.outlyingness(rpd.median(curves, QUICK)[None])[0] == pytest.approx(
        best.fun, abs=1e-5
    )


@pytest.mark.parametrize("noise", [0, 1e-6])
def test_the_median_stays_in_the_span_of_few_dimensions(noise):
    basis = np.linalg.qr(walks(60, 3))[0].T
    curves = 5 + np.exp(walks(100, 3, seed=1) / 2) @ basis + noise * walks(100, 60, seed=2)
    median = rpd.median(curves, QUICK) - 5
    assert np.abs(median - median @ basis.T @ basis).max() < 1e-9 + 30 * noise
    depths = rpd.depth(np.vstack([curves, median + 5]), curves, **PARAMS)
    assert depths[-1] >= depths[:-1].max()


def test_forty_percent_of_the_curves_do_not_carry_the_median_off():
    curves, medians = walks(300), []
    for distance in (1e3, 1e12, 1e200):
        moved = curves + distance * (np.arange(300) < 120)[:, None]
        medians.append(rpd.median(moved, QUICK))
    assert np.abs(medians).max() < np.abs(curves).max()


@pytest.mark.parametrize("estimate", [rpd.deepest, rpd.trimmed_mean, rpd.median])
def test_chunked_input_gives_the_same_curve(estimate, small_budget):
    curves = walks(700)
    depth = rpd.ProjectionDepth(u=0.5, n_directions=100, n_pilot=20, missing="omit")
    curves[3] = np.nan
    np.testing.assert_allclose(
        estimate(da.from_array(curves, 200), depth), estimate(curves, depth), equal_nan=False
    )
