"""Choosing beta and the directions that pass it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._errors import InputError
from .._kernels.panels import size_cap
from .directions import MAIN, PILOT, draw, keep_rows
from .frame import Frame
from .projection_model import ProjectionModel, unshrunk
from .spread import Reference, Spread, pointwise_spread

# In the frame a typical curve has a length near 1, and float32 rounds its projections by
# about 1e-7. Below this MAD, that could move a depth by more than a few times 1e-5.
_LEAST_FLOAT32_MAD = 2.0**-10
_LEAST_ACCEPTANCE = 0.002
_LARGEST_BATCH = 2**25  # Numbers in one draw of directions.


@dataclass(frozen=True)
class Settings:
    u: float
    beta: float | None
    n_directions: int
    n_pilot: int
    precision: str
    seed: int


class _PoorFrameError(Exception):
    """Rounding in this frame would show in the depths."""


def fit_projection(
    reference: Reference, weights: np.ndarray, settings: Settings
) -> tuple[ProjectionModel, np.ndarray | None]:
    """Fit a model. Also return the reference's own outlyingness, if that came for free."""
    for frame, last_resort in _frames(reference, weights, settings.precision):
        try:
            return _Fit(reference, frame, settings, last_resort).run()
        except _PoorFrameError:
            continue
    raise AssertionError("The last frame is never refused.")


def _frames(
    reference: Reference, weights: np.ndarray, precision: str
) -> Iterator[tuple[Frame, bool]]:
    for dtype in dict.fromkeys([precision, "float64"]):
        frame = Frame.around(reference.survey.sample, weights, dtype)
        yield frame, False
    # With nearly half of the curves far away, the sample may have centred on those.
    medians, mads = pointwise_spread(reference)
    yield Frame.at(medians, weights, (mads * weights).max() or frame.scale), True


class _Fit:
    def __init__(
        self, reference: Reference, frame: Frame, settings: Settings, last_resort: bool
    ) -> None:
        self.frame, self.settings, self.last_resort = frame, settings, last_resort
        self.spread = Spread(reference, frame)
        self.points = len(frame.centre)

    def run(self) -> tuple[ProjectionModel, np.ndarray | None]:
        beta, acceptance = self._pilot()
        wanted, direct = self.settings.n_directions, self.spread.scores_too
        kept = np.empty((wanted, self.points)), np.empty(wanted), np.empty(wanted)
        draws = np.empty(wanted, np.int64)
        drawn = found = 0
        worst = np.zeros(1)
        while found < wanted:
            needed = wanted - found
            # A batch that cannot overshoot may score the reference as it goes.
            fused = direct and needed > 16
            size = needed if fused else _enough(needed, acceptance, self.settings.n_pilot)
            size = min(size, max(16, _LARGEST_BATCH // self.points))
            directions = kept[0][found : found + size] if fused else np.empty((size, self.points))
            draw(self.settings.seed, MAIN, drawn, directions)
            if fused:
                medians, mads, scores = self.spread.measure_and_score(directions, "Fitting", beta)
                worst = np.maximum(worst, scores)
            else:
                medians, mads = self.spread.measure(directions, "Fitting")
            if not beta:
                self._check_frame(medians, mads, mads.min())
            keep = np.flatnonzero((mads >= beta) & (mads > 0))[:needed]
            if direct and not fused and len(keep):
                scores = self.spread.measure_and_score(directions[keep], "Fitting", beta)[2]
                worst = np.maximum(worst, scores)
            new = slice(found, found + len(keep))
            keep_rows(directions, keep, kept[0][new])
            kept[1][new], kept[2][new], draws[new] = medians[keep], mads[keep], drawn + keep
            drawn, found = drawn + size, new.stop
            if drawn >= 20 / _LEAST_ACCEPTANCE and found < drawn * _LEAST_ACCEPTANCE:
                raise self._hopeless(beta, found, drawn, mads)
        model = ProjectionModel(self.frame, *kept, beta, self.settings.seed, draws)
        return model, unshrunk(worst, self.spread.shrinkage) if direct else None

    def _pilot(self) -> tuple[float, float]:
        """Return beta, in the frame's units, and the share of directions that pass it."""
        settings = self.settings
        directions = draw(settings.seed, PILOT, 0, np.empty((settings.n_pilot, self.points)))
        medians, mads = self.spread.measure(directions, "Choosing beta")
        if settings.beta is not None:
            beta = settings.beta / self.frame.scale
        else:
            rank = math.ceil(round(settings.u * settings.n_pilot, 9))
            beta = float(np.sort(mads)[max(rank, 1) - 1]) if settings.u else 0.0
        self._check_frame(medians, mads, max(beta, mads.min()))
        passed = int(((mads >= beta) & (mads > 0)).sum())
        if not mads.any() or (not passed and len(mads) * _LEAST_ACCEPTANCE >= 1):
            raise self._hopeless(beta, passed, len(mads), mads)
        return beta, max(passed, 1) / (len(mads) + 1)

    def _check_frame(self, medians: np.ndarray, mads: np.ndarray, least_mad: float) -> None:
        size = max(1.0, np.abs(medians).max())
        if self.frame.dtype == "float32":
            poor = least_mad < size * _LEAST_FLOAT32_MAD
        else:
            poor = np.abs(medians).max() > 2**10 * mads.max()
        # Half of the curves may be so far out that shrinking them moved the medians.
        poor |= max(size, mads.max()) > size_cap(self.frame.dtype) * 1e-10
        if poor and not self.last_resort:
            raise _PoorFrameError

    def _hopeless(self, beta: float, passed: int, drawn: int, mads: np.ndarray) -> InputError:
        if not mads.any():
            return InputError(
                "More than half of the curves are identical, so the MAD is 0 in every direction "
                "and depth is undefined. Leave out the repeated curve (often all zeros)."
            )
        cure = "u" if self.settings.beta is None else "beta, or give u instead"
        return InputError(
            f"Only {passed} of {drawn} directions have a MAD of at least beta = "
            f"{beta * self.frame.scale:.6g}; the largest seen is "
            f"{mads.max() * self.frame.scale:.6g}. Lower {cure}."
        )


def _enough(needed: int, acceptance: float, n_pilot: int) -> int:
    """A batch that very likely yields what is needed, since each batch reads every curve."""
    variance = (1 - acceptance) * (1 / needed + 1 / (acceptance * n_pilot))
    return math.ceil(needed / acceptance * (1 + min(1.0, 4 * math.sqrt(variance)))) + 4
