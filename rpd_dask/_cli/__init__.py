"""The ``rpd-dask`` command. Heavy imports wait inside the commands, so that help is instant."""

import gc

from .commands import main


def start() -> None:
    """The console script. Collecting garbage during imports, and at exit, would cost a second."""
    gc.set_threshold(100_000)
    try:
        main(prog_name="rpd-dask")
    finally:
        gc.freeze()
