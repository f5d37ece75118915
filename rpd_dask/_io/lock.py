"""One writer for each output. The lock of a writer that has died never blocks the next.

A lock also keeps the plan to which a writer has committed, until that is carried out.
"""

import json
import os
import socket
import threading
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NotRequired, TypedDict, cast

import filelock
import psutil

from .._errors import LockedError
from .conditional import ChangedError, ConditionalFile
from .location import Location

DRAFTS = "new"
_RENEW_SECONDS = 5.0
_EXPIRY_SECONDS = 60.0
_held_here: set[str] = set()  # An outage can keep a live process from giving its lease back.


class Commitment(TypedDict):
    steps: dict[str, str]
    mark: str | None
    drafts: NotRequired[str]


class Hold(ABC):
    """Each method raises ``LockedError`` if the lock has been lost."""

    drafts = DRAFTS  # The folder in which this writer alone writes.
    earlier_drafts: str | None = None  # That of the writer before, if it was another.

    def __init__(self, lock: Location) -> None:
        self._plan_file = lock.parent / "plan.json"

    @abstractmethod
    def confirm(self, *, hurried: bool = False) -> None:
        """``hurried`` trusts a recent answer."""

    def committed(self) -> Commitment | None:
        return json.loads(self._plan_file.read()) if self._plan_file.exists() else None

    def commit(self, plan: Commitment | None) -> None:
        if plan is None:
            self._plan_file.remove()
        else:
            self._plan_file.write(json.dumps(plan).encode())


class _FileLock(Hold):
    def confirm(self, *, hurried: bool = False) -> None:
        """It ends only with its process."""


@contextmanager
def locked(lock: Location, output: Location) -> Iterator[Hold]:
    refusal = f"Another process is writing to {output}. Wait for it, or choose another output."
    if not lock.is_local:
        with _Lease(lock, refusal).held() as lease:
            yield lease
        return
    os.makedirs(lock.parent.path, exist_ok=True)
    try:
        held = filelock.FileLock(lock.path).acquire(blocking=False)
    except filelock.Timeout:
        raise LockedError(refusal) from None
    with held:
        try:
            yield _FileLock(lock)
        finally:
            with suppress(OSError):  # Windows keeps an open file.
                os.unlink(lock.path)


class _Holder(TypedDict, total=False):
    """What a lease file says; empty if there is none."""

    host: str
    pid: int
    started: float
    token: str
    renewed: float
    drafts: str
    plan: Commitment | None


def _is_alive(holder: _Holder) -> bool:
    if time.time() - holder.get("renewed", 0) > _EXPIRY_SECONDS:
        return False
    if holder["host"] != socket.gethostname():
        return True
    if holder["pid"] == os.getpid():
        return holder["token"] in _held_here
    try:
        process = psutil.Process(holder["pid"])
        return bool(
            process.status() != psutil.STATUS_ZOMBIE
            and abs(process.create_time() - holder["started"]) < 2
        )
    except psutil.NoSuchProcess:
        return False


class _Lease(Hold):
    """Object stores have no locks, so the writer keeps renewing a small file.

    The plan is written into that file, so one conditional write both checks the lease and commits.
    """

    def __init__(self, lock: Location, refusal: str) -> None:
        super().__init__(lock)
        self._file, self._refusal = ConditionalFile.at(lock), refusal
        self._token, self._renewed = uuid.uuid4().hex, 0.0
        self._turn = threading.Lock()  # Between the writer and its renewing thread.
        self.drafts = f"{DRAFTS}-{self._token}"

    @contextmanager
    def held(self) -> Iterator["_Lease"]:
        done = threading.Event()
        renewer = threading.Thread(target=self._keep_renewing, args=(done,), daemon=True)
        _held_here.add(self._token)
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
            _held_here.discard(self._token)

    def _read(self) -> tuple[_Holder, str | None]:
        content, version = self._file.read()
        try:
            return cast("_Holder", dict(json.loads(content))), version
        except (ValueError, TypeError):
            return {}, version

    def _write(self, holder: _Holder, version: str | None) -> None:
        try:
            self._file.write(json.dumps(holder).encode(), version)
        except ChangedError:
            if self._read()[0] != holder:  # A request that is sent twice trips over itself.
                raise LockedError(self._refusal) from None
        self._renewed = holder["renewed"]

    def _take(self) -> None:
        before, version = self._read()
        if _is_alive(before):
            raise LockedError(self._refusal)
        mine = _Holder(
            host=socket.gethostname(),
            pid=os.getpid(),
            started=psutil.Process().create_time(),
            token=self._token,
            renewed=time.time(),
            drafts=self.drafts,
            plan=before.get("plan"),
        )
        self._write(mine, version)
        self.earlier_drafts = before.get("drafts")

    def _mine(self) -> tuple[_Holder, str]:
        holder, version = self._read()
        if version is None or holder.get("token") != self._token:
            raise LockedError(self._refusal)
        return holder, version

    def _renew(self, changes: _Holder) -> None:
        with self._turn:
            holder, version = self._mine()
            self._write(holder | _Holder(renewed=time.time()) | changes, version)

    def _keep_renewing(self, done: threading.Event) -> None:
        while not done.wait(_RENEW_SECONDS):
            with suppress(Exception):  # An outage may end in time; a loss shows in ``confirm``.
                self._renew({})

    def _give_back(self) -> None:
        """The file stays, expired, while it tells the next writer of a plan or of drafts."""
        self.confirm(hurried=True)  # For a store that ignores the condition on a removal.
        holder, version = self._mine()
        if holder["plan"] or (self._plan_file.parent / self.drafts).files():
            self._write(holder | _Holder(renewed=0), version)
        else:
            self._file.remove(version)

    def confirm(self, *, hurried: bool = False) -> None:
        if time.time() - self._renewed > _EXPIRY_SECONDS / 4:
            self._renew({})
        elif not hurried:
            self._mine()

    def committed(self) -> Commitment | None:
        return self._mine()[0]["plan"] or super().committed()  # Up to 0.2, it had its own file.

    def commit(self, plan: Commitment | None) -> None:
        self._renew({"plan": plan})
        if plan is None:
            super().commit(None)
