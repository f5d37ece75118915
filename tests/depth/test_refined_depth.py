"""Refined depth, against the true supremum, brute force, and data that would bend a scatter."""

import dask.array as da
import naive
import numpy as np
import pytest
import xarray as xr
from samples import HARD, walks
from scipy.optimize import minimize
from scipy.stats import norm
from sklearn.metrics import average_precision_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import rpd_dask as rpd
from rpd_dask._engine import scatter_fit
from rpd_dask._kernels.refined.worst_direction import supremum

GAUSSIAN_MAD = norm.ppf(0.75)


def refined(**options):
    return rpd.ProjectionDepth(refine=True, **options)


def squared_mads_of_walks(points):
    steps = np.arange(1, points + 1)
    return np.minimum.outer(steps, steps) * GAUSSIAN_MAD**2


def true_supremum(curve, scatter, beta):
    """A general optimizer, on the definition. It starts from the first axis, on both sides."""
    constraints = [
        {"type": "eq", "fun": lambda v: v @ scatter @ v - 1, "jac": lambda v: 2 * scatter @ v},
        {"type": "ineq", "fun": lambda v: 1 - beta**2 * v @ v, "jac": lambda v: -2 * beta**2 * v},
    ]
    variances, axes = np.linalg.eigh(scatter)
    start = axes[:, -1] / np.sqrt(variances[-1])
    options = {"constraints": constraints, "jac": lambda v: -curve, "tol": 1e-10}
    results = [minimize(lambda v: -v @ curve, sign * start, **options) for sign in (1, -1)]
    directions = np.array([result.x / np.linalg.norm(result.x) for result in results])
    mads = np.sqrt(((directions @ scatter) * directions).sum(axis=1))
    return (directions @ curve / mads)[mads > beta * (1 - 1e-6)].max()


