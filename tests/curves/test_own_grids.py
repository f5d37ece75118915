"""Curves that were each observed at positions of their own."""

import numpy as np
import pandas as pd
import pytest
from runs import invoke_json

import rpd_dask as rpd

COLUMNS = {"id": "child", "argument": "age", "value": "height"}


def visits(n=40, seed=0):
    rng = np.random.default_rng(seed)
    ages = [
        np.sort(np.r_[0, 18, rng.uniform(0, 18, k)] + rng.random(k + 2))
        for k in rng.integers(8, 14, n)
    ]
    return [(age, 50 + 30 * np.sqrt(age) + rng.normal(size=len(age))) for age in ages]


def table(pairs):
    parts = [
        pd.DataFrame({"child": f"c{i}", "age": x, "height": y}) for i, (x, y) in enumerate(pairs)
    ]
    return pd.concat(parts, ignore_index=True)


def by_interpolation(pairs, grid):
    return np.array([np.interp(grid, x, y, np.nan, np.nan) for x, y in pairs])


def test_a_table_and_lists_are_interpolated_within_what_all_cover(tmp_path):
    pairs = visits()
    table(pairs).sample(frac=1, random_state=0).to_csv(tmp_path / "growth.csv", index=False)
    curves = rpd.ingest(tmp_path / "growth.csv", **COLUMNS).set_xindex("id")
    curves, grid = curves.sel(id=[f"c{i}" for i in range(40)]), curves.t.data
    assert grid[[0, -1]] == pytest.approx(
        [max(x[0] for x, _ in pairs), min(x[-1] for x, _ in pairs)]
    )
    np.testing.assert_allclose(curves, by_interpolation(pairs, grid))
    for lists in (pairs, [pd.Series(y, x) for x, y in pairs]):
        np.testing.assert_allclose(rpd.depth(lists), rpd.depth(curves), atol=1e-6)


def test_a_short_curve_is_not_extended_and_does_not_shorten_the_rest(tmp_path):
    pairs = visits()
    pairs[3] = (np.array([0.0, 5, 12.5]), np.array([50.0, 110, 150]))
    with pytest.warns(rpd.InputWarning, match="do not cover it.*: 1"):
        curves = rpd.ingest(table(pairs), **COLUMNS)
    assert curves.t[-1] >= 18
    np.testing.assert_allclose(curves, by_interpolation(pairs, curves.t))
    assert np.isnan(rpd.depth(pairs, missing="omit")).nonzero()[0].tolist() == [3]


def test_a_shared_grid_is_kept_exactly_and_repeats_are_averaged():
    rows = table([(np.array([1, 2, 4, 8.0]), np.arange(4.0) * k) for k in range(5)])
    with pytest.warns(rpd.InputWarning, match="averaged: 1"):
        curves = rpd.ingest(pd.concat([rows, rows[-1:].assign(height=14.0)]), **COLUMNS)
    assert curves.t.data.tolist() == [1, 2, 4, 8]
    assert curves.data[-1].tolist() == [0, 4, 8, 13]


def test_new_curves_go_onto_the_fitted_grid(tmp_path):
    old, new = visits(), [(np.arange(20.0), 7.0 * np.arange(20)), (np.arange(20.0), np.ones(20))]
    rows = table(old + new).assign(sex=lambda t: t.child.str[-1].astype(int) % 2)
    rows[:-40].to_csv(tmp_path / "old.csv", index=False)
    flags = [f"--{key}={column}" for key, column in COLUMNS.items()]
    summary = invoke_json("run", tmp_path / "old.csv", "-o", tmp_path / "run", *flags, "--by=sex")
    assert (summary["n_curves"], summary["groups"]) == (40, 2)
    assert rpd.update(tmp_path / "run", rows[-40:])["update"]["outliers"] == 2
    curves = rpd.open_curves(tmp_path / "run/curves.zarr")
    np.testing.assert_allclose(curves, by_interpolation(old + new, curves.t))
    model = rpd.ProjectionDepth().fit(old)
    np.testing.assert_allclose(model.score_samples(new), model.score_samples(curves[-2:]))


def test_curves_without_positions_are_stretched_with_a_warning():
    lines = [np.linspace(k, k * k, 5 + k % 3) for k in range(9)]
    with pytest.warns(rpd.InputWarning, match="from 5 to 7 points"):
        mean = rpd.trimmed_mean(lines, rpd.IntegratedDepth(), trim=0)
    np.testing.assert_allclose(mean, np.mean([np.linspace(k, k * k, 6) for k in range(9)], axis=0))


@pytest.mark.parametrize("key", [lambda row: row // 10, lambda row: row % 6])
def test_row_numbers_are_not_positions(key):
    pieces = [piece for _, piece in pd.Series(np.sin(np.arange(60.0) ** 2)).groupby(key)]
    np.testing.assert_array_equal(rpd.depth(pieces), rpd.depth(np.array(pieces)))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"id": None}, "needs --id"), ({"time": "age"}, "only one"), ({"step": "1h"}, "--step")],
)
def test_options_that_do_not_go_with_it(options, message):
    with pytest.raises(rpd.InputError, match=message):
        rpd.ingest(table(visits()), **COLUMNS | options)


def test_curves_with_nothing_in_common_are_refused():
    with pytest.raises(rpd.InputError, match="different ranges"):
        rpd.depth([(10.0 * k + np.arange(5 + k), np.arange(5.0 + k)) for k in range(9)])


def test_pairs_as_lists_are_read_if_that_is_beyond_doubt():
    pairs = visits()
    as_lists = [[x.tolist(), y.tolist()] for x, y in pairs]
    np.testing.assert_array_equal(rpd.depth(as_lists), rpd.depth(pairs))
    with pytest.warns(rpd.InputWarning, match="as a tuple"):
        rpd.depth([[x[:9], y[:9]] for x, y in as_lists])
    with pytest.raises(rpd.InputError, match="as a tuple"):
        rpd.depth([np.column_stack(pair) for pair in pairs])


def test_a_long_table_is_not_silently_scored_by_row():
    rows = table(visits())
    with pytest.raises(rpd.InputError, match=r"rpd\.ingest"):
        rpd.depth(rows)
    with pytest.warns(rpd.InputWarning, match="looks long"):
        rpd.depth(rows.assign(child=rows.child.str[1:].astype(int)))


def test_a_total_is_no_curve_and_part_of_a_curve_is_no_update(tmp_path):
    rows, store = table(visits()), tmp_path / "curves.zarr"
    total = pd.DataFrame({"child": ["Total"], "height": rows.height.sum()})
    before = rpd.ingest(pd.concat([rows, total]), store, **COLUMNS).load()
    assert len(before) == 40
    with pytest.raises(rpd.InputError, match="'c0' cover less"):
        rpd.ingest(rows[2:5], store, append=True)
    np.testing.assert_array_equal(rpd.open_curves(store), before)
