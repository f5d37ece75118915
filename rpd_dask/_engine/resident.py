"""Curves that one task holds whole: their medians and MADs, and their own outlyingness."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._kernels.few_curves import are_few, measure_few
from .._kernels.jit import writable
from .._kernels.panels import PANEL, aligned_empty
from .._kernels.project import guess_windows, measure
from .._kernels.quantiles import median_and_sides
from .._kernels.windowed import measure_in_windows
from .fitted_directions import unshrunk

_SIGMAS = 3.0  # With the curves at hand, a window that misses costs little.


class Measured(NamedTuple):
    medians: np.ndarray
    scales: np.ndarray
    worst: np.ndarray | None = None  # Each lane's outlyingness so far.


@dataclass(frozen=True)
class Resident:
    """All the curves, packed; with a packed random sample if they are many."""

    panels: np.ndarray
    shrinkages: list[np.ndarray]  # Of each block, whose last panel is padded.
    n: int
    sample: np.ndarray | None
    n_sample: int
    two_sided: bool

    @classmethod
    def of(
        cls,
        blocks: list[tuple[np.ndarray, np.ndarray]],
        n: int,
        sample: np.ndarray | None,
        n_sample: int,
        two_sided: bool,
    ) -> "Resident":
        """Each block is from ``Rescaling.pack``."""
        parts, shrinkages = map(list, zip(*blocks, strict=True))
        panels = writable(parts[0])
        if len(parts) > 1:
            joined = aligned_empty((sum(map(len, parts)), *panels.shape[1:]), panels.dtype)
            panels = np.concatenate(parts, out=joined)
        return cls(panels, shrinkages, n, sample, n_sample, two_sided)

    def measure(
        self, directions: np.ndarray, least_mad: float | None, worst: np.ndarray | None = None
    ) -> Measured:
        """With ``least_mad``, also raise ``worst`` by the directions whose MAD is that large."""
        panels = writable(self.panels)
        directions = directions.astype(panels.dtype, copy=False)
        if self.two_sided:
            return Measured(*median_and_sides(panels, self.n, directions))
        if least_mad is not None and worst is None:
            worst = np.zeros(len(panels) * PANEL, panels.dtype)
        least = np.inf if least_mad is None else least_mad
        if are_few(panels):
            medians, mads, scores = measure_few(panels, directions, least)
        elif self.sample is None:
            medians, mads, scores = measure(panels, self.n, writable(directions), least)
        else:
            guess = guess_windows(self.sample, self.n_sample, directions, _SIGMAS)
            medians, mads, scores = measure_in_windows(
                panels, self.n, writable(directions), *guess, least, worst
            )
        return Measured(medians, mads, None if worst is None else np.maximum(worst, scores))

    def outlyingness(self, worst: np.ndarray) -> np.ndarray:
        """Of each curve, from that of each lane."""
        sizes = [-(-len(each) // PANEL) * PANEL for each in self.shrinkages]
        blocks = np.split(worst, np.cumsum(sizes)[:-1])
        return np.concatenate(list(map(unshrunk, blocks, self.shrinkages)))
