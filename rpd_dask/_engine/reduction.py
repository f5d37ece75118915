"""Exact medians and MADs of projections, reduced across chunks.

A sample suggests where each direction's median and MAD lie. A pass over the curves makes a
histogram of windows there, which either proves the values or says where to look next. Guesses
affect only the number of passes. ``docs/engine.md`` walks through it.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter

import numpy as np
from dask.delayed import Delayed

from .._dask.blocks import Array, from_blocks, is_lazy, row_blocks, shared, task, tree_reduce
from .._dask.execution import compute, persist
from .._dask.resources import even_parts, local_threads, slices, total_threads
from .._kernels.panels import TILE, size_cap
from .._kernels.projection import guess_quantile_windows, guess_windows, two_sided_scales
from .._kernels.reduction.bounds import MedianMadBounds, find_bounds
from .._kernels.reduction.histogram import (
    Histogram,
    HistogramSpec,
    histogram,
    histogram_and_scores,
    merge_histograms,
)
from .._kernels.windows import WINDOWS, window_edges
from .directions import FittedDirections
from .provisional_scores import DrawPredictor, ProvisionalScoring
from .reference import Reference
from .rescaling import Rescaling

logger = logging.getLogger(__name__)

_SIGMAS = 5.0  # A guess this many standard errors wide misses about once in a million.
_MAX_PASSES = 400  # Several times what narrowing across all of float64's range takes.
_MAX_KEPT = 2**15
_SMALL_HISTOGRAM = 6 * 2**20  # Bytes.
_MIN_PER_TASK = 64  # Directions.
_SAMPLED_PER_TASK = 512


def _runs_of(directions: int, count: float) -> list[slice]:
    size = math.ceil(directions / max(1, math.ceil(count)))
    return slices(directions, max(_MIN_PER_TASK, size), TILE)


def _split(spec: HistogramSpec, count: float) -> list[HistogramSpec]:
    return [spec.part(part) for part in _runs_of(len(spec.edges), count)]


def _intersect(windows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Intersect two arrays of windows, both (directions, 3, 2): the start and the stop of each."""
    start = np.maximum(windows[..., 0], others[..., 0])
    return np.stack([start, np.minimum(windows[..., 1], others[..., 1])], axis=-1)


def _widths(windows: np.ndarray) -> np.ndarray:
    return np.asarray(windows[..., 1] - windows[..., 0])


@dataclass
class _OpenDirections:
    """The directions that are still open."""

    index: np.ndarray
    certain: np.ndarray  # Windows that hold the answer, by all passes so far.
    windows: np.ndarray  # Windows for the next pass.
    guessed: np.ndarray  # Whether those are a guess, or the certain ones.
    expected: np.ndarray  # About how many values they hold.


