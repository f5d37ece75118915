"""What a reduction across chunks costs, counted and not timed."""

from collections import Counter

import dask
import dask.array as da
import pytest
from dask.utils import key_split
from samples import HARD, walks

import rpd_dask as rpd
from rpd_dask._engine import reduction

CURVES, BLOCK = 240_000, 10_000


@pytest.fixture(autouse=True)
def beyond_the_budget(no_scratch):
    with dask.config.set({"rpd.memory-budget": "4MB", "scheduler": "synchronous"}):
        yield


def counted(curves):
    reads = Counter()

    def read(block, block_id=None):
        reads[block_id] += 1
        return block

    return da.from_array(curves, (BLOCK, -1)).map_blocks(read, meta=curves[:0]), reads


@pytest.mark.parametrize("u", [0.001, 0.5])
def test_a_fit_reads_smooth_curves_three_times(u):
    curves, reads = counted(walks(CURVES))
    rpd.ProjectionDepth(u=u, n_directions=40, n_pilot=40).fit(curves)
    assert Counter(reads.values()) == {3: CURVES // BLOCK}


@pytest.mark.slow
def test_a_restart_in_float64_wastes_only_the_pilot(monkeypatch):
    measured, honest = [], reduction.ChunkedReduction.measure

    def measure(self, directions, *rest):
        measured.append((self._dtype.name, len(directions)))
        return honest(self, directions, *rest)

    monkeypatch.setattr(reduction.ChunkedReduction, "measure", measure)
    curves = HARD["nearly_one_dimension"](CURVES // 2)
    rpd.ProjectionDepth(n_directions=300, n_pilot=1000).fit(da.from_array(curves, BLOCK))
    assert measured[0] == ("float32", 1000)
    assert measured[-1][0] == "float64"


def test_each_block_has_one_consumer_so_that_a_cluster_frees_it(monkeypatch):
    consumers, honest = [], reduction.compute

    def compute(stage, *tasks, **options):
        graph = {key: node for each in tasks for key, node in each.dask.items()}
        needed = Counter(key for node in graph.values() for key in node.dependencies)
        consumers.extend(count for key, count in needed.items() if key_split(key) == "panels")
        return honest(stage, *tasks, **options)

    monkeypatch.setattr(reduction, "compute", compute)
    with dask.config.set(scheduler="threads", num_workers=2):
        rpd.ProjectionDepth(n_directions=800, n_pilot=40).fit(counted(walks(CURVES))[0])
    assert set(consumers) == {1}
