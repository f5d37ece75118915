"""Layouts and spellings of real exports, alone and in random mixes."""

import datetime
import errno
import json
import os
import uuid
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from exports import OPTIONS, as_curves, readings, warned
from pyarrow import parquet

import rpd_dask as rpd
from rpd_dask._io.location import Location
from rpd_dask._io.sources import list_sources, resolve_inputs

HOUR = pd.Timedelta("1h")


def spelled(form):
    return lambda t: ({"when": t.dt.strftime(form)}, {"time": "when"})


def interval(form, between):
    return lambda t: (
        {"when": t.dt.strftime(form) + between + (t + HOUR).dt.strftime(form)},
        {"time": "when"},
    )


def with_hours(spell, **options):
    return lambda t: (
        {"on": t.dt.strftime("%d.%m.%Y"), "at": spell(t.dt.hour)},
        {"time": "on", "hour": "at"} | options,
    )


def parts(**forms):
    return lambda t: (
        {name: t.dt.strftime(form) for name, form in forms.items()},
        {"time": list(forms)},
    )


TIMES = [
    *map(spelled, ["%Y-%m-%d %H:%M", "%Y%m%d:%H%M", "%m/%d/%Y %H:%M DST", "%d %b %Y %H:%M (CET)"]),
    spelled("%d%b%Y:%H:%M:%S"),
    interval("%d.%m.%Y %H:%M", " - "),
    interval("%Y-%m-%dT%H:%MZ", "/"),
    interval("%m/%d/%Y %I:%M %p", " to "),
    with_hours(lambda h: h.map(lambda x: f"{x:02d}:00-{x + 1:02d}:00")),
    with_hours(lambda h: h.map(lambda x: f"{x} - {x + 1}")),
    with_hours(lambda h: h.map(lambda x: f"HE{x + 1:02d}")),
    parts(year="%Y", month="%m", day="%d", hour="%H"),
    parts(DD="%d", MM="%m", YY="%y", hh="%H", mn="%M"),
    parts(Year="%Y", DOY="%j", clock="%H%M"),
    parts(date="%Y-%m-%d", clock="%H:%M:%S"),
    lambda t: (
        {"when": (t - HOUR * 9).dt.strftime("%F %T")},
        {"time": "when", "tz": "Asia/Tokyo", "source_tz": "UTC"},
    ),
]
NUMBERS = [
    str,
    lambda x: f"{x:.2f}".replace(".", ","),
    lambda x: f"-${-x:,.2f}" if x < 0 else f"${x:,.2f}",
    lambda x: f"{x:.2f} €".replace(".", ","),
    lambda x: f"(£{-x})" if x < 0 else f"£{x}",
]
GAPS = [
    ("", {}),
    ("-9999", {"na_value": -9999}),
    ("M", {"na_value": ["x", "M"]}),
    ("7?", {"bad_cells": "gap"}),
]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def write_text(table, options, path, rng):
    separator = pick(rng, ",;\t|")
    header, *rows = table.to_csv(index=False, sep=separator).splitlines()
    if rng.random() < 0.3:
        rows.insert(rng.integers(1, len(rows)), "# checked on Monday")
    if rng.random() < 0.3 and "value" in options and len(options["time"][0]) == 1:
        places = {name: place for place, name in enumerate(table, 1)}
        options |= {
            key: places[options[key]] for key in ("time", "hour", "value", "id") if key in options
        }
    else:
        units = [separator.join(["[unit]"] * table.shape[1])] * rng.integers(3)
        rows = [*["# Export"] * rng.integers(2), header, *units, *rows]
    path.write_text("\n".join(rows), pick(rng, ["utf-8", "utf-8-sig", "utf-16"]))


WRITERS = [
    *[write_text] * 3,
    lambda table, options, path, rng: table.to_json(
        path, orient="records", lines=rng.random() < 0.5
    ),
    lambda table, options, path, rng: table.to_parquet(path),
    lambda table, options, path, rng: table.to_excel(path, index=False),
]


