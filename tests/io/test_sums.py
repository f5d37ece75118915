"""Sums of a meter's readings make no false outlier, and those of an event log lose no row."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from exports import warned

import rpd_dask as rpd

SUM = {"time": "time", "value": "kwh", "agg": "sum"}


def meter(pace="15min", days=3, start="2023-05-08", seed=0, **zone):
    times = pd.date_range(
        start, periods=days * (pd.Timedelta("1D") // pd.Timedelta(pace)), freq=pace, **zone
    )
    return pd.DataFrame(
        {"time": times, "kwh": np.random.default_rng(seed).integers(100, 200, len(times)) / 8}
    )


def hourly(table):
    return (
        table.kwh.groupby([table.time.dt.date, table.time.dt.hour])
        .sum()
        .unstack()
        .to_numpy(copy=True)
    )


def in_pieces(table, cuts, store, **options):
    for start, stop in zip([0, *cuts], [*cuts, len(table)], strict=True):
        curves = rpd.ingest(table[start:stop], store, append=True, **options)
    return curves


def test_a_step_that_lacks_readings_is_scaled_up_and_marked(tmp_path):
    table = meter().drop([145, 146, 147])
    expected = hourly(table)
    np.testing.assert_array_equal(rpd.ingest(table, missing="zero", **SUM), expected)
    expected[1, 12] *= 4
    curves = rpd.ingest(table, tmp_path / "store", **SUM)
    np.testing.assert_array_equal(curves, expected)
    assert (curves.gaps.to_numpy().tolist(), curves.attrs["curves"]["filled"]) == ([0, 1, 0], 1)
    assert "scaled up" in warned(curves)
    assert len(rpd.ingest(table, missing="drop", **SUM)) == 2
    with pytest.raises(rpd.InputError, match="too few readings at point 12"):
        rpd.ingest(table, missing="error", **SUM)


@pytest.mark.parametrize("missing", ["interpolate", "drop"])
def test_late_readings_complete_a_partial_step(missing, tmp_path):
    table = meter()
    late = table.iloc[np.r_[:145, 147:288, 145:147]]
    curves = in_pieces(late, [101, 286], tmp_path / "store", missing=missing, overlap="add", **SUM)
    np.testing.assert_allclose(curves.sortby("date"), hourly(table), rtol=1e-14)
    assert curves.gaps.sum() == 0


@pytest.mark.parametrize("pace", ["1h", "15min"])
@pytest.mark.parametrize("bare", [False, True])
def test_the_doubled_hour_is_averaged(pace, bare):
    table = meter(pace, start="2023-10-28", tz="Europe/Prague")[: -23 * (1 if pace == "1h" else 4)]
    table = table[table.time.dt.day < 30]
    expected = hourly(table)
    given = table.assign(time=table.time.dt.tz_localize(None)) if bare else table
    np.testing.assert_array_equal(rpd.ingest(given, duplicates="keep", **SUM), expected)
    expected[1, 2] /= 2
    np.testing.assert_array_equal(rpd.ingest(given, **SUM), expected)


@pytest.mark.parametrize("pace", ["1h", "30min"])
def test_a_repeated_row_counts_once(pace):
    table = meter(pace)
    twice = pd.concat([table, table[20:40]])
    curves = rpd.ingest(twice, **SUM)
    np.testing.assert_array_equal(curves, hourly(table))
    assert (curves.input["duplicates_dropped"], "--duplicates keep" in warned(curves)) == (20, True)
    np.testing.assert_array_equal(rpd.ingest(twice, duplicates="keep", **SUM), hourly(twice))
    thrice = rpd.ingest(pd.concat([table] * 3), duplicates="drop", **SUM)
    np.testing.assert_array_equal(thrice, hourly(table))
    assert not warned(thrice)


def test_two_meters_without_ids_are_added_even_where_they_agree():
    both = pd.concat([meter(start="2023-10-28", seed=seed) for seed in (0, 1)])
    assert both.duplicated().any()
    np.testing.assert_array_equal(rpd.ingest(both, **SUM), hourly(both))


@pytest.mark.parametrize("resolution", ["1s", "15min", "30min", "1h"])
@pytest.mark.parametrize("an_hour", [0.5, 1, 2, 30])
def test_every_row_of_an_event_log_counts(an_hour, resolution):
    rng, days = np.random.default_rng(0), 200
    seconds = rng.integers(days * 86_400, size=int(an_hour * 24 * days))
    times = (pd.Timestamp("2023-09-01") + pd.to_timedelta(seconds, "s")).floor(resolution)
    sales = pd.DataFrame({"time": times, "kwh": rng.choice([2.5, 4.0], len(times))})
    curves, expected = rpd.ingest(sales, **SUM).to_numpy(), hourly(sales)
    np.testing.assert_array_equal(curves[~np.isnan(expected)], expected[~np.isnan(expected)])


@pytest.mark.parametrize("pace", ["1h", "15min"])
@pytest.mark.parametrize("ending", [False, True])
def test_stamps_that_are_seconds_off_keep_their_step(pace, ending, tmp_path):
    table = meter(pace)
    off = pd.to_timedelta(np.random.default_rng(1).integers(-5, 6, len(table)), "s")
    unsteady = table.assign(time=table.time + off + int(ending) * pd.Timedelta(pace))
    cuts = range(len(table) - 4, len(table))  # Too few stamps to tell: the store remembers.
    curves = in_pieces(unsteady, cuts, tmp_path / "store", hour_ending=ending, **SUM)
    np.testing.assert_allclose(curves, hourly(table), rtol=1e-14)


def test_the_last_second_of_a_step_stays_in_it():
    table = meter("1h")
    curves = rpd.ingest(table.assign(time=table.time + pd.Timedelta("59min59s")), **SUM)
    np.testing.assert_array_equal(curves, hourly(table))


def register_of(table, pace):
    times = pd.date_range(table.time[0], periods=len(table) + 1, freq=pace)
    return pd.DataFrame({"time": times, "kwh": 10_000 + np.cumsum([0, *table.kwh])})


@pytest.mark.parametrize("pace", ["1h", "15min"])
def test_a_register_gives_the_amount_of_each_step_however_it_arrives(pace, tmp_path):
    table = meter(pace)
    register, options = register_of(table, pace), {"time": "time", "value": "kwh"}
    assert "--cumulative" in warned(rpd.ingest(register, **options))
    shuffled = register.sample(frac=1, random_state=0)
    np.testing.assert_array_equal(rpd.ingest(shuffled, cumulative=True, **options), hourly(table))
    in_pieces(register, [24, 26, 27, 48], tmp_path / "store", cumulative=True, **options)
    again = rpd.ingest(register[20:60], tmp_path / "store", append=True)
    np.testing.assert_array_equal(again, hourly(table))


def test_a_register_that_is_read_at_odd_times_is_interpolated():
    minutes = np.cumsum(np.random.default_rng(0).integers(3, 20, 400)) - 30
    register = pd.DataFrame({"time": pd.Timestamp("2023-05-08") + pd.to_timedelta(minutes, "min")})
    register = register.assign(a=2.0 * minutes + 100, b=(minutes + 30.0) ** 2)
    curves = rpd.ingest(register, time="time", value=["a", "b"], cumulative=True)
    np.testing.assert_allclose(curves[:2, 0], 120)
    levels = np.interp(np.arange(49) * 60, minutes, register.b)
    np.testing.assert_allclose(curves[:2, 1], np.diff(levels).reshape(2, 24))


@pytest.mark.parametrize(
    ("change", "gaps"),
    [
        (lambda kwh: kwh.where(kwh.index < 30, kwh - kwh[30]), [29]),
        (lambda kwh: kwh.where(~kwh.index.isin([30, 31]), 0), [29, 30, 31]),
        (lambda kwh: kwh.where(kwh.index != 30), [29, 30]),
    ],
    ids=["reset", "false zeros", "silence"],
)
def test_what_a_register_cannot_tell_is_a_gap(change, gaps, tmp_path):
    table = meter("1h")
    register = register_of(table, "1h")
    curves = rpd.ingest(
        register.assign(kwh=change(register.kwh)), tmp_path / "s", cumulative=True, **SUM
    )
    readings = xr.open_zarr(tmp_path / "s").readings.to_numpy().ravel()
    assert np.flatnonzero(readings == 0).tolist() == gaps
    np.testing.assert_array_equal(curves.to_numpy().ravel()[readings > 0], table.kwh[readings > 0])
    assert 12 < curves.min() < curves.max() < 25


@pytest.mark.parametrize("slower", ["30min", "1h"])
def test_a_meter_that_changes_its_pace_lacks_nothing(slower):
    before, after = meter(slower), meter()
    change = pd.Timestamp("2023-05-09 08:00")
    table = pd.concat([before[before.time < change], after[after.time >= change]])
    np.testing.assert_array_equal(rpd.ingest(table, **SUM), hourly(table))


def test_two_values_at_one_time_get_a_warning():
    table = meter()
    assert "two different values" in warned(
        rpd.ingest(pd.concat([table, table[5:6].assign(kwh=1)]), **SUM)
    )


def test_23_59_beside_round_times_ends_the_day():
    table = meter()
    ends = (table.time + pd.Timedelta("15min")).clip(
        upper=table.time.dt.floor("D") + pd.Timedelta("1439min")
    )
    np.testing.assert_array_equal(rpd.ingest(table.assign(time=ends), **SUM), hourly(table))
