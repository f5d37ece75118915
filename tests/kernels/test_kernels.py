import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from rpd_dask._engine.directions import MAIN, PILOT, draw, reusing_draws
from rpd_dask._kernels.one_pass.filtering import Tally, filter_panels
from rpd_dask._kernels.one_pass.order_statistics import settle
from rpd_dask._kernels.panels import pack
from rpd_dask._kernels.reduction.bounds import find_bounds
from rpd_dask._kernels.reduction.histogram import HistogramSpec, histogram, merge_histograms
from rpd_dask._kernels.select import select
from rpd_dask._kernels.small_samples import medians_and_mads_of_few
from rpd_dask._kernels.window_filter import symmetric_windows
from rpd_dask._kernels.windows import run_buffer

SHAPES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "ties": lambda rng, n: rng.integers(-2, 3, n).astype(float),
    "constant": lambda rng, n: np.full(n, 3.0),
    "clusters": lambda rng, n: rng.normal(size=n) + 1e6 * (np.arange(n) % 2),
    "every_magnitude": lambda rng, n: rng.choice([-1, 1], n) * 10 ** rng.uniform(-20, 20, n),
}
samples = st.builds(
    lambda shape, n, seed, dtype: SHAPES[shape](np.random.default_rng(seed), n).astype(dtype),
    st.sampled_from(sorted(SHAPES)),
    st.integers(2, 3000),
    st.integers(0, 99),
    st.sampled_from(["float32", "float64"]),
)
six_shares = st.lists(st.floats(0, 1), min_size=6, max_size=6).map(sorted)


def as_panels(values):
    return pack(values[:, None], np.zeros(1), np.ones(1), 1.0, values.dtype)[0]


@settings(max_examples=400)
@given(samples, st.floats(0, 1), st.floats(-1e9, 1e9), st.floats(0, 1e3), st.booleans())
def test_selection_equals_sorting_whatever_the_guess(values, share, guess, spacing, pair):
    rank = int(share * (len(values) - 2))
    row, scratch = as_panels(values).ravel(), np.empty(128, values.dtype)
    found = select(row, rank, rank + pair, guess, spacing, scratch)
    assert found == tuple(np.sort(values)[[rank, rank + pair]])


@settings(max_examples=300)
@given(samples, six_shares, st.booleans())
def test_a_histogram_counts_and_keeps_by_its_exact_edges(values, shares, two_sided):
    edges = np.quantile(values, shares, method="nearest")
    directions = np.ones((1, 1), values.dtype)
    spec = HistogramSpec(directions, edges[None], np.array([5000]), 16, two_sided=two_sided)
    result = histogram(as_panels(values), spec)
    inside = (edges[::2, None] <= values) & (values < edges[1::2, None])
    np.testing.assert_array_equal(result.below[0], (values < edges[::2, None]).sum(axis=1))
    np.testing.assert_array_equal(result.counts[0].sum(axis=1), inside.sum(axis=1))
    np.testing.assert_array_equal(np.sort(result.kept), np.sort(values[inside.any(axis=0)]))


