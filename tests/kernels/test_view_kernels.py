"""The kernels of the multi-view detector, against plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import convolve1d
from scipy.spatial.distance import cdist

from rpd_dask._kernels.multiview.nearby_days import (
    find_nearby,
    mean_distances_of_rows,
    medians_of_rows,
    pad_rows,
)
from rpd_dask._kernels.panels import as_rows
from rpd_dask._kernels.short_rows import fill_moving_means, nan_medians
from rpd_dask._outliers.multiview.features import NeighbourIndex, RandomFilters

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("points", [1, 5, 24, 70])
def test_filtered_summaries(points):
    normalized = RNG.normal(size=(70, 2 * points)).astype("f4")
    filters = RandomFilters.fit(normalized, points, 8, np.random.default_rng(1))
    expected = []
    for start, step, taps, levels in zip(
        filters.starts, filters.dilations, filters.taps, filters.levels, strict=True
    ):
        padded = np.pad(
            normalized[:, start : start + points], ((0, 0), (4 * step, 4 * step)), "edge"
        )
        out = sum(tap * padded[:, k * step :][:, :points] for k, tap in enumerate(taps))
        counts = [[(out > level + slack).sum(1) for level in levels] for slack in (1e-4, -1e-4)]
        expected.append(
            [
                [out.max(1) + s, out.min(1) + s, *c]
                for s, c in zip((-1e-4, 1e-4), counts, strict=True)
            ]
        )
    least, most = np.concatenate(expected, axis=1)
    found = as_rows(filters._raw_features(normalized))[:70].T
    assert ((least <= found) & (found <= most)).all()
    softened = np.arcsinh((found.T - filters.centres) / filters.scales)
    np.testing.assert_allclose(filters.features(normalized), softened, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("count", [3, 11, 150])
def test_nearest_examples_leave_the_row_itself_out(count):
    examples, new = (RNG.normal(size=(n, 7)).astype("f4") for n in (count, 70))
    k = min(10, count - 1)
    for rows, skipped in ((examples, 1), (new, 0)):
        distances, places = NeighbourIndex(examples).nearest(rows)
        every = cdist(rows, examples)
        np.testing.assert_array_equal(places, every.argsort(axis=1)[:, skipped : skipped + k])
        np.testing.assert_allclose(distances, np.take_along_axis(every, places, 1), rtol=1e-4)


def test_the_median_of_any_number_of_rows():
    values, medians = RNG.integers(-9, 9, (24, 70)).astype("f4"), np.zeros((24, 70), "f4")
    chosen = np.where(np.tri(24, dtype=bool), np.arange(24, dtype=np.int32), -1)
    medians_of_rows(pad_rows(values), chosen, 1, medians)
    np.testing.assert_array_equal(medians, [np.median(values[: k + 1], axis=0) for k in range(24)])


def test_mean_distances_leave_out_nan_and_need_enough_rows():
    values, centres = RNG.normal(size=(2, 24, 37)).astype("f4")
    values[RNG.random(values.shape) < 0.2] = np.nan
    chosen = np.where(np.tri(24, dtype=bool), np.arange(24, dtype=np.int32), -1)
    mean_distances_of_rows(values, chosen, centres, 4, 2.5, means := np.empty_like(centres))
    for k, found in enumerate(means):
        distances = pd.DataFrame(abs(values[: k + 1] - centres[k])).clip(upper=2.5)
        np.testing.assert_allclose(found, distances.mean().where(distances.count() >= 4), 1e-5)


@pytest.mark.parametrize("last_day", [-np.inf, 40.0, np.inf])
def test_nearby_days_and_their_medians(last_day):
    series, days = np.divmod(RNG.choice(300, 120, replace=False), 100)
    days, nearby = days.astype(float), np.full((120, 6), -1, np.int32)
    usable, order = RNG.random(120) < 0.9, np.lexsort([days, series])
    find_nearby(order, series, days, usable, 4 + series, 9.0, last_day, nearby)
    values, medians = RNG.normal(size=(120, 11)).astype("f4"), np.zeros((120, 11), "f4")
    medians_of_rows(pad_rows(values), nearby, 3, medians)
    for i, gaps in enumerate(days - days[:, None]):
        allowed = (series == series[i]) & (abs(gaps) <= 9) & (gaps != 0) & usable
        (others,) = np.nonzero(allowed & ((gaps < 0) | (days <= last_day)))
        expected = others[np.lexsort([gaps[others], abs(gaps[others])])][: 4 + series[i]]
        assert nearby[i][nearby[i] >= 0].tolist() == expected.tolist()
        usual = np.median(values[expected], axis=0) if len(expected) >= 3 else 0
        np.testing.assert_allclose(medians[i], usual, atol=1e-6)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("size", [1, 2, 7, 35, 100, 600])
def test_medians_that_skip_nan(size, dtype):
    values = RNG.normal(size=(9, 11, size + 2)).astype(dtype)[..., 1:-1]
    values[RNG.random(values.shape) < 0.3] = np.nan
    frame = pd.DataFrame(values.reshape(99, -1))
    expected = frame.median(axis=1).where(frame.count(axis=1) >= min(size, 2))
    np.testing.assert_allclose(nan_medians(values, min(size, 2)).ravel(), expected, rtol=1e-6)


@pytest.mark.parametrize(("points", "width"), [(1, 3), (2, 3), (24, 3), (96, 12)])
def test_moving_means_are_those_of_scipy(points, width):
    rows = RNG.random((5, points))
    fill_moving_means(rows, width, means := np.empty_like(rows))
    np.testing.assert_allclose(means, convolve1d(rows, np.full(width, 1 / width)))
