"""The whole command on large stores, with workers of 1 GB each.

Run: python benchmarks/scale.py [CURVES:WORKERS ...]
"""

import functools
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
from harness import machine, peak_memory, print_table, scratch, walks, walks_store

import rpd_dask as rpd

DEFAULT_CASES = ("2500000:1", "2500000:2", "25000000:1", "25000000:2")


def run_command(arguments: list[str], workers: int) -> tuple[float, list[str]]:
    """Seconds; then the client's peak memory, the workers' peak, and their restarts."""
    cluster = ["--workers", str(workers), "--memory-limit", "1GB"]
    start = time.perf_counter()
    process = psutil.Popen(
        [sys.executable, "-m", "rpd_dask", *arguments, *cluster], stdout=subprocess.DEVNULL
    )

    @functools.lru_cache(1)  # Listing processes would take a share of the cores under test.
    def family(second: int) -> list[psutil.Process]:
        return [process, *(c for c in process.children() if "spawn_main" in " ".join(c.cmdline()))]

    with peak_memory(lambda: family(int(time.perf_counter()))) as peaks:
        if process.wait():
            raise SystemExit(f"rpd-dask {' '.join(arguments)} failed.")
    client = peaks.pop(process.pid)
    cells = [f"{client:.0f} MB", f"{max(peaks.values()):.0f} MB", str(len(peaks) - workers)]
    return time.perf_counter() - start, cells


def bare_speed_up(rounds: int = 3) -> float:
    """What two cores gain over one on the scoring kernel alone: the most that Dask could."""
    scorer = rpd.ProjectionDepth().fit(walks(1000, 24))._fitted.packed()
    curves, seconds = walks(1_000_000, 24), {1: 0.0, 2: 0.0}
    scorer.outlyingness(curves[:1])
    for threads in (1, 2) * rounds:
        start = time.perf_counter()
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(scorer.outlyingness, [curves] * threads))
        seconds[threads] += time.perf_counter() - start
    return 2 * seconds[1] / seconds[2]


def main() -> None:
    print(f"{machine()}; two cores run the bare kernel {bare_speed_up():.2f}x as fast as one.\n")
    rows, times = [], {}
    with scratch() as folder:
        for number, text in enumerate(sys.argv[1:] or DEFAULT_CASES):
            n, workers = map(int, text.split(":"))
            if not (store := folder / f"{n}.zarr").exists():
                walks_store(store, n, 24)
            seconds, cells = run_command(["run", str(store), "-o", f"{folder}/{number}"], workers)
            times[n, workers] = seconds
            gain = f"{times[n, 1] / seconds:.2f}x" if workers > 1 and (n, 1) in times else ""
            speed = [f"{seconds:.0f} s", f"{seconds / n * 1e6:.1f} µs", gain]
            rows.append([f"{n:,} x 24", workers, *speed, *cells])
    speed = ["Time", "Per curve", "Speed-up"]
    print_table(["Curves", "Workers", *speed, "Client peak", "Worker peak", "Restarts"], rows)


if __name__ == "__main__":
    main()
