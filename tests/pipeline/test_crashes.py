"""Kills, full disks and rival writers. The final result must equal the undisturbed one."""

import errno
import itertools
import os
import shutil
import signal
import stat
import subprocess
import sys
import threading
from contextlib import ExitStack
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from exports import OPTIONS
from runs import QUICK, QUICK_FLAGS, assert_same_results, invoke, snapshot, with_spike
from samples import walks

import rpd_dask as rpd
from rpd_dask._dask.execution import progress_callback
from rpd_dask._io.location import Location
from rpd_dask._io.store import format
from rpd_dask._io.store.lock import OutputLock
from rpd_dask._io.store.staging import Staging
from rpd_dask._pipeline.scoring import scores as scoring

# Kills the command, with no chance to clean up, when it first returns from a function.
KILLER = """
import importlib, os, signal, sys
module, _, name = sys.argv.pop(1).rpartition(":")
owner = importlib.import_module(module)
*classes, name = name.split(".")
owner = getattr(owner, *classes) if classes else owner
function = getattr(owner, name)
setattr(owner, name, lambda *a, **k: (function(*a, **k), os.kill(os.getpid(), signal.SIGKILL)))
from rpd_dask._cli import main
main()
"""


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    """An earlier run, new input, and what an undisturbed run and update make of that."""
    folder = tmp_path_factory.mktemp("scene")
    with_spike(30, seed=1).to_csv(folder / "old.csv")
    with_spike(40, "2024-04-05").to_csv(folder / "new.csv")
    invoke("run", folder / "old.csv", "-o", folder / "earlier", *QUICK_FLAGS)
    for name in ("run", "update"):
        invoke(*arguments(name, folder, shutil.copytree(folder / "earlier", folder / name)))
    return folder


def arguments(name, scene, output):
    if name == "update":
        return ["update", str(output), str(scene / "new.csv")]
    flags = [*QUICK_FLAGS, "--scale=two-sided"]  # Which scores in a stage of its own.
    return ["run", str(scene / "new.csv"), "-o", str(output), *flags]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "moment", "not_redone"),
    [
        ("run", "rpd_dask._io.store.editor:StoreEditor.append", ()),
        ("run", "rpd_dask._engine.median_mad:MedianMadFinder.measure", ("Reading tables",)),
        ("run", "rpd_dask._pipeline.scoring.scores:_save_part", ("Reading tables", "Fitting")),
        ("run", "rpd_dask._io.export:write_table", ("Reading tables", "Fitting", "Scoring")),
        ("run", "rpd_dask._io.store.staging:_transfer", ("Reading tables", "Fitting", "Scoring")),
        ("update", "rpd_dask._pipeline.scoring.scores:scores_dataset", ("Reading tables",)),
    ],
)
def test_a_command_killed_at_each_stage_resumes(name, moment, not_redone, scene, tmp_path):
    output = shutil.copytree(scene / "earlier", tmp_path / "out")
    line = arguments(name, scene, output)
    killed = subprocess.run(
        [sys.executable, "-c", KILLER, moment, *line], capture_output=True, check=False
    )
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    if "_transfer" in moment:
        assert not (output / "summary.json").exists()
    else:
        assert snapshot(output) == snapshot(scene / "earlier")
    log = invoke(*line).stderr
    assert not [stage for stage in not_redone if stage in log]
    assert_same_results(output, scene / name)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["run", "update"])
def test_a_disk_that_fills_up_at_any_write(name, scene, tmp_path, monkeypatch):
    """Every write ends in a rename. From some rename on, they all fail."""
    rename, failures = os.replace, 0
    for allowed in itertools.count(0, 29):
        output = shutil.copytree(scene / "earlier", tmp_path / str(allowed))
        calls = itertools.count()

        def failing(*paths, calls=calls, allowed=allowed, output=output):
            if str(paths[1]).startswith(str(output)) and next(calls) >= allowed:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            rename(*paths)

        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", failing)
            result = invoke(*arguments(name, scene, output), expect=(0, 7))
        if not result.exit_code:
            break
        failures += 1
        assert "No space left" in result.stderr
        assert (
            snapshot(output) == snapshot(scene / "earlier")
            or not (output / "summary.json").exists()
        )
        invoke(*arguments(name, scene, output))
        assert_same_results(output, scene / name)
    assert failures >= 3


