import gc
import tempfile

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from dask.array.core import concatenate3
from dask.sizeof import sizeof

from rpd_dask._dask.all_to_all import _send_p2p
from rpd_dask._dask.shuffle import collect_rows, map_by_key, map_parts, split_by_key


def running_totals(rows):
    assert len(rows) == 900 or not np.isnan(rows).any()
    wanted = rows[:, 2] > 0
    return wanted, pd.Series(rows[:, 1]).groupby(rows[:, 0]).cumsum().to_numpy()[wanted, None]


@pytest.mark.parametrize("budget", ["2kB", "10MB"])
def test_each_key_sees_all_its_rows_in_order(budget, scheduler, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    rng = np.random.default_rng(0)
    table = np.column_stack([rng.integers(7, size=900) * 2**40, rng.random((900, 2)) - 0.5])
    table[100:250, 2], table[150:250, 0] = 0, np.nan
    mask, expected = running_totals(table)
    wanted = np.flatnonzero(mask)
    with dask.config.set({"rpd.memory-budget": budget}):
        for given in (table, da.from_array(table, (100, -1))):
            np.testing.assert_array_equal(map_by_key(running_totals, given, wanted, 1), expected)
    gc.collect()
    assert not list(tmp_path.glob("rpd-dask-*"))


@pytest.mark.parametrize("budget", ["2kB", "10MB"])
def test_parts_can_be_gone_through_twice(budget, scheduler):
    table = np.column_stack([np.arange(600) % 11, np.arange(600)]).astype(float)
    table[7, 0] = np.nan

    def count(rows):
        return len(rows), [rows]

    def sums(rows, factor):
        totals = pd.Series(rows[:, 1]).groupby(rows[:, 0]).cumsum()
        return np.column_stack([factor * totals, rows[:, 1]])

    expected = 2 * pd.Series(table[:, 1]).groupby(table[:, 0]).cumsum()
    with dask.config.set({"rpd.memory-budget": budget}):
        for given in (table, da.from_array(table, (40, -1))):
            sizes, parts = map_parts("", count, table.nbytes, split_by_key("", given))
            assert sum(sizes) == 599
            np.testing.assert_array_equal(
                collect_rows(sums, given, parts, [2] * len(parts))[:, 0], expected
            )


def test_the_tasks_grow_in_proportion_to_the_blocks(scheduler):
    def tasks(blocks):
        table = da.zeros((100 * blocks, 3), chunks=(100, -1))
        return len(map_by_key(running_totals, table, None, 1).__dask_graph__())

    with dask.config.set({"rpd.memory-budget": "2kB"}):
        assert tasks(200) <= 10 * tasks(20)


def test_a_part_that_p2p_has_joined_keeps_its_weight():
    shards = [[_send_p2p(lambda: [np.zeros(1000)])] for _ in range(3)]
    assert sizeof(concatenate3(shards)) >= 3 * 8000
