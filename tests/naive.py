"""Slow, obvious versions of what the package computes."""

import numpy as np


def spread(reference, directions):
    """Projections are taken from the pointwise median, so that an offset costs no digits."""
    centre = np.median(reference, axis=0)
    projections = project(reference - centre, directions)
    medians = np.median(projections, axis=0)
    return centre, medians, np.median(np.abs(projections - medians), axis=0)


def project(curves, directions):
    return np.einsum("nt,mt->nm", curves, directions)


def outlyingness(query, reference, directions):
    centre, medians, mads = spread(reference, directions)
    return (np.abs(project(query - centre, directions) - medians) / mads).max(axis=1)


def depth(query, reference, directions):
    return 1 / (1 + outlyingness(query, reference, directions))


def halfspace_shares(query, reference):
    at_or_above = (reference >= query[:, None]).mean(axis=1)
    return np.minimum(at_or_above, (reference <= query[:, None]).mean(axis=1))


def band_depth(query, reference):
    first, second = reference[np.array(np.triu_indices(len(reference), 1))]
    low, high = np.minimum(first, second), np.maximum(first, second)
    return ((low <= query[:, None]) & (query[:, None] <= high)).mean(axis=(1, 2))


def two_sided_depth(query, reference, directions):
    centre = np.median(reference, axis=0)
    low, medians, high = np.quantile(project(reference - centre, directions), [0.15, 0.5, 0.85], 0)
    below, above = (np.maximum(side, (high - low) / 10) for side in (medians - low, high - medians))
    offsets = project(query - centre, directions) - medians
    return 1 / (1 + np.where(offsets < 0, -offsets / below, offsets / above).max(axis=1))
