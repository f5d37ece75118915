"""The minimum covariance determinant of points in the plane (Rousseeuw and Van Driessen 1999).

scikit-learn's tries 30 starts on small samples, too few to find the best subset reliably, and
takes minutes on a million points. Here all starts move at once.
"""

import numpy as np

_STARTS, _FINALISTS = 1500, 10
_MAX_IN_SEARCH = 1500
_RIDGE = 1e-12  # Keeps the covariance of collinear or equal points invertible.


def ellipses(points: np.ndarray, ddof: int = 0) -> np.ndarray:
    """Return mean x, mean y, var x, var y and covariance of point sets of shape (2, ..., size)."""
    means = points.mean(axis=-1)
    x, y = points - means[..., None]
    count = max(1, points.shape[-1] - ddof)
    xx, yy, xy = (np.einsum("...i,...i->...", a, b) / count for a, b in ((x, x), (y, y), (x, y)))
    return np.stack([*means, xx * (1 + _RIDGE) + _RIDGE, yy * (1 + _RIDGE) + _RIDGE, xy])


def squared_distances(points: np.ndarray, ellipse: np.ndarray) -> np.ndarray:
    """Return the squared Mahalanobis distances (..., n) of points (2, n) from ellipses (5, ...)."""
    mean_x, mean_y, xx, yy, xy = ellipse[..., None]
    x, slope = points[0] - mean_x, xy / xx
    return np.asarray(x**2 / xx + (points[1] - mean_y - slope * x) ** 2 / (yy - slope * xy))


def _concentrate(points: np.ndarray, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Refit each ellipse to its nearest half; return them with their log determinants.

    That is the C-step of FAST-MCD. ``points`` is (2, n), and ``candidates`` (5, starts).
    """
    h = min((points.shape[1] + 3) // 2, points.shape[1])
    nearest = np.argpartition(squared_distances(points, candidates), h - 1, axis=-1)[..., :h]
    _, _, xx, yy, xy = moved = ellipses(points[:, nearest])
    return moved, np.log(xx) + np.log(yy - xy / xx * xy)


def _settle(points: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Refit the ellipses until none shrinks, and return the smallest as (5, 1)."""
    sizes = np.full(candidates.shape[1], np.inf)
    while True:
        previous, (candidates, sizes) = sizes, _concentrate(points, candidates)
        if not (sizes < previous - 1e-12).any():
            return candidates[:, [np.nanargmin(sizes)]]


def fit_mcd(points: np.ndarray, seed: int) -> np.ndarray:
    """Return the ellipse of the half of the (2, n) points that has the least determinant."""
    rng, n = np.random.default_rng(seed), points.shape[1]
    sample = (
        points[:, rng.choice(n, _MAX_IN_SEARCH, replace=False)] if n > _MAX_IN_SEARCH else points
    )
    candidates = ellipses(sample[:, rng.integers(sample.shape[1], size=(_STARTS, 3))])
    for _ in range(2):
        candidates, sizes = _concentrate(sample, candidates)
    best = _settle(sample, candidates[:, np.unique(sizes, return_index=True)[1][:_FINALISTS]])
    return _settle(points, best)[:, 0]
