"""The route for many curves: its choice, its guesses, and its scratch files."""

import logging
import os
import pickle
import signal
import subprocess
import sys
from collections import Counter
from contextlib import suppress
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from samples import HARD, walks

import rpd_dask as rpd
from rpd_dask._dask.scratch import ScratchArrays, ScratchError
from rpd_dask._engine import median_mad
from rpd_dask._engine.directions import PackedDirections
from rpd_dask._engine.one_pass import route, streaming

CURVES = 60_000
FEW = {"n_directions": 300, "n_pilot": 30}
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
on_cluster = pytest.mark.parametrize("scheduler", ["distributed"], indirect=True)


@pytest.fixture(autouse=True)
def scratch(tmp_path):
    """The folder for scratch files, with a budget that the test's curves exceed."""
    folder = tmp_path / "scratch"
    folder.mkdir()
    with dask.config.set({"rpd.memory-budget": "3MB", "temporary-directory": str(folder)}):
        yield folder


@pytest.fixture
def routes(caplog):
    """Each route that was taken, and why."""
    caplog.set_level(logging.INFO, median_mad.logger.name)
    return lambda: dict(r.args for r in caplog.records if r.name == median_mad.logger.name)


@pytest.fixture
def streamed(monkeypatch):
    """The number of directions in each read of the packed curves."""
    sizes = []
    honest = streaming.PackedCurves._stream

    def stream(self, directions, *rest):
        sizes.append(len(directions))
        return honest(self, directions, *rest)

    monkeypatch.setattr(streaming.PackedCurves, "_stream", stream)
    return sizes


def by_storing(curves, **params):
    with dask.config.set({"rpd.memory-budget": "1GB"}):
        return rpd.depth(curves, **FEW, **params)


def lazy(curves):
    return da.from_array(curves, (7000, -1))


def open_files(folder):
    names = []
    for link in Path("/proc/self/fd").iterdir():
        with suppress(FileNotFoundError):
            names.append(link.readlink())
    return [name for name in names if name.parent == folder]


