"""Ingestion beside DuckDB's group-by, and from a file to a report, all as whole commands.

Run: python benchmarks/tables.py [ingest] [workers] [report]
The peer needs: pip install duckdb
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from harness import (
    Measurement,
    in_turns,
    new_name,
    print_table,
    run_command,
    run_line,
    show_parts,
)
from pyarrow import csv

STATIONS, ROWS, ROUNDS = 1000, 17_520_000, 5
TABLE = ["--time", "time", "--id", "station", "--value", "load"]
# It parses and groups the rows, and hands them over. It makes no curves and writes nothing.
DUCKDB = """
import sys, duckdb
query = "select station, date_trunc('hour', time), avg(load) from read_csv(?) group by all"
duckdb.sql(query.replace("?", repr(sys.argv[1]))).to_arrow_table()
"""


def write_readings(path: Path, rows: int, order: str = "Shuffled", pace: str = "h") -> Path:
    """The readings of a thousand stations."""
    rng, numbers = np.random.default_rng(0), np.arange(rows)
    if order != "By time":
        numbers = (
            numbers.reshape(-1, STATIONS).T.ravel() if order == "By id" else rng.permutation(rows)
        )
    hours = pa.array(
        pd.date_range("2015-01-01", periods=rows // STATIONS + 1, freq=pace).astype(str),
        pa.string(),
    )
    stations = pa.array([f"S{number:04d}" for number in range(STATIONS)])
    schema = pa.schema({"station": pa.string(), "time": pa.string(), "load": pa.float64()})
    with csv.CSVWriter(
        path, schema, write_options=csv.WriteOptions(quoting_style="none")
    ) as writer:
        for cells in np.array_split(numbers, rows // 10**6 + 1):
            load = rng.normal(100, 20, len(cells)).round(2)
            writer.write(
                pa.table(
                    [stations.take(cells % STATIONS), hours.take(cells // STATIONS), load],
                    schema=schema,
                )
            )
    return path


def command(name: str, path: Path, workers: int = 0) -> Measurement:
    return run_command(name, path, "-o", new_name(path.parent), *TABLE, workers=workers)


def show_ingest(folder: Path) -> None:
    path, rows = folder / "readings.csv", []
    for order in ("By time", "By id", "Shuffled"):
        write_readings(path, ROWS, order, "30min")
        sides = [lambda: command("ingest", path), lambda: run_line("-c", DUCKDB, path)]
        mine, theirs = in_turns(sides, ROUNDS)
        cells = [f"{each.seconds:.1f} s, {each.peak_mb:.0f} MB" for each in (mine, theirs)]
        rows.append([order, *cells, f"{mine.seconds / theirs.seconds:.2f}x"])
    print_table([f"{ROWS:,} half-hourly rows", "ingest", "DuckDB", "Ratio"], rows)


def show_workers(folder: Path) -> None:
    rows = []
    for count, rounds in ((ROWS, 3), (4 * ROWS, 1)):
        path = write_readings(folder / "readings.csv", count)
        sides = [lambda n=n, path=path: command("ingest", path, n) for n in (1, 2)]
        one, two = (each.seconds for each in in_turns(sides, rounds))
        rows.append([f"{count:,}", f"{one:.1f} s", f"{two:.1f} s", f"{one / two:.2f}x"])
    print_table(["Shuffled CSV rows", "One worker, one core", "Two workers", "Speed-up"], rows)


def show_report(folder: Path) -> None:
    path = write_readings(folder / "readings.csv", ROWS)
    (run,) = in_turns([lambda: command("run", path)], 3)
    print(f"{ROWS:,} rows to a report: {run.seconds:.1f} s, {run.peak_mb:.0f} MB\n")


if __name__ == "__main__":
    show_parts({"ingest": show_ingest, "workers": show_workers, "report": show_report})
