"""How much each curve of a sample counts toward a scatter that outliers cannot bend.

Nothing here is random, or depends on the order of the curves or on a rotation of them. Curves are
rows of coordinates, of which there may be fewer than the curves have ``points``.
"""

import numpy as np

_MAD_TO_DEVIATION = 1.4826
_RIDGE = 0.3  # Of the mean variance at a point.

# Distances from the spatial median, as multiples of their median, beyond which a curve's pull
# stops growing: at the start, and for good.
_FIRST_REACH = 2
_REACH = 10
# Robust deviations of log distance beyond which a weight falls, and the number of rounds: before
# the search for clusters, and after it.
_FIRST_CUT = 3.0
_FIRST_ROUNDS = 2
_CUT = 1.5
_ROUNDS = 4
_MAX_SHARE = 0.25  # A larger group of curves is a usual class.

_CLUSTER_STARTS = 64
_CLUSTER_STEPS = 5
_CLUSTER_SEARCHES = 2
_CLUSTER_CUT = 4.5  # In MADs, which is three standard deviations.
_TRIAL_SHARE = 0.1  # A cluster is tried at this size, until more lie beyond the cut.
_MIN_CLUSTER_SHARE = 0.03  # A smaller one cannot hide itself.
_MAX_SHARE_OF_CLUSTERS = 0.3  # Some usual curves lie beyond the cut too.
# Another cluster is as clear if it stands at this share of the height, or at so many MADs.
_RIVAL_HEIGHT = 0.8
_CLEAR_HEIGHT = 7.5


