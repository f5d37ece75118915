"""Putting the channels of a curve on one footing."""

import numpy as np

from .._curves.grid import Grid
from .._errors import InputError
from .median_mad import Reference, pointwise_median_mad
from .rescaling import rescaling_sample_size, typical


def channel_scales(reference: Reference, grid: Grid) -> np.ndarray:
    """For each value of a curve, the scale of its channel: the mean pointwise MAD."""
    if grid.n_channels == 1:
        return np.ones(grid.points)
    shape = (grid.n_channels, grid.points)
    medians, mads = pointwise_median_mad(reference)
    scales = (mads * grid.quadrature()).reshape(shape).mean(axis=1)
    for channel in np.flatnonzero(scales == 0):
        # Sparse counts have a MAD of 0 at every point, yet differ from curve to curve.
        sample = reference.survey.sample[: rescaling_sample_size(len(medians))]
        sizes = np.abs(sample - medians).reshape(-1, *shape)[:, channel].mean(axis=1)
        if not sizes.any():
            name = channel if grid.channels is None else str(grid.channels[channel])
            raise InputError(f"Channel {name!r} is the same in nearly all curves. Leave it out.")
        scales[channel] = typical(sizes[sizes > 0])
    return np.repeat(scales, grid.points)
