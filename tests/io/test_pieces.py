"""Tables that are read in pieces, side by side, give what one reader would."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from exports import OPTIONS, as_curves, readings, warned

import rpd_dask as rpd
from rpd_dask._io import executor
from rpd_dask._io.formats import csv, parquet
from rpd_dask._io.formats.detect import open_table
from rpd_dask._io.layouts import long
from rpd_dask._io.location import Location
from rpd_dask._io.log import ReadingLog
from rpd_dask._io.options import resolve_options
from rpd_dask._io.resample import aggregate
from rpd_dask._io.store import editor

TABLE = readings(days=12, start="2024-03-03", ids=["A", "B", "Café"])
CSV = TABLE.to_csv(index=False)
LATE = len(TABLE) - 20


def cut_small(patch):
    patch.setattr(csv, "_BLOCK_BYTES", 1500)
    patch.setattr(parquet, "_ROWS_A_PIECE", 100)
    patch.setattr(aggregate, "_CELLS_PER_BATCH", 150)
    patch.setattr(editor, "chunk_rows", lambda length: 4)  # No multiple of a part's six curves.


@pytest.fixture
def in_pieces(monkeypatch):
    cut_small(monkeypatch)


def with_late(column, cell, **writing):
    cells = TABLE[column].astype(object)
    cells[LATE] = cell
    return TABLE.assign(**{column: cells}).to_csv(index=False, **writing)


def with_late_line(line):
    lines = CSV.splitlines()
    return "\n".join([*lines[:LATE], line, *lines[LATE:]]) + "\n"


WHOLE_NUMBERS = TABLE.assign(load=TABLE.load.where(TABLE.index > LATE, TABLE.load.round()))
TEXTS = {
    "shuffled": TABLE.sample(frac=1, random_state=0).to_csv(index=False),
    "a line break in a cell": with_late("station", "two\nlines"),
    "a cell that looks like rows": TABLE.assign(note="x\n" + CSV[18:49]).to_csv(index=False),
    "a quote in a cell": with_late("station", '5" pipe'),
    "a short row": with_late_line("A,2024-04-01 00:00:00"),
    "a remark": with_late_line("# checked"),
    "a second header": with_late_line("station,time,load"),
    "a repeated row": with_late_line(CSV.splitlines()[1]),
    "no last line break": CSV.rstrip(),
    "a late decimal comma": WHOLE_NUMBERS.to_csv(
        index=False, sep=";", decimal=",", float_format="%g"
    ),
    "a late 13th of the month": TABLE.to_csv(index=False, date_format="%m/%d/%Y %H:%M"),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_the_curves_and_the_log_are_those_of_one_reader(kind, tmp_path, monkeypatch):
    (path := tmp_path / "table.csv").write_text(TEXTS[kind], "utf-8")
    whole = rpd.ingest(path, **OPTIONS)
    cut_small(monkeypatch)
    pieced = rpd.ingest(path, **OPTIONS)
    xr.testing.assert_equal(pieced, whole)
    assert pieced.input == whole.input


def test_a_piece_may_end_at_any_byte_of_a_line(tmp_path, monkeypatch):
    few = readings(days=1)
    (path := tmp_path / "table.csv").write_bytes(
        few.to_csv(index=False, lineterminator="\r\n").encode("utf-8-sig")
    )
    for size in range(200, 240):
        monkeypatch.setattr(csv, "_BLOCK_BYTES", size)
        pieces = open_table(Location.parse(path), resolve_options(OPTIONS)).pieces()
        batches = [batch for piece in pieces for batch in piece.batches([0, 2], ReadingLog())]
        assert len(pieces) > 5
        assert [cell for batch in batches for cell in batch[0].to_pylist()] == list(few.station)
        assert [float(cell) for batch in batches for cell in batch[1].to_pylist()] == list(few.load)


@pytest.mark.usefixtures("in_pieces")
def test_messages_count_lines_from_the_start_of_the_file(tmp_path):
    (path := tmp_path / "table.csv").write_text(with_late_line("A,2024-04-01 00:00:00,1,2"))
    with pytest.raises(rpd.InputError, match=f"Line {LATE + 1} of .* has 4 cells"):
        rpd.ingest(path, **OPTIONS)
    path.write_text(TEXTS["a short row"])
    assert f"Line {LATE + 1} of" in warned(rpd.ingest(path, **OPTIONS))


@pytest.mark.usefixtures("in_pieces")
def test_lines_are_counted_once_in_a_file_of_many_short_rows(tmp_path, monkeypatch):
    lines, counted, line = CSV.splitlines(), [], csv._CsvByteRange._line
    lines[20::20] = [each.rpartition(",")[0] for each in lines[20::20]]
    (path := tmp_path / "table.csv").write_text("\n".join(lines))
    monkeypatch.setattr(csv._CsvByteRange, "_line", lambda *x: counted.append(x) or line(*x))
    assert "Line 21 of" in warned(rpd.ingest(path, **OPTIONS))
    assert len(counted) == 1


@pytest.mark.usefixtures("in_pieces")
def test_many_files_with_line_breaks_in_cells_are_not_read_over_and_over(tmp_path, monkeypatch):
    reads, read = [], long._ParallelReader._read
    monkeypatch.setattr(long._ParallelReader, "_read", lambda *x: reads.append(x) or read(*x))
    for number, rows in TABLE.assign(note="two\nlines").groupby(np.arange(len(TABLE)) % 5):
        rows.to_csv(tmp_path / f"{number}.csv", index=False)
    np.testing.assert_array_equal(rpd.ingest(tmp_path, **OPTIONS), as_curves(TABLE))
    assert len(reads) == 3


@pytest.mark.usefixtures("in_pieces", "scheduler")
@pytest.mark.parametrize("form", ["csv", "parquet", "files"])
def test_tasks_read_fold_and_write(form, tmp_path):
    shuffled, folder = TABLE.sample(frac=1, random_state=1), tmp_path / "in"
    folder.mkdir()
    if form == "parquet":
        shuffled.to_parquet(folder / "all.parquet", index=False, row_group_size=60)
    else:
        files = np.arange(len(TABLE)) % (5 if form == "files" else 1)
        for number, rows in shuffled.groupby(files):
            rows.to_csv(folder / f"{number}.csv", index=False)
    curves = rpd.ingest(folder, tmp_path / "out.zarr", **OPTIONS)
    np.testing.assert_array_equal(curves, as_curves(TABLE))
    assert curves.id.to_numpy().tolist() == ["A", "B", "Café"] * 12
    np.testing.assert_array_equal(curves.date, pd.date_range("2024-03-03", periods=12).repeat(3))
    assert curves.input["rows"] == len(TABLE)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "out.zarr"]


@pytest.mark.slow
def test_workers_are_used_only_where_they_see_the_files(cluster, tmp_path):
    (tmp_path / "table.csv").write_text(CSV)
    (private := Location.parse("memory://pieces/table.csv")).write(CSV.encode())
    draft = Location.parse(tmp_path / "draft")
    with dask.config.set(scheduler=cluster):
        for file, is_local in ((Location.parse(tmp_path / "table.csv"), False), (private, True)):
            with executor.open_executor([file], draft) as chosen:
                assert chosen.local is is_local
        np.testing.assert_array_equal(rpd.ingest(str(private), **OPTIONS), as_curves(TABLE))
    private.remove()