def robust_weights(rows: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each curve's weight, from 0 to 1, and the distance by which it was judged."""
    lengths = _distances_from_spatial_median(rows)
    typical = np.median(lengths)
    limits = falling_weights(lengths, _REACH * typical, 2)
    weights = falling_weights(lengths, _FIRST_REACH * typical, 2)
    for _ in range(_FIRST_ROUNDS):
        distances = _held_out_distances(rows, weights, points)
        weights = np.minimum(limits, distance_weights(distances, _FIRST_CUT))
    outlyingness = np.zeros(len(rows))
    for _ in range(_CLUSTER_SEARCHES):
        found = _with_clusters(outlyingness, _cluster_projections(rows, weights, points))
        if np.array_equal(found, outlyingness):
            break
        outlyingness = found
        limits = np.minimum(limits, falling_weights(outlyingness, _CLUSTER_CUT, 16))
        weights = np.minimum(weights, limits)
    for _ in range(_ROUNDS):
        distances = _held_out_distances(rows, weights, points)
        weights = np.minimum(limits, distance_weights(distances, _CUT))
    return weights, distances


def falling_weights(values: np.ndarray, limit: float, power: int) -> np.ndarray:
    """Return weights that are 1 up to the limit, and fall as this power beyond it."""
    return (limit / np.maximum(values, limit)) ** power


def _distances_from_spatial_median(rows: np.ndarray) -> np.ndarray:
    """Return each row's distance from the point with the least sum of distances.

    That point is found by Weiszfeld's steps.
    """
    squares = np.einsum("ij,ij->i", rows, rows)
    distances = np.sqrt(squares)
    least = 1e-6 * np.median(distances)
    for _ in range(30):
        pulls = 1 / np.maximum(distances, least)
        centre = pulls @ rows / pulls.sum()
        distances = np.sqrt(np.maximum(squares - 2 * rows @ centre + centre @ centre, least**2))
    return distances


def _whitened(rows: np.ndarray, weights: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the curves in units of their scatter plus a ridge, and each one's leverage.

    The inner products of the rows, times the weights, make the hat matrix of a ridge regression.
    """
    centred = rows - weights @ rows / weights.sum()
    weighted = centred * np.sqrt(weights)[:, None]
    scatter = weighted.T @ weighted
    ridge = _RIDGE * np.trace(scatter) / points
    whitened = centred @ np.linalg.inv(np.linalg.cholesky(scatter + ridge * np.eye(len(scatter)))).T
    leverages = weights * (np.einsum("ij,ij->i", whitened, whitened) + 1 / weights.sum())
    return whitened, np.minimum(leverages, 1 - 1e-9)


def _held_out_distances(rows: np.ndarray, weights: np.ndarray, points: int) -> np.ndarray:
    """Return each curve's distance under the scatter of the others, so that none excuses itself."""
    whitened, leverages = _whitened(rows, weights, points)
    return np.sqrt(np.einsum("ij,ij->i", whitened, whitened) / (1 - leverages))


def distance_weights(distances: np.ndarray, cut: float) -> np.ndarray:
    """Return weights that fall beyond this many robust deviations of log distance."""
    logs = np.log(distances + 1e-300)
    median = np.median(logs)
    fence = median + cut * _MAD_TO_DEVIATION * np.median(np.abs(logs - median))
    limit = np.exp(max(fence, np.quantile(logs, 1 - _MAX_SHARE)))
    return falling_weights(distances, limit, 8)


def _cluster_projections(rows: np.ndarray, weights: np.ndarray, points: int) -> np.ndarray:
    """Project the curves on directions that set a cluster apart, as (directions, curves) in MADs.

    A cluster that is in the scatter stretches it, and then no member is far from the centre. But a
    regression can still tell members from the rest. Each search starts from one curve, or from its
    neighbours, and takes for members those that the last regression put highest. A curve is left
    out of its own prediction, or else any few curves of many points would look like a cluster.
    """
    whitened, leverages = _whitened(rows, weights, points)
    squares = np.einsum("ij,ij->i", whitened, whitened)
    order = np.argsort(squares)
    starts = order[np.linspace(0, len(rows) - 1, min(_CLUSTER_STARTS, len(rows))).astype(int)]
    apart = squares - 2 * whitened[starts] @ whitened.T
    neighbours = apart <= np.quantile(apart, _TRIAL_SHARE, axis=1, keepdims=True)
    members = np.vstack([starts[:, None] == np.arange(len(rows)), neighbours])
    for _ in range(_CLUSTER_STEPS):
        intercepts = members @ weights / weights.sum()
        fitted = (members * weights) @ whitened @ whitened.T + intercepts[:, None]
        projections = (fitted - leverages * members) / (1 - leverages)
        projections -= np.median(projections, axis=1, keepdims=True)
        projections /= np.median(np.abs(projections), axis=1, keepdims=True).clip(1e-12)
        highest = np.quantile(projections, 1 - _TRIAL_SHARE, axis=1, keepdims=True)
        members = projections >= np.minimum(highest, _CLUSTER_CUT)
    return projections


def _with_clusters(outlyingness: np.ndarray, projections: np.ndarray) -> np.ndarray:
    """Raise each curve's outlyingness by the directions along which a cluster of outliers lies.

    The clearest clusters come first. If equally clear ones of about one size together hold too many
    of the curves, they are the usual classes, and none is preferred to another.
    """
    members = projections > _CLUSTER_CUT
    is_cluster = members.sum(axis=1) >= max(3, _MIN_CLUSTER_SHARE * len(outlyingness))
    projections = projections[is_cluster]
    members = members[is_cluster]
    shares = members.mean(axis=1)
    heights = np.array([np.median(row[row > _CLUSTER_CUT]) for row in projections])
    for i in np.argsort(-heights):
        is_rival = (shares > shares[i] / 2) & (shares < shares[i] * 2)
        is_rival &= heights >= min(_RIVAL_HEIGHT * heights[i], _CLEAR_HEIGHT)
        outside = members[is_rival].any(axis=0) | (outlyingness > _CLUSTER_CUT)
        if shares[i] <= _MAX_SHARE and outside.mean() <= _MAX_SHARE_OF_CLUSTERS:
            outlyingness = np.maximum(outlyingness, projections[i])
    return outlyingness
