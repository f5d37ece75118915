"""A cluster that loses and gains workers gives the results of a quiet run."""

import os
import signal

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster, SchedulerPlugin
from hourly_fleet import TABLE, as_table, loads
from samples import walks

import rpd_dask as rpd
from rpd_dask._dask.execution import progress_callback

# Set this to kill a worker in every stage, which takes some minutes.
EVERY_STAGE = bool(os.environ.get("RPD_DASK_TEST_EVERY_STAGE"))
FEW_STAGES = {"Reading tables", "rechunk-transfer", "Weighing views", "Finding incidents"}
OPTIONS = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}


class Saboteur(SchedulerPlugin):
    """Kills a worker that has just ended a task: once in each stage, and once in a P2P shuffle."""

    def __init__(self, cluster, stages=FEW_STAGES):
        self.stages = stages
        self.cluster, self.stage, self.killed, self.scaled = cluster, None, set(), []

    def follow(self, stage, done, total):
        if stage != self.stage and stage in ("Scoring", "Writing scores"):
            self.cluster.scale(1 if stage == "Scoring" else 3)
            self.scaled.append(stage)
        self.stage = stage

    def transition(self, key, start, finish, *args, worker=None, **kwargs):
        stage = "rechunk-transfer" if "rechunk-transfer" in str(key) else self.stage
        if (
            finish == "memory"
            and stage not in self.killed
            and (EVERY_STAGE or stage in self.stages)
        ):
            for nanny in list(self.cluster.workers.values()):
                if nanny.worker_address == worker and nanny.pid:
                    self.killed.add(stage)
                    os.kill(nanny.pid, signal.SIGKILL)


def call(command, folder, inputs):
    if command == "monitor":
        return rpd.monitor(folder, inputs, **TABLE)
    return rpd.run(inputs, folder, n_directions=1100, n_pilot=100, **TABLE)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["monitor", "run"] if EVERY_STAGE else ["monitor"])
def test_workers_that_die_leave_and_join_change_no_result(command, tmp_path):
    values = loads(meters=40, days=100)
    values[3, 70:], values[5, 60:] = 0, values[5, 60:] / 2
    (inputs := tmp_path / "in").mkdir()
    for first in range(0, 100, 25):
        as_table(values, first, first + 25).to_csv(inputs / f"{first}.csv", index=False)
    call(command, tmp_path / "quiet", inputs)
    with (
        dask.config.set({"rpd.memory-budget": "600kB"}),
        LocalCluster(n_workers=2, scheduler_kwargs={"dashboard": False}, **OPTIONS) as cluster,
        Client(cluster),
    ):
        cluster.scheduler.add_plugin(saboteur := Saboteur(cluster))
        with progress_callback(saboteur.follow):
            call(command, tmp_path / "shaken", inputs)
    print("Killed in:", saboteur.killed)
    assert saboteur.killed >= (FEW_STAGES if command == "monitor" else {"Fitting"})
    assert len(saboteur.scaled) >= 2
    quiet, shaken = (tmp_path / name for name in ("quiet", "shaken"))
    xr.testing.assert_equal(*(xr.open_zarr(each / "scores.zarr") for each in (quiet, shaken)))
    if command == "monitor":
        expected, found = (pd.read_csv(each / "incidents.csv") for each in (quiet, shaken))
        assert {"M3", "M5"} <= set(expected.id)
        pd.testing.assert_frame_equal(found, expected)


@pytest.mark.slow
def test_workers_that_die_while_they_share_a_scratch_file_change_no_depth():
    curves = walks(60_000)
    stages = {"Packing curves", "Fitting"}
    with (
        dask.config.set({"rpd.memory-budget": "3MB", "distributed.comm.timeouts.connect": "2s"}),
        LocalCluster(n_workers=2, scheduler_kwargs={"dashboard": False}, **OPTIONS) as cluster,
        Client(cluster),
    ):
        cluster.scheduler.add_plugin(saboteur := Saboteur(cluster, stages))
        with progress_callback(saboteur.follow):
            depths = rpd.depth(da.from_array(curves, (7000, -1)), n_directions=600).compute()
    assert saboteur.killed >= stages
    np.testing.assert_array_equal(depths, rpd.depth(curves, n_directions=600))
