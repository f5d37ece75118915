"""The median and MAD of a reference sample along any directions, by the route that fits."""

import logging
from contextlib import closing
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from dask.utils import format_bytes

from .._curves.gaps import mask_incomplete
from .._curves.grid import Grid
from .._dask.blocks import Array, is_lazy, map_rows
from .._dask.resources import page_cache_bytes, runs_locally, slices
from .._dask.scratch import ScratchError, free_scratch_bytes, workers_reach_scratch
from .._errors import InputError
from .directions import FittedDirections
from .one_pass.route import OnePass, OnePassInMemory, OnePassOnDisk, OnePassOnWorkers
from .one_pass.streaming import LEAST_BATCH, NoRoomError, largest_batch, usual_room
from .provisional_scores import DrawPredictor
from .reduction import ChunkedReduction
from .reference import MAX_IN_CACHE, Reference, fits_one_task
from .rescaling import Rescaling, rescaling_sample_size, upper_median
from .stored_projections import StoredProjections

logger = logging.getLogger(__name__)

Route: TypeAlias = StoredProjections | OnePass | ChunkedReduction

_POINTS_PER_BATCH = 256  # Each is picked out by a projection, at a cost of this many products.


def choose_route(reference: Reference, dtype: str, two_sided: bool) -> tuple[type[Route], str]:
    """Return the quickest route that keeps within the budget, and the reason for it."""
    values = reference.values
    n = reference.scan.n_complete
    fits = fits_one_task(values, dtype, reference.budget)
    is_local = not is_lazy(values) or runs_locally()
    if fits and len(values) <= MAX_IN_CACHE:
        return StoredProjections, "the curves are few, and fit in the budget"
    if two_sided:
        return ChunkedReduction, "one pass does not find a two-sided scale"
    if largest_batch(n, usual_room(n), dtype, reference.budget) < LEAST_BATCH:
        return ChunkedReduction, "the budget holds the windows of too few directions"
    if fits and is_local:
        return OnePassInMemory, "the curves fit in the budget"
    size = n * (values.shape[1] + 1) * np.dtype(dtype).itemsize
    budget = format_bytes(reference.budget)
    need = f"the packed curves take {format_bytes(size)}, the budget is {budget}"
    if size > free_scratch_bytes() / 2:
        obstacle = "they would take over half of the free scratch disk"
    elif size > page_cache_bytes() / 2:
        obstacle = "they would not stay in the page cache"
    elif not (is_local or workers_reach_scratch()):
        obstacle = "not every worker reaches this process's scratch files"
    else:
        return OnePassOnDisk, f"{need}, and all threads can share a scratch file"
    if fits:
        return OnePassOnWorkers, f"{need}, and {obstacle}"
    return ChunkedReduction, f"{need}, and {obstacle}"


class MedianMadFinder:
    """A finder of each direction's median and MAD, in rescaled units. All routes agree exactly.

    If ``two_sided``, each MAD gives way to a pair: the scale below the median, and that above.
    Close it, as it may hold scratch files.
    """

    def __init__(self, reference: Reference, rescaling: Rescaling, two_sided: bool = False) -> None:
        self._arguments = (reference, rescaling, two_sided)
        try:
            self._take(*choose_route(reference, rescaling.dtype, two_sided))
        except ScratchError as error:
            self._take(ChunkedReduction, str(error))

    def _take(self, route: type[Route], reason: str) -> None:
        logger.info("Taking the route %s, as %s.", route.__name__, reason)
        self._route = route(*self._arguments)

    @property
    def can_score(self) -> bool:
        """Tell whether ``measure`` can score the reference on the side."""
        return self._route.can_score

    @property
    def rereads(self) -> bool:
        """Tell whether each call of ``measure`` passes over the chunks again."""
        return isinstance(self._route, ChunkedReduction)

    def measure(
        self,
        directions: np.ndarray,
        stage: str,
        least_mad: float | None = None,
        predict_draws: DrawPredictor | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the medians and scales. There are two ways to score the reference on the side.

        If ``can_score``, it is by the directions with a MAD of ``least_mad`` or more. Or else, in a
        reduction, it is provisionally, by those that ``predict_draws`` picks.
        """
        if isinstance(self._route, ChunkedReduction):
            return self._route.measure(directions, stage, predict_draws)
        try:
            return self._route.measure(directions, stage, least_mad)
        except (ScratchError, NoRoomError) as error:
            self.close()
            self._take(ChunkedReduction, str(error))
        return self.measure(directions, stage, least_mad, predict_draws)

    def outlyingness(self, model: FittedDirections) -> Array | None:
        """Return the reference's own outlyingness if ``measure`` has scored it, or else None."""
        return self._route.outlyingness(model)

    def close(self) -> None:
        if isinstance(self._route, OnePassOnDisk):
            self._route.close()


def pointwise_median_mad(reference: Reference) -> tuple[np.ndarray, np.ndarray]:
    """Return the exact median and MAD at each grid point, both (points,)."""
    values, found, parts = reference.values, reference.scan, []
    if found.first_incomplete is not None:
        values = map_rows(mask_incomplete, values, cost=1, columns=values.shape[1])
    for part in slices(values.shape[1], _POINTS_PER_BATCH):
        points, sampled = part.stop - part.start, replace(found, sample=found.sample[:, part])
        few = Reference(values[:, part], sampled, reference.budget)
        unchanged = Rescaling.from_centre(np.zeros(points), np.ones(points), 1.0)
        with closing(MedianMadFinder(few, unchanged)) as finder:
            parts.append(finder.measure(np.eye(points), "Pointwise medians"))
    medians, mads = np.concatenate(parts, axis=1)
    return medians, mads


def channel_scales(reference: Reference, grid: Grid) -> np.ndarray:
    """Return, for each value of a curve, the scale of its channel: the mean pointwise MAD."""
    if grid.n_channels == 1:
        return np.ones(grid.points)
    shape = (grid.n_channels, grid.points)
    medians, mads = pointwise_median_mad(reference)
    scales = (mads * grid.quadrature()).reshape(shape).mean(axis=1)
    for channel in np.flatnonzero(scales == 0):
        # Sparse counts have a MAD of 0 at every point, yet differ from curve to curve.
        sample = reference.scan.sample[: rescaling_sample_size(len(medians))]
        sizes = np.abs(sample - medians).reshape(-1, *shape)[:, channel].mean(axis=1)
        if not sizes.any():
            name = channel if grid.channels is None else str(grid.channels[channel])
            raise InputError(f"Channel {name!r} is the same in nearly all curves. Leave it out.")
        scales[channel] = upper_median(sizes[sizes > 0])
    return np.repeat(scales, grid.points)
