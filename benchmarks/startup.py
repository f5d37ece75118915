"""How long the command takes on a small table, with and without compiled kernels.

Run: python benchmarks/startup.py hour.csv   (the UCI bike data)
"""

import os
import sys

from harness import in_turns, machine, new_name, print_table, run_command, run_line, scratch

TABLE = ["--time", "dteday", "--hour", "hr", "--value", "cnt", "--missing", "zero"]


def main() -> None:
    with scratch() as folder:
        os.environ["NUMBA_CACHE_DIR"] = str(folder / "kernels")
        bike = [lambda: run_command("run", sys.argv[1], *TABLE, "-o", new_name(folder))]
        first, later = in_turns(bike, 1) + in_turns(bike, 3)
    (helped,) = in_turns([lambda: run_line("-m", "rpd_dask", "--help")], 5)
    print(machine(), "\n")
    times = [f"{each.seconds:.2f} s" for each in (helped, first, later)]
    print_table(["`--help`", "Bike file, first run", "Kernels cached"], [times])


if __name__ == "__main__":
    main()
