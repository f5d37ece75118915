"""Samples from the paper's models, in memory or lazily."""

from __future__ import annotations

from dataclasses import dataclass

import dask.array as da
import numpy as np
import xarray as xr

from .._errors import InputError
from .._parameters import Seed, choice, number, seed_from, whole_number
from ._models import GRID, NAMES, populations

_BATCH = 4096  # Curves that share a generator, whatever the chunks.


@dataclass(frozen=True)
class _Sample:
    model: str
    c: float
    n: int
    m: int
    seed: int

    def labels(self, rows: np.ndarray) -> np.ndarray:
        """Spreads exactly ``m`` ones evenly over the sample."""
        return ((rows + 1) * self.m // self.n - rows * self.m // self.n).astype(np.int8)

    def _batch(self, number: int) -> np.ndarray:
        labels = self.labels(np.arange(number * _BATCH, min((number + 1) * _BATCH, self.n)))
        rng, curves = np.random.default_rng([self.seed, number]), np.empty((len(labels), len(GRID)))
        for label, population in enumerate(populations(self.model, self.c)):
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
    model, n = choice("model", model, *NAMES), whole_number("n", n, 1, 3 * 10**9)
    m = n // (20 if model[0] in "DL" else 2) if m is None else whole_number("m", m, 0, n)
    if c and model[0] != "T":
        raise InputError(f"c applies to the T models, not to {model}.")
    sample = _Sample(model, number("c", c, 0, 1, "[]"), n, m, seed_from(random_state))
    if chunks is None:
        values, labels = sample.curves(np.arange(n)), sample.labels(np.arange(n))
    else:
        rows = da.arange(n, chunks=whole_number("chunks", chunks, 1))
        shape = (rows.chunks[0], len(GRID))
        values = rows.map_blocks(sample.curves, chunks=shape, new_axis=1, meta=np.empty((0, 0)))
        labels = rows.map_blocks(sample.labels, meta=np.empty(0, np.int8))
    return xr.DataArray(values, {"t": GRID, "label": ("curve", labels)}, ("curve", "t"), name=model)
