"""Numbers in ascending order, of which no process need hold all."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from dask.delayed import Delayed
from numpy.typing import ArrayLike

from .all_to_all import all_to_all, concat_pieces, maybe_spill
from .blocks import Array, delayed_blocks, is_lazy, plan_chunks, shared, task
from .execution import compute, persist
from .resources import Result, memory_budget

_RUN = 2**20  # Sums go by runs of this many, so that they do not depend on any chunks.
_SAMPLED_PER_PART = 256


def max_scores_in_memory() -> int:
    """Return the most scores that are brought to the client. More stay in chunks."""
    return min(2**22, memory_budget() // 8)


@dataclass(frozen=True)
class SortedValues:
    """The values that are not NaN. Each part is an array, or a task whose result holds one."""

    source: Array  # The values as they came.
    parts: Sequence[np.ndarray | Delayed]
    ends: np.ndarray  # The rank at which each part stops.

    @classmethod
    def from_values(cls, values: Array) -> "SortedValues":
        if is_lazy(values):
            return cls(values, *_sorted_parts(values))
        return cls(values, [own := _sorted(values)], np.array([len(own)]))

    def __len__(self) -> int:
        return int(self.ends[-1])

    def _each(self, function: Callable[..., Result], *arguments: Sequence[object]) -> list[Result]:
        """Compute ``function(part, *its_own_arguments)`` for each part."""
        jobs = zip(self.parts, *arguments, strict=True)
        if isinstance(self.parts[0], np.ndarray):
            return [function(*job) for job in jobs]
        return list(compute("Ranking scores", *(task(_on_part, function, *job) for job in jobs)))

    def at(self, ranks: ArrayLike) -> np.ndarray:
        """Return the values at these ranks, which start at 0."""
        ranks, places = np.unique(ranks, return_inverse=True)
        pieces = np.split(ranks, np.searchsorted(ranks, self.ends[:-1]))
        own = [piece - start for piece, start in zip(pieces, [0, *self.ends], strict=False)]
        return np.concatenate(self._each(np.take, own))[places]

    def count_below(self, level: float) -> int:
        return int(sum(self._each(np.searchsorted, [level] * len(self.parts))))

    def quantiles(
        self, shares: ArrayLike, scale: Callable[[np.ndarray], np.ndarray] = np.asarray
    ) -> np.ndarray:
        """Return quantiles as ``np.quantile`` does, of the values on the monotone ``scale``."""
        places = (len(self) - 1) * np.asarray(shares)
        ranks = np.concatenate([np.floor(places), np.ceil(places)]).astype(np.int64)
        lower, upper = np.split(scale(self.at(ranks)), 2)
        with np.errstate(invalid="ignore"):
            return np.where(lower == upper, lower, lower + (upper - lower) * (places % 1))

    def by_runs(
        self, function: Callable[[np.ndarray], Result], start: int = 0, stop: int | None = None
    ) -> list[Result]:
        """Apply the function to the values between two ranks, a run at a time."""
        stop = len(self) if stop is None else stop
        runs, starts = pairwise([*range(start, stop, _RUN), stop]), np.append(0, self.ends[:-1])
        if isinstance(whole := self.parts[0], np.ndarray):
            return [function(whole[first:last]) for first, last in runs]
        tasks, common = [], shared(function)
        for first, last in runs:
            (own,) = np.nonzero((starts < last) & (self.ends > first))
            cut = slice(first - starts[own[0]], last - starts[own[0]])
            tasks.append(task(_on_run, common, [self.parts[k] for k in own.tolist()], cut))
        return list(compute("Ranking scores", *tasks))


def _on_part(function: Callable[..., Result], held: Sequence[np.ndarray], *more: object) -> Result:
    return function(held[0], *more)


def _on_run(function: Callable[[np.ndarray], Result], held: list[Sequence], cut: slice) -> Result:
    return function(concat_pieces([each[0] for each in held])[cut])


def _sorted(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(np.asarray(values, np.float64))  # NaN sorts last.
    return ordered[: np.searchsorted(ordered, np.nan)]


def _sampled(block: np.ndarray, share: float) -> np.ndarray:
    return block[np.random.default_rng(0).integers(len(block), size=math.ceil(share * len(block)))]


def _cut(block: np.ndarray, levels: np.ndarray, shares: np.ndarray) -> list[np.ndarray]:
    """Sort a block, and cut it into pieces at the levels.

    Values that equal a level are shared out, so that many ties cannot swell one part.
    """
    ordered = _sorted(block)
    left, right = np.searchsorted(ordered, levels), np.searchsorted(ordered, levels, "right")
    pieces = np.split(ordered, left + ((right - left) * shares).astype(np.intp))
    return [piece.copy() for piece in pieces]


def _merge_sorted(pieces: list[np.ndarray]) -> object:
    return maybe_spill([np.sort(concat_pieces(pieces))], spill=True)


def _sorted_parts(values: Array) -> tuple[list[Delayed], np.ndarray]:
    """Sort lazy values into parts, and return those with the rank at which each stops.

    A sample sets levels that cut the values into even parts, and a shuffle fills those.
    """
    assert is_lazy(values)
    most = max(1, max_scores_in_memory() // 2)
    blocks, count = (
        delayed_blocks(values.rechunk((plan_chunks(values.chunks[0], most),))),
        -(-len(values) // most),
    )
    share = _SAMPLED_PER_PART * count / len(values)
    sample = _sorted(
        np.concatenate(compute("Ranking scores", *(task(_sampled, b, share) for b in blocks)))
    )
    places = np.arange(1, count if len(sample) else 1) * len(sample) // count
    levels = sample[places]
    left, right = np.searchsorted(sample, levels), np.searchsorted(sample, levels, "right")
    cuts = shared(levels), shared((places - left) / (right - left))
    pieces = all_to_all(_cut, [(block, *cuts) for block in blocks], len(levels) + 1, values.nbytes)
    parts = list(persist("Ranking scores", *(task(_merge_sorted, each) for each in pieces)))
    return parts, np.cumsum(compute("Ranking scores", *(task(_on_part, len, p) for p in parts)))