@pytest.mark.parametrize("seed", range(64))
def test_a_random_mix_reads_back_equal(seed, tmp_path):
    rng = np.random.default_rng(seed)
    truth = readings(
        2, f"20{rng.integers(10, 30)}-{rng.integers(1, 13):02d}-{rng.integers(13, 27)}", seed=seed
    )
    gap, options = pick(rng, GAPS)
    table, absent = truth.assign(load=truth.load.map(pick(rng, NUMBERS))), rng.integers(len(truth))
    table.loc[absent, "load"], truth.loc[absent, "load"] = gap, 0
    if rng.random() < 0.4:
        table = table.pivot(index="time", columns="station", values="load").reset_index()
    else:
        options = options | {"id": "station", "value": "load"}
    columns, timed = TIMES[seed % len(TIMES)](table.pop("time"))
    table = pd.DataFrame(columns).join(table).sample(frac=1, random_state=seed)
    options, path = options | timed, tmp_path / "table.xlsx"
    pick(rng, WRITERS)(table, options, path, rng)
    curves = rpd.ingest(path, missing="zero", **options)
    np.testing.assert_allclose(curves, as_curves(truth), rtol=1e-12)
    assert (curves.id[1], curves.date[0], curves.gaps.sum()) == ("Café Süd", truth.time[0], 1)


def read(tmp_path, content, **options):
    text = content if isinstance(content, str) else content.to_csv(index=False)
    (tmp_path / "table").write_text(text, "utf-8")
    return rpd.ingest(tmp_path / "table", **options)


TABLE = readings()
WAVES = np.random.default_rng(0).normal(10, 1, (20, 12)).round(3)


@pytest.mark.parametrize("code", [-200, -6999, -9999, 9999.9, -1, -32768, 1e20])
def test_a_likely_code_is_named_and_can_be_declared(code):
    counts = TABLE.assign(load=(np.arange(len(TABLE)) % 50).astype(float))
    assert not warned(rpd.ingest(counts, **OPTIONS))
    counts.loc[[10, 30], "load"] = code
    assert f"--na-value {str(code).removesuffix('.0')}." in warned(rpd.ingest(counts, **OPTIONS))
    curves = rpd.ingest(counts.astype({"load": "float32"}), na_value=code, **OPTIONS)
    assert (curves[0, 5], curves.input["missing_value_codes"], warned(curves)) == (10, 2, "")


@pytest.mark.parametrize(
    "column", [np.arange(20) % 3, np.full(20, 300), 20230508000000 + np.arange(20) * 77]
)
@pytest.mark.parametrize("place", [0, 12])
def test_a_column_that_is_no_reading_is_named_and_can_be_declared(column, place, tmp_path):
    text = pd.DataFrame(np.insert(WAVES.astype(object), place, column, 1)).to_csv(
        header=False, index=False
    )
    assert f"--label {place + 1}." in warned(read(tmp_path, text))
    curves = read(tmp_path, text, label=place + 1)
    np.testing.assert_array_equal(curves, WAVES)
    assert (curves.label[1], warned(curves)) == (str(column[1]), "")


def test_a_sample_in_each_column(tmp_path):
    table = (
        pd.DataFrame(WAVES)
        .add_prefix("s")
        .set_axis(400 + 5 * np.arange(20))
        .reset_index(names="nm")
    )
    assert "--along nm" in warned(read(tmp_path, table))
    curves = read(tmp_path, table.sample(frac=1, random_state=0), along="nm")
    np.testing.assert_array_equal(curves, WAVES.T)
    assert (curves.id[2], curves.t[1], warned(curves)) == ("s2", 405, "")


def test_a_wide_table_with_units_comments_and_dates(tmp_path):
    dates = pd.date_range("2024-03-11", periods=20).strftime("%d/%m/%Y")
    header, *rows = (
        pd.DataFrame(WAVES, dates).add_prefix("h").to_csv(index_label="day").splitlines()
    )
    lines = [header, "dd/mm/yyyy" + ",kWh" * 12, *rows[:5], "# moved" + "," * 12, *rows[5:]]
    curves = read(tmp_path, "\n".join(lines))
    np.testing.assert_array_equal(curves, WAVES)
    assert (curves.weekday[1], "kWh" in warned(curves)) == ("Tuesday", True)


@pytest.mark.parametrize(
    ("day", "count"), [("2023-03-26", 46), ("2023-10-29", 50), ("2023-05-08", 48)]
)
def test_settlement_periods_follow_the_clock(day, count, tmp_path):
    times = pd.date_range(day, periods=count, freq="30min", tz="Europe/London")
    table = pd.DataFrame(
        {"date": day, "sp": range(1, count + 1), "v": times.hour + times.minute / 60}
    )
    options = {"time": "date", "hour": "sp", "value": "v", "step": "30min"}
    np.testing.assert_array_equal(
        read(tmp_path, table, tz="Europe/London", **options), [np.arange(48) / 2]
    )
    if count == 50:
        with pytest.raises(rpd.InputError, match=r"no period 49.*--tz"):
            read(tmp_path, table, **options)
    else:
        assert ("--tz" in warned(read(tmp_path, table, **options))) == (count == 46)


