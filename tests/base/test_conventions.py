"""What scikit-learn and a notebook expect of an estimator."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import walks
from sklearn import config_context
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags

import rpd_dask as rpd

CURVES, CLASSES = walks(60), np.arange(60) % 2
FEW = rpd.ProjectionDepth(n_directions=40)


def test_depths_are_steps_of_a_pipeline():
    frame = pd.DataFrame(CURVES, np.arange(60) * 3).add_prefix("h")
    union = make_union(FEW, rpd.IntegratedDepth()).set_output(transform="pandas")
    features = union.fit_transform(frame)
    assert list(features) == ["projectiondepth__depth", "integrateddepth__depth"]
    pd.testing.assert_frame_equal(union.transform(frame), features, atol=1e-6)
    np.testing.assert_allclose(features.iloc[:, 0], rpd.depth(frame, n_directions=40))
    central = features.iloc[:, 1] > features.iloc[:, 1].median()
    pipeline = make_pipeline(rpd.IntegratedDepth(), StandardScaler(), LogisticRegression())
    assert pipeline.fit(CURVES, central).score(CURVES, central) > 0.9


CONTAINERS = {
    "xarray": xr.DataArray(CURVES, dims=("curve", "t")),
    "lazy cube": xr.DataArray(CURVES.reshape(6, 10, -1), dims=("y", "x", "t")).chunk(y=3),
    "dask array": da.from_array(CURVES, (20, -1)),
    "dask frame": dd.from_pandas(pd.DataFrame(CURVES), 2),
    "pandas": pd.DataFrame(CURVES),
}


@pytest.mark.parametrize("kind", CONTAINERS)
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_set_output_gives_a_table_for_any_input(library, kind):
    table, curves = pytest.importorskip(library).DataFrame, CONTAINERS[kind]
    labels = CLASSES.reshape(6, 10) if kind == "lazy cube" else CLASSES
    for make, groups in [
        (rpd.IntegratedDepth, {}),
        (lambda: rpd.MaxDepthClassifier(rpd.IntegratedDepth()), {}),
        (lambda: rpd.GroupedDepth(rpd.IntegratedDepth()), {"groups": labels}),
    ]:
        expected = make().fit_transform(CURVES, CLASSES, **dict.fromkeys(groups, CLASSES))
        model = make().set_output(transform=library)
        results = [model.fit_transform(curves, labels, **groups), model.transform(curves, **groups)]
        with config_context(transform_output=library):
            results.append(make().fit(curves, labels, **groups).transform(curves, **groups))
        for result in results:
            assert isinstance(result, table)
            assert list(result.columns) == list(model.get_feature_names_out())
            np.testing.assert_allclose(result.to_numpy(), expected)


def test_a_pipeline_routes_groups_to_transform():
    with config_context(enable_metadata_routing=True):
        depth = rpd.GroupedDepth(FEW).set_fit_request(groups=True)
        pipeline = make_pipeline(depth.set_transform_request(groups=True))
        found = pipeline.fit(CURVES, groups=CLASSES).transform(CURVES, groups=CLASSES)
    np.testing.assert_array_equal(found[:, 0], depth.score_samples(CURVES, groups=CLASSES))


@pytest.mark.parametrize("wrapper", [rpd.OutlierDetector, rpd.GroupedDepth, rpd.DDClassifier])
@pytest.mark.parametrize(
    "depth",
    [
        None,
        rpd.IntegratedDepth("omit"),
        make_pipeline(StandardScaler(), rpd.IntegratedDepth()),
        make_pipeline(SimpleImputer(), rpd.IntegratedDepth()),
    ],
)
def test_the_tag_tells_whether_a_fit_takes_gaps(wrapper, depth):
    gappy, model = CURVES.copy(), wrapper(depth)
    gappy[3, 2] = np.nan
    groups = {"groups": CLASSES} if wrapper is rpd.GroupedDepth else {}
    try:
        model.fit(gappy, CLASSES, **groups)
        took_all = not getattr(model, "skipped_", ())
    except rpd.InputError:
        took_all = False
    assert get_tags(model).input_tags.allow_nan == took_all


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (rpd.ProjectionDepth(n_directions=40), "60 curves of 12 points; 40 directions with a MAD"),
        (rpd.OutlierDetector(FEW, contamination=0.1), "flags scores below 0."),
        (rpd.MultiViewDetector(views="level"), "views level"),
        (rpd.MaxDepthClassifier(FEW), "2 classes ('<b>', 'a')"),
    ],
)
def test_a_fitted_model_shows_what_it_learned(model, words, tmp_path):
    call = repr(model)
    model.fit(CURVES, np.array(["a", "<b>"])[CLASSES]).save(tmp_path / "model")
    assert "Fitted" not in call
    assert repr(model).startswith(f"{call}\n# Fitted: ")
    assert words in repr(rpd.load_model(tmp_path / "model"))
    for page in (model._repr_html_(), model._repr_mimebundle_()["text/html"]):
        assert "<b>" not in page.rpartition("<small>Fitted: ")[2]


def test_a_dim_that_is_a_users_own_parameter_stays_theirs():
    class FirstPoints(rpd.BaseDepth):
        def __init__(self, dim=0):
            self.dim = dim

        def fit_curves(self, curves):
            pass

        def score_curves(self, curves):
            return 1 / (1 + np.abs(curves[:, self.dim]))

    np.testing.assert_array_equal(FirstPoints().fit_score(CURVES), 1 / (1 + np.abs(CURVES[:, 0])))
