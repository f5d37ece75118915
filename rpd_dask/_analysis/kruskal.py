"""The depth-based k-sample test of Chenouri and Small (2012)."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats

from .._chunked.blocks import is_lazy
from .._chunked.execute import announce, compute, listening
from .._chunked.resources import memory_budget, slices, thread_map
from .._curves.curves import Curves, CurvesLike, Labels
from .._curves.labels import factorize
from .._depths.default import fit_part, fresh_depth
from .._errors import InputError
from .._models.adapters import DepthLike
from .._models.interface import Model
from .._parameters import Seed, choice, seed_from, whole_number


@dataclass(frozen=True, repr=False)
class KruskalResult:
    """The outcome of :func:`kruskal`. It unpacks to ``statistic, pvalue``, as in SciPy.

    Parameters
    ----------
    statistic, pvalue, df : float, float, int
        H, its chi-squared p-value, and the degrees of freedom. These and the rest are read as
        attributes.
    groups : DataFrame
        Each group's ``size``, and the ``statistic`` with that group as the reference.
    permutation_pvalue : float or None
        The p-value by shuffling the labels, if that was done.
    pairwise : DataFrame or None
        For each pair: ``first``, ``second``, ``statistic``, ``pvalue`` and ``adjusted``.

    Examples
    --------
    >>> import rpd_dask as rpd
    >>> result = rpd.kruskal(rpd.datasets.simulate("T1", n=100), "label")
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

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.pvalue))

    def _headline(self) -> str:
        text = f"Depth Kruskal-Wallis test: H = {self.statistic:.4g}, df = {self.df}"
        text += f", p = {self.pvalue:.3g}"
        extra = self.permutation_pvalue
        return text if extra is None else f"{text}, permutation p = {extra:.3g}"

    def _tables(self) -> list[pd.DataFrame]:
        return [self.groups] if self.pairwise is None else [self.groups, self.pairwise]

    def __repr__(self) -> str:
        tables = (table.to_string(float_format="{:.4g}".format) for table in self._tables())
        return "\n\n".join([self._headline(), *tables])

    def _repr_html_(self) -> str:
        tables = (table.to_html(float_format="{:.4g}".format) for table in self._tables())
        return "".join([f"<p><strong>{self._headline()}</strong></p>", *tables])


def _h(depths: np.ndarray, codes: np.ndarray) -> float:
    """The tie-corrected Kruskal-Wallis statistic: n - 1 times the ranks' explained variance."""
    ranks = stats.rankdata(depths) - (len(depths) + 1) / 2
    sizes, sums, total = np.bincount(codes), np.bincount(codes, ranks), np.square(ranks).sum()
    between = (sums[sizes > 0] ** 2 / sizes[sizes > 0]).sum()
    return float((len(depths) - 1) * between / total) if total else 0.0


def _depths_in_group(
    template: Model, curves: Curves, codes: np.ndarray, code: int, name: Hashable
) -> np.ndarray:
    own = codes == code
    model = fit_part(template, curves, own, f"group {str(name)!r}")
    return model.without_self(np.asarray(compute("Scoring", model.score(curves))[0], float), own)


def adjust(pvalues: np.ndarray, method: str) -> np.ndarray:
    if method == "bonferroni":
        return np.minimum(1, pvalues * len(pvalues))
    order = np.argsort(pvalues)
    stepped = np.maximum.accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1))
    return np.minimum(1, stepped)[np.argsort(order)]


def _pairwise(against: np.ndarray, names: pd.Index, method: str) -> pd.DataFrame:
    """``against[i, j]`` is H for groups i and j, ranked by depth in group i."""
    first, second = np.array(list(combinations(range(len(names)), 2))).T
    statistic = (against[first, second] + against[second, first]) / 2
    pvalue = stats.chi2.sf(statistic, 1)
    columns = {"first": names[first], "second": names[second], "statistic": statistic}
    return pd.DataFrame(columns | {"pvalue": pvalue, "adjusted": adjust(pvalue, method)})


