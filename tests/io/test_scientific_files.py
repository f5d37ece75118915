"""Files as instruments, models and data portals write them."""

import gzip
import os
import sqlite3
import zipfile
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from exports import warned

import rpd_dask as rpd

VALUES = np.random.default_rng(0).lognormal(2, 0.3, (8, 24)).round(3)
TIMES = pd.date_range("2024-01-15", periods=VALUES.size, freq="h")
SERIES = pd.DataFrame({"time": TIMES, "v": VALUES.ravel()})
POINTS = np.arange(400, 520, 5)


def netcdf(path, values, **attributes):
    data = xr.Dataset({"v": (("curve", "t"), values, attributes)})
    data.to_netcdf(path / "in.nc", engine="h5netcdf", encoding={"v": {"_FillValue": None}})
    return path / "in.nc"


def text(path, lines):
    (path / "in.txt").write_text("\n".join(lines) + "\n")
    return path / "in.txt"


@pytest.mark.parametrize(
    "limits", [{"valid_range": [-80.0, 60.0]}, {"valid_max": 60.0}, {"valid_min": 1e3}]
)
def test_limits_that_would_erase_the_readings_are_ignored(tmp_path, limits):
    with pytest.warns(UserWarning, match=f"outside its {next(iter(limits))}"):
        curves = rpd.open_curves(netcdf(tmp_path, VALUES + 273, **limits))
    np.testing.assert_array_equal(curves, VALUES + 273)


def test_limits_still_erase_codes_that_fill_most_of_an_array(tmp_path):
    is_code = np.arange(24) > 3
    values = np.where(is_code, 250 + np.arange(24) % 4, VALUES)
    curves = rpd.open_curves(netcdf(tmp_path, values, valid_range=[0.0, 100.0]))
    np.testing.assert_array_equal(curves, np.where(is_code, np.nan, VALUES))


@pytest.mark.parametrize(
    ("dtype", "stored", "attributes"),
    [
        ("f4", -99.9, {"missing_value": np.float64(-99.9)}),
        ("f8", -99.9, {"missing_value": np.float32(-99.9)}),
        ("f4", 1e20, {"missing_value": np.array([-1.0, 1e20])}),
        ("f4", -999, {"missing_value": "-999"}),
        ("i2", -999, {"missing_value": -999.0}),
        ("i2", -999, {"missing_value": -99.9, "scale_factor": 0.1}),
    ],
)
def test_a_missing_value_of_another_type_is_a_gap(tmp_path, dtype, stored, attributes):
    values = VALUES.astype(dtype)
    values[2, 5] = stored
    gaps = np.isnan(rpd.open_curves(netcdf(tmp_path, values, **attributes)).to_numpy())
    assert np.argwhere(gaps).tolist() == [[2, 5]]


@pytest.mark.parametrize("place", ["", "v", "bare"])
@pytest.mark.parametrize(("fill", "read"), [(-9999, np.nan), (0, 0), (1, 1)])
@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_an_unwritten_chunk_of_zarr_3(tmp_path, place, fill, read, dtype):
    path = tmp_path / "in.zarr"
    layout = {"shape": (8, 24), "chunks": (4, 24), "dtype": dtype, "fill_value": fill}
    if place == "bare":
        array = zarr.create_array(path, **layout)
    else:
        array = zarr.create_group(path).create_array("v", dimension_names=["curve", "t"], **layout)
    array[:4] = VALUES[:4]
    curves = rpd.open_curves(path / place.replace("bare", ""))
    np.testing.assert_array_equal(curves[:4], VALUES[:4].astype(dtype))
    np.testing.assert_array_equal(curves[4:], read)


def test_a_time_on_two_dimensions():
    valid = ("issued", "step"), TIMES.to_numpy().reshape(8, 24)
    data = xr.Dataset({"v": (("issued", "step"), VALUES)}, {"valid": valid})
    np.testing.assert_array_equal(rpd.ingest(data, time="valid", value="v"), VALUES)
    overlapping = data.assign_coords(valid=data.valid - data.issued * np.timedelta64(12, "h"))
    with pytest.raises(rpd.InputError, match="--along step"):
        rpd.ingest(overlapping, time="valid", value="v")


