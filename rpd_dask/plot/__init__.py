"""Plots, on matplotlib. Each takes ``ax=`` and returns the axes.

Large inputs are sampled or aggregated, and a note in the plot says so.
"""

from ._curves import boxplot, curves, deepest_by_group, outlier
from ._depths import calendar, convergence, depth_density, depth_over_time
from ._maps import map
from ._scatter import depth_depth, magnitude_shape, outliergram

__all__ = [
    "boxplot",
    "calendar",
    "convergence",
    "curves",
    "deepest_by_group",
    "depth_density",
    "depth_depth",
    "depth_over_time",
    "magnitude_shape",
    "map",
    "outlier",
    "outliergram",
]
