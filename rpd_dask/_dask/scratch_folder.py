"""Temporary folders that do not outlive their process for long, however it ends."""

import hashlib
import shutil
import socket
import tempfile
import threading
import uuid
import weakref
from contextlib import suppress
from pathlib import Path

import filelock

_shared: "weakref.WeakValueDictionary[str, ScratchFolder]" = weakref.WeakValueDictionary()
_turn = threading.Lock()


class ScratchFolder:
    """A folder in TMPDIR, which goes with this object.

    It is locked while in use. So each new one can remove those of processes that were killed.
    """

    def __init__(self) -> None:
        # Another machine may share TMPDIR without sharing its locks.
        prefix = f"rpd-dask-{hashlib.sha256(socket.gethostname().encode()).hexdigest()[:8]}-"
        parent = Path(tempfile.gettempdir())
        for folder in parent.glob(f"{prefix}*/"):
            with suppress(OSError):  # It is in use, or another user's.
                _remove(folder, _locked(folder))
        self.path = parent / f"{prefix}{uuid.uuid4().hex}"
        self.remove = weakref.finalize(self, _remove, self.path, _locked(self.path))
        self.path.mkdir(0o700)

    def __enter__(self) -> Path:
        return self.path

    def __exit__(self, *error: object) -> None:
        self.remove()


def shared_scratch_folder() -> ScratchFolder:
    """Return one folder for all who hold it, as each takes a file descriptor."""
    with _turn:
        parent = tempfile.gettempdir()
        folder = _shared[parent] = _shared.get(parent) or ScratchFolder()
        return folder


def _locked(folder: Path) -> filelock.BaseFileLock:
    lock = filelock.FileLock(f"{folder}.lock", thread_local=False)
    lock.acquire(blocking=False)
    return lock


def _remove(folder: Path, lock: filelock.BaseFileLock) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    lock.release()
    with suppress(OSError):
        Path(lock.lock_file).unlink()
