"""A night's command beside the first one, for each method and for a short and a long history.

Run: python benchmarks/nightly.py [methods] [history]
"""

import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
from fleet import fleet
from harness import print_table, run_command, show_parts
from pyarrow import csv

NIGHTS = 3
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


def show_history(folder: Path) -> None:
    rows = []
    for n_days in (183, 1826):
        write_exports(exports := folder / f"exports-{n_days}", 2000, n_days)
        plain, watched = folder / f"plain-{n_days}", folder / f"watched-{n_days}"
        run = run_command(
            "run", exports / "history", "-o", plain, *TABLE, "--detector", "multiview"
        )
        takeover = run_command("monitor", shutil.copytree(plain, watched))
        update, monitor = (
            np.median(nights(*each, exports)) for each in (("update", plain), ("monitor", watched))
        )
        times = (f"{each:.1f} s" for each in (run.seconds, takeover.seconds, update))
        rows.append([f"{n_days:,} days", *times, f"{monitor:.1f} s: {monitor / update:.2f}x"])
    print_table(["2,000 meters", "`run`", "Its incidents", "A night's `update`", "`monitor`"], rows)


if __name__ == "__main__":
    show_parts({"methods": show_methods, "history": show_history})
