"""Random sequences of nights, late data, new ids, forgetting, refits and kills."""

import itertools
import os
from contextlib import contextmanager, nullcontext, suppress

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fleets import BY_ID, READING, START, listed, nights

import rpd_dask as rpd
from rpd_dask._pipeline import driver

FIRST_DAYS = 10
STEPS = ("night", "night", "late", "new_id", "forget", "refit", "killed_night", "killed_night")


class Killed(BaseException):
    pass


def die(*arguments, **keywords):
    raise Killed


@contextmanager
def killed(moment, folder):
    """Once dead, a process changes nothing more: each further rename fails too."""
    rename, count = os.replace, itertools.count()
    area = {"drafting": "/.work/new/", "publishing": f"{folder}/scores.zarr"}.get(moment)

    def renaming(source, target):
        (die if area and area in str(target) and next(count) >= 3 else rename)(source, target)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "replace", renaming)
        patch.setattr(driver, "mark_reported", die)
        with suppress(Killed):
            yield


class Fleet:
    """What was sent and what was told, beside the run itself."""

    def __init__(self, folder, seed, method):
        self.folder, self.rng = folder, np.random.default_rng(seed)
        self.ids, self.day, self.names = list("ABC"), FIRST_DAYS, iter("DEFGHIJ")
        self.sent, self.held_back = nights(range(FIRST_DAYS)), []
        self.owed, self.told = set(), set()
        self.deaths = itertools.cycle(self.rng.permutation(["drafting", "publishing", "telling"]))
        rpd.run(self.sent, folder, **READING, **method)

    def update(self, table=(), **options):
        alerts = listed(rpd.update(self.folder, table, **options))
        assert len(alerts) == len(pd.read_csv(self.folder / "alerts.csv"))
        self.told |= set(alerts)

    def night(self, death=None):
        silent, partial, odd = self.rng.permutation(self.ids)[[0, 1, -1]]
        table = nights(self.day, self.ids, spikes=[(odd, self.day)])
        late = (table.meter == silent) | ((table.meter == partial) & (table.ts.dt.hour > 9))
        with killed(death, self.folder) if death else nullcontext():
            self.update(table[~late])
        self.day += 1
        if death == "drafting":  # Nothing was committed, and nobody tries again.
            self.held_back.append(table)
        else:
            self.sent = pd.concat([self.sent, table[~late]])
            self.held_back.append(table[late])
        if death:
            self.night()

    def killed_night(self):
        self.night(next(self.deaths))

    def late(self):
        if self.held_back:
            table = self.held_back.pop(self.rng.integers(len(self.held_back)))
            self.update(table)
            self.sent = pd.concat([self.sent, table])

    def new_id(self):
        self.ids.append(name := next(self.names))
        history = nights(range(self.day - self.rng.choice([1, FIRST_DAYS]), self.day), name)
        self.update(history)
        self.sent = pd.concat([self.sent, history])

    def forget(self):
        if len(self.ids) < 4:
            self.new_id()
        name = self.ids.pop(self.rng.integers(1, len(self.ids)))
        rpd.forget(self.folder, name)
        self.sent, *self.held_back = (t[t.meter != name] for t in (self.sent, *self.held_back))

    def refit(self):
        self.update(refit=True)

    def check(self, step):
        curves = rpd.open_curves(self.folder / "curves.zarr").compute()
        fresh = rpd.ingest(self.sent, **READING)
        xr.testing.assert_equal(curves.sortby(["date", "id"]), fresh)
        scores = xr.open_zarr(self.folder / "scores.zarr").compute()
        days = (pd.DatetimeIndex(scores.date) - START).days
        cells = list(zip(scores.id.data.tolist(), days, strict=True))
        content = dict(zip(cells, map(bytes, curves.data), strict=True))
        before = getattr(self, "content", None)
        for cell, depth, odd in zip(cells, scores.depth.data, scores.outlier.data, strict=True):
            is_new = content[cell] != before.get(cell) if before else cell[1] >= FIRST_DAYS
            if is_new and (odd or np.isnan(depth)):
                self.owed.add((*cell, "outlier" if odd else "unscored"))
        for name, day in itertools.product(self.ids, range(FIRST_DAYS, self.day)):
            if (name, day) not in content and (name, day - 1) in content:
                self.owed.add((name, day, "silent"))
        self.content = content
        assert self.owed <= self.told, step


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "method"), [(0, BY_ID), (1, {"detector": "multiview"})])
def test_the_curves_equal_a_fresh_ingest_and_no_alert_is_lost(seed, method, tmp_path):
    fleet = Fleet(tmp_path, seed, method)
    for step in fleet.rng.permutation([*STEPS, "killed_night", "late"]):
        getattr(fleet, step)()
        fleet.check(step)
    assert {kind for _, _, kind in fleet.owed} == {"outlier", "silent", "unscored"}
