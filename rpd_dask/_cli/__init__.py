"""The ``rpd-dask`` command. Heavy imports wait inside the commands, so that help is instant."""

import ctypes
import gc
import platform

from .commands import main

_MMAP_THRESHOLD, _TRIM_THRESHOLD = -3, -1  # The keys of glibc's mallopt.


def _reuse_freed_memory() -> None:
    """Make glibc keep freed memory for the next array.

    It would give each large array back to the system, and fault the next one in afresh.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_MMAP_THRESHOLD, 2**25)
        libc.mallopt(_TRIM_THRESHOLD, 2**27)


def start() -> None:
    """Run the command as the console script, with little garbage collection.

    Collecting garbage during imports, and at exit, would cost a second.
    """
    gc.set_threshold(100_000)
    _reuse_freed_memory()
    try:
        main(prog_name="rpd-dask")
    finally:
        gc.freeze()
