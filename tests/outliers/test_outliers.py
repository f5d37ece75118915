import dask.array as da
import naive
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import walks
from scipy import special, stats
from sklearn import mixture as sklearn_mixture
from sklearn.ensemble import IsolationForest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import rpd_dask as rpd
from rpd_dask._base.scorer import ON_OUTLYINGNESS
from rpd_dask._dask.sorting import SortedValues
from rpd_dask._outliers.thresholds import GaussianMixture, choose_threshold, logit_mixture
from rpd_dask.datasets._simulate import simulate

QUICK = rpd.ProjectionDepth(n_directions=500, n_pilot=100)
CLEAN = "These checks want outliers flagged in clean data."


@parametrize_with_checks(
    [rpd.OutlierDetector()],
    expected_failed_checks=lambda _: {
        "check_outliers_fit_predict": CLEAN,
        "check_outliers_train": CLEAN,
    },
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_scikit_learn_conventions_where_there_are_outliers():
    curves = simulate("D3", 200, 10).data
    detector = rpd.OutlierDetector(QUICK)
    labels = detector.fit_predict(curves)
    margins = detector.decision_function(curves)
    np.testing.assert_array_equal(labels, detector.predict(curves))
    np.testing.assert_array_equal(labels, np.where(margins < 0, -1, 1))
    np.testing.assert_array_equal(margins, detector.score_samples(curves) - detector.offset_)
    assert (make_pipeline(StandardScaler(), detector).fit_predict(curves) == -1).sum() == 10


@pytest.mark.parametrize(
    ("rule", "m"), [("mixture", 25), ("fence", 1), ("auto", 1), ("auto", 75), ("auto", 0)]
)
def test_planted_outliers_and_only_those_are_flagged(rule, m):
    curves = simulate("D4", 500, m)
    labels = rpd.OutlierDetector(rule=rule).fit_predict(curves)
    np.testing.assert_array_equal(labels == -1, curves.label == 1)


def test_a_large_second_mode_is_a_population():
    curves = simulate("D1", 400, 120)
    detector = rpd.OutlierDetector(QUICK, "mixture")
    assert (detector.fit_predict(curves) == 1).all()
    assert "too many for outliers" in detector.reason_
    assert (detector.set_params(max_share=0.4).fit_predict(curves) == -1).sum() == 120


@pytest.mark.parametrize("n", [2000, 200_000])
def test_the_mixture_is_that_of_scikit_learn(n):
    rng = np.random.default_rng(0)
    values = np.concatenate([rng.normal(0, 1, n), rng.normal(-6, 0.5, n // 10)])
    ours = logit_mixture(SortedValues.from_values(special.expit(values)))
    theirs = sklearn_mixture.GaussianMixture(2, tol=1e-6, random_state=0).fit(values[:, None])
    order = theirs.means_.ravel().argsort()
    np.testing.assert_allclose(ours.means, theirs.means_.ravel()[order], atol=5e-3)
    np.testing.assert_allclose(ours.deviations**2, theirs.covariances_.ravel()[order], atol=5e-3)
    assert len(logit_mixture(SortedValues.from_values(special.expit(values[:n]))).means) == 1


def test_the_antimode_is_the_dip_of_the_density():
    places = np.linspace(-6, 0, 60001)
    density = 0.1 * stats.norm.pdf(places, -6, 0.5) + 0.9 * stats.norm.pdf(places)
    mixture = GaussianMixture(np.array([0.1, 0.9]), np.array([-6.0, 0]), np.array([0.5, 1]))
    assert mixture.antimode() == pytest.approx(places[density.argmin()], abs=2e-3)
    assert GaussianMixture(np.array([0.5, 0.5]), np.array([0, 1.9]), np.ones(2)).antimode() is None


@pytest.mark.parametrize(
    "depths", [[0.5] * 50, [1, 0.5, 0.5], [1, 1, 1], [1, 0.4, 0.3, 0.35, np.nan]]
)
def test_degenerate_depths_flag_nothing(depths):
    assert choose_threshold(
        SortedValues.from_values(np.array(depths)), "auto", 5e-5, 0.2, ON_OUTLYINGNESS
    ).depth <= np.nanmin(depths)


def test_chunked_input_gives_the_same_flags_lazily(scheduler, small_budget, nothing_computes):
    curves = simulate("D3", 300, 9)[:, ::10]
    expected, detector = rpd.OutlierDetector(QUICK).fit(curves), rpd.OutlierDetector(QUICK)
    labels = detector.fit_predict(curves.chunk(curve=70))
    assert detector.threshold_ == expected.threshold_
    with nothing_computes():
        again = detector.predict(curves.chunk(curve=70))
    for found in (labels, again):
        xr.testing.assert_identical(found.compute(), expected.predict(curves))


def test_the_threshold_is_saved_and_serves_new_curves(tmp_path):
    detector = rpd.OutlierDetector(QUICK).fit(simulate("D1", 300, 0))
    detector.save(tmp_path / "model")
    loaded, new = rpd.load_model(tmp_path / "model"), simulate("D1", 40, 4, random_state=1)
    assert (loaded.threshold_, loaded.rule_) == (detector.threshold_, "fence")
    np.testing.assert_array_equal(loaded.predict(new) == -1, new.label == 1)


def test_a_depth_from_elsewhere_works_but_is_not_saved(tmp_path):
    curves = simulate("D1", 300, 3)
    detector = rpd.OutlierDetector(IsolationForest(random_state=0), "fence").fit(curves)
    assert set(np.argsort(detector.decision_function(curves.data))[:3]) == {99, 199, 299}
    assert 3 <= (detector.predict(curves) == -1).sum() < 15  # Its scores are all negative.
    with pytest.raises(rpd.InputError, match="cannot be saved"):
        detector.save(tmp_path / "model")


def test_explain_names_the_worst_direction_and_its_shares_add_up(nothing_computes):
    reference, query = walks(300) + 1e6, walks(9, seed=1) + 1e6
    query[3, 7] += 25
    query[8, 0] = np.nan
    model = rpd.ProjectionDepth(missing="omit").fit(reference)
    found = model.explain(pd.DataFrame(query, index=list("abcdefghi")))
    assert found.contribution.sel(curve="d").argmax("t") == 7
    assert found.sel(curve="i").to_array().isnull().all()
    np.testing.assert_allclose(found.outlyingness, model.outlyingness(query), rtol=1e-5)
    for row in range(8):
        alone = naive.outlyingness(query[[row]], reference, found.direction.data[[row]])
        assert found.contribution[row].sum() == pytest.approx(alone[0], rel=1e-5)
    with nothing_computes():
        lazy = model.explain(da.from_array(query, 4))
    np.testing.assert_array_equal(lazy.contribution, found.contribution)