def test_each_step_is_on_the_disk_before_the_one_that_relies_on_it(scene, tmp_path, monkeypatch):
    """A power loss spares only the files that were synced, and the names in synced folders."""
    output = shutil.copytree(scene / "earlier", tmp_path / "out")
    before = {path: path.stat().st_ino for path in output.rglob("*")}
    synced, checked, rename, commit = {}, [], os.replace, OutputLock.commit

    def state(file):
        found = os.stat(file)
        if stat.S_ISDIR(found.st_mode):
            return found.st_ino, {entry.name: entry.inode() for entry in os.scandir(file)}
        return found.st_ino, found.st_mtime_ns

    def require_synced(paths):
        assert paths
        assert not [path for path in paths if state(path) not in synced.items()]

    def renaming(source, target):
        if ".zarr/.zarr.json." in str(source):  # Marks a draft as complete.
            require_synced([path for path in Path(target).parent.rglob("*") if path.is_file()])
        rename(source, target)

    def committing(self, plan):
        if plan:
            require_synced(list((output / ".work/new").rglob("*")))
        else:
            shown = [path for path in output.rglob("*") if ".work" not in path.parts]
            require_synced([p.parent for p in shown if before.get(p) != p.stat().st_ino])
        commit(self, plan)
        require_synced([output / ".work", *(output / ".work").glob("plan.json")])
        checked.append(bool(plan))

    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.update([state(descriptor)]))
    monkeypatch.setattr(os, "replace", renaming)
    monkeypatch.setattr(OutputLock, "commit", committing)
    rpd.update(output, scene / "new.csv")
    assert checked == [True, False]


def test_finished_score_chunks_are_not_redone(tmp_path, monkeypatch, small_budget):
    monkeypatch.setattr(format, "_CHUNK_VALUES", 24 * 64)
    table, save, saved = with_spike(320), scoring._save_part, []

    def failing(scores, place):
        saved.append(place.name)
        if len(saved) == 3:
            raise KeyboardInterrupt
        save(scores, place)

    monkeypatch.setattr(scoring, "_save_part", failing)
    with dask.config.set(scheduler="synchronous"):
        with pytest.raises(KeyboardInterrupt):
            rpd.run(table, tmp_path, QUICK, **OPTIONS)
        rpd.run(table, tmp_path, QUICK, **OPTIONS)
    assert len(saved) == len(set(saved)) + 1 > 6


@pytest.mark.slow
def test_a_rerun_redoes_only_what_changed(scene, tmp_path):
    table, flags = shutil.copy(scene / "old.csv", tmp_path), [*QUICK_FLAGS, "-o", tmp_path / "out"]

    def redone(*more):
        log = invoke("run", table, *flags, *more).stderr
        return "Reading tables" in log, "Fitting" in log

    assert [redone(), redone(), redone("--u", 0.1)] == [(True, True), (False, False), (False, True)]
    before = os.stat(table)
    (tmp_path / "old.csv").write_text(
        (scene / "old.csv").read_text().replace("100000.0", "200000.0")
    )
    os.utime(table, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert redone("--u", 0.1) == (True, True)


def test_a_second_writer_is_refused(scene, tmp_path):
    output = shutil.copytree(scene / "earlier", tmp_path / "out")
    append = ["ingest", scene / "new.csv", "-o", output / "curves.zarr", "--append"]
    with Staging.inside(Location.parse(output)):
        for line in (arguments("run", scene, output), arguments("update", scene, output), append):
            assert "Another process" in invoke(*line, expect=5).stderr
        (output / "summary.json").unlink()  # As while the run publishes.
        invoke(*append, expect=5)
    invoke(*append)


def test_a_lock_that_its_holder_has_just_removed_keeps_nobody_out(tmp_path, monkeypatch):
    """So a writer that locks it must not go on beside the one that holds the new file."""
    fcntl = pytest.importorskip("fcntl")
    flock, folder, file = fcntl.flock, Location.parse(tmp_path), tmp_path / ".work/lock"
    with ExitStack() as writers:

        def overtaken(descriptor, operation):
            if file.exists() and os.path.samestat(file.stat(), os.fstat(descriptor)):
                monkeypatch.setattr(fcntl, "flock", flock)
                file.unlink()
                writers.enter_context(Staging.inside(folder))
            flock(descriptor, operation)

        monkeypatch.setattr(fcntl, "flock", overtaken)
        with pytest.raises(rpd.StoreError, match="Another process"):
            writers.enter_context(Staging.inside(folder))


def test_a_lost_chunk_is_named_by_every_command(scene, tmp_path):
    output = shutil.copytree(scene / "run", tmp_path / "out")
    (output / "curves.zarr/value/c/0/0").unlink()
    fit = ["fit", output / "curves.zarr", "-o", tmp_path / "model"]
    for line in (["info", output], fit, arguments("run", scene, output)):
        assert "value/c/0/0" in invoke(*line, expect=4).stderr


@pytest.mark.slow
def test_a_worker_killed_in_the_middle_of_a_fit():
    curves, params = walks(60_000), {"n_directions": 3000, "n_pilot": 50}
    killed = threading.Event()
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        Client(cluster) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))

        def kill(stage, done, total):
            if stage == "Fitting, pass 1" and 0 < done < total and not killed.is_set():
                killed.set()
                os.kill(victim, signal.SIGKILL)

        by_reduction = {"rpd.memory-budget": "4MB", "temporary-directory": "no such folder"}
        with progress_callback(kill), dask.config.set(by_reduction):
            depths = rpd.depth(da.from_array(curves, 10_000), **params).compute()
    assert killed.is_set()
    np.testing.assert_array_equal(depths, rpd.depth(curves, **params))
