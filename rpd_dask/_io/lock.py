"""One writer for each output. The lock of a writer that has died never blocks the next."""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypedDict, cast

import filelock
import psutil

from .._errors import LockedError
from .location import Location

_RENEW_SECONDS = 5.0
_EXPIRY_SECONDS = 60.0


@contextmanager
def locked(lock: Location, output: Location) -> Iterator[Callable[[], None]]:
    """Hold the lock. What is yielded raises if it has been lost since."""
    refusal = LockedError(
        f"Another process is writing to {output}. Wait for it, or choose another output."
    )
    if not lock.is_local:
        with _lease(lock, refusal) as confirm:
            yield confirm
        return
    os.makedirs(lock.parent.path, exist_ok=True)
    try:
        held = filelock.FileLock(lock.path).acquire(blocking=False)  # Dies with its process.
    except filelock.Timeout:
        raise refusal from None
    with held:
        try:
            yield lambda: None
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


def _holder(lock: Location) -> _Holder:
    try:
        return cast("_Holder", dict(json.loads(lock.read())))
    except (FileNotFoundError, ValueError):
        return {}


def _is_alive(holder: _Holder) -> bool:
    if time.time() - holder.get("renewed", 0) > _EXPIRY_SECONDS:
        return False
    if holder["host"] != socket.gethostname():
        return True
    try:
        process = psutil.Process(holder["pid"])
        return bool(
            process.status() != psutil.STATUS_ZOMBIE
            and abs(process.create_time() - holder["started"]) < 2
        )
    except psutil.NoSuchProcess:
        return False


@contextmanager
def _lease(lock: Location, refusal: LockedError) -> Iterator[Callable[[], None]]:
    """Object stores have no locks, so the writer keeps renewing a small file."""
    me = {
        "host": socket.gethostname(),
        "pid": os.getpid(),
        "started": psutil.Process().create_time(),
    }
    token, done = uuid.uuid4().hex, threading.Event()

    def write(mode: str) -> None:
        lock.fs.pipe_file(
            lock.path, json.dumps(me | {"token": token, "renewed": time.time()}).encode(), mode=mode
        )

    def confirm() -> None:
        if _holder(lock).get("token") != token:
            raise refusal

    def renew() -> None:
        while not done.wait(_RENEW_SECONDS):
            with suppress(OSError):
                confirm()
                write("overwrite")

    if _is_alive(_holder(lock)):
        raise refusal
    lock.remove()
    try:
        write("create")
    except FileExistsError:
        raise refusal from None
    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield confirm
    finally:
        done.set()
        renewer.join()
        with suppress(OSError):
            confirm()
            lock.remove()
