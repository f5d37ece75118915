import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.callbacks import Callback
from matplotlib.figure import Figure
from samples import HARD, walks
from sklearn.utils.estimator_checks import parametrize_with_checks

import rpd_dask as rpd
from rpd_dask._base import model as model_module
from rpd_dask._dask import sorting
from rpd_dask._outliers.multiview import config
from rpd_dask._outliers.multiview import detector as detector_module

HOURS = np.arange(24)
WORKDAY = 1 + 3 * np.exp(-((HOURS - 8) ** 2) / 3) + 4 * np.exp(-((HOURS - 18) ** 2) / 6)
WEEKEND = 1 + 3 * np.exp(-((HOURS - 14) ** 2) / 30)


def fleet(days=84, sizes=(1, 300, 0.02), seed=0):
    """Dimensions (date, id, t). It starts on a Monday."""
    dates = pd.date_range("2024-01-01", periods=days)
    usual = np.where((dates.day_of_week >= 5)[:, None], WEEKEND, WORKDAY)[:, None]
    noise = np.random.default_rng(seed).lognormal(0, 0.1, (days, len(sizes), 24))
    coords = {"date": dates, "id": [f"m{i}" for i in range(len(sizes))]}
    return xr.DataArray(usual * noise * np.array(sizes)[:, None], coords, ("date", "id", "t"))


def rows(cube):
    return cube.stack(curve=("date", "id")).reset_index("curve").transpose("curve", "t")


