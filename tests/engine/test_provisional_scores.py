"""Scoring during a reduction across chunks, against scoring after it."""

import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from samples import HARD, walks

import rpd_dask as rpd
from rpd_dask._engine import provisional_scores, reduction

CURVES, DIRECTIONS = 80_000, 1100


@pytest.fixture(autouse=True)
def beyond_the_budget(no_scratch):
    with dask.config.set({"rpd.memory-budget": "6MB"}):
        yield


@pytest.fixture
def projected(monkeypatch):
    """How many projections each call made, in scoring that rests on provisional scores."""
    counts, honest = [], provisional_scores.outlyingness

    def counting(panels, directions, *rest):
        counts.append(len(panels) * 64 * len(directions))
        return honest(panels, directions, *rest)

    monkeypatch.setattr(provisional_scores, "outlyingness", counting)
    return counts


def assert_as_after_the_fit(curves, lazy=True, **params):
    model = rpd.ProjectionDepth(n_directions=DIRECTIONS, n_pilot=100, **params)
    depths = model.fit_score(da.from_array(curves, (7000, -1)) if lazy else curves)
    assert isinstance(depths, da.Array if lazy else np.ndarray)
    np.testing.assert_array_equal(depths, model.score_samples(curves))


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"lazy": False},
        {"u": 0.5},
        {"scale": "two-sided"},
        {"precision": "float64"},
        {"preprocess": "derivative"},
    ],
    ids=str,
)
def test_most_directions_are_ruled_out(params, projected):
    assert_as_after_the_fit(walks(CURVES), **params)
    assert 0 < sum(projected) < CURVES * DIRECTIONS / 2


def test_curves_that_are_huge_or_have_gaps(projected):
    curves = walks(CURVES)
    curves[::1000] *= np.logspace(3, 300, CURVES // 1000)[:, None]
    curves[7::11, 2] = np.nan
    assert_as_after_the_fit(curves, missing="omit")
    assert projected


@pytest.mark.slow
@pytest.mark.parametrize("case", HARD)
def test_hard_curves(case, monkeypatch):
    monkeypatch.setattr(provisional_scores, "_MIN_DIRECTIONS", 1)
    assert_as_after_the_fit(HARD[case](CURVES))


@pytest.mark.parametrize("error", [0.002, 0.02, 1])
def test_wrong_medians_and_scales_cost_only_time(error, monkeypatch, projected):
    honest, rng = provisional_scores.ProvisionalScoring.plan, np.random.default_rng(0)

    def planned(windows, *rest):
        mads = np.ptp(windows, axis=(1, 2))[:, None, None] / 2
        return honest(windows + error * mads * rng.uniform(-1, 1, (len(windows), 3, 1)), *rest)

    monkeypatch.setattr(reduction.ProvisionalScoring, "plan", planned)
    assert_as_after_the_fit(walks(CURVES))
    assert projected


def test_provisional_scores_on_directions_that_the_model_then_rejects(monkeypatch, projected):
    honest = provisional_scores.ProvisionalScoring.plan

    def planned(windows, index, _, *rest):
        return honest(
            windows, index, lambda mads: np.maximum(np.arange(len(mads)) - 100, -1), *rest
        )

    monkeypatch.setattr(reduction.ProvisionalScoring, "plan", planned)
    assert_as_after_the_fit(walks(CURVES), u=0.5)
    assert projected


def test_curves_that_change_before_the_lazy_depths_are_computed(tmp_path, projected):
    store = zarr.create_array(tmp_path, data=walks(CURVES), chunks=(7000, 12))
    model = rpd.ProjectionDepth(n_directions=DIRECTIONS, n_pilot=100)
    depths = model.fit_score(da.from_zarr(store))
    store[:50] = 10 * walks(50, seed=1)
    np.testing.assert_array_equal(depths, model.score_samples(store[:]))
    assert projected
    store[30_000, 3] = np.nan
    with pytest.raises(rpd.InputError, match="curve 30000"):
        depths.compute(scheduler="sync")  # Threads would run on into the next test.


def test_a_process_holds_no_provisional_scores_beyond_its_budget(monkeypatch, projected):
    monkeypatch.setattr(provisional_scores, "_BYTES_PER_CURVE", 1000)
    assert_as_after_the_fit(walks(CURVES))
    assert not projected


@pytest.mark.slow
@pytest.mark.parametrize("scheduler", ["distributed"], indirect=True)
def test_on_a_cluster(scheduler, monkeypatch):
    provers, honest = [], provisional_scores._ExactScorer.from_model
    monkeypatch.setattr(
        provisional_scores._ExactScorer,
        "from_model",
        lambda *args: provers.append(1) or honest(*args),
    )
    curves = da.from_array(walks(CURVES), (7000, -1))
    depth = rpd.ProjectionDepth(n_directions=DIRECTIONS, n_pilot=100)
    held = rpd.OutlierDetector(depth).fit_score(curves).compute()
    assert len(provers) == 1
    # A lazy result may be computed after its cluster has closed.
    portable = pickle.loads(pickle.dumps(depth.fit_score(curves)))
    np.testing.assert_array_equal(portable.compute(scheduler="synchronous"), held)