def test_months_and_years_hold_the_days_that_all_have():
    days = pd.date_range("2019-01-01", "2021-12-31")
    table, options = (
        pd.DataFrame({"d": days, "v": days.month * 100 + days.day}),
        {"time": "d", "value": "v"},
    )
    years = rpd.ingest(table, period="year", step="1d", **options)
    np.testing.assert_array_equal(years, [table.v[:365]] * 3)
    assert (years.date[1], years.input["readings_left_out"]) == (np.datetime64("2020"), 1)
    months = rpd.ingest(table, period="month", step="1d", **options)
    np.testing.assert_array_equal(months, table.v[days.day <= 28].to_numpy().reshape(36, 28))
    assert "days 1 to 28" in warned(months)
    lengths = rpd.ingest(table, time="d", agg="count", period="year", step="1mo")
    np.testing.assert_array_equal(lengths[1], days[365:731].month.value_counts().sort_index())
    assert rpd.ingest(table, period="year", step="1w", **options).shape == (3, 52)


@pytest.mark.parametrize("form", ["%Y-%m", "%Y%m", "%m/%Y", "%b %Y"])
def test_months_without_a_day(form, tmp_path):
    months = pd.date_range("2020", periods=24, freq="MS")
    table = pd.DataFrame(
        {"m": months.strftime(form), "v": [f"CHF 1'{m:03d}" for m in months.month]}
    )
    curves = read(tmp_path, table, time="m", value="v", period="year", step="1mo")
    np.testing.assert_array_equal(curves, [np.arange(1001, 1013)] * 2)


def test_hours_that_are_counted_across_a_clock_change_get_a_warning():
    table = pd.DataFrame(
        {"d": np.repeat(["2024-03-30", "2024-03-31"], 24), "h": [*range(1, 25)] * 2}
    )
    curves = rpd.ingest(table[:-1].assign(v=1), time="d", hour="h", value="v")
    assert "2024-03-31 has no hour 24" in warned(curves)


def test_coarse_data_and_bare_times_say_what_would_help():
    assert "Give --step 6h" in warned(rpd.ingest(TABLE[TABLE.time.dt.hour % 6 == 0], **OPTIONS))
    assert "--source-tz" in warned(rpd.ingest(TABLE, tz="Asia/Tokyo", **OPTIONS))


def test_nameless_and_repeated_columns(tmp_path):
    text = (
        TABLE.assign(again=TABLE.time)
        .to_csv(index=False)
        .replace("again", "time")
        .replace("station", "")
    )
    np.testing.assert_array_equal(read(tmp_path, text, **(OPTIONS | {"id": ""})), as_curves(TABLE))


