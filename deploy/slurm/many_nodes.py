"""A run on workers that dask-jobqueue starts as Slurm jobs. Needs the extra ``slurm``.

    python deploy/slurm/many_nodes.py curves.zarr results --jobs 10 --interface ib0

The input and the output must be on a file system that the nodes share.
"""

import argparse
import json
from contextlib import suppress
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Client

import rpd_dask as rpd


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("curves")
    parser.add_argument("output")
    parser.add_argument("--interface", required=True, help="the network that the nodes share")
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--cores", type=int, default=16, help="of each job")
    parser.add_argument("--memory", default="32GB", help="of each job")
    parser.add_argument("--walltime", default="02:00:00")
    parser.add_argument("--patience", default="10min", help="how long to wait for the other jobs")
    options = parser.parse_args()
    processes = max(1, options.cores // 4)
    cluster = SLURMCluster(
        cores=options.cores,
        processes=processes,
        memory=options.memory,
        walltime=options.walltime,
        interface=options.interface,
        # Other users reach this network too, so use TLS, with keys made for this run.
        security=True,
        protocol="tls://",
        shared_temp_directory=str(Path.cwd()),
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
        job_script_prologue=["export RPD_DASK_JIT_CACHE=0"],
    )
    with cluster, Client(cluster) as client:
        cluster.scale(jobs=options.jobs)
        # A shuffle uses only the workers that are there when it starts.
        client.wait_for_workers(1)
        with suppress(TimeoutError):
            client.wait_for_workers(options.jobs * processes, timeout=options.patience)
        print(json.dumps(rpd.run(options.curves, options.output), indent=2))


if __name__ == "__main__":
    main()
