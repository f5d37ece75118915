"""Seeded samples of curves, each hard in its own way."""

import numpy as np


def walks(n, points=12, seed=0):
    return np.random.default_rng(seed).normal(size=(n, points)).cumsum(axis=1)


def _replace(curves, rows, values):
    curves[rows] = values
    return curves


def _far_clusters(n, share, distance):
    return walks(n) + distance * (np.arange(n) < share * n)[:, None]


HARD = {
    "even": lambda n: walks(n),
    "odd": lambda n: walks(n + 1),
    "sorted": lambda n: (x := walks(n))[np.argsort(x.sum(axis=1))],
    "drifting": lambda n: walks(n) + np.linspace(0, 50, n)[:, None],
    "counts": lambda n: np.random.default_rng(1).poisson(0.7, (n, 3)).astype(float),
    "few_distinct": lambda n: walks(7)[np.random.default_rng(2).integers(0, 7, n)],
    "mostly_zero": lambda n: _replace(walks(n), slice(0, int(0.45 * n)), 0.0),
    "two_clusters": lambda n: _far_clusters(n, 0.5, 1e6),
    "uneven_clusters": lambda n: _far_clusters(n, 0.4, 1e9),
    "nearly_half_far": lambda n: _far_clusters(n, 0.499, 1e100),
    "cauchy": lambda n: np.random.default_rng(3).standard_cauchy((n, 12)),
    "offset": lambda n: walks(n) + 1e9,
    "tiny": lambda n: walks(n) * 1e-30,
    "one_huge": lambda n: _replace(walks(n), 5, 1e200 * walks(1)[0]),
    "nearly_one_dimension": lambda n: walks(n, 1) * np.ones(12) + 1e-4 * walks(n, seed=4),
}
