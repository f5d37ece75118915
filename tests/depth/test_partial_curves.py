"""missing="impute", against the closed form for Gaussian curves."""

import warnings

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from samples import HARD, walks

import rpd_dask as rpd
from rpd_dask._base.model import Model

FEW = {"n_directions": 300, "n_pilot": 50, "missing": "impute"}


def cut(curves, share=1 / 3, seed=0):
    """This share of the curves loses a third of its points, in one stretch."""
    rng = np.random.default_rng(seed)
    n, points = curves.shape
    places = np.arange(points) - rng.integers(points - points // 3 + 1, size=(n, 1))
    is_lost = (rng.random((n, 1)) < share) & (places >= 0) & (places < points // 3)
    return np.where(is_lost, np.nan, curves)


def filled(depth, curves):
    model = Model(depth)
    return model.filled(model.query(curves))


def conditional_moments(curve, covariance):
    gap = np.isnan(curve)
    slopes = np.linalg.solve(covariance[np.ix_(~gap, ~gap)], covariance[np.ix_(~gap, gap)]).T
    variances = np.diag(covariance[np.ix_(gap, gap)] - slopes @ covariance[np.ix_(~gap, gap)])
    return slopes @ curve[~gap], np.sqrt(variances)


@pytest.mark.parametrize(
    ("share", "outliers", "tolerance"), [(1 / 3, 0, 0.15), (1 / 3, 300, 0.15), (1, 0, 0.25)]
)
def test_gaussian_curves_are_filled_as_by_the_closed_form(share, outliers, tolerance):
    reference = walks(4000)
    reference[:outliers] += 30 * np.sin(2 * np.arange(12))
    depth = rpd.ProjectionDepth(**FEW).fit(100 + cut(reference, share))
    new = cut(walks(200, seed=1), 1, seed=1)
    covariance = np.minimum.outer(np.arange(12), np.arange(12)) + 1.0
    errors = []
    for curve, result in zip(new, filled(depth, 100 + new), strict=True):
        mean, deviation = conditional_moments(curve, covariance)
        errors.extend((result[np.isnan(curve)] - 100 - mean) / deviation)
        np.testing.assert_array_equal(result[~np.isnan(curve)], 100 + curve[~np.isnan(curve)])
    # Eight slopes from 2,700 whole curves err by sqrt(8 / 2700) = 0.05. With none, by far more.
    assert np.sqrt(np.mean(np.square(errors))) < tolerance


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("kind", ["walks", "noise"])
def test_a_cut_curve_is_neither_favoured_nor_punished(kind, refine):
    curves = walks(20_000, 24)
    curves = cut(curves if kind == "walks" else np.diff(curves, axis=1))
    depths = rpd.depth(curves, refine=refine, **FEW)
    is_odd = depths < np.quantile(depths, 0.1)
    is_cut = np.isnan(curves).any(axis=1)
    assert 0.85 < is_odd[is_cut].mean() / is_odd[~is_cut].mean() < 1.15


def test_whole_curves_get_the_depths_that_they_get_without_imputing():
    curves = walks(300)
    np.testing.assert_array_equal(rpd.depth(curves, missing="impute"), rpd.depth(curves))


@pytest.mark.parametrize("params", [{}, {"refine": True}, {"preprocess": "derivative"}], ids=str)
def test_chunks_and_saving_change_nothing(params, scheduler, tmp_path):
    curves = cut(walks(5000))
    expected = rpd.depth(curves, **FEW, **params)
    depth = rpd.ProjectionDepth(**FEW, **params)
    with dask.config.set({"rpd.memory-budget": "500kB"}):
        depths = depth.fit_score(da.from_array(curves, (700, 5)))
        assert isinstance(depths, da.Array)
        np.testing.assert_array_equal(depths, expected)
    depth.save(tmp_path / "model")
    np.testing.assert_array_equal(
        rpd.load_model(tmp_path / "model").score_samples(curves), expected
    )


@pytest.mark.parametrize("case", HARD)
def test_hard_curves_all_get_a_depth(case):
    depths = rpd.depth(cut(HARD[case](300)), **FEW)
    assert ((depths > 0) & (depths <= 1)).all()


@pytest.mark.parametrize("by", [None, np.arange(400) % 4])
@pytest.mark.parametrize("lazy", [False, True])
def test_curves_with_too_little_get_nan_and_one_warning(by, lazy):
    curves = cut(walks(400))
    curves[:3, 2:] = np.nan
    curves[3] = np.inf
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        depths = np.asarray(rpd.depth(da.from_array(curves, 90) if lazy else curves, by=by, **FEW))
    assert [str(warning.message)[-9:] for warning in caught] == ["4 of 400."]
    np.testing.assert_array_equal(np.isnan(depths), np.arange(400) < 4)


def test_each_group_is_filled_in_its_own_way(tmp_path):
    curves = cut(np.vstack([walks(200), 50 + walks(200, seed=1)[:, ::-1]]))
    groups = np.repeat(["a", "b"], 200)
    rpd.GroupedDepth(rpd.ProjectionDepth(**FEW)).fit(curves, groups=groups).save(tmp_path / "model")
    depths = rpd.load_model(tmp_path / "model").score_samples(curves, groups=groups)
    np.testing.assert_array_equal(depths[200:], rpd.depth(curves[200:], **FEW))


@pytest.mark.parametrize("refine", [False, True])
def test_explanations_add_up_and_never_point_at_a_filled_point(refine):
    curves = cut(walks(500))
    curves[0] = walks(1)[0]
    curves[0, 7] += 40  # The filling carries this into the gap.
    curves[0, 8:] = np.nan
    detector = rpd.OutlierDetector(rpd.ProjectionDepth(refine=refine, **FEW)).fit(curves)
    why = detector.explain(curves)
    assert not why.contribution.to_numpy()[np.isnan(curves)].any()
    assert why.contribution[0].argmax("t") == 7
    np.testing.assert_allclose(why.outlyingness, detector.outlyingness(curves), rtol=1e-4)
    assert detector.outlier_types(curves)[0] == 0


def test_points_that_the_reference_lacks_do_not_make_a_longer_curve_odd():
    curves = walks(300)
    longer = 100 + curves[:20]
    curves[:, 10:] = np.nan
    depth = rpd.ProjectionDepth(**FEW).fit(100 + curves)
    np.testing.assert_array_equal(
        depth.score_samples(longer), depth.score_samples(100 + curves[:20])
    )


def test_a_curve_with_only_points_that_the_others_lack_gets_no_score():
    curves = walks(200)
    curves[:, 6:] = curves[0, :6] = np.nan
    curves[0, 6:] = 500
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        depths = rpd.depth(curves, **FEW)
    assert [str(warning.message).rpartition(": ")[2] for warning in caught] == [
        "6 of 12.",
        "1 of 200.",
    ]
    np.testing.assert_array_equal(np.isnan(depths), np.arange(200) == 0)
    for typical in (rpd.median, rpd.trimmed_mean):
        result = typical(curves, rpd.ProjectionDepth(**FEW))
        np.testing.assert_array_equal(np.isnan(result), np.arange(12) >= 6)


def test_channels_in_different_units_and_an_absent_channel():
    first = walks(1000)
    curves = np.stack([first, 1e6 * (first + 0.1 * walks(1000, seed=1))], axis=1)
    truth = curves[0, 0].copy()
    curves[0, 0] = np.nan
    depth = rpd.ProjectionDepth(channel=1, **FEW).fit(curves)
    np.testing.assert_allclose(filled(depth, curves)[0, :12], truth, atol=1)


def test_a_list_of_curves_keeps_the_ends_that_only_some_reach():
    curves = walks(200, 20)
    curves[5, 17:] += 50
    series = [
        pd.Series(curve, np.arange(20) / 2)[: 20 - 8 * (k % 3 == 0)]
        for k, curve in enumerate(curves)
    ]
    assert rpd.depth(series, **FEW).argmin() == 5


def test_what_cannot_be_imputed_is_refused():
    with pytest.raises(rpd.InputError, match="IntegratedDepth cannot impute"):
        rpd.IntegratedDepth(missing="impute").fit(walks(20))
    with pytest.raises(rpd.InputError, match="at least 3 with a fifth"):
        rpd.depth(np.full((20, 12), np.nan), missing="impute")
    with pytest.raises(rpd.InputError, match="identical"):
        rpd.depth(cut(np.zeros((20, 12))), missing="impute")
    with pytest.raises(rpd.InputError, match="not fitted to impute"):
        rpd.ProjectionDepth().fit(walks(20)).set_params(missing="impute").score_samples(walks(20))
