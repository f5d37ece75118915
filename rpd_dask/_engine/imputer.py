"""Scoring partial curves: fill their gaps, and allow for what the filling hides."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._curves.curves import Curves
from .._curves.gaps import count_failing
from .._dask.blocks import SameArray
from .._errors import warn_of_input
from .._io.curve_block import has_enough_points
from .._kernels.fill import fill_gaps
from .._kernels.jit import writable
from .reference import uniform_hash


@dataclass(frozen=True)
class Imputer:
    """A Gaussian model of the curves, whose covariance is a few factors plus noise."""

    mean: np.ndarray
    scales: np.ndarray  # Of each point's channel. The next two are in these units.
    loadings: np.ndarray  # (points, factors)
    noise: float  # A variance.
    is_known: np.ndarray  # A point that the reference hardly ever has is a gap in every curve.
    allowance: float = 0.0  # How strongly ``allow_for_gaps`` corrects.
    typical: float = 0.0  # The median outlyingness of a whole curve.

    def is_present(self, rows: np.ndarray) -> np.ndarray:
        return np.isfinite(rows) & self.is_known

    def has_enough(self, rows: np.ndarray) -> np.ndarray:
        """Tell which curves have enough of the known points to get a score."""
        return has_enough_points(np.where(self.is_known, rows, np.nan))

    def fill(self, rows: np.ndarray, start: int = 0) -> np.ndarray:
        """Fill each gap with its expectation, given the rest. Too short a curve is all NaN."""
        present = self.is_present(rows)
        if present.all():
            return rows
        filled = np.where(present, rows, np.float64(np.nan)).astype(np.float64, "C", copy=False)
        has_enough = has_enough_points(filled)
        partial = np.flatnonzero(has_enough & ~present.all(axis=1))
        patterns = np.einsum("ij,j->i", present[partial], uniform_hash(np.arange(rows.shape[1])))
        mean, scales, loadings = map(writable, (self.mean, self.scales, self.loadings))
        fill_gaps(filled, partial[np.argsort(patterns)], mean, scales, loadings, self.noise)
        filled[~has_enough] = np.nan
        return filled

    def without_unknown(self, filled: SameArray) -> SameArray:
        """Blank the points that the model knows nothing of, where it fills in a mere constant."""
        return filled + np.where(self.is_known, 0, np.nan)

    def shares_present(self, rows: np.ndarray, start: int = 0) -> np.ndarray:
        counts = np.count_nonzero(self.is_present(rows), axis=1)
        return counts.clip(1) / np.count_nonzero(self.is_known)

    def allow_for_gaps(self, outlyingness: SameArray, shares: SameArray) -> SameArray:
        """Correct the outlyingness of filled curves, which are smoother than real ones.

        An allowance of 1 gives a chi-squared on this share of the degrees of freedom the mean and
        variance of one on all. A whole curve's outlyingness stays as it is.
        """
        unseen = self.typical * np.sqrt(max(self.allowance, 0) * (1 - np.sqrt(shares)))
        return np.hypot(outlyingness * shares ** (-self.allowance / 4), unseen)

    def apply(self, function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
        return function(self.fill(rows))

    def outlyingness(
        self, of_whole: Callable[[np.ndarray], np.ndarray], rows: np.ndarray
    ) -> np.ndarray:
        """Score partial curves by a function that scores whole ones."""
        return self.allow_for_gaps(of_whole(self.fill(rows)), self.shares_present(rows))

    def explain(self, of_whole: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
        """Return directions and contributions side by side, with none at a filled point.

        The filled points follow from the others, so their share and the allowance go to those that
        are odd.
        """
        directions, contributions = np.split(of_whole(self.fill(rows)), 2, axis=1)
        present = self.is_present(rows)
        totals = self.allow_for_gaps(contributions.sum(axis=1), self.shares_present(rows))
        measured = np.where(present, contributions, 0)
        claims = np.maximum(measured, 0)
        claims = np.where(claims.any(axis=1, keepdims=True), claims, present)
        claims = claims / claims.sum(axis=1, keepdims=True).clip(1e-300)
        unclaimed = totals - measured.sum(axis=1)
        return np.hstack([directions * present, measured + claims * unclaimed[:, None]])


def warn_of_unscored(curves: Curves, imputer: Imputer | None, too_short: int | None = None) -> None:
    """Warn, once for each input, of the points and curves that cannot be judged.

    ``too_short`` is the number of such curves, if a scan has counted them already.
    """
    if not curves.unchecked:
        return
    curves.unchecked.clear()
    if imputer is not None and not imputer.is_known.all():
        warn_of_input(
            "Points that the reference curves hardly ever have are ignored in every curve: "
            f"{np.count_nonzero(~imputer.is_known):,} of {len(imputer.is_known):,}."
        )
        too_short = count_failing(curves.values, imputer.has_enough)
    elif too_short is None:
        too_short = count_failing(curves.values, has_enough_points)
    if too_short:
        warn_of_input(
            "Curves that have under a fifth of their points, or only one, get no score: "
            f"{too_short:,} of {len(curves):,}."
        )
