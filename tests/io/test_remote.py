"""S3 and HTTP, against servers on loopback."""

import contextlib
import functools
import threading
import zipfile
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from exports import OPTIONS
from runs import QUICK, QUICK_FLAGS, invoke, invoke_json, with_spike

import rpd_dask as rpd
from rpd_dask._io.sources import list_sources, resolve_inputs

SECRET = "dummy/Secret+Key"


@pytest.mark.slow
def test_the_pipeline_from_and_to_s3_shows_no_credentials(s3, bucket, tmp_path):
    first, later = with_spike(), with_spike(3, "2024-06-01")
    s3.pipe({f"{bucket}/in/a.csv": first.to_csv().encode(), f"{bucket}/later": later.to_parquet()})
    url = f"s3://dummy:{SECRET}@{bucket}"
    shown = invoke("run", f"{url}/in/*.csv", "-o", f"{url}/out", *QUICK_FLAGS).output
    shown += invoke("update", f"{url}/out", f"{url}/later", "--json").output
    shown += invoke("run", f"{url}/absent.csv", "-o", f"{url}/out", expect=3).output
    rpd.run(first, tmp_path, QUICK, **OPTIONS)
    rpd.update(tmp_path, later)
    xr.testing.assert_equal(
        xr.open_zarr(f"s3://{bucket}/out/scores.zarr"), xr.open_zarr(tmp_path / "scores.zarr")
    )
    files = s3.cat(s3.find(f"{bucket}/out"))
    assert not [name for name in files if ".work" in name]
    assert "Secret" not in shown
    assert not [name for name, content in files.items() if b"Secret" in content]


@pytest.mark.slow
def test_a_store_on_s3_is_replaced_whole(bucket):
    for points in (9, 4):
        model = rpd.ProjectionDepth(n_directions=20).fit(
            np.random.default_rng(0).random((9, points))
        )
        model.save(f"s3://{bucket}/model.zarr")
    np.testing.assert_array_equal(
        rpd.load_model(f"s3://{bucket}/model.zarr").directions_, model.directions_
    )
    assert invoke_json("info", f"s3://{bucket}/model.zarr")["kind"] == "model"


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *args):
        pass

    def copyfile(self, source, target):
        with contextlib.suppress(ConnectionError):  # Readers hang up after the first bytes.
            super().copyfile(source, target)


@pytest.fixture
def website(tmp_path):
    (tmp_path / "site").mkdir()
    handler = functools.partial(QuietHandler, directory=tmp_path / "site")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_signed_url_is_read_and_its_signature_hidden(website, tmp_path):
    with_spike().to_csv(tmp_path / "site/table.csv")
    for name, code in (("table", 0), ("absent", 3)):
        url = f"http://me:Secret-word@{website}/{name}.csv?signature=Secret-signature"
        assert (
            "Secret"
            not in invoke("run", url, "-o", tmp_path / "out", *QUICK_FLAGS, expect=code).output
        )
    assert "Secret" not in (tmp_path / "out/summary.json").read_text()


def test_the_bike_data_is_downloaded_once(website, tmp_path):
    table = pd.DataFrame({"dteday": "2011-01-01", "hr": range(24), "cnt": range(24)})
    with zipfile.ZipFile(tmp_path / "site/bikes.zip", "w") as archive:
        archive.writestr("hour.csv", table.to_csv())
    load = functools.partial(rpd.datasets.load_bike_sharing, cache_dir=tmp_path / "cache")
    np.testing.assert_array_equal(load(url=f"http://{website}/bikes.zip"), [range(24)])
    (tmp_path / "site/bikes.zip").unlink()
    assert load(url=f"http://{website}/bikes.zip").shape == (1, 24)
    with pytest.raises(OSError, match="pass its path"):
        load(url=f"http://{website}/absent.zip")
    with pytest.raises(rpd.InputError, match="did not give an archive"):
        load(url=f"http://{website}/")


@pytest.mark.slow
def test_npy_on_s3(s3, bucket, tmp_path):
    np.save(tmp_path / "x.npy", values := np.arange(40.0).reshape(10, 4))
    s3.put_file(tmp_path / "x.npy", f"{bucket}/x.npy")
    np.testing.assert_array_equal(rpd.open_curves(f"s3://{bucket}/x.npy")[3:], values[3:])


@pytest.mark.slow
def test_a_failed_listing_on_s3_is_no_empty_folder(s3, bucket, monkeypatch):
    s3.pipe({f"{bucket}/in/{name}/a.csv": name.encode() for name in ("m1", "m2", "_temporary")})
    urls = [f"s3://{bucket}/{rest}" for rest in ("in", "*/*/*.csv", "in/**/a.csv", "in/m?")]
    for url in urls:
        found = [each.source.url for each in resolve_inputs(url)]
        assert found == [f"s3://{bucket}/in/{name}/a.csv" for name in ("m1", "m2")]
    listing = type(s3)._lsdir

    async def failing(self, path, *arguments, **options):
        if path.rstrip("/").endswith("m2"):
            raise OSError("Internal error")
        return await listing(self, path, *arguments, **options)

    monkeypatch.setattr(type(s3), "_lsdir", failing)
    for url in urls:
        with pytest.raises(OSError, match="Internal error"):
            list_sources(url, allow_empty=True)


def test_a_store_on_a_host_that_lists_files_is_checked(website, tmp_path):
    rpd.ingest(with_spike(3), tmp_path / "site/c.zarr", **OPTIONS)
    invoke("info", f"http://{website}/c.zarr")
    (tmp_path / "site/c.zarr/value/c/0/0").unlink()
    assert "value/c/0/0" in invoke("info", f"http://{website}/c.zarr", expect=4).stderr
