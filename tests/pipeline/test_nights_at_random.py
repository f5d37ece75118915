"""Whatever the nights bring, the log replays to the incidents, and each event is told once.

For a long run, set RPD_DASK_TEST_EXAMPLES to the number of histories, such as 40.
"""

import itertools
import json
import os
import re
import shutil
import tempfile
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hourly_fleet import TABLE, as_table, date, loads
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from webhook import serve_webhook

import rpd_dask as rpd
from rpd_dask._pipeline.monitoring import notify

METERS, FIRST_DAYS = 6, 40
FAULTS = {"sound": 1, "dead": 0, "leak": 3, "absent": np.nan}
meters = st.integers(0, METERS - 1)
deaths = st.sampled_from([None, None, "drafting", "publishing", "sending", "recording"])


class Killed(BaseException):
    pass


def die_at(moment, patch, folder):
    rename, post, count = os.replace, notify._post, itertools.count()
    area = {"drafting": "/.work/new/", "publishing": f"{folder}/scores.zarr"}.get(moment)

    def renaming(source, target):
        if area and area in str(target) and next(count) >= 2:
            raise Killed
        rename(source, target)

    def posting(*arguments):
        if moment == "recording":
            post(*arguments)
        raise Killed

    if area:
        patch.setattr(os, "replace", renaming)
    elif moment:
        patch.setattr(notify, "_post", posting)


