"""One writer for each output. The lock of a writer that has died never blocks the next.

A lock also keeps the plan to which a writer has committed, until that is carried out.
"""

import errno
import itertools
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from http import HTTPStatus
from pathlib import Path
from typing import NotRequired, TypedDict, cast

import filelock
import psutil
from fsspec.asyn import sync

from ..._errors import LockedError
from ..._logging import logger
from ..location import Location

_LOST_RACE = {"PreconditionFailed", "NoSuchKey", "412"}
_CONFLICT_PAUSES = (0.1, 0.4, 1.6)  # Seconds.

DRAFTS = "new"
_POLL_SECONDS = 0.2
_REMOTE_POLL_SECONDS = 2.0
_RENEW_SECONDS = 5.0
_EXPIRY_SECONDS = 60.0
_ended_here: set[str] = set()  # An outage can keep a live process from giving its lease back.


class _VersionConflictError(Exception):
    """An error for a file that is no longer at the version that was read."""


class _ConditionalFile:
    """A file that is written or removed only if it is still at the version that was read.

    A version of None stands for no file. fsspec can only create a file exclusively. Beyond that,
    this compares and then writes.
    """

    def __init__(self, place: Location) -> None:
        self.place = place

    @staticmethod
    def for_location(place: Location) -> "_ConditionalFile":
        return (_S3File if place.is_s3 else _ConditionalFile)(place)

    def read(self) -> tuple[bytes, str | None]:
        try:
            content = self.place.read()
        except FileNotFoundError:
            return b"", None
        return content, content.hex()

    def write(self, content: bytes, version: str | None) -> None:
        self._require(version)
        try:
            mode = "create" if version is None else "overwrite"
            self.place.fs.pipe_file(self.place.path, content, mode=mode)
        except FileExistsError:
            raise _VersionConflictError from None

    def remove(self, version: str) -> None:
        self._require(version)
        self.place.remove()

    def _require(self, version: str | None) -> None:
        if self.read()[1] != version:
            raise _VersionConflictError


class _S3File(_ConditionalFile):
    """A file on S3, which itself checks the version by the ETag, in the same request."""

    def _call(self, method: str, **arguments: object) -> dict:
        bucket, key, _ = self.place.fs.split_path(self.place.path)
        return self.place.fs.call_s3(method, Bucket=bucket, Key=key, **arguments)

    def read(self) -> tuple[bytes, str | None]:
        try:
            answer = self._call("get_object")
        except FileNotFoundError:
            return b"", None
        try:
            return sync(self.place.fs.loop, answer["Body"].read), answer["ETag"]
        finally:
            answer["Body"].close()

    def write(self, content: bytes, version: str | None) -> None:
        condition = {"IfNoneMatch": "*"} if version is None else {"IfMatch": version}
        self._change("put_object", version, condition, Body=content)

    def remove(self, version: str) -> None:
        self._change("delete_object", version, {"IfMatch": version})

    def _change(
        self, method: str, version: str | None, condition: dict[str, str], **arguments: object
    ) -> None:
        for pause in (*_CONFLICT_PAUSES, None):
            try:
                self._call(method, **arguments, **condition)
                return
            except OSError as error:
                answer = getattr(error.__cause__, "response", {})
                code = answer.get("Error", {}).get("Code")
                status = answer.get("ResponseMetadata", {}).get("HTTPStatusCode")
                if code in _LOST_RACE:
                    raise _VersionConflictError from None
                if status == HTTPStatus.NOT_IMPLEMENTED or code == "NotImplemented":
                    break
                # A conflict says that two requests met, not that the other one won.
                if status != HTTPStatus.CONFLICT or pause is None:
                    raise
            time.sleep(pause)
        self._require(version)  # The service knows no conditions.
        self._call(method, **arguments)


class Commit(TypedDict):
    steps: dict[str, str]
    mark: str | None
    drafts: NotRequired[str]


class OutputLock:
    """A lock that is held. On a disk it ends only with its process, so it is never lost.

    A ``_Lease`` can be, and then each method raises ``LockedError``.
    """

    drafts = DRAFTS  # The folder in which this writer alone writes.
    earlier_drafts: str | None = None  # That of the writer before, if it was another.

    def __init__(self, lock: Location) -> None:
        self._plan_file = lock.parent / "plan.json"

    def confirm(self, *, hurried: bool = False) -> None:
        """Check that the lock is still held. ``hurried`` trusts a recent answer."""

    def committed(self) -> Commit | None:
        return json.loads(self._plan_file.read()) if self._plan_file.exists() else None

    def commit(self, plan: Commit | None) -> None:
        if plan is None:
            self._plan_file.remove()
        else:
            self._plan_file.write(json.dumps(plan).encode())
        self._plan_file.parent.sync()


@contextmanager
def locked(lock: Location, output: Location, wait: float = 0) -> Iterator[OutputLock]:
    """Hold the lock of an output, after waiting up to so many seconds for it."""
    start = time.monotonic()
    advice = f"It has not finished within {wait:g} s." if wait else "Give --wait, or try later."
    refusal = f"Another process is writing to {output}. {advice}"
    with ExitStack() as stack:
        for attempt in itertools.count():
            try:
                held = stack.enter_context(_locked_now(lock, refusal))
                break
            except LockedError:
                if (left := start + wait - time.monotonic()) <= 0:
                    raise
            if not attempt:
                logger.info(
                    "Waiting up to %g s for another process that writes to %s", wait, output
                )
            time.sleep(min(left, _POLL_SECONDS if lock.is_local else _REMOTE_POLL_SECONDS))
        yield held


