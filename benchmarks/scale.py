"""The whole command on large stores, with workers of 1 GB each.

Run: python benchmarks/scale.py [workers] [client]
"""

from functools import partial
from pathlib import Path

from harness import (
    MEMORY_COLUMNS,
    command_turns,
    in_slices,
    memory_cells,
    new_name,
    print_table,
    run_command,
    show_parts,
    walks_store,
)


def show_workers(folder: Path) -> None:
    rows = []
    for n in (2_500_000, 25_000_000):
        store = walks_store(folder / "curves.zarr", n, 24)
        line = partial(command_turns, "run", store, "-o")
        # One worker gets longer turns, so that both sides end at about the same time.
        runs = in_slices([line(new_name(folder), workers=k, turn=10 / k) for k in (1, 2)])
        for workers, run in enumerate(runs, 1):
            speed_up = f"{runs[0].seconds / run.seconds:.2f}x"
            speed = [f"{run.seconds:.0f} s", speed_up, f"{run.busy_cores:.2f}"]
            rows.append([f"{n:,} x 24", workers, *speed, *memory_cells(run, workers)])
    print_table(["Curves", "Workers", "Time", "Speed-up", "Busy cores", *MEMORY_COLUMNS], rows)


def show_client(folder: Path) -> None:
    rows = []
    for n in (2_000_000, 100_000_000):
        store = walks_store(folder / "curves.zarr", n, 24)
        run = run_command("run", store, "-o", new_name(folder), "--directions", 100, workers=2)
        rows.append([f"{n:,} x 24", f"{run.seconds:.0f} s", *memory_cells(run, 2)])
    print_table(["Curves, with 100 directions", "Time", *MEMORY_COLUMNS], rows)


if __name__ == "__main__":
    show_parts({"workers": show_workers, "client": show_client})
