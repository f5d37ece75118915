import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hourly_fleet import HOURS, as_curves, date, loads

import rpd_dask as rpd
from rpd_dask._kernels.short_rows import nan_medians
from rpd_dask._outliers.incidents import config
from rpd_dask._outliers.incidents.features import describe_days

RNG = np.random.default_rng(0)


def incidents(values, history=70, **options):
    curves = as_curves(values)
    detector = rpd.MultiViewDetector(**options).fit(curves[curves.date < date(history)])
    return detector.incidents(curves)


def lasting(table):
    """Without the single days that plain noise gives now and then."""
    is_single = (table.kind == "odd day") & ~(table.closed - table.opened > pd.Timedelta(days=2))
    return table[~is_single]


FAULTS = {
    "lower": lambda x: 0.6 * x,
    "higher": lambda x: 1.5 * x,
    "base load": lambda x: x + 1.5,
    "time shift": lambda x: np.roll(x, 3, axis=1),
    "dead": lambda x: 0 * x,
    "stuck": lambda x: 0 * x + 4,
    "repeated": lambda x: 0 * x + loads()[2, 89],
    "silent": lambda x: np.nan * x,
    "reversed": lambda x: -x,
    "noise": lambda x: x * np.where(HOURS % 2, 1.3, 0.7),
}


@pytest.mark.parametrize("meters", [8, 1])
@pytest.mark.parametrize("kind", FAULTS)
def test_a_fault_is_one_incident_from_its_start_to_its_end(kind, meters):
    sound = loads()[2:3] if meters == 1 else loads()
    values, own = sound.copy(), 0 if meters == 1 else 2
    values[own, 90:120] = FAULTS[kind](values[own, 90:120])
    (found,) = lasting(incidents(values)).itertuples()
    assert (found.id, found.kind, found.start) == (f"M{own}", kind, date(90))
    assert date(90) <= found.opened <= date(94)
    assert date(120) <= found.closed <= date(124)
    assert "31 March 2024" in found.reason
    assert found.excess == pytest.approx(
        (values - sound).sum(), abs=0.04 * sound[own, 90:120].sum(), nan_ok=True
    )


def test_the_reason_has_the_size_in_the_unit_of_the_data():
    values = loads()
    values[1, 100:] += 0.8
    (found,) = lasting(incidents(values)).itertuples()
    pattern = (
        r"The base load has been 0\.[78]\d* kWh an hour higher since 10 April 2024: [78]\d\d .*"
    )
    assert pd.Series(found.reason).str.fullmatch(pattern).item()
    assert pd.isna(found.closed)


def test_a_small_fault_adds_up_and_is_never_learned():
    values = loads(days=500) * np.random.default_rng(1).lognormal(0, 0.05, (8, 500, 1))
    values[3, 100:] *= 1.25
    curves = as_curves(values)
    detector = rpd.MultiViewDetector().fit(curves[curves.date < date(90)])
    assert (
        detector.predict(curves)[(curves.id == "M3") & (curves.date > date(99))] == -1
    ).mean() < 0.5
    (found,) = lasting(detector.incidents(curves)).itertuples()
    assert (found.id, found.kind, pd.isna(found.closed)) == ("M3", "higher", True)
    assert found.excess == pytest.approx(values[3, 100:].sum() / 5, rel=0.15)


@pytest.mark.parametrize("meters", [1, 8])
@pytest.mark.parametrize("phase", [0, 0.25])
def test_seasons_are_no_incidents(meters, phase):
    season = 1 + 0.35 * np.cos(2 * np.pi * (np.arange(600) / 365 + phase))
    assert lasting(incidents(loads(meters, 600) * season[:, None], 120)).empty


def test_peers_explain_weather_and_a_holiday_but_not_a_fault_among_them():
    values = loads(12)
    values[:, 100:115] *= 1.3
    values[:, 122] = loads(12, seed=1)[:, 6]
    values[4, 102:] *= 0.7
    assert incidents(values).query("start >= @date(100)")[["id", "kind"]].values.tolist() == [
        ["M4", "lower"]
    ]


