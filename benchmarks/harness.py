"""What the benchmarks share: stores of simulated curves, and timing in a fresh process."""

import multiprocessing
import os
import platform
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import psutil
import xarray as xr

DIRECTIONS = 11_000  # The default M plus the default L.


@dataclass(frozen=True)
class Measurement:
    seconds: float
    peak_mb: float  # Resident memory of the process, imports included.
    result: Any = None


def walks(n: int, points: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).normal(size=(n, points)).cumsum(axis=1)


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="rpd-benchmark-") as folder:
        yield Path(folder)


def write_zarr(values: Any, path: Path, chunk: int = 50_000) -> str:
    curves = xr.DataArray(values, dims=("curve", "t"), name="values").chunk(curve=chunk, t=-1)
    curves.to_zarr(path, mode="w", consolidated=False)
    return str(path)


def walks_store(path: Path, n: int, points: int) -> str:
    chunk = min(n, 1_200_000 // points)
    steps = da.random.default_rng(0).normal(size=(n, points), chunks=(chunk, points))
    return write_zarr(steps.cumsum(axis=1), path, chunk)


@contextmanager
def peak_memory(processes: Callable[[], list[psutil.Process]]) -> Iterator[dict[int, float]]:
    """Sample the resident megabytes of some processes; the result maps each id to its peak."""
    peaks: dict[int, float] = {}
    done = threading.Event()

    def sample() -> None:
        while True:
            try:
                for process in processes():
                    size = process.memory_info().rss / 1e6
                    peaks[process.pid] = max(size, peaks.get(process.pid, 0))
            except psutil.NoSuchProcess:
                pass
            if done.wait(0.05):
                return

    watcher = threading.Thread(target=sample)
    watcher.start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()


def _time(prepare: Callable[..., Callable[[], Any]], args: tuple, repeats: int) -> Measurement:
    job, times, result = prepare(*args), [], None
    with peak_memory(lambda: [psutil.Process()]) as peaks:
        for _ in range(repeats):
            start = time.perf_counter()
            result = job()
            times.append(time.perf_counter() - start)
    return Measurement(float(np.median(times)), peaks[os.getpid()], result)


def measure(prepare: Callable[..., Callable[[], Any]], *args: Any, repeats: int = 1) -> Measurement:
    """The median time of the job that ``prepare(*args)`` returns, in a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_time, prepare, args, repeats).result()


def matmul_rate() -> float:
    """The best float32 flops per second that BLAS reaches here, on all cores."""
    square, times = np.ones((3072, 3072), np.float32), []
    other = square.copy()
    for _ in range(25):  # The threads can take seconds to spread over the cores.
        start = time.perf_counter()
        square @ other
        times.append(time.perf_counter() - start)
    return 2 * 3072**3 / min(times)


def machine() -> str:
    memory = psutil.virtual_memory().total / 2**30
    return f"{os.cpu_count()} cores ({platform.machine()}), {memory:.0f} GiB"


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
