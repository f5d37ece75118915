"""Users' own depths and detectors, and their subclasses of ours."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from exports import OPTIONS
from runs import command, with_spike
from samples import walks
from sklearn.preprocessing import StandardScaler

import rpd_dask as rpd


class Distance:
    def fit_curves(self, curves):
        self.centre_ = np.median(curves, axis=0)
        self._unit = float(np.median(np.linalg.norm(curves - self.centre_, axis=1)))

    def score_curves(self, curves):
        return 1 / (1 + np.linalg.norm(curves - self.centre_, axis=1) / self._unit)


class DistanceDepth(Distance, rpd.BaseDepth):
    pass


class DistanceDetector(Distance, rpd.BaseDetector):
    def __init__(self, reach=4.0, by=None):
        self.reach = reach
        self.by = by

    def choose_threshold(self, scores):
        return 1 / (1 + self.reach)


class AutomaticDetector(Distance, rpd.BaseDetector):
    pass


def by_hand(curves):
    model = Distance()
    model.fit_curves(curves)
    return model.score_curves(curves)


def two_stations():
    ids = np.array(["a", "b"] * 100, object)
    values = np.random.default_rng(0).normal(size=(200, 12)) + 100 * (ids == "b")[:, None]
    values[0] += 100  # Ordinary for "b", but not for "a".
    return xr.DataArray(values, {"id": ("curve", ids)}, ("curve", "t"))


GROUPED = pytest.mark.parametrize(
    "detector",
    [
        rpd.OutlierDetector(DistanceDepth(), by="id"),
        DistanceDetector(by="id"),
        AutomaticDetector(by="id"),
    ],
    ids=lambda detector: type(detector).__name__,
)


@GROUPED
def test_each_group_gets_its_own_fit_in_memory_chunked_and_saved(
    detector, scheduler, tmp_path, nothing_computes
):
    curves = two_stations()
    assert np.flatnonzero(detector.fit_predict(curves) == -1).tolist() == [0]
    detector.fit(curves.chunk(curve=70)).save(tmp_path / "model")
    loaded = rpd.load_model(tmp_path / "model")
    with nothing_computes():
        scores, labels = (f(curves.chunk(curve=70)) for f in (loaded.score_samples, loaded.predict))
    np.testing.assert_allclose(scores[1::2], by_hand(curves.data[1::2]))
    assert np.flatnonzero(labels == -1).tolist() == [0]
    assert list(loaded.threshold_.index) == ["a", "b"]


@GROUPED
def test_a_run_and_its_update_take_them_and_say_that_no_command_can(detector, tmp_path):
    summary = rpd.run(with_spike()[:-30], tmp_path, detector, **OPTIONS)
    assert (summary["n_unscored"], summary["groups"], summary["reproduce"]) == (2, 2, [])
    assert pd.read_csv(tmp_path / "outliers.csv").date.tolist() == ["2024-03-12"]
    later = rpd.update(tmp_path, with_spike(3, "2024-06-01", seed=1))
    assert later["update"]["outliers"] == 1
    page = (tmp_path / "report.html").read_text()
    assert "No command can reproduce this run" in page
    assert "is available only in Python" in page


def test_a_program_without_the_class_is_told_which_it_lacks(tmp_path):
    DistanceDepth().fit(walks(20)).save(tmp_path / "model")
    result = command("info", tmp_path / "model")
    assert result.returncode == 4
    assert "DistanceDepth, which this program has not defined" in result.stderr


def test_a_store_cannot_name_code_to_import(tmp_path):
    DistanceDepth().fit(walks(20)).save(tmp_path / "model")
    root = json.loads((tmp_path / "model/zarr.json").read_text())
    for name in ("fractions:Fraction", "run"):
        root["attributes"]["model"]["class"] = name
        (tmp_path / "model/zarr.json").write_text(json.dumps(root))
        with pytest.raises(rpd.StoreError):
            rpd.load_model(tmp_path / "model")


def test_a_changed_class_is_never_resumed_from(tmp_path, monkeypatch):
    np.save(tmp_path / "curves.npy", two_stations().data[::2])
    assert rpd.run(tmp_path / "curves.npy", tmp_path / "out", DistanceDetector())["n_outliers"] == 1
    monkeypatch.setattr(DistanceDetector, "choose_threshold", lambda self, scores: 0)
    assert rpd.run(tmp_path / "curves.npy", tmp_path / "out", DistanceDetector())["n_outliers"] == 0


def test_they_serve_the_analyses_and_skip_gaps():
    curves = two_stations()
    curves[5, 3] = np.nan
    assert np.flatnonzero(np.isnan(DistanceDepth().fit_score(curves))).tolist() == [5]
    assert rpd.kruskal(curves, "id", DistanceDepth(), method="chi2").pvalue < 1e-9
    assert DistanceDepth(sample_size=30).fit(curves.chunk(curve=70)).n_curves_ == 30
    with pytest.raises(rpd.InputError, match="first in curve 5"):
        DistanceDepth(missing="raise").fit(curves)


@pytest.mark.parametrize(
    "wrong", [lambda c: -(c[:, 0] ** 2), lambda c: 0.5, lambda c: c[:, 0] * np.nan]
)
def test_scores_that_are_no_depths_are_refused(wrong):
    class Wrong(DistanceDepth):
        def score_curves(self, curves):
            return wrong(curves)

    with pytest.raises(rpd.InputError, match="must give a number from 0 to 1"):
        Wrong().fit_score(walks(20))


class Squared(rpd.ProjectionDepth):
    def fit(self, X, y=None):
        self.power_ = 2
        return super().fit(X)

    def score_samples(self, X):
        return super().score_samples(X) ** self.power_


def test_a_subclass_of_ours_keeps_its_methods_and_attributes(tmp_path):
    curves = walks(50)
    rpd.OutlierDetector(Squared(n_directions=50)).fit(curves).save(tmp_path / "model")
    loaded = rpd.load_model(tmp_path / "model")
    assert type(loaded.depth_) is Squared
    np.testing.assert_array_equal(
        loaded.score_samples(curves), rpd.depth(curves, n_directions=50) ** 2
    )


def test_a_subclass_that_only_wraps_a_method_loses_nothing():
    class Wrapping(rpd.ProjectionDepth):
        def fit_score(self, X, y=None):
            calls.append(len(X))
            return super().fit_score(X)

        def outlyingness(self, X):
            return 2 * super().outlyingness(X)

    calls, curves, groups = [], walks(40, 4), np.arange(40) % 2
    np.testing.assert_array_equal(rpd.median(curves, Wrapping(0.5)), rpd.median(curves))
    ours, theirs = (rpd.OutlierDetector(kind()) for kind in (rpd.ProjectionDepth, Wrapping))
    np.testing.assert_array_equal(
        theirs.fit(curves).outlyingness(curves), 2 * ours.fit(curves).outlyingness(curves)
    )
    xr.testing.assert_equal(
        *(each.fit(curves, groups=groups).explain(curves, groups=groups) for each in (ours, theirs))
    )
    assert calls == [40, 40, 20, 20]


def test_tuples_load_as_tuples(tmp_path):
    depth = DistanceDepth().fit(walks(20))
    depth.places_ = [(0, 1), (2, (3,))]
    depth.save(tmp_path / "model")
    assert rpd.load_model(tmp_path / "model").places_ == depth.places_


SCRIPT = """
import distributed, numpy as np, rpd_dask as rpd

class Far(rpd.BaseDetector):
    def fit_curves(self, curves): self.centre_ = np.median(curves, axis=0)
    def score_curves(self, curves): return 1 / (1 + np.abs(curves - self.centre_).mean(axis=1))

if __name__ == "__main__":
    with distributed.Client(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
        curves = rpd.datasets.bike_network(2, 30)
        print(rpd.run(curves, "out", Far(by="id"))["n_scored"])
        print(type(rpd.load_model("out/model.zarr")) is Far)
"""


@pytest.mark.slow
def test_a_class_of_a_script_survives_the_trip_to_the_workers(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, check=False
    )
    assert done.stdout.split() == [b"60", b"True"], done.stderr


@pytest.mark.parametrize("held", [{"a": 1}, pd.Series([1.0]), StandardScaler(), [len]])
def test_what_would_not_load_back_is_refused_by_name(held, tmp_path):
    depth = DistanceDepth().fit(walks(20))
    depth.helper_ = held
    with pytest.raises(rpd.InputError, match="cannot be saved: its attribute helper_ is a"):
        depth.save(tmp_path / "model")
    assert not list(tmp_path.iterdir())