@pytest.mark.parametrize("order", ["by id", "by time", "backward"])
@pytest.mark.parametrize("days", [1, 8])
@pytest.mark.parametrize("hour_ending", [None, True])
def test_a_midnight_that_keeps_the_date_of_its_day(order, days, hour_ending):
    ends = TIMES + pd.Timedelta(hours=1)
    stamps = TIMES.strftime("%d/%m/%Y ") + ends.strftime("%H:%M")
    one = SERIES.assign(time=stamps)[: 24 * days]
    table = pd.concat([one.assign(id="A"), one.assign(id="B")])
    if order != "by id":
        table = table.sort_index(kind="stable", ascending=order == "by time")
    curves = rpd.ingest(table, time="time", id="id", value="v", hour_ending=hour_ending)
    np.testing.assert_array_equal(curves, VALUES[:days].repeat(2, axis=0))
    assert "read as 24:00" in warned(curves)


def test_the_next_id_of_a_daily_file_is_no_late_midnight():
    table = pd.concat([SERIES[:24].assign(id=name) for name in "AB"])
    for rows in (table, table[::-1], table.sample(frac=1, random_state=0)):
        np.testing.assert_array_equal(
            rpd.ingest(rows, time="time", id="id", value="v"), VALUES[[0, 0]]
        )


def test_files_that_disagree_on_midnight_are_refused():
    late = SERIES[24:48].assign(time=np.roll(TIMES[24:48], -1))
    with pytest.raises(rpd.InputError, match="Some dates end with 00:00"):
        rpd.ingest([SERIES[:24], late], time="time", value="v")


def test_rows_that_are_repeated_three_times_count_once():
    table = SERIES.loc[SERIES.index.repeat(1 + SERIES.index % 4)]
    curves = rpd.ingest(table, time="time", value="v", agg="sum")
    np.testing.assert_array_equal(curves, VALUES)
    assert "all summed" not in warned(curves)


def test_two_registers_that_are_read_daily_are_told_apart():
    days = pd.date_range("2024-01-01", periods=24)
    parts = [{"day": days, "v": VALUES[i].cumsum() + 900 * i, "serial": f"E{i}"} for i in (0, 1)]
    table = pd.concat(map(pd.DataFrame, parts))
    with pytest.raises(rpd.InputError, match="--id serial"):
        rpd.ingest(table, time="day", value="v", cumulative=True, period="week", step="1d")


@pytest.mark.parametrize("blocks", [2, 3])
def test_series_one_below_another_get_a_warning(blocks):
    table = pd.concat([SERIES.assign(v=SERIES.v + k) for k in range(blocks)])
    assert "several different readings" in warned(rpd.ingest(table, time="time", value="v"))
    assert not warned(rpd.ingest(table, time="time", value="v", duplicates="keep"))


def test_files_of_one_name_may_continue_a_series_but_not_be_merged(tmp_path):
    def read(tables):
        for folder, table in tables.items():
            (tmp_path / folder).mkdir(exist_ok=True)
            table.to_csv(tmp_path / folder / "M1.csv", index=False)
        return rpd.ingest(tmp_path, time="time", value="v", id_from_file=True)

    np.testing.assert_array_equal(read({"id=a": SERIES[:96], "id=b": SERIES[96:]}), VALUES)
    with pytest.raises(rpd.InputError, match="If each folder is a series"):
        read({"id=a": SERIES, "id=b": SERIES.assign(v=2 * SERIES.v)})
    assert rpd.ingest(tmp_path, time="time", value="v", id="id").shape == (16, 24)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"fmt": "%10.3f"},
        {"header": "Made by a script\nfor a test"},
        {"header": " ".join(map(str, POINTS))},
        {"header": " ".join(f"h{k}" for k in range(24)), "footer": "the end"},
        {"delimiter": ",", "header": "Settings: a, b"},
    ],
)
def test_what_numpy_saves_as_text(tmp_path, options):
    np.savetxt(tmp_path / "in.txt", VALUES, **options)
    np.testing.assert_allclose(rpd.ingest(tmp_path / "in.txt"), VALUES)


