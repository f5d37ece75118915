"""Tables that would be misread in silence: each is read right, or the cause is named."""

import datetime
import json
import re
import zipfile

import dask.dataframe as dd
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from exports import OPTIONS, as_curves, readings, warned
from pyarrow import parquet

import rpd_dask as rpd

ONE = readings(ids=["A"], days=4)
PLAIN = {"time": "time", "value": "load"}


def saved(table, path, **options):
    table.to_csv(path, index=False, **options)
    return path


@pytest.mark.parametrize("order", ["time", "flow"])
@pytest.mark.parametrize("agg", ["mean", "sum", "max"])
def test_the_column_that_tells_series_apart_is_named(agg, order):
    table = pd.concat([readings(seed=n).assign(flow=flow) for n, flow in enumerate(["in", "out"])])
    table = table.sort_values(order, kind="stable").assign(row=range(len(table)), unit="kWh")
    assert "give --id station --id flow;" in warned(rpd.ingest(table, agg=agg, **OPTIONS))
    assert not warned(rpd.ingest(table, agg=agg, duplicates="keep", **OPTIONS))
    curves = rpd.ingest(table, agg=agg, **OPTIONS | {"id": ["station", "flow"]})
    assert list(curves.id[:2]) == ["007/in", "007/out"]
    np.testing.assert_allclose(curves, as_curves(table.assign(station=table.station + table.flow)))
    with pytest.raises(rpd.InputError, match="--id station --id flow"):
        rpd.ingest(table, cumulative=True, **OPTIONS)


@pytest.mark.parametrize("value", ["load", None])
def test_each_file_may_be_a_series(value, tmp_path):
    (folder := tmp_path / "in").mkdir()
    options = {"time": "time", "value": value}
    for name in ("m.1.csv", "m.2.csv.gz"):  # Equal rows, of two meters.
        saved(ONE[["time", "load"]][:48], folder / name, compression={"method": None})
    saved(ONE[["time", "load"]][:48].assign(load=1.5), folder / "m.3.txt")
    assert "--id-from-file" in warned(rpd.ingest(folder, **options))
    curves = rpd.ingest(folder, tmp_path / "s", id_from_file=True, **options)
    assert list(curves.id[:3]) == ["m.1", "m.2", "m.3"]
    saved(ONE[["time", "load"]][48:], folder / "m.2.csv")
    curves = rpd.ingest(folder, tmp_path / "s", append=True).compute()
    np.testing.assert_array_equal(curves[curves.id == "m.2"], as_curves(ONE))
    assert len(rpd.ingest(folder, tmp_path / "s", id_from_file=True, **options)) == 8
    with pytest.raises(rpd.InputError, match="is for files"):
        rpd.ingest(ONE, id_from_file=True, **options)


def test_a_slash_that_could_join_two_ids_is_named():
    table = pd.concat([ONE.assign(flow="in/out"), ONE.assign(station="A/in", flow="out")])
    assert "'in/out' holds too" in warned(rpd.ingest(table, **PLAIN, id=["station", "flow"]))
    assert not warned(rpd.ingest(table[-len(ONE) :], **PLAIN, id=["station", "flow"]))


def test_ids_of_several_parts_in_other_layouts(tmp_path):
    wide = pd.DataFrame({"site": ["A", "B"], "floor": [1, 2], "h0": 0.5, "h1": 1.5, "h2": 2.5})
    curves = rpd.ingest(saved(wide, tmp_path / "x.csv"), id=["site", "floor"], id_from_file=True)
    assert (list(curves.id), curves.shape) == (["x/A/1", "x/B/2"], (2, 3))
    long = wide.melt(["site", "floor"]).assign(age=lambda table: table.value * 2)
    curves = rpd.ingest(long, id=["site", "floor"], argument="age", value="value")
    assert list(curves.id) == ["A/1", "B/2"]


@pytest.mark.parametrize("name", ["Hour Ending", "HE", "interval_end", "EndTime"])
def test_a_header_that_names_the_end(name):
    table = ONE.assign(**{name: ONE.time + pd.Timedelta("1h")})
    assert "--hour-ending" in warned(rpd.ingest(table, time=name, value="load"))
    curves = rpd.ingest(table, time=name, value="load", hour_ending=True)
    np.testing.assert_array_equal(curves, as_curves(ONE))
    assert not warned(curves)


def test_one_hour_0_among_hours_1_to_24():
    table = ONE.assign(day=ONE.time.dt.normalize(), hour=ONE.time.dt.hour + 1)
    table.loc[23, ["day", "hour"]] = table.day[24], 0
    options = {"time": "day", "hour": "hour", "value": "load"}
    assert "--hour-ending" in warned(rpd.ingest(table, **options))
    np.testing.assert_array_equal(rpd.ingest(table, hour_ending=True, **options), as_curves(ONE))


