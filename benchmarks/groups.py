"""A model for each id beside one for all curves, both as whole commands.

Run: python benchmarks/groups.py [cost] [large]
"""

from functools import partial
from pathlib import Path

from fleet import fleet_store
from harness import (
    MEMORY_COLUMNS,
    Measurement,
    in_turns,
    memory_cells,
    new_name,
    print_table,
    run_command,
    show_parts,
)


def run(store: str, *flags: str, workers: int = 0) -> Measurement:
    output = new_name(Path(store).parent)
    return run_command("run", store, "-o", output, "--detector", "depth", *flags, workers=workers)


def show_cost(folder: Path) -> None:
    store = fleet_store(folder / "fleet.zarr", 2000)
    runs = in_turns([partial(run, store), partial(run, store, "--by", "id")], 3)
    cells = [f"{each.seconds:.1f} s, {each.peak_mb:.0f} MB" for each in runs]
    row = ["2,000 ids x 365 days", *cells, f"{runs[1].seconds / runs[0].seconds:.2f}x"]
    print_table(["Curves", "Ungrouped", "--by id", "Ratio"], [row])


def show_large(folder: Path) -> None:
    done = run(fleet_store(folder / "fleet.zarr", 20_000), "--by", "id", workers=2)
    row = ["20,000 ids x 365 days", f"{done.seconds:.0f} s", *memory_cells(done, 2)]
    print_table(["--by id on two workers of 1 GB", "Time", *MEMORY_COLUMNS], [row])


if __name__ == "__main__":
    show_parts({"cost": show_cost, "large": show_large})
