"""The rank statistic of the k-sample test, and its p-value by chi-squared or by shuffles."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from .._chunked.blocks import is_lazy
from .._chunked.execute import announce, compute, listening
from .._chunked.resources import local_threads, slices, thread_map
from .._curves.curves import Curves
from .._depths.default import fit_part
from .._errors import InputError
from .._models.interface import Model

_LEAST_FOR_CHI2 = 100  # Curves in the smallest group.
_MOST_BIAS = 0.1  # A noncentrality that takes the size from 0.05 to 0.06.
_BEYOND_DOUBT = 1e-5
_MOST_SHUFFLES, _ENOUGH_EXTREME = 999, 20


class Depths(NamedTuple):
    """Of all curves in one group; NaN where there is none."""

    found: np.ndarray
    held_out: np.ndarray | None  # If the group's own had not helped to fit; None if unknown.


def depths_in_group(template: Model, curves: Curves, own: np.ndarray, name: Hashable) -> Depths:
    model = fit_part(template, curves, own, f"group {str(name)!r}")
    depths = np.array(compute("Scoring", model.score(curves))[0], np.float64)
    found = model.without_self(depths, own).copy()
    held_out = model.held_out(depths[own], int(np.isfinite(depths[own]).sum()))
    if held_out is None:
        return Depths(found, None)
    depths[own] = held_out
    return Depths(found, depths.round(13))


def _explained(values: np.ndarray, ranks: np.ndarray, codes: np.ndarray) -> float:
    sizes, sums, total = np.bincount(codes), np.bincount(codes, values), np.square(ranks).sum()
    between = (sums[sizes > 0] ** 2 / sizes[sizes > 0]).sum()
    return float((len(ranks) - 1) * between / total) if total else 0.0


def _centred_ranks(depths: np.ndarray) -> np.ndarray:
    return np.asarray(stats.rankdata(depths) - (len(depths) + 1) / 2)


def _h(depths: np.ndarray, codes: np.ndarray) -> float:
    """The tie-corrected Kruskal-Wallis statistic: n - 1 times the ranks' explained variance."""
    ranks = _centred_ranks(depths)
    return _explained(ranks, ranks, codes)


class Part(NamedTuple):
    """What ranking by depth in one group gives."""

    statistic: float
    held_out: float  # The same without the group's advantage; NaN if that is unknown.
    bias: float  # What that advantage alone would make of the statistic.

    @classmethod
    def of(cls, depths: Depths, codes: np.ndarray) -> "Part":
        """Curves whose code is -1 take no part."""
        usable = codes >= 0
        ranks, codes = _centred_ranks(depths.found[usable]), codes[usable]
        statistic = _explained(ranks, ranks, codes)
        if depths.held_out is None:
            return cls(statistic, np.nan, 0.0)
        fair = _centred_ranks(depths.held_out[usable])
        return cls(statistic, _explained(fair, fair, codes), _explained(fair - ranks, ranks, codes))


@dataclass(frozen=True)
class RankTest:
    """Of all groups, or of a pair: the other curves have the code -1."""

    template: Model
    curves: Curves
    codes: np.ndarray
    parts: list[Part]

    @property
    def statistic(self) -> float:
        return float(np.mean([part.statistic for part in self.parts]))

    def chi2_pvalue(self) -> float:
        return float(stats.chi2.sf(self.statistic, len(self.parts) - 1))

    def chi2_serves(self) -> bool:
        """Whether the law holds, or the groups differ so plainly that its error cannot matter."""
        _, held_out, bias = np.mean(self.parts, axis=0)
        smallest = np.unique(self.codes[self.codes >= 0], return_counts=True)[1].min()
        holds = smallest >= _LEAST_FOR_CHI2 and bias <= _MOST_BIAS
        return bool(holds or stats.chi2.sf(held_out, len(self.parts) - 1) < _BEYOND_DOUBT)

    def _shuffled_statistic(self, curves: Curves, seed: np.random.SeedSequence) -> float:
        codes = np.random.default_rng(seed).permutation(self.codes[self.codes >= 0])
        try:
            with listening(None):
                each = [depths_in_group(self.template, curves, codes == k, k) for k in set(codes)]
        except InputError:  # The shuffle made a group of mostly identical curves.
            return np.inf  # Counting it as extreme keeps the test conservative.
        return float(np.mean([_h(depths.found, codes) for depths in each]))

    def permutation_pvalue(self, shuffles: int, seed: int) -> float:
        """With 0 shuffles, stop once enough are as extreme (Besag and Clifford 1991)."""
        seeds = np.random.SeedSequence(seed).spawn(shuffles or _MOST_SHUFFLES)
        curves, extreme = self.curves.subset(self.codes >= 0), np.empty(0, bool)
        for part in slices(len(seeds), 1 if is_lazy(curves.values) else 4 * local_threads()):
            found = thread_map(lambda each: self._shuffled_statistic(curves, each), seeds[part])
            extreme = np.append(extreme, np.array(found) >= self.statistic * (1 - 1e-12))
            announce("Permutations", len(extreme), len(seeds))
            if not shuffles and extreme.sum() >= _ENOUGH_EXTREME:
                return float(_ENOUGH_EXTREME / (1 + np.flatnonzero(extreme)[_ENOUGH_EXTREME - 1]))
        return float((1 + extreme.sum()) / (1 + len(seeds)))