@settings(max_examples=400)
@given(samples, st.lists(st.floats(-0.1, 0.1), min_size=6, max_size=6), st.integers(0, 3))
def test_one_pass_proves_the_exact_values_or_none_whatever_the_windows(values, errors, n_repeated):
    repeated = values[:n_repeated].copy()
    weights = np.full(len(repeated), len(values) // 5)
    everything = np.append(values, repeated.repeat(weights))
    median = values.dtype.type(np.median(everything.astype(float)))
    distances = np.abs(everything - median)
    mad = np.median(distances.astype(float))
    centres = np.array([[median - mad], [median], [median + mad]])
    windows = np.sort(centres + mad * np.reshape(errors, (3, 2)), axis=1).astype(values.dtype)[None]

    def settled(windows):
        tally = Tally(np.empty((1, 6000), values.dtype), *np.zeros((3, 1), np.int64))
        panels = as_panels(values)
        unscored = (np.zeros(1, bool), values[:0], np.empty((0, 0), np.uint8))
        arguments = (np.ones((1, 1), values.dtype), symmetric_windows(windows), tally)
        filter_panels(panels, *arguments, run_buffer(panels), *unscored)
        return settle(tally, repeated[None], weights, len(everything), windows)[0].tolist()

    assert settled(windows) == [median, mad] or np.isnan(settled(windows)).all()
    assert settled(np.full_like(windows, [-np.inf, np.inf])) == [median, mad]


@settings(max_examples=300)
@given(samples, six_shares, st.sampled_from([0, 5000]))
def test_bounds_hold_whatever_the_windows(values, shares, capacity):
    edges = np.quantile(values, shares, method="nearest")[None]
    spec = HistogramSpec(np.ones((1, 1), values.dtype), edges, np.array([capacity]), 16)
    parts = [histogram(as_panels(part), spec) for part in np.array_split(values, 2)]
    verdict = find_bounds(merge_histograms(parts, spec.capacity), edges, len(values), 5.0)
    median = values.dtype.type(np.median(values.astype(float)))
    mad = np.median(np.abs(values - median).astype(float))
    assert verdict.median[0, 0] <= median <= verdict.median[0, 1]
    assert verdict.mad[0, 0] <= mad <= verdict.mad[0, 1]


@settings(max_examples=200)
@given(samples, st.integers(1, 40), st.sampled_from([0.0, 0.5, np.inf]))
def test_few_curves_are_measured_as_by_sorting(values, count, least_mad):
    values = values[: 2 + len(values) % 700]
    factors = np.random.default_rng(count).normal(size=(count, 1)).astype(values.dtype)
    medians, mads, worst = medians_and_mads_of_few(
        as_panels(np.append(np.nan, values).astype(values.dtype)), factors, least_mad
    )
    projections = factors * values
    expected = np.median(projections.astype(float), axis=1).astype(values.dtype)
    distances = np.abs(projections - expected[:, None])
    np.testing.assert_array_equal(medians, expected)
    np.testing.assert_array_equal(mads, np.median(distances.astype(float), axis=1))
    counted = (mads >= least_mad) & (mads > 0)
    with np.errstate(over="ignore"):
        standardized = distances[counted] * (1 / mads[counted, None]).astype(values.dtype)
    np.testing.assert_array_equal(worst[1 : 1 + len(values)], standardized.max(axis=0, initial=0))


def test_reused_draws_are_those_of_the_stream():
    asked = [
        (1, MAIN, 0, 40),
        (1, MAIN, 40, 3),
        (1, MAIN, 43, 90),
        (2, MAIN, 5, 9),
        (2, PILOT, 5, 9),
    ]
    with reusing_draws():
        reused = [draw(*place, np.empty((count, 7))) for *place, count in asked]
    np.testing.assert_equal(reused, [draw(*place, np.empty((count, 7))) for *place, count in asked])


def test_ties_do_not_inflate_what_is_kept():
    values = np.zeros(10_000, "float32")
    edges = np.array([[-3, -2, -1, 1, 2, 3]], "float32")
    spec = HistogramSpec(np.ones((1, 1), "float32"), edges, np.array([100]), 16)
    result = histogram(as_panels(values), spec)
    assert len(result.kept) == 0
    assert find_bounds(result, edges, len(values), 5.0).median.tolist() == [[0, 0]]


@pytest.mark.parametrize("points", [2, 3, 24, 101])
def test_directions_are_uniform_on_the_sphere(points):
    directions = draw(0, MAIN, 0, np.empty((50_000, points)))
    np.testing.assert_allclose(np.linalg.norm(directions, axis=1), 1, atol=1e-14)
    marginal = stats.beta((points - 1) / 2, (points - 1) / 2)
    for axis in (np.eye(points)[0], np.eye(points)[-1], np.ones(points) / points**0.5):
        assert stats.kstest((directions @ axis + 1) / 2, marginal.cdf).pvalue > 1e-3


def test_a_direction_depends_on_the_seed_and_its_number_alone():
    whole = draw(3, MAIN, 0, np.empty((100, 7)))
    np.testing.assert_array_equal(draw(3, MAIN, 40, np.empty((5, 7))), whole[40:45])
    assert not np.isin(draw(3, PILOT, 0, np.empty((100, 7))), whole).any()
    assert not np.isin(draw(4, MAIN, 0, np.empty((100, 7))), whole).any()
