"""The whole command on large stores, with workers of 1 GB each.

Run: python benchmarks/scale.py [CURVES:WORKERS ...]
"""

import subprocess
import sys
import time
from pathlib import Path

import psutil
from harness import machine, peak_memory, print_table, scratch, walks_store

DEFAULT_CASES = ("2500000:1", "2500000:2", "10000000:2", "25000000:2")


def run_command(arguments: list[str], workers: int) -> tuple[float, list[str]]:
    """Seconds; then the client's peak memory, the workers' peak, and their restarts."""
    cluster = ["--workers", str(workers), "--memory-limit", "1GB"]
    start = time.perf_counter()
    process = psutil.Popen(
        [sys.executable, "-m", "rpd_dask", *arguments, *cluster], stdout=subprocess.DEVNULL
    )

    def family() -> list[psutil.Process]:
        return [process, *(c for c in process.children() if "spawn_main" in " ".join(c.cmdline()))]

    with peak_memory(family) as peaks:
        if process.wait():
            raise SystemExit(f"rpd-dask {' '.join(arguments)} failed.")
    client = peaks.pop(process.pid)
    cells = [f"{client:.0f} MB", f"{max(peaks.values()):.0f} MB", str(len(peaks) - workers)]
    return time.perf_counter() - start, cells


def case(folder: Path, n: int, workers: int) -> list[str]:
    store = walks_store(folder / "curves.zarr", n, 24)
    seconds, cells = run_command(["run", store, "-o", str(folder / "run")], workers)
    return [f"{n:,} x 24", str(workers), f"{seconds:.0f} s", f"{seconds / n * 1e6:.1f} µs", *cells]


def main() -> None:
    print(machine(), "\n")
    rows = []
    for text in sys.argv[1:] or DEFAULT_CASES:
        with scratch() as folder:
            rows.append(case(folder, *map(int, text.split(":"))))
    header = ["Curves", "Workers", "Time", "Per curve", "Client peak", "Worker peak", "Restarts"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
