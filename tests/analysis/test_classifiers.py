import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from samples import walks
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import rpd_dask as rpd
from rpd_dask._analysis.classifiers import best_angle
from rpd_dask.datasets._simulate import simulate

QUICK = rpd.ProjectionDepth(n_directions=300, n_pilot=100)
BOTH = pytest.mark.parametrize("kind", [rpd.MaxDepthClassifier, rpd.DDClassifier])


@parametrize_with_checks([rpd.MaxDepthClassifier(), rpd.DDClassifier()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def three_classes(seed):
    labels = np.array(["zigzag", "flat", "wave"] * 60, object)
    shapes = {
        "zigzag": 3.0 * (-1) ** np.arange(12),
        "flat": np.zeros(12),
        "wave": 8 * np.sin(np.arange(12)),
    }
    values = walks(180, seed=seed) + [shapes[label] for label in labels]
    return xr.DataArray(values, {"kind": ("curve", labels)}, ("curve", "t"))


@BOTH
def test_three_classes_in_memory_chunked_and_saved(kind, tmp_path, nothing_computes):
    train, test = three_classes(0), three_classes(1)
    model = kind(QUICK).fit(train, "kind")
    assert model.classes_.tolist() == ["flat", "wave", "zigzag"]
    assert model.score(test, "kind") > 0.97
    kind(QUICK).fit(train.chunk(curve=50), "kind").save(tmp_path / "model")
    loaded = rpd.load_model(tmp_path / "model")
    with nothing_computes():
        predicted = loaded.predict(test.chunk(curve=50))
        depths = loaded.transform(test.chunk(curve=50))
    np.testing.assert_array_equal(predicted, model.predict(test))
    alone = rpd.ProjectionDepth(**QUICK.get_params()).fit(train[train.kind == "wave"])
    np.testing.assert_array_equal(depths.sel({"class": "wave"}), alone.score_samples(test))


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5), st.booleans()), min_size=1))
def test_no_line_has_less_training_error(points):
    x, y, above = map(np.array, zip(*points, strict=True))

    def errors(angle):
        return ((np.cos(angle) * y > np.sin(angle) * x) != above)[x + y > 0].sum()

    assert errors(best_angle(x, y, above)) == min(map(errors, np.linspace(0.001, 1.57, 400)))


def test_the_line_beats_the_diagonal_where_spreads_differ():
    train, test = simulate("C3", 600), simulate("C3", 1000, random_state=1)
    diagonal, line = (
        kind().fit(train, "label").score(test, "label")
        for kind in (rpd.MaxDepthClassifier, rpd.DDClassifier)
    )
    assert line > diagonal


@BOTH
def test_pipeline_and_grid_search(kind):
    curves = three_classes(0)
    frame, labels = pd.DataFrame(curves.data), curves.kind.data
    assert (
        make_pipeline(kind(QUICK), LogisticRegression(C=100))
        .fit(frame, labels)
        .score(frame, labels)
        > 0.95
    )
    search = GridSearchCV(kind(QUICK), {"depth__n_directions": [1, 300]}, cv=3).fit(frame, labels)
    assert search.best_params_ == {"depth__n_directions": 300}


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["a"] * 18 + ["b"] * 2, "Cannot fit class 'b'. Too few"),
        (["a"] * 20, "two classes"),
        (["a", "b"] * 9 + [None, "a"], "empty for curve 18"),
        (["a", "b"], "20 curves, but y has shape"),
    ],
)
def test_bad_labels(labels, message):
    with pytest.raises(rpd.InputError, match=message):
        rpd.DDClassifier(QUICK).fit(walks(20), labels)
