"""Two writers on S3. The second comes in between any two requests of the first."""

import itertools
import json
import socket
import threading
import time
from contextlib import suppress

import pytest
from botocore.exceptions import ClientError, EndpointConnectionError
from fleets import READING, nights
from s3fs import S3FileSystem
from s3fs.errors import translate_boto_error

import rpd_dask as rpd
from rpd_dask._cli.exit_codes import exit_code_and_message
from rpd_dask._io.location import Location
from rpd_dask._io.store import lock
from rpd_dask._io.store.lock import _S3File
from rpd_dask._io.store.staging import Staging

pytestmark = pytest.mark.slow


def add(folder, name):
    """Read, change and write, as an append does. False if that fails."""
    with suppress(OSError, EndpointConnectionError), Staging.inside(folder) as work:
        before = (folder / "names").read() if (folder / "names").exists() else b""
        work.draft("names").write(before + name)
        work.publish({"names": "replace"})
        return True
    return False


def expire(s3, path):
    """What a stall of over a minute comes to."""
    with suppress(FileNotFoundError):
        s3.pipe(path, json.dumps(json.loads(s3.cat(path)) | {"renewed": 0}).encode())


@pytest.fixture
def at_step(monkeypatch):
    """Runs an action around the n-th request about the lease, and tells whether there was one."""
    call = _S3File._call

    def arm(number, before=lambda: None, after=lambda: None):
        count, reached = itertools.count(), []

        def intercept(self, method, **arguments):
            if reached or next(count) != number:
                return call(self, method, **arguments)
            reached.append(True)
            before()
            try:
                return call(self, method, **arguments)
            finally:
                after()

        monkeypatch.setattr(_S3File, "_call", intercept)
        return reached

    return arm


@pytest.mark.parametrize("trouble", ["rival", "stall", "outage", "lost answer"])
def test_a_writer_that_reports_success_has_its_data_in_the_store(
    trouble, s3, bucket, at_step, monkeypatch
):
    seen = set()
    for step in itertools.count():
        folder, succeeded = Location.parse(f"s3://{bucket}/{step}"), {}

        def rival(folder=folder, succeeded=succeeded):
            if trouble != "rival":
                expire(s3, f"{folder.path}/.work/lock")
            succeeded[b"B"] = add(folder, b"B")

        def outage():
            raise EndpointConnectionError(endpoint_url="the store")

        actions = {"outage": {"before": outage}, "lost answer": {"after": outage}}
        reached = at_step(step, **actions.get(trouble, {"before": rival}))
        succeeded[b"A"] = add(folder, b"A")
        if not reached:
            break
        if trouble in actions:
            succeeded[b"B"] = add(folder, b"B")
        seen.add((succeeded[b"A"], succeeded[b"B"]))
        names = (folder / "names").read()
        assert all(names.count(name) == 1 for name, ok in succeeded.items() if ok), step
        assert any(succeeded.values()), step
    assert step > 10
    assert seen >= {(True, trouble != "rival"), (trouble == "rival", True)}


def test_an_append_that_stalls_and_loses_the_lease_says_so(s3, bucket, monkeypatch):
    url, publish = f"s3://{bucket}/c.zarr", Staging.publish
    rpd.ingest(nights(0), url, **READING)

    def stalling(self, plan):
        monkeypatch.setattr(Staging, "publish", publish)
        expire(s3, f"{bucket}/.c.zarr.work/lock")
        rpd.ingest(nights(2), url, append=True)
        publish(self, plan)

    monkeypatch.setattr(Staging, "publish", stalling)
    with pytest.raises(rpd.StoreError, match="Another process"):
        rpd.ingest(nights(1), url, append=True)
    assert set(rpd.open_curves(url).date.dt.day.to_numpy()) == {1, 3}


def test_renewals_go_on_after_an_outage(s3, bucket, monkeypatch):
    monkeypatch.setattr(lock, "_RENEW_SECONDS", 0.01)
    call, failures, renewed = S3FileSystem.call_s3, iter(range(3)), threading.Event()

    def flaky(self, method, **arguments):
        if threading.current_thread() is not threading.main_thread():
            if next(failures, None) is not None:
                raise EndpointConnectionError(endpoint_url="the store")
            if method == "put_object":
                renewed.set()
        return call(self, method, **arguments)

    monkeypatch.setattr(S3FileSystem, "call_s3", flaky)
    with Staging.inside(Location.parse(f"s3://{bucket}/out")):
        assert renewed.wait(30)