def _permuted_statistics(
    template: Model,
    curves: Curves,
    codes: np.ndarray,
    usable: np.ndarray,
    seeds: list[np.random.SeedSequence],
) -> list[float]:
    def statistic(seed: np.random.SeedSequence) -> float:
        shuffled = np.full(len(codes), -1)
        shuffled[usable] = np.random.default_rng(seed).permutation(codes[usable])
        depths = (
            _depths_in_group(template, curves, shuffled, k, k) for k in range(codes.max() + 1)
        )
        try:
            with listening(None):
                return float(np.mean([_h(each[usable], shuffled[usable]) for each in depths]))
        except InputError:  # The shuffle made a group of mostly identical curves.
            return np.inf  # Counting it as extreme keeps the test conservative.

    found: list[float] = []
    for part in slices(len(seeds), 1 if is_lazy(curves.values) else 32):
        found += thread_map(statistic, seeds[part])
        announce("Permutations", len(found), len(seeds))
    return found


def kruskal(
    curves: CurvesLike,
    groups: Labels,
    depth: DepthLike | None = None,
    *,
    n_permutations: int = 0,
    pairwise: str | None = None,
    random_state: Seed = 0,
) -> KruskalResult:
    """Test whether groups of curves come from one distribution.

    All curves are ranked by their depth in one group at a time. H is the mean of the resulting
    Kruskal-Wallis statistics, referred to chi-squared with k - 1 degrees of freedom.

    Parameters
    ----------
    curves : array, DataFrame, Dask array, DataArray or path
        One curve a row.
    groups : str or array-like
        A coordinate's name, or a label for each curve.
    depth : depth estimator, optional
        By default :class:`ProjectionDepth`.
    n_permutations : int, default 0
        Also find a p-value by shuffling the labels. Each shuffle refits every group.
    pairwise : {"holm", "bonferroni"}, optional
        Also test each pair of groups, and adjust those p-values in this way.
    random_state : int, RandomState, Generator or None, default 0
        Seeds the shuffles.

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
    if pairwise is not None:
        choice("pairwise", pairwise, "holm", "bonferroni")
    template = fresh_depth(depth)
    sample = template.prepare(curves)
    codes, names = factorize(sample.labels(groups, "groups"))
    if (codes < 0).any():
        raise InputError(f"The group of {sample.describe(int(codes.argmin()))} is missing.")
    if len(names) < 2:
        raise InputError(f"The test needs two groups or more, and got {len(names)}.")
    if is_lazy(sample.values) and 8 * sample.values.size <= memory_budget() // 8:
        sample = sample.computed()  # Many small fits are faster without graphs.
    template.check_reference(sample)

    k = len(names)
    each, against = np.empty(k), np.zeros((k, k))
    for code, name in enumerate(names):
        depths = _depths_in_group(template, sample, codes, code, name)
        usable = ~np.isnan(depths)
        each[code] = _h(depths[usable], codes[usable])
        for other in range(k if pairwise else 0):
            pair = usable & ((codes == code) | (codes == other))
            against[code, other] = _h(depths[pair], codes[pair])
    statistic, permutation_pvalue = float(each.mean()), None
    if n_permutations:
        seeds = np.random.SeedSequence(seed_from(random_state)).spawn(n_permutations)
        permuted = np.array(_permuted_statistics(template, sample, codes, usable, seeds))
        as_extreme = int((permuted >= statistic * (1 - 1e-12)).sum())
        permutation_pvalue = (1 + as_extreme) / (1 + len(seeds))
    return KruskalResult(
        statistic,
        float(stats.chi2.sf(statistic, k - 1)),
        k - 1,
        pd.DataFrame({"size": np.bincount(codes[usable], minlength=k), "statistic": each}, names),
        permutation_pvalue,
        _pairwise(against, names, pairwise) if pairwise else None,
    )
