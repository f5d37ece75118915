"""--replace-dates: for those days, the input is the whole truth."""

import tempfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from runs import invoke, snapshot

import rpd_dask as rpd
from rpd_dask._io.store import format
from rpd_dask._io.store.day_index import DayIndex

pytestmark = pytest.mark.filterwarnings("ignore::rpd_dask.InputWarning")
START, DAYS = pd.Timestamp("2024-01-01"), 16
TABLE = {"time": "time", "id": "id", "value": "kwh", "step": "6h"}


def dates(first, last):
    return "/".join(str((START + pd.Timedelta(days=day)).date()) for day in (first, last))


def rows(first, last, seed=0, ids="ABC", absent=0.0):
    """Readings every three hours that only rise, less some rows, days and ids."""
    rng = np.random.default_rng(seed)
    hours = np.arange(24 * first, 24 * (last + 1), 3).repeat(len(ids))
    table = pd.DataFrame({"time": START + pd.to_timedelta(hours, "h")})
    table["id"] = np.resize(list(ids), len(table))
    table["kwh"] = hours + rng.integers(0, 3, len(table)) + 1000.0
    days = table.groupby(["id", hours // 24]).ngroup()
    gone = (rng.random(len(table)) < absent / 2) | (rng.random(len(table)) < absent)[days]
    return table[~gone]


def in_order(store):
    """All that a store says of its curves, whatever their order."""
    parts = [xr.open_zarr(store)]
    if parts[0].attrs["curves"]["dropped"]:
        parts.append(xr.open_zarr(f"{store}/dropped"))
    return [part.compute().sortby(["date", "id"]).drop_vars("revision") for part in parts]


restatements = st.tuples(
    st.integers(1, DAYS),
    st.integers(0, 4),
    st.sampled_from(["ABC", "AB", "BD", ""]),
    st.sampled_from([0, 0.3]),
)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"missing": "drop"},
        {"agg": "sum", "period": "week"},
        {"cumulative": True},
        {"agg": "time-mean"},
    ],
    ids=str,
)
@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.lists(restatements, min_size=2, max_size=3))
def test_any_restatements_give_the_curves_of_the_final_table(options, steps):
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setattr(format, "_CHUNK_VALUES", 32)
        store, table = f"{folder}/a", rows(0, DAYS - 1)
        rpd.ingest(table, store, **TABLE, **options)
        for seed, (first, length, ids, absent) in enumerate(steps, 1):
            new = rows(first, first + length, seed, ids, absent)
            days = dates(first, first + length)
            rpd.ingest(new, store, append=True, replace_dates=days, allow_empty=True)
            kept = ~(table.time - START).dt.days.between(first, first + length)
            table = pd.concat([table[kept], new]).sort_values("time")
        rpd.ingest(table, f"{folder}/b", **TABLE, **options)
        for ours, fresh in zip(in_order(store), in_order(f"{folder}/b"), strict=True):
            xr.testing.assert_allclose(ours, fresh)
        stored = xr.open_zarr(store)
        totals = (xr.open_zarr(f"{folder}/{name}").attrs["curves"] for name in "ab")
        assert next(totals) == next(totals)
        days = DayIndex.of_store(stored.attrs).days_at(np.arange(stored.sizes["curve"]))
        np.testing.assert_array_equal(days.astype("M8[D]"), stored.date)


@pytest.fixture
def store(tmp_path):
    rpd.ingest(rows(0, 9), tmp_path / "store", **TABLE)
    return tmp_path / "store"


def test_a_repeat_changes_nothing_and_an_earlier_content_is_read_again(store):
    def restate(table):
        return rpd.ingest(table, store, append=True, replace_dates=dates(8, 9)).compute()

    first, before = restate(rows(8, 9, 1, "AB")), snapshot(store)
    restate(rows(8, 9, 1, "AB"))
    assert (len(first), snapshot(store)) == (28, before)
    restate(rows(8, 9, 2, "A"))
    xr.testing.assert_equal(restate(rows(8, 9, 1, "AB")).sortby(["date", "id"]), first)


@pytest.mark.parametrize(
    ("table", "days", "message"),
    [
        (rows(7, 9), dates(8, 9), "rows on 2024-01-08, outside"),
        (rows(8, 9)[:0], dates(8, 9), "--allow-empty"),
        (pd.DataFrame(), dates(8, 9), "--allow-empty"),
        (rows(8, 9), dates(9, 8), "ends before"),
        (rows(8, 9), "2024-01-09", "takes two dates"),
        (rows(8, 9), "09-01-2024/10-01-2024", "a date such as"),
    ],
)
def test_what_is_refused_changes_nothing(table, days, message, store):
    before = snapshot(store)
    with pytest.raises(rpd.InputError, match=message):
        rpd.ingest(table, store, append=True, replace_dates=days)
    assert snapshot(store) == before


def test_an_empty_file_needs_leave_and_never_empties_the_store(store, tmp_path):
    rows(0, 0)[:0].to_csv(empty := tmp_path / "empty.csv", index=False)
    line = ["ingest", empty, "-o", store, "--append", "--replace-dates"]
    assert "--allow-empty" in invoke(*line, dates(8, 9), expect=3).stderr
    assert "6 stored curves removed" in invoke(*line, dates(8, 9), "--allow-empty").stdout
    assert "no curves" in invoke(*line, dates(0, 9), "--allow-empty", expect=3).stderr
    assert "needs --append" in invoke(*line[:-2], line[-1], dates(0, 9), expect=3).stderr


def test_days_outside_the_range_are_refused_within_a_week_too(tmp_path):
    rpd.ingest(rows(0, 13), tmp_path / "s", **TABLE, period="week")
    with pytest.raises(rpd.InputError, match="other days of a week"):
        rpd.ingest(rows(8, 10), tmp_path / "s", append=True, replace_dates=dates(8, 9))


def test_a_table_with_a_column_for_each_meter(tmp_path):
    def wide(table):
        return table.pivot(index="time", columns="id", values="kwh").reset_index()

    rpd.ingest(wide(rows(0, 9)), tmp_path / "s", time="time", step="6h")
    new = wide(rows(8, 9, 1)).assign(B=np.nan)
    curves = rpd.ingest(new, tmp_path / "s", append=True, replace_dates=dates(8, 9))
    assert curves.id[-4:].to_numpy().tolist() == list("ACAC")


@pytest.mark.parametrize("as_table", [False, True])
def test_curves_that_come_whole_go_by_their_dates(as_table, tmp_path):
    def whole(table):
        curves = (
            rpd.ingest(table, **TABLE).drop_attrs().drop_vars(["gaps", "readings"], errors="ignore")
        )
        if not as_table:
            return curves
        labels = {"id": curves.id, "date": curves.date.dt.strftime("%Y-%m-%d")}
        return pd.DataFrame(labels | {f"h{k}": curves[:, k] for k in range(4)})

    rpd.ingest(whole(rows(0, 9)), tmp_path / "s", **({"id": "id"} if as_table else {}))
    new = rows(8, 9, 1, "AB")
    curves = rpd.ingest(whole(new), tmp_path / "s", append=True, replace_dates=dates(8, 9))
    assert len(curves) == 28
    np.testing.assert_array_equal(curves[-4:], rpd.ingest(new, **TABLE))