@pytest.mark.parametrize(
    "params", [{}, {"u": 0.5}, {"precision": "float64"}, {"preprocess": "derivative"}], ids=str
)
def test_the_depths_are_those_of_stored_projections(params, scheduler, routes):
    curves = walks(CURVES)
    curves[::1000] *= np.logspace(3, 300, CURVES // 1000)[:, None]
    curves[7::11, 2] = np.nan
    curves[8::9] = 0
    depths = rpd.depth(lazy(curves), missing="omit", **FEW, **params)
    assert list(routes()) == ["OnePassOnDisk"]
    np.testing.assert_array_equal(depths, by_storing(curves, missing="omit", **params))


@pytest.mark.parametrize("case", ["even", "sorted", "drifting", "cauchy"])
def test_nearly_every_direction_takes_one_pass_and_few_strips_another(case, streamed, monkeypatch):
    marked = []
    honest = streaming.score_marked

    def score_marked(*args):
        marked.extend((args[4] > 0).mean(axis=1))
        honest(*args)

    monkeypatch.setattr(streaming, "score_marked", score_marked)
    with dask.config.set(scheduler="sync"):
        rpd.depth(HARD[case](CURVES), n_directions=3000, n_pilot=30, u=0)
    assert 3030 <= sum(streamed) < 3080
    assert np.mean(marked[-len(marked) // 4 :]) < 0.8


@pytest.mark.parametrize("case", ["mostly_zero", "few_distinct"])
def test_repeated_curves_fill_no_window(case, streamed):
    rpd.depth(HARD[case](CURVES), **FEW, u=0)
    assert 330 <= sum(streamed) < 350


def test_the_source_is_read_to_scan_to_pack_and_to_check_the_scores(monkeypatch):
    reads = Counter()

    def read(block, block_id=None):
        reads[block_id] += 1
        return block

    curves = walks(CURVES)
    depths = rpd.depth(lazy(curves).map_blocks(read, meta=curves[:0]), **FEW)
    assert set(reads.values()) == {2}
    monkeypatch.delattr(PackedDirections, "outlyingness")
    depths.compute()
    assert set(reads.values()) == {3}


@pytest.mark.parametrize("sigmas", [0.01, 1])
def test_windows_that_miss_cost_only_time(sigmas, streamed, monkeypatch):
    curves = walks(CURVES)
    monkeypatch.setattr(streaming, "_SIGMAS", sigmas)
    np.testing.assert_array_equal(rpd.depth(curves, **FEW), by_storing(curves))
    assert sum(streamed) > 400


@pytest.mark.parametrize(
    ("budget", "taken"),
    [("3MB", ["OnePassOnDisk"]), ("700kB", ["OnePassOnDisk", "ChunkedReduction"])],
)
def test_ties_that_fill_the_windows_get_more_room_or_the_reduction(budget, taken, streamed, routes):
    curves = np.sign(walks(CURVES, 1)) * np.ones(12) + 1e-9 * walks(CURVES, seed=1)
    curves[::3] = walks(CURVES // 3, seed=2)
    with dask.config.set({"rpd.memory-budget": budget}):
        depths = rpd.depth(curves, **FEW)
    assert list(routes()) == taken
    assert len(taken) > 1 or sum(streamed) > 400
    np.testing.assert_array_equal(depths, by_storing(curves))


@pytest.mark.parametrize(
    ("limit", "reason"), [("free_scratch_bytes", "scratch disk"), ("page_cache_bytes", "cache")]
)
def test_too_little_disk_or_page_cache_means_the_reduction(limit, reason, routes, monkeypatch):
    monkeypatch.setattr(median_mad, limit, lambda: 10**6)
    rpd.depth(walks(CURVES), **FEW)
    assert list(routes()) == ["ChunkedReduction"]
    assert reason in routes()["ChunkedReduction"]


@on_linux
@pytest.mark.parametrize("limit", [1000, 2_000_000])
def test_a_disk_that_fills_up_falls_back_to_the_reduction(limit, routes, scratch):
    import resource

    curves = walks(CURVES)
    expected = by_storing(curves)
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    with dask.config.set(scheduler="sync"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, before[1]))
        try:
            depths = rpd.depth(curves, **FEW)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert "the scratch file failed" in routes()["ChunkedReduction"]
    np.testing.assert_array_equal(depths, expected)
    assert not open_files(scratch)


def test_a_scratch_file_that_is_lost_halfway_falls_back_too(routes, streamed, monkeypatch):
    honest = ScratchArrays.__getitem__

    def read(self, number):
        if sum(streamed) > 200:
            self.close()
        return honest(self, number)

    monkeypatch.setattr(ScratchArrays, "__getitem__", read)
    curves = walks(CURVES)
    np.testing.assert_array_equal(rpd.depth(lazy(curves), **FEW), by_storing(curves))
    assert "closed" in routes()["ChunkedReduction"]


@on_linux
@pytest.mark.parametrize("failing_read", [2, None])
def test_an_error_leaves_no_scratch_file_open(failing_read, scratch):
    reads = Counter()

    def read(block, block_id=None):
        reads[block_id] += 1
        if reads[block_id] == failing_read:
            raise OSError("The source is gone.")
        return block

    curves = lazy(walks(CURVES)).map_blocks(read, meta=np.empty((0, 0)))
    with pytest.raises((OSError, rpd.InputError), match=r"source is gone|Lower beta") as kept:
        rpd.depth(curves, beta=1e9, n_pilot=600)
    assert kept.traceback  # Which a notebook would hold on to, and all its variables.
    assert not open_files(scratch)


@on_linux
@pytest.mark.slow
def test_sigterm_leaves_nothing_in_scratch(scratch):
    script = """
import numpy as np, rpd_dask as rpd
from rpd_dask._engine.one_pass.route import OnePass
OnePass.measure = lambda *args: input("packed\\n")
rpd.depth(np.random.default_rng(0).normal(size=(60_000, 12)))
"""
    environment = os.environ | {"TMPDIR": str(scratch), "DASK_RPD__MEMORY_BUDGET": "3MB"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], env=environment, **pipes) as process:
        assert process.stdout.readline() == "packed\n"
        links = Path(f"/proc/{process.pid}/fd").iterdir()
        assert any(link.readlink().parent == scratch for link in links)
        process.terminate()
        assert process.wait() == -signal.SIGTERM
    assert not list(scratch.iterdir())


def test_curves_that_change_before_the_lazy_depths_are_computed(tmp_path):
    store = zarr.create_array(tmp_path / "curves", data=walks(CURVES), chunks=(7000, 12))
    model = rpd.ProjectionDepth(**FEW)
    depths = model.fit_score(da.from_zarr(store))
    store[:50] = 10 * walks(50, seed=1)
    np.testing.assert_array_equal(depths, model.score_samples(store[:]))
    store[30_000, 3] = np.nan
    with pytest.raises(rpd.InputError, match="curve 30000"):
        depths.compute(scheduler="sync")  # Threads would run on into the next test.


def test_lazy_depths_outlive_their_scratch_file():
    curves = walks(CURVES)
    pickled = pickle.dumps(rpd.depth(lazy(curves), **FEW))
    route._latest_scores.pop().close()
    np.testing.assert_array_equal(pickle.loads(pickled), by_storing(curves))


@on_linux
def test_a_copy_does_not_take_another_file_for_its_own():
    first = ScratchArrays([(3,)], float)
    first[0] = np.arange(3.0)
    copy = pickle.loads(pickle.dumps(first))
    assert copy[0].tolist() == [0, 1, 2]
    first.close()
    second = ScratchArrays([(3,)], float)
    assert second._path == copy._path
    with pytest.raises(ScratchError):
        copy[0]


@pytest.mark.slow
@on_cluster
@pytest.mark.parametrize(
    ("budget", "taken"), [("3MB", "ChunkedReduction"), ("50MB", "OnePassOnWorkers")]
)
def test_workers_that_cannot_reach_the_scratch_file(budget, taken, scheduler, routes, monkeypatch):
    curves = walks(CURVES)
    expected = by_storing(curves)
    honest = ScratchArrays.__getstate__
    elsewhere = {"_path": "/proc/0/fd/0"}
    monkeypatch.setattr(ScratchArrays, "__getstate__", lambda self: honest(self) | elsewhere)
    monkeypatch.setattr(median_mad, "MAX_IN_CACHE", 1000)
    with dask.config.set({"rpd.memory-budget": budget}):
        np.testing.assert_array_equal(rpd.depth(lazy(curves), **FEW), expected)
    assert "not every worker reaches" in routes()[taken]
