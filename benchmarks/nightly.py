"""The update of one day beside the first run on a year, both as whole commands.

Run: python benchmarks/nightly.py [METERS]
"""

import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
from fleet import fleet
from harness import machine, print_table, run_command, scratch
from pyarrow import csv

DAYS, NIGHTS = 365, 3
TABLE = ["--time", "time", "--id", "meter", "--value", "kwh"]
METHODS = (["--by", "id"], ["--detector", "multiview"], ["--detector", "depth"])


def write_exports(folder: Path, meters: int) -> None:
    """A CSV file for each day. The nights after the year lack one meter, and gain one."""
    curves = fleet(meters + 1, DAYS + NIGHTS, meters // 10, "15%", seed=0)
    days = curves.data.reshape(DAYS + NIGHTS, meters + 1, 24).round(4)
    ids, hours = curves.id.data[: meters + 1], np.arange(24).astype("m8[h]")
    (folder / "year").mkdir()
    for day, date in enumerate(curves.date.data[:: meters + 1]):
        present = slice(meters) if day < DAYS else slice(1, None)
        table = {"time": np.tile(date + hours, meters), "meter": ids[present].repeat(24)}
        name = f"year/{day:03d}.csv" if day < DAYS else f"night-{day - DAYS}.csv"
        csv.write_csv(pa.table(table | {"kwh": days[day, present].ravel()}), folder / name)


def main(meters: int = 10_000) -> None:
    rows = []
    with scratch() as folder:
        write_exports(folder, meters)
        for number, method in enumerate(METHODS):
            run = folder / f"run-{number}"
            first = run_command("run", folder / "year", "-o", run, *TABLE, *method).seconds
            files = [folder / f"night-{n}.csv" for n in range(NIGHTS)]
            nights = [run_command("update", run, file).seconds for file in files]
            times = ", ".join(f"{each:.1f}" for each in nights)
            rows.append([" ".join(method), f"{first:.0f}", times, f"{max(nights) / first:.1%}"])
    print(f"{meters:,} meters on {machine()}")
    print_table(["Method", "First run, s", "Updates, s", "Slowest share"], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
