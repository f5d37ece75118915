import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from exports import OPTIONS, as_curves, readings
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import walks

import rpd_dask as rpd
from rpd_dask._io.store import format


def ordered(curves):
    return curves.compute().sortby(["date", "id"])


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(format, "_CHUNK_VALUES", 48)


def test_one_curve_then_appends_and_a_longer_id(tmp_path, small_chunks, codec_pipeline):
    parts = [
        readings(1, ids=["a"]),
        readings(4, "2024-03-12", ["a"]),
        readings(1, "2024-04-01", ["a-longer-id"]),
    ]
    rpd.ingest(parts[0], tmp_path / "curves", append=True, **OPTIONS)
    for part in parts[1:]:
        rpd.ingest(part, tmp_path / "curves", append=True)
    store = xr.open_zarr(tmp_path / "curves").load()
    np.testing.assert_array_equal(store.value, as_curves(pd.concat(parts)))
    assert store.id.data.tolist() == ["a"] * 5 + ["a-longer-id"]
    assert store.date[-1] == np.datetime64("2024-04-01")


@pytest.mark.slow
@settings(max_examples=12)
@given(
    agg=st.sampled_from(["mean", "sum", "count"]),
    missing=st.sampled_from(["interpolate", "zero", "drop"]),
    cuts=st.lists(st.integers(200, 570), min_size=2, max_size=2, unique=True).map(sorted),
    growing=st.booleans(),
)
def test_any_split_in_time_gives_the_curves_of_the_whole(
    tmp_path_factory, agg, missing, cuts, growing
):
    """The files either follow one another, or each repeats all that came before."""
    table = readings(12)
    table["time"] = table.time[0] + (table.time - table.time[0]) / 4  # Four readings an hour.
    store = tmp_path_factory.mktemp("append") / "curves"
    options = OPTIONS | {"agg": agg, "missing": missing}
    for start, stop in zip([0, *cuts], [*cuts, None], strict=True):
        curves = rpd.ingest(table[0 if growing else start : stop], store, append=True, **options)
    whole = rpd.ingest(table, **options)
    xr.testing.assert_allclose(ordered(curves), whole)
    assert curves.attrs["curves"] == whole.attrs["curves"]


@pytest.mark.slow
def test_late_events_count_once_however_often_they_are_sent(tmp_path):
    trips = pd.DataFrame(
        {"at": pd.Timestamp("2024-01-01") + pd.to_timedelta([5, 20, 50, 70], "min")}
    )
    rpd.ingest(trips.drop(1), tmp_path / "curves", time="at", agg="count")
    for again in (trips[1:2], trips[1:2], trips, trips[2:]):
        assert rpd.ingest(again, tmp_path / "curves", append=True)[
            0, :2
        ].data.compute().tolist() == [3, 1]
    assert rpd.ingest(trips[:1], tmp_path / "curves", append=True, overlap="add")[0, 0] == 4


def test_a_correction_replaces_the_reading(tmp_path):
    rpd.ingest(readings(), tmp_path / "curves", agg="sum", **OPTIONS)
    curves = rpd.ingest(readings()[:1].assign(load=-1.0), tmp_path / "curves", append=True)
    assert (curves[0, 0], curves.input["points_corrected"]) == (-1, 1)


def test_the_first_files_conventions_settle_a_later_one(tmp_path):
    for name, start in (("first", "2024-03-30"), ("later", "2024-04-02")):
        readings(1, start).to_csv(tmp_path / name, date_format="%d/%m/%Y %H:%M")
        curves = rpd.ingest(tmp_path / name, tmp_path / "curves", append=True, **OPTIONS)
    assert curves.date[-1] == np.datetime64("2024-04-02")


def test_wide_rows_are_replaced_only_by_id(tmp_path):
    table = pd.DataFrame(walks(4, 5), pd.Index(list("abcd"), name="name"))
    later = pd.concat([table[:1], table[1:2] + 1])
    for store, options, length in (("keyed", {"id": "name"}, 4), ("loose", {}, 5)):
        rpd.ingest(table, tmp_path / store, **options)
        curves = rpd.ingest(later, tmp_path / store, append=True)
        assert len(curves) == length
        np.testing.assert_array_equal(curves[1 if options else 4], later.iloc[1])


def test_appended_data_is_not_overwritten_or_mixed_with_another_recipe(tmp_path):
    rpd.ingest(readings(), tmp_path / "curves", **OPTIONS)
    rpd.ingest(readings(1, "2024-05-01"), tmp_path / "curves", append=True)
    with pytest.raises(rpd.StoreError, match="appended data"):
        rpd.ingest(readings(), tmp_path / "curves", **OPTIONS)
    with pytest.raises(rpd.InputError, match="made with --step 1h"):
        rpd.ingest(readings(1, "2024-06-01"), tmp_path / "curves", append=True, step="30min")
    assert len(rpd.open_curves(tmp_path / "curves")) == 8


def test_an_append_does_not_paper_over_a_lost_chunk(tmp_path):
    rpd.ingest(readings(), tmp_path / "curves", **OPTIONS)
    (tmp_path / "curves/value/c/0/0").unlink()
    with pytest.raises(rpd.StoreError, match=r"value/c/0/0 .* missing"):
        rpd.ingest(readings(1, "2024-05-01"), tmp_path / "curves", append=True)


