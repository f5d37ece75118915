"""Random unit directions. Direction i of a stream depends on the seed and on i alone."""

from functools import lru_cache

import numpy as np

from .._chunked.resources import thread_map

PILOT, MAIN = 0, 1
_BATCH = 256
_LONGEST_CACHED = 128  # Points; bounds the cache at 32 MB.


def _batch(seed: int, stream: int, number: int, points: int) -> np.ndarray:
    vectors = np.random.default_rng([seed, stream, number]).standard_normal((_BATCH, points))
    vectors /= np.sqrt(np.einsum("ij,ij->i", vectors, vectors))[:, None]
    return vectors


# Classes, groups and permutations fit many small models with one seed.
_cached_batch = lru_cache(maxsize=128)(_batch)


def draw(seed: int, stream: int, start: int, stop: int, points: int) -> np.ndarray:
    """Directions ``start`` to ``stop`` of a stream that is uniform on the sphere."""
    make = _cached_batch if points <= _LONGEST_CACHED else _batch
    directions = np.empty((stop - start, points))

    def fill(number: int) -> None:
        offset = number * _BATCH
        first, last = max(start, offset), min(stop, offset + _BATCH)
        batch = make(seed, stream, number, points)
        directions[first - start : last - start] = batch[first - offset : last - offset]

    thread_map(fill, range(start // _BATCH, -(-stop // _BATCH)))
    return directions
