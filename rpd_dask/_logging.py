"""The logger that each stage of a command reports to. Handlers are left to the program."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

logger = logging.getLogger("rpd_dask")


@contextmanager
def logged_stage(name: str) -> Iterator[dict[str, int]]:
    """Log a stage once it has finished, with its time and the counts that the block fills in."""
    counts: dict[str, int] = {}
    start = time.monotonic()
    yield counts
    seconds = time.monotonic() - start
    listed = ", ".join(f"{what} {count:,}" for what, count in counts.items())
    details = {"stage": name, "seconds": seconds, "counts": counts}
    logger.info("%s in %.1f s%s", name, seconds, f": {listed}" if listed else "", extra=details)
