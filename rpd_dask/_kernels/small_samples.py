"""Medians and MADs of a few hundred curves, for a strip of directions at once.

A row so short is counted in no time, and deciding on the next threshold would be most of the work.
Here each lane is a direction, so that the deciding is vector code too.
"""

import numpy as np

from .jit import inlined, kernel
from .panels import PANEL, aligned_empty, as_panels, as_rows, project_six, start_of
from .select import GAUSSIAN_DENSITY, select
from .simd import (
    Strip,
    add_to_counts,
    at_most,
    below,
    distance,
    divided,
    larger,
    load_like,
    minus,
    multiply_add,
    narrow,
    no_counts,
    smaller,
    store,
    times,
    to_floats,
    where_at_most,
    width_of,
)

_MAX_CURVES = 768  # The projections of more would not stay in cache.
_MAX_POINTS = 256
_NEAR = 4  # A threshold within this many ranks of the middle will do.
_MAX_COUNTS = 9


def is_small_sample(panels: np.ndarray) -> bool:
    """Tell whether the curves are few and short enough for the kernels of this module.

    On a long grid, the projecting is all of the work, and it is no quicker here.
    """
    return len(panels) * PANEL <= _MAX_CURVES and panels.shape[1] <= _MAX_POINTS


def medians_and_mads_of_few(
    panels: np.ndarray, directions: np.ndarray, least_mad: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each direction's median and MAD, and each lane's outlyingness.

    They are those of ``projection.medians_and_mads``, to the last bit.
    """
    curves = as_rows(panels)
    present = ~np.isnan(curves[:, 0])
    medians, mads = np.empty((2, len(directions)))
    worst = np.zeros(len(curves), panels.dtype)
    values, scores = aligned_empty((2, (len(curves) + 6) * 64 // panels.itemsize), panels.dtype)
    worst[present] = _medians_and_mads(
        as_panels(directions, panels.dtype),
        curves[present],
        least_mad,
        values,
        scores,
        medians,
        mads,
    )
    return medians, mads, worst


@inlined
def _near_middle(values: np.ndarray, n: int, guess: Strip, spacing: Strip) -> tuple[Strip, Strip]:
    """Return a threshold near each lane's middle, and 1 if the middle lies above it, or else -1.

    ``values`` has a strip for each of the ``n`` curves.
    """
    first, last, width = (n - 1) // 2, n // 2, width_of(guess)
    low, n_low = narrow(values, -np.inf), narrow(values, -_NEAR)
    high, n_high = narrow(values, np.inf), narrow(values, n + _NEAR)
    for _ in range(_MAX_COUNTS):
        counts = no_counts(guess)
        for start in range(0, n * width, width):
            counts = add_to_counts(counts, at_most(load_like(values, start, guess), guess))
        count = to_floats(counts, guess)
        low = where_at_most(count, first, guess, low)
        n_low = where_at_most(count, first, count, n_low)
        high = where_at_most(count, last, high, guess)
        n_high = where_at_most(count, last, n_high, count)
        if not below(n_low, last + 1 - _NEAR) & below(first + _NEAR, n_high):
            break
        # Interpolate between two thresholds; until there are two, take ever longer steps.
        between = divided(minus(high, low), minus(n_high, n_low))
        step = where_at_most(between, 1e30, between, spacing)
        guess, spacing = multiply_add(minus(first, count), step, guess), times(spacing, 1.5)
    enough = last + 1 - _NEAR
    return where_at_most(enough, n_low, low, high), where_at_most(enough, n_low, 1.0, -1.0)


@inlined
def _pick(place: Strip, a: Strip, b: Strip, c: Strip, d: Strip) -> Strip:
    """Pick a, b, c or d in each lane, by its place from 0 to 3; NaN for any other place."""
    later = where_at_most(place, 2, c, where_at_most(place, 3, d, np.nan))
    earlier = where_at_most(place, -1, np.nan, where_at_most(place, 0, a, b))
    return where_at_most(place, 1, earlier, later)


@kernel
def _medians(
    values: np.ndarray, n: int, guess: float, spacing: float, row: np.ndarray, out: np.ndarray
) -> None:
    """Write each lane's median into ``out``.

    ``guess`` and ``spacing`` affect only the speed, as in ``select``. ``values`` has a strip for
    each curve, ``out`` a place for each lane, and ``row`` is scratch.
    """
    edge, sign = _near_middle(values, n, narrow(values, guess), narrow(values, spacing))
    # Keep the four values next to the threshold. A mirrored lane has the same middle.
    edge, width, counts = times(edge, sign), width_of(edge), no_counts(edge)
    a = b = c = d = narrow(values, np.inf)
    for start in range(0, n * width, width):
        strip = times(load_like(values, start, edge), sign)
        counts = add_to_counts(counts, at_most(strip, edge))
        strip = where_at_most(strip, edge, np.inf, strip)
        a, strip = smaller(strip, a), larger(a, strip)
        b, strip = smaller(strip, b), larger(b, strip)
        c, strip = smaller(strip, c), larger(c, strip)
        d = smaller(strip, d)
    count, scratch = to_floats(counts, edge), row[-2 * PANEL :]
    store(scratch, 0, times(_pick(minus((n - 1) // 2, count), a, b, c, d), sign))
    store(scratch, width, times(_pick(minus(n // 2, count), a, b, c, d), sign))
    for lane in range(len(out)):
        out[lane] = 0.5 * scratch[lane] + 0.5 * scratch[width + lane]
    for lane in range(len(out)):
        if np.isnan(out[lane]):  # Ties or gaps kept every threshold from the middle.
            for i in range(n):
                row[i] = values[i * width + lane]
            lower, upper = select(row[: -2 * PANEL], (n - 1) // 2, n // 2, guess, spacing, scratch)
            out[lane] = 0.5 * lower + 0.5 * upper


@kernel
def _medians_and_mads(
    directions: np.ndarray,
    curves: np.ndarray,
    least_mad: float,
    values: np.ndarray,
    worst: np.ndarray,
    medians: np.ndarray,
    mads: np.ndarray,
) -> np.ndarray:
    """Fill ``medians`` and ``mads``, (directions,), and return the outlyingness, (curves,).

    Here the directions are in panels, and the curves in rows: ``curves`` is (curves, points).
    ``values`` and ``worst`` are scratch, with a strip for each curve.
    """
    n, zero, expected_mad = len(curves), narrow(values, 0.0), 0.3
    width = width_of(zero)
    row = np.full((-(-n // PANEL) + 2) * PANEL, np.nan, values.dtype)
    of_lanes = np.zeros(width, values.dtype)
    worst[:] = 0
    for first in range(0, len(medians), width):
        for curve in range(0, n, 6):
            sums = project_six(directions, start_of(directions, first), PANEL, curves, curve, zero)
            for k in range(6):
                store(values, (curve + k) * width, sums[k])
        own_medians, own_mads = medians[first : first + width], mads[first : first + width]
        spacing = expected_mad / (GAUSSIAN_DENSITY * n)
        _medians(values, n, 0.0, spacing, row, own_medians)
        for lane in range(len(own_medians)):
            of_lanes[lane] = own_medians[lane]
            own_medians[lane] = of_lanes[lane]  # Rounded to the working precision.
        centres = load_like(of_lanes, 0, zero)
        for start in range(0, n * width, width):
            store(values, start, distance(load_like(values, start, zero), centres))
        _medians(values, n, expected_mad, 0.6 * spacing, row, own_mads)
        of_lanes[:] = 0
        for lane, mad in enumerate(own_mads):
            if mad > 0:
                expected_mad = 0.97 * expected_mad + 0.03 * mad
                of_lanes[lane] = 1 / mad if mad >= least_mad else 0
        reciprocals = load_like(of_lanes, 0, zero)
        for start in range(0, n * width, width):
            standardized = times(load_like(values, start, zero), reciprocals)
            store(worst, start, larger(standardized, load_like(worst, start, zero)))
    result = np.zeros(n, values.dtype)
    for i in range(n):
        for lane in range(width):
            result[i] = max(result[i], worst[np.uint64(i * width + lane)])
    return result
