"""P-values, and control of the share of flags."""

import numpy as np
import pytest
import xarray as xr
from samples import walks
from sklearn.neighbors import LocalOutlierFactor

import rpd_dask as rpd
from rpd_dask._dask.sorting import SortedValues
from rpd_dask._outliers.p_values import RankedScores

QUICK = rpd.ProjectionDepth(n_directions=500, n_pilot=50)


def skewed(n, seed):
    return np.exp(walks(n, 24, seed) / 6)


@pytest.mark.parametrize("n", [5, 1000, 200_000])
def test_ranks_are_exact_or_just_conservative(n):
    scores = np.random.default_rng(0).random(n).round(6)
    query = np.concatenate([[-1, 2, np.nan], scores[:300], np.sort(scores)[:100]])
    expected = np.array([(1 + (scores <= each).sum()) / (1 + n) for each in query])
    found = RankedScores.from_sorted(SortedValues.from_values(np.append(scores, np.nan))).p_values(
        query
    )
    assert np.isnan(found[2])
    ratios = np.delete(found / expected, 2)
    assert 1 <= ratios.min() <= ratios.max() <= (1 if n < 65_000 else 1.0004)


@pytest.mark.parametrize(
    "detector",
    [
        rpd.OutlierDetector(QUICK),
        rpd.OutlierDetector(rpd.ProjectionDepth(n_directions=500, scale="two-sided")),
        rpd.OutlierDetector(rpd.ModifiedBandDepth()),
        rpd.OutlierDetector(LocalOutlierFactor(3, novelty=True), false_alarm_rate=0.1),
        rpd.MultiViewDetector(),
        rpd.FunctionalBoxplot(),
        rpd.Outliergram(),
    ],
    ids=["mad", "two-sided", "band", "foreign", "multiview", "boxplot", "outliergram"],
)
def test_new_curves_get_uniform_p_values_from_a_small_reference(detector):
    """Over 30 references of 39 curves, the share at 0.1 has a standard error of 0.009."""
    shares = [
        (detector.fit(skewed(39, seed)).p_values(skewed(200, 100 + seed)) <= 0.1).mean()
        for seed in range(30)
    ]
    assert np.mean(shares) == pytest.approx(0.1, abs=0.03)


@pytest.mark.parametrize("kind", [rpd.OutlierDetector, rpd.MultiViewDetector])
def test_a_false_alarm_rate_holds_on_new_skewed_curves(kind):
    detector, new = kind(false_alarm_rate=0.02).fit(skewed(10_000, 0)), skewed(10_000, 1)
    flagged = detector.predict(new) == -1
    assert 0.015 <= flagged.mean() <= 0.025
    np.testing.assert_array_equal(flagged, detector.p_values(new) <= 0.02)


@pytest.mark.parametrize("kind", [rpd.OutlierDetector, rpd.MultiViewDetector])
def test_contamination_and_p_values_by_group_lazily_and_saved(kind, tmp_path, nothing_computes):
    sites = {"site": ("curve", np.repeat(["a", "b"], [100, 60]))}
    curves, detector = xr.DataArray(skewed(160, 0), sites, ("curve", "t")), kind(contamination=0.05)
    flagged = detector.set_params(by="site").fit_predict(curves) == -1
    assert flagged.groupby("site").sum().data.tolist() == [5, 3]
    detector.save(tmp_path / "model")
    loaded = rpd.load_model(tmp_path / "model")
    with nothing_computes():
        lazy = loaded.p_values(curves.chunk(curve=50))
    alone = kind().fit(curves[100:]).p_values(curves[100:])
    xr.testing.assert_equal(lazy[100:].compute(), alone)


def test_requests_that_cannot_be_met():
    curves = skewed(30, 0)
    with pytest.warns(rpd.InputWarning, match="too few curves"):
        detector = rpd.OutlierDetector(QUICK, false_alarm_rate=0.01).fit(curves)
    assert "needs 99 reference curves" in detector.reason_
    assert (detector.predict(100 * curves) == 1).all()
    for params, message in [
        ({"contamination": 0.1, "false_alarm_rate": 0.1}, "not both"),
        ({"contamination": 0.1, "rule": "fence"}, "replace the rule"),
        ({"contamination": 5}, "contamination must be"),
    ]:
        with pytest.raises(rpd.InputError, match=message):
            rpd.OutlierDetector(QUICK, **params).fit(curves)