def test_a_bad_time_is_left_out_on_request(tmp_path):
    text = TABLE.to_csv(index=False).replace("03-12 05", "03-32 05", 1)
    with pytest.raises(rpd.InputError, match="--bad-cells gap"):
        read(tmp_path, text, **OPTIONS)
    curves = read(tmp_path, text, bad_cells="gap", **OPTIONS)
    assert (curves.input["bad_cells"], curves.gaps.to_numpy().tolist()) == (1, [0, 0, 1, 0, 0, 0])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TABLE, OPTIONS | {"value": "station", "id": None, "bad_cells": "error"}, "not a number"),
        (TABLE.assign(load="x1"), OPTIONS | {"bad_cells": "gap"}, "nor is any other cell"),
        (TABLE.assign(time="7 8"), OPTIONS, "nor is any other cell"),
        (TABLE, {"time": "time"}, "--value"),
        (TABLE, OPTIONS | {"sheet": "a"}, "--sheet is for workbooks"),
        (TABLE, OPTIONS | {"variable": "a"}, "--variable is for arrays"),
        (TABLE, OPTIONS | {"along": "time"}, "--along"),
        (TABLE, OPTIONS | {"source_tz": "UTC"}, "needs --tz"),
        (TABLE, {"cumulative": True}, "--cumulative is for tables with a time"),
        ("100,NEM12,202305230900,A,B\n300,20230508,1,2\n", {}, "NEM12"),
        ("% Made up\n@RELATION a\n@data\n1,2\n", {}, "ARFF"),
        ("@problemName a\n@data\n1,2:1\n", {}, r"\.ts file"),
        ("LOCATION,Town\nDATA PERIODS,1\n2023,5\n", {}, "EPW"),
        ('{"a": 1, "b": 2}\n{"a": 1,', {}, "Line 2 .* JSON"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_refusal_names_the_cause(text, options, message, tmp_path):
    with pytest.raises(rpd.InputError, match=message):
        read(tmp_path, text, **options)


def test_json_lists_are_curves_and_its_numbers_ignore_the_decimal_mark(tmp_path):
    lines = [
        json.dumps({"meta": {"name": f"s{i}"}, "y": row}) for i, row in enumerate(WAVES.tolist())
    ]
    curves = read(tmp_path, "\n".join(lines), decimal=",")
    np.testing.assert_array_equal(curves, WAVES)
    assert curves["meta.name"][3] == "s3"


def workbook(path, rows, epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    book.save(path / "book.xlsx")
    return path / "book.xlsx"


def test_a_workbook_has_its_own_numbers_and_calendar(tmp_path):
    start = (datetime.date(2024, 1, 1) - datetime.date(1904, 1, 1)).days
    rows = [["t", "v"], *([start + hour / 24, "2,5" if hour else 1.125] for hour in range(24))]
    curves = rpd.ingest(
        workbook(tmp_path, rows, datetime.datetime(1904, 1, 1)), time="t", value="v"
    )
    assert (curves.date[0], curves[0, 0], curves[0, 1]) == (np.datetime64("2024-01-01"), 1.125, 2.5)


def test_a_formula_without_its_result_is_no_silent_gap(tmp_path):
    path = workbook(tmp_path, [["h0", "h1", "h2", "h3"], [1, "=1+9", 3, 4], [1, 2, 3, 5]])
    with pytest.raises(rpd.InputError, match="formulas with no stored result, as in B2"):
        rpd.ingest(path)
    assert rpd.ingest(path, bad_cells="gap").input["bad_cells"] == 1


def test_partitions_are_columns_and_logged_tables_are_refused(tmp_path):
    same = TABLE.assign(load=TABLE.time.dt.hour)
    same.to_parquet(tmp_path / "lake", partition_cols=["station"], index=False)
    curves = rpd.ingest(tmp_path / "lake", **OPTIONS)
    np.testing.assert_array_equal(curves, as_curves(same))
    assert curves.id[:2].to_numpy().tolist() == ["007", "Café Süd"]
    for mark, name in (("metadata/v1.metadata.json", "Iceberg"), ("_delta_log/0.json", "Delta")):
        (tmp_path / "lake" / mark).parent.mkdir()
        (tmp_path / "lake" / mark).write_text("{}")
        for source in ("lake", "lake/*/*.parquet"):
            with pytest.raises(rpd.InputError, match=name):
                rpd.ingest(tmp_path / source, **OPTIONS)


def test_spark_timestamps_are_instants(tmp_path):
    zoned = pa.Table.from_pandas(TABLE.assign(time=TABLE.time.dt.tz_localize("Asia/Tokyo")))
    parquet.write_table(zoned, tmp_path / "table", flavor="spark", store_schema=False)
    np.testing.assert_array_equal(
        rpd.ingest(tmp_path / "table", tz="Asia/Tokyo", **OPTIONS), as_curves(TABLE)
    )


@pytest.mark.parametrize(
    ("label", "kind", "text"),
    [
        (b"\xff" * 16, pa.uuid(), str(uuid.UUID(bytes=b"\xff" * 16))),
        (b"\x00\xff", pa.binary(), "00ff"),
        ([1, 2], None, "[1, 2]"),
        (datetime.timedelta(hours=6), None, "6:00:00"),
    ],
)
def test_typed_labels_become_text(label, kind, text, tmp_path):
    table = pa.table({"key": pa.array([label] * 2, kind), "a": [1.0, 2], "b": [3.0, 5]})
    parquet.write_table(table, tmp_path / "table")
    assert rpd.ingest(tmp_path / "table").key[0] == text


def test_scrambled_points_get_a_warning_and_later_files_go_by_name(tmp_path):
    table = pd.DataFrame(WAVES).add_prefix("h")
    assert "scrambled" in warned(rpd.ingest(table.sort_index(axis=1)))
    assert not warned(rpd.ingest(table[:10], tmp_path / "store"))
    curves = rpd.ingest(table.iloc[10:, ::-1], tmp_path / "store", append=True)
    np.testing.assert_array_equal(curves, WAVES)


def test_json_with_a_comment_and_a_stray_byte(tmp_path):
    lines = TABLE.astype({"time": str}).to_json(orient="records", lines=True, force_ascii=False)
    (tmp_path / "table").write_bytes(
        b"// Export\n" + lines.encode().replace("é".encode(), b"\xe9", 1)
    )
    curves = rpd.ingest(tmp_path / "table", **OPTIONS)
    np.testing.assert_array_equal(curves, as_curves(TABLE))
    assert "--encoding" in warned(curves)


@pytest.fixture
def lake(tmp_path):
    """Three days, each in a folder of its own."""
    for day, rows in readings().groupby(readings().time.dt.day):
        (folder := tmp_path / f"lake/d{day}").mkdir(parents=True)
        rows.to_csv(folder / "a.csv", index=False)
    return tmp_path / "lake"


PATTERNS = ["", "/*", "/**", "/*/*", "/*/a.csv", "/**/*.csv", "/[!x]*/[!x]*"]


@pytest.mark.parametrize("pattern", PATTERNS)
def test_hidden_and_stray_files_are_left_out(pattern, lake):
    for name in ("_temporary/a.csv", ".old/a.csv", "d11/.a.csv", "d11/_SUCCESS", "d12/_a.csv"):
        (lake / name).parent.mkdir(exist_ok=True)
        readings(start="2020-01-01").to_csv(lake / name, index=False)
    strays = ["README.txt", "LICENSE", "metadata.json", "manifest", "SHA256SUMS", "a.csv.md5"]
    for name in (*strays, "Thumbs.db", "desktop.ini", "~$a.csv", "summary.json"):
        (lake / "d13" / name).write_text("{")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rpd.InputWarning)
        curves = rpd.ingest(f"{lake}{pattern}", **OPTIONS)
    np.testing.assert_allclose(curves, as_curves(readings()))
    said = [str(each.message) for each in caught if each.category is rpd.InputWarning]
    assert ["'_a.csv'" in each and "'~$a.csv'" in each for each in said] == (
        [] if pattern == "/*/a.csv" else [True]
    )


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        (".in/a.csv", ".in/*"),
        ("x/_a.csv", "**/_*.csv"),
        ("x/.in/a.csv", "*/.in/*.csv"),
        ("_site=1.md/a.csv", "*/*"),
        ("[1]/a.csv", "[1]/*.csv"),
        ("metadata.csv", "metadata.csv"),
        ("cargo_manifest.csv", "*"),
    ],
)
def test_a_name_that_is_spelled_out_or_may_be_data_is_read(name, pattern, tmp_path):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    readings().to_csv(tmp_path / name, index=False)
    np.testing.assert_allclose(rpd.ingest(tmp_path / pattern, **OPTIONS), as_curves(readings()))