@parametrize_with_checks([rpd.MultiViewDetector()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_each_fault_is_flagged_with_its_view_time_and_expected_curve():
    curves = fleet()
    curves[10, 2] = 0.02 * WEEKEND  # On a Thursday.
    curves[22, 0] *= 3
    curves[30, 1, 3] *= 5
    curves[44, 2, 9:16] = curves[44, 2, 9]
    detector = rpd.MultiViewDetector()
    flagged = detector.fit_predict(curves) == -1
    assert np.argwhere(flagged.data).tolist() == [[10, 2], [22, 0], [30, 1], [44, 2]]
    why = detector.explain(curves)
    assert why.view[22, 0].item() in ("level", "calendar")
    assert why.contribution[30, 1].argmax("t") == 3
    assert why.view[44, 2] == "pattern"
    assert 9 < why.contribution[44, 2].argmax("t") < 16
    np.testing.assert_allclose(why.expected[10, 2], 0.02 * WORKDAY, rtol=0.15)
    np.testing.assert_allclose(why.outlyingness, 1 / detector.score_samples(curves) - 1)
    ax = rpd.plot.outlier(curves, detector, 32, ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), why.expected[10, 2])


def test_only_the_calendar_sees_a_weekend_on_a_workday():
    curves = fleet(sizes=[1])
    curves[10] = fleet(sizes=[1], seed=1)[5].data
    for views, flagged in (("calendar", True), (["level", "shape", "pattern"], False)):
        assert (rpd.MultiViewDetector(views).fit_predict(curves)[10] == -1) == flagged


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize("by", [None, "region"])
def test_any_container_chunks_and_saving_give_the_same(
    dated, by, scheduler, tmp_path, nothing_computes
):
    curves = rows(fleet(50).assign_coords(region=("id", ["n", "s", "n"])))
    curves = curves if dated else curves.drop_vars("date")
    curves[7, 3] = np.nan
    detector = rpd.MultiViewDetector(by=by, missing="omit")
    expected, why = detector.fit_score(curves), detector.explain(curves)
    assert np.flatnonzero(np.isnan(expected)).tolist() == [7]
    frame = pd.DataFrame(
        curves.data, pd.MultiIndex.from_frame(expected.to_dataframe().iloc[:, :-1])
    )
    np.testing.assert_array_equal(detector.fit_score(frame), expected)
    lazy = curves.chunk(curve=37, t=10)
    with dask.config.set({"rpd.memory-budget": "40kB"}):
        detector.fit(lazy).save(tmp_path / "model")
        loaded = rpd.load_model(tmp_path / "model")
        with nothing_computes():
            scores, lazy_why = loaded.score_samples(lazy), loaded.explain(lazy)
        xr.testing.assert_identical(scores.compute(), expected)
        xr.testing.assert_allclose(lazy_why.compute(), why)
    np.testing.assert_array_equal(loaded.score_samples(curves[20:25]), expected[20:25])


@pytest.mark.parametrize("dated", [True, False])
def test_a_sample_serves_a_large_archive_whatever_its_chunks(dated, monkeypatch, small_budget):
    monkeypatch.setattr(config, "MAX_SAMPLE", 200)
    monkeypatch.setattr(config, "UNDATED_CURVES_PER_ID", 20)
    curves = rows(fleet(70, np.geomspace(1, 1000, 12)))
    curves = curves if dated else curves.drop_vars("date")
    curves[500] = np.roll(curves[500], 6)
    scores = rpd.MultiViewDetector().fit_score(curves)
    assert scores.argmin("curve") == 500
    np.testing.assert_array_equal(rpd.MultiViewDetector().fit_score(curves.chunk(curve=99)), scores)


def test_the_scores_of_a_fit_are_those_of_a_later_scoring():
    curves = rows(fleet(60))
    curves[7, 3], curves[::6] = np.nan, 0  # A gap, and an id that is often idle.
    detector = rpd.MultiViewDetector(missing="omit")
    np.testing.assert_array_equal(detector.fit_score(curves), detector.score_samples(curves))


def test_no_task_returns_a_value_for_each_of_many_curves(monkeypatch):
    monkeypatch.setattr(config, "MAX_SAMPLE", 200)
    for module in (sorting, model_module, detector_module):
        monkeypatch.setattr(module, "max_scores_in_memory", lambda: 400)
    monkeypatch.setattr(config, "MAX_ROWS_FOR_DISTINCT_DAYS", 500)
    monkeypatch.setattr(config, "MAX_PAST_VALUES", 5000)
    curves, sizes = rows(fleet(70, np.geomspace(1, 1000, 12))), []
    detector = rpd.MultiViewDetector()
    expected = detector.fit_predict(curves)
    with (
        dask.config.set({"rpd.memory-budget": "80kB"}),
        Callback(posttask=lambda _, result, *__: sizes.append(getattr(result, "shape", ())[:1])),
    ):
        labels = detector.fit_predict(curves.chunk(curve=99))
    assert "calendar" in detector.views_
    assert max(sizes) < (len(curves),)
    np.testing.assert_array_equal(labels, expected)


def test_later_days_never_change_a_score_and_are_judged_from_the_saved_past():
    curves = fleet(100)
    curves[95, 1] = 300 * WEEKEND  # On a Friday.
    detector = rpd.MultiViewDetector().fit(curves[:90])
    together = detector.score_samples(curves)
    np.testing.assert_array_equal(together[:93], detector.score_samples(curves[:93]))
    np.testing.assert_array_equal(together[90:], detector.score_samples(curves[90:]))
    assert detector.predict(curves[[95]]).data.tolist() == [[1, -1, 1]]


def test_short_idle_and_new_ids_get_scores_and_no_flags():
    cube = fleet(sizes=(1, 5, 40, 7, 2))
    cube[np.arange(84) % 5 > 0, 1] = 0
    cube[:, 2] = 0
    cube[::7, 4] = 0  # Shut on Mondays, which are a fifth of its workdays.
    curves = rows(cube)
    short = (curves.id == "m3") & (curves.date > np.datetime64("2024-01-02"))
    detector = rpd.MultiViewDetector().fit(curves[~short])
    scores = detector.score_samples(curves[~short])
    assert scores.notnull().all()
    assert not {"m1", "m2", "m3"} & set(scores.id[scores < detector.threshold_].data)
    new = fleet(2, [1e6], seed=1).assign_coords(id=["new"])
    new[1] = np.roll(new[1], 6)
    assert detector.predict(new).data.ravel().tolist() == [1, -1]


def test_channels_and_an_unequal_grid():
    one, other = (rows(fleet(seed=seed)).drop_vars("date") for seed in (0, 1))
    both = xr.concat([one, 1e6 * other], "sensor").assign_coords(t=HOURS**1.5)
    both[1, 40, 20] *= 4
    detector = rpd.MultiViewDetector(channel="sensor")
    assert detector.fit_score(both).argmin("curve") == 40
    assert detector.explain(both).contribution[40].data.argmax() == 24 + 20


@pytest.mark.parametrize("case", HARD)
def test_hard_samples_get_finite_scores(case):
    scores = rpd.MultiViewDetector().fit_score(HARD[case](200))
    assert ((scores > 0) & (scores < 1)).all()
    assert case != "one_huge" or scores.argmin() == 5


def test_one_curve_among_identical_ones():
    curves = np.tile(WORKDAY, (50, 1))
    curves[9, 4] += 0.5
    assert np.flatnonzero(rpd.MultiViewDetector().fit_predict(curves) == -1).tolist() == [9]


def test_labels_that_do_not_amount_to_a_history_are_ignored():
    curves, bare = walks(60), rpd.MultiViewDetector().fit_score(walks(60))
    ids, dates = np.arange(60), pd.date_range("2024", periods=6).repeat(10)
    for index in (pd.Index(ids, name="id"), dates):
        detector = rpd.MultiViewDetector()
        np.testing.assert_array_equal(detector.fit_score(pd.DataFrame(curves, index)), bare)
        assert "calendar" not in detector.views_


def test_what_is_lacking_is_named():
    with pytest.raises(rpd.InputError, match="calendar view needs a date"):
        rpd.MultiViewDetector("calendar").fit(walks(30))
    with pytest.raises(rpd.InputError, match="views must be one of"):
        rpd.MultiViewDetector("colour").fit(walks(30))
    curves = rows(fleet(20))
    detector = rpd.MultiViewDetector().fit(curves)
    for name in ("date", "id"):
        with pytest.raises(rpd.InputError, match=f"fitted to curves with {name}s"):
            detector.predict(curves.drop_vars(name))
    curves[33, 2] = np.nan
    with pytest.raises(rpd.InputError, match="first in curve 33"):
        detector.score_samples(curves.chunk(curve=10)).compute()


def test_the_storms_the_earthquake_and_the_holiday_are_among_few_flags(real_data):
    days = rpd.datasets.load_bike_sharing(real_data / "bike_hour.csv")
    flagged = days.date[rpd.MultiViewDetector().fit_predict(days) == -1].dt.strftime("%F")
    assert {"2011-08-27", "2012-10-29", "2011-08-23", "2012-07-04"} <= set(flagged.data)
    assert len(flagged) <= 25
    sandy = rpd.MultiViewDetector().fit(days).explain(days)[{"curve": 667}]
    assert (sandy.date.dt.day, sandy.contribution.idxmax("t")) == (29, 8)  # The absent rush hour.


@pytest.mark.parametrize("budget", ["100kB", "64MB"])
def test_the_parts_of_a_fit_explain_its_curves_without_a_shuffle(budget, scheduler, monkeypatch):
    days = fleet(sizes=(1, 300, 0.02, 5)).chunk(date=10)
    days[3, 1], wanted = np.nan, np.array([0, 5, 13, 14, 200, 335])
    with dask.config.set({"rpd.memory-budget": budget}):
        model, other = (model_module.Model(rpd.MultiViewDetector(missing="omit")) for _ in "ab")
        curves = model.prepare(days)
        model.learn_and_score(curves)
        expected = model.explain(model.prepare(days), wanted=wanted)
        other.learn_and_score(other.prepare(days[:60]))
        by_other = other.explain(other.prepare(days), wanted=wanted).expected
        np.testing.assert_array_equal(other.explain(curves, wanted=wanted).expected, by_other)
        monkeypatch.delattr(detector_module, "map_by_key")
        found = model.explain(curves, wanted=wanted)
        for name in ("direction", "contribution", "expected", "view"):
            np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
    assert np.isnan(np.asarray(found.view)).tolist() == [False, False, True, False, False, False]
