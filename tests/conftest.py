import gc
import os
import shutil
import uuid
from collections import Counter
from pathlib import Path

import dask
import fsspec
import pytest
import zarr
import zarr.core.codec_pipeline
from distributed import Client, LocalCluster
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

TRACED_CASES = 1
ON_NEWEST = ("tests/io/", "tests/pipeline/", "tests/base/test_formats.py")
ON_BOTH = ("tests/io/test_stores.py", "tests/io/test_append.py", "tests/base/test_formats.py")
# Idle clusters, spinning BLAS threads and fresh memory maps would cost a third of the time.
THRIFT = {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "2s",
    "DASK_DISTRIBUTED__ADMIN__TICK__LIMIT": "60s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "5s",
    "DASK_DISTRIBUTED__WORKER__MEMORY__MONITOR_INTERVAL": "2s",
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**28),
}


def pytest_configure(config):
    """It reaches the processes that start from here on, such as pytest-xdist's."""
    os.environ.update(THRIFT | dict(os.environ))
    gc.set_threshold(100_000)


def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.nodeid.startswith(ON_NEWEST):
            item.add_marker("newest")
        if item.nodeid.startswith(ON_BOTH) and not item.get_closest_marker("slow"):
            item.add_marker("both_pythons")
    # Tracing doubles a test's time, so coverage counts only the first case of the quick ones.
    cases = Counter()
    for item in items if config.getoption("cov_source", None) else ():
        cases[name := item.nodeid.partition("[")[0]] += 1
        if cases[name] > TRACED_CASES or item.get_closest_marker("slow"):
            item.add_marker("no_cover")


@pytest.fixture(scope="session")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options["scheduler_kwargs"] = {"dashboard": False}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(params=["threads", pytest.param("distributed", marks=pytest.mark.slow)])
def scheduler(request):
    chosen = request.getfixturevalue("cluster") if request.param == "distributed" else "threads"
    with dask.config.set(scheduler=chosen):
        yield


@pytest.fixture(params=["BatchedCodecPipeline", "FusedCodecPipeline"])
def codec_pipeline(request):
    """Each of Zarr's ways to read and write chunks."""
    if not hasattr(zarr.core.codec_pipeline, request.param):
        pytest.skip(f"zarr {zarr.__version__} has no {request.param}")
    with zarr.config.set({"codec_pipeline.path": f"zarr.core.codec_pipeline.{request.param}"}):
        yield


@pytest.fixture
def small_budget():
    """Too little memory for the test's curves, which forces the reduction across chunks."""
    with dask.config.set({"rpd.memory-budget": "64kB"}):
        yield


@pytest.fixture
def no_scratch(tmp_path):
    """No disk for packed curves, which sends those beyond the budget to the reduction."""
    with dask.config.set({"temporary-directory": str(tmp_path / "missing")}):
        yield


@pytest.fixture
def nothing_computes():
    def refuse(*args, **kwargs):
        raise AssertionError("Something was computed eagerly.")

    return lambda: dask.config.set(scheduler=refuse)


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("RPD_DASK_TEST_DATA")
    if not folder:
        pytest.skip("RPD_DASK_TEST_DATA does not name a folder of real data")
    return Path(folder).resolve()


@pytest.fixture(scope="module")
def s3():
    from moto.server import ThreadedMotoServer  # Slow to import.

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ENDPOINT_URL", endpoint)
        patch.setenv("AWS_ACCESS_KEY_ID", "dummy")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "dummy")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint})
        yield fsspec.filesystem("s3", use_listings_cache=False)
    server.stop()


@pytest.fixture
def bucket(s3):
    name = f"bucket-{uuid.uuid4().hex}"
    s3.mkdir(name)
    return name


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not on the PATH")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=quiet)
