"""Registers and logs of changes, whose steps depend on the readings around them."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from exports import warned

import rpd_dask as rpd
from rpd_dask._io.location import Location
from rpd_dask._io.resample import intervals
from rpd_dask._io.store.format import verify

START = pd.Timestamp("2024-01-08")
PLAIN = {"time": "time", "value": "kwh"}
REGISTER = PLAIN | {"cumulative": True}
USE = np.random.default_rng(0).integers(4, 12, 240) / 8


def register(use=USE, start=42_000, pace="h"):
    times = pd.date_range(START, periods=len(use) + 1, freq=pace)
    return pd.DataFrame({"time": times, "kwh": start + np.cumsum([0, *use])})


def changed(table, rows, by=0, to=None):
    kwh = table.kwh.to_numpy(copy=True)
    kwh[rows] = kwh[rows] + by if to is None else to
    return table.assign(kwh=kwh)


def gaps_of(curves):
    return np.flatnonzero(curves.readings.to_numpy().ravel() == 0).tolist()


@pytest.mark.parametrize(
    ("table", "gaps"),
    [
        (changed(register(), [50], to=2147483.647), [49, 50]),
        (changed(register(), [50, 51, 70], to=999_999), [49, 50, 51, 69, 70]),
        (changed(register(), [50], by=6), [49, 50]),
        (changed(register(), np.s_[50:54], by=-15_000), range(49, 54)),
        (changed(register(), np.s_[50:90], to=0), range(49, 90)),
        (changed(register(), [50, 53], to=0), [49, 50, 52, 53]),
        (changed(register(start=3), [50, 51], to=0), [49, 50, 51]),
    ],
)
def test_a_glitch_is_a_gap(table, gaps):
    curves = rpd.ingest(table, **REGISTER)
    assert gaps_of(curves) == list(gaps)
    np.testing.assert_array_equal(np.delete(curves.to_numpy(), gaps), np.delete(USE, gaps))
    assert curves.input["register_glitches"]
    assert "jumps" not in warned(curves)


def test_a_small_step_back_is_levelled():
    curves = rpd.ingest(changed(register(), [50], by=-USE[49] - 0.125), **REGISTER)
    assert not gaps_of(curves)
    expected = [*USE[:49], 0, USE[49] + USE[50], *USE[51:]]
    np.testing.assert_array_equal(curves.to_numpy().ravel(), expected)


@pytest.mark.parametrize("by", [500, 70_000, -30_000])
def test_a_swapped_meter_gets_a_warning_and_a_gap(by):
    table = changed(register(), np.s_[50:], by=by).assign(meter="M7")
    curves = rpd.ingest(table, id="meter", **REGISTER)
    assert gaps_of(curves) == [49]
    assert "'M7' jumps" in warned(curves)
    assert "2024-01-10 01:00" in warned(curves)


def test_heavy_use_and_daily_resets_are_no_glitches():
    use = USE * np.where(np.arange(240) % 24 == 18, 15, 1)
    use[100:110] *= 200  # A burst pipe.
    np.testing.assert_array_equal(rpd.ingest(register(use), **REGISTER).to_numpy().ravel(), use)
    daily = register(start=0)
    daily["kwh"] -= daily.groupby(daily.time.dt.date).kwh.transform("first")
    curves = rpd.ingest(daily, **REGISTER)
    assert gaps_of(curves) == list(range(23, 240, 24))
    assert not warned(curves)


@pytest.mark.parametrize("pace", ["h", "15min"])
def test_the_doubled_hour_counts_once(pace, tmp_path):
    times = pd.date_range("2023-10-28", "2023-10-31", freq=pace, tz="Europe/Prague")
    table = pd.DataFrame({"time": times, "kwh": 900 + (times - times[0]) / pd.Timedelta("1h")})
    cut = times.searchsorted(pd.Timestamp("2023-10-29 01:00", tz="UTC"))
    rpd.ingest(table[:cut], tmp_path / "s", **REGISTER)
    for curves in (
        rpd.ingest(table, **REGISTER),
        rpd.ingest(table[cut:], tmp_path / "s", append=True),
    ):
        np.testing.assert_array_equal(curves, np.ones((3, 24)))


def test_a_corrected_reading_replaces_the_stored_one_and_a_repeat_adds_nothing(tmp_path):
    store, table = tmp_path / "s", register()
    rpd.ingest(changed(table, [50], by=0.25), store, **REGISTER)
    np.testing.assert_array_equal(rpd.ingest(table[40:60], store, append=True), USE.reshape(-1, 24))
    rpd.ingest(table[20:], store, append=True)
    assert xr.open_zarr(store / "_readings").sizes["curve"] == len(table) + 1
    verify(Location.parse(store))


def test_a_store_that_kept_only_its_last_readings_goes_on(tmp_path):
    store, table = tmp_path / "s", register()
    rpd.ingest(table[:100], store, **REGISTER)
    root = json.loads((store / "zarr.json").read_text())
    last = [[0, table.time[99].value // 10**6, table.kwh[99]]]
    root["attributes"] |= {"keeps_readings": False, "registers": {"": last}}
    (store / "zarr.json").write_text(json.dumps(root))
    Location.parse(store / "_readings").remove()
    rpd.ingest(table[100:110], store, append=True)
    np.testing.assert_array_equal(rpd.ingest(table[110:], store, append=True), USE.reshape(-1, 24))


def test_forget_removes_the_kept_readings(tmp_path):
    table = pd.concat([register(start=n).assign(meter=f"meter{n}") for n in (1000, 5000, 9000)])
    first, out = table.time < START + pd.Timedelta("8D"), tmp_path / "out"
    rpd.run(table[first], out, id="meter", n_directions=50, n_pilot=20, **REGISTER)
    rpd.forget(out, "meter5000")
    kept = xr.open_zarr(out / "curves.zarr/_readings")
    assert kept.ids == ["meter1000", "meter9000"]
    assert set(kept.value.to_numpy() // 1000) == {1, 9}
    rpd.update(out, table[~first & (table.meter != "meter5000")])
    expected = USE.reshape(-1, 24).repeat(2, axis=0)
    np.testing.assert_array_equal(rpd.open_curves(out / "curves.zarr"), expected)


def changes(rng, days=4, count=200):
    seconds = np.sort(rng.choice(days * 86_400, count, replace=False))
    times = START + pd.to_timedelta(seconds, "s")
    return pd.DataFrame({"time": times, "kwh": rng.integers(0, 50, count).astype(float)})


def test_a_mean_over_time_is_that_of_every_second():
    table = changes(np.random.default_rng(0))
    table.loc[80, "kwh"] = np.nan  # Unavailable, until the next reading.
    seconds = pd.date_range(START, table.time.max().ceil("h"), freq="s", inclusive="left")
    held = table.set_index("time").kwh.reindex(seconds, method="ffill").resample("h").mean()
    curves = rpd.ingest(table, agg="time-mean", **PLAIN)
    found = curves.where(curves.readings > 0).to_numpy().ravel()
    np.testing.assert_allclose(found[: len(held)], held)


def test_a_plain_mean_of_a_log_of_changes_gets_a_warning():
    table = changes(np.random.default_rng(0), count=600)
    assert "time-mean" not in warned(rpd.ingest(table, **PLAIN))
    switch = table.assign(kwh=np.arange(600) % 2)
    assert "--agg time-mean" in warned(rpd.ingest(switch, **PLAIN))
    bursts = table.assign(kwh=table.kwh + 500 * (table.time.diff(-1).abs() < pd.Timedelta("5min")))
    assert "--agg time-mean" in warned(rpd.ingest(bursts, **PLAIN))


@pytest.mark.parametrize("agg", ["max", "min"])
def test_the_extremes_of_each_step(agg):
    table = changes(np.random.default_rng(0), count=2000)
    expected = table.set_index("time").kwh.resample("h").agg(agg).to_numpy().reshape(-1, 24)
    np.testing.assert_array_equal(rpd.ingest(table, agg=agg, **PLAIN), expected)


def faulty_register(rng, pace):
    count = pd.Timedelta("30D") // pd.Timedelta(pace)
    table = register(rng.integers(0, 16, count) / 8, pace=pace)
    for kind in rng.integers(0, 7, 12):
        start = rng.integers(count)
        rows = np.s_[start : start + rng.choice([1, 3, count // 25, count // 7])]
        faults = [(rows, 0, 0), (rows, 0, 2e6), (rows, -900), (rows, -1.125), (rows, 0, np.nan)]
        faults += [(np.s_[start:], 8000), (np.s_[start:], -np.nan_to_num(table.kwh[start]))]
        table = changed(table, *faults[kind])
    return table.assign(time=table.time + pd.to_timedelta(rng.choice([0, 7]), "min")).dropna()


CASES = [
    REGISTER,
    REGISTER | {"missing": "zero"},
    REGISTER | {"step": "1d", "period": "week"},
    *(PLAIN | {"agg": agg} for agg in ("time-mean", "mean", "sum", "max", "min")),
]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", CASES, ids=lambda each: " ".join(map(str, each.values())))
def test_any_split_over_updates_gives_the_curves_of_one_ingest(
    options, seed, tmp_path, monkeypatch
):
    """Seed 0 cuts the rows in order of time, 1 shuffles such pieces, and 2 scatters single rows."""
    rng = np.random.default_rng([seed, CASES.index(options)])
    paces = {"a": "1h", "b": "20min"}
    table = pd.concat([faulty_register(rng, pace).assign(meter=m) for m, pace in paces.items()])
    table = table.sort_values("time", kind="stable", ignore_index=True)
    table = table.iloc[rng.permutation(len(table))] if seed % 3 == 2 else table
    cuts = [0, *np.sort(rng.choice(np.arange(600, len(table)), 4, replace=False)), len(table)]
    pieces = [table[cuts[i] : cuts[i + 1]] for i in range(5)]
    whole = rpd.ingest(table, id="meter", **options)
    monkeypatch.setattr(intervals, "READINGS_PER_BATCH", 500)
    for i in [0, *(1 + rng.permutation(4))] if seed % 3 else range(5):
        curves = rpd.ingest(pieces[i], tmp_path / "s", append=True, id="meter", **options)
    curves = curves.compute().sortby(["date", "id"])
    xr.testing.assert_allclose(curves, whole, rtol=1e-12, atol=1e-9)
