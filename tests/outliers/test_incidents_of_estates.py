"""What an estate has and a tidy fleet lacks: seasons, closures, routines, and faults on faults."""

import numpy as np
import pandas as pd
import pytest
from hourly_fleet import as_curves, date, loads

import rpd_dask as rpd


def incidents(values, history=70, units="kWh"):
    curves = as_curves(values).assign_attrs(units=units)
    return rpd.MultiViewDetector().fit(curves[curves.date < date(history)]).incidents(curves)


def since(table, day):
    return table[(table.opened >= date(day)) & (table.kind != "odd day")]


def test_the_closest_peers_explain_a_change_that_most_ids_do_not_make():
    values = loads(16, 330)
    halls = np.where(np.arange(330) // 40 % 2, 0.6, 1.0)
    halls[290:] = 1.5  # As never before.
    values[:6] *= halls[:, None]
    values[10, 290:] *= 1.5
    assert since(incidents(values, 200), 250).id.tolist() == ["M10"]


def test_last_year_explains_a_vacation_but_not_one_at_another_time():
    values = loads(6, 620)
    values[:2, 200:240] *= 0.5
    values[0, 200 + 371 : 240 + 371] *= 0.5
    values[1, 450:490] *= 0.5
    found = since(incidents(values, 400), 400)
    assert found[["id", "kind", "start"]].values.tolist() == [["M1", "lower", date(450)]]


def test_a_summer_at_zero_is_a_dead_meter_only_the_first_time():
    values = loads(6, 640)
    values[0, 150:250] = values[0, 150 + 360 : 250 + 360] = 0
    found = since(incidents(values), 0)
    assert found[["id", "kind", "start"]].values.tolist() == [["M0", "dead", date(150)]]


def test_a_monthly_test_becomes_a_routine():
    values = loads(4, 400)
    values[0, 10::30, 1:5] *= 6
    found = incidents(values).query("id == 'M0'")
    assert 1 <= len(found) <= 3  # Of 13. The first on a weekend stands out more.


def test_a_return_to_an_earlier_normal_is_no_waste():
    values = loads(8, 330)
    values[0, 120:260] *= 0.4
    curves = as_curves(values)
    found = since(rpd.MultiViewDetector().fit(curves[:560]).incidents(curves), 0)
    assert found[["kind", "start"]].values.tolist() == [["lower", date(120)]]
    assert date(260) <= found.closed.item() <= date(264)


def test_a_rise_in_summer_does_not_pass_for_a_return_to_winter():
    values = loads(8, 240) * (1 + 0.3 * np.cos(np.arange(240) / 58))[:, None]
    values[0, 200:] *= 1.7
    assert since(incidents(values), 0)[["id", "kind"]].values.tolist() == [["M0", "higher"]]


def test_a_slow_rise_is_found_against_last_year_and_the_peers():
    days = np.arange(640)
    values = loads(8, 640) * (1 + 0.3 * np.cos(2 * np.pi * days / 365))[:, None]
    values[0] *= 2 ** ((days - 400).clip(0) / 365)[:, None]
    (found,) = since(incidents(values, 380), 380).itertuples()
    assert (found.id, found.kind, pd.isna(found.closed)) == ("M0", "higher", True)
    assert found.opened < date(400 + 213)  # By when it is half as high again.
    assert "than a year earlier" in found.reason
    assert found.excess > 0


def test_a_fault_on_top_of_another_is_an_incident_and_no_excess_counts_twice():
    sound = loads(8, 220)
    values = sound.copy()
    values[0, 100:] *= 1.5
    values[0, 170:] *= 2
    found = since(incidents(values), 0).sort_values("start")
    assert found.start.tolist() == [date(100), date(170)]
    assert found.closed.isna().all()
    assert found.excess.sum() == pytest.approx((values - sound).sum(), rel=0.1)
    assert "worse" not in " ".join(found.reason)


@pytest.mark.parametrize("later", [16, 30, 45])
def test_another_kind_of_fault_soon_after_the_first_is_an_incident(later):
    values = loads(8, 200)
    values[0, 100:] = np.roll(values[0, 100:], 3, axis=1)
    values[0, 100 + later :] *= 1.6
    found = since(incidents(values), 0).sort_values("start")
    assert found.kind.tolist() == ["time shift", "higher"]
    assert found.start.tolist() == [date(100), date(100 + later)]
    assert found.closed.isna().all()


@pytest.mark.parametrize("fault", [lambda x: x + 2, lambda x: 0 * x])
@pytest.mark.parametrize("pause", [14, 21, 35])
def test_a_fault_that_comes_back_has_its_whole_excess(fault, pause):
    sound = loads(8, 190)
    values = sound.copy()
    for days in (slice(80, 102), slice(102 + pause, None)):
        values[0, days] = fault(values[0, days])
    (again,) = since(incidents(values), 105).itertuples()
    assert again.excess == pytest.approx((values - sound)[0, 102:].sum(), rel=0.1)


def test_ids_that_share_a_fault_do_not_come_to_excuse_each_other():
    values = loads(12, 180)
    for i in range(4):
        values[i, 80 + 3 * i :] += i + 1
    found = since(incidents(values), 0)
    assert sorted(found.id[found.closed.isna()]) == ["M0", "M1", "M2", "M3"]


def test_a_growing_leak_is_one_incident():
    values = loads(8, 260)
    values[0, 100:] += np.minimum(np.arange(160) / 20, 3)[:, None]
    (found,) = since(incidents(values), 0).itertuples()
    assert "grew much worse" in found.reason


@pytest.mark.parametrize("factor", [0.6, 1.5])
def test_one_fault_is_one_incident_for_over_a_year(factor):
    values = loads(8, 600) * np.random.default_rng(1).lognormal(0, 0.06, (8, 600, 1))
    values[3, 130:] *= factor
    (found,) = since(incidents(values), 0).itertuples()
    assert (found.id, pd.isna(found.closed)) == ("M3", True)


def test_silence_after_an_odd_day_is_an_incident_of_its_own():
    values = loads(8, 112)
    values[0, 100:102, 2:5] *= 9
    values[0, 102:] = np.nan
    found = incidents(values).query("id == 'M0'")
    assert found[["kind", "start"]].values.tolist() == [
        ["silent", date(102)],
        ["odd day", date(100)],
    ]


def test_a_fall_that_is_smaller_than_the_peers_is_not_called_a_rise():
    values = loads(12, 230) * np.random.default_rng(1).lognormal(0, 0.05, (230, 1))
    values[1:, 200:] *= 0.75
    values[0, 200:] *= 0.95
    assert not incidents(values).reason.str.contains("higher").any()


@pytest.mark.parametrize(
    ("units", "words", "hours"),
    [("kWh", "kWh less than expected so far", 1), ("kW", "kWh less than expected so far", 1)]
    + [(units, f"{units} less than expected, on average", 240) for units in ("l/s", "V")],
)
def test_an_excess_is_a_total_only_where_that_means_something(units, words, hours):
    values = loads(4, 100)
    lost = values[3, 90:].sum()
    values[3, 90:] = 0
    (found,) = since(incidents(values, units=units), 0).itertuples()
    assert found.reason.endswith(words)
    assert found.excess == pytest.approx(-lost / hours, rel=0.05)


def test_a_few_meters_that_fail_on_one_day_are_one_incident_with_its_size():
    values = loads(40, 100)
    lost = values[:5, 95:].sum()
    values[:5, 95:] = 0
    (found,) = since(incidents(values), 0).itertuples()
    assert found.excess == pytest.approx(-lost, rel=0.05)
    assert found.reason.startswith(
        f"5 of 40 ids went to 0 on 5 April 2024, with {-found.excess:,.0f} kWh less"
    )


def test_one_wild_reading_flags_only_its_own_day():
    values = loads(6, 110)
    values[2, 70, 5] = 65535
    curves = as_curves(values)
    flagged = curves[rpd.MultiViewDetector().fit(curves[:420]).predict(curves) == -1]
    days = flagged.date[(flagged.id == "M2") & (flagged.date >= date(70))]
    assert days[0] == date(70)
    assert len(days) <= 2
