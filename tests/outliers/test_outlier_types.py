import dask.array as da
import numpy as np
import pandas as pd
import pytest
from samples import walks

import rpd_dask as rpd
from rpd_dask._outliers import outlier_types

REFINED = rpd.ProjectionDepth(refine=True)
HOURS = np.arange(24)
FAULTS = [
    15 * (abs(HOURS - 7) < 2),
    -15 * (abs(HOURS - 7) < 2),
    6 * (-1) ** HOURS,
    np.full(24, 30),
    -15 * (HOURS == 18),
]


def with_faults(sizes, n=1000):
    """The curves, and each one's type. The faults differ in size, and lie in random places."""
    rng = np.random.default_rng(0)
    types = rng.permutation(np.repeat([*range(len(sizes)), -1], [*sizes, n - sum(sizes)]))
    faults = np.array([*FAULTS, 0 * HOURS])[types]
    return walks(n, 24) + faults * rng.uniform(1, 2, (n, 1)), types


@pytest.mark.parametrize(
    "sizes", [(), (1,), (2,), (40,), (4, 3, 2), (60, 30, 10), (100, 3), (25, 20, 15, 10, 5)]
)
def test_the_types_and_their_number_are_found(sizes):
    curves, types = with_faults(sizes)
    detector = rpd.OutlierDetector(REFINED).fit(curves)
    np.testing.assert_array_equal(detector.outlier_types(curves), types)


def test_curves_that_are_each_odd_in_their_own_way_make_one_type():
    curves = rpd.datasets.simulate("D3", 500, 50)
    types = rpd.OutlierDetector(REFINED).fit(curves).outlier_types(curves)
    np.testing.assert_array_equal(types, curves.label - 1)
    assert (types.name, types.dims) == ("type", ("curve",))


def test_two_opposite_curves_are_two_types():
    curves = walks(300, 24)
    curves[:2] += FAULTS[:2]
    assert rpd.OutlierDetector(REFINED).fit(curves).outlier_types(curves)[:3].tolist() == [0, 1, -1]


@pytest.mark.parametrize("seed", range(3))
def test_noise_has_no_types(seed):
    noise = np.random.default_rng(seed).normal(size=(300, 24))
    types = rpd.OutlierDetector(REFINED, contamination=0.1).fit(noise).outlier_types(noise)
    assert np.bincount(types + 1).tolist() == [270, 30]


def test_more_outliers_than_the_sample_in_chunks(scheduler, small_budget, monkeypatch):
    monkeypatch.setattr(outlier_types, "_SAMPLE_SIZE", 60)
    curves, types = with_faults((200, 120, 60), 3000)
    lazy = da.from_array(curves, (700, -1))
    found = rpd.OutlierDetector(REFINED).fit(lazy).outlier_types(lazy)
    assert isinstance(found, da.Array)
    np.testing.assert_array_equal(found, types)


@pytest.mark.parametrize("depth", [REFINED, rpd.ProjectionDepth(n_directions=1000)])
def test_a_type_is_shared_by_groups_of_any_size_and_level(depth):
    curves, types = with_faults((20, 10, 5))
    groups = np.arange(1000) % 2
    table = pd.DataFrame(np.where(groups[:, None], 50 * curves + 900, curves))
    detector = rpd.OutlierDetector(depth).fit(table, groups=groups)
    expected = pd.Series(types, name="type")
    pd.testing.assert_series_equal(detector.outlier_types(table, groups=groups), expected)


def test_only_a_refined_depth_can_sort_outliers_without_the_usual_curves():
    curves, types = with_faults((20, 10))
    odd = types >= 0
    found = rpd.OutlierDetector(REFINED).fit(curves).outlier_types(curves[odd])
    np.testing.assert_array_equal(found, types[odd])
    with pytest.raises(rpd.InputError, match="Pass the usual curves too"):
        rpd.OutlierDetector().fit(curves).outlier_types(curves[odd])
