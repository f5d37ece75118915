"""A Pipeline that ends in one of our depths behaves as that depth."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from samples import walks
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import rpd_dask as rpd
from rpd_dask.datasets._simulate import simulate

QUICK = rpd.ProjectionDepth(n_directions=300, n_pilot=100)


def piped(depth):
    return make_pipeline(FunctionTransformer(), depth)


@pytest.mark.parametrize("seed", range(10))
def test_a_single_outlier_is_found(seed):
    curves = simulate("D4", 100, 1, random_state=seed)
    bare, wrapped = (
        rpd.OutlierDetector(wrap(rpd.ProjectionDepth())) for wrap in (lambda d: d, piped)
    )
    assert wrapped.fit_predict(curves)[-1] == -1
    assert wrapped.threshold_ == bare.fit(curves).threshold_


@pytest.mark.parametrize("by", [None, "id"])
@pytest.mark.parametrize("lazy", [False, True])
def test_grids_groups_and_explanations_are_the_depths(by, lazy):
    curves = rpd.datasets.bike_network(2, 60).isel(t=[0, 6, 7, 8, 12, 17, 23])
    curves = curves.chunk(curve=50) if lazy else curves
    bare = rpd.OutlierDetector(QUICK, by=by).fit(curves)
    wrapped = rpd.OutlierDetector(piped(piped(QUICK)), by=by).fit(curves)
    for method in ("decision_function", "outlyingness", "explain"):
        xr.testing.assert_identical(getattr(wrapped, method)(curves), getattr(bare, method)(curves))
    if by is None:
        np.testing.assert_array_equal(wrapped.mads_, bare.mads_)


def test_the_test_leaves_a_curve_out_of_its_own_group():
    curves, groups, depth = walks(40), np.arange(40) % 2, rpd.ModifiedBandDepth()
    assert tuple(rpd.kruskal(curves, groups, piped(depth), method="chi2")) == tuple(
        rpd.kruskal(curves, groups, depth, method="chi2")
    )


def test_steps_are_fitted_once_and_may_fill_gaps_or_change_the_points(tmp_path):
    curves, new = walks(80), walks(5, seed=1)
    curves[3, 4] = np.nan
    steps = make_pipeline(SimpleImputer(), StandardScaler(), PCA(4), QUICK, memory=str(tmp_path))
    detector = rpd.OutlierDetector(steps).fit(curves)
    np.testing.assert_allclose(detector.score_samples(new), steps.fit(curves).score_samples(new))
    with pytest.raises(rpd.InputError, match="changes the number of points"):
        detector.explain(new)
    ax = rpd.plot.convergence(new, detector, [0], ax=Figure().subplots())
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(detector.score_samples(new)[0], rel=1e-4)


def test_a_run_refuses_what_it_could_not_save_before_it_reads(tmp_path):
    with pytest.raises(rpd.InputError, match="Pipeline cannot be saved"):
        rpd.run(tmp_path / "absent.csv", tmp_path / "out", rpd.OutlierDetector(piped(QUICK)))


@pytest.mark.parametrize(
    "kind", [rpd.DDClassifier, rpd.MaxDepthClassifier, rpd.OutlierDetector, rpd.GroupedDepth]
)
def test_the_default_depths_parameters_can_be_set(kind):
    assert kind().set_params(depth__u=0.1).depth.get_params() == (
        rpd.ProjectionDepth(u=0.1).get_params()
    )
    assert kind().set_params().depth is None


def test_a_search_over_the_default_depth():
    curves = simulate("C2", 200)
    search = GridSearchCV(rpd.DDClassifier(), {"depth__u": [0.9, 0.001]}, cv=2)
    assert search.fit(curves.data, curves.label.data).best_params_ == {"depth__u": 0.001}
