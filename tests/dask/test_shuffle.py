import gc
import tempfile

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest

from rpd_dask._dask.shuffle import map_by_key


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
