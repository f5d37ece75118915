"""Exact medians and MADs of projections, reduced across chunks.

A sample suggests where each direction's median and MAD lie. A pass over the curves tallies
windows there, and the tally either proves the values or says where to look next. Guesses
affect only the number of passes. ``docs/engine.md`` walks through it.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter

import numpy as np
from dask.delayed import Delayed

from .._chunked.blocks import Array, is_lazy, row_blocks, shared, task, tree_reduce
from .._chunked.execute import compute, persist
from .._chunked.resources import even_parts, local_threads, slices, total_threads
from .._chunked.sparse import from_blocks
from .._kernels.bounds import Bounds, bound
from .._kernels.panels import TILE, size_cap
from .._kernels.project import guess_windows
from .._kernels.quantiles import guess_quantile_windows, two_sided_scales
from .._kernels.sift import WINDOWS, edges_of
from .._kernels.tally import Probe, Tally, merge, tally, tally_and_lead
from .fitted_directions import FittedDirections
from .leads import Foresee, Leads
from .rescaling import Rescaling

logger = logging.getLogger(__name__)

_SIGMAS = 5.0  # A guess this many standard errors wide misses about once in a million.
_MOST_PASSES = 400  # Several times what narrowing across all of float64's range takes.
_MOST_KEPT = 2**15
_SMALL_TALLY = 6 * 2**20  # Bytes.
_LEAST_PER_TASK = 64  # Directions.
_SAMPLED_PER_TASK = 512


def bracket_sample_size(n: int, points: int, budget: int) -> int:
    """Balances the cost of the sample against the width of the windows that it gives."""
    return max(64, min(int(4 * n ** (2 / 3)), 2**17, budget // (32 * points + 128)))


def _runs_of(directions: int, count: float) -> list[slice]:
    size = math.ceil(directions / max(1, math.ceil(count)))
    return slices(directions, max(_LEAST_PER_TASK, size), TILE)


def _split(probe: Probe, count: float) -> list[Probe]:
    return [probe.part(part) for part in _runs_of(len(probe.edges), count)]


def _intersect(windows: np.ndarray, others: np.ndarray) -> np.ndarray:
    start = np.maximum(windows[..., 0], others[..., 0])
    return np.stack([start, np.minimum(windows[..., 1], others[..., 1])], axis=-1)


def _widths(windows: np.ndarray) -> np.ndarray:
    return np.asarray(windows[..., 1] - windows[..., 0])


@dataclass
class _Search:
    """The directions that are still open."""

    index: np.ndarray
    certain: np.ndarray  # Windows that hold the answer, by all passes so far.
    windows: np.ndarray  # Windows to tally next.
    guessed: np.ndarray  # Whether those are a guess, or the certain ones.
    expected: np.ndarray  # About how many values they hold.


class Reduction:
    """Measures directions over curves that no task sees all of."""

    def __init__(
        self,
        values: Array,
        n: int,
        sample: np.ndarray,
        rescaling: Rescaling,
        budget: int,
        two_sided: bool = False,
    ) -> None:
        self._two_sided = two_sided
        self._n, self._budget, self._local = n, budget, not is_lazy(values)
        self._threads = local_threads() if self._local else total_threads()
        self._dtype = np.dtype(rescaling.dtype)
        self._sample, self._n_sample = rescaling.panels(sample), len(sample)
        limit = 4 * size_cap(rescaling.dtype) * math.sqrt(values.shape[1])
        self._everything = np.array([[-limit, limit]] * WINDOWS)
        self._most_kept = int(np.clip(budget // 1024, 16, _MOST_KEPT))
        common = shared(rescaling)
        blocks, starts = zip(*row_blocks(values), strict=True)
        self._rows = list(map(shared, blocks) if self._local else blocks)
        self._sizes = np.diff([*starts, len(values)]).tolist()
        self._blocks = [task(Rescaling.panels, common, rows) for rows in self._rows]
        self._leads: Leads | None = None
        if values.size * self._dtype.itemsize <= budget:
            self._blocks = list(persist("Loading curves", *self._blocks, local=self._local))

    def measure(
        self, directions: np.ndarray, stage: str, foresee: Foresee | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """With ``foresee``, the second pass may prepare for ``outlyingness``, once in a fit."""
        m, leads = len(directions), None
        medians, mads = np.empty(m), np.empty((m, 2) if self._two_sided else m)
        search = self._first_guess(directions, f"{stage}, sample")
        for number in range(1, _MOST_PASSES):
            logger.debug("%s, pass %d: %d directions", stage, number, len(search.index))
            bounds = self._pass(directions[search.index], search, f"{stage}, pass {number}", leads)
            medians[search.index], mads[search.index] = bounds.median[:, 0], bounds.mad[..., 0]
            search = self._narrow(search, bounds)
            if not len(search.index):
                return medians, two_sided_scales(medians, mads) if self._two_sided else mads
            leads = None
            if foresee and number == 1 and not self._leads:
                self._leads = leads = Leads.planned(
                    bounds.likely, search.index, foresee, self._dtype, self._two_sided
                )
        raise RuntimeError("The medians did not settle. Do the curves change between reads?")

    def outlyingness(self, model: FittedDirections) -> Array | None:
        """Of the curves themselves, if a pass has prepared for it; lazy if they are."""
        if not self._leads:
            return None
        blocks = self._leads.scoring(model, self._rows)
        if self._local:
            return np.concatenate(compute("Scoring", *blocks, local=True))
        return from_blocks(blocks, self._sizes, np.float64)

    def _first_guess(self, directions: np.ndarray, stage: str) -> _Search:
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
        return _Search(
            index=np.arange(m),
            certain=np.tile(self._everything, (m, 1, 1)),
            windows=windows,
            guessed=np.ones(m, bool),
            expected=self._n * np.minimum(1, shares.sum(axis=1)),
        )

    def _pass(
        self, directions: np.ndarray, search: _Search, stage: str, leads: Leads | None
    ) -> Bounds:
        """Tally every open direction, in as few reads of the curves as the budget allows."""
        m, bytes_per_bin = len(directions), WINDOWS * (8 + 2 * self._dtype.itemsize)
        # More bins leave fewer values to keep in the next pass, but make every tally larger.
        bin_bytes = min(max(_SMALL_TALLY, self._budget // 16), self._budget // 4)
        bins = int(np.clip(bin_bytes // bytes_per_bin // m, 16, 256))
        room = np.minimum(2 * search.expected + 64, 2 * self._most_kept)
        capacity = np.where(search.expected <= self._most_kept, room, 0).astype(np.int64)
        edges = edges_of(search.windows, self._dtype)
        probe = Probe(directions, edges, capacity, bins, leads.watch if leads else None)
        # Every thread holds a few sets of bins, while the kept values are shared out.
        reads = max(
            m * bins * bytes_per_bin / (self._budget / 4),
            self._kept_bytes(probe) / (self._budget * min(self._threads, 4)),
        )
        # A block with one consumer is freed at once, so directions split only to fill threads.
        lanes = 4 * self._threads / len(self._blocks) if self._threads > 1 else 1
        found: list[Bounds] = []
        for read in _split(probe, reads):
            found += self._read(_split(read, lanes), stage, leads)
        return Bounds(*map(np.concatenate, zip(*found, strict=True)))

    def _read(self, lanes: list[Probe], stage: str, leads: Leads | None) -> tuple[Bounds, ...]:
        tasks: list[Delayed] = []
        led = []
        for lane in lanes:
            common = shared(lane)
            tallies = [task(tally_and_lead if leads else tally, b, common) for b in self._blocks]
            if leads:
                led.append([task(itemgetter(1), both) for both in tallies])
                tallies = [task(itemgetter(0), both) for both in tallies]
            tasks += self._bounds(lane, tallies)
        if leads:
            held = persist(stage, *tasks, *leads.merged_with(led), local=self._local)
            tasks, leads.of_blocks = list(held[: len(tasks)]), held[len(tasks) :]
        return compute(stage, *tasks, local=self._local)

    def _kept_bytes(self, probe: Probe) -> float:
        return float(probe.capacity.sum() / 2 * self._dtype.itemsize)

    def _bounds(self, probe: Probe, tallies: list[Delayed]) -> Iterator[Delayed]:
        """Merge runs of blocks, then runs of directions: no task holds all that is kept."""
        capacity = shared(probe.capacity)
        parts = _runs_of(len(probe.edges), self._kept_bytes(probe) / (self._budget / 8))
        runs = even_parts(len(tallies), len(parts))
        merged = [tree_reduce(merge, tallies[run], capacity) for run in runs]
        for part in parts:
            pieces = [task(Tally.part, each, part) for each in merged]
            whole = tree_reduce(merge, pieces, probe.capacity[part])
            yield task(bound, whole, probe.edges[part], self._n, _SIGMAS, self._two_sided)

    def _narrow(self, search: _Search, bounds: Bounds) -> _Search:
        certain = _intersect(search.certain, bounds.certain)
        # Certain windows fail only if a projection was rounded differently than before.
        stalled = ~search.guessed & (_widths(certain) >= _widths(search.certain)).all(axis=1)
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
        smooth = hit & (bounds.n_certain < 0.5 * search.expected)
        guessed = smooth & (bounds.n_certain > self._most_kept / 64)
        still_open = ~settled
        return _Search(
            search.index[still_open],
            certain[still_open],
            np.where(guessed[:, None, None], likely, certain)[still_open],
            guessed[still_open],
            np.where(guessed, bounds.n_likely, bounds.n_certain)[still_open],
        )
