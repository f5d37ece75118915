import numpy as np
import pytest
import xarray as xr

import rpd_dask as rpd
from rpd_dask.datasets._simulate import NAMES, simulate

t = np.linspace(0, 1, 101)


@pytest.mark.parametrize("model", NAMES)
def test_the_lazy_form_has_the_same_values(model, nothing_computes):
    with nothing_computes():
        lazy = simulate(model, 5000, 37, chunks=1700)
    xr.testing.assert_identical(lazy.compute(), simulate(model, 5000, 37))
    assert (lazy.shape, lazy.label.sum()) == ((5000, 101), 37)


@pytest.mark.parametrize(
    ("model", "label", "mean", "variance"),
    [
        ("D1", 1, 4 * t, 65),
        ("D2", 1, 30 * t**1.5 * (1 - t), 0.3),
        ("D3", 1, 4 * t, 5),
        ("D4", 0, 2 * np.sin(15 * np.pi * t), 1),
        ("D5", 1, -2 * np.cos(20 * np.pi * t) / (5 * np.pi), 0.6),
        ("C1", 0, 30 * t**1.2 * (1 - t), 0.2),
        ("L2", 1, 2 * np.sin(2 * np.pi * t), 2),
    ],
)
def test_moments_are_those_of_the_paper(model, label, mean, variance):
    sample = simulate(model, 20_000, 10_000)
    curves = sample.data[sample.label == label]
    np.testing.assert_allclose(curves.mean(axis=0), mean, atol=0.05 * variance**0.5)
    np.testing.assert_allclose(curves.var(axis=0), variance, rtol=0.07)


@pytest.mark.parametrize(
    ("model", "label", "rank"), [("D6", 1, 6), ("C2", 1, 7), ("C3", 1, 5), ("T4", 0, 10)]
)
def test_finite_expansions_have_their_dimension(model, label, rank):
    sample = simulate(model, 200, 100)
    curves = sample.data[sample.label == label]
    assert np.linalg.matrix_rank(curves - curves.mean(axis=0), tol=1e-8) == rank


def test_the_papers_five_conclusions_on_the_bike_data(real_data):
    days = rpd.datasets.load_bike_sharing(real_data / "bike_hour.csv", missing="drop")
    day = days.date.dt.dayofweek.data
    hypotheses = [
        (day >= 0, day),
        (day >= 0, day >= 5),
        (day >= 5, day),
        (day < 5, day),
        (day < 4, day),
    ]
    rejected = [
        5 * rpd.kruskal(days[rows], groups[rows], method="chi2").pvalue < 0.05
        for rows, groups in hypotheses
    ]
    assert (len(days), rejected) == (655, [True, True, True, True, False])