def test_a_lease_blocks_only_while_its_holder_lives(s3, bucket):
    folder, path = Location.parse(f"s3://{bucket}/out"), f"{bucket}/out/.work/lock"

    def enter():
        with Staging.inside(folder):
            return json.loads(s3.cat(path))

    with Staging.inside(folder), pytest.raises(rpd.StoreError, match="Another process"):
        enter()
    mine = enter()
    for dead in ({"pid": 1, "started": 0}, {"host": "far", "renewed": time.time() - 120}):
        s3.pipe(path, json.dumps(mine | dead).encode())
        assert enter()["token"] != mine["token"]
    # Other containers, with this one's name and process id, or with an id that is free here.
    twin = {"token": "other"}
    for alive in ({"host": "far"}, twin, twin | {"host": socket.gethostname(), "pid": 2**22 - 1}):
        s3.pipe(path, json.dumps(mine | alive).encode())
        with pytest.raises(rpd.StoreError, match="Another process"):
            enter()


def refuse_conditions(monkeypatch, status, code, turns):
    call = _S3File._call

    def refusing(self, method, **arguments):
        if {"IfMatch", "IfNoneMatch"} & arguments.keys() and next(turns):
            answer = {"Error": {"Code": code}, "ResponseMetadata": {"HTTPStatusCode": status}}
            raise translate_boto_error(ClientError(answer, method))
        return call(self, method, **arguments)

    monkeypatch.setattr(_S3File, "_call", refusing)
    monkeypatch.setattr(lock, "_CONFLICT_PAUSES", (0, 0))


@pytest.mark.parametrize(
    ("status", "code", "turns"),
    [(409, "ConditionalRequestConflict", (True, True, False)), (501, "NotImplemented", (True,))],
)
def test_conditions_that_meet_or_are_not_supported(status, code, turns, s3, bucket, monkeypatch):
    refuse_conditions(monkeypatch, status, code, itertools.cycle(turns))
    folder = Location.parse(f"s3://{bucket}/out")
    assert add(folder, b"A")
    with Staging.inside(folder):
        assert not add(folder, b"B")
    assert add(folder, b"C")
    assert (list(folder.files()), (folder / "names").read()) == (["names"], b"AC")


def test_conflicts_without_end_are_an_outage(bucket, monkeypatch):
    refuse_conditions(monkeypatch, 409, "ConditionalRequestConflict", itertools.repeat(True))
    with pytest.raises(OSError, match="Conflict") as caught:
        rpd.ingest(nights(0), f"s3://{bucket}/c.zarr", **READING)
    assert exit_code_and_message(caught.value)[0] == 7


@pytest.mark.parametrize("where", ["s3", "memory", "disk"])
def test_drafts_are_resumed_and_a_missing_one_is_an_error(where, bucket, tmp_path):
    folder = Location.parse(tmp_path if where == "disk" else f"{where}://{bucket}/out")
    with suppress(KeyboardInterrupt), Staging.inside(folder) as work:
        work.draft("a").write(b"half the work")
        raise KeyboardInterrupt
    with Staging.inside(folder) as work:
        with pytest.raises(rpd.StoreError, match=r"draft of .*b is missing"):
            work.publish({"a": "replace", "b": "replace"})
        assert not (folder / "a").exists()
        work.publish({"a": "replace"})
    assert (list(folder.files()), (folder / "a").read()) == (["a"], b"half the work")


def test_a_plan_that_an_earlier_release_left_is_finished(s3, bucket):
    plan = json.dumps({"steps": {"a": "replace"}, "mark": None}).encode()
    s3.pipe({f"{bucket}/o/.work/plan.json": plan, f"{bucket}/o/.work/new/a": b"1"})
    with Staging.inside(Location.parse(f"s3://{bucket}/o")):
        pass
    assert s3.find(f"{bucket}/o") == [f"{bucket}/o/a"]