def test_hours_that_are_counted_to_25(tmp_path):
    times = pd.date_range("2023-10-27", "2024-04-02", freq="h", tz="Europe/Madrid")[:-1]
    table = pd.DataFrame({"day": times.strftime("%Y-%m-%d"), "load": times.hour + 0.5})
    table["hour"] = table.groupby("day").cumcount() + 1
    options = {"time": "day", "hour": "hour", "value": "load"}
    with pytest.raises(rpd.InputError, match=r"hour 25 on 2023-10-29\. If the clocks"):
        rpd.ingest(table, bad_cells="gap", **options)
    for part in (table[:48], table[48:200], table[200:]):
        curves = rpd.ingest(part, tmp_path / "s", append=True, tz="Europe/Madrid", **options)
    np.testing.assert_array_equal(curves, np.tile(np.arange(24) + 0.5, (158, 1)))


def test_a_code_among_columns_of_different_size():
    table = pd.DataFrame({"time": ONE.time, "cold": ONE.load / 500, "big": ONE.load + 30_000})
    for code in (-200, 9999):
        table.loc[5:7, "cold"] = code
        assert f"--na-value {code}" in warned(rpd.ingest(table, time="time"))


@pytest.mark.parametrize("cell", ["{} °C", "{}%", "{}kWh", "{} m3"])
def test_a_unit_in_every_cell(cell, tmp_path):
    table = ONE.assign(load=ONE.load.map(cell.format))
    curves = rpd.ingest(table, tmp_path / "s", **PLAIN)
    np.testing.assert_array_equal(curves, as_curves(ONE))
    np.testing.assert_array_equal(rpd.ingest(table[["time", "load"]], time="time"), curves)
    other = ONE.assign(load=ONE.load.map("{} Wh".format))
    with pytest.raises(rpd.InputError, match="has readings in Wh and in"):
        rpd.ingest(other, tmp_path / "s", append=True)
    with pytest.raises(rpd.InputError, match="the same one"):
        rpd.ingest(pd.concat([other[:9], table[9:]]), **PLAIN)


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize("orient", ["records", "list"])
def test_records_under_a_key(orient, indent, tmp_path):
    rows = ONE[["time", "load"]].astype({"time": str}).to_dict(orient)
    document = {"station": "A", "links": [{"next": None}], "energy": {"unit": "Wh", "values": rows}}
    (path := tmp_path / "a.json").write_text(json.dumps(document, indent=indent))
    np.testing.assert_array_equal(rpd.ingest(path, **OPTIONS), as_curves(ONE))
    path.write_text(json.dumps(document | {"export": rows}, indent=indent))
    with pytest.raises(rpd.InputError, match=r"'energy\.values', 'export'"):
        rpd.ingest(path, **OPTIONS)


def test_parquet_of_dask_of_periods_and_of_spark(tmp_path):
    dd.from_pandas(ONE[["time", "load"]], 2).to_parquet(tmp_path / "dask")
    np.testing.assert_array_equal(rpd.ingest(tmp_path / "dask", time="time"), as_curves(ONE))
    ONE.assign(time=ONE.time.dt.to_period("h")).to_parquet(path := tmp_path / "a.parquet")
    assert rpd.ingest(path, **PLAIN).date.equals(rpd.ingest(ONE, **PLAIN).date)
    times = pa.array([*ONE.time, datetime.datetime(9999, 12, 31)], pa.timestamp("us"))
    table = pa.table({"time": times, "load": [*ONE.load, 1]})
    parquet.write_table(table, path, use_deprecated_int96_timestamps=True)
    np.testing.assert_array_equal(rpd.ingest(path, bad_cells="gap", **PLAIN), as_curves(ONE))


def test_integers_of_128_bits():
    polars = pytest.importorskip("polars")
    table = polars.from_pandas(ONE.assign(load=ONE.load.round())).with_columns(
        polars.col("load").cast(polars.Int128), station=polars.lit(2**100 + 1, polars.Int128)
    )
    curves = rpd.ingest(table.lazy(), **OPTIONS)
    np.testing.assert_array_equal(curves, as_curves(ONE).round())
    assert curves.id[0] == str(2**100 + 1)


