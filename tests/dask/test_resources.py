import threading

import dask
from distributed import Client, Scheduler, SpecCluster, Worker

from rpd_dask._dask.resources import local_threads


def test_a_task_on_a_named_worker_starts_no_threads():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    workers = {"node-1": {"cls": Worker, "options": loopback}}
    with (
        dask.config.set(num_workers=4),
        SpecCluster(workers, {"cls": Scheduler, "options": loopback}) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        assert client.submit(local_threads).result() == 1


def test_a_thread_that_is_only_named_like_a_workers_may_start_them():
    found = []
    thread = threading.Thread(target=lambda: found.append(local_threads()), name="Dask-Default")
    with dask.config.set(num_workers=4):
        thread.start()
        thread.join()
    assert found == [4]
