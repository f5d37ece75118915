import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import walks

import rpd_dask as rpd

VALUES = (1000 * walks(8, 6)).round(2)
NAMES = ["007", "7", "Zürich", "a, b", "=1+1", "NA", "x", "y"]
TABLE = pd.DataFrame(VALUES, pd.Index(NAMES, name="meter name"), np.arange(6) * 4)


def ingest_text(tmp_path, text, **options):
    (tmp_path / "table.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return rpd.ingest(tmp_path / "table.csv", **options)


@pytest.mark.parametrize(
    "text",
    [
        TABLE.to_csv(),
        TABLE.to_csv(sep=";", decimal=",").encode("cp1252"),
        TABLE.to_csv(sep="\t").encode("utf-16"),
        "Meters,,,,,,\n\n" + TABLE.to_csv().replace("\n", "\n,,,,,,\n", 2),
        TABLE.to_csv().replace("\n", ",\n"),
        TABLE.rename(columns="{:02d}:00".format).to_csv(),
        TABLE.to_csv() + "Total,1,2,3,4,5,6\n",
    ],
    ids=["plain", "European", "UTF-16", "title", "trailing separator", "clock times", "total"],
)
def test_every_spelling_gives_the_clean_curves(text, tmp_path):
    curves = ingest_text(tmp_path, text)
    np.testing.assert_array_equal(curves, VALUES)
    assert curves.meter_name.data.tolist() == NAMES
    assert curves.t.data.tolist() == [0, 4, 8, 12, 16, 20]


def test_workbooks_and_parquet(tmp_path):
    TABLE.rename(columns=str).to_parquet(tmp_path / "table.parquet")
    with pd.ExcelWriter(tmp_path / "table.xlsx") as book:
        TABLE.to_excel(book, sheet_name="March", startrow=2)
        (2 * TABLE).to_excel(book, sheet_name="April")
    np.testing.assert_array_equal(rpd.ingest(tmp_path / "table.parquet"), VALUES)
    np.testing.assert_array_equal(rpd.ingest(tmp_path / "table.xlsx", sheet="March"), VALUES)
    with pytest.raises(rpd.InputError, match=r"--sheet.*'March', 'April'"):
        rpd.ingest(tmp_path / "table.xlsx")


def test_numbers_that_are_labels_are_not_read_as_points(tmp_path):
    table = TABLE.reset_index(drop=True).add_prefix("h").assign(elevation=np.arange(8) * 11.5)
    curves = ingest_text(tmp_path, table.to_csv())
    np.testing.assert_array_equal(curves, VALUES)
    assert "'elevation'" in curves.input["warnings"][0]
    months = pd.DataFrame(VALUES, columns="Jan Feb Mar Apr May Jun".split()).assign(meter=range(8))  # noqa: SIM905
    curves = ingest_text(tmp_path, months.to_csv(index=False), id="meter")
    assert (curves.shape, curves.id[3]) == ((8, 6), "3")


def test_a_table_without_a_header_loses_no_row(tmp_path):
    np.testing.assert_array_equal(ingest_text(tmp_path, TABLE.to_csv(header=False)), VALUES)
    rising = pd.DataFrame(np.sort(VALUES)).to_csv(header=False, index=False)
    with pytest.raises(rpd.InputError, match="--no-header"):
        ingest_text(tmp_path, rising)
    assert len(ingest_text(tmp_path, rising, header=False)) == 8


def test_a_stray_word_does_not_turn_a_point_into_a_label(tmp_path):
    with pytest.raises(rpd.InputError, match="'broken', which is not a number"):
        ingest_text(tmp_path, TABLE.to_csv().replace(str(VALUES[2, 0]), "broken"))


def test_files_with_other_points_are_refused():
    with pytest.raises(rpd.InputError, match="does not match"):
        rpd.ingest([TABLE, TABLE.rename(columns=lambda hour: hour + 1)])


def test_arrays_are_ingested_with_their_gaps_filled():
    cube = xr.DataArray(
        np.tile(np.arange(6.0), (2, 3, 1)), {"site": ["a", "b"]}, ("site", "day", "t")
    )
    cube[1, 2, 3] = np.nan
    curves = rpd.ingest(cube)
    np.testing.assert_array_equal(curves[5], np.arange(6))
    assert (curves.site[5], curves.day[5], curves.gaps[5]) == ("b", 2, 1)


@pytest.mark.parametrize(
    "header", [[1, 2, 3, 4, 5, 0], pd.date_range("2024", periods=6, freq="MS").strftime("%b-%y")]
)
def test_other_headers_with_totals_and_a_footer(header, tmp_path):
    table = TABLE.set_axis(header, axis=1).assign(Total=1.5)
    curves = ingest_text(tmp_path, table.to_csv() + "Total,1,2,3,4,5,6,7\nSource: the city\n")
    np.testing.assert_array_equal(curves, VALUES)


def test_readings_given_without_time_are_pointed_out(tmp_path):
    with pytest.warns(rpd.InputWarning, match="give --time and --value"):
        ingest_text(tmp_path, "day,hr,temp,cnt\n2024-01-01,0,3.5,7\n2024-01-01,1,3.1,9\n")
