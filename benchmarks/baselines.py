"""Projection depth as one would first write it. Each runs on fewer directions than ours."""

from collections.abc import Callable

import dask.array as da
import numpy as np
import xarray as xr


def _directions(count: int, points: int) -> np.ndarray:
    vectors = np.random.default_rng(0).normal(size=(count, points))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def with_numpy(curves: np.ndarray, count: int) -> Callable[[], None]:
    """Float64 and ``np.median``, over blocks of directions; scores reuse the projections."""

    def job() -> None:
        directions, worst = _directions(count, curves.shape[1]), np.zeros(len(curves))
        for start in range(0, count, 250):
            projections = directions[start : start + 250] @ curves.T
            deviations = np.abs(projections - np.median(projections, axis=1, keepdims=True))
            deviations /= np.median(deviations, axis=1, keepdims=True)
            worst = np.maximum(worst, deviations.max(axis=0))

    return job


def with_dask_array(store: str, count: int) -> Callable[[], None]:
    """``da.median``, which gathers all curves' projections on a block of directions."""

    def job() -> None:
        curves = xr.open_zarr(store, consolidated=False)["values"].data
        directions = da.from_array(_directions(count, curves.shape[1]), chunks=(16, -1))
        projections = da.blockwise(
            np.inner, "mn", directions, "mt", curves, "nt", concatenate=True, dtype=float
        ).rechunk((16, -1))
        deviations = abs(projections - da.median(projections, axis=1, keepdims=True))
        (deviations / da.median(deviations, axis=1, keepdims=True)).max(axis=0).compute()

    return job