class ChunkedReduction:
    """The route that measures directions over curves that no task sees all of."""

    can_score = False

    def __init__(self, reference: Reference, rescaling: Rescaling, two_sided: bool) -> None:
        values = reference.values
        n = reference.scan.n_complete
        sample = reference.scan.sample
        budget = reference.budget
        self._two_sided = two_sided
        self._n, self._budget, self._local = n, budget, not is_lazy(values)
        self._threads = local_threads() if self._local else total_threads()
        self._dtype = np.dtype(rescaling.dtype)
        self._sample, self._n_sample = rescaling.panels(sample), len(sample)
        limit = 4 * size_cap(rescaling.dtype) * math.sqrt(values.shape[1])
        self._everything = np.array([[-limit, limit]] * WINDOWS)
        self._most_kept = int(np.clip(budget // 1024, 16, _MAX_KEPT))
        common = shared(rescaling)
        blocks, starts = zip(*row_blocks(values), strict=True)
        self._rows = list(map(shared, blocks) if self._local else blocks)
        self._sizes = np.diff([*starts, len(values)]).tolist()
        self._blocks = [task(Rescaling.panels, common, rows) for rows in self._rows]
        self._provisional: ProvisionalScoring | None = None
        if values.size * self._dtype.itemsize <= budget:
            self._blocks = list(persist("Loading curves", *self._blocks, local=self._local))

    def measure(
        self, directions: np.ndarray, stage: str, predict_draws: DrawPredictor | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each direction's median and scale, after as many passes as prove them.

        With ``predict_draws``, the second pass may prepare ``outlyingness``, once in a fit.
        """
        directions = directions.astype(self._dtype)
        m, provisional = len(directions), None
        # If two-sided, ``mads`` holds the two outer quantiles until the end.
        medians, mads = np.empty(m), np.empty((m, 2) if self._two_sided else m)
        pending = self._first_guess(directions, f"{stage}, sample")
        for number in range(1, _MAX_PASSES):
            logger.debug("%s, pass %d: %d directions", stage, number, len(pending.index))
            bounds = self._pass(
                directions[pending.index], pending, f"{stage}, pass {number}", provisional
            )
            medians[pending.index], mads[pending.index] = bounds.median[:, 0], bounds.mad[..., 0]
            pending = self._narrow(pending, bounds)
            if not len(pending.index):
                return medians, two_sided_scales(medians, mads) if self._two_sided else mads
            provisional = None
            if predict_draws and number == 1 and not self._provisional:
                self._provisional = provisional = ProvisionalScoring.plan(
                    bounds.likely, pending.index, predict_draws, self._dtype, self._two_sided
                )
        raise RuntimeError("The medians did not settle. Do the curves change between reads?")

    def outlyingness(self, model: FittedDirections) -> Array | None:
        """Return the curves' own outlyingness, lazy if they are; None if no pass prepared it."""
        if not self._provisional:
            return None
        blocks = self._provisional.scoring(model, self._rows)
        if self._local:
            return np.concatenate(compute("Scoring", *blocks, local=True))
        return from_blocks(blocks, self._sizes, np.float64)

    def _first_guess(self, directions: np.ndarray, stage: str) -> _OpenDirections:
        sample = shared(self._sample)
        guess = guess_quantile_windows if self._two_sided else guess_windows
        tasks = [
            task(guess, sample, self._n_sample, shared(directions[part]), _SIGMAS)
            for part in slices(len(directions), _SAMPLED_PER_TASK)
        ]
        windows, shares = map(
            np.concatenate, zip(*compute(stage, *tasks, local=self._local), strict=True)
        )
        m = len(directions)
        return _OpenDirections(
            index=np.arange(m),
            certain=np.tile(self._everything, (m, 1, 1)),
            windows=windows,
            guessed=np.ones(m, bool),
            expected=self._n * np.minimum(1, shares.sum(axis=1)),
        )

    def _pass(
        self,
        directions: np.ndarray,
        pending: _OpenDirections,
        stage: str,
        provisional: ProvisionalScoring | None,
    ) -> MedianMadBounds:
        """Count along every open direction, in as few reads of the curves as the budget allows."""
        m, bytes_per_bin = len(directions), WINDOWS * (8 + 2 * self._dtype.itemsize)
        # More bins leave fewer values to keep in the next pass, but make every histogram larger.
        bin_bytes = min(max(_SMALL_HISTOGRAM, self._budget // 16), self._budget // 4)
        bins = int(np.clip(bin_bytes // bytes_per_bin // m, 16, 256))
        room = np.minimum(2 * pending.expected + 64, 2 * self._most_kept)
        capacity = np.where(pending.expected <= self._most_kept, room, 0).astype(np.int64)
        edges = window_edges(pending.windows, self._dtype)
        estimates = provisional.estimates if provisional else None
        spec = HistogramSpec(directions, edges, capacity, bins, estimates, self._two_sided)
        # Every thread holds a few sets of bins, while the kept values are shared out.
        reads = max(
            m * bins * bytes_per_bin / (self._budget / 4),
            self._kept_bytes(spec) / (self._budget * min(self._threads, 4)),
        )
        # A block with one consumer is freed at once, so directions split only to fill threads.
        runs = 4 * self._threads / len(self._blocks) if self._threads > 1 else 1
        found: list[MedianMadBounds] = []
        for read in _split(spec, reads):
            found += self._read(_split(read, runs), stage, provisional)
        return MedianMadBounds(*map(np.concatenate, zip(*found, strict=True)))

    def _read(
        self, runs: list[HistogramSpec], stage: str, provisional: ProvisionalScoring | None
    ) -> tuple[MedianMadBounds, ...]:
        tasks: list[Delayed] = []
        scored = []
        for run in runs:
            common = shared(run)
            histograms = [
                task(histogram_and_scores if provisional else histogram, b, common)
                for b in self._blocks
            ]
            if provisional:
                scored.append([task(itemgetter(1), both) for both in histograms])
                histograms = [task(itemgetter(0), both) for both in histograms]
            tasks += self._bounds(run, histograms)
        if provisional:
            held = persist(stage, *tasks, *provisional.merged_with(scored), local=self._local)
            tasks, provisional.of_blocks = list(held[: len(tasks)]), held[len(tasks) :]
        return compute(stage, *tasks, local=self._local)

    def _kept_bytes(self, spec: HistogramSpec) -> float:
        return float(spec.capacity.sum() / 2 * self._dtype.itemsize)

    def _bounds(self, spec: HistogramSpec, histograms: list[Delayed]) -> Iterator[Delayed]:
        """Merge runs of blocks, then runs of directions: no task holds all that is kept."""
        capacity = shared(spec.capacity)
        parts = _runs_of(len(spec.edges), self._kept_bytes(spec) / (self._budget / 8))
        runs = even_parts(len(histograms), len(parts))
        merged = [tree_reduce(merge_histograms, histograms[run], capacity) for run in runs]
        for part in parts:
            pieces = [task(Histogram.part, each, part) for each in merged]
            whole = tree_reduce(merge_histograms, pieces, spec.capacity[part])
            yield task(find_bounds, whole, spec.edges[part], self._n, _SIGMAS, self._two_sided)

    def _narrow(self, pending: _OpenDirections, bounds: MedianMadBounds) -> _OpenDirections:
        certain = _intersect(pending.certain, bounds.certain)
        # Certain windows fail only if a projection was rounded differently than before.
        stalled = ~pending.guessed & (_widths(certain) >= _widths(pending.certain)).all(axis=1)
        restart = stalled | (_widths(certain) < 0).any(axis=1)
        certain[restart] = _intersect(bounds.certain[restart], self._everything)

        if self._two_sided:
            known = (_widths(bounds.mad) == 0).all(axis=1)
        else:  # A MAD that hangs between two neighbouring floats is as exact as it can be.
            slack = np.where(stalled, 4 * np.finfo(self._dtype).eps, 0) * bounds.mad[:, 0]
            known = _widths(bounds.mad) <= slack
        settled = (_widths(bounds.median) == 0) & known

        likely = _intersect(certain, bounds.likely)
        hit = np.isfinite(bounds.certain).all(axis=(1, 2)) & (_widths(likely) >= 0).all(axis=1)
        smooth = hit & (bounds.n_certain < 0.5 * pending.expected)
        guessed = smooth & (bounds.n_certain > self._most_kept / 64)
        still_open = ~settled
        return _OpenDirections(
            pending.index[still_open],
            certain[still_open],
            np.where(guessed[:, None, None], likely, certain)[still_open],
            guessed[still_open],
            np.where(guessed, bounds.n_likely, bounds.n_certain)[still_open],
        )