@contextmanager
def _locked_now(lock: Location, refusal: str) -> Iterator[OutputLock]:
    if not lock.is_local:
        with _Lease(lock, refusal).held() as lease:
            yield lease
        return
    os.makedirs(lock.parent.path, exist_ok=True)
    try:
        held = filelock.FileLock(lock.path).acquire(blocking=False)
    except (filelock.Timeout, FileNotFoundError):  # Its last holder may just remove the folder.
        if _lacks_flock(lock):  # Then filelock goes by whether the file exists.
            refusal += (
                " This file system has no flock, so the lock of a job that was killed on another "
                f"machine stays. If no job is running, remove {lock}."
            )
        raise LockedError(refusal) from None
    with held:
        try:
            yield OutputLock(lock)
        finally:
            with suppress(OSError):  # Windows keeps an open file.
                os.unlink(lock.path)


def _lacks_flock(lock: Location) -> bool:
    try:
        import fcntl

        with open(lock.path, "rb") as file:
            fcntl.flock(file, fcntl.LOCK_UN)
    except (ImportError, OSError) as error:
        return getattr(error, "errno", None) == errno.ENOSYS
    return False


class _LeaseRecord(TypedDict, total=False):
    """What a lease file says; empty if there is none."""

    host: str
    pid: int
    started: float
    token: str
    renewed: float
    drafts: str
    plan: Commit | None


def _host() -> str:
    """Return a name for the place in which a process id means what it does here.

    Machines and containers may share a host name.
    """
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        place = f"{boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        place = f"{uuid.getnode():x}"
    return f"{socket.gethostname()} {place}"


def _is_alive(holder: _LeaseRecord) -> bool:
    if time.time() - holder.get("renewed", 0) > _EXPIRY_SECONDS:
        return False
    if holder["host"] != _host():
        return True
    if holder["pid"] == os.getpid():
        return holder["token"] not in _ended_here
    try:
        process = psutil.Process(holder["pid"])
        return bool(
            process.status() != psutil.STATUS_ZOMBIE
            and abs(process.create_time() - holder["started"]) < 2
        )
    except psutil.NoSuchProcess:
        return False


class _Lease(OutputLock):
    """A lock on an object store, which has none of its own: a small file that the writer renews.

    The plan is written into that file, so one conditional write both checks the lease and commits.
    """

    def __init__(self, lock: Location, refusal: str) -> None:
        super().__init__(lock)
        self._file, self._refusal = _ConditionalFile.for_location(lock), refusal
        self._token, self._renewed = uuid.uuid4().hex, 0.0
        self._turn = threading.Lock()  # Between the writer and its renewing thread.
        self.drafts = f"{DRAFTS}-{self._token}"

    @contextmanager
    def held(self) -> Iterator["_Lease"]:
        done = threading.Event()
        renewer = threading.Thread(target=self._keep_renewing, args=(done,), daemon=True)
        try:
            self._take()
            renewer.start()
            try:
                yield self
            finally:
                done.set()
                renewer.join()
                with suppress(Exception):  # Then it expires.
                    self._give_back()
        finally:
            _ended_here.add(self._token)

    def _read(self) -> tuple[_LeaseRecord, str | None]:
        content, version = self._file.read()
        try:
            return cast("_LeaseRecord", dict(json.loads(content))), version
        except (ValueError, TypeError):
            return {}, version

    def _write(self, holder: _LeaseRecord, version: str | None) -> None:
        try:
            self._file.write(json.dumps(holder).encode(), version)
        except _VersionConflictError:
            if self._read()[0] != holder:  # A request that is sent twice trips over itself.
                raise LockedError(self._refusal) from None
        self._renewed = holder["renewed"]

    def _take(self) -> None:
        before, version = self._read()
        if _is_alive(before):
            raise LockedError(self._refusal)
        mine = _LeaseRecord(
            host=_host(),
            pid=os.getpid(),
            started=psutil.Process().create_time(),
            token=self._token,
            renewed=time.time(),
            drafts=self.drafts,
            plan=before.get("plan"),
        )
        self._write(mine, version)
        self.earlier_drafts = before.get("drafts")

    def _mine(self) -> tuple[_LeaseRecord, str]:
        holder, version = self._read()
        if version is None or holder.get("token") != self._token:
            raise LockedError(self._refusal)
        return holder, version

    def _renew(self, changes: _LeaseRecord) -> None:
        with self._turn:
            holder, version = self._mine()
            self._write(holder | _LeaseRecord(renewed=time.time()) | changes, version)

    def _keep_renewing(self, done: threading.Event) -> None:
        while not done.wait(_RENEW_SECONDS):
            with suppress(Exception):  # An outage may end in time; a loss shows in ``confirm``.
                self._renew({})

    def _give_back(self) -> None:
        """Give up the lease, and remove its file.

        The file stays, expired, while it tells the next writer of a plan or of drafts.
        """
        self.confirm(hurried=True)  # For a store that ignores the condition on a removal.
        holder, version = self._mine()
        if holder["plan"] or (self._plan_file.parent / self.drafts).files():
            self._write(holder | _LeaseRecord(renewed=0), version)
        else:
            self._file.remove(version)

    def confirm(self, *, hurried: bool = False) -> None:
        if time.time() - self._renewed > _EXPIRY_SECONDS / 4:
            self._renew({})
        elif not hurried:
            self._mine()

    def committed(self) -> Commit | None:
        return self._mine()[0]["plan"] or super().committed()  # Up to 0.2, it had its own file.

    def commit(self, plan: Commit | None) -> None:
        self._renew({"plan": plan})
        if plan is None:
            super().commit(None)