def test_sidecars_and_half_copies_are_left_out_after_a_prefix_too(lake):
    for name in ("a.csv.md5", "a.csv.part", "a.csv._COPYING_", "a.csv~"):
        (lake / "d11" / name).write_text(name)
    assert [each.source.name for each in resolve_inputs(lake / "d11/a*")] == ["a.csv"]


@pytest.mark.parametrize("call", ["scandir", "stat"])
def test_a_folder_that_cannot_be_read_is_not_empty(call, lake, monkeypatch):
    usual = getattr(os, call)

    def refuse(path, **options):
        if "d12" in str(path):
            raise PermissionError(errno.EACCES, "Permission denied", path)
        return usual(path, **options)

    monkeypatch.setattr(os, call, refuse)
    for pattern in [*PATTERNS, "/d12", "/d12/*.csv"]:
        with pytest.raises(PermissionError):
            list_sources(f"{lake}{pattern}", allow_empty=True)
    with pytest.raises(PermissionError):
        Location.parse(lake).files()  # As of a store, or of drafts.
    assert len(resolve_inputs(f"{lake}/d1[13]/*")) == 2


def test_a_broken_link_is_not_a_night_without_files(lake):
    (lake / "d11/b.csv").symlink_to(lake / "gone")
    for pattern in ("", "/*/*.csv"):
        with pytest.raises(FileNotFoundError, match=r"b\.csv"):
            list_sources(f"{lake}{pattern}", allow_empty=True)
