"""A cluster whose workers come late, or that goes away."""

import importlib
import shutil
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import dask
import dask.array as da
import pytest
from distributed import Client, LocalCluster

import rpd_dask as rpd
from rpd_dask import _version
from rpd_dask._cli.exit_codes import exit_code_and_message
from rpd_dask._dask.execution import compute, compute_streaming, progress_callback
from rpd_dask._pipeline.cluster import remote

pytestmark = pytest.mark.slow


@pytest.fixture
def empty_cluster(monkeypatch):
    monkeypatch.setattr(remote, "_POLL_SECONDS", 0.05)
    monkeypatch.setattr(remote, "_PATIENCE_SECONDS", 0.1)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
        LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **loopback) as cluster,
    ):
        yield cluster


def waiting_job(cluster, then):
    """A job that has said that it waits for workers, and what it gives after ``then``."""
    said, started = [], threading.Event()

    def job():
        with remote.connect_to_scheduler(cluster.scheduler_address, said.append):
            started.set()
            return compute("Adding", dask.delayed(sum)([1, 2]))

    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(job)
        assert started.wait(30)
        while not (said and cluster.scheduler.tasks):
            assert not result.done()
            threading.Event().wait(0.02)
        assert "has no workers" in said[0]
        then()
        return result.result(60)


def test_it_says_that_it_waits_and_goes_on_when_a_worker_comes(empty_cluster):
    assert waiting_job(empty_cluster, lambda: empty_cluster.scale(1)) == (3,)
    assert not [name for name in empty_cluster.scheduler.worker_plugins if "rpd" in name]


def test_a_late_worker_with_other_code_is_named(empty_cluster, monkeypatch):
    def upgrade():
        monkeypatch.setattr(_version, "CODE", "0123456789ab")
        empty_cluster.scale(1)

    with pytest.raises(rpd.ClusterError, match=r"Worker .* other code .*0123456789ab"):
        waiting_job(empty_cluster, upgrade)


def test_a_lost_scheduler(empty_cluster):
    with pytest.raises(rpd.ClusterError, match="was lost"):
        waiting_job(empty_cluster, empty_cluster.close)


class Unloadable:
    def __reduce__(self):
        return importlib.import_module, ("only_on_the_client",)


def test_a_graph_that_the_scheduler_refuses_ends_the_progress_too(empty_cluster):
    with Client(empty_cluster), progress_callback(print), pytest.raises(RuntimeError) as caught:
        compute("Adding", dask.delayed(id)(Unloadable()))
    code, message = exit_code_and_message(caught.value)
    assert (code, "only_on_the_client" in message) == (6, True)


def test_progress_counts_the_tasks_of_a_cluster(empty_cluster):
    seen = []

    def note(stage, done, total):
        seen.append((done, total))
        if total > 1:
            threading.Thread(target=empty_cluster.scale, args=(1,)).start()

    with Client(empty_cluster), progress_callback(note):
        assert compute("Adding", dask.delayed(sum)([dask.delayed(abs)(-k) for k in (1, 2)])) == (3,)
    assert (sorted(seen), seen[-1]) == (seen, (3, 3))
    assert (0, 3) in seen


def test_a_cancellation_is_no_result(empty_cluster):
    received = []
    with (
        Client(empty_cluster) as client,
        progress_callback(lambda *_: client.restart(wait_for_workers=False)),
        pytest.raises(CancelledError),
    ):
        compute_streaming("Adding", [dask.delayed(abs)(-1)], lambda *each: received.append(each))
    assert not received


def test_a_shuffle_whose_scratch_folder_is_gone_is_trouble_with_the_cluster(empty_cluster):
    empty_cluster.scale(1)
    with Client(empty_cluster) as client:
        client.wait_for_workers(1)
        client.run(lambda dask_worker: shutil.rmtree(dask_worker.local_directory))
        with pytest.raises((RuntimeError, OSError)) as caught:
            da.ones((4, 4), chunks=(1, -1)).rechunk((-1, 1), method="p2p").compute()
    assert exit_code_and_message(caught.value)[0] == 6
