"""How long the command takes on a small table, with and without compiled kernels.

Run: python benchmarks/startup.py hour.csv   (the UCI bike data)
"""

import os
import statistics
import subprocess
import sys
import time

from harness import machine, print_table, scratch


def seconds(*arguments: str, **environment: str) -> float:
    start, line = time.perf_counter(), [sys.executable, "-m", "rpd_dask", *arguments]
    subprocess.run(line, check=True, capture_output=True, env=os.environ | environment)
    return time.perf_counter() - start


def main() -> None:
    run = [
        "run",
        sys.argv[1],
        "--time",
        "dteday",
        "--hour",
        "hr",
        "--value",
        "cnt",
        "--missing",
        "zero",
    ]
    with scratch() as folder:
        cache = str(folder / "kernels")
        first, *later = (
            seconds(*run, "-o", str(folder / str(i)), NUMBA_CACHE_DIR=cache) for i in range(4)
        )
    helped = statistics.median(seconds("--help") for _ in range(5))
    print(machine(), "\n")
    times = [f"{each:.2f} s" for each in (helped, first, statistics.median(later))]
    print_table(["`--help`", "Bike file, first run", "Kernels cached"], [times])


if __name__ == "__main__":
    main()
