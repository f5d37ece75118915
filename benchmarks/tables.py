"""Ingestion beside dask.dataframe.

Run: python benchmarks/tables.py [MILLIONS_OF_ROWS ...]
"""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from harness import machine, measure, print_table, scratch
from pyarrow import csv

import rpd_dask as rpd

STATIONS = 1000
OPTIONS = {"time": "time", "id": "station", "value": "load"}


def write_readings(path: Path, rows: int) -> Path:
    """Hourly readings of a thousand stations, in random order."""
    rng = np.random.default_rng(0)
    hours = pa.array(
        pd.date_range("2015-01-01", periods=rows // STATIONS + 1, freq="h").astype(str), pa.string()
    )
    stations = pa.array([f"S{number:04d}" for number in range(STATIONS)])
    schema = pa.schema({"station": pa.string(), "time": pa.string(), "load": pa.float64()})
    with csv.CSVWriter(
        path, schema, write_options=csv.WriteOptions(quoting_style="none")
    ) as writer:
        for cells in np.array_split(rng.permutation(rows), rows // 10**6 + 1):
            load = rng.normal(100, 20, len(cells)).round(2)
            writer.write(
                pa.table(
                    [stations.take(cells % STATIONS), hours.take(cells // STATIONS), load],
                    schema=schema,
                )
            )
    return path


def ours(path: Path) -> Callable[[], int]:
    return lambda: len(rpd.ingest(path, path.with_suffix(".zarr"), **OPTIONS))


def with_dask_dataframe(path: Path) -> Callable[[], int]:
    from dask import dataframe

    def job() -> int:
        table = dataframe.read_csv(path, parse_dates=["time"], date_format="ISO8601")
        return len(table.groupby(["station", "time"]).load.mean().compute())

    return job


def main() -> None:
    print(machine(), "\n")
    rows = []
    for millions in map(int, sys.argv[1:] or (5, 50)):
        with scratch() as folder:
            path = write_readings(folder / "readings.csv", millions * 10**6)
            mine, theirs = measure(ours, path), measure(with_dask_dataframe, path)
        cells = [f"{each.seconds:.1f} s, {each.peak_mb:.0f} MB" for each in (mine, theirs)]
        rows.append(
            [
                f"{millions} million",
                *cells,
                f"{mine.seconds / theirs.seconds:.2f}",
                f"{mine.seconds / millions:.2f} µs",
            ]
        )
    print_table(["Shuffled CSV rows", "ingest", "dask.dataframe", "Time ratio", "Per row"], rows)


if __name__ == "__main__":
    main()
