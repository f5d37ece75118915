"""The depth-based k-sample test of Chenouri and Small (2012)."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from .._chunked.blocks import is_lazy
from .._chunked.resources import memory_budget
from .._curves.conversion import stated
from .._curves.curves import CurvesLike, Labels
from .._curves.grouping import labels_from
from .._curves.labels import factorize
from .._depths.default import fresh_depth
from .._errors import InputError, warn_of_input
from .._models.adapters import DepthLike
from .._parameters import Seed, choice, seed_from, whole_number
from .._wording import p_values_in_words
from .rank_test import Part, RankTest, depths_in_group

_MOST_SHUFFLED = 10**6  # Values. Beyond, a thousand refits take too long to start unasked.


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
        return f"{text}, {p_values_in_words(self.pvalue, self.method, self.permutation_pvalue)}"

    def _tables(self) -> list[pd.DataFrame]:
        return [self.groups] if self.pairwise is None else [self.groups, self.pairwise]

    def __repr__(self) -> str:
        tables = (table.to_string(float_format="{:.4g}".format) for table in self._tables())
        return "\n\n".join([self._headline(), *tables])

    def _repr_html_(self) -> str:
        tables = (table.to_html(float_format="{:.4g}".format) for table in self._tables())
        return "".join([f"<p><strong>{self._headline()}</strong></p>", *tables])


def adjust(pvalues: np.ndarray, method: str) -> np.ndarray:
    if method == "bonferroni":
        return np.minimum(1, pvalues * len(pvalues))
    order = np.argsort(pvalues)
    stepped = np.maximum.accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1))
    return np.minimum(1, stepped)[np.argsort(order)]


def _pvalue(test: RankTest, method: str, shuffles: int, seed: int) -> tuple[float, str]:
    if method == "auto" and not test.chi2_serves():
        size = (test.codes >= 0).sum() * test.curves.values.shape[1]
        if size <= _MOST_SHUFFLED or shuffles:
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
    whole_number("n_permutations", n_permutations, 0)
    choice("method", method, "auto", "chi2", "permutation")
    if pairwise is not None:
        choice("pairwise", pairwise, "holm", "bonferroni")
    template = fresh_depth(depth)
    sample = template.prepare(stated(curves, dim))
    codes, names = factorize(labels_from(sample, groups, "groups"))
    if (codes < 0).any():
        raise InputError(f"The group of {sample.describe(int(codes.argmin()))} is missing.")
    if len(names) < 2:
        raise InputError(f"The test needs two groups or more, and got {len(names)}.")
    if is_lazy(sample.values) and 8 * sample.values.size <= memory_budget() // 8:
        sample = sample.computed()  # Many small fits are faster without graphs.
    template.check_reference(sample)

    k, seed = len(names), seed_from(random_state)
    pairs = list(combinations(range(k), 2)) if pairwise else []
    parts: dict[tuple[int, ...], list[Part]] = defaultdict(list)
    for code, name in enumerate(names):
        depths = depths_in_group(template, sample, codes == code, name)
        usable = np.where(np.isnan(depths.found), -1, codes)
        parts[()].append(Part.of(depths, usable))
        for pair in (pair for pair in pairs if code in pair):
            parts[pair].append(Part.of(depths, np.where(np.isin(usable, pair), usable, -1)))
    test = RankTest(template, sample, usable, parts[()])
    pvalue, used = _pvalue(test, method, n_permutations, seed)
    by_shuffles = pvalue if used == "permutation" else None
    if n_permutations and by_shuffles is None:
        by_shuffles = test.permutation_pvalue(n_permutations, seed)

    def compared(pair: tuple[int, int]) -> tuple[object, ...]:
        own = RankTest(template, sample, np.where(np.isin(usable, pair), usable, -1), parts[pair])
        found = (pvalue, used) if k == 2 else _pvalue(own, method, n_permutations, seed)
        return *names[list(pair)], own.statistic, *found

    table = None
    if pairwise:
        columns = ["first", "second", "statistic", "pvalue", "method"]
        table = pd.DataFrame(map(compared, pairs), columns=columns)
        table.insert(4, "adjusted", adjust(table.pvalue.to_numpy(), pairwise))
    sizes = np.bincount(usable[usable >= 0], minlength=k)
    each = pd.DataFrame({"size": sizes, "statistic": [part.statistic for part in parts[()]]}, names)
    return KruskalResult(test.statistic, pvalue, k - 1, each, by_shuffles, table, used)