@pytest.mark.parametrize("beta", [0.1, 1, 4])
def test_the_closed_form_is_the_supremum(beta):
    variances = np.array([30, 9, 2, 0.5, 0.05, 0.001])
    curves = np.random.default_rng(0).normal(size=(64, 6))
    expected = [true_supremum(curve, np.diag(variances), beta) for curve in curves]
    np.testing.assert_allclose(supremum(curves.T.copy(), variances, beta**2)[0], expected, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("beta", [0.3, 1.5, 4])
def test_new_gaussian_curves_get_the_true_supremum(beta):
    new = walks(200, 24, seed=1)
    expected = [true_supremum(curve, squared_mads_of_walks(24), beta) for curve in new]
    found = refined(beta=beta).fit(walks(20_000, 24)).outlyingness(new)
    assert np.mean(np.abs(found / expected - 1) < 0.05) >= 0.98


@pytest.mark.slow
@pytest.mark.parametrize("points", [2, 3])
@pytest.mark.parametrize("tails", ["gaussian", "student"])
def test_brute_force_agrees_on_elliptical_curves(points, tails):
    curves, beta = walks(16_000, points), 0.8
    if tails == "student":
        curves /= np.sqrt(np.random.default_rng(1).chisquare(4, (len(curves), 1)) / 4)
    directions = np.random.default_rng(2).normal(size=(200 * 5 ** (points - 2), points))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    allowed = directions[naive.spread(curves, directions)[2] >= beta]
    assert 0 < len(allowed) < len(directions)
    new = 3 * walks(200, points, seed=3)
    ratios = refined(beta=beta).fit(curves).outlyingness(new)
    ratios /= naive.outlyingness(new, curves, allowed)
    assert np.mean(np.abs(ratios - 1) < 0.05) >= 0.95


@pytest.mark.parametrize("u", [0.001, 0.1, 0.5, 0.9])
@pytest.mark.parametrize("points", [3, 12, 40])
def test_beta_leaves_out_the_share_u_of_the_directions(u, points):
    model = refined(u=u).fit(walks(1000, points))
    squares = np.random.default_rng(0).normal(size=(100_000, points)) ** 2
    mads = np.sqrt(squares @ model.mads_**2 / squares.sum(axis=1))
    assert model.beta_ == pytest.approx(np.quantile(mads, u), rel=0.05)


@pytest.mark.parametrize("shape", [(300, 12), (40, 90)])
def test_no_seed_order_rotation_or_unit_changes_a_depth(shape):
    curves, rng = np.exp(walks(*shape) / 8), np.random.default_rng(0)
    depths = rpd.depth(curves, refine=True)
    np.testing.assert_array_equal(rpd.depth(curves, refine=True, random_state=5), depths)
    rotation, order = np.linalg.qr(rng.normal(size=(shape[1],) * 2))[0], rng.permutation(shape[0])
    moved = 1e3 * curves[order] @ rotation + 50
    np.testing.assert_allclose(rpd.depth(moved, refine=True), depths[order], rtol=1e-6)


def test_no_chunk_or_other_curve_changes_a_bit(scheduler, small_budget, monkeypatch):
    monkeypatch.setattr("rpd_dask._depth.projection.scatter_sample_size", lambda points: 400)
    curves, model = walks(1500), refined()
    depths = model.fit_score(curves)
    np.testing.assert_array_equal(model.score_samples(curves), depths)
    np.testing.assert_array_equal(model.score_samples(curves[[700, 3]]), depths[[700, 3]])
    lazy = rpd.depth(da.from_array(curves, (171, 5)), refine=True)
    assert isinstance(lazy, da.Array)
    np.testing.assert_array_equal(lazy, depths)


def test_scoring_and_explaining_are_lazy(nothing_computes):
    model, lazy = refined().fit(walks(100)), da.from_array(walks(30), 10)
    with nothing_computes():
        depths, why = model.score_samples(lazy), model.explain(lazy)
    np.testing.assert_allclose(why.outlyingness, 1 / depths - 1)


@pytest.mark.parametrize("name", ["D1", "D2", "D3", "D4", "D5"])
def test_a_fifth_of_outliers_is_found_in_the_papers_models(name):
    sample = rpd.datasets.simulate(name, 500, 100)
    assert average_precision_score(sample.label, -rpd.depth(sample, refine=True)) > 0.99


@pytest.mark.parametrize("tightness", [0, 0.01, 0.3, 1])
@pytest.mark.parametrize("shape", [(60, 24), (100, 200), (1000, 24)])
def test_a_cluster_of_a_fifth_stays_out_of_the_scatter(shape, tightness):
    curves, odd = walks(*shape) / np.sqrt(shape[1]), np.arange(shape[0]) % 5 == 0
    curves[odd] = tightness * curves[odd] + np.sin(np.linspace(0, 10 * np.pi, shape[1]))
    assert average_precision_score(odd, -rpd.depth(curves, refine=True)) > 0.95


@pytest.mark.parametrize("classes", [2, 3, 4, 5, 8])
def test_no_usual_class_is_taken_for_outliers(classes):
    t = np.linspace(0, 2 * np.pi, 48)
    curves = walks(600, 48) / 7 + 2 * np.sin(np.outer(np.arange(600) % classes + 1, t))
    curves[:6] += np.sin(np.outer(np.arange(12, 18), t))
    labels = rpd.OutlierDetector(refined()).fit_predict(curves)
    assert np.flatnonzero(labels == -1).tolist() == list(range(6))


def test_a_far_minority_cannot_hide_even_if_it_is_large():
    depths = rpd.depth(HARD["uneven_clusters"](400), refine=True)
    assert depths[:160].max() < 1e-3 * depths[160:].min()


AWKWARD = HARD | {
    "three_curves": lambda n: walks(3),
    "one_point": lambda n: walks(n, 1),
    "fewer_curves_than_points": lambda n: walks(10, 300),
    "constant_points": lambda n: np.hstack([walks(n), np.ones((n, 5))]),
    "on_a_line": lambda n: walks(n, 1) * np.ones(5),
    "two_distinct": lambda n: np.vstack([walks(2)] * 2),
    "one_spike_each": lambda n: np.eye(40)[np.arange(n) % 40],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("u", [0, 0.001, 0.5])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_curves_get_a_depth_and_an_explanation(name, u):
    curves = AWKWARD[name](200)
    model = refined(u=u).fit(curves)
    outlyingness, why = model.outlyingness(curves), model.explain(curves)
    assert np.isfinite(outlyingness).all()
    np.testing.assert_allclose(why.outlyingness, outlyingness)
    np.testing.assert_allclose(np.linalg.norm(why.direction[outlyingness > 0], axis=1), 1)


def test_a_point_that_never_varied_is_odd_when_it_does():
    curves = np.hstack([walks(200), np.ones((200, 5))])
    detector = rpd.OutlierDetector(refined()).fit(curves)
    curves[0, 14] += 8
    assert np.flatnonzero(detector.predict(curves) == -1).tolist() == [0]
    assert detector.explain(curves).contribution[0].argmax("t") == 14


def test_long_curves_need_no_square_matrix():
    curves = walks(40, 60_000)
    curves[7, 1000:9000] += 1500
    model = refined().fit(curves)
    assert len(model.directions_) < 40
    assert model.score_samples(curves).argmin() == 7
    assert scatter_fit.scatter_sample_size(100_000) * 100_000 * 8 < 300e6


def test_the_direction_is_allowed_and_reaches_the_outlyingness():
    model = refined(beta=2).fit(walks(2000))
    centre = model.medians_ @ model.directions_
    # The last has no part along the first axis, though its worst direction must.
    curves = np.vstack([walks(50, seed=1), centre + 9 * model.directions_[-1]])
    directions = model.explain(curves).direction.data
    mads = np.linalg.norm(directions @ model.directions_.T * model.mads_, axis=1)
    assert mads.min() > 2 - 1e-6
    reached = (directions * (curves - centre)).sum(axis=1) / mads
    np.testing.assert_allclose(reached, model.outlyingness(curves), rtol=2e-3)


@pytest.mark.parametrize("height", [12, -12])
@pytest.mark.parametrize("stretch", [slice(10, 11), slice(20, 26), slice(0, 4), slice(40, 48)])
def test_the_contributions_point_at_a_raised_stretch(stretch, height):
    curves = walks(50, 48, seed=1)
    curves[:, stretch] += height
    shares = refined().fit(walks(1000, 48)).explain(curves).contribution.data
    assert shares.min() >= 0
    assert np.isin(shares.argmax(axis=1), np.arange(48)[stretch]).mean() >= 0.8
    assert np.median(shares[:, stretch].sum(axis=1) / shares.sum(axis=1)) > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(99, 24), (99, 200)])
