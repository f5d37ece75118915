"""One table, saved in the many ways that people save tables."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from exports import IDS, OPTIONS, as_curves, readings

import rpd_dask as rpd
from rpd_dask._io.formats import csv
from rpd_dask._io.resample import aggregate

TABLE = readings()
CSV = TABLE.to_csv(index=False)


def ingest_text(tmp_path, text, **options):
    (tmp_path / "table.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return rpd.ingest(tmp_path / "table.csv", **(OPTIONS | options))


def assert_clean(curves):
    np.testing.assert_allclose(curves, as_curves(TABLE), rtol=1e-12)
    assert curves.id.data.tolist() == IDS * 3
    assert curves.date[0] == np.datetime64("2024-03-11")
    assert curves.weekday[0] == "Monday"


def dated(spelling):
    return TABLE.to_csv(index=False, date_format=spelling)


def numbered(spell, sep=","):
    return TABLE.assign(load=TABLE.load.map(spell)).to_csv(index=False, sep=sep)


def timed(times):
    return TABLE.assign(time=times).to_csv(index=False)


HOUR_ENDING = TABLE.time.dt.strftime("%Y-%m-%d ") + (TABLE.time.dt.hour + 1).map("{:02d}:00".format)
SPELLINGS = {
    "plain": CSV,
    "shuffled": TABLE.sample(frac=1, random_state=0).to_csv(index=False),
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    **{f"separator {sep!r}": TABLE.to_csv(index=False, sep=sep) for sep in ";\t|"},
    "crlf": CSV.replace("\n", "\r\n"),
    "old mac": CSV.replace("\n", "\r"),
    "quoted": TABLE.to_csv(index=False, quoting=1),
    "spaces": CSV.replace(",", " , "),
    "space before quote": TABLE.to_csv(index=False, quoting=1).replace('","', '", "'),
    "no-break space": CSV.replace("Café Süd", "Café\u00a0Süd", 1),
    "padded with NUL": CSV.replace("Süd", "Süd\0", 1),
    "upper case": CSV.replace("station,time,load", "STATION,Time, Load "),
    "title": "Load report, March\n\nExported 2024-04-01,,\n" + CSV,
    "sep hint": "sep=;\n" + TABLE.to_csv(index=False, sep=";"),
    "blank rows": CSV.replace("\n", "\n\n,,\n  \n", 3),
    "trailing separators": CSV.replace("\n", ",\n").replace("load,", "load"),
    "joined files": TABLE[:50].to_csv(index=False) + TABLE[50:].to_csv(index=False),
    "total row": CSV + ",Total,12345\n",
    "footer": CSV + "\nEnd of report\n",
    "decimal comma": TABLE.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal comma": TABLE.to_csv(index=False, decimal=","),
    "thousands": numbered("{:,.2f}".format),
    "thousands, German": numbered(lambda x: f"{x:,.2f}".translate(str.maketrans(",.", ".,")), ";"),
    "thousands, spaced": numbered(lambda x: f"{x:,.2f}".replace(",", "\u202f")),
    "brackets": numbered(lambda x: f"({-x})" if x < 0 else x),
    "minus sign": CSV.replace(",-", ",\u2212"),
    **{
        spelling: dated(spelling)
        for spelling in (
            *("%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d.%m.%Y %H.%M", "%Y/%m/%d %H:%M:%S.%f"),
            *("%d-%b-%y %H:%M", "%A, %B %d, %Y %I %p", "%Y%m%d%H", "%Y%m%dT%H%M%S"),
            *("%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%dT%H:%M+05:30"),
        )
    },
    "unix seconds": timed(TABLE.time.dt.as_unit("s").astype("int64")),
    "spreadsheet days": timed((TABLE.time - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")),
    "01:00 to 24:00": timed(HOUR_ENDING),
}


@pytest.mark.parametrize("piece_bytes", [2**23, 1000], ids=["whole", "in pieces"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_clean_curves(spelling, piece_bytes, tmp_path, monkeypatch):
    monkeypatch.setattr(csv, "_BLOCK_BYTES", piece_bytes)
    assert_clean(ingest_text(tmp_path, SPELLINGS[spelling]))


@pytest.mark.parametrize("ending", ["csv.gz", "csv.bz2", "csv.xz", "csv.zip", "parquet", "xlsx"])
def test_every_format_gives_the_clean_curves(ending, tmp_path):
    write = {"parquet": TABLE.to_parquet, "xlsx": TABLE.to_excel}.get(ending, TABLE.to_csv)
    write(tmp_path / f"table.{ending}", index=False)
    assert_clean(rpd.ingest(tmp_path / f"table.{ending}", **OPTIONS))


def test_frames_globs_folders_and_time_axes(tmp_path):
    assert_clean(rpd.ingest(TABLE.set_index("time"), **OPTIONS))
    (tmp_path / "parts").mkdir()
    TABLE[:70].to_csv(
        tmp_path / "parts/a.csv", index=False, date_format="%d/%m/%Y %H:%M"
    )  # Ambiguous alone.
    TABLE[70:].iloc[:, ::-1].to_csv(tmp_path / "parts/b.csv", sep=";", date_format="%d/%m/%Y %H:%M")
    assert_clean(rpd.ingest([tmp_path / "parts/*.csv", tmp_path / "parts/a.csv"], **OPTIONS))
    assert rpd.ingest(tmp_path / "parts", **OPTIONS).input["duplicate_timestamps"] == 0
    series = TABLE.set_index(["station", "time"]).to_xarray()
    series.to_netcdf(tmp_path / "series.nc", engine="h5netcdf")
    for source in (series["load"].chunk(time=10), tmp_path / "series.nc"):
        assert_clean(rpd.ingest(source, time="time"))


@pytest.mark.parametrize(
    "spell",
    [
        lambda hour: hour,
        lambda hour: hour + 1,
        lambda hour: hour.map("{}:00".format),
        lambda hour: (hour + 1).map("{:02d}:00:00".format),
        lambda hour: hour * 100,
    ],
)
def test_a_column_of_hours_even_when_the_first_rows_mislead(spell, tmp_path, monkeypatch):
    monkeypatch.setattr(csv, "_BLOCK_BYTES", 400)
    monkeypatch.setattr(aggregate, "_CELLS_PER_BATCH", 50)
    table = TABLE.assign(hr=spell(TABLE.time.dt.hour), time=TABLE.time.dt.date)
    assert_clean(ingest_text(tmp_path, table.to_csv(index=False), hour="hr"))


def test_24_00_beside_00_00_is_the_next_midnight(tmp_path):
    assert_clean(ingest_text(tmp_path, CSV.replace("2024-03-12 00:00:00", "2024-03-11 24:00")))


def test_the_date_order_comes_from_the_whole_column(tmp_path, monkeypatch):
    monkeypatch.setattr(csv, "_BLOCK_BYTES", 400)
    assert_clean(ingest_text(tmp_path, dated("%d/%m/%Y %H:%M")))
    early = TABLE[:96].to_csv(index=False, date_format="%d/%m/%Y %H:%M")
    with pytest.raises(rpd.InputError, match=r"ambiguous.*--date-order"):
        ingest_text(tmp_path, early)
    assert ingest_text(tmp_path, early, date_order="mdy").date[0] == np.datetime64("2024-11-03")
    with pytest.raises(rpd.InputError, match="ambiguous"):
        ingest_text(tmp_path, dated("%y-%m-%d %H:%M"))


@pytest.mark.parametrize("stated", ["offsets", "utc", "wall clock", "typed"])
@pytest.mark.parametrize(
    ("zone", "day", "hour", "count"),
    [
        ("America/New_York", "2021-03-14", 2, 0),
        ("America/New_York", "2021-11-07", 1, 2),
        ("America/Sao_Paulo", "2017-10-15", 0, 0),
        ("America/Havana", "2018-11-04", 0, 2),
    ],
)
def test_clock_changes_keep_each_reading_at_its_local_hour(
    zone, day, hour, count, stated, tmp_path
):
    utc = pd.date_range(pd.Timestamp(day) - pd.Timedelta("1D"), periods=72, freq="h", tz="UTC")
    local = utc.tz_convert(zone)
    times = {"utc": utc, "wall clock": local.tz_localize(None)}.get(stated, local)
    table = pd.DataFrame({"time": times, "load": local.hour + 100})
    table.to_parquet(tmp_path / "table") if stated == "typed" else table.to_csv(tmp_path / "table")
    tz = zone if stated == "utc" else None
    curves = rpd.ingest(
        tmp_path / "table", time="time", value="load", tz=tz, agg="sum", missing="zero"
    )
    expected = np.arange(24) + 100
    expected[hour] *= min(count, 1)
    np.testing.assert_array_equal(curves[curves.date == np.datetime64(day)], [expected])
    assert curves.input["duplicate_timestamps"] == (count == 2)


def test_an_event_log_is_counted_by_week():
    seconds = np.random.default_rng(0).integers(0, 14 * 86400, 500)
    trips = pd.DataFrame({"start": pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s")})
    curves = rpd.ingest(trips, time="start", agg="count", period="week", step="30min")
    np.testing.assert_array_equal(
        curves, np.bincount(seconds // 1800, minlength=672).reshape(2, 336)
    )
    assert (curves.t[1], curves.date[1]) == (0.5, np.datetime64("2024-01-08"))


def test_duplicates_are_aggregated_and_counted():
    curves = rpd.ingest(pd.concat([TABLE, TABLE[:5].assign(load=0.0)]), **OPTIONS)
    assert curves[0, 0] == TABLE.load[0] / 2
    assert curves.input["duplicate_timestamps"] == 5


def test_several_values_become_channels():
    curves = rpd.ingest(
        TABLE.assign(twice=2 * TABLE.load), **(OPTIONS | {"value": ["load", "twice"]})
    )
    assert_clean(curves.sel(channel="twice") / 2)


def test_gaps_are_filled_up_to_a_quarter_and_always_reported(tmp_path):
    table = readings(4, ids=["a"]).assign(load=np.tile(np.arange(24.0), 4))
    table = table.drop([0, *range(3, 8), *range(26, 33)])  # Six hours, and seven.
    table.loc[60, "time"] = pd.NaT
    curves = rpd.ingest(table, tmp_path / "curves", **OPTIONS)
    np.testing.assert_array_equal(curves[0], [1, *range(1, 24)])
    assert curves[1].isnull().sum() == 7
    assert curves.attrs["curves"] == {
        "complete": 1,
        "filled": 2,
        "unscored": 1,
        "dropped": 0,
        "points_filled": 7,
    }
    assert curves.input["rows_without_time"] == 1
    store = xr.open_zarr(tmp_path / "curves")
    assert (store.status.data.compute().tolist(), store.gaps.data.compute().tolist()) == (
        [1, 2, 1, 0],
        [6, 7, 1, 0],
    )

    dropped = rpd.ingest(table, tmp_path / "curves", missing="drop", **OPTIONS)
    assert (len(dropped), dropped.attrs["curves"]["dropped"]) == (1, 3)
    assert xr.open_zarr(tmp_path / "curves/dropped").sizes["curve"] == 3
    with pytest.raises(rpd.InputError, match=r"date=2024-03-11.* no reading at point 0"):
        rpd.ingest(table, missing="error", **OPTIONS)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CSV, {"value": "laod"}, "no column 'laod'. Did you mean 'load'"),
        (CSV, {"value": None}, "--value"),
        (CSV, {"step": "1s", "period": "week"}, "limit is 100,000"),
        (CSV, {"step": "7min"}, "does not divide"),
        (CSV, {"step": "0h"}, "does not divide"),
        (CSV, {"step": "fast"}, "takes a duration"),
        (CSV, {"tz": "Mars/Olympus"}, "takes a zone"),
        (CSV, {"encoding": "ascii"}, "--encoding"),
        (readings(1, ids=list(map(str, range(300)))).to_csv(), {"step": "1s"}, "for each reading"),
        (
            CSV.replace("2024", "9024", 1),
            {},
            "'9024-03-11 00:00:00', which is not within the limits",
        ),
        (CSV.replace("03-11", "02-30", 1), {}, "not a real date"),
        (CSV.replace(",1838.28", ",about 7"), {}, "'about 7', which is not a number"),
        (CSV.replace(",1838.28", ",inf"), {}, "infinite"),
        (CSV.replace(",1838.28", ",1838,28"), {}, "Line 2 .* has 4 cells"),
        (CSV.replace("\n007", '\n"007', 1), {}, "Line 2 .* opens a quote"),
        (CSV.replace("load", "time"), {"value": "station"}, "2 columns named 'time'"),
        (numbered(lambda x: f"{x:,.0f}".replace(",", "."), ";"), {}, "--decimal"),
        (dated("%Y-%m-%d"), {}, "--hour"),
        ("station,time,load\n", {}, "no rows"),
        ("", {}, "empty"),
        (b"\xd0\xcf\x11\xe0 and so on", {}, "old xls"),
    ],
    ids=lambda value: "" if len(value) > 40 else None,
)
def test_a_bad_table_names_the_cause(text, options, message, tmp_path):
    with pytest.raises(rpd.InputError, match=message):
        ingest_text(tmp_path, text, **options)


def test_guesses_come_with_a_warning(tmp_path):
    def warnings(text):
        return " ".join(ingest_text(tmp_path, text).input["warnings"])

    assert not warnings(CSV)
    assert "Is a year mistyped?" in warnings(CSV.replace("2024", "2204", 1))
    assert "--encoding" in warnings(CSV.encode("cp1252"))
    assert "shorter than the header" in warnings(CSV.rpartition(",")[0])


def test_a_truncated_archive_is_refused(tmp_path):
    TABLE.to_csv(tmp_path / "table.gz")
    with pytest.raises(rpd.InputError, match="cut short"):
        ingest_text(tmp_path, (tmp_path / "table.gz").read_bytes()[:-30])


def test_the_bike_files_give_identical_curves(real_data):
    first, *others = (
        rpd.datasets.load_bike_sharing(real_data / f"bike_hour{ending}.csv")
        for ending in ("", "_us_dates", "_day_first")
    )
    assert (first.shape, first.sum(), first.gaps.sum()) == ((731, 24), 3_292_679, 165)
    for other in others:
        xr.testing.assert_equal(other, first)


def test_times_that_fall_a_hair_short_of_the_hour(tmp_path):
    short = TABLE.assign(time=TABLE.time - pd.Timedelta("5ms"))
    short.to_excel(tmp_path / "table.xlsx")
    assert_clean(rpd.ingest(tmp_path / "table.xlsx", **OPTIONS))
    assert_clean(rpd.ingest(short.set_index(["station", "time"]).to_xarray(), time="time"))


def test_copies_and_empty_files_in_a_folder_change_nothing(tmp_path):
    (tmp_path / "archive").mkdir()
    for name, text in {"a.csv": CSV, "a (1).csv": CSV, "failed.csv": ""}.items():
        (tmp_path / name).write_text(text, "utf-8")
    assert_clean(rpd.ingest(tmp_path, agg="sum", **OPTIONS))


def test_absent_days_are_counted():
    curves = rpd.ingest(TABLE[(TABLE.time.dt.day != 12) | (TABLE.station != "007")], **OPTIONS)
    assert (len(curves), curves.input["absent_curves"]) == (5, 1)
