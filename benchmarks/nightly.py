"""A night's command beside the first one, for each method, and as the history or the fleet grows.

Run: python benchmarks/nightly.py [methods] [growth]
"""

from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from fleet import fleet
from harness import Measurement, in_turns, print_table, run_command, show_parts
from pyarrow import csv

NIGHTS = 5
TABLE = ["--time", "time", "--id", "meter", "--value", "kwh"]
METHODS = (["--by", "id"], ["--detector", "multiview"], ["--detector", "depth"])


def write_exports(folder: Path, meters: int, n_days: int) -> None:
    """A CSV file for each day. The nights after the history lack one meter, and gain one."""
    curves = fleet(meters + 1, n_days + NIGHTS, meters // 10, "15%", seed=0)
    days = curves.data.reshape(n_days + NIGHTS, meters + 1, 24).round(4)
    ids, hours = curves.id.data[: meters + 1], np.arange(24).astype("m8[h]")
    (folder / "history").mkdir(parents=True)
    for day, date in enumerate(curves.date.data[:: meters + 1]):
        present = slice(meters) if day < n_days else slice(1, None)
        table = {"time": np.tile(date + hours, meters), "meter": ids[present].repeat(24)}
        name = f"history/{day:04d}.csv" if day < n_days else f"night-{day - n_days}.csv"
        csv.write_csv(pa.table(table | {"kwh": days[day, present].ravel()}), folder / name)


def nights(command: str, run: Path, exports: Path) -> list[float]:
    return [run_command(command, run, exports / f"night-{n}.csv").seconds for n in range(NIGHTS)]


def show_methods(folder: Path) -> None:
    write_exports(exports := folder / "exports", 10_000, 365)
    rows = []
    for number, method in enumerate(METHODS):
        run = folder / f"run-{number}"
        first = run_command("run", exports / "history", "-o", run, *TABLE, *method).seconds
        times = nights("update", run, exports)
        listed = ", ".join(f"{each:.1f}" for each in times)
        rows.append([" ".join(method), f"{first:.0f}", listed, f"{max(times) / first:.1%}"])
    print_table(["10,000 meters", "First run, s", "Updates, s", "Slowest share"], rows)


def next_night(folder: Path) -> Measurement:
    """The next export joins the others, and monitor gets them all, as a glob."""
    night = min((folder / "exports").glob("night-*.csv"))
    night.rename(folder / "exports/history" / night.name)
    return run_command("monitor", folder / "run", folder / "exports/history/*.csv")


def show_growth(folder: Path) -> None:
    sizes = ((3000, 90), (3000, 1095), (30_000, 90))
    folders = [folder / f"{meters}-{n_days}" for meters, n_days in sizes]
    for place, (meters, n_days) in zip(folders, sizes, strict=True):
        write_exports(place / "exports", meters, n_days)
        run_command("monitor", place / "run", place / "exports/history/*.csv", *TABLE)
    runs = in_turns([partial(next_night, place) for place in folders], NIGHTS)
    rows = [
        [
            f"{meters:,}",
            f"{n_days:,}",
            f"{run.seconds:.1f} s: {run.seconds / runs[0].seconds:.2f}x",
            f"{run.peak_mb:.0f} MB: {run.peak_mb / runs[0].peak_mb:.2f}x",
        ]
        for (meters, n_days), run in zip(sizes, runs, strict=True)
    ]
    print_table(["Meters", "Days", "A night's `monitor`", "Peak memory"], rows)


if __name__ == "__main__":
    show_parts({"methods": show_methods, "growth": show_growth})
