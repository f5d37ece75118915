"""What the multi-view detector makes of single readings, gaps, routines, ids and dates."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import rpd_dask as rpd
from rpd_dask._outliers.multiview.context import Readings
from rpd_dask._outliers.multiview.measures import StuckMeasure


def cube(ids=4, days=84, points=24, seed=0, noise=0.08):
    """Dimensions (id, date, t), with quiet nights. It starts on a Monday."""
    hours = np.arange(points) * 24 / points
    usual = 1 + 4 * np.exp(-0.5 * ((hours - 14) / 3.5) ** 2)
    values = usual * np.random.default_rng(seed).lognormal(0, noise, (ids, days, points))
    coords = {"id": [f"m{i}" for i in range(ids)], "date": pd.date_range("2024", periods=days)}
    return xr.DataArray(values, coords, ("id", "date", "t"))


def flags(curves, **options):
    return rpd.MultiViewDetector(**options).fit_predict(curves).to_numpy() == -1


def with_readings(curves, filled):
    return curves.assign_coords(readings=(curves.dims, np.where(filled, 0, 1)))


@pytest.mark.parametrize("points", [24, 96, 1440])
def test_a_spike_a_step_and_a_stuck_run_count_on_any_grid(points):
    curves, night, noon = cube(5, 70, points), points // 8, points // 2
    curves[0, 30, night] += 1.5  # Far less than the afternoon's noise.
    curves[1, 40, :night] += 1.2
    curves[0, 50, noon : noon + 5] = curves[0, 50, noon].item()
    detector = rpd.MultiViewDetector()
    flagged = detector.fit_predict(curves).to_numpy() == -1
    assert flagged[[0, 1, 0], [30, 40, 50]].all()
    assert flagged.sum() <= 5
    odd_at = detector.explain(curves).contribution.argmax("t")
    assert odd_at[0, 30] == night
    assert odd_at[1, 40] < night
    assert noon <= odd_at[0, 50] < noon + 5


def test_a_step_at_midnight_counts_but_not_the_way_back_from_a_spike():
    rng = np.random.default_rng(0)
    # The level wanders far more than it jumps, but stays near the usual around these days.
    level = np.sin(np.arange(200 * 24) * np.pi / (5 * 24)) + rng.normal(0, 0.02, 200 * 24)
    level[40 * 24 : 41 * 24] += np.linspace(0.6, 0, 24)
    level[60 * 24 - 1] += 3
    curves = pd.DataFrame(level.reshape(200, 24), pd.date_range("2024", periods=200))
    detector = rpd.MultiViewDetector(["pattern", "calendar"])
    assert set(np.argsort(detector.fit_score(curves).to_numpy())[:2]) == {40, 59}


def test_the_surprise_of_a_stuck_run_against_a_loop():
    rng = np.random.default_rng(0)
    repeats = rng.choice([0, 1, np.nan], (50, 2, 12), p=[0.3, 0.6, 0.1])
    earlier, blank = rng.integers(4, size=(50, 2)), np.zeros(repeats.shape)
    readings = Readings(blank, blank, repeats, earlier, blank, blank, blank + 0.1)
    found, each = StuckMeasure(12)._by_point(readings), -np.log(0.12 / 1.02) / 8
    for place in np.ndindex(50, 2):
        run, carried = 0, earlier[place]
        for t, repeat in enumerate(repeats[place]):
            run, carried = (0, 0) if repeat == 0 else (run, carried)
            run += (repeat == 1) * (1 + (t < carried))
            assert found[place][t] == pytest.approx(run * each)


def test_a_channel_is_judged_by_its_own_noise():
    both = xr.concat([cube(1, noise=0.02), cube(1, seed=1, noise=0.4)], "sensor")
    both[0, 0, 33, 14] *= 1.3
    assert rpd.MultiViewDetector(channel="sensor").fit_score(both)[0].argmin("date") == 33


@pytest.mark.parametrize("dated", [True, False])
def test_the_value_of_a_filled_point_changes_nothing(dated, scheduler):
    curves = cube() if dated else cube().drop_vars("date")
    filled = np.random.default_rng(1).random(curves.shape) < 0.04
    detector = rpd.MultiViewDetector()
    scores = detector.fit_score(with_readings(curves, filled))
    wild = with_readings(curves.where(~filled, 1e6), filled).chunk(date=31, t=10)
    xr.testing.assert_identical(detector.fit_score(wild).compute(), scores)
    assert not detector.explain(wild).contribution.to_numpy()[filled].any()


def test_gaps_raise_no_flags_and_hide_no_spike():
    curves, filled = cube(10), np.zeros((10, 84, 24), bool)
    filled[:, 60:, 12:17] = True  # The day's peak.
    curves[3, 70, 4] += 3
    detector = rpd.MultiViewDetector().fit(curves[:, :60])
    gappy = rpd.ingest(curves.where(~filled), missing="interpolate")
    whole, found = (detector.predict(x).to_numpy().reshape(10, 84)[:, 60:] for x in (curves, gappy))
    assert found[3, 10] == -1
    assert (found == -1).sum() <= (whole == -1).sum()
    ax = rpd.plot.outlier(gappy, detector, 3 * 84 + 70, ax=Figure().subplots())
    assert np.flatnonzero(np.isnan(ax.lines[1].get_ydata())).tolist() == [12, 13, 14, 15, 16]
    again = rpd.ingest(gappy, missing="interpolate")
    np.testing.assert_array_equal(again.readings, gappy.readings)


@pytest.mark.parametrize("fault", ["dead", "nearly dead", "clock"])
def test_the_past_of_one_id_does_not_excuse_another(fault):
    curves, rng = cube(8, 100, noise=0.3), np.random.default_rng(2)
    change = {
        "dead": lambda x: 0 * x,
        "nearly dead": lambda x: rng.uniform(0, 0.01, x.shape),
        "clock": lambda x: np.roll(x, 10, axis=-1),
    }[fault]
    curves[0, 99] = change(curves[0, 99].data)
    views = {"views": "shape", "holidays": "US"}  # Which makes the dates count.
    alone = rpd.MultiViewDetector(**views).fit(curves[:, :99])
    curves[7, 20:38] = change(curves[7, 20:38].data)
    beside = rpd.MultiViewDetector(**views).fit(curves[:, :99])
    before, after = (np.log(1 / d.score_samples(curves)[0, 99] - 1) for d in (alone, beside))
    assert after > 0.85 * before
    assert rpd.MultiViewDetector().fit(curves[:, :99]).predict(curves)[0, 99] == -1


@pytest.mark.parametrize("weekdays", [[1], [0, 2, 4]])
def test_a_weekly_routine_is_usual_and_its_absence_is_not(weekdays, tmp_path):
    curves = cube(3, 160)
    routine = np.flatnonzero(np.isin(np.arange(160) % 7, weekdays))
    skipped, stray = routine[-1], 150  # The second is a Thursday.
    curves[0, [*routine[:-1], stray], 1:3] += 3
    rpd.MultiViewDetector().fit(curves[:, :140]).save(tmp_path / "model")
    detector = rpd.load_model(tmp_path / "model")
    flagged = detector.predict(curves)[0].to_numpy() == -1
    assert flagged[[skipped, stray]].all()
    assert flagged[routine[:-1]].mean() < 0.06
    assert detector.explain(curves).expected[0, routine[-2], 1] == pytest.approx(4, rel=0.1)


def test_a_day_on_which_an_id_is_always_shut_is_idle():
    curves = cube(2)
    curves[0, ::7] = 0
    assert (rpd.MultiViewDetector().fit_score(curves)[0, ::7] == 0.5).all()


def test_ids_under_another_name_are_named_or_warned_of():
    curves = cube(days=30) * np.array([1, 10, 100, 1000])[:, None, None]
    renamed = curves.rename(id="meter")
    with pytest.warns(rpd.InputWarning, match=r"dates are ignored.*'meter'.* id="):
        rpd.MultiViewDetector().fit(renamed)
    with warnings.catch_warnings(action="error"):
        scores = rpd.MultiViewDetector(id="meter").fit_score(renamed)
    np.testing.assert_array_equal(scores, rpd.MultiViewDetector().fit_score(curves))
    with pytest.raises(rpd.InputError, match=r"no coordinate 'metre'.*meter"):
        rpd.MultiViewDetector(id="metre").fit(renamed)
    with pytest.warns(rpd.InputWarning, match="id='meter' is ignored"):
        rpd.MultiViewDetector(id="meter").fit(cube(20, 2).rename(id="meter"))


def test_holidays_count_with_any_view_or_get_a_warning():
    curves = cube(1, 200)
    curves[0, (np.arange(200) % 7 > 4) | (np.arange(200) == 185)] /= 3  # And on 4 July.
    assert flags(curves, views=["level", "calendar"])[0, 185]
    assert not flags(curves, views="level", holidays="US")[0, 185]
    assert rpd.MultiViewDetector("level", holidays="US").fit(curves).predict(curves / 3)[0, 9] == -1
    with pytest.warns(rpd.InputWarning, match=r"holidays is ignored.*no dates"):
        rpd.MultiViewDetector(holidays="US").fit(curves.drop_vars("date"))


@pytest.mark.parametrize("frequency", ["W-MON", "MS", "YS"])
def test_weeks_months_and_years_have_no_kind_of_day(frequency):
    curves, dates = cube(2, 40), pd.date_range("1980", periods=40, freq=frequency)
    detector = rpd.MultiViewDetector()
    one, other = (
        detector.fit_score(curves.assign_coords(date=dates + pd.Timedelta(days=shift)))
        for shift in (0, 5)
    )
    np.testing.assert_array_equal(one, other)
    assert "calendar" in detector.views_


@pytest.mark.parametrize("stray", ["2024-04-20", "2042-01-06"])
def test_a_mistyped_date_does_not_let_later_days_look_ahead(stray):
    curves = cube(days=100).stack(curve=("id", "date")).reset_index("curve").T
    day, dates = np.tile(np.arange(100), 4), curves.date.to_numpy().copy()
    dates[5] = np.datetime64(stray)
    curves = curves.assign_coords(date=("curve", dates))
    detector = rpd.MultiViewDetector().fit(curves[day < 70])
    early = detector.score_samples(curves[day < 80])[day[day < 80] >= 70]
    np.testing.assert_array_equal(early, detector.score_samples(curves)[(day >= 70) & (day < 80)])


def test_an_expected_zero_is_exactly_zero():
    curves = (13 * cube()).round()
    curves[:, :, :7] = 0
    assert not rpd.MultiViewDetector().fit(curves).explain(curves).expected[:, :, :7].any()


def test_series_with_leftover_row_numbers_get_a_warning():
    table = pd.Series(np.random.default_rng(0).normal(size=30))
    series = [table[table > low] for low in (-3, -1, -0.8, -0.6)]
    with pytest.warns(rpd.InputWarning, match="leftover row numbers"):
        rpd.depth(series, n_directions=10)
    with warnings.catch_warnings(record=True, action="always") as caught:
        rpd.depth([each.rename_axis("minute") for each in series], n_directions=10)
    assert not any("row numbers" in str(each.message) for each in caught)
