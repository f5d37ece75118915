"""Whatever keys and variables the latest archive holds, a model saved today holds too."""

import shutil
from pathlib import Path

import xarray as xr

import rpd_dask as rpd
from rpd_dask._io.store.format import FORMAT_VERSION


def test_saving_an_archived_model_again_gives_the_same_store(tmp_path):
    archive = Path(__file__).parents[1] / f"formats/v{FORMAT_VERSION}.tar.gz"
    shutil.unpack_archive(archive, tmp_path, filter="data")
    stores = [file.parent for file in tmp_path.glob("*/zarr.json")] + [tmp_path / "run/model.zarr"]
    stores.remove(tmp_path / "register.zarr")  # It holds curves.
    assert len(stores) > 10
    for store in stores:
        rpd.load_model(store).save(tmp_path / "again")
        old, new = xr.open_zarr(store), xr.open_zarr(tmp_path / "again")
        assert new.attrs["model"] == old.attrs["model"], store.name
        xr.testing.assert_equal(new, old)