def events(*minutes):
    return pd.DataFrame({"at": pd.Timestamp("2024-01-01") + pd.to_timedelta(minutes, "min")})


@pytest.mark.parametrize(
    ("stored", "new", "count"),
    [((10,), [(5, 40)], 3), ((0, 20, 50), [(0, 50)], 2), ((10,), [(10, 20, 70), (20, 70, 80)], 2)],
    ids=["late on both sides", "a row removed", "overlapping files at once"],
)
def test_overlaps_are_neither_lost_nor_doubled(stored, new, count, tmp_path):
    rpd.ingest(events(*stored), tmp_path / "curves", time="at", agg="count")
    curves = rpd.ingest([events(*each) for each in new], tmp_path / "curves", append=True)
    assert curves[0, 0] == count


def test_a_later_file_cannot_change_a_convention_unnoticed(tmp_path):
    (tmp_path / "first").write_text("at;v\n2024-01-01 00:00;987,5\n2024-01-01 01:00;1\n")
    (tmp_path / "thousands").write_text("at;v\n2024-01-01 02:00;12.345\n")
    (tmp_path / "ending").write_text("at;v\n2024-01-01 24:00;1\n")
    rpd.ingest(tmp_path / "first", tmp_path / "curves", time="at", value="v")
    assert rpd.ingest(tmp_path / "thousands", tmp_path / "curves", append=True)[0, 2] == 12345
    with pytest.raises(rpd.InputError, match="--hour-ending"):
        rpd.ingest(tmp_path / "ending", tmp_path / "curves", append=True)


@pytest.mark.parametrize("chunks", [None, {}])
@pytest.mark.parametrize("pick", [lambda data: data, lambda data: data.x], ids=["set", "array"])
def test_a_lazy_array_is_new_exactly_when_its_values_are(chunks, pick, tmp_path):
    source, store = tmp_path / "in.zarr", tmp_path / "c.zarr"
    values = walks(10)
    xr.Dataset({"x": (("curve", "t"), values)}, {"site": ("curve", range(10))}).to_zarr(source)

    def opened():
        return pick(xr.open_zarr(source, chunks=chunks))

    rpd.ingest(lazy := opened(), store)
    assert [len(rpd.ingest(each, store, append=True)) for each in (lazy, opened())] == [10, 10]
    zarr.open_array(source / "x")[:] = values + 1
    np.testing.assert_allclose(rpd.ingest(opened(), store, append=True)[-10:], values + 1, 1e-6)


def one_day(factor=1.0):
    times = pd.date_range("2024-01-01", periods=24, freq="h")
    return pd.DataFrame({"time": times, "a": factor * np.arange(1.0, 25), "b": 7.0})


@pytest.mark.parametrize("columns", [{"value": "a"}, {"value": ["a", "b"]}, {}])
def test_an_empty_cell_withdraws_a_reading_under_replace(columns, tmp_path):
    rpd.ingest(one_day(), tmp_path / "s", time="time", **columns)
    struck = one_day().assign(a=lambda table: table.a.mask(table.a == 13), new=np.nan)
    curves = rpd.ingest(struck, tmp_path / "s", append=True, overlap="replace")
    assert (curves.gaps.sum(), len(curves)) == (1, 1 if columns else 2)


def test_otherwise_the_reading_stays_with_a_warning(tmp_path):
    rpd.ingest(one_day(), tmp_path / "s", time="time", value=["a", "b"])
    only_a = one_day().assign(b=np.nan)
    assert rpd.ingest(only_a, tmp_path / "s", append=True, overlap="replace").gaps == 0
    struck = one_day().assign(a=lambda table: table.a.mask(table.a == 13))
    with pytest.warns(rpd.InputWarning, match="which stays"):
        assert rpd.ingest(struck, tmp_path / "s", append=True).gaps == 0


@pytest.mark.parametrize(
    ("names", "overlap"), [("aaa", "auto"), ("abc", "replace"), (None, "replace")]
)
def test_a_rollback_is_read_though_its_content_was_seen(names, overlap, tmp_path):
    for number, factor in enumerate([1, 10, 1]):
        source = one_day(factor)
        if names:
            source.to_csv(source := tmp_path / f"{names[number]}.csv")
        options = {"time": "time", "value": "a", "overlap": overlap}
        assert rpd.ingest(source, tmp_path / "s", append=True, **options)[0, 0] == factor


def test_a_correction_stands_when_its_folder_moves_or_it_is_archived(tmp_path):
    def append(pattern):
        options = {"time": "time", "value": "a", "overlap": "replace"}
        return rpd.ingest(tmp_path / pattern, tmp_path / "s", append=True, **options)[0, 0]

    (tmp_path / "in").mkdir()
    for factor in (1, 2):
        one_day(factor).to_csv(tmp_path / f"in/{factor}.csv")
        assert append("in/*.csv") == factor
    assert append("in/1.csv") == 2
    (tmp_path / "in").rename(tmp_path / "moved")
    assert append("moved/*.csv") == 2
