"""The same curves, in every container, give every estimator the same numbers."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
import zarr
from samples import walks
from sklearn.base import clone, is_classifier

import rpd_dask as rpd

N, T = 36, 12
VALUES, CLASSES = walks(N, T), np.arange(N) % 2
NAMES = pd.Index([f"s{number:02d}" for number in range(N)], name="site")
FRAME = pd.DataFrame(VALUES, NAMES, [f"h{point}" for point in range(T)])
LABELLED = xr.DataArray(VALUES, {"site": NAMES}, ("site", "step"), name="x")
FEW = rpd.ProjectionDepth(n_directions=40, n_pilot=20)
ESTIMATORS = [
    FEW,
    rpd.IntegratedDepth(),
    rpd.InfimalDepth(),
    rpd.ModifiedBandDepth(),
    rpd.RegularizedHalfspaceDepth(n_directions=40),
    rpd.GroupedDepth(FEW),
    rpd.OutlierDetector(FEW),
    rpd.MultiViewDetector(views=["level", "shape"]),
    rpd.FunctionalBoxplot(),
    rpd.Outliergram(),
    rpd.MagnitudeShape(),
    rpd.MaxDepthClassifier(FEW),
    rpd.DDClassifier(FEW),
]


def cube(calendar):
    times = xr.date_range("0001", periods=T, calendar=calendar, use_cftime=True)
    coords = {"when": times, "lat": np.arange(4.0), "lon": np.arange(9.0)}
    return xr.DataArray(VALUES.T.reshape(T, 4, 9), coords, name="x")


def files(folder):
    paths = [folder / "late.nc", folder / "early.nc"]
    for path, part in zip(paths, (slice(5, None), slice(5)), strict=True):
        cube("360_day")[part].to_netcdf(path, engine="h5netcdf")
    return paths


def stored(store):
    LABELLED.to_zarr(store, consolidated=False)
    return store


def icechunk_store(_):
    icechunk = pytest.importorskip("icechunk")
    repository = icechunk.Repository.create(icechunk.in_memory_storage())
    session = repository.writable_session("main")
    stored(session.store)
    session.commit("Add the curves")
    return repository.readonly_session("main").store


def polars(_):
    return pytest.importorskip("polars").from_pandas(FRAME.reset_index())


def series(_):
    return pd.Series(VALUES.ravel(), pd.date_range("2024-01-01", periods=N * T, freq="2h"))


def plain(found):
    return type(found) is np.ndarray


def by_site(found):
    if isinstance(found, xr.DataArray):
        return list(found.site.data) == list(NAMES)
    return found.index.name == NAMES.name and list(found.index) == list(NAMES)


def by_date(found):
    return list(found.index) == list(pd.date_range("2024-01-01", periods=N))


def on_map(found):
    return found.dims == ("lat", "lon") and list(found.lon.data) == list(range(9))


# How to make it, its dim, a check of the result's labels, and whether it is lazy.
CONTAINERS = {
    "list": (lambda _: VALUES.tolist(), None, plain, False),
    "columns": (lambda _: VALUES.T, 0, plain, False),
    "dask": (lambda _: da.from_array(VALUES, (10, 5)), None, plain, True),
    "pandas": (lambda _: FRAME, None, by_site, False),
    "pandas with an id": (lambda _: FRAME.assign(id=7 * np.arange(N)), None, by_site, False),
    "pandas by column": (lambda _: FRAME.T.rename_axis("step"), "step", by_site, False),
    "series": (series, None, by_date, False),
    "polars": (polars, None, plain, False),
    "pyarrow": (lambda _: pa.table(FRAME), None, plain, False),
    "dask frame": (lambda _: dd.from_pandas(FRAME, 3), None, by_site, True),
    "xarray": (lambda _: LABELLED.T, "step", by_site, False),
    "cube": (lambda _: cube("noleap").chunk(lat=2, when=5), "when", on_map, True),
    "files": (files, "when", on_map, True),
    "zarr store": (lambda _: stored(zarr.storage.MemoryStore()), None, by_site, True),
    "icechunk": (icechunk_store, None, by_site, True),
    "pairs": (lambda _: [(np.arange(T), row) for row in VALUES], None, plain, False),
    "FDataGrid": (lambda _: pytest.importorskip("skfda").FDataGrid(VALUES), None, plain, False),
}


def scorer(estimator, curves):
    if is_classifier(estimator):
        return lambda: estimator.decision_function(curves), estimator.fit(curves, CLASSES)
    groups = {"groups": CLASSES} if isinstance(estimator, rpd.GroupedDepth) else {}
    return lambda: estimator.score_samples(curves, **groups), estimator.fit(curves, **groups)


@pytest.fixture(scope="module")
def expected():
    return [scorer(clone(estimator), VALUES)[0]() for estimator in ESTIMATORS]


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_estimator_gives_the_same(name, expected, tmp_path, nothing_computes):
    make, dim, has_labels, is_lazy = CONTAINERS[name]
    curves = make(tmp_path)
    for estimator, numbers in zip(ESTIMATORS, expected, strict=True):
        score, fitted = scorer(clone(estimator).set_params(dim=dim), curves)
        # To match an array of groups to its rows, a Dask DataFrame must count them.
        counts = name == "dask frame" and isinstance(fitted, rpd.GroupedDepth)
        with dask.config.set() if counts else nothing_computes():
            found = score()
        assert dask.is_dask_collection(found) == is_lazy, fitted
        found = found.compute() if is_lazy else found
        assert has_labels(found), fitted
        np.testing.assert_allclose(np.ravel(found), numbers, atol=1e-6, err_msg=repr(fitted))


@pytest.mark.parametrize("name", ["columns", "pandas by column", "polars", "dask frame", "cube"])
def test_every_function_gives_the_same(name, tmp_path):
    make, dim, has_labels, _ = CONTAINERS[name]
    curves = make(tmp_path)
    for function in (rpd.deepest, rpd.median, rpd.trimmed_mean):
        np.testing.assert_allclose(function(curves, FEW, dim=dim), function(VALUES, FEW), atol=1e-5)
    tests = [
        rpd.kruskal(each, CLASSES, FEW, method="chi2", dim=along).statistic
        for each, along in ((curves, dim), (VALUES, None))
    ]
    assert tests[0] == pytest.approx(tests[1])
    for reference in (None, curves):
        (found,) = dask.compute(rpd.depth(curves, reference, dim=dim, n_directions=40))
        assert has_labels(found)
        np.testing.assert_allclose(np.ravel(found), rpd.depth(VALUES, n_directions=40), atol=1e-6)


@pytest.mark.parametrize("kind", [lambda x: x, pa.table, lambda x: dd.from_pandas(x, 3)])
def test_a_column_of_labels_makes_groups(kind, scheduler, nothing_computes):
    table = kind(FRAME.assign(region=np.array(["north", "south"])[CLASSES]))
    model = rpd.OutlierDetector(FEW, by="region").fit(table)
    with nothing_computes():
        found = model.p_values(table)
    plainly = rpd.OutlierDetector(FEW).fit(VALUES, groups=CLASSES)
    np.testing.assert_allclose(np.asarray(found), plainly.p_values(VALUES, groups=CLASSES))
    assert list(model.feature_names_in_) == list(FRAME.columns)


def test_a_dask_frame_takes_its_depths_as_a_column():
    frame = dd.from_pandas(FRAME, 3)
    both = frame.assign(depth=clone(FEW).fit_score(frame)).compute()
    pd.testing.assert_series_equal(both.depth, clone(FEW).fit_score(FRAME), check_index_type=False)


def test_a_table_with_its_columns_in_another_order_is_refused():
    with pytest.raises(rpd.InputError, match="point 0 is at h11, not at h0"):
        clone(FEW).fit(FRAME).score_samples(pa.table(FRAME.iloc[:, ::-1]))


@pytest.mark.parametrize(
    ("column", "warning", "points"),
    [("class", "read as labels", T), ("birth", "read as points", T + 1)],
)
def test_a_doubtful_column_is_named(column, warning, points):
    with pytest.warns(rpd.InputWarning, match=f"{warning}.*'{column}'"):
        assert clone(FEW).fit(FRAME.assign(**{column: CLASSES})).n_features_in_ == points


def test_text_among_the_points_is_refused():
    with pytest.raises(rpd.InputError, match="do not hold numbers: 'h11'"):
        rpd.depth(FRAME.assign(h11="n/a"))


def test_scikit_fda_gives_its_grid_and_channels_and_gets_curves_back():
    skfda = pytest.importorskip("skfda")
    grid, both = np.arange(T) ** 2, np.stack([VALUES, walks(N, T, 1)], axis=2)
    sample = skfda.FDataGrid(both, grid)
    expected = clone(FEW).set_params(channel=2, grid=grid).fit_score(both)
    np.testing.assert_allclose(clone(FEW).fit_score(sample), expected)
    deepest = rpd.deepest(sample, FEW)
    np.testing.assert_array_equal(deepest.data_matrix[0], both[expected.argmax()])
    np.testing.assert_array_equal(deepest.grid_points[0], grid)
    with pytest.raises(rpd.InputError, match=r"FDataBasis.*to_grid"):
        rpd.depth(
            sample.coordinates[0].to_basis(skfda.representation.basis.MonomialBasis(n_basis=2))
        )


@pytest.mark.parametrize("function", [rpd.depth, rpd.ingest, rpd.open_curves])
@pytest.mark.parametrize(
    ("thing", "name"),
    [({"a": [1]}, "dict"), (3.5, "float"), (FRAME.groupby("h0"), None), (pa.array([1.0]), "Array")],
)
def test_anything_else_is_refused_by_its_type(function, thing, name):
    with pytest.raises(rpd.InputError, match=name or "DataFrameGroupBy"):
        function(thing)
