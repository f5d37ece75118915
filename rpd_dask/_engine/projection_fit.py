"""Choosing beta and the directions that pass it, as in section 3 of the paper."""

import math
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._dask.blocks import Array
from .._errors import InputError
from .._kernels.panels import size_cap
from .._kernels.projection import medians_and_mads, medians_and_sides
from .._kernels.random_directions import keep_rows
from .directions import MAIN, PILOT, FittedDirections, draw, mean_scale
from .median_mad import MedianMadFinder, pointwise_median_mad
from .provisional_scores import DrawPredictor, can_hold_provisional_scores
from .reference import Reference
from .rescaling import Rescaling

# Once rescaled, a typical curve has a length near 1, and float32 rounds its projections by
# about 1e-7. Below this MAD, that could move a depth by more than a few times 1e-5.
_MIN_FLOAT32_MAD = 2.0**-10
_MIN_ACCEPTANCE = 0.002
_LARGEST_BATCH = 2**25  # Numbers in one draw of directions.
_TRIAL_CURVES = 4096


@dataclass(frozen=True)
class FitSettings:
    u: float
    beta: float | None
    n_directions: int
    n_pilot: int
    precision: str
    seed: int
    two_sided: bool
    score: bool = False  # Whether the reference's own scores are wanted.
    portable: bool = False  # Whether lazy scores must be computable without this cluster.


class _PoorRescalingError(Exception):
    """Rounding under this rescaling would show in the depths."""


def identical_curves_error(two_sided: bool) -> InputError:
    share, scale = ("70%", "scale") if two_sided else ("half", "MAD")
    return InputError(
        f"More than {share} of the curves are identical, so the {scale} is 0 in every "
        "direction and depth is undefined. Leave out the repeated curve (often all zeros)."
    )


def fit_projection(
    reference: Reference, weights: np.ndarray, settings: FitSettings
) -> tuple[FittedDirections, Array | None]:
    """Fit a model. Also return the reference's own outlyingness, if wanted and cheap."""
    for rescaling, last_resort in _rescalings(reference, weights, settings.precision):
        finder = MedianMadFinder(reference, rescaling, settings.two_sided)
        with closing(finder), suppress(_PoorRescalingError):
            return _DirectionSearch(finder, reference, rescaling, settings, last_resort).run()
    raise AssertionError("The last rescaling is never refused.")


def _rescalings(
    reference: Reference, weights: np.ndarray, precision: str
) -> Iterator[tuple[Rescaling, bool]]:
    for dtype in dict.fromkeys([precision, "float64"]):
        rescaling = Rescaling.from_sample(reference.scan.sample, weights, dtype)
        yield rescaling, False
    # With nearly half of the curves far away, the sample may have centred on those.
    medians, mads = pointwise_median_mad(reference)
    yield Rescaling.from_centre(medians, weights, (mads * weights).max() or rescaling.scale), True


