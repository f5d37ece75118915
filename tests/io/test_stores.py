import asyncio
import json

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from samples import walks
from zarr.abc.store import RangeByteRequest
from zarr.buffer import default_buffer_prototype
from zarr.storage import LocalStore

import rpd_dask as rpd
from rpd_dask._io.store.format import CheckedStore

CURVES = walks(40, 6)


def users_dataset():
    coords = {"station": [f"{i:03d}" for i in range(40)], "hour": np.arange(6) * 4}
    return xr.Dataset({"load": (("station", "hour"), CURVES)}, coords)


@pytest.mark.parametrize(
    "write",
    [
        lambda data, path: data.to_zarr(path, zarr_format=2),
        lambda data, path: data.chunk(station=3, hour=4).to_zarr(path, consolidated=False),
        lambda data, path: data.to_netcdf(path, engine="h5netcdf"),
        lambda data, path: data.to_netcdf(path, engine="scipy"),
        lambda data, path: data.transpose().rename(hour="t").to_netcdf(path, engine="h5netcdf"),
    ],
)
def test_a_users_file_opens_lazily_with_its_labels(write, tmp_path, scheduler):
    with dask.config.set(scheduler="threads"):
        write(users_dataset(), tmp_path / "data")
    curves = rpd.open_curves(tmp_path / "data")
    assert curves.dims == ("curve", "t")
    assert curves.chunks
    np.testing.assert_array_equal(curves, CURVES)
    assert (curves.station[7], curves.t[1]) == ("007", 4)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: np.save(path, CURVES),
        lambda path: np.save(path, np.asfortranarray(CURVES).astype(">f8")),
        lambda path: zarr.save_array(path, CURVES),
        lambda path: zarr.save_group(path, spectra=CURVES),
    ],
)
def test_plain_arrays_open(write, tmp_path):
    write(tmp_path / "data.npy")
    np.testing.assert_array_equal(rpd.open_curves(tmp_path / "data.npy"), CURVES)


def test_missing_and_ambiguous_names(tmp_path):
    data = users_dataset()
    data.assign(price=data["load"] * 2).transpose().to_zarr(tmp_path, zarr_format=2)
    with pytest.raises(rpd.InputError, match=r"Several variables .*'price'"):
        rpd.open_curves(tmp_path)
    with pytest.raises(rpd.InputError, match="Did you mean 'load'"):
        rpd.open_curves(tmp_path, variable="laod")
    with pytest.raises(rpd.InputError, match="ambiguous"):
        rpd.open_curves(tmp_path, variable="load")
    np.testing.assert_array_equal(rpd.open_curves(tmp_path, variable="load", along="hour"), CURVES)
    with pytest.raises(FileNotFoundError, match="absent"):
        rpd.open_curves(tmp_path / "absent")


def test_a_truncated_npy_is_refused(tmp_path):
    np.save(path := tmp_path / "data.npy", CURVES)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(rpd.InputError, match="cut short"):
        rpd.open_curves(path)


@pytest.fixture
def saved(tmp_path):
    rpd.ProjectionDepth(n_directions=50).fit(CURVES).save(tmp_path / "model.zarr")
    return tmp_path / "model.zarr"


@pytest.mark.parametrize(
    "columns", [range(6), list("abcdef"), pd.date_range("2020", periods=6), [0, 1, 2, 4, 8, 16.5]]
)
def test_a_model_comes_back_whole(columns, saved):
    curves = pd.DataFrame(CURVES + 1e9, columns=columns)
    model = rpd.ProjectionDepth(u=0.2, n_directions=70, random_state=5).fit(curves)
    model.save(saved)
    loaded = rpd.load_model(saved)
    assert loaded.get_params() == model.get_params()
    for name in ("directions_", "medians_", "mads_", "beta_", "weights_", "n_curves_"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(model, name))
    pd.testing.assert_series_equal(loaded.score_samples(curves), model.score_samples(curves))
    np.testing.assert_array_equal(xr.open_zarr(saved).directions, model.directions_)
    assert [path.name for path in saved.parent.iterdir()] == ["model.zarr"]


def edit_attributes(store, change):
    root = json.loads((store / "zarr.json").read_text())
    change(root["attributes"])
    (store / "zarr.json").write_text(json.dumps(root))


def test_a_newer_format_is_neither_read_nor_overwritten(saved):
    model = rpd.load_model(saved)
    edit_attributes(saved, lambda attrs: attrs.update(rpd_dask_format=99))
    with pytest.raises(rpd.StoreError, match=r"version 99.*Upgrade"):
        rpd.load_model(saved)
    with pytest.raises(rpd.StoreError, match="something else"):
        model.save(saved)


@pytest.mark.parametrize("name", ["os.system", "open_curves", "__builtins__"])
def test_a_model_can_name_only_our_estimators(name, saved):
    edit_attributes(saved, lambda attrs: attrs["model"].update({"class": name}))
    with pytest.raises(rpd.StoreError, match="damaged"):
        rpd.load_model(saved)


def test_an_output_that_holds_something_else_is_left_alone(saved, tmp_path):
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis/chapter.tex").write_text("years of work")
    for taken in ("thesis", "thesis/chapter.tex"):
        with pytest.raises(rpd.StoreError, match="something else"):
            rpd.load_model(saved).save(tmp_path / taken)
    assert (tmp_path / "thesis/chapter.tex").read_text() == "years of work"


@pytest.mark.parametrize("damage", ["missing", "corrupt"])
def test_a_damaged_chunk_is_named(damage, saved, codec_pipeline):
    chunk = saved / "mads/c/0"
    chunk.unlink() if damage == "missing" else chunk.write_bytes(chunk.read_bytes()[::-1])
    with pytest.raises(rpd.StoreError, match=f"mads/c/0 of .*model.zarr is {damage}"):
        rpd.load_model(saved)


def test_a_part_of_a_chunk_is_read_from_the_base_and_checked_whole(saved, tmp_path):
    (tmp_path / "patch").mkdir()
    store = CheckedStore(LocalStore(tmp_path / "patch"), "model", LocalStore(saved))
    chunk, wanted = saved / "mads/c/0", [("mads/c/0", RangeByteRequest(2, 9))]
    (part,) = asyncio.run(store.get_partial_values(default_buffer_prototype(), wanted))
    assert part.to_bytes() == chunk.read_bytes()[2:9]
    assert asyncio.run(store.exists("mads/c/0"))
    chunk.write_bytes(chunk.read_bytes()[:-1])
    with pytest.raises(rpd.StoreError, match="corrupt"):
        asyncio.run(store.get_partial_values(default_buffer_prototype(), wanted))