def test_ids_that_have_nothing_in_common_with_the_rest_ignore_its_weather():
    weather = np.exp(0.15 * np.sin(np.arange(300) / 4))
    weather[260:] *= 1.35
    values = loads(12, 300)
    values[:9] *= weather[:, None]
    assert lasting(incidents(values, 200)).query("opened > @date(200)").empty


@pytest.mark.parametrize("kind", ["dead", "silent", "lower"])
def test_a_fault_of_most_ids_is_one_incident_and_the_one_that_outlasts_it_another(kind):
    values = loads(12)
    values[:9, 100:110] = FAULTS[kind](values[:9, 100:110]) * 0.8
    values[0, 110:] = FAULTS[kind](values[0, 110:]) * 0.8
    last, fleet = lasting(incidents(values)).itertuples()
    assert (fleet.id, fleet.kind, fleet.start) == (None, kind, date(100))
    assert fleet.ids == tuple(f"M{i}" for i in range(9))
    assert fleet.reason.endswith(", ".join(fleet.ids))
    assert date(110) <= fleet.closed <= date(113)
    assert (last.id, last.start, last.opened) == ("M0", date(100), fleet.closed)


def test_an_odd_day_is_an_incident_and_so_is_a_run_of_them():
    values = loads()
    values[0, 80, 3], values[5, 100:103, 2] = 30, 90
    found = incidents(values).set_index("id")
    assert found.loc[["M0", "M5"], ["kind", "opened", "closed"]].values.tolist() == [
        ["odd day", date(80), date(81)],
        ["odd day", date(100), date(103)],
    ]
    assert found.reason["M0"].startswith("On 21 March 2024, it read 30 kWh at 03:00, where 1")


def test_a_change_that_is_small_beside_the_level_but_not_beside_the_swing():
    values = 230 + loads(1)
    values[0, 100:] -= 2
    (found,) = lasting(incidents(values)).itertuples()
    assert (found.start, pd.isna(found.closed)) == (date(100), True)


def test_negative_readings_have_one_direction():
    values = -loads()
    values[2, 100:] /= 2
    (found,) = lasting(incidents(values)).itertuples()
    assert (found.kind, found.excess > 0, "lower" in found.reason) == ("higher", True, False)


@pytest.mark.parametrize("end", [104, 110])
def test_a_meter_that_dies_at_noon_has_one_incident(end):
    values = loads()
    values[1].reshape(-1)[100 * 24 + 12 : end * 24 + 12] = 0
    (found,) = incidents(values).query("id == 'M1'").itertuples()
    assert (found.kind, found.opened, found.closed) == ("dead", date(100), date(end))


@pytest.mark.parametrize("kind", ["dead", "repeated", "lower"])
def test_absent_days_do_not_end_a_fault(kind):
    values = loads()
    values[2, 90:] = FAULTS[kind](values[2, 90:])
    values[2, 100:110] = np.nan
    (found,) = lasting(incidents(values)).query("kind != 'silent'").itertuples()
    assert (found.kind, found.start, pd.isna(found.closed)) == (kind, date(90), True)


def test_regular_absences_zeros_and_schedules_are_usual():
    values = loads()
    values[0, 6::7], values[1, 5::7], values[1, 6::7] = np.nan, 0, 0
    values[2] = values[2, 0]
    values[3, :30], values[4] = np.nan, 0
    assert lasting(incidents(values)).query("opened > @date(20)").empty


def test_open_incidents_come_first_and_then_the_larger_excess():
    values = loads()
    values[0, 120:] *= 1.5
    values[7, 120:] *= 1.5
    values[6, 80:115] = 0
    found = lasting(incidents(values))
    assert found.id.tolist() == ["M7", "M0", "M6"]
    assert found.severity.is_monotonic_decreasing


def faulty():
    values = loads(9, 130)
    values[0, 80:] *= 0.6
    values[1, 95:105], values[2, 111:], values[3, 88, 5] = 0, np.nan, 99
    values[4:, 100] = np.nan
    return as_curves(values)


