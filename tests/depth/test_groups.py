from functools import partial

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import protocol
from samples import walks
from sklearn.base import clone

import rpd_dask as rpd
from rpd_dask._base import groupby
from rpd_dask._base.model import Model
from rpd_dask._depth import grouped

FEW = {"n_directions": 200, "n_pilot": 50}
QUICK = rpd.ProjectionDepth(**FEW)


def stations():
    ids = np.array(["007", "7", "big", "big"] * 80 + ["tiny"] * 2, object)
    values = walks(len(ids)) + 100 * (ids == "7")[:, None]
    return xr.DataArray(values, {"id": ("curve", ids)}, ("curve", "t"))


@pytest.mark.filterwarnings("ignore::rpd_dask.SkippedGroupWarning")
@pytest.mark.parametrize("budget", [None, "12kB", "10MB"])
def test_each_group_is_its_own_reference(budget, scheduler, nothing_computes):
    curves = stations()
    expected = np.full(len(curves), np.nan)
    for name in ("007", "7", "big"):
        expected[curves.id == name] = rpd.depth(curves.data[curves.id == name], **FEW)
    given, model = curves.chunk(curve=50) if budget else curves, rpd.GroupedDepth(QUICK, "id")
    with dask.config.set({"rpd.memory-budget": budget}):
        np.testing.assert_array_equal(model.fit_score(given), expected)
    with nothing_computes():
        depths = model.score_samples(given)
    np.testing.assert_array_equal(depths, expected)


def test_a_small_group_is_reported_and_all_survives_saving(tmp_path):
    curves = stations()
    curves[0] += 100  # Ordinary for station "7", but not for "007".
    detector = rpd.OutlierDetector(QUICK, by="id")
    with pytest.warns(rpd.SkippedGroupWarning, match="'tiny'"):
        labels = detector.fit_predict(curves)
    assert np.flatnonzero(labels == -1).tolist() == [0]
    detector.save(tmp_path / "model")
    loaded = rpd.load_model(tmp_path / "model")
    assert "Too few curves" in loaded.depth_.skipped_["tiny"]
    assert loaded.threshold_.to_dict() == detector.threshold_.to_dict()
    np.testing.assert_array_equal(loaded.predict(curves.chunk(curve=100)), labels)
    np.testing.assert_array_equal(loaded.predict(curves.data, groups=curves.id.data), labels)
    np.testing.assert_allclose(
        loaded.explain(curves).outlyingness, detector.outlyingness(curves), rtol=1e-4
    )
    assert np.isnan(loaded.score_samples(curves.data[:1], groups=["unseen"]))


def test_many_groups_store_their_directions_once(tmp_path):
    model = rpd.GroupedDepth(QUICK).fit(walks(3000), groups=np.arange(3000) % 100)
    model.save(tmp_path / "model")
    assert len(xr.open_zarr(tmp_path / "model")["models.directions"]) < 5 * 200


def test_a_dimension_can_name_the_groups():
    cube = xr.DataArray(walks(90).reshape(3, 30, 12), dims=("station", "day", "t"))
    np.testing.assert_array_equal(
        rpd.depth(cube, by="station", **FEW)[1], rpd.depth(cube[1], **FEW)
    )


def test_a_bad_parameter_is_not_blamed_on_the_groups():
    with pytest.raises(rpd.InputError, match=r"^u must be"):
        rpd.depth(stations(), by="id", u=7)


def test_a_group_that_the_fit_never_saw_is_named():
    curves, groups = walks(60), np.repeat(["a", "b"], 30)
    detector = rpd.OutlierDetector(rpd.ProjectionDepth(n_directions=50)).fit(curves, groups=groups)
    with pytest.warns(rpd.SkippedGroupWarning, match="'B', which the fit never saw"):
        detector.predict(curves, groups=np.repeat(["a", "B"], 30))


def test_labels_in_another_order_than_the_frame_are_pointed_out():
    frame, labels = pd.DataFrame(walks(60)), pd.Series(np.repeat(["a", "b"], 30))
    with pytest.warns(rpd.InputWarning, match="by position"):
        found = rpd.depth(frame, by=labels[::-1], n_directions=50)
    assert found.equals(rpd.depth(frame, by=labels.to_numpy()[::-1], n_directions=50))


@pytest.mark.parametrize("params", [{}, {"scale": "two-sided", "u": 0.5}, {"precision": "float64"}])
def test_many_small_groups_are_each_their_own_reference(params, scheduler, tmp_path):
    """One shuffle fits them, another scores them, and a group's few curves take a short cut."""
    curves, query, labels = walks(70 * 20, 6), walks(70 * 3, 6, seed=1), np.arange(70 * 20) % 70
    depth = rpd.ProjectionDepth(n_directions=70, n_pilot=20, **params)
    rpd.GroupedDepth(depth).fit(da.from_array(curves, 500), groups=labels).save(tmp_path / "m")
    model, asked = rpd.load_model(tmp_path / "m"), np.append(labels[: len(query) - 1], 99)
    lazy = model.score_samples(da.from_array(query, 80), groups=asked).compute()
    why = model.explain(da.from_array(query, 80), groups=asked).compute()
    assert np.isnan(lazy[-1])
    for group in (0, 33, 68):
        alone, own = clone(depth).fit(curves[labels == group]), asked == group
        np.testing.assert_array_equal(model.models_[group].medians_, alone.medians_)
        np.testing.assert_array_equal(lazy[own], alone.score_samples(query[own]))
        np.testing.assert_array_equal(why.contribution[own], alone.explain(query[own]).contribution)


def test_fitted_groups_leave_a_worker_with_one_copy_of_their_directions():
    template = Model(rpd.ProjectionDepth(u=0, n_directions=2000, n_pilot=50, random_state=0))
    curves, fit = template.prepare(walks(600, 100)), partial(grouped._fit_group, template, False)
    rows = np.column_stack([np.arange(600) % 20, curves.values])
    fits = groupby._on_part(partial(groupby._fit_batch, fit, curves.grid), [rows])
    frames = protocol.dumps({"data": protocol.to_serialize(fits)})
    assert len(fits.items) == 20
    assert sum(memoryview(frame).nbytes for frame in frames) < 2 * (2000 * 100 * 8)
