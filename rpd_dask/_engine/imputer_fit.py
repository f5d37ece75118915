"""Fitting an imputer to a sample of curves, of which none need be whole.

The model is probabilistic PCA (Tipping and Bishop 1999), fitted by EM with parameter expansion
(Liu, Rubin and Wu 1998), and with weights that keep outliers from bending it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from sklearn.utils.extmath import randomized_svd

from .._io.curve_block import interpolate_gaps
from .imputer import Imputer
from .projection_fit import identical_curves_error
from .robust_weights import distance_weights, falling_weights, robust_weights

_MAX_CURVES = 4096  # The rest of a sample serves only to calibrate.
_MAX_FACTORS = 32
_CURVES_PER_FACTOR = 3
_LEAST_READINGS = 3  # Of a point, in the sample.
_STEPS = 6  # Of EM, in each of three stages.
_HELD_OUT = 5  # One curve in this many.
_RIDGES = np.geomspace(1e-6, 1, 13)  # Of the variance at a typical point.
_CUTS_PER_CURVE = 8  # At most, to see what filling does to the scores.
_ALLOWANCES = np.linspace(-1, 2, 61)
_UPPER_QUANTILES = np.linspace(0.7, 0.9, 9)  # Beyond them, there may be outliers.


class _Factors(NamedTuple):
    mean: np.ndarray
    loadings: np.ndarray
    noise: float


class _Sample(NamedTuple):
    offsets: np.ndarray  # From the pointwise median, in units of the channel's scale; 0 in a gap.
    present: np.ndarray
    weights: np.ndarray

    def take(self, rows: np.ndarray) -> "_Sample":
        return _Sample._make(array[rows] for array in self)


def imputer_sample_size(points: int) -> int:
    return int(np.clip(2**21 // points, 128, 2**14))


def fit_imputer(curves: np.ndarray, n_channels: int) -> Imputer:
    """Fit an imputer to a sample in random order, in which each curve has enough points."""
    curves = curves[:_MAX_CURVES]
    present = np.isfinite(curves)
    counts = present.sum(axis=0)
    is_known = counts >= min(_LEAST_READINGS, counts.max())
    present = present[:, is_known]
    values = np.where(present, curves[:, is_known], np.nan)
    centre = np.zeros(len(is_known))
    centre[is_known] = np.nanmedian(values / 2, axis=0) * 2
    scales = _channel_scales(curves, centre, is_known, n_channels)
    with np.errstate(over="ignore"):
        offsets = np.nan_to_num((values - centre[is_known]) / scales[is_known]).clip(-1e8, 1e8)
    sizes = np.sqrt((offsets**2).sum(axis=1) / present.sum(axis=1).clip(1))
    if not (typical := np.median(sizes)):
        raise identical_curves_error(two_sided=False)
    sample = _Sample(offsets, present, falling_weights(sizes, 2 * typical, 2))
    model = _fit_factors(sample, typical**2)
    centre[is_known] += model.mean * scales[is_known]
    loadings = np.zeros((len(centre), model.loadings.shape[1]))
    loadings[is_known] = model.loadings
    return Imputer(centre, scales, loadings, model.noise, is_known)


def _channel_scales(
    curves: np.ndarray, centre: np.ndarray, is_known: np.ndarray, n_channels: int
) -> np.ndarray:
    """Return, for each point, how far its channel typically lies from the centre."""
    present = (np.isfinite(curves) & is_known).reshape(len(curves), n_channels, -1)
    halves = np.where(present, np.abs(curves / 2 - centre / 2).reshape(present.shape), 0)
    sizes = (halves / present.sum(axis=2, keepdims=True).clip(1)).sum(axis=2).T
    scales = [np.median(size[size > 0]) if size.any() else 1.0 for size in sizes]
    return np.repeat(scales, present.shape[2])


def _fit_factors(sample: _Sample, variance: float) -> _Factors:
    """Fit the mean, the loadings and the noise to a sample.

    Fit roughly, weigh the curves, choose the least noise on held-out curves, and fit again.
    """
    least_noise = _RIDGES[0] * variance
    is_held = np.arange(len(sample.weights)) % _HELD_OUT == _HELD_OUT - 1
    others = sample.take(~is_held)
    model = _improve(_first_guess(others, variance), others, least_noise)
    sample = sample._replace(weights=_robust_weights(model, sample))
    model = _improve(model, sample.take(~is_held), least_noise)
    if is_held.any():
        least_noise = _best_noise(model, sample.take(is_held), _RIDGES * variance)
    return _improve(model, sample, least_noise)


def _first_guess(sample: _Sample, variance: float) -> _Factors:
    """Return the principal components of the curves, with straight lines across their gaps."""
    n, points = sample.offsets.shape
    gaps = ~sample.present & sample.present.any(axis=1, keepdims=True)
    rows = interpolate_gaps(np.where(gaps, np.nan, sample.offsets))
    shares = sample.weights / sample.weights.sum()
    mean = shares @ rows
    weighted = (rows - mean) * np.sqrt(shares)[:, None]
    count = max(1, min(_MAX_FACTORS, points - 1, n // _CURVES_PER_FACTOR))
    _, deviations, axes = randomized_svd(weighted, count, random_state=0)
    rest = ((weighted**2).sum() - (deviations**2).sum()) / max(1, points - count)
    return _Factors(mean, axes.T * deviations, max(rest, 1e-3 * variance))


def _latent(model: _Factors, sample: _Sample) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the covariance of each curve's factors, given its points."""
    loadings = model.loadings
    count = loadings.shape[1]
    packed = np.ascontiguousarray(np.packbits(sample.present, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, patterns = np.unique(keys, return_index=True, return_inverse=True)
    products = (loadings[:, :, None] * loadings[:, None]).reshape(len(loadings), -1)
    grams = (sample.present[first] @ products).reshape(-1, count, count)
    inverses = np.linalg.inv(grams + model.noise * np.eye(count))[patterns]
    projected = ((sample.offsets - model.mean) * sample.present) @ loadings
    return np.einsum("ijk,ik->ij", inverses, projected), model.noise * inverses


def _expected(model: _Factors, sample: _Sample) -> np.ndarray:
    return model.mean + _latent(model, sample)[0] @ model.loadings.T


def _improve(model: _Factors, sample: _Sample, least_noise: float) -> _Factors:
    """Take some steps of EM, in each of which every point is regressed on the factors."""
    count = model.loadings.shape[1]
    weighted = sample.present * sample.weights[:, None]
    for _ in range(_STEPS):
        latent, covariances = _latent(model._replace(noise=max(model.noise, least_noise)), sample)
        regressors = np.column_stack([latent, np.ones(len(latent))])
        moments = regressors[:, :, None] * regressors[:, None]
        moments[:, :count, :count] += covariances
        flat = moments.reshape(len(latent), -1)
        grams = (weighted.T @ flat).reshape(-1, count + 1, count + 1) + 1e-3 * np.eye(count + 1)
        targets = (weighted * sample.offsets).T @ regressors
        slopes = np.linalg.solve(grams, targets[..., None])[..., 0]
        noise = ((weighted * sample.offsets**2).sum() - (slopes * targets).sum()) / weighted.sum()
        # To standardize the factors again is what makes the steps long.
        overall = (sample.weights @ flat).reshape(count + 1, -1) / sample.weights.sum()
        shift = overall[count, :count]
        root = np.linalg.cholesky(overall[:count, :count] - np.outer(shift, shift))
        loadings = slopes[:, :count]
        model = _Factors(slopes[:, count] + loadings @ shift, loadings @ root, noise)
    return model._replace(noise=float(max(model.noise, least_noise)))


def _robust_weights(model: _Factors, sample: _Sample) -> np.ndarray:
    """Weigh down the curves whose factors are odd, and those that the factors do not describe."""
    expected = _expected(model, sample)
    coordinates = (expected - model.mean) @ np.linalg.qr(model.loadings)[0]
    if not np.ptp(np.quantile(coordinates, [0.25, 0.75], axis=0), axis=0).any():
        return sample.weights
    errors = ((sample.offsets - expected) ** 2 * sample.present).sum(axis=1)
    misfits = np.sqrt(model.noise + errors / sample.present.sum(axis=1).clip(1))
    weights = robust_weights(coordinates, len(model.mean))[0]
    return np.minimum(weights, distance_weights(misfits, 3.0))


def _stretches(count: int, points: int) -> np.ndarray:
    """Return masks that each lack a third of the points, from the first third to the last."""
    length = max(1, points // 3)
    starts = np.linspace(-length / 2, points - length / 2, count).clip(0, points - length)
    places = np.arange(points) - starts.round()[:, None]
    return (places < 0) | (places >= length)


def _best_noise(model: _Factors, held: _Sample, ridges: np.ndarray) -> float:
    """Return the noise under which the model best predicts stretches that are hidden from it."""
    held = held.take(np.resize(np.arange(len(held.weights)), 256))
    cut = held._replace(present=held.present & _stretches(*held.present.shape))
    hidden = held.present & ~cut.present
    noises = np.unique(np.maximum(ridges, model.noise))
    losses = []
    for noise in noises:
        errors = (_expected(model._replace(noise=noise), cut) - held.offsets) * hidden
        losses.append(held.weights @ np.linalg.norm(errors, axis=1))
    return float(noises[np.argmin(losses)])


def calibrate(
    imputer: Imputer, curves: np.ndarray, of_whole: Callable[[np.ndarray], np.ndarray]
) -> Imputer:
    """Set the allowance at which the sample's fuller curves have the same upper scores when cut.

    They are cut where other curves have gaps; or, if those are few or all alike, by a third.
    """
    trials = min(_CUTS_PER_CURVE * len(curves), imputer_sample_size(curves.shape[1]))
    shares = imputer.shares_present(curves)
    rows = np.resize(np.flatnonzero(shares >= np.median(shares)), trials)
    present = imputer.is_present(curves)
    patterns = present[shares < 1]
    masks = _stretches(trials, curves.shape[1])
    if len(patterns) >= 0.05 * len(curves):
        borrowed = patterns[np.random.default_rng(0).integers(len(patterns), size=trials)]
        masks = np.where((present[rows] & ~borrowed).any(axis=1)[:, None], borrowed, masks)
    cut = np.where(masks, curves[rows], np.nan)
    if not (is_scored := imputer.has_enough(cut)).any():
        return imputer
    before, after = (
        (of_whole(imputer.fill(trial[is_scored])), imputer.shares_present(trial[is_scored]))
        for trial in (curves[rows], cut)
    )
    typical = float(np.median(before[0]))
    # Of equally good ones, the weakest wins.
    candidates = [
        replace(imputer, allowance=float(allowance), typical=typical)
        for allowance in sorted(_ALLOWANCES, key=abs)
    ]
    return min(candidates, key=partial(_mismatch, before, after))


def _mismatch(
    before: tuple[np.ndarray, np.ndarray], after: tuple[np.ndarray, np.ndarray], imputer: Imputer
) -> float:
    """Compare the upper scores of two trials, each given as outlyingness and shares present."""
    scores = np.sort([imputer.allow_for_gaps(*trial) for trial in (before, after)])
    upper = scores[:, (_UPPER_QUANTILES * scores.shape[1]).astype(int)]
    return float(np.ptp(np.log(upper.clip(1e-300)).mean(axis=1)))
