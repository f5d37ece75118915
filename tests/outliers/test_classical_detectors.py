import dask
import dask.array as da
import numpy as np
import pytest
import r_values
from runs import TABLE_FLAGS, invoke_json, with_spike
from samples import walks
from sklearn.utils.estimator_checks import parametrize_with_checks

import rpd_dask as rpd

DETECTORS = {
    "boxplot": rpd.FunctionalBoxplot,
    "outliergram": rpd.Outliergram,
    "msplot": rpd.MagnitudeShape,
}
EACH = pytest.mark.parametrize("name", DETECTORS)
WANT_FLAGS = ("check_outliers_fit_predict", "check_outliers_train")
CLEAN = "These checks want outliers flagged in clean data."


@parametrize_with_checks(
    [kind() for kind in DETECTORS.values()],
    expected_failed_checks=lambda estimator: dict.fromkeys(
        WANT_FLAGS if isinstance(estimator, rpd.FunctionalBoxplot) else (), CLEAN
    ),
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.fixture(
    params=[(name, chunks) for name in ("curves", "tied") for chunks in (None, (17, 5))]
)
def case(request):
    name, chunks = request.param
    curves = r_values.load(name)[0]
    with dask.config.set({"rpd.memory-budget": "20kB"}):
        yield da.from_array(curves, chunks) if chunks else curves, r_values.EXPECTED[name]


def flagged(detector, curves):
    return np.flatnonzero(np.asarray(detector.fit_predict(curves)) == -1).tolist()


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


def test_the_boxplot_matches_r(case):
    (curves, expected), detector = case, rpd.FunctionalBoxplot()
    assert flagged(detector, curves) == expected["boxplot"]["outliers"]
    assert_close(detector.erl_, expected["erl"]["values"])
    assert_close(detector.median_, curves[expected["boxplot"]["median_curve"]])


def test_the_outliergram_matches_r(case):
    (curves, expected), detector = case, rpd.Outliergram()
    listed = expected["outliergram"]
    assert flagged(detector, curves) == listed["outliers"]
    assert (
        np.flatnonzero(np.asarray(detector.predict(curves)) == -1).tolist()
        == listed["outliers_before_shift"]
    )
    indices = detector.indices(curves)
    assert_close(indices.mei, expected["mei"]["values"])
    assert_close(indices.mbd, expected["mbd_midrank"]["values"])
    assert_close(indices.distance, listed["distance"])
    assert_close(detector.cutoff_, listed["threshold"])


def test_the_ms_plot_matches_r(case):
    (curves, expected), detector = case, rpd.MagnitudeShape()
    borderline = set(expected["msplot"]["borderline"])
    assert (
        set(flagged(detector, curves)) - borderline
        == set(expected["msplot"]["outliers"]) - borderline
    )
    indices = detector.indices(curves)
    assert_close(indices.mo, expected["mo"]["values"])
    assert_close(indices.vo, expected["vo"]["values"])


def test_extreme_rank_length_with_repeated_curves():
    curves = np.random.default_rng(0).integers(0, 2, (60, 7))
    ranks = (curves[:, None] > curves).sum(1) + ((curves[:, None] == curves).sum(1) + 1) / 2
    keys = [tuple(sorted(np.minimum(row, 61 - row))) for row in ranks]
    expected = [(1 + sum(k < key for k in keys) + (keys.count(key) - 1) / 2) / 60 for key in keys]
    assert_close(rpd.FunctionalBoxplot().fit(curves).erl_, expected)


@EACH
@pytest.mark.parametrize("level", [0, np.linspace(0, 1, 40)[:, None]], ids=["identical", "flat"])
def test_none_and_exactly_one_outlier(name, level):
    curves = level + np.zeros((40, 12))
    assert flagged(DETECTORS[name](), curves) == []
    curves[17] += 9 * (-1) ** np.arange(12)
    found = flagged(DETECTORS[name](), curves)
    assert found == [17]


@EACH
def test_an_hour_at_which_every_curve_is_zero_flags_nothing_more(name):
    curves = r_values.load("curves")[0]
    found = flagged(DETECTORS[name](), np.column_stack([np.zeros(120), curves]))
    assert 0 < len(found) <= len(flagged(DETECTORS[name](), curves)) + 3


@EACH
def test_chunks_gaps_and_saving_change_nothing(name, scheduler, small_budget, tmp_path):
    curves = walks(900)
    curves[50] += 1e200 * (-1) ** np.arange(12)
    eager, lazy = DETECTORS[name](), DETECTORS[name](missing="omit")
    expected = flagged(eager, curves[:-1])
    curves[-1, 3] = np.inf
    assert 50 in expected
    assert flagged(lazy, da.from_array(curves, (250, 7))) == expected
    lazy.save(tmp_path / "model")
    new = 3 * walks(30, seed=1)
    assert_close(
        rpd.load_model(tmp_path / "model").decision_function(new), eager.decision_function(new)
    )


@EACH
def test_commands_take_them(name, tmp_path):
    table = with_spike()
    table.to_csv(tmp_path / "table.csv")
    with_spike(2, "2025-01-01").to_csv(tmp_path / "later.csv")
    found = invoke_json(
        "run", tmp_path / "table.csv", "-o", tmp_path / "out", *TABLE_FLAGS, "--detector", name
    )
    assert found["n_outliers"] == len(
        flagged(DETECTORS[name](), rpd.open_curves(tmp_path / "out/curves.zarr"))
    )
    assert invoke_json("update", tmp_path / "out", tmp_path / "later.csv")["n_scored"] == 124


def test_pointwise_medians_of_long_curves_with_a_gap():
    curves = walks(21, 600)
    curves[0, 599] = np.nan
    detector = rpd.MagnitudeShape(missing="omit").fit(curves)
    np.testing.assert_array_equal(detector._medians, np.median(curves[1:], axis=0))
