"""Lazy results beside their input, beside each other, and inside a task."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from samples import walks

import rpd_dask as rpd

DEPTH = rpd.ProjectionDepth(n_directions=50, n_pilot=10)


def test_results_are_chunked_like_the_input_and_its_coordinates():
    soil = (("y", "x"), np.zeros((20, 20)))
    cube = xr.DataArray(walks(400).reshape(20, 20, 12), {"soil": soil}, ("y", "x", "band"))
    cube = cube.chunk(y=10, x=7)
    detector = rpd.OutlierDetector(DEPTH).fit(cube)
    results = [detector.fit_predict(cube), detector.p_values(cube), detector.explain(cube)]
    for result in [*results, rpd.depth(cube, n_directions=50)]:
        assert result.chunksizes["y"] == (10, 10)
        assert result.chunksizes["x"] == (7, 7, 6)
    assert detector.score_samples(cube.data).chunks == cube.data.chunks[:2]


class Counting(rpd.BaseDepth):
    scored = 0

    def fit_curves(self, curves):
        self.centre_ = np.median(curves, axis=0)

    def score_curves(self, curves):
        Counting.scored += len(curves)
        return 1 / (1 + np.abs(curves - self.centre_).max(axis=1))


@pytest.mark.parametrize("groups", [None, np.arange(400) % 2])
def test_results_that_are_computed_together_score_each_curve_once(groups):
    detector = rpd.OutlierDetector(Counting()).fit(walks(400), groups=groups)
    curves = da.from_array(walks(400), 100)
    methods = (detector.score_samples, detector.predict, detector.p_values)
    results = [method(curves, groups=groups) for method in methods]
    Counting.scored = 0
    dask.compute(*results, scheduler="sync")
    assert Counting.scored == 400


def test_scores_from_before_and_after_a_refit_stay_apart():
    depth = rpd.ProjectionDepth(n_directions=50)
    curves = da.from_array(walks(100), 50)
    results = [depth.fit(walks(100, seed=seed)).score_samples(curves) for seed in (1, 2)]
    before, after = dask.compute(*results)
    assert (before != after).all()


def fit_lazily():
    curves = da.from_array(walks(200), 100)
    return rpd.depth(curves, by=np.arange(200) % 2, n_directions=50).compute()


@pytest.mark.slow
def test_a_fit_inside_a_task_frees_the_only_thread():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "processes": False,
        "protocol": "tcp://",
    }
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        depths = client.submit(fit_lazily).result(timeout=120)
    np.testing.assert_array_equal(depths, fit_lazily())


def test_a_detector_hands_its_keys_to_a_grouped_depth_or_refuses_them():
    curves = rpd.datasets.bike_network(n_stations=2, n_days=30)
    detector = rpd.OutlierDetector(rpd.GroupedDepth(DEPTH), by="id").fit(curves)
    assert list(detector.threshold_.index) == ["S001", "S002"]
    with pytest.raises(rpd.InputError, match="keys in one place"):
        detector.set_params(depth__by="weekday").fit(curves)