def test_p_values_and_thresholds_hold_on_new_curves(shape):
    p_values, flagged = [], []
    for seed in range(30):
        detector = rpd.OutlierDetector(refined()).fit(walks(*shape, seed))
        new = walks(300, shape[1], 100 + seed)
        p_values.append(detector.p_values(new))
        flagged.append(detector.predict(new) == -1)
    # Over 30 fits of 99 curves, the share below p varies by sqrt(p (1 - p) / 3000).
    for rate in (0.05, 0.5):
        error = np.sqrt(rate * (1 - rate) / 3000)
        assert np.mean(np.array(p_values) <= rate) == pytest.approx(rate, abs=4 * error)
    assert np.mean(flagged) < 0.002


@pytest.mark.filterwarnings("error")
def test_contamination_warns_where_it_does_not_carry_over_to_new_curves():
    detector = rpd.OutlierDetector(refined(), contamination=0.1)
    with pytest.warns(rpd.InputWarning, match="give false_alarm_rate"):
        assert (detector.fit_predict(walks(60, 300)) == -1).sum() == 6
    new = detector.fit(walks(2000)).predict(walks(2000, seed=1))
    assert np.mean(new == -1) == pytest.approx(0.1, abs=0.03)


def test_gaps_groups_channels_grids_and_steps_work_and_are_saved(tmp_path):
    values = walks(240, 24).reshape(120, 2, 24) * [[1], [1000]]
    values[5, 0, 8:11] += 40
    values[9, 1, 3] = np.nan
    coords = {"t": np.arange(24) ** 1.3, "site": ("curve", ["a", "b"] * 60)}
    curves = xr.DataArray(values, coords, ("curve", "sensor", "t"))
    depth = refined(channel="sensor", missing="omit", preprocess="centre")
    detector = rpd.OutlierDetector(depth, by="site").fit(curves)
    assert np.flatnonzero(detector.predict(curves) == -1).tolist() == [5]
    assert np.flatnonzero(detector.score_samples(curves).isnull()).tolist() == [9]
    assert detector.explain(curves).contribution[9].isnull().all()
    assert detector.explain(curves).contribution[5].argmax(...)["sensor"] == 0
    detector.save(tmp_path / "model")
    loaded = rpd.load_model(tmp_path / "model")
    for method in ("decision_function", "p_values", "explain", "outlier_types"):
        xr.testing.assert_equal(getattr(loaded, method)(curves), getattr(detector, method)(curves))


def test_classes_tests_central_curves_and_pipelines_take_it():
    train, test = (rpd.datasets.simulate("C1", 400, random_state=seed) for seed in (0, 1))
    assert rpd.DDClassifier(refined()).fit(train, "label").score(test, "label") > 0.97
    assert rpd.kruskal(train, "label", refined()).pvalue < 1e-6
    curves = walks(500)
    curves[:50] += 40
    model = refined(u=0.5).fit(curves)
    median = rpd.median(curves, refined(u=0.5))
    assert model.score_samples(median[None]) == pytest.approx(1)
    assert np.abs([median, rpd.trimmed_mean(curves, model)]).max() < 0.5
    detector = rpd.OutlierDetector(make_pipeline(StandardScaler(), refined())).fit(curves)
    np.testing.assert_array_equal(detector.outlier_types(curves), [0] * 50 + [-1] * 450)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"refine": True, "scale": "two-sided"}, "refine cannot use a two-sided scale"),
        ({"refine": "yes"}, "refine must be True or False"),
        ({"refine": True, "beta": 100}, "No direction has a MAD of at least beta = 100"),
    ],
)
def test_what_cannot_work_is_named(options, message):
    with pytest.raises(rpd.InputError, match=message):
        rpd.ProjectionDepth(**options).fit(walks(50))


def test_mostly_identical_curves_and_convergence_are_refused():
    with pytest.raises(rpd.InputError, match="More than half of the curves are identical"):
        rpd.depth(np.vstack([np.zeros((30, 12)), walks(20)]), refine=True)
    with pytest.raises(rpd.InputError, match="no random directions"):
        rpd.plot.convergence(walks(50), refined().fit(walks(50)))
