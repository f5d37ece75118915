"""The command against ``dask scheduler`` and ``dask worker`` as separate processes."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
import xarray as xr
from distributed import Security
from runs import command, invoke
from samples import walks

import rpd_dask as rpd
from rpd_dask._pipeline.cluster import remote


def tls_settings(folder):
    keys = Security.temporary()
    (folder / "cert.pem").write_text(keys.tls_client_cert)
    (folder / "key.pem").write_text(keys.tls_client_key)
    prefix = "DASK_DISTRIBUTED__COMM__"
    settings = {
        f"{prefix}REQUIRE_ENCRYPTION": "True",
        f"{prefix}TLS__CA_FILE": str(folder / "cert.pem"),
    }
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        for part in ("cert", "key"):
            settings[f"{prefix}TLS__{role}__{part.upper()}"] = str(folder / f"{part}.pem")
    return settings


@contextmanager
def separate_cluster(folder, protocol, env):
    loopback = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--protocol", protocol]
    file = folder / "scheduler.json"
    with ExitStack() as stack:
        for role in (["scheduler", "--port", "0"], ["worker", "--nthreads", "1", "--no-nanny"]):
            line = [sys.executable, "-m", "dask", *role, *loopback, "--scheduler-file", file]
            process = stack.enter_context(subprocess.Popen(line, env=env, cwd=folder))
            stack.callback(process.kill)
        for _ in range(600):
            if file.exists() and file.read_text().endswith("}"):
                break
            time.sleep(0.1)
        yield json.loads(file.read_text())["address"]


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["tcp", "tls"])
def test_a_run_on_separate_processes(protocol, tmp_path):
    np.save(tmp_path / "curves.npy", walks(500))
    (tmp_path / "elsewhere").mkdir()
    env = os.environ | (tls_settings(tmp_path) if protocol == "tls" else {})
    with separate_cluster(tmp_path / "elsewhere", protocol, env) as address:
        assert address.startswith(f"{protocol}://127.0.0.1:")
        result = command(
            "run", "curves.npy", "-o", "out", "--scheduler", address, env=env, cwd=tmp_path
        )
        assert result.returncode == 0, result.stderr
        if protocol == "tls":
            assert (
                "tls"
                in invoke("demo", "-o", tmp_path / "no", "--scheduler", address, expect=6).stderr
            )
    np.testing.assert_array_equal(
        xr.open_zarr(tmp_path / "out/scores.zarr").depth, rpd.depth(walks(500))
    )


CLOSED_AMID_PROGRESS = """
import dask
from distributed import wait
from rpd_dask._dask import execution
from rpd_dask._pipeline.cluster.start import Preloads, open_cluster

execution._PROGRESS_INTERVAL = "1 minute"
cluster = open_cluster(workers=1, warn=print, imports=Preloads("dask", ()))
with cluster, execution.progress_callback(print):
    wait(done := dask.delayed(abs)(-1).persist())
    execution.compute("Last stage", done)
"""


FREED_GAPS = """
import time
import numpy as np
import psutil
from distributed import get_client
from rpd_dask._pipeline.cluster.start import Preloads, open_cluster

def fragment(dask_worker):
    dask_worker.held = [np.ones(2**16) for _ in range(400)][-1]  # The last pins the heap's top.

def size():
    return psutil.Process().memory_info().rss

with open_cluster(workers=1, warn=print, imports=Preloads("dask", ())):
    (before,) = get_client().run(size).values()
    get_client().run(fragment)
    while max(get_client().run(size).values()) > before + 50e6:
        time.sleep(0.1)
"""


@pytest.mark.slow
def test_a_started_worker_gives_back_the_gaps_in_its_heap():
    subprocess.run([sys.executable, "-c", FREED_GAPS], check=True, timeout=120)


@pytest.mark.slow
def test_a_cluster_closes_quietly_just_after_a_stage():
    line = [sys.executable, "-c", CLOSED_AMID_PROGRESS]
    result = subprocess.run(line, capture_output=True, text=True, check=True)
    assert "Last stage" in result.stdout
    assert not result.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("version", "message"), [("0.0.1", r"has rpd-dask 0\.0\.1"), (None, "lacks rpd-dask")]
)
def test_a_worker_with_other_software_is_named(version, message, cluster):
    def pretend(version):
        from importlib import metadata

        def lookup(name, honest=metadata.version):
            if name == "rpd-dask" and version is None:
                raise metadata.PackageNotFoundError(name)
            return version if name == "rpd-dask" else honest(name)

        metadata.version, metadata.honest_version = lookup, metadata.version

    def restore():
        from importlib import metadata

        metadata.version = metadata.honest_version

    cluster.run(pretend, version)
    try:
        with pytest.raises(OSError, match=f"Worker tcp://127.0.0.1.* {message}"):
            remote._same_software(cluster).__enter__()
    finally:
        cluster.run(restore)