@pytest.mark.parametrize(
    "comments",
    [
        ["#Exposure (s)=\t2", "#Filter=\tNone used", "#Name=\tspot"],
        ["# Laser:\tgreen", "# Repeats:\t3"],
        ["#Mode=\tPoint", "#Wave\t#Intensity"],
        ["# A note, with a comma", "#Mode=\tPoint", "", "wave\tintensity"],
    ],
)
def test_settings_in_comments_are_neither_header_nor_data(tmp_path, comments):
    rows = [f"{x}\t{y}" for x, y in zip(POINTS, VALUES[0], strict=True)]
    curves = rpd.ingest(text(tmp_path, [*comments, *rows, "#End=\t1"]), along="1")
    np.testing.assert_array_equal(curves, VALUES[:1])
    np.testing.assert_array_equal(curves.t, POINTS)


@pytest.mark.parametrize(
    ("head", "along", "ids"),
    [
        (["a,,b,", "nm,Abs,nm,Abs"], "1", ["a", "b"]),
        (["a,,b,,Run 7", "nm,Abs,nm,Abs,"], "1", ["a", "b"]),
        ([",a,,b", "nm,Abs,nm,Abs"], "nm", ["a", "b"]),
        (["nm,Abs,nm,Abs"], "nm", ["Abs 1", "Abs 2"]),
        (["1,,2,", "nm,Abs,nm,Abs"], "1", ["Abs 1", "2"]),
        (["x1,a,x2,b"], "x1", ["a", "b"]),
        ([], "1", ["2", "4"]),
    ],
)
def test_a_pair_of_columns_for_each_sample(tmp_path, head, along, ids):
    rows = [f"{x},{a},{x},{b}" for x, a, b in zip(POINTS, *VALUES[:2], strict=True)]
    footer = ["", "Instrument,Model 60", "Operator,Lab"]
    curves = rpd.ingest(text(tmp_path, [*head, *rows, *footer]), along=along)
    np.testing.assert_array_equal(curves, VALUES[:2])
    assert curves.id.to_numpy().tolist() == ids


def test_pairs_with_points_of_their_own_are_refused(tmp_path):
    rows = [f"{x},1,{x + 1},2" for x in POINTS]
    with pytest.raises(rpd.InputError, match=r"Column 3 .* has other points"):
        rpd.ingest(text(tmp_path, ["nm,Abs,nm,Abs", *rows]), along="1")


@pytest.mark.parametrize(
    "zone",
    [" CET+0100", " CET +01:00", "+01:00[Europe/Prague]", " +0100 CET", " GMT+0100 (Central Time)"],
)
def test_a_zone_with_both_its_name_and_its_offset(zone):
    table = SERIES.assign(time=(TIMES + pd.Timedelta(hours=1)).astype(str) + zone)
    np.testing.assert_array_equal(rpd.ingest(table, time="time", value="v", tz="UTC"), VALUES)


def test_files_that_are_no_text_are_named_for_what_they_are(tmp_path):
    with zipfile.ZipFile(tmp_path / "zip.nc", "w") as archive:
        archive.write(netcdf(tmp_path, VALUES), "data.nc")
    (tmp_path / "in.gz").write_bytes(gzip.compress(SERIES.to_parquet()))
    with closing(sqlite3.connect(tmp_path / "in.db")) as connection:
        SERIES.astype(str).to_sql("readings", connection)
    for name, kind in {"zip.nc": "NetCDF", "in.gz": "Parquet", "in.db": "SQLite"}.items():
        with pytest.raises(rpd.InputError, match=f"is a {kind}"):
            rpd.ingest(tmp_path / name, time="time", value="v")


@pytest.mark.skipif(os.uname().sysname != "Linux", reason="Others refuse such a name.")
def test_a_file_name_in_latin_1_gives_its_id(tmp_path):
    (tmp_path / os.fsdecode(b"Z\xe4hler.csv")).write_text(SERIES.to_csv(index=False))
    curves = rpd.ingest(tmp_path, time="time", value="v", id_from_file=True)
    assert set(curves.id.to_numpy()) == {"Zähler"}
