import dask
import dask.array as da
import naive
import numpy as np
import pytest
import r_values
from hypothesis import given, settings
from hypothesis import strategies as st
from runs import TABLE_FLAGS, invoke, invoke_json, with_spike
from samples import walks
from scipy import stats
from sklearn.base import clone
from sklearn.utils.estimator_checks import parametrize_with_checks

import rpd_dask as rpd

POINTWISE = {"fd": rpd.IntegratedDepth(), "id": rpd.InfimalDepth(), "mbd": rpd.ModifiedBandDepth()}
ALL = POINTWISE | {"rhd": rpd.RegularizedHalfspaceDepth(n_directions=100)}
EACH = pytest.mark.parametrize("name", ALL)


@parametrize_with_checks(list(ALL.values()))
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("chunks", [None, (17, 5)])
@pytest.mark.parametrize("sample", r_values.SETS)
@pytest.mark.parametrize(("name", "tolerance"), [("fd", 1e-6), ("id", 1e-6), ("mbd", 1e-9)])
def test_pointwise_depths_match_r(name, tolerance, sample, chunks):
    reference, query = (da.from_array(x, chunks) if chunks else x for x in r_values.load(sample))
    with dask.config.set({"rpd.memory-budget": "20kB"}):
        depths = clone(ALL[name]).fit(reference).score_samples(query)
    np.testing.assert_allclose(
        depths, r_values.EXPECTED[sample][name]["values"], rtol=0, atol=tolerance
    )


@pytest.mark.parametrize("u", [0.001, 0.1])
@pytest.mark.parametrize("sample", r_values.SETS)
def test_halfspace_depth_matches_r(sample, u):
    (reference, query), expected = r_values.load(sample), r_values.EXPECTED[sample]
    models = [
        rpd.RegularizedHalfspaceDepth(u, random_state=seed).fit(reference) for seed in range(20)
    ]
    runs, listed = [model.score_samples(query) for model in models], expected[f"rhd_u{u}"]
    r_values.assert_mean_agrees(runs, listed, 0.025, 0.007)
    assert len(models[0].directions_) == 1000 * (1 - u)
    bound = np.mean([model.lambda_ for model in models])
    assert bound == pytest.approx(listed["lambda_mean"], abs=2 * listed["lambda_sd"])
    if sample != "query":
        assert np.min(runs) >= 1 / len(reference)
        np.testing.assert_allclose(
            models[0].eigenvalues_, expected["rhd_eigenvalues"]["values"], atol=1e-9
        )


@settings(max_examples=25)
@given(
    st.integers(3, 30), st.integers(1, 5), st.integers(1, 6), st.integers(1, 12), st.integers(0, 99)
)
def test_tied_counts_in_any_chunks_equal_the_definitions(n, points, levels, chunk, seed):
    rng = np.random.default_rng(seed)
    reference = rng.integers(0, levels, (n, points))
    query = rng.integers(-1, levels + 1, (9, points))
    shares = naive.halfspace_shares(query, reference)
    expected = {
        "fd": shares.mean(axis=1),
        "id": shares.min(axis=1),
        "mbd": naive.band_depth(query, reference),
    }
    with dask.config.set({"rpd.memory-budget": "1100B"}):
        for name, depth in POINTWISE.items():
            model = clone(depth).fit(da.from_array(reference, (chunk, 2)))
            np.testing.assert_allclose(model.score_samples(query), expected[name], atol=1e-12)


@EACH
def test_chunks_gaps_and_saving_change_nothing(
    name, scheduler, small_budget, nothing_computes, tmp_path
):
    curves = walks(900).round()
    expected = clone(ALL[name]).fit_score(curves[1:])
    curves[0, 5] = np.nan
    lazy = da.from_array(curves, (250, 7))
    with pytest.raises(rpd.InputError, match="first in curve 0"):
        clone(ALL[name]).fit(lazy)
    clone(ALL[name]).set_params(missing="omit").fit(lazy).save(tmp_path / "model")
    model = rpd.load_model(tmp_path / "model")
    with nothing_computes():
        depths = model.score_samples(lazy)
    np.testing.assert_array_equal(depths, [np.nan, *expected])
    with pytest.raises(rpd.InputError, match="another grid"):
        model.score_samples(curves[:, 1:])


def test_flat_and_identical_curves():
    same, flat = np.ones((5, 8)), np.arange(5.0)[:, None] * np.ones(8)
    for depth in POINTWISE.values():
        assert (clone(depth).fit_score(same) == 1).all()
    with pytest.raises(rpd.InputError, match="identical"):
        clone(ALL["rhd"]).fit(same)
    for name in ("fd", "id", "rhd"):
        np.testing.assert_allclose(clone(ALL[name]).fit_score(flat), [0.2, 0.4, 0.6, 0.4, 0.2])


@pytest.mark.parametrize("name", POINTWISE)
def test_the_test_leaves_each_curve_out_of_its_own_group(name):
    curves, groups, each = walks(40).round(), np.arange(40) % 2, []
    for group in (0, 1):
        models = (
            clone(ALL[name]).fit(curves[(groups == group) & (np.arange(40) != i)])
            for i in range(40)
        )
        depths = np.concatenate([m.score_samples(curves[[i]]) for i, m in enumerate(models)]).round(
            12
        )
        each.append(stats.kruskal(depths[::2], depths[1::2]).statistic)
    assert rpd.kruskal(curves, groups, ALL[name], method="chi2").statistic == pytest.approx(
        np.mean(each)
    )


@EACH
def test_they_serve_in_every_application(name, tmp_path):
    labels, depth = np.arange(130) % 13 < 6, ALL[name]
    curves = walks(130) + 25 * labels[:, None]
    rpd.DDClassifier(depth).fit(curves, labels).save(tmp_path / "model")
    assert rpd.load_model(tmp_path / "model").score(curves, labels) > 0.95
    model = clone(depth).fit(curves)
    found = model.score_samples([rpd.median(curves, depth), rpd.deepest(curves, depth)])
    assert found[0] >= found[1] == model.score_samples(curves).max()
    grouped = rpd.GroupedDepth(depth).fit_score(curves, groups=labels)
    np.testing.assert_array_equal(grouped[labels], clone(depth).fit_score(curves[labels]))


@pytest.mark.slow
@EACH
def test_commands_take_them(name, tmp_path):
    with_spike().to_csv(tmp_path / "table.csv")
    with_spike(2, "2025-01-01").to_csv(tmp_path / "later.csv")
    arguments = (
        "run",
        tmp_path / "table.csv",
        "-o",
        tmp_path / "out",
        *TABLE_FLAGS,
        "--depth",
        name,
    )
    assert invoke_json(*arguments)["model"]["depth"]["class"] == type(ALL[name]).__name__
    assert invoke_json("update", tmp_path / "out", tmp_path / "later.csv")["n_scored"] == 124
    assert "does not apply" in invoke(*arguments, "--beta", 1, expect=3).stderr
