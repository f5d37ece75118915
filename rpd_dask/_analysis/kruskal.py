"""The depth-based k-sample test of Chenouri and Small (2012)."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from .._base.model import DepthLike, Model
from .._curves.conversion import with_hints
from .._curves.curves import Curves, CurvesLike, Labels
from .._curves.grouping import labels_from
from .._curves.labels import factorize
from .._dask.blocks import is_lazy
from .._dask.execution import compute, progress_callback, report_progress
from .._dask.resources import local_threads, memory_budget, slices, thread_map
from .._depth.default_depth import clone_depth, fit_subset
from .._errors import InputError, warn_of_input
from .._summary_text import format_p_values
from .._validation import Seed, check_choice, check_integer, seed_from

_MIN_FOR_CHI2 = 100  # Curves in the smallest group.
_MAX_BIAS = 0.1  # A noncentrality that takes the size from 0.05 to 0.06.
_BEYOND_DOUBT = 1e-5
_MAX_SHUFFLES, _ENOUGH_EXTREME = 999, 20

_MAX_SHUFFLED = 10**6  # Values. Beyond, a thousand refits take too long to start unasked.


class _GroupDepths(NamedTuple):
    """The depths of all curves with one group as the reference; NaN where there is none."""

    found: np.ndarray
    held_out: np.ndarray | None  # If the group's own had not helped to fit; None if unknown.


def _depths_in_group(
    template: Model, curves: Curves, own: np.ndarray, name: Hashable
) -> _GroupDepths:
    model = fit_subset(template, curves, own, f"group {str(name)!r}")
    depths = np.array(compute("Scoring", model.score(curves))[0], np.float64)
    found = model.without_self(depths, own).copy()
    held_out = model.held_out(depths[own], int(np.isfinite(depths[own]).sum()))
    if held_out is None:
        return _GroupDepths(found, None)
    depths[own] = held_out
    return _GroupDepths(found, depths.round(13))


def _explained(values: np.ndarray, ranks: np.ndarray, codes: np.ndarray) -> float:
    """Return n - 1 times the between-group variance of ``values``, over the ranks' variance.

    The ranks are centred. All three arrays are (curves,).
    """
    sizes, sums, total = np.bincount(codes), np.bincount(codes, values), np.square(ranks).sum()
    between = (sums[sizes > 0] ** 2 / sizes[sizes > 0]).sum()
    return float((len(ranks) - 1) * between / total) if total else 0.0


def _centred_ranks(depths: np.ndarray) -> np.ndarray:
    return np.asarray(stats.rankdata(depths) - (len(depths) + 1) / 2)


def _h(depths: np.ndarray, codes: np.ndarray) -> float:
    """Return the tie-corrected Kruskal-Wallis statistic of these depths.

    That is n - 1 times the ranks' explained variance.
    """
    ranks = _centred_ranks(depths)
    return _explained(ranks, ranks, codes)


class _GroupStatistic(NamedTuple):
    """What ranking by depth in one group gives."""

    statistic: float
    held_out: float  # The same without the group's advantage; NaN if that is unknown.
    bias: float  # What that advantage alone would make of the statistic.

    @classmethod
    def from_depths(cls, depths: _GroupDepths, codes: np.ndarray) -> _GroupStatistic:
        """Compute the statistics from the depths in one group. Curves of code -1 take no part."""
        usable = codes >= 0
        ranks, codes = _centred_ranks(depths.found[usable]), codes[usable]
        statistic = _explained(ranks, ranks, codes)
        if depths.held_out is None:
            return cls(statistic, np.nan, 0.0)
        fair = _centred_ranks(depths.held_out[usable])
        return cls(statistic, _explained(fair, fair, codes), _explained(fair - ranks, ranks, codes))


@dataclass(frozen=True)
class _RankTest:
    """The rank test of all groups, or of a pair: the other curves then have the code -1."""

    template: Model
    curves: Curves
    codes: np.ndarray
    parts: list[_GroupStatistic]

    @property
    def statistic(self) -> float:
        return float(np.mean([part.statistic for part in self.parts]))

    def chi2_pvalue(self) -> float:
        return float(stats.chi2.sf(self.statistic, len(self.parts) - 1))

    def chi2_serves(self) -> bool:
        """Tell whether the chi-squared p-value is good enough.

        It is if that law holds, or if the groups differ so plainly that its error cannot matter.
        """
        _, held_out, bias = np.mean(self.parts, axis=0)
        smallest = np.unique(self.codes[self.codes >= 0], return_counts=True)[1].min()
        holds = smallest >= _MIN_FOR_CHI2 and bias <= _MAX_BIAS
        return bool(holds or stats.chi2.sf(held_out, len(self.parts) - 1) < _BEYOND_DOUBT)

    def _shuffled_statistic(self, curves: Curves, seed: np.random.SeedSequence) -> float:
        codes = np.random.default_rng(seed).permutation(self.codes[self.codes >= 0])
        try:
            with progress_callback(None):
                each = [_depths_in_group(self.template, curves, codes == k, k) for k in set(codes)]
        except InputError:  # The shuffle made a group of mostly identical curves.
            return np.inf  # Counting it as extreme keeps the test conservative.
        return float(np.mean([_h(depths.found, codes) for depths in each]))

    def permutation_pvalue(self, shuffles: int, seed: int) -> float:
        """Return the p-value that shuffling the labels gives.

        With 0 shuffles, stop once enough are as extreme (Besag and Clifford 1991).
        """
        seeds = np.random.SeedSequence(seed).spawn(shuffles or _MAX_SHUFFLES)
        curves, extreme = self.curves.subset(self.codes >= 0), np.empty(0, bool)
        for part in slices(len(seeds), 1 if is_lazy(curves.values) else 4 * local_threads()):
            found = thread_map(lambda each: self._shuffled_statistic(curves, each), seeds[part])
            extreme = np.append(extreme, np.array(found) >= self.statistic * (1 - 1e-12))
            report_progress("Permutations", len(extreme), len(seeds))
            if not shuffles and extreme.sum() >= _ENOUGH_EXTREME:
                return float(_ENOUGH_EXTREME / (1 + np.flatnonzero(extreme)[_ENOUGH_EXTREME - 1]))
        return float((1 + extreme.sum()) / (1 + len(seeds)))


@dataclass(frozen=True, repr=False)
class KruskalResult:
    """The outcome of :func:`kruskal`. It unpacks to ``statistic, pvalue``, as in SciPy.

    Parameters
    ----------
    statistic, pvalue, df : float, float, int
        H, its p-value, and the degrees of freedom. These and the rest are read as
        attributes.
    groups : DataFrame
        Each group's ``size``, and the ``statistic`` with that group as the reference.
    permutation_pvalue : float or None
        The p-value by shuffling the labels, if that was done.
    pairwise : DataFrame or None
        For each pair: ``first``, ``second``, ``statistic``, ``pvalue``, ``adjusted`` and
        ``method``.
    method : {"chi2", "permutation"}
        How ``pvalue`` was found.

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> result = rpd.kruskal(rpd.datasets.simulate("T1", n=100), "label", method="chi2")
    >>> statistic, pvalue = result
    >>> result.df, result.groups["size"].tolist()
    (1, [50, 50])
    """

    statistic: float
    pvalue: float
    df: int
    groups: pd.DataFrame
    permutation_pvalue: float | None = None
    pairwise: pd.DataFrame | None = None
    method: str = "chi2"

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.pvalue))

    def _headline(self) -> str:
        text = f"Depth Kruskal-Wallis test: H = {self.statistic:.4g}, df = {self.df}"
        return f"{text}, {format_p_values(self.pvalue, self.method, self.permutation_pvalue)}"

    def _tables(self) -> list[pd.DataFrame]:
        return [self.groups] if self.pairwise is None else [self.groups, self.pairwise]

    def __repr__(self) -> str:
        tables = (table.to_string(float_format="{:.4g}".format) for table in self._tables())
        return "\n\n".join([self._headline(), *tables])

    def _repr_html_(self) -> str:
        tables = (table.to_html(float_format="{:.4g}".format) for table in self._tables())
        return "".join([f"<p><strong>{self._headline()}</strong></p>", *tables])


def adjust_pvalues(pvalues: np.ndarray, method: str) -> np.ndarray:
    """Adjust p-values for multiple tests, by Bonferroni's method or by Holm's (1979)."""
    if method == "bonferroni":
        return np.minimum(1, pvalues * len(pvalues))
    order = np.argsort(pvalues)
    stepped = np.maximum.accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1))
    return np.minimum(1, stepped)[np.argsort(order)]


def _pvalue(test: _RankTest, method: str, shuffles: int, seed: int) -> tuple[float, str]:
    if method == "auto" and not test.chi2_serves():
        size = (test.codes >= 0).sum() * test.curves.values.shape[1]
        if size <= _MAX_SHUFFLED or shuffles:
            method = "permutation"
        else:
            message = (
                "The chi-squared p-value may be too small for these groups, and the curves are "
                "too many to shuffle unasked. Use method='permutation' (--method)."
            )
            warn_of_input(message)
    if method == "permutation":
        return test.permutation_pvalue(shuffles, seed), method
    return test.chi2_pvalue(), "chi2"


def kruskal(
    curves: CurvesLike,
    groups: Labels,
    depth: DepthLike | None = None,
    *,
    n_permutations: int = 0,
    pairwise: str | None = None,
    random_state: Seed = 0,
    method: str = "auto",
    dim: Hashable | None = None,
) -> KruskalResult:
    """Test whether groups of curves come from one distribution.

    All curves are ranked by their depth in one group at a time. H is the mean of the resulting
    Kruskal-Wallis statistics.

    Parameters
    ----------
    curves : array, DataFrame, Dask array, DataArray or path
        One curve a row.
    groups : str or array-like
        A coordinate's name, or a label for each curve.
    depth : depth estimator, optional
        By default :class:`ProjectionDepth`.
    n_permutations : int, default 0
        Shuffle the labels exactly this often, whatever the method, for ``permutation_pvalue``.
        Each shuffle refits every group.
    pairwise : {"holm", "bonferroni"}, optional
        Also test each pair of groups, and adjust those p-values in this way.
    random_state : int, RandomState, Generator or None, default 0
        Seeds the shuffles.
    method : {"auto", "chi2", "permutation"}, default "auto"
        Refer H to chi-squared with k - 1 degrees of freedom, or to up to 999 shuffles. ``"auto"``
        shuffles where that law fails, as it does for groups of under 100 curves,
        unless the groups differ beyond doubt.
    dim : str or int, optional
        The dimension that each curve runs along, as for :class:`ProjectionDepth`.

    Returns
    -------
    KruskalResult

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> curves = rpd.datasets.simulate("T4", n=200, c=1)  # Two groups that differ in shape.
    >>> rpd.kruskal(curves, "label").pvalue < 0.001
    True
    """
    check_integer("n_permutations", n_permutations, 0)
    check_choice("method", method, "auto", "chi2", "permutation")
    if pairwise is not None:
        check_choice("pairwise", pairwise, "holm", "bonferroni")
    template = clone_depth(depth)
    sample = template.prepare(with_hints(curves, dim))
    codes, names = factorize(labels_from(sample, groups, "groups"))
    if (codes < 0).any():
        raise InputError(f"The group of {sample.describe(int(codes.argmin()))} is missing.")
    if len(names) < 2:
        raise InputError(f"The test needs two groups or more, and got {len(names)}.")
    if is_lazy(sample.values) and 8 * sample.values.size <= memory_budget() // 8:
        sample = sample.compute()  # Many small fits are faster without graphs.
    template.check_reference(sample)

    k, seed = len(names), seed_from(random_state)
    pairs = list(combinations(range(k), 2)) if pairwise else []
    parts: dict[tuple[int, ...], list[_GroupStatistic]] = defaultdict(list)
    for code, name in enumerate(names):
        depths = _depths_in_group(template, sample, codes == code, name)
        usable = np.where(np.isnan(depths.found), -1, codes)
        parts[()].append(_GroupStatistic.from_depths(depths, usable))
        for pair in (pair for pair in pairs if code in pair):
            parts[pair].append(
                _GroupStatistic.from_depths(depths, np.where(np.isin(usable, pair), usable, -1))
            )
    test = _RankTest(template, sample, usable, parts[()])
    pvalue, used = _pvalue(test, method, n_permutations, seed)
    by_shuffles = pvalue if used == "permutation" else None
    if n_permutations and by_shuffles is None:
        by_shuffles = test.permutation_pvalue(n_permutations, seed)

    def compared(pair: tuple[int, int]) -> tuple[object, ...]:
        own = _RankTest(template, sample, np.where(np.isin(usable, pair), usable, -1), parts[pair])
        found = (pvalue, used) if k == 2 else _pvalue(own, method, n_permutations, seed)
        return *names[list(pair)], own.statistic, *found

    table = None
    if pairwise:
        columns = ["first", "second", "statistic", "pvalue", "method"]
        table = pd.DataFrame(map(compared, pairs), columns=columns)
        table.insert(4, "adjusted", adjust_pvalues(table.pvalue.to_numpy(), pairwise))
    sizes = np.bincount(usable[usable >= 0], minlength=k)
    each = pd.DataFrame({"size": sizes, "statistic": [part.statistic for part in parts[()]]}, names)
    return KruskalResult(test.statistic, pvalue, k - 1, each, by_shuffles, table, used)
