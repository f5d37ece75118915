"""The ``rpd-dask`` command. Heavy imports wait inside the commands, so that help is instant."""

from .commands import main

__all__ = ["main"]
