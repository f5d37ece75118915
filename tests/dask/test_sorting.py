"""The sort across chunks, against NumPy's."""

import dask.array as da
import numpy as np
import pytest

from rpd_dask._dask import sorting
from rpd_dask._dask.sorting import SortedValues

RNG, N = np.random.default_rng(0), 30_000
CASES = {
    "smooth": RNG.normal(size=N),
    "sorted": np.arange(float(N)),
    "mostly tied": np.where(RNG.random(N) < 0.8, 0.5, RNG.random(N)),
    "mostly NaN": np.where(RNG.random(N) < 0.9995, np.nan, RNG.random(N)),
}


@pytest.mark.parametrize("case", CASES)
def test_lazy_values_are_ordered_in_even_parts(case, scheduler, small_budget, monkeypatch):
    monkeypatch.setattr(sorting, "_RUN", 7001)
    values = CASES[case]
    ordered, expected = (
        SortedValues.from_values(da.from_array(values, 2900)),
        np.sort(values[~np.isnan(values)]),
    )
    assert np.diff(ordered.ends, prepend=0).max() < N / 4
    ranks = RNG.permutation(len(expected))
    np.testing.assert_array_equal(ordered.at(ranks), expected[ranks])
    assert ordered.count_below(0.5) == (expected < 0.5).sum()
    shares = [0, 0.03, 0.5, 1]
    np.testing.assert_allclose(ordered.quantiles(shares), np.quantile(expected, shares))
    runs = [
        expected[2:-1][start : start + 7001].sum() for start in range(0, len(expected) - 3, 7001)
    ]
    assert ordered.by_runs(np.sum, 2, len(expected) - 1) == runs
