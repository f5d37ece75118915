"""The simulation models of Bočinec, Nagy and Yeon (arXiv:2602.22877), on 101 points.

Each model is a pair of populations: ordinary and contaminating curves (D, L), or two
classes or groups (C, T). Samples are drawn from them in memory, or lazily.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import dask.array as da
import numpy as np
import xarray as xr
from scipy.interpolate import BSpline
from scipy.special import zeta

from .._errors import InputError
from .._validation import Seed, check_choice, check_integer, check_number, seed_from

Population = Callable[[np.random.Generator, int], np.ndarray]

GRID = t = np.linspace(0, 1, 101)
_LAG = np.abs(t[:, None] - t)
NAMES = tuple(
    f"{family}{number + 1}"
    for family, count in (("D", 6), ("C", 3), ("T", 4), ("L", 5))
    for number in range(count)
)

_BATCH = 4096  # Curves that share a generator, whatever the chunks.


def _gaussian(
    mean: np.ndarray | float, covariance: np.ndarray, basis: np.ndarray | None = None
) -> Population:
    """Return a function that draws curves from a Gaussian process.

    With a ``basis``, it draws Gaussian coefficients with this covariance on the basis rows.
    """
    factor = np.linalg.cholesky(covariance).T
    factor = factor if basis is None else factor @ basis
    return lambda rng, n: mean + rng.standard_normal((n, len(factor))) @ factor


def _equicorrelated(size: int, correlation: float) -> np.ndarray:
    return correlation + (1 - correlation) * np.eye(size)


def _polynomials(count: int) -> np.ndarray:
    """Return a basis of polynomials on the grid, one in each row.

    The first is the constant 1. The others are orthonormal as vectors, as from R's ``poly``.
    """
    q, r = np.linalg.qr(np.vander(t - 0.5, count, increasing=True))
    return np.vstack([np.ones(len(t)), (q * np.sign(np.diag(r))).T[1:]])


def _detection(name: str) -> tuple[Population, Population]:
    noise = np.exp(-_LAG)
    match name:
        case "D1":
            clean = _gaussian(4 * t, noise)
            return clean, lambda rng, n: clean(rng, n) + rng.choice([-8, 8], (n, 1))
        case "D2":
            noise = 0.3 * np.exp(-_LAG / 0.3)
            return _gaussian(30 * t * (1 - t) ** 1.5, noise), _gaussian(
                30 * t**1.5 * (1 - t), noise
            )
        case "D3":
            return _gaussian(4 * t, noise), _gaussian(4 * t, 5 * np.exp(-2 * _LAG**0.5))
        case "D4":
            phase = 15 * np.pi * t
            return _gaussian(2 * np.sin(phase), noise), _gaussian(2 * np.sin(phase + 2), noise)
        case "D5":
            rough = _gaussian(0, 0.1 * np.exp(-(_LAG**0.1) / 4))
            return (
                _gaussian(0, noise),
                lambda rng, n: (
                    np.sin(20 * np.pi * (t + rng.uniform(0.25, 0.5, (n, 1)))) + rough(rng, n)
                ),
            )
    basis, covariance = _polynomials(6), _equicorrelated(6, 0.95)
    odd = _gaussian(basis.sum(axis=0), np.linalg.inv(covariance) / 100, basis)
    return _gaussian(0, covariance, basis), odd


def _classification(name: str) -> tuple[Population, Population]:
    if name == "C1":
        noise = 0.2 * np.exp(-_LAG / 0.3)
        return _gaussian(30 * t**1.2 * (1 - t), noise), _gaussian(30 * t * (1 - t) ** 1.2, noise)
    mean, basis, covariance = 10 * t * (1 - t), _polynomials(7), _equicorrelated(7, 0.9)
    first = _gaussian(mean, covariance, basis)
    if name == "C2":
        knots = np.pad(np.linspace(0, 1, 21), 3, mode="edge")
        bumps = BSpline.design_matrix(t, knots, 3).toarray().T[10:12]
        return first, _gaussian(mean + bumps.sum(axis=0), covariance, np.vstack([basis[:5], bumps]))
    # The paper's "first eigenvector" is not unique, as its eigenvalue is fourfold.
    shift = np.array([0, 1, 1, 1, -3]) / np.sqrt(12) @ basis[:5]
    return first, _gaussian(mean + shift, np.linalg.inv(covariance[:5, :5]) / 10, basis[:5])


def _testing(name: str, c: float) -> tuple[Population, Population]:
    waves = [wave(2 * np.pi * k * t) for k in range(1, 11) for wave in (np.sin, np.cos)]
    trigonometric = np.vstack([np.ones(len(t)), np.sqrt(2) * np.array(waves)])
    low, high = trigonometric[:10], trigonometric[10:20]

    def group(
        mean: np.ndarray | float = 0, decay: float = 5, basis: np.ndarray = low
    ) -> Population:
        return _gaussian(mean, np.diag(2 * zeta(decay, np.arange(1, 11))), basis)

    alternatives = {
        "T1": group(mean=3 * c),
        "T2": group(mean=1.2 * c * np.sin(2 * np.pi * t)),
        "T3": group(decay=(1 - c) * 5 + c * 2.5),
        # The blends are orthogonal already, so Gram-Schmidt only normalises them.
        "T4": group(basis=((1 - c) * low + c * high) / np.hypot(1 - c, c)),
    }
    return group(), alternatives[name]


def _location(name: str) -> tuple[Population, Population]:
    mean, noise = np.sin(2 * np.pi * t), 0.5 * np.exp(-_LAG / 10)
    contaminated_means = {
        "L1": mean + 1,
        "L2": 2 * mean,
        "L3": np.sin(2 * np.pi * (t + 1 / 8)),
        "L4": mean + np.sin(8 * np.pi * t) / 6,
        "L5": mean + 2 * np.exp(-1000 * (t - 0.8) ** 2),
    }
    return _gaussian(mean, noise), _gaussian(
        contaminated_means[name], noise * (4 if name == "L2" else 1)
    )


@lru_cache(maxsize=64)
def _populations(name: str, c: float) -> tuple[Population, Population]:
    if name[0] == "T":
        return _testing(name, c)
    return {"D": _detection, "C": _classification, "L": _location}[name[0]](name)


@dataclass(frozen=True)
class _LazySample:
    model: str
    c: float
    n: int
    m: int
    seed: int

    def labels(self, rows: np.ndarray) -> np.ndarray:
        """Return these rows' labels. Exactly ``m`` ones are spread evenly over the sample."""
        return ((rows + 1) * self.m // self.n - rows * self.m // self.n).astype(np.int8)

    def _batch(self, number: int) -> np.ndarray:
        labels = self.labels(np.arange(number * _BATCH, min((number + 1) * _BATCH, self.n)))
        rng, curves = np.random.default_rng([self.seed, number]), np.empty((len(labels), len(GRID)))
        for label, population in enumerate(_populations(self.model, self.c)):
            curves[labels == label] = population(rng, int((labels == label).sum()))
        return curves

    def curves(self, rows: np.ndarray) -> np.ndarray:
        numbers = range(rows[0] // _BATCH, rows[-1] // _BATCH + 1)
        return np.concatenate([self._batch(k) for k in numbers])[rows[0] % _BATCH :][: len(rows)]


def simulate(
    model: str,
    n: int = 500,
    m: int | None = None,
    *,
    c: float = 0.0,
    chunks: int | None = None,
    random_state: Seed = 0,
) -> xr.DataArray:
    """Draw curves from a model of Bočinec, Nagy and Yeon, on 101 points in [0, 1].

    Parameters
    ----------
    model : str
        D1 to D6 (outliers), C1 to C3 (classes), T1 to T4 (two-sample tests) or L1 to L5
        (location under contamination).
    n : int, default=500
        Curves in all.
    m : int, default=None
        How many of them come from the second population: by default 5% for D and L, and half
        for C and T. They are spread evenly, and the coordinate ``label`` is 1 for them.
    c : float, default=0.0
        The strength of the difference in the T models, from 0 to 1; 0 is the null hypothesis.
    chunks : int, default=None
        Return a lazy array with this many curves in a chunk. The values are the same.
    random_state : int, RandomState, Generator or None, default=0
        Seeds the sample. None gives another sample at each call.

    Returns
    -------
    curves : xarray.DataArray of shape (n, 101)
        With dimensions ``("curve", "t")`` and the coordinate ``label``. Backed by Dask if
        ``chunks`` is given.

    Notes
    -----
    Each model has two populations. D6 and C3 do not reproduce the paper's figures.

    - D1: a rising line with Gaussian noise. Second: the same, moved up or down by 8.
    - D2: a hump that peaks early. Second: its mirror image, which peaks late.
    - D3: as in D1. Second: the same line, with larger and rougher noise.
    - D4: a fast sine wave with noise. Second: the same wave in another phase.
    - D5: noise about zero. Second: fast waves of random phase, which lie inside the bulk.
    - D6: polynomials of degree 5 with strongly correlated coefficients. Second: polynomials near
      one fixed curve, whose coefficients break that correlation.
    - C1: a hump that peaks just after the middle. Second: its mirror image.
    - C2: an arch plus a random polynomial of degree 6. Second: two narrow bumps near the middle
      replace the two highest degrees.
    - C3: as in C2. Second: fewer dimensions (degree 4), with another mean and covariance.
    - T1: random sums of ten trigonometric functions, with mean zero. Second: the mean is raised by
      3c.
    - T2: as in T1. Second: the mean is a sine wave of amplitude 1.2c.
    - T3: as in T1. Second: the variances of the ten terms decay more slowly.
    - T4: as in T1. Second: the ten functions are blended with faster ones.
    - L1: one period of a sine wave, with noise. Second: raised by 1.
    - L2: as in L1. Second: twice as large, noise included.
    - L3: as in L1. Second: shifted by an eighth of the period.
    - L4: as in L1. Second: a small, faster ripple is added.
    - L5: as in L1. Second: a narrow spike is added at t = 0.8.

    Examples
    --------
    >>> from rpd_dask.datasets import simulate
    >>> curves = simulate("D1", n=10, m=2)
    >>> curves.shape
    (10, 101)
    >>> curves.label.to_numpy().tolist()
    [0, 0, 0, 0, 1, 0, 0, 0, 0, 1]
    >>> simulate("D1", n=10, m=2, chunks=4).chunks
    ((4, 4, 2), (101,))
    """
    model, n = check_choice("model", model, *NAMES), check_integer("n", n, 1, 3 * 10**9)
    m = n // (20 if model[0] in "DL" else 2) if m is None else check_integer("m", m, 0, n)
    if c and model[0] != "T":
        raise InputError(f"c applies to the T models, not to {model}.")
    sample = _LazySample(model, check_number("c", c, 0, 1, "[]"), n, m, seed_from(random_state))
    if chunks is None:
        values, labels = sample.curves(np.arange(n)), sample.labels(np.arange(n))
    else:
        rows = da.arange(n, chunks=check_integer("chunks", chunks, 1))
        shape = (rows.chunks[0], len(GRID))
        values = rows.map_blocks(sample.curves, chunks=shape, new_axis=1, meta=np.empty((0, 0)))
        labels = rows.map_blocks(sample.labels, meta=np.empty(0, np.int8))
    return xr.DataArray(values, {"t": GRID, "label": ("curve", labels)}, ("curve", "t"), name=model)
