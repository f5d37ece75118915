"""One progress bar for a whole fit, in a terminal or a notebook."""

from __future__ import annotations

import html
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from .._dask.execution import progress_callback
from .._text import printable

Draw = Callable[[float, str], None]  # The share that is done, and what is being done.

# How many stages will come is not known, so each takes a share of what is left of the bar.
_SHARES = {"Fitting": 0.5, "Scoring": 0.7, "Permutations": 0.7, "Sorting": 0.5}
_SMALL_SHARE = 0.04
_REDRAW_SECONDS = 0.2


class _OverallProgress:
    """Turns the stages into one share that never falls."""

    def __init__(self, draw: Draw) -> None:
        self._draw, self._stage, self._finished = draw, "", True
        self._start = self._end = self.share = self._drawn = 0.0

    def __call__(self, stage: str, done: int, total: int) -> None:
        is_new = stage != self._stage or (self._finished and done < total)
        if is_new:
            weight = _SHARES.get(stage.split()[0].strip(",:"), _SMALL_SHARE)
            self._start, self._end = self.share, self.share + weight * (1 - self.share)
        self._stage, self._finished = stage, done >= total
        part = done / max(total, 1)
        self.share = max(self.share, self._start + part * (self._end - self._start))
        if is_new or time.monotonic() - self._drawn > _REDRAW_SECONDS:
            self._drawn = time.monotonic()
            self._draw(self.share, f"{stage} {part:.0%}")


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


@contextmanager
def _notebook_bar(label: str) -> Iterator[Draw]:
    """Show a progress bar in a notebook, and yield the function that redraws it.

    It is plain HTML, which needs no widgets and stays in the saved notebook.
    """
    display, start = sys.modules["IPython.display"], time.monotonic()
    handle = display.display({"text/plain": label}, raw=True, display_id=True)

    def draw(share: float, stage: str) -> None:
        status = f"{stage}, {time.monotonic() - start:.0f} s"
        page = f'{html.escape(label)} <progress value="{share:.3f}"></progress> {status}'
        handle.update({"text/html": page, "text/plain": f"{label}: {status}"}, raw=True)

    yield draw


@contextmanager
def _terminal_bar(label: str) -> Iterator[Draw]:
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[stage]}", markup=False),
    )
    with progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bars:
        bar = bars.add_task(printable(label), total=1, stage="")
        yield lambda share, stage: bars.update(bar, completed=share, stage=stage)


@contextmanager
def _showing(label: str) -> Iterator[None]:
    with (_notebook_bar if _in_notebook() else _terminal_bar)(label) as draw:
        estimate = _OverallProgress(draw)
        try:
            with progress_callback(estimate):
                yield
        except BaseException:
            draw(estimate.share, "stopped")
            raise
        draw(1, "done")


def progress(label: str = "Fitting") -> AbstractContextManager[None]:
    """Show one progress bar for all that rpd-dask computes inside a ``with`` block.

    It works in a notebook and in a terminal, on threads and on a cluster. The bar's length is
    an estimate; beside it stand the current stage and the exact share of that which is done. A
    lazy result is computed later, by Dask, and is not on this bar.

    Parameters
    ----------
    label : str, default "Fitting"
        Stands before the bar.

    Returns
    -------
    context manager

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> curves = rpd.datasets.simulate("D1", n=100, m=2)
    >>> with rpd.progress("Finding outliers"):
    ...     detector = rpd.OutlierDetector().fit(curves)
    """
    return _showing(label)