def test_nothing_depends_on_later_days():
    curves = faulty()
    detector, columns = (
        rpd.MultiViewDetector().fit(curves[curves.date < date(70)]),
        ["id", "opened", "closed"],
    )
    whole = detector.incidents(curves)[columns]
    for cut in map(date, (82, 88, 100, 104, 112)):
        known = whole[whole.opened <= cut].assign(closed=lambda x: x.closed.where(x.closed <= cut))  # noqa: B023
        found = detector.incidents(curves[curves.date <= cut])[columns]
        assert sorted(map(str, found.values.tolist())) == sorted(map(str, known.values.tolist()))


def test_any_chunks_order_and_parts_give_the_same(scheduler, monkeypatch, tmp_path):
    curves = faulty()
    rpd.MultiViewDetector().fit(curves[curves.date < date(70)]).save(tmp_path / "model")
    detector = rpd.load_model(tmp_path / "model")
    expected = detector.incidents(curves)
    assert {"lower", "dead", "silent", "odd day"} <= set(expected.kind)
    monkeypatch.setattr(config, "ROWS_PER_PART", 300)
    with dask.config.set({"rpd.memory-budget": "100kB"}):
        found = detector.incidents(curves[RNG.permutation(len(curves))].chunk(curve=170))
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
    later = detector.incidents(curves[curves.date >= date(70)])
    pd.testing.assert_frame_equal(
        later, expected[~(expected.closed <= date(70))].reset_index(drop=True)
    )


def test_a_fine_grid_channels_and_a_bare_series():
    values = loads(1)[0].repeat(4, axis=1) * RNG.lognormal(0, 0.05, (2, 140, 96))
    values[1, 100:] *= 0.5
    coords = {"date": pd.date_range(date(0), periods=140), "phase": ["L1", "L2"]}
    curves = xr.DataArray(values, coords, ("phase", "date", "t"))
    detector = rpd.MultiViewDetector(channel="phase").fit(curves[:, :70])
    (found,) = lasting(detector.incidents(curves)).itertuples()
    assert (found.id, found.kind) == (None, "lower")
    assert found.reason.startswith("The level of L2 has been")
    assert found.excess == pytest.approx(-values[1, 100:].sum(), rel=0.1)


def test_no_incident_gives_an_empty_table_and_undated_curves_an_error():
    curves = as_curves(loads(2, 30))
    found = rpd.MultiViewDetector(threshold=0).fit(curves).incidents(curves)
    assert found.empty
    assert list(found)[:8] == [
        "id",
        "kind",
        "start",
        "opened",
        "closed",
        "excess",
        "severity",
        "reason",
    ]
    with pytest.raises(rpd.InputError, match="one curve a day"):
        rpd.MultiViewDetector().fit(curves.data).incidents(curves.data)


def test_medians_and_digests():
    values = np.where(RNG.random((200, 9)) < 0.5, np.nan, RNG.normal(size=(200, 9)))
    frame = pd.DataFrame(values)
    np.testing.assert_allclose(
        nan_medians(values, 3), frame.median(axis=1).where(frame.count(axis=1) > 2)
    )
    counts = np.unique(RNG.integers(2, size=(5000, 24)), axis=0).astype(float)
    digests = describe_days(np.vstack([counts, counts]), 1)[1].reshape(2, -1)
    np.testing.assert_array_equal(*digests)
    assert pd.Series(digests[0]).dropna().is_unique


def test_a_dead_meter_never_becomes_its_own_baseline():
    values = loads(4, 300)
    values[0, 150:] = 0
    curves = as_curves(values)
    dead = (curves.id == "M0") & (curves.date >= date(150))
    for history in (140, 300):
        detector = rpd.MultiViewDetector().fit(curves[curves.date < date(history)])
        assert (detector.predict(curves)[dead] == -1).all()
        assert detector.explain(curves).expected[dead].min() > 0.8


def test_a_new_id_is_judged_by_its_own_first_days_alone():
    values = loads(6, 120)
    values[0, :70], values[0, 84:] = np.nan, 0
    curves = as_curves(values)
    detector = rpd.MultiViewDetector().fit(curves[curves.date < date(70)])
    whole = detector.score_samples(curves)
    assert (whole[(curves.id == "M0") & (curves.date >= date(84))] < detector.threshold_).all()
    for day in (71, 78, 86):
        known = curves.date <= date(day)
        np.testing.assert_array_equal(detector.score_samples(curves[known]), whole[known])