def test_a_formulas_placeholder_is_no_reading(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["time", "load"])
    for row, (_, time, load) in ONE.iterrows():
        book.active.append([time.to_pydatetime(), "=1+1" if row in (30, 31) else load])
    book.save(tmp_path / "plain.xlsx")

    def with_results(*results):
        left = list(results)
        with zipfile.ZipFile(tmp_path / "plain.xlsx") as old, zipfile.ZipFile(path, "w") as new:
            for name in old.namelist():
                empty = rb"</f>(<v ?/>|<v></v>)"
                new.writestr(
                    name, re.sub(empty, lambda _: b"</f><v>%d</v>" % left.pop(0), old.read(name))
                )

    path = tmp_path / "a.xlsx"
    with_results(0, 0)
    with pytest.raises(rpd.InputError, match="no stored result, as in B32"):
        rpd.ingest(path, **PLAIN)
    assert list(rpd.ingest(path, bad_cells="gap", **PLAIN).gaps) == [0, 2, 0, 0]
    with_results(0, 7)
    assert list(rpd.ingest(path, **PLAIN)[1, 6:8]) == [0, 7]


@pytest.mark.parametrize(
    ("encoding", "ids"),
    [
        ("cp1251", ["Казань", "Москва"]),
        ("gbk", ["上海浦东", "北京"]),
        ("cp932", ["大阪きた", "東京"]),
        ("cp949", ["부산", "서울"]),
        ("cp1252", ["Café Süd", "Åre Ø", "1° Été"]),
    ],
)
def test_a_code_page_is_detected(encoding, ids, tmp_path):
    path = saved(readings(ids=ids), tmp_path / "a.csv", encoding=encoding)
    curves = rpd.ingest(path, **OPTIONS)
    assert set(curves.id.to_numpy()) == set(ids)
    assert "--encoding" in warned(curves)


def days_as_rows(name="date", spelling="%Y-%m-%d"):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 5))).add_prefix("h")
    return table.assign(
        site="A", **{name: pd.date_range("2024-03-01", periods=20).strftime(spelling)}
    )


@pytest.mark.parametrize("name", ["date", "Date", "Datum"])
@pytest.mark.parametrize("spelling", ["%d/%m/%Y", "%b %d, %Y", "%Y%m%d"])
def test_a_wide_tables_dates_are_dates_in_any_spelling(name, spelling):
    curves = rpd.ingest(days_as_rows(name, spelling), id="site")
    assert list(curves["Date" if name == "Date" else "date"]) == list(days_as_rows().date)
    assert not warned(curves)


def test_columns_in_falling_order_get_a_warning():
    assert "reversed" in warned(rpd.ingest(days_as_rows().iloc[:, ::-1], id="site"))
    later = days_as_rows().assign(site="other").iloc[:, ::-1]
    assert not warned(rpd.ingest([days_as_rows(), later], id="site"))


@pytest.mark.parametrize("minutes", [15, 20, 30])
def test_early_stamps_keep_their_step_at_any_common_pace(minutes):
    times = pd.date_range("2024-01-01", "2024-01-03", freq=f"{minutes}min", inclusive="left")
    early = pd.to_timedelta(np.arange(len(times)) % 2 * 40, "s")
    table = pd.DataFrame({"time": times - early, "load": np.arange(len(times))})
    curves = rpd.ingest(table, step=f"{minutes}min", **PLAIN)
    np.testing.assert_array_equal(curves.to_numpy().ravel(), table.load)
    assert not curves.gaps.any()


@pytest.mark.parametrize("axis", ["wl", "position"])
@pytest.mark.parametrize(("label", "index"), [(None, False), ("1", False), (None, True)])
def test_spectra_in_columns(axis, label, index, tmp_path):
    spectra = np.sin(np.arange(60)[:, None] / 30 + np.arange(8) * 2) + 0.01
    table = pd.DataFrame(spectra).add_prefix("s")
    table.insert(0, axis, np.arange(300, 360))
    table.to_csv(path := tmp_path / "a.csv", index=index)
    said = warned(rpd.ingest(path, label=label))
    assert f"--along {axis}." in said
    assert "--label" not in said
    np.testing.assert_allclose(rpd.ingest(path, along=axis), spectra.T)


def test_a_label_that_changes_with_an_update_gets_a_warning(tmp_path):
    table = ONE.assign(tariff=np.where(ONE.index < 30, "day", "night"))
    rpd.ingest(table[:30], tmp_path / "s", label="tariff", **OPTIONS)
    for curves in (
        rpd.ingest(table[30:], tmp_path / "s", append=True),
        rpd.ingest(table, label="tariff", **OPTIONS),
    ):
        assert "between 'day' and 'night'" in warned(curves)
        assert list(curves.tariff) == ["day", "day", "night", "night"]


def test_a_run_sees_that_a_file_which_gives_an_id_was_renamed(tmp_path):
    (folder := tmp_path / "in").mkdir()
    path = saved(readings(days=12, ids=["A"]), folder / "old.csv")
    for name in ("old", "new"):
        path = path.rename(folder / f"{name}.csv")
        rpd.run(folder, tmp_path / "out", id_from_file=True, n_directions=20, n_pilot=20, **PLAIN)
        assert set(rpd.open_curves(tmp_path / "out/curves.zarr").id.to_numpy()) == {name}