class _DirectionSearch:
    """A search of the seed's stream for the first directions that pass beta."""

    def __init__(
        self,
        finder: MedianMadFinder,
        reference: Reference,
        rescaling: Rescaling,
        settings: FitSettings,
        last_resort: bool,
    ) -> None:
        self.rescaling, self.settings, self.last_resort = rescaling, settings, last_resort
        self.finder = finder
        self.sample = reference.scan.sample
        self.points, wanted = len(rescaling.centre), settings.n_directions
        self.directions = np.empty((wanted, self.points))
        self.medians = np.empty(wanted)
        self.scales = np.empty((wanted, 2) if settings.two_sided else wanted)
        self.draws = np.empty(wanted, np.int64)
        self.drawn = self.found = 0
        self.scores_provisionally = settings.score and can_hold_provisional_scores(
            reference.values, settings.portable
        )

    @property
    def scores(self) -> bool:
        """Tell whether the search scores the reference, which a change of route may stop."""
        return self.settings.score and self.finder.can_score

    def run(self) -> tuple[FittedDirections, Array | None]:
        seed, count = self.settings.seed, self.settings.n_pilot
        pilot = draw(seed, PILOT, 0, np.empty((count, self.points)))
        if acceptance := self._trial_acceptance(pilot):
            batch = self._draw(self._enough(acceptance))
            both = np.concatenate([pilot, batch])
            medians, mads = self.finder.measure(
                both, "Fitting", predict_draws=self._draw_predictor(None)
            )
            beta, acceptance = self._choose_beta(medians[:count], mads[:count])
            self._keep(batch, medians[count:], mads[count:], beta)
        else:
            beta, acceptance = self._choose_beta(*self.finder.measure(pilot, "Choosing beta"))
        while self.found < len(self.draws):
            self._next_batch(beta, acceptance)
        model = FittedDirections(
            self.rescaling, self.directions, self.medians, self.scales, beta, seed, self.draws
        )
        return model, self.finder.outlyingness(model) if self.settings.score else None

    def _trial_acceptance(self, pilot: np.ndarray) -> float | None:
        """Return the share of the pilot that passes beta in a trial on a sample, or else None.

        Where every batch costs reads, the first shares the pilot's, if the trial goes well. The
        trial keeps a fit that must restart from wasting that batch. Other routes get None, as does
        a trial that fails.
        """
        if not self.finder.rereads:
            return None
        sample = self.sample[:_TRIAL_CURVES]
        trial = (medians_and_sides if self.settings.two_sided else medians_and_mads)(
            self.rescaling.panels(sample), len(sample), pilot.astype(self.rescaling.dtype)
        )
        try:
            return self._choose_beta(*trial[:2])[1]
        except (_PoorRescalingError, InputError):
            return None

    def _draw_predictor(self, beta: float | None) -> DrawPredictor | None:
        return partial(self._likely_draws, beta) if self.scores_provisionally else None

    def _likely_draws(self, beta: float | None, mads: np.ndarray) -> np.ndarray:
        """Return the draw of each direction that will likely be kept, and -1 for the others.

        Without a beta, the pilot's MADs come first in ``mads``.
        """
        pilots = self.settings.n_pilot if beta is None else 0
        keep = self._needed(mads[pilots:], self._beta(mads[:pilots]) if beta is None else beta)
        draws = np.full(len(mads), -1)
        draws[pilots + keep] = self.drawn + keep
        return draws

    def _beta(self, pilot_mads: np.ndarray) -> float:
        """Return beta in rescaled units: the one given, or the u-quantile of the pilot's MADs.

        The quantile is equation (4) of the paper, on a sample.
        """
        settings = self.settings
        if settings.beta is not None:
            return settings.beta / self.rescaling.scale
        rank = math.ceil(round(settings.u * settings.n_pilot, 9))
        return float(np.sort(pilot_mads)[max(rank, 1) - 1]) if settings.u else 0.0

    def _needed(self, mads: np.ndarray, beta: float) -> np.ndarray:
        """Return which directions of a batch pass (equation 2), no more than the model lacks."""
        return np.flatnonzero((mads >= beta) & (mads > 0))[: len(self.draws) - self.found]

    def _choose_beta(self, medians: np.ndarray, scales: np.ndarray) -> tuple[float, float]:
        """Return beta, in rescaled units, and the share of the pilot's directions that pass it."""
        beta = self._beta(mads := mean_scale(scales))
        self._check_rescaling(medians, mads, max(beta, mads.min()))
        passed = int(((mads >= beta) & (mads > 0)).sum())
        if not mads.any() or (not passed and len(mads) * _MIN_ACCEPTANCE >= 1):
            raise self._hopeless(beta, passed, len(mads), mads)
        return beta, max(passed, 1) / (len(mads) + 1)

    def _enough(self, acceptance: float) -> int:
        """Return a batch size that very likely yields enough, as each batch reads every curve."""
        needed = len(self.draws) - self.found
        variance = (1 - acceptance) * (1 / needed + 1 / (acceptance * self.settings.n_pilot))
        return math.ceil(needed / acceptance * (1 + min(1.0, 4 * math.sqrt(variance)))) + 4

    def _draw(self, size: int) -> np.ndarray:
        """Draw the stream's next directions, into the model's own array if they fit there."""
        size = min(size, max(16, _LARGEST_BATCH // self.points))
        room = self.directions[self.found :]
        batch = room[:size] if size <= len(room) else np.empty((size, self.points))
        return draw(self.settings.seed, MAIN, self.drawn, batch)

    def _next_batch(self, beta: float, acceptance: float) -> None:
        needed = len(self.draws) - self.found
        if self.scores and needed > 16:
            # A batch that cannot overshoot may score the reference as it goes.
            batch = self._draw(needed)
            self._keep(batch, *self.finder.measure(batch, "Fitting", beta), beta)
        else:
            batch = self._draw(self._enough(acceptance))
            measured = self.finder.measure(
                batch, "Fitting", predict_draws=self._draw_predictor(beta)
            )
            kept = self._keep(batch, *measured, beta)
            if self.scores and len(kept):
                self.finder.measure(kept, "Fitting", beta)

    def _keep(
        self, batch: np.ndarray, medians: np.ndarray, scales: np.ndarray, beta: float
    ) -> np.ndarray:
        """Add to the model those directions that pass and are needed, and return them."""
        mads = mean_scale(scales)
        if not beta:
            self._check_rescaling(medians, mads, mads.min())
        keep = self._needed(mads, beta)
        new = slice(self.found, self.found + len(keep))
        keep_rows(batch, keep, self.directions[new])
        self.medians[new], self.scales[new] = medians[keep], scales[keep]
        self.draws[new] = self.drawn + keep
        self.drawn, self.found = self.drawn + len(batch), new.stop
        if self.drawn >= 20 / _MIN_ACCEPTANCE and self.found < self.drawn * _MIN_ACCEPTANCE:
            raise self._hopeless(beta, self.found, self.drawn, mads)
        return self.directions[new]

    def _check_rescaling(self, medians: np.ndarray, mads: np.ndarray, least_mad: float) -> None:
        size = max(1.0, np.abs(medians).max())
        if self.rescaling.dtype == "float32":
            poor = least_mad < size * _MIN_FLOAT32_MAD
        else:
            poor = np.abs(medians).max() > 2**10 * mads.max()
        # Half of the curves may be so far out that shrinking them moved the medians.
        poor |= max(size, mads.max()) > size_cap(self.rescaling.dtype) * 1e-10
        if poor and not self.last_resort:
            raise _PoorRescalingError

    def _hopeless(self, beta: float, passed: int, drawn: int, mads: np.ndarray) -> InputError:
        if not mads.any():
            return identical_curves_error(self.settings.two_sided)
        cure = "u" if self.settings.beta is None else "beta, or give u instead"
        return InputError(
            f"Only {passed} of {drawn} directions have a MAD of at least beta = "
            f"{beta * self.rescaling.scale:.6g}; the largest seen is "
            f"{mads.max() * self.rescaling.scale:.6g}. Lower {cure}."
        )