class Nights(RuleBasedStateMachine):
    def __init__(self, start, seen):
        super().__init__()
        self.stack, self.seen = ExitStack(), seen
        self.scratch = Path(self.stack.enter_context(tempfile.TemporaryDirectory()))
        self.folder = shutil.copytree(start, self.scratch / "fleet")
        self.hooks = [self.stack.enter_context(serve_webhook()) for _ in range(2)]
        self.values, self.factors, self.day = loads(METERS, 400), np.ones(METERS), FIRST_DAYS
        self.names, self.sent, self.held_back, self.muted = itertools.count(), [], [], set()
        self.log = self.content()
        self.told = [{event["sequence"] for event in self.events()} for _ in self.hooks]

    def teardown(self):
        self.stack.close()

    def content(self):
        return (self.folder / "events.jsonl").read_bytes()

    def events(self):
        return [json.loads(line) for line in self.content().splitlines()]

    def incidents(self):
        return json.loads((self.folder / "summary.json").read_text())["incidents"]

    def owed(self, told):
        """The untold events of each incident that is not muted now."""
        events = self.events()
        latest = {row["incident"]: row for row in (*events, *self.incidents())}
        owed = {}
        for event in events:
            row = latest[event["incident"]]
            is_muted = self.muted.issuperset(row["ids"] or [row["id"]])
            if event["sequence"] not in told and not event["historical"] and not is_muted:
                owed.setdefault(event["incident"], [row]).append(event["sequence"])
        return owed.values()

    def call(self, table=None, death=None, **options):
        """One call of monitor, and its repeat if it is killed."""
        files = []
        if table is not None:
            files = [self.scratch / f"{next(self.names)}.csv"]
            table.to_csv(files[0], index=False)
        for moment in [death, None] if death else [None]:
            urls = [hook.url for hook in self.hooks]
            with pytest.MonkeyPatch.context() as patch, suppress(Killed, ConnectionError):
                die_at(moment, patch, self.folder)
                rpd.monitor(self.folder, files, notify=urls, **options)
            if (self.folder / "summary.json").exists():
                self.check_messages(was_killed=moment is not None)

    def check_messages(self, was_killed):
        for hook, told in zip(self.hooks, self.told, strict=True):
            owed, messages, hook.messages = self.owed(told), hook.messages, []
            if not messages:
                assert not owed or was_killed or hook.status != 200
                continue
            (message,) = messages
            lines = re.findall(r"^- (?:(M\d): )?([a-z ]+)\.", message["message"], re.MULTILINE)
            assert Counter(lines) == Counter((row["id"] or "", row["kind"]) for row, *_ in owed)
            assert lines
            # Only a death between sending and recording lets an event be told again.
            if not (was_killed and self.death == "recording"):
                told.update(sequence for _, *sequences in owed for sequence in sequences)

    @rule(
        meter=meters,
        fault=st.sampled_from(list(FAULTS)),
        days=st.integers(1, 4),
        late=st.none() | meters,
        death=deaths,
    )
    def night(self, meter, fault, days, late, death):
        self.factors[meter], self.death = FAULTS[fault], death
        self.factors[:2] = np.nan_to_num(self.factors[:2], nan=1)  # So that the fleet moves on.
        values = self.values * self.factors[:, None, None]
        table = as_table(values, self.day, self.day + days)
        is_late = (table.meter == f"M{late}") & (late not in (0, 1))
        self.held_back += [table[is_late]] * int(is_late.any())
        self.sent.append(table[~is_late])
        self.day += days
        self.call(table[~is_late], death)

    @precondition(lambda self: self.held_back)
    @rule(death=deaths)
    def late_file(self, death):
        self.death = death
        self.call(self.held_back.pop(0), death)

    @precondition(lambda self: self.sent)
    @rule(back=st.integers(1, 3))
    def repeated_file(self, back):
        self.call(self.sent[-back:][0].iloc[::-1])

    @precondition(lambda self: self.sent)
    @rule(meter=meters, days=st.integers(1, 5), factor=st.sampled_from([0, 1, 3]))
    def corrected_file(self, meter, days, factor):
        table = as_table(self.values * factor, self.day - days, self.day)
        self.call(table[table.meter == f"M{meter}"], overlap="replace")

    @rule(meter=st.none() | meters, ahead=st.sampled_from([5, 14, 31, 365]))
    def misdated_file(self, meter, ahead):
        """One meter's day, or a whole export in the wrong year."""
        if meter is None:
            table = as_table(self.values, self.day, self.day + 1)
            table["time"] += pd.Timedelta(days=3650)
        else:
            table = as_table(self.values, self.day, self.day + 1)
            table = table[table.meter == f"M{meter}"]
            table["time"] += pd.Timedelta(days=ahead)
        self.call(table)

    @rule(meter=meters)
    def mute_or_unmute(self, meter):
        rpd.mute(self.folder, f"M{meter}", off=f"M{meter}" in self.muted)
        self.muted ^= {f"M{meter}"}

    @precondition(lambda self: any(row["id"] and not row["closed"] for row in self.incidents()))
    @rule()
    def accept(self):
        name = next(row["id"] for row in self.incidents() if row["id"] and not row["closed"])
        rpd.accept(self.folder, name)
        assert name not in [row["id"] for row in self.incidents() if not row["closed"]]

    @rule()
    def refit(self):
        self.call(refit=True)

    @rule(number=st.integers(0, 1), status=st.sampled_from([200, 200, 401, 503]))
    def service_changes(self, number, status):
        self.hooks[number].status = status
        self.call()

    @invariant()
    def the_log_only_grows_and_replays_to_the_incidents(self):
        assert self.content().startswith(self.log)
        self.log, events, states = self.content(), self.events(), {}
        assert [event["sequence"] for event in events] == list(range(1, len(events) + 1))
        follows = {
            None: {"opened"},
            "withdrawn": set(),
            "closed": {"opened", "changed", "withdrawn"},
        }
        for event in events:
            before = states.get(event["incident"], {}).get("event")
            assert event["event"] in follows.get(before, {"changed", "closed", "withdrawn"})
            states[event["incident"]] = event
        self.seen.update(event["event"] for event in events if not event["historical"])
        replayed = {
            key: (event["id"] or "", event["kind"], event["event"] == "closed")
            for key, event in states.items()
            if event["event"] != "withdrawn"
        }
        table = pd.read_csv(self.folder / "incidents.csv", keep_default_na=False)
        assert replayed == {x.incident: (x.id, x.kind, bool(x.closed)) for x in table.itertuples()}
        assert len(replayed) == len(table)

    @invariant()
    def the_last_date_is_that_of_the_last_night(self):
        summary = json.loads((self.folder / "summary.json").read_text())
        assert summary["last_date"] == str(date(self.day - 1).date())


@pytest.mark.slow
def test_the_log_replays_and_each_event_is_told_once(tmp_path):
    values = loads(METERS, 400)
    values[2, FIRST_DAYS - 3 :], values[3, FIRST_DAYS - 2 :] = 0, np.nan
    rpd.monitor(tmp_path / "start", as_table(values, 0, FIRST_DAYS), **TABLE)
    seen = set()
    chosen = settings(
        max_examples=int(os.environ.get("RPD_DASK_TEST_EXAMPLES", 3)),
        stateful_step_count=16,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(0)(lambda: Nights(tmp_path / "start", seen)), settings=chosen)
    assert {"opened", "closed"} <= seen
