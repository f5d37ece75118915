"""What the benchmarks share: stores of simulated curves, and timing in a fresh process."""

import functools
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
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
    busy_cores: float = 0


Turns = Iterator[Measurement | None]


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


def matmul_rate(repeats: int = 25) -> float:
    """The best float32 flops per second that BLAS reaches here, on all cores."""
    square, times = np.ones((3072, 3072), np.float32), []
    other = square.copy()
    for _ in range(repeats):  # The threads can take seconds to spread over the cores.
        start = time.perf_counter()
        square @ other
        times.append(time.perf_counter() - start)
    return 2 * 3072**3 / min(times)


def machine() -> str:
    from llvmlite import binding  # Here, to keep it out of the baselines' memory.

    memory = psutil.virtual_memory().total / 2**30
    cpu = os.environ.get("NUMBA_CPU_NAME") or binding.get_host_cpu_name()
    return f"{os.cpu_count()} cores ({cpu}), {memory:.0f} GiB"


@contextmanager
def _paused(process: psutil.Process) -> Iterator[None]:
    def tell(number: int) -> None:
        process.send_signal(number)
        for child in process.children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                child.send_signal(number)

    tell(signal.SIGSTOP)
    try:
        yield
    finally:
        tell(signal.SIGCONT)


def python_turns(arguments: Sequence[object], pinned: bool, turn: float | None) -> Turns:
    """Run a Python process; after each ``turn`` seconds, pause it and yield None."""
    line = [*(["taskset", "-c", "0"] if pinned else []), sys.executable, *map(str, arguments)]
    start, process = time.perf_counter(), psutil.Popen(line, stdout=subprocess.DEVNULL)

    @functools.lru_cache(1)  # Listing processes would take a share of the cores under test.
    def family(second: int) -> list[psutil.Process]:
        """Workers are the children of a fork server, or else spawned."""
        children = process.children()
        spawned = [each for each in children if "spawn_main" in " ".join(each.cmdline())]
        return [process, *spawned, *(each for server in children for each in server.children())]

    idle = -psutil.cpu_times().idle
    with peak_memory(lambda: family(int(time.perf_counter()))) as peaks:
        while psutil.wait_procs([process], turn)[1]:
            with _paused(process):
                start, idle = start - time.perf_counter(), idle + psutil.cpu_times().idle
                yield None
                start, idle = start + time.perf_counter(), idle - psutil.cpu_times().idle
        seconds, idle = time.perf_counter() - start, idle + psutil.cpu_times().idle
    if process.returncode:
        raise SystemExit(f"{' '.join(line)} failed.")
    busy = psutil.cpu_count() - idle / seconds
    yield Measurement(seconds, peaks.pop(process.pid), list(peaks.values()), busy)


def run_line(*arguments: object, pinned: bool = False) -> Measurement:
    """A whole Python process, start-up included. The result is the peak of each of its workers.

    ``pinned`` holds it to one core, with all that it starts.
    """
    return in_slices([python_turns(arguments, pinned, None)])[0]


def command_turns(*arguments: object, workers: int = 0, turn: float | None = None) -> Turns:
    """On threads, or on workers of 1 GB. A lone worker gets one core, and so do its helpers."""
    cluster = ["--workers", workers, "--memory-limit", "1GB"] if workers else []
    return python_turns(["-m", "rpd_dask", *arguments, *cluster, "--quiet"], workers == 1, turn)


def run_command(*arguments: object, workers: int = 0) -> Measurement:
    return in_slices([command_turns(*arguments, workers=workers)])[0]


def in_slices(commands: Sequence[Turns]) -> list[Measurement]:
    """For commands too long to repeat: they take turns within one run of each."""
    found: list[Measurement | None] = [None] * len(commands)
    while not all(found):
        found = [done or next(each) for done, each in zip(found, commands, strict=True)]
    return list(filter(None, found))


MEMORY_COLUMNS = ("Client peak", "Worker peak", "Restarts")


def memory_cells(run: Measurement, workers: int) -> list[str]:
    return [f"{run.peak_mb:.0f} MB", f"{max(run.result):.0f} MB", str(len(run.result) - workers)]


def in_turns(contestants: Sequence[Callable[[], Measurement]], rounds: int) -> list[Measurement]:
    """The median of each. They take turns, as a shared machine's speed drifts."""
    turns = [[contestant() for contestant in contestants] for _ in range(rounds)]
    return [
        sorted(results, key=lambda result: result.seconds)[rounds // 2]
        for results in zip(*turns, strict=True)
    ]


def new_name(folder: Path) -> Path:
    """A command would reuse the work that it finds under an old one."""
    return folder / uuid.uuid4().hex


def show_parts(parts: Mapping[str, Callable[[Path], None]]) -> None:
    """Run those that the command line names, or all, each with a scratch folder."""
    if unknown := set(sys.argv[1:]) - set(parts):
        raise SystemExit(f"Unknown: {', '.join(unknown)}. The parts are {', '.join(parts)}.")
    print(f"{machine()}\n")
    for name in sys.argv[1:] or parts:
        with scratch() as folder:
            parts[name](folder)


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
