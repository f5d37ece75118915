import threading

import dask
from distributed import Client, LocalCluster

from rpd_dask._chunked.resources import local_threads


def test_a_task_on_any_worker_starts_no_threads_whatever_the_names():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set(num_workers=4),
        LocalCluster(n_workers=0, processes=False, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.worker_spec["node-1"] = cluster.new_spec
        cluster.sync(cluster._correct_state)
        assert client.submit(local_threads).result() == 1
        found = []
        bystander = threading.Thread(target=lambda: found.append(local_threads()), name="Dask-x")
        bystander.start()
        bystander.join()
    assert found == [4]
