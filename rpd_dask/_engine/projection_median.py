"""The curve of least outlyingness: minimise s subject to |<curve, v> - median| <= s MAD.

That is the median which section 2.2 of the paper defines, over the model's own directions.
"""

import numpy as np
from scipy.optimize import linprog

from .._dask.blocks import Array, rows_at
from .directions import FittedDirections

_ORDINARY = 5  # Times the median outlyingness; curves beyond do not set the search's extent.
_MIN_SAMPLE = 2000
_ADDED_PER_BATCH = 300
_TOLERANCE = 1e-7


def _box(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the principal axes of some curves, as long as their extent, and their range on each.

    A finite set of directions cannot tell that the curves have no extent in some dimensions. Left
    free, the programme would spend those on noise, for a tiny gain in depth.

    ``offsets`` is (curves, points). The results are (axes, points) and (axes, 2).
    """
    axes = np.linalg.svd(offsets, full_matrices=False)[2]
    scores = offsets @ axes.T
    extent = np.abs(scores).max(axis=0)
    real = extent > 1e-9 * extent.max()
    limits = np.stack([scores.min(axis=0), scores.max(axis=0)], axis=1)
    return axes[real] * extent[real, None], limits[real] / extent[real, None]


def _minimax(
    slopes: np.ndarray, targets: np.ndarray, limits: np.ndarray, sides: np.ndarray
) -> np.ndarray:
    """Minimise ``max |slopes @ x - targets|``, each in the unit that ``sides`` gives its sign.

    The violated constraints are added a few at a time.

    ``slopes`` is (directions, axes), ``targets`` (directions,), ``limits`` (axes, 2), and ``sides``
    (directions, 2). Returns (axes,).
    """
    x, level, active = np.zeros(len(limits)), 0.0, np.zeros(len(targets), bool)
    while True:
        misses = slopes @ x - targets
        excess = np.where(
            active, 0, np.maximum(-misses / sides[:, 0], misses / sides[:, 1]) - level
        )
        worst = np.argsort(-excess)[: max(_ADDED_PER_BATCH, 2 * len(x))]
        if excess[worst[0]] <= _TOLERANCE:
            return x
        active[worst[excess[worst] > _TOLERANCE]] = True
        both = np.vstack([slopes[active], -slopes[active]])
        solution = linprog(
            np.append(np.zeros(len(x)), 1),
            np.hstack([both, -np.concatenate([sides[active, 1], sides[active, 0]])[:, None]]),
            np.concatenate([targets[active], -targets[active]]),
            bounds=[*limits, (0, None)],
            method="highs-ipm",
        )
        if not solution.success:
            raise RuntimeError(f"The linear programme for the median failed: {solution.message}")
        x, level = solution.x[:-1], solution.x[-1]


def projection_median(
    model: FittedDirections, values: Array, outlyingness: np.ndarray
) -> np.ndarray:
    """Return the curve of least outlyingness, (points,), given the reference's own, (curves,)."""
    rescaling, directions = model.rescaling, model.directions
    (ordinary,) = np.nonzero(outlyingness <= _ORDINARY * np.nanmedian(outlyingness))
    size = min(len(ordinary), max(_MIN_SAMPLE, 2 * values.shape[1]))
    chosen = np.random.default_rng(0).choice(ordinary, size, replace=False)
    rows = rows_at(values, [int(np.nanargmin(outlyingness)), *chosen])
    rescaled = rescaling.offsets(rows)
    axes, limits = _box(rescaled - rescaled[0])
    slopes = directions @ axes.T / model.mads[:, None]
    steps = _minimax(
        slopes,
        (model.medians - directions @ rescaled[0]) / model.mads,
        limits,
        model.sides / model.mads[:, None],
    )
    return np.asarray(rows[0] + steps @ axes * rescaling.scale / rescaling.weights)
