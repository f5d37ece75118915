import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fleets import BY_ID, READING, listed, nights
from runs import invoke, snapshot

import rpd_dask as rpd
from rpd_dask._curves.ids_and_dates import id_keys

SECRET = "Elm-Street-13"
IDS = ["A", SECRET, "C"]


def traces(folder):
    """Where the id, or the number that stands for it, can be read."""
    found = [name for name, content in snapshot(folder).items() if SECRET.encode() in content]
    (key,) = id_keys(np.array([SECRET], object))
    for root in folder.glob("**/zarr.json"):
        if root.parent.name in ("curves.zarr", "model.zarr", "scores.zarr", "dropped"):
            for name, variable in xr.open_zarr(root.parent).variables.items():
                if {SECRET, key} & set(variable.to_numpy().ravel().tolist()):
                    found.append(name)
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {**BY_ID, "by": ["id", "daytype"], "missing": "drop"},
        {"detector": "multiview"},
        {"detector": "multiview", "by": "id"},
        {"detector": "boxplot", "by": "id", "cumulative": True},
    ],
)
def test_no_trace_stays_and_the_rest_goes_on(options, tmp_path):
    table, run = nights(range(21), IDS, spikes=[(SECRET, 19)]), tmp_path / "run"
    if options.get("cumulative"):
        table["kwh"] = table.groupby("meter").kwh.cumsum()
    table[:-24].drop(index=1).to_csv(old := tmp_path / f"with {SECRET}.csv")
    rpd.run(old, run, **READING, **options)
    before = xr.open_zarr(run / "scores.zarr").compute()
    assert len(traces(run)) > 3
    assert "Did you mean 'Elm" in invoke("forget", run, "--id", "Elm-Street", expect=3).stderr
    assert ("pools ids" in invoke("forget", run, "--id", SECRET).stderr) == ("by" not in options)
    assert traces(run) == []
    others = before.isel(curve=before.id != SECRET)
    xr.testing.assert_equal(xr.open_zarr(run / "scores.zarr"), others)
    curves = rpd.open_curves(run / "curves.zarr")
    xr.testing.assert_equal(rpd.load_model(run / "model.zarr").score_samples(curves), others.depth)
    found = rpd.update(run, [old, table[-24:].query("meter != @SECRET")])
    assert (found["n_curves"], found["alert_counts"]["silent"], traces(run)) == (42, 0, [])
    invoke("info", run)


def test_with_a_refit_it_is_as_if_the_meter_had_never_been(tmp_path):
    table, options = nights(range(9), IDS), {"n_directions": 50, **READING}
    rpd.run(table, tmp_path / "a", **options)
    rpd.run(table[table.meter == "C"], tmp_path / "b", **options)
    with pytest.raises(rpd.InputError, match="leave no curves"):
        rpd.forget(tmp_path / "a", IDS)
    assert rpd.forget(tmp_path / "a", IDS[:2], refit=True)["forgotten"]["curves"] == 18
    for name in ("model.zarr", "scores.zarr"):
        xr.testing.assert_equal(*(xr.open_zarr(tmp_path / run / name) for run in "ab"))


@pytest.mark.parametrize("keeps_attributes", [True, False])
def test_a_store_of_filtered_curves_takes_the_nightly_table(keeps_attributes, tmp_path):
    table = nights(range(12))
    curves = rpd.ingest(table[: -24 - 6], agg="sum", **READING)
    kept = curves[curves.id != "A"]
    rpd.ingest(kept if keeps_attributes else kept.drop_attrs(), tmp_path / "kept.zarr")
    rpd.run(tmp_path / "kept.zarr", tmp_path / "run", **BY_ID)
    table = table[table.meter != "A"]
    columns = {} if keeps_attributes else {key: READING[key] for key in ("time", "id", "value")}
    rpd.update(tmp_path / "run", table[-32:-16], **columns)
    found = rpd.update(
        tmp_path / "run", table[-16:-8:2].pipe(lambda b: pd.concat([b, table[-8::2]]))
    )
    assert ("C", 11, "silent") in listed(found)
    fresh = rpd.ingest(table, **READING)[:-1]
    np.testing.assert_array_equal(rpd.open_curves(tmp_path / "run/curves.zarr"), fresh)
